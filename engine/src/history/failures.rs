//! The messages that left this device's outbox unconfirmed, because it lost its seat. One that had been sealed has a place
//! in its channel all the same, and must not show as sent. Each has a row `f`, whose key is its group and its id.

use ampoule_journal::{GroupId, MessageId};

use super::relations::keys;
use crate::Result;
use crate::table::{Direction, Table};

const FAILED: &[u8] = b"f";

pub(crate) fn add(table: &mut Table<'_>, group: GroupId, id: MessageId) -> Result<()> {
    table.put([FAILED, group.as_bytes(), id.as_bytes()].concat(), [])
}

pub(crate) fn any(table: &Table<'_>, group: GroupId) -> Result<bool> {
    let prefix = [FAILED, group.as_bytes()].concat();
    Ok(!keys(table, &prefix, (Direction::Forward, None), 1)?.is_empty())
}

pub(crate) fn has(table: &Table<'_>, group: GroupId, id: MessageId) -> Result<bool> {
    Ok(table.get(&[FAILED, group.as_bytes(), id.as_bytes()].concat())?.is_some())
}
