//! A home's files in the origin's private file system.
//!
//! A browser cannot rename a file without waiting, so the key file takes turns between two. Each holds
//!
//! ```text
//! version 1 ‖ turn, in 8 bytes ‖ BLAKE3 of the turn and the rest ‖ the key file of a locked home
//! ```
//!
//! The sound one with the higher turn counts, and the other is emptied.

use std::io;

use ampoule_engine::lock::{EncryptedBackend, Lock};
use ampoule_engine::{Disk, Error, ErrorKind, HomeKey, Remedy, Result};
use js_sys::Uint8Array;
use redb::{BackendError, Database, DatabaseError, StorageBackend};
use wasm_bindgen::JsCast;
use zeroize::Zeroizing;

use crate::host::{self, io_error};

const VERSION: u8 = 1;
const CACHE_LEN: usize = 48 * 1024 * 1024;

/// Enough for about half a million roots.
const MAX_KEYS_LEN: u64 = 64 * 1024 * 1024;

/// One of the files that the host has open, in the order of its list.
#[derive(Clone, Copy, Debug)]
pub(crate) enum File {
    Database,
    EvenKeys,
    OddKeys,
    Attachments,
    /// A drill's database.
    Scratch,
}

/// The device's home.
#[derive(Clone)]
pub(crate) struct Home(Lock);

/// A drill's home. Its keys are only in memory.
pub(crate) struct Scratch {
    lock: Lock,
    keys: Option<Zeroizing<Vec<u8>>>,
}

impl Home {
    /// The home that is there.
    pub(crate) async fn existing() -> Result<Self> {
        let none = || ErrorKind::WrongHome.because("this browser has no device here yet");
        Self::find().await?.ok_or_else(|| none().with_remedy(Remedy::Join))
    }

    /// The home that is there, or else a new one.
    pub(crate) async fn created() -> Result<Self> {
        if let Some(home) = Self::find().await? {
            return Ok(home);
        }
        let key = home_key(true).await?.ok_or_else(|| Error::storage("it has made no key"))?;
        let mut home = Self(Lock::generate(&key, &mut *host::rng())?);
        File::Database.set_len(0).map_err(Error::storage)?;
        // A new home has a key file from the start, for the salt in it.
        home.write_keys(&[]).map_err(Error::storage)?;
        Ok(home)
    }

    async fn find() -> Result<Option<Self>> {
        host::get().open_files().await.map_err(|why| Error::storage(io_error(why)))?;
        let Some((turn, file)) = latest_keys().map_err(Error::storage)? else {
            let is_empty = File::Database.len().map_err(Error::storage)? == 0;
            return if is_empty { Ok(None) } else { Err(Error::lost_keys()) };
        };
        // A crash may have left erased secrets in the other file, and a drill's database behind.
        for file in [File::of_turn(turn + 1), File::Scratch] {
            file.clear().map_err(Error::storage)?;
        }
        let lost = || ErrorKind::Locked.because("the browser has deleted the home's key");
        let key = home_key(false).await?.ok_or_else(|| lost().with_remedy(Remedy::Recover))?;
        Ok(Some(Self(Lock::open(&key, &file)?)))
    }
}

impl Disk for Home {
    fn open_database(&mut self) -> Result<Database, DatabaseError> {
        open_locked(File::Database, &self.0)
    }

    /// Closing a tab is a crash to the database.
    fn wants_quick_repair(&self) -> bool {
        true
    }

    fn read_keys(&mut self) -> io::Result<Option<Zeroizing<Vec<u8>>>> {
        let plain = latest_keys()?.map(|(_, file)| self.0.open_keys(&file));
        Ok(plain.transpose().map_err(Error::into_io)?.filter(|plain| !plain.is_empty()))
    }

    fn write_keys(&mut self, plain: &[u8]) -> io::Result<()> {
        let sealed = self.0.seal_keys(plain, &mut *host::rng()).map_err(Error::into_io)?;
        let turn = latest_keys()?.map_or(0, |(turn, _)| turn + 1);
        let (file, number) = (File::of_turn(turn), turn.to_be_bytes());
        file.set_len(0)?;
        file.write(
            0,
            &[&[VERSION], &number[..], checksum(&number, &sealed).as_bytes(), &sealed].concat(),
        )?;
        file.sync()?;
        File::of_turn(turn + 1).clear()
    }
}

