//! History for those who come later: for a linked device its text, and for a new member its messages' keys.
//!
//! Either travels as a blob, whose plaintext is a version byte and then [`Batch`]es, each after its length in 4 bytes.

mod keys;
mod linking;
mod policy;

use std::io::{Read, Write};

use ampoule_journal::{ChannelId, GroupId, Secret};
pub(crate) use linking::LinkedHistory;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::DeviceTransaction;
use super::attachments::Use;
use super::groups::Groups;
use crate::blob::{Blob, Pointer, Sealer};
use crate::history::sharing::{SharedRow, close_share};
use crate::table::encode;
use crate::{Error, ErrorKind, MessagePath, Notice, NoticeKind, Result};

const VERSION: u8 = 1;

/// A batch is closed at about this length, and one above the second is refused.
const BATCH_LEN: usize = 1024 * 1024;
const MAX_BATCH_LEN: usize = 8 * 1024 * 1024;

/// What a device shares and is given of history, for one transaction.
pub struct Sharing<'a, 't> {
    groups: Groups<'a, 't>,
}

/// Makes the files of the blobs that the engine writes.
pub trait BlobFiles {
    /// A file that is being written.
    type Draft: Write;

    /// An empty one.
    fn draft(&self) -> Result<Self::Draft>;

    /// Makes it that blob's file in the cache, durably.
    fn keep(&self, draft: Self::Draft, blob: &Blob) -> Result<()>;
}

/// History that the shell is to fetch, and then to give to [`DeviceTransaction::import_history`] a batch at a time.
#[derive(Clone)]
pub struct PendingImport {
    /// Its data.
    pub blob: Blob,
    /// The key that opens `blob`.
    pub key: Secret,
    /// The message that shares it. Without one it is from the device that has linked this one.
    share: Option<MessagePath>,
}

/// Cuts the plaintext of a [`PendingImport`] into batches.
pub struct BatchReader<R>(R);

#[derive(Serialize, Deserialize)]
enum Batch {
    Keys(Vec<keys::FactKeys>),
    Rows(GroupId, ChannelId, Vec<SharedRow>),
    /// Stored entries of a group that the member is no longer in, which the relay would not serve.
    Entries(GroupId, #[serde(with = "serde_bytes")] Vec<u8>),
    /// The name of such a group. It follows its entries.
    Departed(GroupId, String),
}

struct BatchWriter<'w, W>(Sealer<&'w mut W>);

impl<'a, 't> Sharing<'a, 't> {
    pub(crate) fn new(groups: Groups<'a, 't>) -> Self {
        Self { groups }
    }

    /// The history that waits to be fetched. There is none while a log is incomplete, since it is matched against the logs.
    pub fn imports(&mut self) -> Result<Vec<PendingImport>> {
        if self
            .groups
            .state
            .records
            .values()
            .any(|record| record.seated && record.catching_up.is_some())
        {
            return Ok(Vec::new());
        }
        let imports: Vec<_> =
            self.linked_import()?.into_iter().chain(self.shared_imports()?).collect();
        imports.iter().try_for_each(|import| self.groups.attachments().protect(import.blob))?;
        Ok(imports)
    }

    /// Takes the outcome of an import. It stays due if another attempt may do better.
    pub fn finish_import(&mut self, import: &PendingImport, outcome: Result<()>) -> Result<()> {
        let group = import.share.map(|path| path.group);
        let notice = |text: String| Notice::new(NoticeKind::Missing, group, &text);
        match outcome {
            Err(error)
                if matches!(
                    error.kind(),
                    ErrorKind::Unreachable | ErrorKind::Closed | ErrorKind::Storage
                ) =>
            {
                return Err(error);
            }
            Err(error)
                if error.kind() == ErrorKind::MissingAttachment
                    && group.is_none()
                    && self.awaits_linker()? =>
            {
                let text = "this device's history has not reached the relay yet; sync the device that linked it";
                return self.groups.cx.notify_once(notice(text.to_owned()));
            }
            Err(error) => self
                .groups
                .cx
                .add_notice(notice(format!("earlier messages cannot be had: {error}")))?,
            Ok(()) => {}
        }
        self.groups.attachments().note_use(import.blob, None, Use::Idle)?;
        match import.share {
            Some(path) => close_share(&mut self.groups.cx.tables.history, path),
            None => self.close_linked_import(import.blob),
        }
    }

    /// Writes a blob of batches, and has `files` keep it under the name that `name` gives it.
    fn write_blob<F: BlobFiles>(
        &mut self,
        files: &F,
        name: impl FnOnce(&Pointer) -> Blob,
        write: impl FnOnce(&mut Self, &mut BatchWriter<'_, F::Draft>) -> Result<()>,
    ) -> Result<(Blob, Pointer)> {
        let mut draft = files.draft()?;
        let mut writer =
            BatchWriter(Sealer::new(Secret::generate(self.groups.cx.tables.rng), &mut draft));
        writer.add(&[VERSION])?;
        write(self, &mut writer)?;
        let pointer = writer.0.finish()?;
        let blob = name(&pointer);
        files.keep(draft, &blob).map(|()| (blob, pointer))
    }
}

impl DeviceTransaction<'_, '_> {
    /// Takes one batch from a [`BatchReader`]. Taking it twice does no harm.
    pub fn import_history(&mut self, import: &PendingImport, batch: &[u8]) -> Result<()> {
        match (rmp_serde::from_slice(batch).map_err(|_| malformed())?, import.share) {
            (Batch::Keys(facts), Some(share)) => self.sharing().open_with_keys(share, &facts),
            (Batch::Rows(group, channel, rows), None) => self.sharing().fill(group, channel, rows),
            (Batch::Entries(group, stored), None) => {
                let log = crate::index::log_of(group);
                self.groups().record(log, |record| record.has_consent |= record.id.is_none())?;
                crate::import::merge_chunk(self, log, &stored).map(drop)
            }
            (Batch::Departed(group, name), None) => self.sharing().list_departed(group, &name),
            // Another member is trusted with nothing but keys.
            _ => Err(malformed()),
        }
    }
}

impl<R: Read> BatchReader<R> {
    /// Fails unless the version is known.
    pub fn start(mut plaintext: R) -> Result<Self> {
        let mut version = [0];
        plaintext.read_exact(&mut version).map_err(|_| malformed())?;
        match version {
            [VERSION] => Ok(Self(plaintext)),
            [version] => Err(Error::newer("history", version)),
        }
    }

    /// The next batch, unless that was the last.
    pub fn next_batch(&mut self) -> Result<Option<Zeroizing<Vec<u8>>>> {
        let mut len = Vec::new();
        (&mut self.0).take(4).read_to_end(&mut len).map_err(|_| malformed())?;
        if len.is_empty() {
            return Ok(None);
        }
        let len = len.try_into().ok().map(|len| u32::from_be_bytes(len) as usize);
        let mut batch =
            Zeroizing::new(vec![0; len.filter(|len| *len <= MAX_BATCH_LEN).ok_or_else(malformed)?]);
        self.0.read_exact(&mut batch).map(|()| Some(batch)).map_err(|_| malformed())
    }
}

impl<W: Write> BatchWriter<'_, W> {
    fn write(&mut self, batch: &Batch) -> Result<()> {
        let bytes = Zeroizing::new(encode(batch)?);
        self.add(&(bytes.len() as u32).to_be_bytes())?;
        self.add(&bytes)
    }

    fn add(&mut self, bytes: &[u8]) -> Result<()> {
        self.0.add(bytes, |_| Ok(()))
    }
}

fn malformed() -> Error {
    ErrorKind::BadAttachment.because("the history that was shared is malformed")
}
