//! Resends for devices that had no seat when a message was sealed for the second time.
//!
//! A device that the first copy was for may be unable to open it: a sender that was restored from a backup seals under a
//! root that the device has rightly erased. The second copy must not be for that device while it has no seat. So the
//! messages are kept until the horizon, and are sealed a third time for just the devices that get a seat again.

use std::collections::BTreeSet;
use std::ops::Range;

use ampoule_journal::{PublicKey, Role, SeatId, Store};
use ampoule_reduce::RootRank;
use serde::{Deserialize, Serialize};

use super::batch::{OutboxBatch, load, resend_key};
use super::{Env, Outgoing, Participant};
use crate::Error;

/// Batches that wait for the same devices.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct PendingResend {
    absent: BTreeSet<PublicKey>,
    /// The seat that sealed them. If it is cut they may be void, and no copy is to revive them.
    sender: SeatId,
    /// When they were first sealed.
    since: u64,
    pub(super) batches: Range<u64>,
}

impl Participant {
    /// Whether messages are kept for a device that may come back.
    pub(in crate::participant) fn awaits_returns(&self) -> bool {
        !self.local.outbox.resends.is_empty()
    }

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

    /// Keeps `messages` of `batch`, which were just sealed, for the devices in `owed` that have no seat.
    pub(super) fn keep_for_resend<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        batch: &OutboxBatch,
        owed: BTreeSet<PublicKey>,
        messages: &[Outgoing<'_>],
    ) -> Result<(), Error> {
        let absent = &owed - &self.reducer.roster().live_seats().map(|seat| seat.key).collect();
        let since = batch.since.filter(|since| self.is_within_wait(*since, env.seconds()));
        let Some(since) = since.filter(|_| !absent.is_empty()) else { return Ok(()) };
        let copy = OutboxBatch::new(batch.channel, messages, batch.batching, env, self.group())?;
        let (copy, sender) =
            (OutboxBatch { since: Some(since), ..copy }, self.seat_as(Role::Writer)?);
        let resends = &mut self.local.outbox.resends;
        let number = resends.last().map_or(0, |last| last.batches.end);
        env.store.save(resend_key(number), &copy)?;
        match resends.last_mut() {
            Some(last) if (&last.absent, last.sender, last.since) == (&absent, sender, since) => {
                last.batches.end += 1;
            }
            _ => resends.push(PendingResend { absent, sender, since, batches: number..number + 1 }),
        }
        Ok(())
    }

    /// Drops each pending resend whose wait is over. If a peer is there to take them, queues those for which a
    /// device has come back.
    pub(in crate::participant) fn resolve_resends<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        has_peer: bool,
    ) -> Result<(), Error> {
        let may_send = has_peer && self.needs_upkeep && self.seat_as(Role::Writer).is_ok();
        for resend in std::mem::take(&mut self.local.outbox.resends) {
            let is_awaited = self.is_awaited(&resend, env.seconds());
            let is_back =
                || self.reducer.roster().live_seats().any(|it| resend.absent.contains(&it.key));
            if is_awaited && !(may_send && is_back()) {
                self.local.outbox.resends.push(resend);
                continue;
            }
            for key in resend.batches.map(resend_key) {
                let batch = load(env.store, key)?;
                env.store.remove_note(key)?;
                // If the clock was set back, the outbox key may have gone with the end of the wait.
                if is_awaited && batch.unbox(env, self.group()).is_ok() {
                    let (only, delivered) = (Some(resend.absent.clone()), batch.count);
                    self.local.outbox.push(env.store, &OutboxBatch { only, delivered, ..batch })?;
                }
            }
        }
        Ok(())
    }

    pub(super) fn is_awaited(&self, resend: &PendingResend, now: u64) -> bool {
        self.is_within_wait(resend.since, now) && self.reducer.roster().is_uncut(resend.sender)
    }

    /// A pending resend holds text, so it lasts no longer than the policy keeps that.
    fn is_within_wait(&self, since: u64, now: u64) -> bool {
        let policy = self.reducer.policy();
        since.abs_diff(now) < policy.horizon.min(policy.keep_messages.unwrap_or(u64::MAX))
    }
}
