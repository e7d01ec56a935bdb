//! Putting posts, edits, deletions and reactions in the outbox, and taking them out again.

use std::collections::BTreeSet;

use ampoule_amp::{self as amp, Batching, Outgoing};
use ampoule_conversation::{Action, Emoji, Envelope, Timestamp};
use ampoule_journal::{ChannelId, GroupId, MAX_PLAINTEXT_LEN, MessageId, Role};

use super::Messages;
use crate::history::content::{self, Pieces, Plaintext};
use crate::history::{Activity, news};
use crate::{
    Content, Delivery, Draft, Error, ErrorKind, Message, MessagePath, MessageRef, Result, Status,
    millis,
};

/// How many messages are in their padded form at a time.
const ENCODING_STEP: usize = 16 * 1024;

impl Messages<'_, '_> {
    /// Puts messages in the outbox, and returns their ids.
    pub fn send(
        &mut self,
        group: GroupId,
        channel: ChannelId,
        contents: Vec<Content>,
        batching: Batching,
    ) -> Result<Vec<MessageId>> {
        let (group, channel) = self.destination(group, channel);
        let (mut ids, mut contents) = (Vec::with_capacity(contents.len()), contents.into_iter());
        loop {
            let step = contents
                .by_ref()
                .take(ENCODING_STEP)
                .map(|content| self.encode_post(group, content.into()));
            let plaintexts = step.collect::<Result<_>>()?;
            ids.extend(self.enqueue(group, channel, plaintexts, batching)?);
            if contents.len() == 0 {
                break;
            }
        }
        self.note_queued((group, channel), &ids, true).map(|()| ids)
    }

    /// Puts a message in the outbox, and returns its name.
    pub fn post(&mut self, group: GroupId, channel: ChannelId, draft: Draft) -> Result<MessageRef> {
        let (group, channel) = self.destination(group, channel);
        if let Some(answered) = draft.reply_to {
            self.target(group, channel, answered)?;
        }
        let plaintext = self.encode_post(group, draft)?;
        let mut ids = self.enqueue(group, channel, vec![plaintext], Batching::Together)?;
        self.note_queued((group, channel), &ids, true)?;
        Ok(MessageRef {
            sender: self.own_id(),
            id: ids.pop().ok_or_else(|| Error::damaged("the outbox"))?,
        })
    }

    /// Replaces the content and the mentions of one of this member's messages.
    pub fn edit(
        &mut self,
        group: GroupId,
        channel: ChannelId,
        target: MessageRef,
        draft: Draft,
    ) -> Result<()> {
        let (group, channel) = self.holder(group, channel, target)?;
        let message = self.shown_target(group, channel, target)?;
        if target.sender != self.own_id() {
            return Err(ErrorKind::NotPermitted.because("only its author can edit a message"));
        } else if matches!(message.content, Some(Content::File { .. })) {
            return Err(ErrorKind::InvalidInput
                .because("a file cannot be edited; delete it, and send another"));
        } else if draft.reply_to.is_some_and(|answered| Some(answered) != message.reply_to) {
            return Err(
                ErrorKind::InvalidInput.because("an edit cannot change what a message answers")
            );
        }
        self.act(group, channel, Action::Edit { target, body: draft.into_body()? }).map(drop)
    }

    /// Deletes one of this member's messages, or anyone's if this member is an admin. A queued one is cancelled.
    pub fn delete(&mut self, group: GroupId, channel: ChannelId, target: MessageRef) -> Result<()> {
        let (group, channel) = self.holder(group, channel, target)?;
        if self.target(group, channel, target)?.status == Status::Queued {
            return self.cancel(group, channel, target.id);
        }
        let role = self.groups.view(group)?.0.seat().ok_or(amp::Error::NoSeat)?.role;
        if target.sender != self.own_id() && role < Role::Admin {
            return Err(
                ErrorKind::NotPermitted.because("only its author or an admin can delete a message")
            );
        }
        let blob =
            self.groups.attachments().blob_of(MessagePath { group, channel, message: target })?;
        let id = self.act(group, channel, Action::Delete { target })?;
        blob.map_or(Ok(()), |blob| {
            self.groups.attachments().delete_at_relay(blob, id.map(|id| (group, id)))
        })
    }

    /// Adds this member's reaction to a message, or with `is_retracted` takes it back.
    pub fn react(
        &mut self,
        group: GroupId,
        channel: ChannelId,
        target: MessageRef,
        emoji: &str,
        is_retracted: bool,
    ) -> Result<()> {
        let emoji = Emoji::new(emoji)?;
        let (group, channel) = self.holder(group, channel, target)?;
        self.shown_target(group, channel, target)?;
        self.act(group, channel, Action::React { target, emoji, is_retracted }).map(drop)
    }

    /// Takes a message that has never been sealed out of the outbox, with its edits and reactions.
    pub fn cancel(&mut self, group: GroupId, channel: ChannelId, id: MessageId) -> Result<()> {
        let (message, mut cancelled) = (MessageRef { sender: self.own_id(), id }, BTreeSet::new());
        let (group, channel) = self.holder(group, channel, message)?;
        for unsent in
            self.unsent(group, channel)?.into_iter().filter(|it| it.status == Status::Queued)
        {
            let is_relation = matches!(&unsent.plaintext, Some(Plaintext::Envelope(it)) if it.action.target() == Some(message));
            if is_relation || unsent.sort_key.id() == id {
                cancelled.insert(unsent.sort_key.id());
            }
        }
        if !cancelled.contains(&id) {
            let text =
                "that message is not waiting in the outbox; one that has gone out can be deleted";
            return Err(ErrorKind::UnknownMessage.because(text));
        }
        let mut attachments = self.groups.attachments();
        if let Some(blob) = attachments.blob_of(MessagePath { group, channel, message })? {
            attachments.delete_at_relay(blob, None)?;
        }
        attachments.cancel_upload(group, id)?;
        attachments.cancel_deletion(group, id)?;
        self.groups.update_group(group, |participant, env| {
            participant.cancel(env, channel, |id| cancelled.contains(&id))
        })?;
        let cancelled: Vec<_> = cancelled.into_iter().map(|id| (channel, id)).collect();
        news::add_deliveries(
            &mut self.groups.cx.tables.history,
            group,
            &cancelled,
            Delivery::Cancelled,
        )
    }

