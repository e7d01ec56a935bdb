//! Keeping up with what other processes commit: other relays on the same store, and commands.

use std::collections::BTreeMap;
use std::mem::{replace, take};

use ampoule_alsp::LogId;

use super::state::State;
use super::transaction::RelayTransaction;
use crate::Result;
use crate::channel_access::AccessCache;
use crate::home::Tables;
use crate::index::page;
use crate::store::{Change, News};

/// What others have done that the sessions do not know yet. A command hears news too, and leaves it here.
#[derive(Default)]
pub(super) struct PendingChanges {
    logs: BTreeMap<LogId, Change>,
    /// For each log of the directory, the place up to which the sessions have been judged by it.
    judged: BTreeMap<LogId, u64>,
}

impl State {
    /// Forgets what is out of date.
    pub(super) fn apply_changes(&mut self, tables: &mut Tables<'_>) -> Result<()> {
        let News::Known { organisation, logs } = replace(&mut tables.news, News::NONE) else {
            return Self::load(tables).map(|state| *self = state);
        };
        if organisation {
            let reviews = self.profile.reviews;
            (self.profile, self.secrets) = Self::read(tables)?;
            if self.profile.reviews != reviews {
                self.groups.clear();
                self.stale.logs = true;
            }
        }
        for (log, change) in logs {
            if self.profile.directory.contains(&log) {
                self.access_cache = AccessCache::default();
            } else if change >= Change::Reduced {
                self.groups.remove(&log);
            }
            let noted = self.pending_changes.logs.entry(log).or_insert(change);
            *noted = change.max(*noted);
        }
        Ok(())
    }
}

impl RelayTransaction<'_, '_> {
    /// Notes what others have stored as if it had been stored here. Returns false if that is not known.
    pub(super) fn take_news(&mut self) -> Result<bool> {
        if self.state.pending_changes.judged.is_empty() {
            for log in self.state.profile.directory.clone() {
                self.state.pending_changes.judged.insert(log, self.tables.logs.head(log)?.place);
            }
            self.state.pending_changes.logs.clear();
            return Ok(false);
        }
        for (log, change) in take(&mut self.state.pending_changes.logs) {
            self.state.changes.logs.insert(log);
            if self.cx().is_directory(log) {
                self.read_directory(log)?;
            } else if change >= Change::Regranted {
                let keys = self.groups().group(log)?.map(|(group, _)| group.manifest.clone());
                self.state
                    .changes
                    .admitted
                    .extend(keys.into_iter().flatten().map(|key| (key, log)));
                self.state.changes.founded.extend((change == Change::Founded).then_some(log));
            }
        }
        Ok(true)
    }

    /// Goes through the entries of the directory's `log` by which the sessions have not been judged yet. An entry
    /// can change any channel's manifest, dismiss a mirror, or withdraw its signer's devices.
    fn read_directory(&mut self, log: LogId) -> Result<()> {
        (self.state.stale.logs, self.state.stale.relays) = (true, true);
        loop {
            let after = self.state.pending_changes.judged.get(&log).copied().unwrap_or(0);
            let entries = page(self.tables.logs, log, after)?;
            let Some((last, _)) = entries.last() else { return Ok(()) };
            self.state.pending_changes.judged.insert(log, *last);
            entries.iter().try_for_each(|(_, entry)| self.directory().note_signer(log, entry))?;
        }
    }
}
