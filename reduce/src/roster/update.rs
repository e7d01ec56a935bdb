//! Keeps a roster's view up to date.
//!
//! Most changes add or remove a member who has written no membership fact, so nobody else's
//! standing depends on it. Only that member is then decided again, so that filling a group does not
//! take time quadratic in its size.

use ampoule_journal::{FactId, PublicKey, SeatId, Target};

use super::standing::SEAT_COST;
use super::{Act, Action, Entry, Roster, Seat, Standing};

/// What an update has changed.
#[derive(Default)]
pub(crate) struct Update {
    /// Seats whose standing may have changed, each with what it was.
    pub(crate) standings: Vec<(SeatId, Standing)>,
    /// Removals that were effective and are not now.
    pub(crate) voided: Vec<FactId>,
    /// Whether every seat was decided again.
    pub(crate) is_whole: bool,
}

impl Roster {
    pub(crate) fn add(&mut self, id: FactId, author: SeatId, before: Option<FactId>, entry: Entry) {
        let act = Act { author, before, action: entry.action };
        self.grants.extend(entry.grant.map(|grant| (id, grant)));
        for seat in entry.seats {
            let (id, member) = (seat.id, seat.member);
            if self.seats.insert(id, seat).is_none() {
                self.members.entry(member).or_default().seats.push(id);
            }
        }
        self.acts.insert(id, act);
        self.index_act(id);
        self.pending.push(id);
    }

    /// Rebuilds the index of members and the view, which are not stored with the roster.
    pub(crate) fn restore(&mut self) {
        for seat in self.seats.values() {
            self.members.entry(seat.member).or_default().seats.push(seat.id);
        }
        self.acts.keys().copied().collect::<Vec<_>>().into_iter().for_each(|id| self.index_act(id));
        self.view = self.evaluate();
    }

    /// Takes the acts that were added since the last call into the view.
    pub(crate) fn update(&mut self) -> Update {
        let pending = std::mem::take(&mut self.pending);
        let Some(mut members) =
            pending.iter().map(|id| self.sole_concern(*id)).collect::<Option<Vec<_>>>()
        else {
            let new = self.evaluate();
            let old = std::mem::replace(&mut self.view, new);
            let seats = old.standings.keys().chain(self.view.standings.keys());
            return Update {
                standings: seats.map(|seat| (*seat, old.standing(*seat).clone())).collect(),
                voided: old.removals.difference(&self.view.removals).copied().collect(),
                is_whole: true,
            };
        };
        let (mut view, mut update) = (std::mem::take(&mut self.view), Update::default());
        let mut cost = view.cost;
        for (id, member) in pending.into_iter().zip(&members) {
            self.take_effect(&mut view, id, *member);
            cost += self
                .seats_of(*member)
                .map(|seat| if seat.origin == id { SEAT_COST } else { 1 })
                .sum::<u64>();
        }
        members.sort_unstable();
        members.dedup();
        for member in members {
            let seats: Vec<&Seat> = self.seats_of(member).collect();
            update.standings.extend(seats.iter().map(|seat| (seat.id, view.forget(seat))));
            self.decide(&mut view, seats, Default::default());
        }
        view.cost = cost;
        self.view = view;
        update
    }

    /// The member whom the act `id` adds or removes, if only that member needs to be decided again.
    /// That is so if the act's author is uncut and the member has written no membership fact.
    fn sole_concern(&self, id: FactId) -> Option<PublicKey> {
        let act = self
            .acts
            .get(&id)
            .filter(|act| self.seats.contains_key(&act.author) && self.is_uncut(act.author))?;
        let member = match &act.action {
            Action::Seats => self.grants.get(&id)?.member,
            Action::Removal { target: Target::Member(member), .. } => *member,
            _ => return None,
        };
        Some(member).filter(|member| self.members.get(member).is_none_or(|it| !it.has_acted))
    }

    fn index_act(&mut self, id: FactId) {
        let Some(act) = self.acts.get(&id) else { return };
        if let Some(author) = self.seats.get(&act.author) {
            self.members.entry(author.member).or_default().has_acted = true;
        }
        if let Action::Removal { target: Target::Member(member), .. } = act.action {
            self.members.entry(member).or_default().removals.push(id);
        }
    }
}
