//! The folder in which a device keeps its copies of blobs.

use std::fs::{self, File};
use std::io::{self, Seek, SeekFrom, Write};
use std::path::PathBuf;

use tempfile::NamedTempFile;

use crate::engine::blob::{Blob, LocalCopy};
use crate::engine::{BlobFiles, CachedFile};
use crate::shell::files;
use crate::{Error, Result};

/// A folder with a file for each blob. It is made when it is first needed.
#[derive(Clone)]
pub(in crate::node) struct Cache(pub(in crate::node) PathBuf);

impl BlobFiles for Cache {
    type Draft = NamedTempFile;

    fn draft(&self) -> Result<NamedTempFile> {
        self.make().and_then(|()| files::draft(&self.0.join("draft"))).map_err(Error::storage)
    }

    fn keep(&self, draft: NamedTempFile, blob: &Blob) -> Result<()> {
        files::publish(draft, &self.0.join(blob.name()), true).map_err(Error::storage)
    }
}

impl Cache {
    pub(in crate::node) fn exists(&self) -> bool {
        self.0.is_dir()
    }

    /// A blob's copy, which is empty if there has been none.
    pub(in crate::node) fn open(&self, blob: Blob) -> Result<LocalCopy<File>> {
        // With no room even for an empty file, the system's temporary folder may still serve a read.
        let file = self.file(&blob).or_else(|why| tempfile::tempfile().map_err(|_| why));
        LocalCopy::open(blob, file.map_err(Error::storage)?)
    }

    /// Writes a piece. After the last part the file is durable.
    pub(in crate::node) fn write(&self, blob: &Blob, piece: u32, bytes: &[u8]) -> Result<()> {
        let write = || {
            let mut file = self.file(blob)?;
            file.seek(SeekFrom::Start(blob.span(piece).start))?;
            file.write_all(bytes)?;
            if piece + 1 == blob.parts() {
                file.sync_all()?;
                files::sync_parent(&self.0.join(blob.name()))?;
            }
            io::Result::Ok(())
        };
        write().map_err(Error::storage)
    }

    pub(in crate::node) fn list(&self) -> Result<Vec<CachedFile>> {
        let entries = files::if_found(fs::read_dir(&self.0)).map_err(Error::storage)?;
        // Another process may delete a file meanwhile.
        let describe = |entry: fs::DirEntry| {
            let metadata = entry.metadata().ok().filter(fs::Metadata::is_file)?;
            let age = metadata.modified().ok()?.elapsed().unwrap_or_default();
            Some(CachedFile {
                name: entry.file_name().into_string().ok()?,
                len: files::room_of(&metadata),
                age,
            })
        };
        Ok(entries.into_iter().flatten().flatten().filter_map(describe).collect())
    }

    pub(super) fn delete(&self, file: &CachedFile) -> Result<()> {
        files::if_found(fs::remove_file(self.0.join(&file.name))).map(drop).map_err(Error::storage)
    }

    fn file(&self, blob: &Blob) -> io::Result<File> {
        self.make()?;
        files::private().read(true).open(self.0.join(blob.name()))
    }

    fn make(&self) -> io::Result<()> {
        if self.exists() { Ok(()) } else { files::make_folder(&self.0) }
    }
}
