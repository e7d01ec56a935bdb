//! Deleting all that a device has of a group that it is no longer in.
//!
//! The rows go first and the keys in a later transaction, since the key file is written before a commit that may fail.

use ampoule_journal::GroupId;

use super::Groups;
use crate::device::Device;
use crate::index::log_of;
use crate::{ErrorKind, Remedy, Result, history};

/// In `meta`, a log to its group, while that has no rows left and may still have keys.
const FORGOTTEN: &[u8] = b"~F";

impl Device {
    /// Deletes a group's logs, history, events and keys. The shell then trims its cache.
    pub fn forget(&mut self, group: GroupId) -> Result<()> {
        self.command(|tx| {
            let mut groups = tx.groups();
            let journals = groups.journals_of(group);
            journals.iter().rev().try_for_each(|journal| groups.check_departure(*journal))?;
            journals.into_iter().try_for_each(|journal| groups.delete_rows(journal))
        })?;
        self.command(|tx| tx.groups().shred_forgotten())
    }
}

impl Groups<'_, '_> {
    /// Erases the keys of the groups whose rows an earlier transaction has deleted, unless one has come back.
    pub(crate) fn shred_forgotten(&mut self) -> Result<()> {
        for (log, group) in self.cx.tables.meta.list::<GroupId>(FORGOTTEN)? {
            if !self.state.records.contains_key(&log_of(group)) {
                self.cx.secrets.keyring.forget(group);
                self.cx.secrets.shredders.remove(&log_of(group));
            }
            self.cx.tables.meta.remove(&[FORGOTTEN, &log].concat())?;
        }
        Ok(())
    }

    pub(crate) fn delete_rows(&mut self, group: GroupId) -> Result<()> {
        let log = log_of(group);
        let channels: Vec<_> = self.view(group)?.0.reducer().channels().map(|(id, _)| id).collect();
        self.cx.tables.logs.remove(log)?;
        self.journal(group).delete()?;
        history::forget(&mut self.cx.tables.history, group, &channels)?;
        self.attachments().forget_uploads(group)?;
        self.clear_support(log)?;
        // The record, an invitation, the keys that are owed to newcomers, and when the directory's commit was last told.
        for row in [
            [b"g", &log.as_bytes()[..]],
            [b"~i", log.as_bytes()],
            [b"~H", log.as_bytes()],
            [b"o", group.as_bytes()],
        ] {
            self.cx.tables.meta.remove(&row.concat())?;
        }
        self.state.records.remove(&log);
        self.state.participants.remove(&log);
        (self.cx.changes.access, self.cx.changes.transfers) = (true, true);
        self.cx.tables.meta.save(&[FORGOTTEN, log.as_bytes()].concat(), &group)
    }

    /// Fails while this device has a seat, or has the only copy of the fact by which it left.
    fn check_departure(&mut self, group: GroupId) -> Result<()> {
        let (info, device) = (self.group_info(group)?, self.cx.device());
        if info.seated {
            let error = ErrorKind::NotPermitted.because(format!("you are still in {}", info.name));
            return Err(error.about(info.name).with_remedy(Remedy::LeaveFirst));
        }
        let is_confirmed =
            self.state.records.get(&log_of(group)).is_some_and(|record| record.dormant);
        let roster = self.view(group)?.0.reducer().roster();
        let mut partings = roster
            .seats()
            .filter(|seat| seat.key == device)
            .flat_map(|seat| roster.ousted_by(seat.id));
        if !is_confirmed
            && partings
                .any(|fact| roster.author_of(fact).is_some_and(|author| author.key == device))
        {
            let error = ErrorKind::NotYet.because("the relay has not heard yet that you have left");
            return Err(error.with_remedy(Remedy::Sync));
        }
        Ok(())
    }
}
