//! Sending and reading files a piece at a time, so that none is ever whole in memory.

use std::io::{Read, Write};

use ampoule_amp::{Batching, Outgoing};
use ampoule_journal::{ChannelId, GroupId, MessageId};

use super::Messages;
use crate::history::Partition;
use crate::history::content::{self, Pieces};
use crate::index::log_of;
use crate::position::Section;
use crate::{Content, Error, ErrorKind, Message, Result};

impl Messages<'_, '_> {
    /// Puts a file of `size` bytes in the outbox.
    pub fn send_file(
        &mut self,
        group: GroupId,
        channel: ChannelId,
        (name, size): (&str, u64),
        data: impl Read,
    ) -> Result<MessageId> {
        let (group, channel) = self.destination(group, channel);
        let pieces = Pieces::of_file(name, size, data)?;
        let id = self.groups.update_group(group, |participant, env| {
            let id = participant.draw_ids(1, env.rng)[0];
            for piece in pieces {
                let plaintext = &piece.map_err(ampoule_journal::StoreError::from)?;
                participant.enqueue_with_ids(
                    env,
                    channel,
                    &[Outgoing { id, plaintext }],
                    Batching::Together,
                )?;
            }
            Ok(id)
        })?;
        self.note_queued((group, channel), &[id], true).map(|()| id)
    }

    /// Writes out the data of a file, whether it is in history or was never sent.
    pub fn read_file(
        &mut self,
        group: GroupId,
        channel: ChannelId,
        message: &Message,
        to: &mut dyn Write,
    ) -> Result<()> {
        let (group, channel) = self.holder(group, channel, message.reference())?;
        let unwritable = |why| ErrorKind::File.because(format!("cannot write the file: {why}"));
        let mut is_first = true;
        let mut take = |piece: &[u8]| {
            let head = || content::file_head(piece).map(|(_, data)| data).ok_or_else(no_file);
            to.write_all(if std::mem::take(&mut is_first) { head()? } else { piece })
                .map_err(unwritable)
        };
        // It may have been deleted, or sealed, since the caller read it.
        let now = self.message(group, channel, message.reference())?;
        let now = now
            .filter(|it| matches!(it.content, Some(Content::File { .. })))
            .ok_or_else(no_file)?;
        let mut queued = None;
        if now.position.0 == Section::Queued {
            self.groups.with_participant(group, |participant, env| {
                let mut visit = |Outgoing { id, plaintext }: Outgoing<'_>| {
                    let (place, piece) = content::split(plaintext);
                    // Skip a file whose first pieces have been sealed meanwhile: it is whole neither in the outbox
                    // nor, as yet, in history.
                    if id == message.id
                        && (queued.is_some() || place.is_none_or(|(index, _)| index == 0))
                    {
                        queued = Some(queued.take().unwrap_or(Ok(())).and_then(|()| take(piece)));
                    }
                };
                participant.failed(env, channel, &mut visit)?;
                participant.queued(env, channel, visit)
            })?;
        }
        let partition = Partition::new(log_of(group), Some(channel));
        match queued {
            Some(written) => written?,
            None if self.reader(group)?.stream_content(
                partition,
                message.reference(),
                &mut take,
            )? => {}
            None => return Err(no_file()),
        }
        to.flush().map_err(unwritable)
    }
}

fn no_file() -> Error {
    ErrorKind::UnknownMessage
        .because("that message is not a file that can be read here now; see its status")
}
