//! Removing members and devices, and choosing the cuts that say how much of what they wrote stands.

use std::collections::BTreeSet;

use ampoule_journal::{
    Body, FactId, Place, PublicKey, Removal, Role, SeatCut, SeatId, SigningKey, Store, Target,
};
use ampoule_reduce::{Grant, MAX_TIPS, Roster, Seat};

use super::{Env, Participant};
use crate::Error;

/// The most bytes of tips in a removal. A member can make more seats than a fact can list; those
/// last in the order of power then keep nothing.
const MAX_CUT_LEN: usize = 22 * 1024;

impl Participant {
    /// Removes a member, and keeps what is held here of what it wrote.
    ///
    /// It fails with [`Error::Outranked`] unless this device outranks each of the member's grants.
    pub fn remove<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        member: PublicKey,
    ) -> Result<(), Error> {
        let (seat, target) = (self.seat_as(Role::Admin)?, Target::Member(member));
        let roster = self.reducer.roster();
        // A grant with no live device still has its recovery key, and its kit can seat one.
        let spared = (roster.active_grants().filter(|grant| grant.member == member))
            .filter_map(|grant| roster.seat(SeatId::new(grant.id, &member)))
            .any(|theirs| !self.reaches(seat, &target, theirs));
        if spared {
            return Err(Error::Outranked);
        }
        self.write_removal(env, seat, target)
    }

    /// Removes a device that this one linked, directly or not, with the devices that it linked but
    /// for those in `kept`. Returns whether there was anything to remove.
    pub fn remove_device<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        device: PublicKey,
        kept: &[PublicKey],
    ) -> Result<bool, Error> {
        let target = Target::Device { device, kept: kept.to_vec() };
        let seats = self.live_seats().map(|own| own.id);
        let seats: Vec<_> = seats.filter(|own| self.would_cut(*own, &target)).collect();
        for &seat in &seats {
            self.write_removal(env, seat, target.clone())?;
        }
        Ok(self.remove_stray_grants(env, device, kept)? || !seats.is_empty())
    }

    /// Removes a device, and voids what it, and the devices that are removed with it, wrote after `last` in this log.
    /// It works for a device that is removed already. With `authority` it has power over all the member's devices, and
    /// can also void a leave, unless an admin has already answered that leave with a removal.
    ///
    /// Returns the grants that the voided facts had removed. [`add`](Self::add) their members again: this call first
    /// removes those grants itself, with cuts that keep all their facts. Otherwise other admins would reissue the voided
    /// removals, as they do against any seat that no cut touches.
    pub fn remove_device_as_of<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        authority: Option<&SigningKey>,
        (device, kept): (PublicKey, &[PublicKey]),
        last: Place,
    ) -> Result<Vec<Grant>, Error> {
        let target = Target::Device { device, kept: kept.to_vec() };
        let authors: Vec<_> = match authority {
            Some(authority) => {
                let roster = self.reducer.roster();
                let own = roster.seats_of(authority.public()).filter(|seat| seat.is_authority());
                own.map(|seat| seat.id).filter(|seat| roster.is_uncut(*seat)).collect()
            }
            None => self.live_seats().map(|seat| seat.id).collect(),
        };
        let mut removals = Vec::new();
        for author in authors {
            let reached = self.reached_seats(author, &target);
            if !reached.is_empty() {
                let tips =
                    reached.into_iter().map(|it| self.reducer.tips_as_of(env.store, it, last));
                let cut = fitting(tips.collect::<Result<Vec<_>, _>>()?);
                removals.push((author, Removal { target: target.clone(), cut }));
            }
        }
        if removals.is_empty() {
            return Err(Error::Outranked);
        }
        let outcome = self.reducer.preview(env.store, &removals)?;
        let victims = self.shield_victims(env, &outcome)?;
        for (author, removal) in removals {
            self.write_as(env, author, Body::Removal(removal), authority)?;
        }
        self.remove_stray_grants(env, device, kept)?;
        Ok(victims)
    }

    /// `outcome` is the roster as it will be once the stolen device's facts are void. Where that voids a removal and so
    /// leaves a seat uncut, this removes the seat's grant, with a cut that keeps all its facts. Returns those of the
    /// removed grants that are in force in `outcome`.
    fn shield_victims<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        outcome: &Roster,
    ) -> Result<Vec<Grant>, Error> {
        let standing: BTreeSet<_> = outcome.effective_removals().collect();
        let voided = self.reducer.roster().effective_removals().filter(|it| !standing.contains(it));
        let freed: BTreeSet<_> = voided.flat_map(|it| freed_grants(outcome, it)).collect();
        for grant in &freed {
            // The thief may have made this member leave, so pick a seat that is live in `outcome`, where that leave is void.
            // What the seat writes now counts all the same.
            let author = self.seats.iter().copied().find(|seat| outcome.is_live(*seat));
            self.write_removal(env, author.ok_or(Error::NoSeat)?, Target::Grant(*grant))?;
        }
        Ok(outcome.active_grants().filter(|grant| freed.contains(&grant.id)).cloned().collect())
    }

    /// A stolen admin device can give its own member a further grant, with seats only for itself.
    /// No removal of a device reaches across grants, so that grant goes whole.
    fn remove_stray_grants<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        device: PublicKey,
        kept: &[PublicKey],
    ) -> Result<bool, Error> {
        let Some(own) = self.seat().cloned() else { return Ok(false) };
        let roster = self.reducer.roster();
        let strays = roster.seats_of(own.member).filter(|seat| {
            roster.is_uncut(seat.id)
                && seat.path.starts_with(&own.path)
                && !own.path.contains(&device)
                && seat.goes_with(device, kept)
                && self.reaches(own.id, &Target::Grant(seat.grant), seat)
        });
        let grants: BTreeSet<_> = strays.map(|seat| seat.grant).collect();
        for grant in &grants {
            self.write_removal(env, own.id, Target::Grant(*grant))?;
        }
        Ok(!grants.is_empty())
    }

    /// A member that left could still write. A cut that includes its last message ends that.
    pub(super) fn answer_leaves<S: Store>(&mut self, env: &mut Env<'_, S>) -> Result<(), Error> {
        let Ok(seat) = self.seat_as(Role::Admin) else { return Ok(()) };
        let roster = self.reducer.roster();
        let left = roster.seats().filter(|theirs| {
            theirs.is_authority() && roster.has_left(theirs.grant) && roster.is_uncut(theirs.id)
        });
        for target in left.map(|theirs| Target::Grant(theirs.grant)).collect::<Vec<_>>() {
            if self.would_cut(seat, &target) {
                self.write_removal(env, seat, target)?;
            }
        }
        Ok(())
    }

    /// Writes a voided removal again, against just the grants that its author had power over. Otherwise a
    /// junior admin could borrow this one's rank.
    ///
    /// The new cut keeps what the old one kept, and all that was here before the old one came. So an admin
    /// that is being removed cannot use the others to withdraw history.
    pub(super) fn reissue<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        voided: FactId,
    ) -> Result<(), Error> {
        let Ok(author) = self.seat_as(Role::Admin) else { return Ok(()) };
        let (Some(Body::Removal(original)), Some(arrival)) =
            (self.reducer.body(env.store, voided)?, self.reducer.place(env.store, voided)?)
        else {
            return Ok(());
        };
        for grant in freed_grants(self.reducer.roster(), voided) {
            let (roster, target) = (self.reducer.roster(), Target::Grant(grant));
            let own =
                roster.grant(grant).is_some_and(|it| it.member == env.keys.member().authority);
            if own || !self.would_cut(author, &target) {
                continue;
            }
            let mut cut = Vec::new();
            for seat in self.reached_seats(author, &target) {
                let shown = self.reducer.tips_as_of(env.store, seat, arrival)?;
                cut.push(widened(shown, original.cut.iter().find(|kept| kept.seat == seat)));
            }
            self.write(env, author, Body::Removal(Removal { target, cut: fitting(cut) }))?;
        }
        Ok(())
    }

    /// Whether a removal of `target` by `author` would cut a seat that is uncut so far.
    pub(super) fn would_cut(&self, author: SeatId, target: &Target) -> bool {
        let roster = self.reducer.roster();
        roster.seats().any(|seat| roster.is_uncut(seat.id) && self.reaches(author, target, seat))
    }

    pub(super) fn write_removal<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        author: SeatId,
        target: Target,
    ) -> Result<(), Error> {
        let removal = self.removal(env.store, author, target)?;
        self.write(env, author, Body::Removal(removal)).map(drop)
    }

    pub(super) fn removal(
        &mut self,
        store: &mut impl Store,
        author: SeatId,
        target: Target,
    ) -> Result<Removal, Error> {
        let reached = self.reached_seats(author, &target);
        if reached.is_empty() {
            return Err(Error::Outranked);
        }
        let tips = reached.into_iter().map(|seat| self.reducer.tips(store, seat));
        Ok(Removal { target, cut: fitting(tips.collect::<Result<Vec<_>, _>>()?) })
    }

    /// The seats that a removal of `target` by `author` would reach, the most powerful first.
    fn reached_seats(&self, author: SeatId, target: &Target) -> Vec<SeatId> {
        let reached = self.reducer.roster().seats().filter(|it| self.reaches(author, target, it));
        let mut reached: Vec<_> = reached.map(|seat| (seat.precedence(), seat.id)).collect();
        reached.sort();
        reached.into_iter().map(|(_, seat)| seat).collect()
    }

    fn reaches(&self, author: SeatId, target: &Target, seat: &Seat) -> bool {
        let roster = self.reducer.roster();
        roster.seat(author).is_some_and(|author| roster.reaches(author, target, None, seat))
    }
}

