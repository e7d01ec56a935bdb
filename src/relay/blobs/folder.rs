//! Blobs in a folder: a folder for each, with a file for each piece.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use bytes::Bytes;

use super::piece_named;
use crate::engine::blob::{Blob, BlobStore};
use crate::shell::{blocking, files};
use crate::{Error, Result};

/// The folder is made when the first piece comes.
#[derive(Clone)]
pub(in crate::relay) struct BlobFolder(pub(super) PathBuf);

impl BlobFolder {
    pub(super) async fn probe(&self) -> Result<()> {
        let path = self.0.clone();
        on_thread(path, |path| {
            files::make_subfolder(path).and_then(|()| tempfile::tempfile_in(path)).map(drop)
        })
        .await
    }

    fn of(&self, blob: Blob) -> PathBuf {
        self.0.join(blob.name())
    }
}

impl BlobStore for BlobFolder {
    async fn get(&self, blob: Blob, piece: u32) -> Result<Option<Bytes>> {
        on_thread(self.of(blob).join(piece.to_string()), |path| {
            let Some(file) = files::if_found(File::open(path))? else { return Ok(None) };
            let most = Blob::MAX_PIECE_LEN + 1;
            let mut bytes = Vec::with_capacity(file.metadata()?.len().min(most) as usize);
            file.take(most).read_to_end(&mut bytes).map(|_| Some(bytes.into()))
        })
        .await
    }

    /// The folder is synced only with the manifest, which comes last. A part whose name a power cut has lost is asked
    /// for again.
    async fn put(&self, blob: Blob, piece: u32, bytes: Bytes) -> Result<()> {
        on_thread(self.of(blob), move |folder| {
            if !folder.is_dir() {
                folder.parent().into_iter().chain([folder]).try_for_each(files::make_subfolder)?;
            }
            let path = folder.join(piece.to_string());
            let mut draft = files::draft_in_home(&path)?;
            draft.write_all(&bytes)?;
            draft.as_file().sync_data()?;
            draft.persist(&path)?;
            if piece == blob.parts() { files::sync_parent(&path) } else { Ok(()) }
        })
        .await
    }

    async fn list(&self, blob: Blob) -> Result<BTreeSet<u32>> {
        on_thread(self.of(blob), move |folder| {
            let entries = files::if_found(fs::read_dir(folder))?.into_iter().flatten().flatten();
            let piece = |entry: fs::DirEntry| {
                piece_named(&blob, entry.file_name().to_str()?, entry.metadata().ok()?.len())
            };
            Ok(entries.filter_map(piece).collect())
        })
        .await
    }

    async fn delete(&self, blob: Blob) -> Result<()> {
        on_thread(self.of(blob), |folder| files::if_found(fs::remove_dir_all(folder)).map(drop))
            .await
    }
}

async fn on_thread<T: Send + 'static>(
    path: PathBuf,
    work: impl FnOnce(&Path) -> io::Result<T> + Send + 'static,
) -> Result<T> {
    blocking(move || work(&path).map_err(|why| Error::file("use", &path, why))).await
}
