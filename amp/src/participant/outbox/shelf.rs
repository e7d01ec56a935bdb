//! Messages that were sealed again while some of their first recipients had no seat.
//!
//! Those devices may be unable to open the first copy: a sender that was restored from a copy seals
//! under a root that they have rightly erased. The second copy must not be for them. So the messages
//! wait on a shelf until the horizon, and are sealed a third time for just the devices that come back.

use std::collections::BTreeSet;
use std::ops::Range;

use ampoule_journal::{NoteKey, PublicKey, Role, SeatId, Store};
use serde::{Deserialize, Serialize};

use super::{Env, Outgoing, Parcel, Participant, key, load};
use crate::Error;

/// Parcels that wait for the same devices.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Shelf {
    absent: BTreeSet<PublicKey>,
    /// The seat that sealed them. If it is cut they may be void, and no copy is to revive them.
    sender: SeatId,
    since: u64,
    parcels: Range<u64>,
}

impl Participant {
    /// Shelves the messages of a parcel, just sealed, that are owed to devices without a seat.
    pub(super) fn shelve<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        parcel: &mut Parcel,
        messages: &[Outgoing<'_>],
    ) -> Result<(), Error> {
        let (mut absent, messages) = match (&parcel.only, parcel.earlier.take()) {
            (Some(devices), _) => (devices.clone(), messages),
            (None, Some((root, sealed))) => {
                // A repair may have lost the root.
                let Some(root) = self.reducer.root(env.store, root.id)? else { return Ok(()) };
                let seats =
                    root.recipients.iter().filter_map(|to| self.reducer.roster().seat(to.seat));
                (seats.map(|seat| seat.key).collect(), messages.get(sealed).unwrap_or_default())
            }
            (None, None) => return Ok(()),
        };
        for seat in self.reducer.roster().live_seats() {
            absent.remove(&seat.key);
        }
        if absent.is_empty() {
            return Ok(());
        }
        if let Some(devices) = &mut parcel.only {
            devices.retain(|device| !absent.contains(device));
        }

        let (sender, since) = (self.seat_as(Role::Writer)?, env.seconds());
        let copy = Parcel::new(parcel.channel, messages, parcel.batching, env, self.group())?;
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

    /// Empties the shelves whose wait is over, and returns to the outbox those for which a device is back.
    pub(in crate::participant) fn tend_shelves<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
    ) -> Result<(), Error> {
        let may_send = self.needs_upkeep && self.seat_as(Role::Writer).is_ok();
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

    /// A shelf holds text, so it lasts no longer than the policy keeps that.
    pub(super) fn is_awaited(&self, shelf: &Shelf, now: u64) -> bool {
        let policy = self.reducer.policy();
        let wait = policy.horizon.min(policy.keep_messages.unwrap_or(u64::MAX));
        shelf.since.abs_diff(now) < wait && self.reducer.roster().is_uncut(shelf.sender)
    }
}

fn shelf_key(number: u64) -> NoteKey {
    let NoteKey(sort, mut name) = key(number);
    name[8] = 1;
    NoteKey(sort, name)
}