/// The grants in which a void removal of a member or a grant reaches a seat that is uncut.
pub(super) fn freed_grants(roster: &Roster, removal: FactId) -> BTreeSet<FactId> {
    let Some((author, target @ (Target::Member(_) | Target::Grant(_)))) = roster.removal(removal)
    else {
        return BTreeSet::new();
    };
    let is_freed = |seat: &&Seat| {
        roster.is_uncut(seat.id) && roster.reaches(author, target, Some(removal), seat)
    };
    roster.seats().filter(is_freed).map(|seat| seat.grant).collect()
}

/// A cut that also keeps what `other` keeps, as far as its lists have room.
fn widened(mut cut: SeatCut, other: Option<&SeatCut>) -> SeatCut {
    let Some(other) = other else { return cut };
    for (tips, more) in [(&mut cut.control, &other.control), (&mut cut.messages, &other.messages)] {
        for tip in more {
            if tips.len() < MAX_TIPS && !tips.contains(tip) {
                tips.push(*tip);
            }
        }
    }
    cut
}

/// The leading cuts that keep something, as far as they fit in a removal.
fn fitting(cuts: impl IntoIterator<Item = SeatCut>) -> Vec<SeatCut> {
    let (count, mut len) = (|cut: &SeatCut| cut.control.len() + cut.messages.len(), 0);
    let fits = |cut: &SeatCut| {
        len += 41 + 44 * count(cut);
        len <= MAX_CUT_LEN
    };
    cuts.into_iter().filter(|cut| count(cut) > 0).take_while(fits).collect()
}
