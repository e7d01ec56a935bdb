//! History: each message that this device knows of, in its channel's order, with its status.
//!
//! Rows, after a letter for their sort and the channel's [`Partition`]:
//!
//! | row | key | value |
//! |---|---|---|
//! | `m` | [`SortKey`] | a [`Row`] for each sealed copy or piece |
//! | `s` | sender, id | the one sort key with that id; or, if there are several, the status last announced |
//! | `c` | sender, id, sort key | the [`Summary`] of each that counts, if there are several |
//! | `v` | the same | that of each other. They lie apart, so that no flood of void copies hides one that counts |
//!
//! So the usual message costs two rows, and only resealed or split ones need resolving. Edits, deletions and reactions have
//! further rows, which [`relations`] and [`deletions`] describe. So have [`unread`] messages, [`failures`] and [`sharing`].

pub(super) mod content;
pub(super) mod deletions;
pub(super) mod failures;
mod inbox;
pub(super) mod news;
mod purge;
mod reader;
mod relations;
pub(super) mod sharing;
mod shredder;
mod timeline;
mod unread;

use ampoule_alsp::LogId;
use ampoule_amp::{self as amp, Rejection};
use ampoule_journal::{ChannelId, FactId, GroupId, MessageId, PublicKey, SeatId};
use ampoule_reduce::MessageOrder;
pub(super) use inbox::{Inbox, Mode};
pub(super) use purge::Purge;
pub(super) use reader::{Reader, Stored};
use serde::{Deserialize, Serialize};
pub(super) use shredder::Shredder;
pub(super) use timeline::{Announced, Found, Timeline};
pub(super) use unread::{Activity, UnreadCounter, raise_mark};

use super::table::{Direction, Table, decode, take};
use crate::{MessageRef, Result, Status};

/// The most copies and pieces of one message that are looked at: the largest file, sealed seven times.
const MAX_COPIES: usize = 32 * 1024;

/// The start of the keys of one channel's rows.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Partition([u8; 16]);

/// A place in a channel: generation, seat, id, and half of the fact's id.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct SortKey(#[serde(with = "serde_bytes")] pub(super) [u8; SortKey::LEN]);

/// What copies of one message share: half of the sender's key, and the id.
type Name = [u8; 32];

#[derive(Serialize, Deserialize)]
struct Row<'a> {
    summary: Summary,
    /// Whether it has a `c` or `v` row.
    shared: bool,
    /// Its content and a tag, under the [`Shredder`]'s key for the time it was received. It is empty once that is erased.
    #[serde(with = "serde_bytes")]
    boxed: &'a [u8],
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Summary {
    /// Its status unless it is void.
    opened: amp::Status,
    void: bool,
    /// Whether the log has lost its fact, so that other devices may never see this copy.
    stray: bool,
    received: u64,
    /// Its index, how many pieces the message has, and its own length.
    piece: Option<(u32, u32, u32)>,
    /// Whether its root is post-quantum. Without that a row is as the first release wrote it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    post_quantum: bool,
}

/// What the copies and pieces of one message add up to.
struct Resolved {
    sort_key: SortKey,
    /// None if some pieces have not arrived.
    status: Option<amp::Status>,
    received: u64,
    /// Where its content lies, in order.
    sources: Vec<SortKey>,
    /// The length of all its pieces, if it is in pieces.
    len: Option<usize>,
    /// Whether all its copies and pieces are under post-quantum roots.
    post_quantum: bool,
}

impl Partition {
    /// Without a channel, the partition of the group's messages whose checkpoint is missing.
    pub(super) fn new(log: LogId, channel: Option<ChannelId>) -> Self {
        let channel = channel.as_ref().map_or(&[][..], |channel| channel.as_bytes());
        let hash = blake3::hash(&[log.as_bytes(), channel].concat());
        Self(std::array::from_fn(|at| hash.as_bytes()[at]))
    }

    /// A hash of all its rows.
    pub(super) fn digest(self, table: &Table<'_>) -> Result<Vec<blake3::Hash>> {
        b"mscv"
            .iter()
            .map(|sort| table.digest(&self.key(*sort, &[]), |_, value| Some(value)))
            .collect()
    }

    /// How many of its messages have come when no key was left for them.
    pub(super) fn count_expired(self, table: &Table<'_>) -> Result<u64> {
        let mut count = 0;
        table.scan(&self.key(b'm', &[]), (Direction::Forward, None), |_, value| {
            let is_first = |summary: &Summary| summary.piece.is_none_or(|(index, ..)| index == 0);
            let summary = decode::<Row<'_>>(value).map(|row| row.summary);
            count += u64::from(
                summary.is_ok_and(|it| it.opened == amp::Status::Expired && is_first(&it)),
            );
            Ok(true)
        })?;
        Ok(count)
    }

