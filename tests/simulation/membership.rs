//! Who is in the group according to some entries of its log.
//!
//! The answer comes from the reference reduction, and never from what a device reports.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use ampoule_journal::{Body, Fact, FactId, PublicKey, Role, SeatId};
use ampoule_reduce::reference;

use crate::watch::{Watch, is_message};
use crate::world::World;

pub struct Membership {
    pub live: BTreeSet<SeatId>,
    /// Each member's authority key, by name.
    pub members: BTreeMap<String, PublicKey>,
    pub is_recoverable: bool,
}

/// What the fact that made a seat says of it.
#[derive(Clone, Copy)]
pub struct SeatOrigin {
    /// That fact, as a number of [`Watch::entries`].
    pub entry: usize,
    pub device: PublicKey,
    /// The role in a grant, or the author of a link.
    source: Result<Role, SeatId>,
}

/// The seats that the watched entries have made, and the memberships that have been worked out so far.
#[derive(Default)]
pub struct Memberships {
    pub seats: BTreeMap<SeatId, SeatOrigin>,
    authority_roles: BTreeMap<SeatId, Role>,
    known: RefCell<BTreeMap<Vec<usize>, Rc<Membership>>>,
}

impl Memberships {
    pub fn learn(&mut self, entry: usize, id: FactId, fact: &Fact<'_>) {
        let (member, devices, source) = match Body::decode(fact) {
            Ok(Body::Genesis(it)) => (Some(it.member), it.devices, Ok(Role::Admin)),
            Ok(Body::Grant(it)) => (Some(it.member), it.devices, Ok(it.role)),
            Ok(Body::Link(it)) => (None, vec![it.device], Err(fact.seat)),
            _ => return,
        };
        if let (Some(member), Ok(role)) = (member, source) {
            self.authority_roles.insert(SeatId::new(id, &member.authority), role);
        }
        for device in devices.iter().filter_map(|card| card.device()) {
            self.seats.insert(SeatId::new(id, &device), SeatOrigin { entry, device, source });
        }
    }

    pub fn role(&self, seat: SeatId) -> Role {
        match self.seats.get(&seat).map(|origin| origin.source) {
            Some(source) => source.unwrap_or_else(|linker| self.role(linker)),
            None => self.authority_roles[&seat],
        }
    }

    /// Whether a device linked `seat` for itself.
    pub fn is_self_linked(&self, seat: SeatId) -> bool {
        let origin = self.seats[&seat];
        let linker = origin.source.err().and_then(|linker| self.seats.get(&linker));
        linker.is_some_and(|linker| linker.device == origin.device)
    }
}

impl Watch {
    pub fn membership(&self, entries: &[usize]) -> Rc<Membership> {
        let mut control = entries.to_vec();
        control.retain(|entry| !is_message(&self.entries[*entry]));
        control.sort_unstable();
        let mut known = self.memberships.known.borrow_mut();
        let reduce = |control: &Vec<usize>| {
            let facts = control.iter().map(|entry| self.entries[*entry].as_slice());
            let state = reference::reduce(self.group, facts).state;
            Rc::new(Membership {
                live: state.seats.iter().filter(|it| it.live).map(|it| it.seat).collect(),
                members: state.members.into_iter().map(|it| (it.identity, it.member)).collect(),
                is_recoverable: state.policy.recoverable,
            })
        };
        known.entry(control).or_insert_with_key(reduce).clone()
    }
}

impl World {
    pub fn watched(&self) -> &Watch {
        self.watch.as_ref().unwrap()
    }

    /// The membership in a device's own log.
    pub fn membership_on(&self, phone: usize) -> Rc<Membership> {
        self.watched().membership(&self.phones[phone].past.entries())
    }

    /// Whether `seat` is this device's. One that a copy of the device linked for itself is that copy's alone.
    pub fn owns(&self, phone: usize, seat: SeatId) -> bool {
        let memberships = &self.watched().memberships;
        memberships.seats.get(&seat).is_some_and(|origin| {
            let is_author =
                || self.phones[phone].past.arrival_of(origin.entry).is_some_and(|it| it.is_first);
            origin.device == self.phones[phone].key
                && (!memberships.is_self_linked(seat) || is_author())
        })
    }

    /// The live seats of a device that have at least this role.
    pub fn seats_in(&self, membership: &Membership, phone: usize, role: Role) -> Vec<SeatId> {
        let own = membership.live.iter().copied().filter(|seat| self.owns(phone, *seat));
        own.filter(|seat| self.watched().memberships.role(*seat) >= role).collect()
    }
}
