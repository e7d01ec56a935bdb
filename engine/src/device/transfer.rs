//! Carrying logs by hand: export to a bundle, and import from one.

use std::collections::BTreeSet;
use std::io::{Read, Write};

use ampoule_alsp::LogId;

use crate::blob::Blob;
use crate::bundle::{BundleWriter, CHUNK_LEN, Chunk};
use crate::device::attachments::KeepPiece;
use crate::device::directory::unsynced;
use crate::device::sync::Supplier;
use crate::device::{Device, DeviceTransaction};
use crate::import::{self, CHUNKS_PER_TURN};
use crate::{Imported, Result};

/// How many facts' worth of the outbox is sealed in one transaction.
const FLUSH_FACTS: usize = 160;

impl Device {
    /// Seals the outbox, and writes all logs as a bundle.
    pub fn export(&mut self, out: &mut dyn Write) -> Result<()> {
        self.export_logs(out, false)?.finish()
    }

    /// The same, but it leaves the bundle open, for attachments if `has_attachments` is set.
    pub fn export_logs<'a>(
        &mut self,
        out: &'a mut dyn Write,
        has_attachments: bool,
    ) -> Result<BundleWriter<'a>> {
        for group in self.command(|tx| tx.renewals().review().map(|()| tx.groups().journals()))? {
            // Upkeep can queue messages, and sealing can write a root that is to be answered.
            let upkeep = |tx: &mut DeviceTransaction<'_, '_>| {
                tx.directory().enable_post_quantum();
                tx.groups().introduce_kit(group.id)?;
                tx.groups().try_update_group(group.id, |it, env| it.upkeep(env))?;
                tx.groups().announce_support(group.id)
            };
            self.command(upkeep)?;
            while self.command(|tx| tx.groups().flush(group.id, FLUSH_FACTS))? {}
            self.command(upkeep)?;
        }
        self.command(|tx| {
            tx.directory().renew_prekey();
            tx.ascp().maintain_channels()?;
            tx.publish_details(|_| true)?;
            tx.settings().publish()?;
            tx.directory().publish_card()
        })?;
        let bootstrap = self.state.directory.logs().next().ok_or_else(unsynced)?;
        let mut writer = BundleWriter::start_as(
            out,
            (self.state.profile.route.root, bootstrap),
            has_attachments,
        )?;
        for log in self.state.logs().collect::<Vec<_>>() {
            let mut after = 0;
            loop {
                let chunks = self.command(|tx| tx.read_chunks(log, &mut after))?;
                chunks.iter().try_for_each(|chunk| writer.entries(log, chunk))?;
                if chunks.is_empty() {
                    break;
                }
            }
        }
        Ok(writer)
    }

    /// Merges all that is intact of a bundle's logs.
    pub fn import(&mut self, input: &mut dyn Read) -> Result<Imported> {
        self.import_with(input, None)
    }

    /// The same, and gives `keep` each verified piece of its attachments, to write to the blob's file in the cache. That
    /// must be durable after the last part.
    pub fn import_with(
        &mut self,
        input: &mut dyn Read,
        mut keep: Option<KeepPiece<'_>>,
    ) -> Result<Imported> {
        let (mut unpacking, mut attachments) = (None, 0);
        let (mut reader, bootstrap) = import::start(input, self.state.profile.route.root)?;
        let (mut entries_received, mut logs, mut more) = (0, BTreeSet::new(), true);
        while more {
            self.command(|tx| {
                for _ in 0..CHUNKS_PER_TURN {
                    match reader.next_chunk()? {
                        Some(Chunk::Entries(log, _)) if tx.groups().is_dropped(log)? => {}
                        // Without the organisation, a group's log could not be told from the directory's.
                        Some(Chunk::Entries(log, stored))
                            if tx.state.directory.organisation.is_some() || log == bootstrap =>
                        {
                            let (new, sound) = import::merge_chunk(tx, log, &stored)?;
                            entries_received += new;
                            logs.insert(log);
                            if !sound {
                                reader.note_damage();
                            }
                        }
                        Some(Chunk::Piece(path, number, bytes)) => {
                            let Some(keep) = &mut keep else { continue };
                            let keep = &mut |blob: &Blob, number, bytes: &[u8]| {
                                attachments += u64::from(number + 1 == blob.parts());
                                keep(blob, number, bytes)
                            };
                            let piece = (path, number, bytes);
                            if !tx.attachments().unpack(&mut unpacking, piece, keep)? {
                                reader.note_damage();
                            }
                        }
                        Some(_) => reader.note_damage(),
                        None => more = false,
                    }
                }
                Ok(())
            })?;
        }
        self.command(|tx| {
            logs.iter().try_for_each(|log| tx.consent().examine(*log))?;
            if tx.state.profile.stage == super::context::Stage::Ready {
                tx.review_arrivals()?;
            }
            let groups: Vec<_> = logs.iter().filter_map(|log| tx.groups().group_of(*log)).collect();
            groups.into_iter().try_for_each(|group| tx.do_upkeep(group, Supplier::Bundle))
        })?;
        Ok(Imported { entries_received, attachments, damage: reader.flaw() })
    }
}

impl DeviceTransaction<'_, '_> {
    fn read_chunks(&mut self, log: LogId, after: &mut u64) -> Result<Vec<Vec<u8>>> {
        let (mut chunks, mut chunk) = (Vec::new(), Vec::new());
        self.tables.logs.scan(log, *after, None, &mut |place, entry| {
            entry.store(&mut chunk);
            *after = place;
            if chunk.len() >= CHUNK_LEN {
                chunks.push(std::mem::take(&mut chunk));
            }
            chunks.len() < CHUNKS_PER_TURN
        })?;
        chunks.extend(Some(chunk).filter(|chunk| !chunk.is_empty()));
        Ok(chunks)
    }
}
