//! Locking a home, unlocking it, or changing its key. All three write its two files anew.
//!
//! 1. The next key file is written, and then the next database.
//! 2. The next key file takes the place of the present one. That decides it.
//! 3. The next database takes its place too.
//!
//! So a next database without a next key file beside it is the one that counts, and whoever opens the home finishes step 3.

use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::ops::Bound::Unbounded;
use std::path::Path;

use redb::StorageBackend;

use super::database_file::DatabaseFile;
use super::disk::write_key_file;
use super::{Folder, files};
use crate::engine::Disk;
use crate::engine::lock::{Lock, SECTOR_LEN};
use crate::{Error, Result};

/// How much is copied at a time.
const CHUNK_LEN: usize = 64 * SECTOR_LEN;

/// Keeps all other processes out of a home until it is dropped.
pub(super) struct Exclusion(DatabaseFile);

impl Folder {
    /// Puts the home under `lock`, or under none. It waits until no other process has the home open.
    pub(crate) fn relock(&mut self, lock: Option<&Lock>) -> Result<()> {
        let _exclusion = self.exclude_others()?;
        self.check_lock()?;
        self.replace_files(lock).map_err(Error::storage).inspect_err(|_| self.abandon_relock())
    }

    /// Finishes a change of the lock that a crash has cut short after it was decided.
    pub(super) fn finish_relock(&self) -> io::Result<()> {
        let (next, database) = (self.next_database(), self.database());
        if next.exists() && !self.next_keys().try_exists()? {
            files::if_found(fs::rename(&next, &database))?;
            files::sync_parent(&database)?;
        }
        Ok(())
    }

    /// Deletes what a change of the lock has left that a crash has cut short before it was decided. That may be plaintext.
    pub(crate) fn clear_failed_relock(&self) {
        if self.next_keys().exists()
            && let Ok(Some(_exclusion)) = self.try_to_exclude_others()
        {
            self.abandon_relock();
        }
    }

    pub(super) fn exclude_others(&self) -> Result<Exclusion> {
        self.writers().wait_for(|| self.try_to_exclude_others())?
    }

    pub(super) fn try_to_exclude_others(&self) -> Result<Option<Exclusion>> {
        let path = self.database();
        let file = File::options()
            .read(true)
            .write(true)
            .open(&path)
            .map_err(|why| Error::in_home(&path, why))?;
        let file = DatabaseFile::new(&path, file, self.writers());
        let is_held = file.try_lock_range(Unbounded, Unbounded).map_err(Error::storage)?;
        Ok(is_held.then(|| Exclusion(file)))
    }

    fn replace_files(&mut self, lock: Option<&Lock>) -> io::Result<()> {
        let (database, keys) = (self.database(), self.keys());
        let secrets = self.read_keys()?.ok_or_else(|| Error::lost_keys().into_io())?;
        let [old_database, old_keys] = [&database, &keys]
            .map(|path| files::named(path, File::options().read(true).write(true).open(path)));
        let (old_database, old_keys) = (old_database?, old_keys?);
        self.abandon_relock();
        write_key_file(&self.next_keys(), &secrets, lock)?;
        files::sync_parent(&keys)?;
        let source = self.plain_database(old_database.try_clone()?);
        files::named(&self.next_database(), copy(source, &self.next_database(), lock))?;
        self.by_products().iter().try_for_each(|path| files::named(path, files::shred(path)))?;
        files::sync_parent(&keys)?;

        files::named(
            &keys,
            fs::rename(self.next_keys(), &keys).and_then(|()| files::sync_parent(&keys)),
        )?;
        files::named(&database, self.finish_relock())?;
        // This also stops a process that has opened the old database, and is about to lock it.
        [old_keys, old_database].into_iter().for_each(files::overwrite_unlinked);
        Ok(())
    }

    fn abandon_relock(&self) {
        // In this order, since a next database alone would count.
        if self.next_keys().exists()
            && files::shred(&self.next_database())
                .and_then(|()| files::sync_parent(&self.keys()))
                .is_ok()
        {
            let _ = files::shred(&self.next_keys());
        }
    }
}

impl Drop for Exclusion {
    fn drop(&mut self) {
        let _ = self.0.close();
    }
}

/// Writes a database again, and leaves holes where it has zeros.
fn copy(mut from: impl Read, to: &Path, lock: Option<&Lock>) -> io::Result<()> {
    let (mut file, cipher) = (files::create_anew(to)?, lock.map(Lock::database));
    let (mut chunk, mut offset) = (Vec::with_capacity(CHUNK_LEN), 0);
    while from.by_ref().take(CHUNK_LEN as u64).read_to_end(&mut chunk)? > 0 {
        if chunk.chunks(SECTOR_LEN).any(|sector| sector != [0; SECTOR_LEN]) {
            cipher.iter().for_each(|cipher| cipher.encrypt(offset, &mut chunk));
            file.seek(SeekFrom::Start(offset))?;
            file.write_all(&chunk)?;
        }
        offset += chunk.len() as u64;
        chunk.clear();
    }
    file.set_len(offset).and_then(|()| file.sync_all())
}
