//! A channel as it is shown: each post with its edits, deletions and reactions applied, and those left out.

use std::collections::{BTreeMap, BTreeSet};

use ampoule_conversation::{
    self as conversation, Action, Body, Deletion, Envelope, Pointer, Relations, Timestamp,
};
use ampoule_journal::MessageId;

use super::content::{Plaintext, from_body};
use super::relations::{Kind, Relation, keys};
use super::{Partition, Reader, SortKey, Stored};
use crate::table::{Direction, take};
use crate::{Content, MemberId, MessageRef, Result, Status};

/// The most messages of one member that are looked at for the start of an id.
const MAX_CANDIDATES: usize = 256;

/// A place in the channel's order. A queued message, for which the flag is set, follows all others.
type Place = (bool, SortKey);

pub(crate) struct Timeline<'a, 't> {
    reader: Reader<'a, 't>,
    fold: Fold,
}

/// All that it takes to apply relations, but for the stored ones.
struct Fold {
    partition: Partition,
    has_stored_relations: bool,
    /// This device's relations that are not sealed yet, by their post.
    queued: BTreeMap<MessageRef, Vec<conversation::Message<Place>>>,
}

/// A message of the timeline.
pub(crate) struct Found {
    pub(crate) sort_key: SortKey,
    pub(crate) status: Status,
    pub(crate) reason: Option<String>,
    pub(crate) content: Option<Content>,
    /// The way to its attachment.
    pub(crate) pointer: Option<Pointer>,
    pub(crate) received: u64,
    pub(crate) sent_at: Option<Timestamp>,
    pub(crate) reply_to: Option<MessageRef>,
    pub(crate) mentions: Vec<MemberId>,
    pub(crate) is_edited: bool,
    pub(crate) reactions: Vec<conversation::Reaction>,
    pub(crate) deleted_by: Option<MemberId>,
    pub(crate) post_quantum: bool,
}

/// What the announcement of a stored message means for the timeline.
pub(crate) enum Announced {
    Message(Box<Found>),
    /// It is a relation of this post.
    Change(MessageRef),
}

impl<'a, 't> Timeline<'a, 't> {
    pub(crate) fn new(reader: Reader<'a, 't>, partition: Partition) -> Result<Self> {
        let has_stored_relations = Relation::any(reader.table, partition)?;
        Ok(Self { reader, fold: Fold { partition, has_stored_relations, queued: BTreeMap::new() } })
    }

