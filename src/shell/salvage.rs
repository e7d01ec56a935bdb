//! Putting a salvaged database in the place of a damaged one.

use std::fs::{self, File};
use std::io::{self, Seek, Write};
use std::path::PathBuf;

use redb::{Database, DatabaseError};
use zeroize::Zeroizing;

use super::folder::open_database;
use super::{Folder, files, system_platform};
use crate::engine::store::salvage::{self, Condition};
use crate::engine::store::{Embedded, Ending, Scope, Store};
use crate::engine::{Disk, Platform};
use crate::{Error, ErrorKind, Result};

/// What is left of a damaged database, in a new file beside it. That is deleted unless it is [kept](Self::keep).
pub(crate) struct Salvaged {
    disk: SalvagedDisk,
    damaged: File,
    /// What is lost and does not follow from the logs, for people.
    pub(crate) losses: Vec<String>,
}

/// The new database, with the home's key file.
#[derive(Clone)]
struct SalvagedDisk {
    folder: Folder,
    database: PathBuf,
}

impl Salvaged {
    /// Salvages the home's database, if it has a damaged page. To `replace` it, no other process may have it open.
    pub(crate) fn if_damaged(folder: &Folder, replace: bool) -> Result<Option<Self>> {
        let path = folder.database();
        let mut damaged = (File::options().read(true).write(replace).open(&path))
            .map_err(|why| Error::file("open", &path, why))?;
        if !is_damaged(folder, &mut damaged)? {
            return Ok(None);
        }
        let database = if replace {
            lock_out_others(&damaged).map_err(|_| {
                ErrorKind::NotYet
                    .because("the home is open in another process; stop that, and repair it again")
            })?;
            folder.salvaged()
        } else {
            folder.salvaged().with_extension(format!("{:08x}.salvaged", rand::random::<u32>()))
        };
        let disk = SalvagedDisk { folder: folder.clone(), database };
        let mut salvaged = Self { disk, damaged, losses: Vec::new() };
        files::private().truncate(true).open(&salvaged.disk.database).map_err(Error::storage)?;
        salvaged.losses =
            salvage::salvage(&mut salvaged.damaged, &folder.read_spare(), &mut salvaged.disk)?;
        Ok(Some(salvaged))
    }

    pub(crate) fn platform(&self) -> Platform {
        system_platform(Box::new(self.disk.clone()))
    }

    /// Makes it the home's database. A crash leaves the one or the other in place.
    pub(crate) fn keep(mut self) -> Result<()> {
        let (database, aside) = (self.disk.folder.database(), self.disk.folder.damaged());
        let mut replace = || {
            files::if_found(fs::remove_file(&aside))?;
            // A file system without links keeps no damaged file, which only an expert would look into.
            let _ = fs::hard_link(&database, &aside);
            fs::rename(&self.disk.database, &database)?;
            files::sync_parent(&database)?;
            // A process that has opened the old file and waits for its lock must not go on with it.
            self.damaged.rewind()?;
            self.damaged.write_all(b"gone")
        };
        replace().map_err(Error::storage)
    }
}

impl Drop for Salvaged {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.disk.database);
    }
}

impl Disk for SalvagedDisk {
    fn open_database(&mut self) -> Result<Database, DatabaseError> {
        open_database(&self.database)
    }

    fn read_keys(&mut self) -> io::Result<Option<Zeroizing<Vec<u8>>>> {
        self.folder.read_keys()
    }

    fn write_keys(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.folder.write_keys(bytes)
    }
}

/// redb is kept away from a damaged file where that can be done, since it might write over more of it.
fn is_damaged(folder: &Folder, file: &mut File) -> Result<bool> {
    let mut condition = salvage::verify(file)?;
    if condition == Condition::Unsettled {
        // While this transaction lasts, nobody commits.
        let locked =
            Embedded::new(Box::new(folder.clone())).transact(&Scope::default(), &mut |_| {
                condition = salvage::verify(file)?;
                Ok(Ending::Discard)
            });
        if locked.is_err() {
            condition = salvage::verify(file)?;
        }
    }
    Ok(condition == Condition::Damaged)
}

/// Locks the whole file. That fails while redb has it open anywhere, since redb then holds a lock on some of its bytes.
fn lock_out_others(file: &File) -> io::Result<()> {
    #[cfg(unix)]
    return Ok(rustix::fs::fcntl_lock(file, rustix::fs::FlockOperation::NonBlockingLockExclusive)?);
    #[cfg(not(unix))]
    return Ok(file.try_lock()?);
}
