//! Putting a salvaged database in the place of a damaged one.

use std::fs::{self, File};
use std::io::{self, Seek, Write};
use std::path::PathBuf;

use redb::{Database, DatabaseError};
use zeroize::Zeroizing;

use super::relock::Exclusion;
use super::{Folder, files, system_platform};
use crate::engine::store::salvage::{self, Condition, DatabaseFile};
use crate::engine::store::{Embedded, Ending, Scope, Store};
use crate::engine::{Disk, Platform};
use crate::{Error, ErrorKind, Result};

/// What is left of a damaged database, in a new file beside it. That is deleted unless it is [kept](Self::keep).
pub(crate) struct Salvaged {
    disk: SalvagedDisk,
    damaged: File,
    _exclusion: Option<Exclusion>,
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
        let damaged = File::options().read(true).write(replace).open(&path);
        let cloned = damaged.and_then(|file| Ok((file.try_clone()?, file)));
        let (reader, damaged) = cloned.map_err(|why| Error::file("open", &path, why))?;
        let mut reader = folder.plain_database(reader);
        if !is_damaged(folder, &mut reader)? {
            return Ok(None);
        }
        let (database, _exclusion) = if replace {
            let in_use = || {
                ErrorKind::NotYet
                    .because("the home is open in another process; stop that, and repair it again")
            };
            (folder.salvaged(), Some(folder.try_to_exclude_others()?.ok_or_else(in_use)?))
        } else {
            (
                folder.salvaged().with_extension(format!("{:08x}.salvaged", rand::random::<u32>())),
                None,
            )
        };
        let disk = SalvagedDisk { folder: folder.clone(), database };
        let mut salvaged = Self { disk, damaged, _exclusion, losses: Vec::new() };
        let path = &salvaged.disk.database;
        files::create_anew(path).map_err(|why| Error::in_home(path, why))?;
        salvaged.losses = salvage::salvage(&mut reader, &folder.read_spare(), &mut salvaged.disk)?;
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
        replace().map_err(|why| Error::in_home(&database, why))
    }
}

impl Drop for Salvaged {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.disk.database);
    }
}

impl Disk for SalvagedDisk {
    fn open_database(&mut self) -> Result<Database, DatabaseError> {
        self.folder.open_database_at(&self.database)
    }

    fn read_keys(&mut self) -> io::Result<Option<Zeroizing<Vec<u8>>>> {
        self.folder.read_keys()
    }

    fn write_keys(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.folder.write_keys(bytes)
    }
}

/// redb is kept away from a damaged file where that can be done, since it might write over more of it.
fn is_damaged(folder: &Folder, file: &mut dyn DatabaseFile) -> Result<bool> {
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
