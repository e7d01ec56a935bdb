//! Decides which membership facts stand, in one pass down the order of power.
//!
//! Whatever can void a seat's facts was written by a seat earlier in that order. So each seat is
//! decided once, from seats already decided, and the answer cannot depend on arrival order.

use std::collections::{BTreeMap, BTreeSet};

use ampoule_journal::{FactId, PublicKey, SeatId, Target, Tip};

use super::{Action, Roster, Seat};
use crate::intersection::CutIntersection;

/// The most live seats under one grant, so that no member can make roots too large to write.
/// Further seats, the last in the order of power, are not recipients.
pub const MAX_LIVE_SEATS: usize = 32;

/// The cost of sorting and deciding one seat. The unit is the cost of trying one removal against a
/// seat.
pub(super) const SEAT_COST: u64 = 16;

/// How much of what a seat wrote counts.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Standing {
    Whole,
    /// Only the facts that all these removals keep. If a removal keeps nothing of the seat, it
    /// alone is listed.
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
    effective: BTreeSet<FactId>,
    /// The effective removals.
    pub(crate) removals: BTreeSet<FactId>,
    pub(crate) left: BTreeMap<SeatId, Option<Tip>>,
    /// Grants that were left, each with a fact that says so.
    pub(crate) left_grants: BTreeMap<FactId, FactId>,
    /// Each grant's latest era, with a fact that began it.
    pub(crate) eras: BTreeMap<FactId, (u64, FactId)>,
    /// The effective removals that concern each member, those of whole grants first.
    against: BTreeMap<PublicKey, BTreeSet<(bool, FactId)>>,
    /// How many steps it took to work this out.
    pub(crate) cost: u64,
}

impl View {
    pub(crate) fn standing(&self, seat: SeatId) -> &Standing {
        self.standings.get(&seat).unwrap_or(&Standing::Whole)
    }

    /// Clears what was decided about `seat` and its grant, and returns the seat's former standing.
    /// The seat must have written no membership fact.
    pub(super) fn forget(&mut self, seat: &Seat) -> Standing {
        self.live.remove(&seat.id);
        self.active.remove(&seat.grant);
        self.eras.remove(&seat.grant);
        self.standings.remove(&seat.id).unwrap_or(Standing::Whole)
    }
}

impl Roster {
    /// Computes the view from scratch.
    pub(super) fn evaluate(&self) -> View {
        let mut written = BTreeMap::<SeatId, Vec<FactId>>::new();
        for (id, act) in &self.acts {
            written.entry(act.author).or_default().push(*id);
        }
        let cost = SEAT_COST * self.seats.len() as u64 + self.acts.len() as u64;
        let effective = written.remove(&SeatId::NOBODY).into_iter().flatten().collect();
        let mut view = View { cost, effective, ..View::default() };
        self.decide(&mut view, self.seats.values().collect(), written);
        view
    }

    /// Decides the standing of the seats in `order`, and which of their membership facts, listed in
    /// `written`, are effective. `order` must hold either all of a member's seats or none.
    pub(super) fn decide(
        &self,
        view: &mut View,
        mut order: Vec<&Seat>,
        mut written: BTreeMap<SeatId, Vec<FactId>>,
    ) {
        order.sort_by_cached_key(|seat| seat.precedence());
        for seat in &order {
            let standing = if view.effective.contains(&seat.origin) {
                self.cuts_against(view, seat)
            } else {
                Standing::Void
            };
            let acts = written.remove(&seat.id).unwrap_or_default();
            for id in self.surviving(seat.id, &standing, acts) {
                self.take_effect(view, id, seat.member);
                if let Some(Action::Leave { whole_grant, tip }) =
                    self.acts.get(&id).map(|act| &act.action)
                {
                    let last = view.left.entry(seat.id).or_default();
                    *last = (*last).max(*tip);
                    if *whole_grant {
                        view.left_grants.entry(seat.grant).or_insert(id);
                    }
                }
            }
            if standing != Standing::Void && !seat.is_authority() {
                view.eras.entry(seat.grant).or_insert((seat.era, seat.origin));
            }
            if standing != Standing::Whole {
                view.standings.insert(seat.id, standing);
            }
        }
        let banished = self.banished(view, &order);
        view.choose_live(&order, &banished);
    }

    /// Marks the membership fact `id` as effective. A removal is also indexed under the member whom
    /// it targets, or under `own` if its target names no member.
    pub(super) fn take_effect(&self, view: &mut View, id: FactId, own: PublicKey) {
        view.effective.insert(id);
        if let Some((_, target)) = self.removal(id) {
            let (of_devices, member) = match target {
                Target::Member(member) => (false, *member),
                Target::Grant(id) => (false, self.grant(*id).map_or(own, |grant| grant.member)),
                Target::Device { .. } | Target::Predecessors => (true, own),
            };
            view.against.entry(member).or_default().insert((of_devices, id));
            view.removals.insert(id);
        }
    }

