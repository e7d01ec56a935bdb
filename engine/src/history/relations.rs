//! The index from a post to the messages that edit it, delete it or react to it. These are its relations.
//!
//! | row | key | value |
//! |---|---|---|
//! | `r` | the post, the [`Kind`] of relation, the seat that sent it, its sort key | none. Only a relation that counts has this row |
//! | `k` | a relation's sender and id | the key of its `r` row, as it was last. This outlives the relation's content |
//!
//! Neither holds any text. Rows lie together by seat, so that a reader takes a few from each seat and skips the rest.

use ampoule_conversation::{Action, MAX_REACTIONS, Relations};
use ampoule_journal::{ChannelId, GroupId, MessageId, PublicKey, Role};
use ampoule_reduce::Roster;

use super::content::Plaintext;
use super::inbox::Delivered;
use super::{Partition, Reader, Shredder, SortKey, deletions, name_of};
use crate::index::log_of;
use crate::table::{Direction, Table, take};
use crate::{MessageRef, Result};

/// What a relation does to its post.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Edit = 1,
    Deletion = 2,
    Reaction = 3,
}

/// The key of an `r` row.
#[derive(Clone, Copy)]
pub(super) struct Relation {
    pub(super) target: MessageRef,
    pub(super) kind: Kind,
    pub(super) at: SortKey,
}

/// Brings one channel's index up to date.
pub(super) struct Indexer<'a, 't> {
    table: &'a mut Table<'t>,
    roster: &'a Roster,
    shredder: &'a Shredder,
    channel: (GroupId, ChannelId),
    partition: Partition,
}

impl Relation {
    /// What `message` was when it was last read, if it was a relation.
    pub(super) fn load(
        table: &Table<'_>,
        partition: Partition,
        message: MessageRef,
    ) -> Result<Option<Self>> {
        table
            .get(&partition.key(b'k', &[&name_of(message)]))?
            .map(|key| Self::from_bytes(&key))
            .transpose()
    }

    /// Whether any message of the channel has a relation. Most have none, and then no message need be looked up.
    pub(super) fn any(table: &Table<'_>, partition: Partition) -> Result<bool> {
        Ok(!keys(table, &partition.key(b'r', &[]), (Direction::Forward, None), 1)?.is_empty())
    }

    /// The relations of `target` that can matter: of each seat the last edit, the first deletion and the last reactions.
    pub(super) fn decisive(
        table: &Table<'_>,
        partition: Partition,
        target: MessageRef,
    ) -> Result<Vec<Self>> {
        let target = reference_bytes(target);
        let (prefix, mut found, mut below) =
            (partition.key(b'r', &[&target]), Vec::new(), None::<Vec<u8>>);
        while let Some(last) =
            keys(table, &prefix, (Direction::Backward, below.as_deref()), 1)?.pop()
        {
            let Self { kind, at, .. } = Self::from_bytes(&[&target[..], &last].concat())?;
            let run = below.insert([&[kind as u8], &at.seat().as_bytes()[..]].concat());
            let (direction, most) = match kind {
                Kind::Edit => (Direction::Backward, 1),
                Kind::Deletion => (Direction::Forward, 1),
                Kind::Reaction => (Direction::Backward, MAX_REACTIONS),
            };
            for at in keys(table, &[&prefix[..], run].concat(), (direction, None), most)? {
                found.push(Self::from_bytes(&[&target[..], run, &at].concat())?);
            }
        }
        Ok(found)
    }

    /// Every edit of `target` that counts.
    pub(super) fn edits(
        table: &Table<'_>,
        partition: Partition,
        target: MessageRef,
    ) -> Result<Vec<MessageRef>> {
        let start = [&reference_bytes(target)[..], &[Kind::Edit as u8]].concat();
        let rows =
            keys(table, &partition.key(b'r', &[&start]), (Direction::Forward, None), usize::MAX)?;
        let name = |rest: Vec<u8>| {
            Ok(MessageRef {
                id: Self::from_bytes(&[&start[..], &rest].concat())?.at.id(),
                ..target
            })
        };
        rows.into_iter().map(name).collect()
    }

    /// Adds it to `sum` if it is an edit or a deletion, which need no reading. `position` is its place there.
    pub(super) fn add_to<P: Ord + Clone>(
        &self,
        sum: &mut Relations<P>,
        roster: &Roster,
        position: P,
    ) {
        let Some(seat) = roster.seat(self.at.seat()) else { return };
        match self.kind {
            Kind::Edit => {
                sum.add_edit(MessageRef { sender: seat.member, id: self.at.id() }, position)
            }
            Kind::Deletion => sum.add_deletion(seat.member, position, seat.role == Role::Admin),
            Kind::Reaction => {}
        }
    }