    /// A hash of its index of edits, deletions and reactions.
    pub(super) fn relations_digest(self, table: &Table<'_>) -> Result<blake3::Hash> {
        table.digest(&self.key(b'r', &[]), |_, value| Some(value))
    }

    /// Deletes the rows that a replay of the log writes again from nothing.
    pub(super) fn clear_index(self, table: &mut Table<'_>) -> Result<()> {
        b"scvr".iter().try_for_each(|sort| table.clear(&self.key(*sort, &[]), |_| true))
    }

    /// Deletes all its rows.
    fn clear(self, table: &mut Table<'_>) -> Result<()> {
        b"mscvrkuw".iter().try_for_each(|sort| table.clear(&self.key(*sort, &[]), |_| true))
    }

    fn key(self, sort: u8, parts: &[&[u8]]) -> Vec<u8> {
        let mut key = Vec::with_capacity(128);
        key.push(sort);
        key.extend(self.0);
        parts.iter().for_each(|part| key.extend_from_slice(part));
        key
    }
}

impl SortKey {
    pub(super) const LEN: usize = 8 + 32 + 16 + 16;

    pub(super) fn new(order: &MessageOrder) -> Self {
        let mut sort_key = [0; Self::LEN];
        sort_key[..8].copy_from_slice(&order.generation.0.to_be_bytes());
        sort_key[8..40].copy_from_slice(order.seat.as_bytes());
        sort_key[40..56].copy_from_slice(order.id.as_bytes());
        sort_key[56..].copy_from_slice(&order.fact.as_bytes()[..16]);
        Self(sort_key)
    }

    /// A sort key with only the seat and the message id filled in, for looking that message up.
    pub(super) fn naming(seat: SeatId, id: MessageId) -> Self {
        let fact = FactId::from_bytes([0; 32]);
        Self::new(&MessageOrder { generation: Default::default(), seat, id, fact })
    }

    /// The key of a change to the group: before the messages of `generation`, and after the `last` change. It has a
    /// running number where a message has its fact, and no seat.
    pub(super) fn for_change(generation: u64, last: Option<Self>) -> Self {
        let (floor, number) =
            last.map_or((0, 0), |it| (it.generation(), u64::from_be_bytes(it.part(64))));
        let mut sort_key = [0; Self::LEN];
        sort_key[..8].copy_from_slice(&generation.max(floor).to_be_bytes());
        sort_key[64..].copy_from_slice(&number.saturating_add(1).to_be_bytes());
        Self(sort_key)
    }

    pub(super) fn seat(&self) -> SeatId {
        SeatId::from_bytes(self.part(8))
    }

    pub(super) fn id(&self) -> MessageId {
        MessageId::from_bytes(self.part(40))
    }

    pub(super) fn generation(&self) -> u64 {
        u64::from_be_bytes(self.part(0))
    }

    fn name(&self, sender: PublicKey) -> Name {
        name_of(MessageRef { sender, id: self.id() })
    }

    fn part<const N: usize>(&self, start: usize) -> [u8; N] {
        std::array::from_fn(|at| self.0[start + at])
    }
}

impl Summary {
    fn status(&self) -> amp::Status {
        if self.void { amp::Status::Withdrawn } else { self.opened }
    }

    /// Whether its fact is effective. That is the same on every device, whatever keys it holds.
    fn counts(&self) -> bool {
        use amp::Status::{Rejected, Waiting};
        !self.void && !matches!(self.opened, Waiting(_) | Rejected(Rejection::Invalid(_)))
    }
}

impl Resolved {
    fn single(sort_key: SortKey, summary: &Summary) -> Self {
        Self {
            sort_key,
            status: Some(summary.status()),
            received: summary.received,
            sources: vec![sort_key],
            len: None,
            post_quantum: summary.post_quantum,
        }
    }

