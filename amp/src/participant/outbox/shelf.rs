//! Messages that were sealed again while some of their first recipients had no seat.
//!
//! Those devices may be unable to open the first copy: a sender that was restored from a copy seals
//! under a root that they have rightly erased. The second copy must not be for them. So the messages
//! wait on a shelf until the horizon, and are sealed a third time for just the devices that come back.

use std::collections::BTreeSet;
use std::ops::Range;

use ampoule_journal::{PublicKey, Role, SeatId, Store};
use ampoule_reduce::RootRank;
use serde::{Deserialize, Serialize};

use super::parcel::{Parcel, load, shelf_key};
use super::{Env, Outgoing, Participant};
use crate::Error;

/// Parcels that wait for the same devices.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Shelf {
    absent: BTreeSet<PublicKey>,
    /// The seat that sealed them. If it is cut they may be void, and no copy is to revive them.
    sender: SeatId,
    /// When they were first sealed.
    since: u64,
    parcels: Range<u64>,
}

impl Participant {
    /// The devices that `root` is wrapped to. There are none if a repair has lost it.
    pub(super) fn devices_of(
        &mut self,
        store: &impl Store,
        root: RootRank,
    ) -> Result<BTreeSet<PublicKey>, Error> {
        let root = self.reducer.root(store, root.id)?;
        let recipients = root.iter().flat_map(|root| &root.recipients);
        Ok(recipients.filter_map(|to| Some(self.reducer.roster().seat(to.seat)?.key)).collect())
    }

    /// Shelves `messages` of `parcel`, just sealed, for those of `owed` that have no seat.
    pub(super) fn shelve<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        parcel: &Parcel,
        owed: BTreeSet<PublicKey>,
        messages: &[Outgoing<'_>],
    ) -> Result<(), Error> {
        let absent = &owed - &self.reducer.roster().live_seats().map(|seat| seat.key).collect();
        let since = parcel.since.filter(|since| self.is_within_wait(*since, env.seconds()));
        let Some(since) = since.filter(|_| !absent.is_empty()) else { return Ok(()) };
        let copy = Parcel::new(parcel.channel, messages, parcel.batching, env, self.group())?;
        let (copy, sender) = (Parcel { since: Some(since), ..copy }, self.seat_as(Role::Writer)?);
        let shelves = &mut self.local.outbox.shelves;
        let number = shelves.last().map_or(0, |last| last.parcels.end);
        env.store.save(shelf_key(number), &copy)?;
        match shelves.last_mut() {
            Some(last) if (&last.absent, last.sender, last.since) == (&absent, sender, since) => {
                last.parcels.end += 1;
            }
            _ => shelves.push(Shelf { absent, sender, since, parcels: number..number + 1 }),
        }
        Ok(())
    }

    /// Empties the shelves whose wait is over. If a peer is there to take them, returns to the outbox
    /// those for which a device is back.
    pub(in crate::participant) fn tend_shelves<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        is_heard: bool,
    ) -> Result<(), Error> {
        let may_send = is_heard && self.needs_upkeep && self.seat_as(Role::Writer).is_ok();
        for shelf in std::mem::take(&mut self.local.outbox.shelves) {
            let is_awaited = self.is_awaited(&shelf, env.seconds());
            let is_back =
                || self.reducer.roster().live_seats().any(|it| shelf.absent.contains(&it.key));
            if is_awaited && !(may_send && is_back()) {
                self.local.outbox.shelves.push(shelf);
                continue;
            }
            for key in shelf.parcels.map(shelf_key) {
                let parcel = load(env.store, key)?;
                env.store.remove_note(key)?;
                // If the clock was set back, the outbox key may have gone with the end of the wait.
                if is_awaited && parcel.unbox(env, self.group()).is_ok() {
                    let (only, delivered) = (Some(shelf.absent.clone()), parcel.count);
                    self.local.outbox.push(env.store, &Parcel { only, delivered, ..parcel })?;
                }
            }
        }
        Ok(())
    }

    pub(super) fn is_awaited(&self, shelf: &Shelf, now: u64) -> bool {
        self.is_within_wait(shelf.since, now) && self.reducer.roster().is_uncut(shelf.sender)
    }

    /// A shelf holds text, so it lasts no longer than the policy keeps that.
    fn is_within_wait(&self, since: u64, now: u64) -> bool {
        let policy = self.reducer.policy();
        since.abs_diff(now) < policy.horizon.min(policy.keep_messages.unwrap_or(u64::MAX))
    }
}
