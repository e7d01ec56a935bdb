//! Messages that were still queued when their sender lost its seat.
//!
//! They never go out, even if the sender is added again: they were written for the group as it was. They are
//! kept so that the sender can see what was not sent.

use std::ops::Range;

use ampoule_journal::{ChannelId, Role, SeatId, Store};
use serde::{Deserialize, Serialize};

use super::batch::{decode, failed_key, key, load};
use super::{Env, Outgoing, Participant};
use crate::{Error, Notice};

/// The numbers of the batches that have failed, in the order of sending.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Failed(pub(super) Range<u64>);

impl Participant {
    /// Visits the messages for `channel` that will never be sealed because this device lost its seat, oldest first.
    pub fn failed<S: Store>(
        &self,
        env: &mut Env<'_, S>,
        channel: ChannelId,
        mut visit: impl FnMut(Outgoing<'_>),
    ) -> Result<(), Error> {
        for number in self.local.outbox.failed.0.clone() {
            let batch = load(env.store, failed_key(number))?;
            if batch.channel == channel {
                let list = batch.unbox(env, self.group())?;
                decode(&list)?.into_iter().skip(batch.delivered).for_each(&mut visit);
            }
        }
        Ok(())
    }

    /// Deletes the failed messages that are older than the policy keeps messages.
    pub fn expire_failed<S: Store>(&mut self, env: &mut Env<'_, S>) -> Result<(), Error> {
        let Some(keep) = self.reducer.policy().keep_messages else { return Ok(()) };
        let (failed, now) = (&mut self.local.outbox.failed.0, env.seconds());
        let is_old = |since: u64| since.abs_diff(now) >= keep;
        while failed.start < failed.end
            && load(env.store, failed_key(failed.start))?.since.is_some_and(is_old)
        {
            env.store.remove_note(failed_key(failed.start))?;
            failed.start += 1;
        }
        Ok(())
    }

    /// The seats under which the outbox's messages may go out. A copy of the device may have given one up.
    pub(in crate::participant) fn sending_seats(&self) -> Vec<SeatId> {
        let roster = self.reducer.roster();
        let may_send = |id: &SeatId| {
            roster.seat(*id).is_some_and(|seat| seat.role >= Role::Writer)
                && roster.ousted_by(*id).is_empty()
        };
        self.seats.iter().copied().filter(may_send).collect()
    }

    /// Empties the outbox if all of `before`, the [`sending_seats`](Self::sending_seats) before a merge, are out of
    /// the group now. The messages fail even if the same merge gave this device a new seat, unless that only
    /// lowered its role.
    pub(in crate::participant) fn fail_outbox_if_ousted<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        before: &[SeatId],
    ) -> Result<(), Error> {
        // What a device has sealed before it left is still to be confirmed.
        if self.outbox_len() == 0
            || (before.is_empty() && !self.has_unsealed())
            || self.sending_seats().iter().any(|seat| before.contains(seat))
            || before.iter().any(|seat| self.is_lowered_to_writer(*seat))
        {
            return Ok(());
        }
        let (group, outbox) = (self.group(), &mut self.local.outbox);
        let first_failed = outbox.failed.0.end;
        for number in outbox.first..outbox.end {
            let mut batch = load(env.store, key(number))?;
            let list = batch.unbox(env, group)?;
            let unconfirmed = decode(&list)?.into_iter().skip(batch.confirmed);
            self.failures.extend(unconfirmed.map(|piece| (batch.channel, piece.id)));
            env.store.remove_note(key(number))?;
            if batch.delivered < batch.count {
                batch.since = Some(env.seconds());
                env.store.save(failed_key(outbox.failed.0.end), &batch)?;
                outbox.failed.0.end += 1;
            }
        }
        (outbox.first, outbox.unsealed, outbox.len) = (outbox.end, outbox.end, 0);
        if outbox.failed.0.end > first_failed {
            self.notify(Notice::SendFailed);
        }
        Ok(())
    }
}
