//! Carrying logs by hand: export to a bundle, and import from one.

use std::collections::BTreeSet;
use std::io::{Read, Write};

use ampoule_alsp::{Entry, Host, LogId, Source};

use crate::bundle::{BundleReader, BundleWriter, CHUNK_LEN, Chunk};
use crate::device::attachments::KeepPiece;
use crate::device::directory::unsynced;
use crate::device::sync::Supplier;
use crate::device::{Device, DeviceTransaction};
use crate::{ErrorKind, Imported, Result};

/// How many chunks are read or written in one transaction: about 4 MiB.
const CHUNKS_PER_TURN: usize = 16;

/// How many facts' worth of the outbox is sealed in one transaction.
const FLUSH_FACTS: usize = 160;

/// The most by which one chunk raises the Lamport counter, so that no bundle can exhaust it.
const MAX_CLOCK_RISE: u64 = 1 << 32;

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
        for group in self.command(|tx| Ok(tx.groups().list()))? {
            // Upkeep can queue messages, and sealing can write a root that is to be answered.
            let upkeep = |tx: &mut DeviceTransaction<'_, '_>| {
                tx.groups().try_update_group(group.id, |it, env| it.upkeep(env))?;
                tx.groups().announce_support(group.id)
            };
            self.command(upkeep)?;
            while self.command(|tx| {
                let conversion = tx.groups().conversion(group.id)?;
                tx.groups()
                    .try_update_group(group.id, |it, env| it.flush_as(env, FLUSH_FACTS, conversion))
            })? {}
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
        let mut unpacking = None;
        let mut reader = BundleReader::start(input)?;
        let bootstrap = match reader.next_chunk()? {
            Some(Chunk::Header { root, bootstrap }) if root == self.state.profile.route.root => {
                bootstrap
            }
            Some(Chunk::Header { .. }) => {
                let message = "the bundle is from another organisation; give one of this one's";
                return Err(ErrorKind::BadBundle.because(message));
            }
            _ => {
                let message = "the start of the bundle is damaged; export it again";
                return Err(ErrorKind::BadBundle.because(message));
            }
        };
        let (mut entries_received, mut logs, mut more) = (0, BTreeSet::new(), true);
        while more {
            self.command(|tx| {
                for _ in 0..CHUNKS_PER_TURN {
                    match reader.next_chunk()? {
                        // Without the organisation, a group's log could not be told from the directory's.
                        Some(Chunk::Entries(log, stored))
                            if tx.state.directory.organisation.is_some() || log == bootstrap =>
                        {
                            let (new, sound) = tx.merge_chunk(log, &stored)?;
                            entries_received += new;
                            logs.insert(log);
                            if !sound {
                                reader.note_damage();
                            }
                        }
                        Some(Chunk::Piece(path, number, bytes)) => {
                            if let Some(keep) = &mut keep
                                && !tx.attachments().unpack(
                                    &mut unpacking,
                                    (path, number, bytes),
                                    keep,
                                )?
                            {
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
        Ok(Imported { entries_received, damage: reader.flaw() })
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

    /// Returns how many entries were new, and whether all were sound.
    pub(crate) fn merge_chunk(&mut self, log: LogId, mut stored: &[u8]) -> Result<(u64, bool)> {
        let mut entries = Vec::new();
        let sound = loop {
            match Entry::load(&mut stored) {
                Some(entry) => entries.push(entry),
                None => break stored.is_empty(),
            }
        };
        let logs = &mut *self.tables.logs;
        let latest = entries.iter().map(|entry| entry.lamport).max().unwrap_or(0);
        logs.raise_clock(latest.min(logs.clock().saturating_add(MAX_CLOCK_RISE)));
        let places = logs.append(log, Source::HERE, &entries)?;
        let new =
            places.iter().zip(&entries).filter_map(|(at, entry)| Some(((*at)?, &*entry.payload)));
        let new: Vec<_> = new.collect();
        if !new.is_empty() {
            self.stored(log, &new)?;
        }
        Ok((new.len() as u64, sound))
    }
}
