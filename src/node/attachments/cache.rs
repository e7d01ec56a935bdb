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
        let draft = files::make_subfolder(&self.0)
            .and_then(|()| files::draft_in_home(&self.0.join("draft")));
        draft.map_err(|why| Error::in_home(&self.0, why))
    }

    fn keep(&self, draft: NamedTempFile, blob: &Blob) -> Result<()> {
        files::publish(draft, &self.path(blob), true)
            .map_err(|why| Error::in_home(&self.path(blob), why))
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
        LocalCopy::open(blob, file.map_err(|why| Error::in_home(&self.path(&blob), why))?)
    }

    /// Writes a piece. After the last part the file is durable.
    pub(in crate::node) fn write(&self, blob: &Blob, piece: u32, bytes: &[u8]) -> Result<()> {
        let write = || {
            let mut file = self.file(blob)?;
            file.seek(SeekFrom::Start(blob.span(piece).start))?;
            file.write_all(bytes)?;
            if piece + 1 == blob.parts() {
                file.sync_all()?;
                files::sync_parent(&self.path(blob))?;
            }
            io::Result::Ok(())
        };
        write().map_err(|why| Error::in_home(&self.path(blob), why))
    }

    pub(in crate::node) fn list(&self) -> Result<Vec<CachedFile>> {
        let entries =
            files::if_found(fs::read_dir(&self.0)).map_err(|why| Error::in_home(&self.0, why))?;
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
        let path = self.0.join(&file.name);
        files::if_found(fs::remove_file(&path)).map(drop).map_err(|why| Error::in_home(&path, why))
    }

    fn file(&self, blob: &Blob) -> io::Result<File> {
        files::make_subfolder(&self.0)?;
        files::open_or_create(&self.path(blob))
    }

    fn path(&self, blob: &Blob) -> PathBuf {
        self.0.join(blob.name())
    }
}