    /// Also applies the relations among these messages of the outbox.
    pub(crate) fn with_queued<'s>(mut self, unsent: impl IntoIterator<Item = &'s Stored>) -> Self {
        for stored in unsent.into_iter().filter(|stored| stored.status == Status::Queued) {
            if let Some(Plaintext::Envelope(envelope)) = &stored.plaintext
                && let Some((target, name)) =
                    envelope.action.target().zip(self.reader.reference(stored.sort_key))
            {
                // A deletion of another member's message is queued only on an admin's device.
                let (position, envelope) = ((true, stored.sort_key), envelope.clone());
                let message =
                    conversation::Message { name, position, is_from_admin: true, envelope };
                self.fold.queued.entry(target).or_default().push(message);
            }
        }
        self
    }

    /// Visits the stored messages while `visit` is true.
    pub(crate) fn scan(
        &mut self,
        from: (Direction, Option<&[u8]>),
        mut visit: impl FnMut(Found) -> bool,
    ) -> Result<()> {
        let fold = &self.fold;
        self.reader.scan(fold.partition, from, |reader, stored| {
            Ok(fold.apply(reader, stored)?.is_none_or(&mut visit))
        })
    }

    /// Visits the messages among the first `most` rows whose sort keys begin with `start`.
    pub(super) fn scan_block(
        &mut self,
        start: &[u8],
        most: usize,
        mut visit: impl FnMut(Found),
    ) -> Result<()> {
        let fold = &self.fold;
        self.reader.scan_block(fold.partition, start, most, |reader, stored| {
            fold.apply(reader, stored).map(|found| found.into_iter().for_each(&mut visit))
        })
    }

    /// How a message is shown. A relation is not.
    pub(crate) fn show(&mut self, stored: Stored) -> Result<Option<Found>> {
        self.fold.apply(&mut self.reader, stored)
    }

    pub(crate) fn named(&mut self, message: MessageRef) -> Result<Option<Found>> {
        self.reader
            .named(self.fold.partition, message)?
            .map_or(Ok(None), |stored| self.show(stored))
    }

    /// What was announced at `sort_key` with the status `code`, unless that has changed since.
    pub(crate) fn announced(&mut self, sort_key: SortKey, code: u8) -> Result<Option<Announced>> {
        let Some(stored) = self.reader.announced(self.fold.partition, sort_key, code)? else {
            return Ok(None);
        };
        Ok(match self.fold.target_of(&self.reader, &stored)? {
            Some(post) => Some(Announced::Change(post)),
            None => self.show(stored)?.map(Box::new).map(Announced::Message),
        })
    }

    /// Stored messages whose ids start with one of `starts`: all, or enough to show that there are several.
    pub(crate) fn starting_with(&mut self, starts: &[Vec<u8>]) -> Result<Vec<Found>> {
        let members: BTreeSet<_> = self.reader.roster.seats().map(|seat| seat.member).collect();
        let mut found = Vec::new();
        for (sender, start) in
            members.iter().flat_map(|member| starts.iter().map(|start| (*member, start)))
        {
            let prefix = self.fold.partition.key(b's', &[&sender.as_bytes()[..16], start]);
            for rest in
                keys(self.reader.table, &prefix, (Direction::Forward, None), MAX_CANDIDATES)?
            {
                let id = MessageId::from_bytes(take(&mut &[&start[..], &rest].concat()[..])?);
                found.extend(self.named(MessageRef { sender, id })?);
                if found.len() > 1 {
                    return Ok(found);
                }
            }
        }
        Ok(found)
    }
}

impl Fold {
    fn apply(&self, reader: &mut Reader<'_, '_>, stored: Stored) -> Result<Option<Found>> {
        let is_present = stored.was_read || stored.plaintext.is_some();
        if is_present && self.target_of(reader, &stored)?.is_some() {
            return Ok(None);
        }
        let (name, mut found) = (reader.reference(stored.sort_key), Found::empty(&stored));
        match stored.plaintext {
            Some(Plaintext::Bare(content)) => found.content = Some(content),
            Some(Plaintext::Envelope(Envelope {
                action: Action::Post { body, reply_to },
                sent_at,
                ..
            })) => {
                (found.sent_at, found.reply_to) =
                    (Some(sent_at), reply_to.filter(|it| Some(*it) != name));
                found.set_body(&body);
            }
            Some(_) => return Ok(None),
            None => {}
        }
        let may_have_relations = self.has_stored_relations || !self.queued.is_empty();
        match name.filter(|_| is_present && may_have_relations && found.status != Status::Rejected)
        {
            Some(name) => self.apply_relations(reader, name, found).map(Some),
            None => Ok(Some(found)),
        }
    }

    fn apply_relations(
        &self,
        reader: &mut Reader<'_, '_>,
        post: MessageRef,
        mut found: Found,
    ) -> Result<Found> {
        let (relations, queued) =
            (self.sum(reader, post)?, self.queued.get(&post).map_or(&[][..], Vec::as_slice));
        if let Some(deletion) = relations.deletion() {
            let (by, reason) = match deletion {
                Deletion::ByAdmin(admin) => (admin, "an admin has deleted it"),
                _ => (post.sender, "its author has deleted it"),
            };
            return Ok(Found {
                deleted_by: Some(by),
                ..found.hidden(Status::Deleted, Some(reason.to_owned()))
            });
        } else if found.content.is_none() {
            return Ok(found);
        }
        if let Some(edit) = relations.edit() {
            let action = match queued.iter().find(|message| message.name == edit) {
                Some(message) => Ok(message.envelope.action.clone()),
                None => self.read_action(reader, edit)?,
            };
            match action {
                Ok(Action::Edit { body, .. }) => found.apply_edit(&body),
                // The edit has expired or was erased. The text that it replaced must not come back.
                other => return Ok(found.hidden(Status::Expired, other.err().flatten())),
            }
            found.is_edited = true;
        }
        Ok(Found { reactions: relations.reactions(), ..found })
    }

