//! The logs of ASCP channels. The relay knows their access keys and their sizes, and reads no entry.

use ampoule_alsp::LogId;

use super::Shift;
use super::groups::size_of;
use crate::Result;
use crate::engine::gates::Gate;
use crate::engine::people::People;
use crate::engine::table::take;

/// The log of each that has an entry, to its size.
const CHANNEL: &[u8] = b"c";

impl Shift<'_, '_> {
    pub(super) fn gate(&mut self, log: LogId) -> Result<Gate> {
        self.state.gates.get(&People::new(&mut self.tables.directory, self.state.profile.root), log)
    }

    pub(super) fn channel_size(&self, log: LogId) -> Result<Option<u64>> {
        self.tables.meta.load(&[CHANNEL, log.as_bytes()].concat())
    }

    pub(super) fn grow_channel(&mut self, log: LogId, payloads: &[(u64, &[u8])]) -> Result<()> {
        let before = self.channel_size(log)?;
        self.founded.extend(before.is_none().then_some(log));
        self.tables
            .meta
            .save(&[CHANNEL, log.as_bytes()].concat(), &(before.unwrap_or(0) + size_of(payloads)))
    }

    pub(super) fn all_channels(&self) -> Result<Vec<LogId>> {
        let rows = self.tables.meta.list::<u64>(CHANNEL)?.into_iter();
        rows.map(|(log, _)| Ok(LogId::from_bytes(take(&mut &log[..])?))).collect()
    }
}
