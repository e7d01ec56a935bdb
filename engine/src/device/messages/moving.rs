//! Taking the outbox along to a group's successor.

use std::collections::BTreeSet;

use ampoule_amp::{Batching, Outgoing};
use ampoule_conversation::Action;
use ampoule_journal::{ChannelId, GroupId};
use zeroize::Zeroizing;

use super::Messages;
use crate::history::content::Plaintext;
use crate::{MessagePath, MessageRef, Result, Status};

impl Messages<'_, '_> {
    /// Moves the posts that have never been sealed to another channel, under the same ids and with their edits and
    /// reactions. An attachment is stored under its journal, so its message stays, as does what refers to an old message.
    pub(crate) fn move_outbox(
        &mut self,
        (group, channel): (GroupId, ChannelId),
        to: (GroupId, ChannelId),
    ) -> Result<()> {
        if !self.groups.view(group)?.0.has_unsealed() {
            return Ok(());
        }
        let (sender, mut moving) = (self.own_id(), BTreeSet::new());
        for unsent in
            self.unsent(group, channel)?.into_iter().filter(|it| it.status == Status::Queued)
        {
            let message = MessageRef { sender, id: unsent.sort_key.id() };
            let moves = match &unsent.plaintext {
                Some(Plaintext::Envelope(it)) if !matches!(it.action, Action::Post { .. }) => it
                    .action
                    .target()
                    .is_some_and(|target| target.sender == sender && moving.contains(&target.id)),
                _ => self
                    .groups
                    .attachments()
                    .blob_of(MessagePath { group, channel, message })?
                    .is_none(),
            };
            moving.extend(moves.then_some(message.id));
        }
        let mut pieces = Vec::new();
        self.groups.with_participant(group, |participant, env| {
            participant.queued(env, channel, |it| {
                pieces.extend(
                    moving.contains(&it.id).then(|| (it.id, Zeroizing::new(it.plaintext.to_vec()))),
                )
            })
        })?;
        let pieces: Vec<_> =
            pieces.iter().map(|(id, plaintext)| Outgoing { id: *id, plaintext }).collect();
        let is_moved = !pieces.is_empty()
            && self.groups.try_update_group(to.0, |it, env| {
                it.enqueue_with_ids(env, to.1, &pieces, Batching::Together).map(|()| true)
            })?;
        if is_moved {
            self.groups.update_group(group, |it, env| {
                it.cancel(env, channel, |id| moving.contains(&id))
            })?;
            self.announce_queued(to, &Vec::from_iter(moving), true)?;
        }
        Ok(())
    }
}