    /// A message is shown once, at the lowest of its copies that counts, with the content of the
    /// lowest that opened.
    fn of(table: &Table<'_>, partition: Partition, name: &Name) -> Result<Option<Self>> {
        let mut copies = Vec::new();
        for sort in *b"cv" {
            let most = copies.len() + MAX_COPIES;
            table.scan(
                &partition.key(sort, &[name]),
                (Direction::Forward, None),
                |mut key, value| {
                    copies.push((SortKey(take(&mut key)?), decode::<Summary>(value)?));
                    Ok(copies.len() < most)
                },
            )?;
        }
        let counting = || copies.iter().filter(|(_, summary)| summary.counts());
        let opened = || counting().filter(|(_, summary)| summary.opened == amp::Status::Read);
        let placed = counting().find(|(_, summary)| !summary.stray);
        let Some((sort_key, lowest)) = placed.or(copies.first()) else { return Ok(None) };
        let mut resolved = Self::single(*sort_key, lowest);
        resolved.post_quantum = copies.iter().all(|(_, summary)| summary.post_quantum);
        let Some((first, summary)) = opened().next() else {
            // A copy that was sealed for this device says more than one that was not.
            let mut statuses = counting().map(|(_, summary)| summary.opened);
            resolved.status = statuses.find(|it| *it == amp::Status::Expired).or(resolved.status);
            return Ok(Some(resolved));
        };

        resolved.received = opened().map(|(_, summary)| summary.received).min().unwrap_or(0);
        (resolved.status, resolved.sources) = (Some(amp::Status::Read), vec![*first]);
        if let Some((_, count, _)) = summary.piece {
            let index = |summary: &Summary| summary.piece.filter(|piece| piece.1 == count);
            let mut pieces: Vec<_> =
                opened().filter_map(|(at, it)| Some((index(it)?, *at))).collect();
            pieces.sort_unstable_by_key(|((index, ..), sort_key)| (*index, *sort_key));
            pieces.dedup_by_key(|((index, ..), _)| *index);
            resolved.len = Some(pieces.iter().map(|((.., len), _)| *len as usize).sum());
            resolved.sources = pieces.into_iter().map(|(_, sort_key)| sort_key).collect();
            if resolved.sources.len() < count as usize {
                let mut statuses = copies.iter().map(|(_, summary)| summary.status());
                resolved.status = statuses.find(|status| *status != amp::Status::Read);
            }
        }
        Ok(Some(resolved))
    }

    fn code(&self) -> u8 {
        public(self.status).0 as u8
    }
}

/// Deletes every row of this table that is about a group with these channels.
pub(super) fn forget(table: &mut Table<'_>, group: GroupId, channels: &[ChannelId]) -> Result<()> {
    let log = crate::index::log_of(group);
    channels
        .iter()
        .copied()
        .map(Some)
        .chain([None])
        .try_for_each(|it| Partition::new(log, it).clear(table))?;
    // The rows of unread counts and failures start with the group's id. Those of expiry, changes, details, sharing,
    // rulings and renewal start with its log's.
    let by_group = b"af".iter().map(|sort| [&[*sort], &group.as_bytes()[..]].concat());
    let by_log = b"XIJMDWPQSTHKORy".iter().map(|sort| [&[*sort], &log.as_bytes()[..]].concat());
    by_group.chain(by_log).try_for_each(|prefix| table.clear(&prefix, |_| true))?;
    deletions::forget(table, group)?;
    news::forget(table, group)
}

/// Where all copies and pieces of a message lie.
fn sort_keys(table: &Table<'_>, partition: Partition, message: MessageRef) -> Result<Vec<SortKey>> {
    let name = name_of(message);
    let mut rows =
        Vec::from_iter(table.get(&partition.key(b's', &[&name]))?.filter(|it| it.len() > 1));
    for sort in *b"cv" {
        let prefix = partition.key(sort, &[&name]);
        rows.extend(relations::keys(table, &prefix, (Direction::Forward, None), usize::MAX)?);
    }
    rows.iter().map(|row| Ok(SortKey(take(&mut &row[..])?))).collect()
}

fn name_of(message: MessageRef) -> Name {
    let mut name = *message.sender.as_bytes();
    name[16..].copy_from_slice(message.id.as_bytes());
    name
}

/// The status that an app sees, and the reason for it.
fn public(status: Option<amp::Status>) -> (Status, Option<String>) {
    let (status, reason) = match status {
        Some(amp::Status::Read) => return (Status::Read, None),
        Some(amp::Status::Waiting(on)) => (Status::Waiting, format!("it waits for fact {on}")),
        Some(amp::Status::BeforeJoin) => {
            (Status::BeforeJoin, "it was not sealed for this device".into())
        }
        Some(amp::Status::Expired) => {
            (Status::Expired, "its key is no longer on this device".into())
        }
        Some(amp::Status::Withdrawn) => {
            (Status::Withdrawn, "it lies past the cut of its sender's removal".into())
        }
        Some(amp::Status::Rejected(why)) => (Status::Rejected, why.to_string()),
        _ => (Status::Waiting, "it waits for the facts with its other pieces".into()),
    };
    (status, Some(reason))
}