impl Scratch {
    pub(crate) fn new() -> Result<Self> {
        let (mut key, mut rng) = (Zeroizing::new([0; 32]), host::rng());
        rng.fill_bytes(&mut *key);
        File::Scratch.clear().map_err(Error::storage)?;
        Ok(Self { lock: Lock::generate(&HomeKey::from_bytes(&key), &mut *rng)?, keys: None })
    }
}

impl Disk for Scratch {
    fn open_database(&mut self) -> Result<Database, DatabaseError> {
        open_locked(File::Scratch, &self.lock)
    }

    fn read_keys(&mut self) -> io::Result<Option<Zeroizing<Vec<u8>>>> {
        Ok(self.keys.clone())
    }

    fn write_keys(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.keys = Some(Zeroizing::new(bytes.to_vec()));
        Ok(())
    }
}

impl File {
    pub(crate) fn clear(self) -> io::Result<()> {
        if self.len()? == 0 { Ok(()) } else { self.set_len(0).and_then(|()| self.sync()) }
    }

    fn of_turn(turn: u64) -> Self {
        if turn.is_multiple_of(2) { Self::EvenKeys } else { Self::OddKeys }
    }

    fn len(self) -> io::Result<u64> {
        host::get().size(self as u32).map(|len| len as u64).map_err(io_error)
    }

    fn read(self, at: u64, into: &mut [u8]) -> io::Result<()> {
        let len = host::get().read(self as u32, at as f64, into).map_err(io_error)?;
        if len == into.len() { Ok(()) } else { Err(io::ErrorKind::UnexpectedEof.into()) }
    }

    fn write(self, at: u64, bytes: &[u8]) -> io::Result<()> {
        let len = host::get().write(self as u32, at as f64, bytes).map_err(io_error)?;
        if len == bytes.len() { Ok(()) } else { Err(io::ErrorKind::StorageFull.into()) }
    }

    fn set_len(self, len: u64) -> io::Result<()> {
        host::get().truncate(self as u32, len as f64).map_err(io_error)
    }

    fn sync(self) -> io::Result<()> {
        host::get().flush(self as u32).map_err(io_error)
    }
}

/// A [`File`] as redb uses it.
#[derive(Debug)]
pub(crate) struct Backend(pub(crate) File);

impl StorageBackend for Backend {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.len()?)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        Ok(self.0.read(offset, out)?)
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        Ok(self.0.set_len(len)?)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(self.0.sync()?)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        Ok(self.0.write(offset, data)?)
    }
}

fn open_locked(file: File, lock: &Lock) -> Result<Database, DatabaseError> {
    let backend = EncryptedBackend::new(Backend(file), lock.database());
    redb::Builder::new().set_cache_size(CACHE_LEN).create_with_backend(backend)
}

async fn home_key(create: bool) -> Result<Option<HomeKey>> {
    let given = host::get().home_key(create).await.map_err(|why| Error::storage(io_error(why)))?;
    Ok(given.dyn_ref::<Uint8Array>().filter(|bytes| bytes.length() == 32).map(|bytes| {
        let mut key = Zeroizing::new([0; 32]);
        bytes.copy_to(&mut *key);
        bytes.fill(0, 0, 32);
        HomeKey::from_bytes(&key)
    }))
}

/// The key file that counts, with its turn.
fn latest_keys() -> io::Result<Option<(u64, Vec<u8>)>> {
    Ok(read_turn(File::EvenKeys)?.max(read_turn(File::OddKeys)?))
}

fn read_turn(file: File) -> io::Result<Option<(u64, Vec<u8>)>> {
    let mut bytes = vec![0; file.len()?.min(MAX_KEYS_LEN) as usize];
    file.read(0, &mut bytes)?;
    if let Some(version) = bytes.first().filter(|version| **version > VERSION) {
        return Err(Error::newer("home", version).into_io());
    }
    let sound = || {
        let (number, rest) = bytes.strip_prefix(&[VERSION])?.split_first_chunk()?;
        let (sum, sealed) = rest.split_first_chunk::<32>()?;
        (checksum(number, sealed) == *sum).then(|| (u64::from_be_bytes(*number), sealed.to_vec()))
    };
    Ok(sound())
}

fn checksum(turn: &[u8; 8], sealed: &[u8]) -> blake3::Hash {
    blake3::Hasher::new().update(turn).update(sealed).finalize()
}
