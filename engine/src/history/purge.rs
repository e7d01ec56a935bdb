//! Freeing the room of content whose key is shredded.

use std::collections::BTreeSet;

use ampoule_alsp::LogId;
use ampoule_journal::{ChannelId, MessageId};

use super::sharing::KeptKey;
use super::{Partition, Row, Shredder, SortKey};
use crate::Result;
use crate::table::{Direction, Table, decode, encode, take};

/// How many rows one step looks at. A transaction needs fresh room for each page that it changes.
const STEP_ROWS: usize = 1024;

/// A pass over one channel's rows, in steps that may each have a transaction of their own.
pub(crate) struct Purge {
    pub(crate) log: LogId,
    partition: Partition,
    after: Option<SortKey>,
    /// The messages with several copies or pieces that have been counted.
    counted: BTreeSet<MessageId>,
    /// How many messages have lost their content.
    pub(crate) messages: u64,
}

impl Purge {
    pub(crate) fn new(log: LogId, channel: ChannelId) -> Self {
        let partition = Partition::new(log, Some(channel));
        Self { log, partition, after: None, counted: BTreeSet::new(), messages: 0 }
    }

    /// Returns whether there is more to do.
    pub(crate) fn step(&mut self, table: &mut Table<'_>, shredder: &Shredder) -> Result<bool> {
        let (mut emptied, mut seen, from) = (Vec::new(), 0, self.after);
        let from = (Direction::Forward, from.as_ref().map(|it| &it.0[..]));
        table.scan(&self.partition.key(b'm', &[]), from, |mut key, value| {
            let (sort_key, row) = (SortKey(take(&mut key)?), decode::<Row<'_>>(value)?);
            if !row.boxed.is_empty() && !shredder.has(row.summary.received) {
                self.messages += u64::from(!row.shared || self.counted.insert(sort_key.id()));
                emptied.push((sort_key, encode(&Row { boxed: &[], ..row })?));
            }
            (self.after, seen) = (Some(sort_key), seen + 1);
            Ok(seen < STEP_ROWS)
        })?;
        for (sort_key, row) in emptied {
            KeptKey::remove(table, self.log, sort_key)?;
            table.put(self.partition.key(b'm', &[&sort_key.0]), row)?;
        }
        Ok(seen == STEP_ROWS)
    }
}
