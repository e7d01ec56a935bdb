//! Who is in the group: every valid membership fact, and what they add up to.

mod standing;
mod update;

use std::cmp::Reverse;
use std::collections::BTreeMap;

use ampoule_journal::{AgreementKey, FactId, PublicKey, Role, SeatCut, SeatId, Target, Tip};
use foldhash::HashMap;
use serde::{Deserialize, Serialize};

pub use standing::MAX_LIVE_SEATS;
pub(crate) use standing::{Standing, View};

/// A group's grants and seats, past and present.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Roster {
    grants: BTreeMap<FactId, Grant>,
    seats: BTreeMap<SeatId, Seat>,
    pub(crate) acts: BTreeMap<FactId, Act>,
    #[serde(skip)]
    pub(crate) view: View,
    #[serde(skip)]
    members: HashMap<PublicKey, Member>,
    /// The acts that the view does not have yet.
    #[serde(skip)]
    pending: Vec<FactId>,
}

/// An index of what concerns one member.
#[derive(Clone, Debug, Default)]
struct Member {
    seats: Vec<SeatId>,
    /// The removals that name it, effective or not.
    removals: Vec<FactId>,
    /// Whether any of the member's seats has written a membership fact. If so, the standing of
    /// other members may depend on this one's.
    has_acted: bool,
}

/// One admission of a member. Nothing in it ever changes.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Grant {
    /// The fact that made it.
    pub id: FactId,
    /// The member's authority key.
    pub member: PublicKey,
    /// The member's name.
    pub identity: String,
    /// The member's recovery key.
    pub recovery: AgreementKey,
    /// What the member may do.
    pub role: Role,
    /// 0 for the founder; otherwise one more than that of the admin who made it.
    pub depth: u32,
    /// The position of the fact in its author's chain.
    pub(crate) seq: u64,
    pub(crate) after: Vec<FactId>,
}

/// A writer of facts. Nothing in it ever changes.
///
/// Each grant also has a seat for the authority key itself, with an empty path. That one receives
/// no root, and only links and removes devices.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Seat {
    /// Its id.
    pub id: SeatId,
    /// The fact that made it.
    pub origin: FactId,
    /// Its grant.
    pub grant: FactId,
    /// The authority key of its member.
    pub member: PublicKey,
    /// Its grant's role.
    pub role: Role,
    /// The key that signs its facts.
    pub key: PublicKey,
    /// The device keys from the authority key down to its own.
    pub path: Vec<PublicKey>,
    /// Rises with each recovery that retires the member's devices.
    pub era: u64,
    /// Its first agreement key.
    pub prekey: Option<AgreementKey>,
    /// Its grant's depth if the role is admin, and otherwise `u32::MAX`. A lower number outranks a
    /// higher one.
    pub(crate) rank: u32,
    /// How many links lie between it and its grant.
    pub(crate) links: u64,
}

