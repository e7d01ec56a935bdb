//! A home that is only in memory.

use std::io;

use redb::backends::InMemoryBackend;
use redb::{Database, DatabaseError};
use zeroize::Zeroizing;

use crate::Disk;

/// A home that lasts as long as its engine, for tests and examples.
#[derive(Default)]
pub struct MemoryDisk {
    is_opened: bool,
    keys: Option<Zeroizing<Vec<u8>>>,
}

impl Disk for MemoryDisk {
    /// It fails the second time, since the contents have gone with the first database.
    fn open_database(&mut self) -> Result<Database, DatabaseError> {
        if std::mem::replace(&mut self.is_opened, true) {
            return Err(DatabaseError::DatabaseAlreadyOpen);
        }
        redb::Builder::new().create_with_backend(InMemoryBackend::new())
    }

    fn read_keys(&mut self) -> io::Result<Option<Zeroizing<Vec<u8>>>> {
        Ok(self.keys.clone())
    }

    fn write_keys(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.keys = Some(Zeroizing::new(bytes.to_vec()));
        Ok(())
    }
}
