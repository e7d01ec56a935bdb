//! Events, stored with what they are about, so that every process on a home hears all of them.
//!
//! They are numbered from 1. A row holds a run of them, under the number of its last. None is ever dropped, so a
//! reader may be as slow as it likes. One costs 73 bytes, and holds no content.

use ampoule_journal::{ChannelId, GroupId};
use serde::{Deserialize, Serialize};

use super::SortKey;
use crate::table::{Direction, Table, decode, encode, take};
use crate::{Notice, Result};

const NEWS: &[u8] = b"e";

/// An announced message is its sort key and the code of its status.
pub(crate) const ENTRY_LEN: usize = SortKey::LEN + 1;
const ENTRIES_PER_ROW: usize = 768;

#[derive(Serialize, Deserialize)]
pub(crate) enum StoredEvent {
    Messages(GroupId, ChannelId, #[serde(with = "serde_bytes")] Vec<u8>),
    Group(GroupId),
    Notice(Notice),
}

impl StoredEvent {
    pub(crate) fn count(&self) -> u64 {
        if let Self::Messages(.., entries) = self { (entries.len() / ENTRY_LEN) as u64 } else { 1 }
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

pub(super) fn add_messages(
    table: &mut Table<'_>,
    group: GroupId,
    channel: ChannelId,
    entries: &[u8],
) -> Result<()> {
    let mut rows = entries.chunks(ENTRIES_PER_ROW * ENTRY_LEN);
    rows.try_for_each(|entries| add(table, StoredEvent::Messages(group, channel, entries.to_vec())))
}
