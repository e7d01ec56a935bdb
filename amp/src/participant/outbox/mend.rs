//! Mending an outbox of which the disk has lost a part.

use std::collections::HashSet;
use std::ops::Range;

use ampoule_journal::{NoteKey, Store};

use super::batch::{BATCH, failed_key, key, load, resend_key};
use super::{Env, Participant};
use crate::Error;

impl Participant {
    /// Makes the outbox agree with `held`, the keys of all [`LOCAL_NOTES`](Self::LOCAL_NOTES) in the store, in their
    /// order. If it did not, returns how many fewer unconfirmed messages it has now.
    #[doc(hidden)]
    pub fn mend_outbox<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        held: &[NoteKey],
    ) -> Result<Option<u64>, Error> {
        let (group, outbox) = (self.group(), &mut self.local.outbox);
        let present: HashSet<_> = held.iter().collect();
        let has_all = |mut numbers: Range<u64>, key: fn(u64) -> NoteKey| {
            numbers.all(|number| present.contains(&key(number)))
        };
        let kept_copies = (outbox.resends.len(), outbox.failed.0.clone());
        outbox.resends.retain(|resend| has_all(resend.batches.clone(), resend_key));
        if !has_all(outbox.failed.0.clone(), failed_key) {
            outbox.failed.0.start = outbox.failed.0.end;
        }

        let is_to_send = |note: &&NoteKey| note.0 == BATCH && note.1[8..] == key(0).1[8..];
        let batches: Vec<_> = held.iter().filter(is_to_send).copied().collect();
        if batches.iter().copied().eq((outbox.first..outbox.end).map(key)) {
            return Ok(
                (kept_copies != (outbox.resends.len(), outbox.failed.0.clone())).then_some(0)
            );
        }
        let before = outbox.len;
        (outbox.first, outbox.unsealed, outbox.end, outbox.len) = (0, 0, 0, 0);
        // Each batch moves down to the first free number, so none is overwritten.
        for note in batches {
            let batch = load(env.store, note)?;
            env.store.remove_note(note)?;
            if batch.unbox(env, group).is_ok() {
                outbox.push(env.store, &batch)?;
                outbox.len -= batch.confirmed.min(batch.count) as u64;
            }
        }
        Ok(Some(before.saturating_sub(outbox.len)))
    }
}
