//! Taking messages back out of the outbox before they are sealed.

use ampoule_journal::{ChannelId, MessageId, Store};

use super::batch::{OutboxBatch, decode, key, load};
use super::{Env, Participant};
use crate::Error;

impl Participant {
    /// Removes those of the messages that [`queued`](Self::queued) visits which `is_cancelled` picks. The others keep their order.
    pub fn cancel<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        channel: ChannelId,
        is_cancelled: impl Fn(MessageId) -> bool,
    ) -> Result<(), Error> {
        let group = self.group();
        let outbox = &mut self.local.outbox;
        let numbers = outbox.unsealed..outbox.end;
        // Batches are numbered without gaps, so those that stay are numbered anew.
        outbox.end = outbox.unsealed;
        for number in numbers {
            let mut batch = load(env.store, key(number))?;
            env.store.remove_note(key(number))?;
            if batch.channel == channel {
                let list = batch.unbox(env, group)?;
                let mut kept = decode(&list)?;
                let queued = kept.split_off(batch.delivered.min(kept.len()));
                kept.extend(queued.into_iter().filter(|message| !is_cancelled(message.id)));
                outbox.len -= batch.count.saturating_sub(kept.len()) as u64;
                batch.boxed = OutboxBatch::new(channel, &kept, batch.batching, env, group)?.boxed;
                batch.count = kept.len();
            }
            if batch.confirmed < batch.count {
                env.store.save(key(outbox.end), &batch)?;
                outbox.unsealed +=
                    u64::from(outbox.unsealed == outbox.end && batch.sealed() == batch.count);
                outbox.end += 1;
            }
        }
        Ok(())
    }
}
