//! Decides which membership facts stand, in one pass down the order of power.
//!
//! Whatever can void a seat's facts was written by a seat earlier in that order. So each seat is
//! decided once, from seats already decided, and the answer cannot depend on arrival order.

use std::collections::{BTreeMap, BTreeSet};

use ampoule_journal::{FactId, PublicKey, SeatId, Target, Tip};

use super::{Deed, Roster, Seat};

/// The most live seats under one grant, so that no member can make roots too large to write.
/// Further seats, the last in the order of power, are not recipients.
pub const MAX_LIVE_SEATS: usize = 32;

/// How much of what a seat wrote counts.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Standing {
    Whole,
    /// What all these removals keep.
    Cut(Vec<FactId>),
    /// Nothing: the fact that made the seat is void.
    Void,
}

/// All that follows from a roster's facts.
#[derive(Clone, Debug, Default)]
pub(crate) struct View {
    /// Seats that are not [`Standing::Whole`].
    pub(crate) standings: BTreeMap<SeatId, Standing>,
    pub(crate) live: BTreeSet<SeatId>,
    pub(crate) active: BTreeSet<FactId>,
    /// The effective removals.
    pub(crate) removals: BTreeSet<FactId>,
    pub(crate) left: BTreeMap<SeatId, Option<Tip>>,
    /// Grants that were left, each with a fact that says so.
    pub(crate) left_grants: BTreeMap<FactId, FactId>,
    /// Each grant's latest era, with a fact that began it.
    pub(crate) eras: BTreeMap<FactId, (u64, FactId)>,
}

impl View {
    pub(crate) fn standing(&self, seat: SeatId) -> &Standing {
        self.standings.get(&seat).unwrap_or(&Standing::Whole)
    }
}

impl Roster {
    /// Recomputes the view, and returns the one it replaces.
    pub(crate) fn evaluate(&mut self) -> View {
        let mut order: Vec<&Seat> = self.seats.values().collect();
        order.sort_by_cached_key(|seat| seat.precedence());
        let mut written = BTreeMap::<SeatId, Vec<FactId>>::new();
        for (id, act) in &self.acts {
            written.entry(act.author).or_default().push(*id);
        }

        let mut view = View::default();
        let mut effective: BTreeSet<FactId> =
            written.remove(&SeatId::NOBODY).into_iter().flatten().collect();
        let mut against = BTreeMap::<PublicKey, BTreeSet<FactId>>::new();
        for seat in &order {
            let standing = if effective.contains(&seat.origin) {
                self.cuts_against(seat, against.get(&seat.member))
            } else {
                Standing::Void
            };
            let acts = written.remove(&seat.id).unwrap_or_default();
            for id in self.surviving(seat.id, &standing, acts) {
                effective.insert(id);
                match self.acts.get(&id).map(|act| &act.deed) {
                    Some(Deed::Removal { target, .. }) => {
                        let member = match target {
                            Target::Member(member) => *member,
                            Target::Grant(id) => self.grant(*id).map_or(seat.member, |g| g.member),
                            Target::Device { .. } | Target::Predecessors => seat.member,
                        };
                        against.entry(member).or_default().insert(id);
                        view.removals.insert(id);
                    }
                    Some(Deed::Leave { whole_grant, tip }) => {
                        let last = view.left.entry(seat.id).or_default();
                        *last = (*last).max(*tip);
                        if *whole_grant {
                            view.left_grants.entry(seat.grant).or_insert(id);
                        }
                    }
                    Some(Deed::Seats) | None => {}
                }
            }
            if standing != Standing::Void && !seat.is_authority() {
                view.eras.entry(seat.grant).or_insert((seat.era, seat.origin));
            }
            if standing != Standing::Whole {
                view.standings.insert(seat.id, standing);
            }
        }
        view.choose_live(&order, &self.banished(&view));
        std::mem::replace(&mut self.view, view)
    }

    /// The seats of devices that their member has removed or retired under another grant. An admin
    /// with an old directory can seat such a device again, and no cut can reach across grants.
    fn banished(&self, view: &View) -> BTreeSet<SeatId> {
        let is_disowned = |seat: &Seat| {
            let of_device =
                |id: &FactId| matches!(self.removal(*id), Some((_, Target::Device { .. })));
            let retired = view.eras.get(&seat.grant).is_some_and(|(era, _)| *era > seat.era);
            retired
                || matches!(view.standing(seat.id), Standing::Cut(cuts) if cuts.iter().any(of_device))
        };
        // For each member and grant, whether each device that has a seat there is disowned.
        let mut verdicts =
            BTreeMap::<PublicKey, BTreeMap<FactId, BTreeMap<PublicKey, bool>>>::new();
        let devices = || self.seats.values().filter(|seat| !seat.is_authority());
        let suspects: BTreeSet<_> =
            devices().filter(|seat| is_disowned(seat)).map(|it| it.grant).collect();
        for seat in devices()
            .filter(|it| suspects.contains(&it.grant) && *view.standing(it.id) != Standing::Void)
        {
            let grant = verdicts.entry(seat.member).or_default().entry(seat.grant).or_default();
            *grant.entry(seat.key).or_default() |= is_disowned(seat);
        }
        let banished = devices().filter(|seat| {
            let others = verdicts
                .get(&seat.member)
                .into_iter()
                .flatten()
                .filter(|(id, _)| **id != seat.grant);
            // The nearest of its linkers that a grant knows speaks for a device that it does not.
            others
                .filter_map(|(_, known)| seat.path.iter().rev().find_map(|key| known.get(key)))
                .any(|out| *out)
        });
        banished.map(|seat| seat.id).collect()
    }

    fn cuts_against(&self, seat: &Seat, removals: Option<&BTreeSet<FactId>>) -> Standing {
        let reaches = |id: &FactId| {
            self.removal(*id).is_some_and(|(by, target)| self.reaches(by, target, Some(*id), seat))
        };
        let cuts: Vec<_> = removals.into_iter().flatten().copied().filter(reaches).collect();
        if cuts.is_empty() { Standing::Whole } else { Standing::Cut(cuts) }
    }

    fn surviving(&self, seat: SeatId, standing: &Standing, mut acts: Vec<FactId>) -> Vec<FactId> {
        match standing {
            Standing::Whole => {}
            Standing::Void => acts.clear(),
            Standing::Cut(removals) => {
                for removal in removals {
                    let mut kept = BTreeSet::new();
                    for tip in self.cut(*removal, seat).into_iter().flat_map(|cut| &cut.acts) {
                        let mut next = Some(*tip);
                        while let Some(id) = next.filter(|id| kept.insert(*id)) {
                            next = self.acts.get(&id).and_then(|act| act.before);
                        }
                    }
                    acts.retain(|id| kept.contains(id));
                }
            }
        }
        acts
    }
}

impl View {
    fn choose_live(&mut self, order: &[&Seat], banished: &BTreeSet<SeatId>) {
        for seats in order.chunk_by(|a, b| a.grant == b.grant) {
            let present = |seat: &&&Seat| {
                !self.standings.contains_key(&seat.id)
                    && !self.left_grants.contains_key(&seat.grant)
            };
            let current = |seat: &&&Seat| {
                self.eras.get(&seat.grant).is_some_and(|(era, _)| *era == seat.era)
                    && !self.left.contains_key(&seat.id)
                    && !banished.contains(&seat.id)
            };
            let (authority, devices) = seats.split_at(1);
            self.active.extend(authority.iter().filter(present).map(|seat| seat.grant));
            let live = devices.iter().filter(present).filter(current).take(MAX_LIVE_SEATS);
            self.live.extend(live.map(|seat| seat.id));
        }
    }
}
