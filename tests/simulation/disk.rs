//! A home's two files in memory, with failures and with crashes that lose what was not synced.

use std::io;
use std::sync::{Arc, Mutex, MutexGuard};

use ampoule::engine::Disk;
use ampoule_amp::Keyring;
use ampoule_jose::PrivateKey;
use rand::RngExt;
use rand::rngs::StdRng;
use redb::{BackendError, Database, DatabaseError, StorageBackend};
use serde::de::IgnoredAny;
use zeroize::Zeroizing;

/// The key file has this much before its secrets, and this much after.
const KEYS_HEADER_LEN: usize = "ampoule keys\n".len() + 2;
const KEYS_CHECKSUM_LEN: usize = 16;

#[derive(Clone, Debug, Default)]
pub struct VirtualDisk {
    files: Arc<Mutex<Files>>,
    /// Which run of the machine this handle belongs to. A crashed one can write no more.
    boot: u64,
}

#[derive(Clone, Debug, Default)]
pub struct Files {
    pub database: Vec<u8>,
    /// Every version that the key file has had, the present one last.
    pub keys: Vec<Vec<u8>>,
    /// Each write since the last sync: where, what was there, and what is there now.
    unsynced: Vec<(usize, Vec<u8>, Vec<u8>)>,
    /// After how many more writes, syncs and renames they all fail.
    pub fuse: Option<u64>,
    pub blown: bool,
    pub syncs: u64,
    /// Whether it tells the engine that another process writes. Nothing is really locked.
    pub has_other_writer: bool,
    boot: u64,
}

impl VirtualDisk {
    pub fn files(&self) -> MutexGuard<'_, Files> {
        self.files.lock().unwrap()
    }

    /// The disk after a power cut, on which each unsynced write is there or not.
    pub fn crash(&mut self, rng: &mut StdRng) {
        let mut files = self.files.lock().unwrap();
        let (unsynced, kept) =
            (std::mem::take(&mut files.unsynced), rng.random_range(0..=2) as f64 / 2.0);
        let undone = unsynced.iter().rev().map(|(at, old, _)| (at, old));
        let redone =
            unsynced.iter().filter(|_| rng.random_bool(kept)).map(|(at, _, new)| (at, new));
        for (at, bytes) in undone.chain(redone) {
            if let Some(place) = files.database.get_mut(*at..at + bytes.len()) {
                place.copy_from_slice(bytes);
            }
        }
        (files.fuse, files.blown, files.boot) = (None, false, files.boot + 1);
        self.boot = files.boot;
    }

    /// A copy of both files as they are now.
    pub fn copy(&self) -> Self {
        let files = Files { fuse: None, blown: false, boot: 0, ..self.files().clone() };
        Self { files: Arc::new(Mutex::new(files)), boot: 0 }
    }

    pub fn keyring(&self) -> Keyring {
        keyring_in(self.files().keys.last().unwrap())
    }

    /// The session key in a relay's key file.
    pub fn relay_key(&self) -> PrivateKey {
        let files = self.files();
        let file = files.keys.last().unwrap();
        let secrets = &file[KEYS_HEADER_LEN..file.len() - KEYS_CHECKSUM_LEN];
        rmp_serde::from_slice::<(IgnoredAny, _, IgnoredAny, IgnoredAny)>(secrets).unwrap().1
    }

    pub fn keyrings(&self) -> Vec<Keyring> {
        self.files().keys.iter().map(|file| keyring_in(file)).collect()
    }

    fn change(&self, change: impl FnOnce(&mut Files)) -> io::Result<()> {
        let mut files = self.files();
        if files.boot != self.boot {
            return Err(io::Error::other("the machine has crashed"));
        } else if files.fuse == Some(0) {
            files.blown = true;
            return Err(io::ErrorKind::StorageFull.into());
        }
        files.fuse = files.fuse.map(|left| left - 1);
        change(&mut files);
        Ok(())
    }
}

impl Disk for VirtualDisk {
    fn open_database(&mut self) -> Result<Database, DatabaseError> {
        redb::Builder::new().set_cache_size(8 << 20).create_with_backend(self.clone())
    }

    fn has_other_writer(&mut self) -> bool {
        self.files().has_other_writer
    }

    fn read_keys(&mut self) -> io::Result<Option<Zeroizing<Vec<u8>>>> {
        Ok(self.files().keys.last().cloned().map(Into::into))
    }

    /// It can fail before the rename, or after it.
    fn write_keys(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.change(|files| files.keys.push(bytes.to_vec()))?;
        self.change(|_| ())
    }
}

impl StorageBackend for VirtualDisk {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.files().database.len() as u64)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let files = self.files();
        let bytes = files.database.get(offset as usize..offset as usize + out.len());
        out.copy_from_slice(bytes.ok_or(BackendError::Io(io::ErrorKind::UnexpectedEof.into()))?);
        Ok(())
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        self.change(|files| files.database.resize(len as usize, 0)).map_err(BackendError::Io)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        let sync =
            |files: &mut Files| (files.unsynced, files.syncs) = (Vec::new(), files.syncs + 1);
        self.change(sync).map_err(BackendError::Io)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        let write = |files: &mut Files| {
            let place = &mut files.database[offset as usize..][..data.len()];
            files.unsynced.push((offset as usize, place.to_vec(), data.to_vec()));
            place.copy_from_slice(data);
        };
        self.change(write).map_err(BackendError::Io)
    }
}

fn keyring_in(file: &[u8]) -> Keyring {
    let secrets = &file[KEYS_HEADER_LEN..file.len() - KEYS_CHECKSUM_LEN];
    rmp_serde::from_slice::<(Keyring, IgnoredAny, IgnoredAny, IgnoredAny, IgnoredAny)>(secrets)
        .unwrap()
        .0
}