    /// Whether its own member has removed or retired the device of `seat`.
    pub fn is_disowned(&self, seat: &Seat) -> bool {
        self.disowns(&self.view, seat)
    }

    fn disowns(&self, view: &View, seat: &Seat) -> bool {
        let of_device = |&(_, id): &(bool, FactId)| match self.removal(id) {
            Some((by, target @ Target::Device { .. })) => self.reaches(by, target, Some(id), seat),
            _ => false,
        };
        let retired = view.eras.get(&seat.grant).is_some_and(|(era, _)| *era > seat.era);
        let mut removals = view.against.get(&seat.member).into_iter().flatten();
        !seat.is_authority()
            && (retired || (view.standings.contains_key(&seat.id) && removals.any(of_device)))
    }

    /// The seats of devices that their member has disowned under another grant. An admin with an old
    /// directory can seat such a device again, and no cut can reach across grants.
    fn banished(&self, view: &mut View, seats: &[&Seat]) -> BTreeSet<SeatId> {
        let mut members = BTreeMap::<PublicKey, BTreeMap<FactId, Vec<&Seat>>>::new();
        for seat in seats {
            if !seat.is_authority() && *view.standing(seat.id) != Standing::Void {
                members.entry(seat.member).or_default().entry(seat.grant).or_default().push(seat);
            }
        }
        let mut banished = BTreeSet::new();
        for (member, grants) in members.iter().filter(|(_, grants)| grants.len() > 1) {
            let uncut =
                grants.values().flatten().filter(|seat| !view.standings.contains_key(&seat.id));
            let (uncut, removals) =
                (uncut.collect::<Vec<_>>(), view.against.get(member).map_or(0, BTreeSet::len));
            for (grant, seats) in grants.iter().filter(|_| !uncut.is_empty()) {
                view.cost += (seats.len() * removals + uncut.len()) as u64;
                let mut disowned = BTreeMap::<PublicKey, bool>::new();
                for seat in seats {
                    *disowned.entry(seat.key).or_default() |= self.disowns(view, seat);
                }
                // A device with no seat under this grant is judged by the nearest device above it
                // in its path that has one.
                let is_out = |seat: &Seat| {
                    seat.path.iter().rev().find_map(|key| disowned.get(key)) == Some(&true)
                };
                banished.extend(
                    uncut.iter().filter(|it| it.grant != *grant && is_out(it)).map(|it| it.id),
                );
            }
        }
        banished
    }

    fn cuts_against(&self, view: &mut View, seat: &Seat) -> Standing {
        let mut cuts = Vec::new();
        for &(_, id) in view.against.get(&seat.member).into_iter().flatten() {
            view.cost += 1;
            if self.removal(id).is_some_and(|(by, target)| self.reaches(by, target, Some(id), seat))
            {
                if self.cut(id, seat.id).is_none() {
                    return Standing::Cut(vec![id]);
                }
                cuts.push(id);
            }
        }
        if cuts.is_empty() { Standing::Whole } else { Standing::Cut(cuts) }
    }

    fn surviving(&self, seat: SeatId, standing: &Standing, mut acts: Vec<FactId>) -> Vec<FactId> {
        let removals = match standing {
            Standing::Whole => return acts,
            Standing::Void => return Vec::new(),
            Standing::Cut(removals) => removals,
        };
        let tips = |id: &FactId| self.cut(*id, seat).into_iter().flat_map(|cut| &cut.acts).copied();
        let mut intersection = CutIntersection::new(removals.iter().map(tips));

        // An act is visited once all those that follow it have been.
        let before = |id: &FactId| self.acts.get(id).and_then(|act| act.before);
        let mut followers = BTreeMap::<FactId, usize>::new();
        acts.iter().filter_map(before).for_each(|id| *followers.entry(id).or_default() += 1);
        let mut ready: Vec<_> =
            acts.iter().filter(|id| !followers.contains_key(id)).copied().collect();
        let mut kept = BTreeSet::new();
        while let Some(id) = ready.pop() {
            let before = before(&id);
            kept.extend(intersection.visit(&id, before).then_some(id));
            if let Some(left) = before.and_then(|before| followers.get_mut(&before)) {
                *left -= 1;
                ready.extend(before.filter(|_| *left == 0));
            }
        }
        acts.retain(|id| kept.contains(id));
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
