//! The history that a device gives to one that it links: the text of all that it can read.
//!
//! It has erased the keys of most, so unlike a new member the new device takes the text on trust. It takes it only for
//! messages that are in its logs.

use std::io::Write;

use ampoule_alsp::LogId;
use ampoule_journal::{ChannelId, GroupId, Secret};
use serde::{Deserialize, Serialize};

use super::{BATCH_LEN, Batch, BatchWriter, BlobFiles, PendingImport, Sharing};
use crate::blob::Blob;
use crate::device::groups::retention::expiry_cutoff;
use crate::history::sharing::{SharedRow, Source};
use crate::history::{Inbox, Mode};
use crate::index::log_of;
use crate::{GroupInfo, Result};

/// In `meta`, on the new device: since when it waits for its history. The key to that is in the key file.
const WAITING_SINCE: &[u8] = b"!history";

/// For how long it waits, in seconds. The relay keeps the blob as long.
const PATIENCE: u64 = 30 * 24 * 60 * 60;

/// The way to a linked device's history.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct LinkedHistory {
    blob: Blob,
    key: Secret,
}

impl Sharing<'_, '_> {
    /// Writes all that this device can read, and queues its upload.
    pub(crate) fn write_for_link(&mut self, files: &impl BlobFiles) -> Result<LinkedHistory> {
        let owner = self.groups.cx.member();
        let (blob, pointer) = self.write_blob(
            files,
            |pointer| Blob::new(LogId::nil(), owner, pointer),
            |this, out| {
                this.groups
                    .journals()
                    .into_iter()
                    .try_for_each(|group| this.write_group(group, out))
            },
        )?;
        self.groups.attachments().upload_alone(blob)?;
        Ok(LinkedHistory { blob, key: pointer.key })
    }

    /// On the new device, notes that history is to come.
    pub(crate) fn expect_from_link(&mut self, history: LinkedHistory) -> Result<()> {
        let cx = &mut self.groups.cx;
        (cx.secrets.linked_history, cx.changes.secrets) = (Some(history), true);
        cx.tables.meta.save(WAITING_SINCE, &cx.seconds())
    }

    /// Erases the key to that history once it has been taken in, which must be in an earlier transaction.
    pub(crate) fn shred_linked_history(&mut self) -> Result<()> {
        if self.groups.cx.secrets.linked_history.is_some() && self.linked_import()?.is_none() {
            (self.groups.cx.secrets.linked_history, self.groups.cx.changes.secrets) = (None, true);
        }
        Ok(())
    }

    pub(super) fn linked_import(&self) -> Result<Option<PendingImport>> {
        let Some(LinkedHistory { blob, key }) = self.groups.cx.secrets.linked_history.clone()
        else {
            return Ok(None);
        };
        Ok(self.groups.cx.tables.meta.get(WAITING_SINCE)?.map(|_| PendingImport {
            blob,
            key,
            share: None,
        }))
    }

    pub(super) fn awaits_linker(&self) -> Result<bool> {
        let since = self.groups.cx.tables.meta.load::<u64>(WAITING_SINCE)?;
        Ok(since.is_some_and(|since| self.groups.cx.seconds().abs_diff(since) < PATIENCE))
    }

    pub(super) fn close_linked_import(&mut self, blob: Blob) -> Result<()> {
        self.groups.cx.tables.meta.remove(WAITING_SINCE)?;
        self.groups.attachments().delete_at_relay(blob, None)
    }

    pub(super) fn fill(
        &mut self,
        group: GroupId,
        channel: ChannelId,
        rows: Vec<SharedRow>,
    ) -> Result<()> {
        let log = log_of(group);
        if self.groups.group_of(log) != Some(group) {
            return Ok(());
        }
        self.groups.view(group)?;
        let (shared_since, own, cx) =
            (self.shared_since(group), self.groups.cx.member(), &mut self.groups.cx);
        let (participant, shredder) = self.groups.state.with_storage_keys(cx.secrets, log)?;
        let roster = participant.reducer().roster();
        let mut inbox = Inbox::new(
            &mut cx.tables.history,
            shredder,
            (group, own),
            cx.tables.now,
            Mode::Backfill,
        );
        inbox.keeps_keys_from = shared_since;
        for row in rows {
            roster
                .seat(row.sort_key.seat())
                .map_or(Ok(()), |seat| inbox.fill(channel, seat.member, row))?;
        }
        let stored = inbox.finish(roster)?;
        self.groups.note_stored(log, stored)
    }

    pub(super) fn list_departed(&mut self, group: GroupId, name: &str) -> Result<()> {
        let (log, now) = (log_of(group), self.groups.cx.seconds());
        let name = self.groups.free_name(&crate::name::sanitised(name));
        self.groups.record(log, |record| {
            if record.id == Some(group) && !record.was_seated {
                (record.was_seated, record.dormant, record.has_consent) = (true, true, false);
                (record.name, record.entered, record.catching_up) = (Some(name), now, None);
            }
        })
    }

    fn write_group(
        &mut self,
        info: GroupInfo,
        out: &mut BatchWriter<'_, impl Write>,
    ) -> Result<()> {
        let (group, log) = (info.id, log_of(info.id));
        if !info.seated {
            self.write_log(group, out)?;
            out.write(&Batch::Departed(group, info.name))?;
        }
        let reducer = self.groups.view(group)?.0.reducer();
        let (keep, channels) =
            (reducer.policy().keep_messages, Vec::from_iter(reducer.channels().map(|(id, _)| id)));
        let (cx, cutoff) = (&self.groups.cx, expiry_cutoff(keep, self.groups.cx.seconds()));
        let mut source = Source::new(
            &cx.tables.history,
            self.groups.state.with_storage_keys(cx.secrets, log)?.1,
            log,
        );
        for channel in channels {
            let mut rows = source.rows(channel, None, cutoff, BATCH_LEN)?;
            while let Some(last) = rows.last().map(|last| last.sort_key) {
                out.write(&Batch::Rows(group, channel, rows))?;
                rows = source.rows(channel, Some(last), cutoff, BATCH_LEN)?;
            }
        }
        Ok(())
    }

    fn write_log(&mut self, group: GroupId, out: &mut BatchWriter<'_, impl Write>) -> Result<()> {
        let mut after = 0;
        loop {
            let mut stored = Vec::new();
            self.groups.cx.tables.logs.scan(log_of(group), after, None, &mut |place, entry| {
                entry.store(&mut stored);
                after = place;
                stored.len() < BATCH_LEN
            })?;
            if stored.is_empty() {
                return Ok(());
            }
            out.write(&Batch::Entries(group, stored))?;
        }
    }
}