    /// Announces what the user has just put in the outbox. On a removed device it fails, which takes that back.
    pub(crate) fn note_queued(
        &mut self,
        thread: (GroupId, ChannelId),
        ids: &[MessageId],
        are_posts: bool,
    ) -> Result<()> {
        self.groups.cx.check_not_removed()?;
        self.announce_queued(thread, ids, are_posts)
    }

    /// Announces messages that have entered the outbox. Posts also move their conversation to the top.
    pub(super) fn announce_queued(
        &mut self,
        (group, channel): (GroupId, ChannelId),
        ids: &[MessageId],
        are_posts: bool,
    ) -> Result<()> {
        let (now, history) = (self.groups.cx.tables.now, &mut self.groups.cx.tables.history);
        let messages: Vec<_> = ids.iter().map(|id| (channel, *id)).collect();
        news::add_deliveries(history, group, &messages, Delivery::Queued)?;
        match ids.last().filter(|_| are_posts) {
            Some(last) => Activity::note_queued(history, (group, channel), *last, now),
            None => Ok(()),
        }
    }

    /// A post is queued in an envelope, and gets its form when it is sealed. There are two exceptions:
    ///
    /// - All pieces of a message must have one form, so a long one gets its form now.
    /// - Under a flow budget, a plain post is not made to pay for an envelope and its padding.
    fn encode_post(&mut self, group: GroupId, draft: Draft) -> Result<Vec<u8>> {
        let (is_plain, reply_to) = (draft.is_plain(), draft.reply_to);
        let body = draft.into_body()?;
        if is_plain && self.groups.view(group)?.0.reducer().policy().flow_budget.is_some() {
            return Ok(content::encode_bare(&body));
        }
        let plaintext = self.encode(Action::Post { body, reply_to });
        if plaintext.len() > MAX_PLAINTEXT_LEN
            && (is_plain || !self.groups.all_read_envelopes(group)?)
        {
            return Ok(content::to_bare(&plaintext).unwrap_or(plaintext));
        }
        Ok(plaintext)
    }

    fn encode(&self, action: Action) -> Vec<u8> {
        content::encode(&Envelope::new(action, Timestamp(millis(self.groups.cx.tables.now))))
    }

    fn act(
        &mut self,
        group: GroupId,
        channel: ChannelId,
        action: Action,
    ) -> Result<Option<MessageId>> {
        let ids = self.enqueue(group, channel, vec![self.encode(action)], Batching::Together)?;
        self.note_queued((group, channel), &ids, false).map(|()| ids.first().copied())
    }

    fn enqueue(
        &mut self,
        group: GroupId,
        channel: ChannelId,
        plaintexts: Vec<Vec<u8>>,
        batching: Batching,
    ) -> Result<Vec<MessageId>> {
        let encoded = plaintexts.into_iter().map(|plaintext| Pieces::of(plaintext).collect());
        let encoded = encoded.collect::<Result<Vec<Vec<_>>>>()?;
        self.groups.update_group(group, |participant, env| {
            let ids = participant.draw_ids(encoded.len(), env.rng);
            let pieces = ids.iter().zip(&encoded).flat_map(|(&id, pieces)| {
                pieces.iter().map(move |plaintext| Outgoing { id, plaintext })
            });
            participant.enqueue_with_ids(env, channel, &pieces.collect::<Vec<_>>(), batching)?;
            Ok(ids)
        })
    }

    /// Puts a message in the outbox whose id has been drawn and announced.
    pub(crate) fn enqueue_as(
        &mut self,
        group: GroupId,
        channel: ChannelId,
        id: MessageId,
        plaintext: Vec<u8>,
    ) -> Result<()> {
        let pieces = Pieces::of(plaintext).collect::<Result<Vec<_>>>()?;
        let pieces: Vec<_> = pieces.iter().map(|plaintext| Outgoing { id, plaintext }).collect();
        self.groups.update_group(group, |participant, env| {
            participant.enqueue_with_ids(env, channel, &pieces, Batching::Together)
        })
    }

    /// The message that a new one refers to.
    pub(crate) fn target(
        &mut self,
        group: GroupId,
        channel: ChannelId,
        target: MessageRef,
    ) -> Result<Message> {
        let message = self
            .message(group, channel, target)?
            .filter(|message| message.status != Status::Failed);
        message.ok_or_else(|| ErrorKind::UnknownMessage.because("the channel has no such message"))
    }

    /// The message that `target` names. It fails if this device cannot read it.
    fn shown_target(
        &mut self,
        group: GroupId,
        channel: ChannelId,
        target: MessageRef,
    ) -> Result<Message> {
        let message = self.target(group, channel, target)?;
        match message.reason.as_ref().filter(|_| message.content.is_none()) {
            Some(reason) => {
                Err(ErrorKind::UnknownMessage
                    .because(format!("that message cannot be read: {reason}")))
            }
            None => Ok(message),
        }
    }
}