    fn of(action: &Action, at: SortKey) -> Option<Self> {
        let kind = match action {
            Action::Edit { .. } => Kind::Edit,
            Action::Delete { .. } => Kind::Deletion,
            Action::React { .. } => Kind::Reaction,
            _ => return None,
        };
        Some(Self { target: action.target()?, kind, at })
    }

    fn to_bytes(self) -> Vec<u8> {
        [
            &reference_bytes(self.target)[..],
            &[self.kind as u8],
            self.at.seat().as_bytes(),
            &self.at.0,
        ]
        .concat()
    }

    fn from_bytes(mut bytes: &[u8]) -> Result<Self> {
        let target = take_reference(&mut bytes)?;
        let [code, ..] = take::<{ 1 + 32 }>(&mut bytes)?;
        let kind = [Kind::Edit, Kind::Deletion, Kind::Reaction]
            .into_iter()
            .find(|kind| *kind as u8 == code);
        let kind = kind.ok_or_else(|| crate::Error::damaged("a row"))?;
        Ok(Self { target, kind, at: SortKey(take(&mut bytes)?) })
    }
}

impl<'a, 't> Indexer<'a, 't> {
    pub(super) fn new(
        table: &'a mut Table<'t>,
        roster: &'a Roster,
        shredder: &'a Shredder,
        group: GroupId,
        channel: ChannelId,
    ) -> Self {
        let partition = Partition::new(log_of(group), Some(channel));
        Self { table, roster, shredder, channel: (group, channel), partition }
    }

    /// Indexes the relations among `delivered`, and schedules the erasure of what is deleted now. A post or an edit may
    /// arrive after its deletion. Returns the posts that it has scheduled.
    pub(super) fn update(&mut self, delivered: &Delivered) -> Result<Vec<MessageRef>> {
        let (mut posts, mut deleted) = (std::collections::BTreeSet::new(), Vec::new());
        for message in &delivered.others {
            posts.extend(self.index(*message)?);
        }
        if Relation::any(self.table, self.partition)? {
            for post in posts.iter().chain(&delivered.posts) {
                let mut reader = Reader::new(self.table, self.roster, self.shredder, 0);
                if let Some(due) = deletions::due(&mut reader, self.partition, *post)? {
                    deletions::schedule(self.table, due, self.channel, *post)?;
                    deleted.push(*post);
                }
            }
        }
        Ok(deleted)
    }

    /// Returns the post whose erasure `message` may bear on, which is itself unless it is a relation.
    fn index(&mut self, message: MessageRef) -> Result<Option<MessageRef>> {
        let partition = self.partition;
        let Some(stored) =
            Reader::new(self.table, self.roster, self.shredder, 0).named(partition, message)?
        else {
            return Ok(None);
        };
        let before = Relation::load(self.table, partition, message)?;
        let relation = match &stored.plaintext {
            Some(Plaintext::Envelope(envelope))
                if matches!(envelope.action, Action::ShareHistory { .. }) =>
            {
                let (group, channel) = self.channel;
                super::sharing::note_share(
                    self.table,
                    crate::MessagePath { group, channel, message },
                )?;
                None
            }
            Some(Plaintext::Envelope(envelope)) => Relation::of(&envelope.action, stored.sort_key),
            Some(_) => None,
            None => before.map(|before| Relation { at: stored.sort_key, ..before }),
        };
        if let Some(before) = before {
            self.table.remove(&partition.key(b'r', &[&before.to_bytes()]))?;
            self.table.remove(&partition.key(b'k', &[&name_of(message)]))?;
        }
        let Some(relation) = relation else { return Ok(Some(message)) };
        self.table.put(partition.key(b'k', &[&name_of(message)]), relation.to_bytes())?;
        let is_permitted = relation.kind != Kind::Edit || relation.target.sender == message.sender;
        if stored.was_read && stored.status != crate::Status::Rejected && is_permitted {
            self.table.put(partition.key(b'r', &[&relation.to_bytes()]), [])?;
        }
        Ok((relation.kind != Kind::Reaction).then_some(relation.target))
    }
}

pub(super) fn reference_bytes(message: MessageRef) -> Vec<u8> {
    [&message.sender.as_bytes()[..], message.id.as_bytes()].concat()
}

pub(super) fn take_reference(bytes: &mut &[u8]) -> Result<MessageRef> {
    Ok(MessageRef {
        sender: PublicKey::from_bytes(take(bytes)?),
        id: MessageId::from_bytes(take(bytes)?),
    })
}

/// Up to `most` of the keys under `prefix`, less the prefix.
pub(super) fn keys(
    table: &Table<'_>,
    prefix: &[u8],
    from: (Direction, Option<&[u8]>),
    most: usize,
) -> Result<Vec<Vec<u8>>> {
    let mut keys = Vec::new();
    table.scan(prefix, from, |key, _| {
        keys.push(key.to_vec());
        Ok(keys.len() < most)
    })?;
    Ok(keys)
}
