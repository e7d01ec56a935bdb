//! Post-quantum roots: whether a group has them, and whom they are for.
//!
//! Reduction ignores the four kinds of fact that are used here. Each is indexed in notes as it turns out valid, and one
//! whose body is malformed or of another version says nothing.

mod keys;
mod requirement;
mod secret;

use std::collections::BTreeSet;

use ampoule_journal::{AgreementKey, Body, Fact, Kind, PublicKey, Role, SeatId, Store, Tip};
use ampoule_reduce::{ControlChange, Seat};
pub(super) use keys::KeyIndex;
pub use secret::has_secret_wrap;
pub(crate) use secret::peek_secret;
pub(super) use secret::{SecretCache, SecretRecord};

use super::{Env, Participant};
use crate::Error;
use crate::xwing::XWingId;

/// The first byte of each body.
const FORMAT: u8 = 1;

/// How long an X-Wing key is used, and a large group's secret, in seconds.
const MONTH: u64 = 30 * 24 * 60 * 60;

/// Whether a group is post-quantum, and who holds it back.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Protection {
    /// Whether an admin has required post-quantum roots. Seats and kits without a key are then left out of roots.
    pub is_required: bool,
    /// The live seats that have no X-Wing key.
    pub classical_seats: Vec<SeatId>,
    /// The members whose kits have none, if the group is recoverable.
    pub classical_kits: Vec<PublicKey>,
}

/// Whom a new root is wrapped to.
pub(super) struct Recipients {
    /// Ordered by id.
    pub(super) seats: Vec<SeatId>,
    pub(super) recovery: BTreeSet<AgreementKey>,
    /// Their X-Wing keys, if the root is post-quantum.
    pub(super) xwing: Option<BTreeSet<XWingId>>,
}

impl Protection {
    /// Whether devices that have X-Wing keys seal only under post-quantum roots.
    pub fn is_post_quantum(&self) -> bool {
        self.is_required || self.is_complete()
    }

    /// Whether every seat and kit has an X-Wing key.
    pub fn is_complete(&self) -> bool {
        self.classical_seats.is_empty() && self.classical_kits.is_empty()
    }
}

impl Participant {
    /// Whether the group is post-quantum, and who holds it back.
    pub fn protection(&mut self, store: &impl Store) -> Result<Protection, Error> {
        let is_required = self.requires_post_quantum(store)?;
        let (mut classical_seats, mut classical_kits) = (Vec::new(), BTreeSet::new());
        for seat in self.reducer.roster().live_seats() {
            if self.xwing.current(store, &self.reducer, seat)?.is_none() {
                classical_seats.push(seat.id);
            }
        }
        for (member, recovery) in self.kits() {
            if self.xwing.by_card(store, member, recovery)?.is_none() {
                classical_kits.insert(member);
            }
        }
        Ok(Protection {
            is_required,
            classical_seats,
            classical_kits: Vec::from_iter(classical_kits),
        })
    }

    /// Whom a root that this device writes now is for: the live seats and the members' kits. With `chosen`, only the
    /// seats that this picks, and their members' kits.
    ///
    /// One classical wrap gives a root away. So if one of them has no X-Wing key, the root is classical for all or,
    /// where post-quantum roots are required, leaves that one out.
    pub(super) fn recipients<S: Store>(
        &mut self,
        env: &Env<'_, S>,
        chosen: Option<&dyn Fn(&Seat) -> bool>,
    ) -> Result<Recipients, Error> {
        let mut xwing = env.keys.is_post_quantum().then(BTreeSet::new);
        let is_required = xwing.is_some() && self.requires_post_quantum(env.store)?;
        let (mut kits, roster) = (self.kits(), self.reducer.roster());
        let live = || roster.live_seats().filter(|seat| chosen.is_none_or(|chosen| chosen(seat)));
        if chosen.is_some() {
            let members: BTreeSet<_> = live().map(|seat| seat.member).collect();
            kits.retain(|(member, _)| members.contains(member));
        }
        let mut admits = |find: &mut dyn FnMut() -> Result<Option<XWingId>, Error>| {
            let Some(ids) = &mut xwing else { return Ok(true) };
            match find()? {
                Some(id) => drop(ids.insert(id)),
                None if is_required => return Ok(false),
                None => xwing = None,
            }
            Ok::<_, Error>(true)
        };
        let (mut seats, mut recovery) = (Vec::new(), BTreeSet::new());
        for seat in live() {
            if admits(&mut || self.xwing.current(env.store, &self.reducer, seat))? {
                seats.push(seat.id);
            }
        }
        for (member, key) in kits {
            if admits(&mut || self.xwing.by_card(env.store, member, key))? {
                recovery.insert(key);
            }
        }
        Ok(Recipients { seats, recovery, xwing })
    }

    /// Indexes a valid fact, if it is of one of these kinds.
    pub(super) fn index_post_quantum(
        &mut self,
        store: &mut impl Store,
        change: &ControlChange,
    ) -> Result<(), Error> {
        if !matches!(
            change.kind,
            Kind::XWING_CARDS | Kind::XWING_KEY | Kind::GROUP_SECRET | Kind::POST_QUANTUM
        ) {
            return Ok(());
        }
        let entry = store.entry(change.place)?;
        let fact = Fact::decode(&entry)?;
        let Some((&FORMAT, body)) = fact.body.split_first() else { return Ok(()) };
        let (tip, author) =
            (Tip { seq: fact.seq, id: change.id }, self.reducer.roster().seat(fact.seat));
        match change.kind {
            Kind::XWING_CARDS => self.xwing.add_cards(store, change.place, body),
            Kind::XWING_KEY => {
                self.xwing.add_seat_key(store, change.place, (fact.seat, fact.seq), body)
            }
            Kind::GROUP_SECRET => secret::index_wraps(store, change, fact.prev, body),
            _ if author.is_some_and(|it| it.role == Role::Admin) => {
                self.index_requirement(store, (fact.seat, tip), body)
            }
            _ => Ok(()),
        }
    }

    fn write_post_quantum<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        seat: SeatId,
        kind: Kind,
        body: &[u8],
    ) -> Result<(), Error> {
        self.write(env, seat, Body::Unknown(kind, [&[FORMAT], body].concat())).map(drop)
    }

    /// The authority key and the recovery key of each member, unless the group is not recoverable.
    fn kits(&self) -> Vec<(PublicKey, AgreementKey)> {
        let is_recoverable = self.reducer.policy().recoverable;
        let grants = self.reducer.roster().active_grants().filter(|_| is_recoverable);
        grants.map(|grant| (grant.member, grant.recovery)).collect()
    }
}
