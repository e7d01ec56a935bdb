//! Which blobs a relay has, and what is still to be done about each. Their pieces are in the shell's
//! [`BlobStore`](crate::blob::BlobStore).
//!
//! | row | key | value |
//! |---|---|---|
//! | `~b` | a blob's name | its [`Record`], which stays as a tombstone once it is deleted |
//! | `~c` | the same | nothing: the shell has a [`Chore`] for it |
//! | `~n` | a rising number | a blob that was stored or deleted then, for mirrors. Each blob has only its last |
//! | `~q` | a log | the bytes that its group's blobs count for |

mod access;
mod engine;
mod expiry;
mod feed;

use ampoule_alsp::LogId;
use ampoule_journal::PublicKey;
pub(super) use engine::BlobState;
pub use engine::Chore;
use serde::{Deserialize, Serialize};

use super::groups::Groups;
use super::quota::Limiter;
use crate::blob::Blob;
use crate::table::{Direction, decode, take};
use crate::{Result, millis, seconds};

const RECORD: &[u8] = b"~b";
const CHORE: &[u8] = b"~c";
const CHANGE: &[u8] = b"~n";
const TOTAL: &[u8] = b"~q";

/// What a blob counts for beside its bytes, so that quotas also bound the number of files and rows.
const OVERHEAD: u64 = 16 * 1024;

/// How many rows one step of a listing reads.
const PAGE: usize = 1024;

/// A relay's blobs, for one transaction.
pub(super) struct Blobs<'a, 't> {
    pub(super) limiter: Limiter<'a, 't>,
}

#[derive(Serialize, Deserialize)]
struct Record {
    blob: Blob,
    stage: Stage,
    /// The second in which it reached that stage, or in which its upload last went on.
    since: u64,
    is_temporary: bool,
    /// The group's `keep_messages` when it was uploaded.
    keep: Option<u64>,
    /// Since when the blob has been too old for the group's present `keep_messages`, if that is shorter than `keep`.
    overdue_since: Option<u64>,
    /// When an admin's device asked for its deletion, and that device.
    deleted_by_admin: Option<(u64, PublicKey)>,
    /// The number of its `~n` row.
    change: Option<u64>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
enum Stage {
    Uploading,
    /// Its upload was given up. Once its pieces are deleted so is its record, and it can be uploaded again.
    Abandoned,
    /// A mirror has yet to fetch it.
    Wanted,
    Stored,
    Deleted,
}

impl Record {
    fn new(blob: Blob) -> Self {
        Self {
            blob,
            stage: Stage::Abandoned,
            since: 0,
            is_temporary: false,
            keep: None,
            overdue_since: None,
            deleted_by_admin: None,
            change: None,
        }
    }
}

impl Stage {
    fn takes_room(self) -> bool {
        matches!(self, Self::Uploading | Self::Wanted | Self::Stored)
    }
}

impl<'a, 't> Blobs<'a, 't> {
    fn groups(&mut self) -> &mut Groups<'a, 't> {
        &mut self.limiter.groups
    }

    fn now(&self) -> u64 {
        seconds(self.limiter.groups.cx.tables.now)
    }

    fn record(&mut self, blob: &Blob) -> Result<Option<Record>> {
        self.groups().cx.tables.meta.load(&blob.row(RECORD))
    }

    /// Up to a page of records past the blob `after`, in the order of their names.
    fn page(&mut self, after: Option<Blob>) -> Result<Vec<Record>> {
        let (from, mut records) = (after.map(|blob| blob.row(&[])), Vec::new());
        self.groups().cx.tables.meta.scan(
            RECORD,
            (Direction::Forward, from.as_deref()),
            |_, value| {
                records.push(decode(value)?);
                Ok(records.len() < PAGE)
            },
        )?;
        Ok(records)
    }

    fn total(&mut self, log: LogId) -> Result<u64> {
        Ok(self.groups().cx.tables.meta.load(&[TOTAL, log.as_bytes()].concat())?.unwrap_or(0))
    }

    fn save(&mut self, record: &Record) -> Result<()> {
        self.groups().cx.tables.meta.save(&record.blob.row(RECORD), record)
    }

    /// Moves a blob to a stage, and keeps the other rows in step.
    fn advance(&mut self, mut record: Record, stage: Stage) -> Result<()> {
        let (blob, total) = (record.blob, self.total(record.blob.log)?);
        let room = |stage: Stage| if stage.takes_room() { cost(&blob) } else { 0 };
        let total = total.saturating_sub(room(record.stage)) + room(stage);
        (record.stage, record.since) = (stage, self.now());
        if matches!(stage, Stage::Stored | Stage::Deleted) {
            record.change = Some(self.note_change(&record)?);
        }
        let cx = &mut self.groups().cx;
        cx.tables.meta.save(&[TOTAL, blob.log.as_bytes()].concat(), &total)?;
        if matches!(stage, Stage::Uploading | Stage::Stored) {
            cx.tables.meta.remove(&blob.row(CHORE))?;
        } else {
            cx.changes.has_chores = true;
            cx.tables.meta.save(&blob.row(CHORE), &blob)?;
        }
        self.save(&record)
    }

    /// The numbers follow the clock, so that they go on rising after a relay is restored from a backup.
    fn note_change(&mut self, record: &Record) -> Result<u64> {
        let tables = &mut *self.groups().cx.tables;
        let mut number = millis(tables.now);
        tables.meta.scan(CHANGE, (Direction::Backward, None), |mut last, _| {
            number = number.max(u64::from_be_bytes(take(&mut last)?).saturating_add(1));
            Ok(false)
        })?;
        let row = |number: u64| [CHANGE, &number.to_be_bytes()].concat();
        record.change.map_or(Ok(()), |earlier| tables.meta.remove(&row(earlier)))?;
        tables.meta.save(&row(number), &(record.blob, record.stage == Stage::Stored))?;
        Ok(number)
    }
}

fn cost(blob: &Blob) -> u64 {
    blob.stored_len() + OVERHEAD
}