/// A valid membership fact.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Act {
    pub(crate) author: SeatId,
    /// The membership fact before it in its author's chain.
    pub(crate) before: Option<FactId>,
    pub(crate) action: Action,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Action {
    Seats,
    /// Its cuts are ordered by seat.
    Removal {
        target: Target,
        cuts: Vec<Cut>,
    },
    Leave {
        whole_grant: bool,
        tip: Option<Tip>,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Cut {
    pub(crate) tips: SeatCut,
    /// The last membership fact at or before each control tip.
    pub(crate) acts: Vec<FactId>,
}

/// What a valid membership fact adds to the roster.
#[derive(Debug)]
pub(crate) struct Entry {
    pub(crate) action: Action,
    pub(crate) grant: Option<Grant>,
    pub(crate) seats: Vec<Seat>,
}

impl Roster {
    /// How many valid membership facts the roster holds. The roster changes only when this number
    /// does.
    pub fn revision(&self) -> usize {
        self.acts.len()
    }

    /// How many steps each change of membership takes: 16 for a seat, and 1 for each removal that has
    /// to be tried against one. A member can drive it up, so whoever takes facts should watch it.
    pub fn cost(&self) -> u64 {
        self.view.cost
    }

    /// A seat, live or not.
    pub fn seat(&self, id: SeatId) -> Option<&Seat> {
        self.seats.get(&id)
    }

    /// A grant, in force or not.
    pub fn grant(&self, id: FactId) -> Option<&Grant> {
        self.grants.get(&id)
    }

    /// Every seat there has been, ordered by id.
    pub fn seats(&self) -> impl Iterator<Item = &Seat> {
        self.seats.values()
    }

    /// Every seat that `member` has had, live or not.
    pub fn seats_of(&self, member: PublicKey) -> impl Iterator<Item = &Seat> {
        self.members
            .get(&member)
            .into_iter()
            .flat_map(|it| &it.seats)
            .filter_map(|id| self.seats.get(id))
    }

    /// The seats that the next root must be wrapped to, ordered by id.
    pub fn live_seats(&self) -> impl Iterator<Item = &Seat> {
        self.view.live.iter().filter_map(|id| self.seats.get(id))
    }

    /// Whether `seat` is one of [`live_seats`](Self::live_seats).
    pub fn is_live(&self, seat: SeatId) -> bool {
        self.view.live.contains(&seat)
    }

    /// Whether no cut touches `seat`, so that whatever it writes counts.
    pub fn is_uncut(&self, seat: SeatId) -> bool {
        self.view.standing(seat) == &Standing::Whole
    }

    /// The grants that are in force: effective, not removed and not left.
    pub fn active_grants(&self) -> impl Iterator<Item = &Grant> {
        self.view.active.iter().filter_map(|id| self.grants.get(id))
    }

    /// The keys that may read and supply the group's log: those of the live seats, and the
    /// authority key of every grant in force.
    pub fn access_keys(&self) -> impl Iterator<Item = PublicKey> {
        self.live_seats().map(|seat| seat.key).chain(self.active_grants().map(|g| g.member))
    }

    /// The last message fact of a seat that has left, by its own word.
    pub fn parting_tip(&self, seat: SeatId) -> Option<Tip> {
        self.view.left.get(&seat).copied().flatten()
    }

    /// Whether `seat` itself has said that it leaves.
    pub fn has_parted(&self, seat: SeatId) -> bool {
        self.view.left.contains_key(&seat)
    }

    /// Whether the member of this grant has left it.
    pub fn has_left(&self, grant: FactId) -> bool {
        self.view.left_grants.contains_key(&grant)
    }

    /// The removals of `member` that a new grant has to name, the effective ones first.
    pub fn removals_of(&self, member: PublicKey) -> Vec<FactId> {
        let mut removals =
            self.members.get(&member).map(|it| it.removals.clone()).unwrap_or_default();
        removals.sort_by_key(|id| (!self.view.removals.contains(id), *id));
        removals
    }

    /// The author and target of a valid removal.
    pub fn removal(&self, id: FactId) -> Option<(&Seat, &Target)> {
        let act = self.acts.get(&id)?;
        let Action::Removal { target, .. } = &act.action else { return None };
        Some((self.seats.get(&act.author)?, target))
    }

    /// The removals that stand.
    pub fn effective_removals(&self) -> impl Iterator<Item = FactId> {
        self.view.removals.iter().copied()
    }

    /// The facts that put `seat` out of the group, if it is out.
    pub fn ousted_by(&self, seat: SeatId) -> Vec<FactId> {
        let mut facts = Vec::new();
        let mut next = self.seats.get(&seat);
        while let Some(seat) = next.take() {
            match self.view.standing(seat.id) {
                Standing::Cut(removals) => facts.extend(removals),
                Standing::Void => next = self.author_of(seat.origin),
                Standing::Whole => {
                    facts.extend(self.view.left_grants.get(&seat.grant));
                    let era = self.view.eras.get(&seat.grant).filter(|(era, _)| *era > seat.era);
                    facts.extend(era.map(|(_, link)| link));
                }
            }
        }
        facts
    }

    /// Whether `seat` is out only because its member's role was lowered: just before each removal that ousts it, the
    /// same admin wrote a grant with a lower role for the same member. A member who is added back has the grant after.
    #[doc(hidden)]
    pub fn is_lowered(&self, seat: SeatId) -> bool {
        let (Some(lowered), removals) = (self.seats.get(&seat), self.ousted_by(seat)) else {
            return false;
        };
        let removes_grant = |id: &FactId| match self.removal(*id) {
            Some((_, Target::Grant(grant))) => {
                self.grants.get(grant).is_some_and(|it| it.member == lowered.member)
            }
            _ => false,
        };
        let follows_lower_grant = |removal: &FactId| {
            let mut chain = std::iter::successors(Some(*removal), |id| self.acts.get(id)?.before);
            let grant = chain.find(|id| !removes_grant(id)).and_then(|id| self.grants.get(&id));
            grant.is_some_and(|it| it.member == lowered.member && it.role < lowered.role)
        };
        !removals.is_empty() && removals.iter().all(follows_lower_grant)
    }

    /// Whether a removal of `target` by `author` has power over `seat`. `id` is the removal, if it
    /// has been written. An author only ever has power over seats that come after it in the order
    /// of [`Seat::precedence`].
    pub fn reaches(&self, author: &Seat, target: &Target, id: Option<FactId>, seat: &Seat) -> bool {
        match target {
            Target::Member(member) => {
                let follows = |grant: &Grant| id.is_some_and(|id| grant.follows(id));
                seat.member == *member
                    && author.rank < seat.rank
                    && !self.grants.get(&seat.grant).is_some_and(follows)
            }
            Target::Grant(grant) => seat.grant == *grant && author.rank < seat.rank,
            Target::Device { device, kept } => {
                let beneath = seat.path.strip_prefix(author.path.as_slice()).unwrap_or_default();
                seat.grant == author.grant
                    && (author.is_authority() || author.era == seat.era)
                    && descends(beneath, device, kept)
            }
            Target::Predecessors => {
                seat.grant == author.grant && !seat.is_authority() && seat.era < author.era
            }
        }
    }

    /// What `removal` keeps of `seat`. None means nothing.
    pub(crate) fn cut(&self, removal: FactId, seat: SeatId) -> Option<&Cut> {
        let Action::Removal { cuts, .. } = &self.acts.get(&removal)?.action else { return None };
        cuts.get(cuts.binary_search_by(|cut| cut.tips.seat.cmp(&seat)).ok()?)
    }

    /// Who wrote a valid membership fact. None for the first fact.
    pub fn author_of(&self, act: FactId) -> Option<&Seat> {
        self.seats.get(&self.acts.get(&act)?.author)
    }
}

impl Grant {
    /// Whether it names `removal`, and so adds its member back.
    pub fn follows(&self, removal: FactId) -> bool {
        self.after.contains(&removal)
    }

    /// Least is most senior: admins before others, then by depth, then in the order of adding.
    pub(crate) fn seniority(&self) -> impl Ord + use<> {
        (self.role != Role::Admin, self.depth, self.seq, self.id)
    }
}

impl Seat {
    /// Whether this is the seat of the authority key, and not of a device.
    pub fn is_authority(&self) -> bool {
        self.path.is_empty()
    }

    /// Whether removing `device` also removes this seat's device. It does if that is `device`
    /// itself, or was linked by it, directly or not. It does not if a key in `kept` comes after
    /// `device` in this seat's path.
    pub fn goes_with(&self, device: PublicKey, kept: &[PublicKey]) -> bool {
        descends(&self.path, &device, kept)
    }

    /// The order of power. A seat comes after whoever made it and whoever can remove it.
    pub fn precedence(&self) -> impl Ord + use<> {
        let within_grant = (!self.is_authority(), Reverse(self.era), self.path.len(), self.links);
        (self.rank, self.grant, within_grant, self.id)
    }
}

fn descends(path: &[PublicKey], device: &PublicKey, kept: &[PublicKey]) -> bool {
    let mut rest = path.iter().skip_while(|key| *key != device);
    rest.next().is_some() && !rest.any(|key| kept.contains(key))
}