    fn sum(&self, reader: &mut Reader<'_, '_>, post: MessageRef) -> Result<Relations<Place>> {
        let mut sum = Relations::new(post);
        for relation in Relation::decisive(reader.table, self.partition, post)? {
            let position = (false, relation.at);
            relation.add_to(&mut sum, reader.roster, position);
            if let Some(name) =
                reader.reference(relation.at).filter(|_| relation.kind == Kind::Reaction)
                && let Ok(Action::React { emoji, is_retracted, .. }) =
                    self.read_action(reader, name)?
            {
                sum.add_reaction(name.sender, position, emoji, is_retracted);
            }
        }
        self.queued.get(&post).into_iter().flatten().for_each(|message| sum.add(message));
        Ok(sum)
    }

    /// What a stored message does, or why it cannot be read.
    fn read_action(
        &self,
        reader: &mut Reader<'_, '_>,
        message: MessageRef,
    ) -> Result<Result<Action, Option<String>>> {
        Ok(match reader.named(self.partition, message)? {
            Some(Stored { plaintext: Some(Plaintext::Envelope(envelope)), .. }) => {
                Ok(envelope.action)
            }
            other => Err(other.and_then(|stored| stored.reason)),
        })
    }

    /// The post that a message changes, or changed when it could still be read.
    fn target_of(&self, reader: &Reader<'_, '_>, stored: &Stored) -> Result<Option<MessageRef>> {
        Ok(match (&stored.plaintext, reader.reference(stored.sort_key)) {
            (Some(Plaintext::Envelope(envelope)), _) => envelope.action.target(),
            (None, Some(name)) => {
                Relation::load(reader.table, self.partition, name)?.map(|it| it.target)
            }
            _ => None,
        })
    }
}

impl Found {
    /// The time to show for it.
    pub(crate) fn time_shown(&self) -> Timestamp {
        let arrival = Timestamp(self.received.saturating_mul(1000));
        self.sent_at.map_or(arrival, |claim| claim.as_shown(arrival))
    }

    /// A stored message without any of its content.
    fn empty(stored: &Stored) -> Self {
        Self {
            sort_key: stored.sort_key,
            status: stored.status,
            reason: stored.reason.clone(),
            content: None,
            pointer: None,
            received: stored.received,
            sent_at: None,
            reply_to: None,
            mentions: Vec::new(),
            is_edited: false,
            reactions: Vec::new(),
            deleted_by: None,
            post_quantum: stored.post_quantum,
        }
    }

    fn hidden(self, status: Status, reason: Option<String>) -> Self {
        Self {
            status,
            reason,
            content: None,
            pointer: None,
            sent_at: None,
            reply_to: None,
            mentions: Vec::new(),
            ..self
        }
    }

    /// It follows [`Body::edited`].
    fn apply_edit(&mut self, edit: &Body) {
        match &mut self.content {
            Some(Content::Attachment(attachment)) => {
                edit.as_text().clone_into(&mut attachment.caption)
            }
            content if edit.as_attachment().is_some() => *content = Some(edit.as_text().into()),
            content => *content = Some(from_body(edit)),
        }
        self.mentions = edit.mentions().iter().copied().collect();
    }

    fn set_body(&mut self, body: &Body) {
        self.content = Some(from_body(body));
        self.pointer = body.as_attachment().map(|it| it.pointer().clone());
        self.mentions = body.mentions().iter().copied().collect();
    }
}
