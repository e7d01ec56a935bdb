//! What a shell calls on a relay's engine for its blobs.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use ampoule_ascp::fold;

use super::{CHORE, PAGE, Stage};
use crate::blob::{Blob, Operation, Refusal, Request, TransferKey};
use crate::store::Reach;
use crate::table::{Direction, decode};
use crate::timer::Interval;
use crate::{RelayEngine, Result, seconds};

/// Where the shell keeps the pieces, unless that is its default place.
const LOCATION: &[u8] = b"!blobs";

/// The most transfers at a time, in all and of one identity. Each makes the relay hold up to 9 MiB.
const MAX_TRANSFERS: usize = 128;
const MAX_TRANSFERS_OF_ONE: usize = 16;

/// How many seconds an upload is put off while an earlier connection for its blob is still open. That one may be storing
/// the parts that arrived before it broke, which would otherwise be asked for again. Or it is dead and has not timed out.
const HANDOVER_TIME: u64 = 4;

/// How often a pass over all blobs begins, in seconds. It takes a page each second.
const SWEEP_INTERVAL: u64 = 60;

/// How often a mirror asks its relay for changes, in seconds.
const FEED_INTERVAL: u64 = 2;

/// Work on the [`BlobStore`](crate::blob::BlobStore) that the shell is to do, and then to
/// [report](RelayEngine::finish_chore).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Chore {
    /// Delete all pieces.
    Delete(Blob),
    /// [Replicate](crate::blob::Client::replicate) it from the relay that this one mirrors.
    Fetch(Blob),
}

/// What a relay has in memory of its blobs.
pub(in crate::relay) struct BlobState {
    /// Each transfer holds an `Arc` for its identity, so the strong count is their number.
    transfers: BTreeMap<String, Weak<()>>,
    uploads: BTreeMap<Blob, Upload>,
    sweeps: Interval,
    /// How far the pass that is under way has come.
    swept_to: Option<Blob>,
    feed: Interval,
}

/// The latest connection over which a blob is being uploaded.
struct Upload {
    connection: Weak<()>,
    /// When another connection first asked to go on with it.
    contested: Option<u64>,
}

/// What a transfer holds until it ends.
pub(crate) struct Permit {
    _identity: Arc<()>,
    connection: Arc<()>,
}

impl Default for BlobState {
    fn default() -> Self {
        let (sweeps, feed) = (Interval::overdue(SWEEP_INTERVAL), Interval::overdue(FEED_INTERVAL));
        Self { transfers: BTreeMap::new(), uploads: BTreeMap::new(), sweeps, swept_to: None, feed }
    }
}

impl RelayEngine {
    /// Up to a page of the chores that are due. A [`Report::Changed`](crate::Report::Changed) announces new ones.
    pub fn chores(&mut self) -> Result<Vec<Chore>> {
        self.command_in(Reach::Logs, |tx| {
            let mut blobs = Vec::<Blob>::new();
            tx.tables.meta.scan(CHORE, (Direction::Forward, None), |_, value| {
                blobs.push(decode(value)?);
                Ok(blobs.len() < PAGE)
            })?;
            let chore = |blob| {
                let is_wanted =
                    tx.blobs().record(&blob)?.is_some_and(|it| it.stage == Stage::Wanted);
                Ok(if is_wanted { Chore::Fetch(blob) } else { Chore::Delete(blob) })
            };
            blobs.into_iter().map(chore).collect()
        })
    }

    /// Notes that a chore is done.
    pub fn finish_chore(&mut self, chore: Chore) -> Result<()> {
        let (Chore::Delete(blob) | Chore::Fetch(blob)) = chore;
        self.command(|tx| {
            let Some(record) = tx.blobs().record(&blob)? else { return Ok(()) };
            match (chore, record.stage) {
                (Chore::Fetch(_), Stage::Wanted) => tx.blobs().advance(record, Stage::Stored),
                (Chore::Delete(_), Stage::Deleted) => tx.tables.meta.remove(&blob.row(CHORE)),
                (Chore::Delete(_), Stage::Abandoned) => [CHORE, super::RECORD]
                    .iter()
                    .try_for_each(|it| tx.tables.meta.remove(&blob.row(it))),
                _ => Ok(()),
            }
        })
    }

