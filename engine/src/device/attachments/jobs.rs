//! The transfers that a shell is to make unasked.

use super::{Located, PendingUpload};
use crate::blob::Blob;
use crate::{BlobFiles, DeviceTransaction, PendingImport, Result};

/// A transfer that is due.
pub enum TransferJob {
    /// An attachment or shared history, to the relay.
    Upload(PendingUpload),
    /// An attachment, into the cache.
    Download(Located),
    /// History that has been shared with this device.
    Import(PendingImport),
}

impl DeviceTransaction<'_, '_> {
    /// The transfers that are due, the most urgent first. It writes the history that is to be shared to `files`.
    pub fn due_transfers(&mut self, files: &impl BlobFiles) -> Result<Vec<TransferJob>> {
        self.sharing().prepare_shares(files)?;
        let uploads = self.attachments().uploads()?.into_iter().map(TransferJob::Upload);
        let imports = self.sharing().imports()?.into_iter().map(TransferJob::Import);
        let downloads = self.attachments().downloads()?.into_iter().map(TransferJob::Download);
        Ok(uploads.chain(imports).chain(downloads).collect())
    }
}

impl TransferJob {
    /// Whether it moves history, and no attachment.
    pub fn is_history(&self) -> bool {
        matches!(self, Self::Import(_) | Self::Upload(PendingUpload { is_temporary: true, .. }))
    }

    /// What it moves.
    pub fn blob(&self) -> Blob {
        match self {
            Self::Upload(PendingUpload { blob, .. })
            | Self::Download(Located { blob, .. })
            | Self::Import(PendingImport { blob, .. }) => *blob,
        }
    }
}
