//! This device's messages that have no place in their channel: the queued and the failed ones.

use ampoule_amp::Outgoing;
use ampoule_journal::{ChannelId, GroupId, MessageId};

use super::Messages;
use crate::history::{Partition, SortKey, Stored, content};
use crate::index::log_of;
use crate::{MessageRef, Result, Status};

impl Messages<'_, '_> {
    /// The failed and the queued messages of a channel, oldest first. Of a file only the first piece is read.
    pub(super) fn unsent(&mut self, group: GroupId, channel: ChannelId) -> Result<Vec<Stored>> {
        let mut joined: Vec<(MessageId, Status, Vec<u8>, usize)> = Vec::new();
        let mut take = |status, Outgoing { id, plaintext }: Outgoing<'_>| match (
            content::split(plaintext),
            joined.last_mut(),
        ) {
            ((None | Some((0, _)), slice), _) => {
                joined.push((id, status, slice.to_vec(), slice.len()))
            }
            ((Some(_), slice), Some((last, _, start, len))) if *last == id => {
                *len += slice.len();
                if content::needs_rest(start, *len) {
                    start.extend(slice);
                }
            }
            _ => {}
        };
        let (sender, received) = (self.own_id(), self.groups.cx.seconds());
        let seat = self.groups.with_participant(group, |participant, env| {
            participant.failed(env, channel, |piece| take(Status::Failed, piece))?;
            participant.queued(env, channel, |piece| take(Status::Queued, piece))?;
            Ok(participant.reducer().roster().seats_of(sender).next().map(|seat| seat.id))
        })?;
        let uploads = self.groups.attachments().waiting_in(group, channel)?;
        let Some(seat) = seat.filter(|_| !joined.is_empty() || !uploads.is_empty()) else {
            return Ok(Vec::new());
        };

        let (partition, mut reader) =
            (Partition::new(log_of(group), Some(channel)), self.reader(group)?);
        let mut unsent = Vec::new();
        for (id, status, start, len) in joined {
            let has_failed = status == Status::Failed;
            // A copy of this device may have sent a message that has failed here.
            if has_failed && reader.named(partition, MessageRef { sender, id })?.is_some() {
                continue;
            }
            let reason = has_failed
                .then(|| "this device lost its seat before the message was sent".to_owned());
            let (sort_key, plaintext) =
                (SortKey::naming(seat, id), content::decode(start, len).ok());
            unsent.push(Stored {
                sort_key,
                status,
                reason,
                plaintext,
                received,
                was_read: false,
                post_quantum: false,
            });
        }
        for (id, plaintext, reason) in uploads {
            let status = if reason.is_some() { Status::Failed } else { Status::Queued };
            let (sort_key, plaintext) = (
                SortKey::naming(seat, id),
                content::decode(plaintext.to_vec(), plaintext.len()).ok(),
            );
            unsent.push(Stored {
                sort_key,
                status,
                reason,
                plaintext,
                received,
                was_read: false,
                post_quantum: false,
            });
        }
        // An id starts with a running count. A message whose upload has ended is out of that order in the outbox.
        unsent.sort_by_key(|stored| stored.sort_key.id());
        Ok(unsent)
    }
}
