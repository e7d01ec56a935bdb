//! Backups of a relay, and the ways back from one.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::BufReader;
use std::path::Path;
use std::sync::{Arc, Mutex};

use tokio::runtime::Handle;

use super::blobs::{self, Idle, Store};
use super::{BlobLocation, RelayHome, store};
use crate::engine::RelayEngine;
use crate::engine::blob::{self, Blob, BlobStore, BundledPieces, RelayAccess};
use crate::shell::{Folder, blocking};
use crate::{BackupDrill, Error, ErrorKind, Imported, Result};

impl RelayHome {
    /// Copies the home as of now, with its private keys and its attachments, into a new folder. The relay is not held up.
    /// The copy needs no database and no S3, even if this home does. No invite or device link works there.
    pub async fn back_up(&self, folder: impl AsRef<Path>) -> Result<()> {
        let copy = Folder::at(folder.as_ref())?;
        if copy.is_home() || copy.store_file().exists() {
            let message =
                format!("{} is a home already; give a new folder", folder.as_ref().display());
            return Err(ErrorKind::AlreadyExists.because(message));
        }
        let (had_folder, had_blobs) = (copy.exists(), copy.blobs().exists());
        self.copy_to(&copy).await.inspect_err(|_| {
            if !had_blobs {
                let _ = std::fs::remove_dir_all(copy.blobs());
            }
            copy.discard(!had_folder);
        })
    }

    /// Restores a backup into a scratch home, checks that, and reports what it lacks of this home. It fails for a backup
    /// that has no root key. The scratch home is a private folder in this one, and takes as much room as the backup.
    pub async fn drill(&self, backup: impl AsRef<Path>) -> Result<BackupDrill> {
        self.with(|_| Ok(())).await?;
        let home = self.0.database().with_file_name("");
        let scratch = tempfile::Builder::new().prefix("drill-").tempdir_in(&home);
        let scratch = scratch.map_err(|why| Error::file("make a folder in", &home, why))?;
        self.drill_in(backup.as_ref(), &scratch.path().join("home")).await
    }

    /// Merges the logs of a bundle that a device has exported, and stores those of its attachments that the relay lacks and
    /// has not deleted. Of a damaged bundle it takes what is intact, and says so.
    pub async fn import(&self, bundle: impl AsRef<Path>) -> Result<Imported> {
        let (path, folder, runtime) =
            (bundle.as_ref().to_owned(), self.0.clone(), Handle::current());
        let read = move || {
            File::open(&path).map(BufReader::new).map_err(|why| Error::file("read", &path, why))
        };
        blocking(move || {
            let mut engine = open(&folder)?;
            let mut imported = engine.import(&mut read()?)?;
            let (wanted, engine) =
                (blob::blobs_in(&mut read()?)?, Idle(Arc::new(Mutex::new(engine))));
            if !wanted.is_empty() {
                imported.attachments = runtime.block_on(async {
                    let store = Store::open(&blobs::location(&folder, &engine).await?)?;
                    blob::restore(BundledPieces::start(&mut read()?, &wanted)?, &engine, &store)
                        .await
                })?;
            }
            Ok(imported)
        })
        .await
    }

    /// Makes this mirror the organisation's relay, with the root key from any backup of that. It keeps its own logs and
    /// attachments. Stop the mirror first, and never start the old relay again.
    pub async fn promote(&self, backup: impl AsRef<Path>) -> Result<()> {
        let backup = Folder::at(backup.as_ref())?;
        self.with(move |engine| engine.promote(&mut open(&backup)?)).await
    }

    async fn drill_in(&self, backup: &Path, scratch: &Path) -> Result<BackupDrill> {
        Self::at(backup)?.back_up(scratch).await?;
        let restored = Self::at(scratch)?;
        let (folder, store) =
            (restored.0.clone(), Store::open(&BlobLocation::Folder(restored.0.blobs()))?);
        let mut drill = self.with(move |engine| engine.compare(&mut open(&folder)?)).await?;
        for blob in self.with(stored_blobs).await? {
            drill.attachments += u64::from(store.list(blob).await?.len() <= blob.parts() as usize);
        }
        Ok(drill)
    }

    async fn copy_to(&self, copy: &Folder) -> Result<()> {
        let made = copy.clone();
        let engine = self.with(move |engine| {
            engine.back_up(made.created()?)?;
            let mut copy = RelayEngine::open(made.existing()?, false)?;
            copy.void_links().map(|()| copy)
        });
        let engine = Idle(Arc::new(Mutex::new(engine.await?)));
        let source = blobs::location(&self.0, &engine).await?;
        engine.with(|engine| engine.set_blob_location(None)).await?;
        blobs::copy_all(&engine, &source, &Store::open(&BlobLocation::Folder(copy.blobs()))?).await
    }
}

fn open(home: &Folder) -> Result<RelayEngine> {
    RelayEngine::open(store::existing(home)?, false)
}

fn stored_blobs(engine: &mut RelayEngine) -> Result<BTreeSet<Blob>> {
    let (mut all, mut after) = (BTreeSet::new(), None);
    loop {
        let page = engine.stored_blobs(after)?;
        let Some(last) = page.last() else { return Ok(all) };
        after = Some(*last);
        all.extend(page);
    }
}