    /// Some of the blobs that are stored, past `after`. Only an empty list is the end.
    pub fn stored_blobs(&mut self, mut after: Option<Blob>) -> Result<Vec<Blob>> {
        self.command_in(Reach::Logs, |tx| {
            loop {
                let records = tx.blobs().page(after)?;
                after = records.last().map(|last| last.blob);
                let stored = records.iter().filter(|it| it.stage == Stage::Stored);
                let stored: Vec<_> = stored.map(|it| it.blob).collect();
                if !stored.is_empty() || after.is_none() {
                    return Ok(stored);
                }
            }
        })
    }

    /// Where the shell has said that it keeps the pieces. Relays on one database share this.
    pub fn blob_location(&mut self) -> Result<Option<String>> {
        self.command_in(Reach::Logs, |tx| tx.tables.meta.load(LOCATION))
    }

    /// Records where the shell keeps the pieces of blobs. `None` removes the record.
    pub fn set_blob_location(&mut self, location: Option<&str>) -> Result<()> {
        self.command(|tx| match location {
            Some(location) => tx.tables.meta.save(LOCATION, &location),
            None => tx.tables.meta.remove(LOCATION),
        })
    }

    /// The key with which a mirror fetches blobs.
    pub fn transfer_key(&self) -> TransferKey {
        let (profile, key) = (&self.state.profile, self.state.secrets.session.clone());
        TransferKey { identity: profile.identity.clone(), key, organisation: profile.root }
    }

    /// Judges a request.
    pub(crate) fn admit_transfer(&mut self, request: &Request) -> Result<Result<Permit, Refusal>> {
        let is_upload = matches!(request.operation, Operation::Put { .. });
        let reach = if is_upload { Reach::Organisation } else { Reach::Logs };
        let verdict = self.command_in(reach, |tx| tx.blobs().admit(request))?;
        let (upload, now) = (is_upload.then_some(request.blob), seconds(self.home.now()));
        let enter =
            |()| self.blobs.enter(fold(&request.identity), upload, now).ok_or(Refusal::Busy);
        Ok(verdict.and_then(enter))
    }

    /// Whether the relay takes a blob from a bundle. If so, it counts as being uploaded until [`end_upload`](Self::end_upload).
    pub(crate) fn begin_restore(&mut self, blob: Blob) -> Result<bool> {
        self.command(|tx| tx.blobs().begin_restore(blob))
    }

    /// Notes that a connection for an upload is over. Returns whether the blob is still wanted.
    pub(crate) fn end_upload(&mut self, blob: Blob, is_whole: bool) -> Result<bool> {
        self.command(|tx| tx.blobs().end_upload(blob, is_whole))
    }

    /// Takes the next step of the sweep. A mirror makes none, and asks its relay for changes instead.
    pub(in crate::relay) fn tick_blobs(&mut self) -> Result<()> {
        let now = self.home.now();
        if self.upstream().is_some() {
            if self.blobs.feed.fire(now) {
                self.serve(Reach::Logs.into(), |tx, sessions| sessions.ask_for_blob_changes(tx))?;
            }
        } else if self.blobs.swept_to.is_some() || self.blobs.sweeps.fire(now) {
            let mut swept_to = self.blobs.swept_to.take();
            self.serve(Reach::Organisation.into(), |tx, _| {
                tx.blobs().sweep(swept_to).map(|next| swept_to = next)
            })?;
            self.blobs.swept_to = swept_to;
        }
        Ok(())
    }
}

impl BlobState {
    fn enter(&mut self, identity: String, upload: Option<Blob>, now: u64) -> Option<Permit> {
        self.uploads.retain(|_, upload| upload.connection.strong_count() > 0);
        if let Some(earlier) = upload.and_then(|blob| self.uploads.get_mut(&blob))
            && now.abs_diff(*earlier.contested.get_or_insert(now)) < HANDOVER_TIME
        {
            return None;
        }
        let permit =
            Permit { _identity: self.count_transfer(identity)?, connection: Arc::default() };
        if let Some(blob) = upload {
            let connection = Arc::downgrade(&permit.connection);
            self.uploads.insert(blob, Upload { connection, contested: None });
        }
        Some(permit)
    }

    fn count_transfer(&mut self, identity: String) -> Option<Arc<()>> {
        self.transfers.retain(|_, permit| permit.strong_count() > 0);
        let has_room =
            self.transfers.values().map(Weak::strong_count).sum::<usize>() < MAX_TRANSFERS;
        let held = self.transfers.entry(identity).or_default();
        let permit = held.upgrade().unwrap_or_default();
        *held = Arc::downgrade(&permit);
        (has_room && held.strong_count() <= MAX_TRANSFERS_OF_ONE).then_some(permit)
    }
}
