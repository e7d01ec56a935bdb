//! Events, stored with what they are about, so that every process on a home hears all of them.
//!
//! They are numbered from 1. A row holds a run of them, under the number of its last. None is dropped but with its group, so a
//! reader may be as slow as it likes. One about a message costs at most 73 bytes, and holds no content.

use ampoule_journal::{ChannelId, GroupId, MessageId};
use serde::{Deserialize, Serialize};

use super::SortKey;
use crate::table::{Direction, Table, decode, encode, take};
use crate::{Delivery, Notice, Result};

const NEWS: &[u8] = b"e";

/// An announced message is its sort key and the code of its status.
pub(crate) const ENTRY_LEN: usize = SortKey::LEN + 1;
const ENTRIES_PER_ROW: usize = 768;

#[derive(Serialize, Deserialize)]
pub(crate) enum StoredEvent {
    Messages(GroupId, ChannelId, #[serde(with = "serde_bytes")] Vec<u8>),
    Group(GroupId),
    Notice(Notice),
    /// The same as `Messages`, for those that a kit has opened.
    Recovered(GroupId, ChannelId, #[serde(with = "serde_bytes")] Vec<u8>),
    Outbox(GroupId, ChannelId, Delivery, Vec<MessageId>),
    Receipt(GroupId, ChannelId),
    /// With the second before which messages have expired.
    Expired(GroupId, u64),
    /// With the inviter's identity and key.
    Invited(GroupId, String, crate::MemberId),
    DeviceLinked(String),
    Settings,
    /// It stands for this many events about a group that has been forgotten, so that the others keep their numbers.
    Void(u64),
    Forgotten(GroupId),
    /// With the successor.
    Renewed(GroupId, GroupId),
    DeviceRemoved,
}

impl StoredEvent {
    pub(crate) fn count(&self) -> u64 {
        match self {
            Self::Messages(.., entries) | Self::Recovered(.., entries) => {
                (entries.len() / ENTRY_LEN) as u64
            }
            Self::Outbox(.., ids) => ids.len() as u64,
            Self::Void(count) => *count,
            _ => 1,
        }
    }

    fn group(&self) -> Option<GroupId> {
        match self {
            Self::Messages(group, ..)
            | Self::Recovered(group, ..)
            | Self::Outbox(group, ..)
            | Self::Receipt(group, _)
            | Self::Expired(group, _)
            | Self::Invited(group, ..)
            | Self::Renewed(_, group)
            | Self::Group(group) => Some(*group),
            Self::Notice(notice) => notice.group,
            Self::DeviceLinked(_)
            | Self::DeviceRemoved
            | Self::Settings
            | Self::Void(_)
            | Self::Forgotten(_) => None,
        }
    }
}

/// The number of the latest event.
pub(crate) fn latest(table: &Table<'_>) -> Result<u64> {
    let mut latest = 0;
    table.scan(NEWS, (Direction::Backward, None), |mut key, _| {
        latest = u64::from_be_bytes(take(&mut key)?);
        Ok(false)
    })?;
    Ok(latest)
}

/// The first row with an event past `after`, and the number of its last.
pub(crate) fn next(table: &Table<'_>, after: u64) -> Result<Option<(u64, StoredEvent)>> {
    let mut found = None;
    table.scan(NEWS, (Direction::Forward, Some(&after.to_be_bytes())), |mut key, value| {
        found = Some((u64::from_be_bytes(take(&mut key)?), decode(value)?));
        Ok(false)
    })?;
    Ok(found)
}

pub(crate) fn add(table: &mut Table<'_>, news: StoredEvent) -> Result<()> {
    let last = latest(table)? + news.count();
    table.put([NEWS, &last.to_be_bytes()].concat(), encode(&news)?)
}

/// Voids the events about a group.
pub(super) fn forget(table: &mut Table<'_>, group: GroupId) -> Result<()> {
    let mut cursor = 0;
    while let Some((last, news)) = next(table, cursor)? {
        if news.group() == Some(group) {
            table.put(
                [NEWS, &last.to_be_bytes()].concat(),
                encode(&StoredEvent::Void(news.count()))?,
            )?;
        }
        cursor = last;
    }
    add(table, StoredEvent::Forgotten(group))
}

pub(super) fn add_messages(
    table: &mut Table<'_>,
    (group, channel): (GroupId, ChannelId),
    entries: &[u8],
    recovered: bool,
) -> Result<()> {
    let event = if recovered { StoredEvent::Recovered } else { StoredEvent::Messages };
    let mut rows = entries.chunks(ENTRIES_PER_ROW * ENTRY_LEN);
    rows.try_for_each(|entries| add(table, event(group, channel, entries.to_vec())))
}

/// Announces that these messages of the outbox have reached a step.
pub(crate) fn add_deliveries(
    table: &mut Table<'_>,
    group: GroupId,
    messages: &[(ChannelId, MessageId)],
    delivery: Delivery,
) -> Result<()> {
    let runs = messages.chunk_by(|one, next| one.0 == next.0);
    runs.flat_map(|run| run.chunks(ENTRIES_PER_ROW)).try_for_each(|row| {
        let ids = row.iter().map(|(_, id)| *id).collect();
        add(table, StoredEvent::Outbox(group, row[0].0, delivery, ids))
    })
}
