//! Which logs a relay has beside the directory, and how large each is.

use ampoule_alsp::LogId;

use super::groups::Groups;
use crate::Result;
use crate::store::Change;
use crate::table::take;

/// The log of each group, and of each ASCP channel that has an entry, to its size.
const SIZE: &[u8] = b"z";

/// What an entry adds to that beside its payload: its ids, and its key.
const ENTRY_LEN: u64 = 150;

impl Groups<'_, '_> {
    pub(super) fn size(&self, log: LogId) -> Result<Option<u64>> {
        self.cx.tables.meta.load(&row(log))
    }

    /// Reads the sizes of the logs that may grow, in one go.
    pub(super) fn expect_growth(&mut self, logs: impl Iterator<Item = LogId>) -> Result<()> {
        self.cx.tables.meta.expect(logs.map(row))
    }

    pub(super) fn grow(&mut self, log: LogId, payloads: &[(u64, &[u8])]) -> Result<()> {
        let before = self.size(log)?;
        if before.is_none() {
            self.cx.changes.founded.push(log);
            self.cx.tables.publish(log, Change::Founded);
        }
        let added: u64 = payloads.iter().map(|(_, it)| ENTRY_LEN + it.len() as u64).sum();
        self.set_size(log, before.unwrap_or(0) + added)
    }

    pub(super) fn set_size(&mut self, log: LogId, size: u64) -> Result<()> {
        self.cx.tables.meta.save(&row(log), &size)
    }

    pub(super) fn forget_size(&mut self, log: LogId) -> Result<()> {
        self.cx.tables.meta.remove(&row(log))
    }

    /// The logs of all groups and ASCP channels.
    pub(super) fn all_logs(&self) -> Result<Vec<LogId>> {
        let rows = self.cx.tables.meta.list::<u64>(SIZE)?.into_iter();
        rows.map(|(log, _)| Ok(LogId::from_bytes(take(&mut &log[..])?))).collect()
    }
}

fn row(log: LogId) -> Vec<u8> {
    [SIZE, log.as_bytes()].concat()
}
