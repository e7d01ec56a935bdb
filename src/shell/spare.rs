//! Keeping a home's spare pages fresh. A repair takes from them what no peer can supply.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use redb::ReadableDatabase;

use super::disk::plaintext;
use super::{Folder, files};
use crate::engine::Disk;
use crate::engine::lock::{Lock, SECTOR_LEN};
use crate::engine::store::salvage::{MAX_SPARE_LEN, refresh_spare};
use crate::{Error, Result};

/// The pause between two refreshes. It doubles, since a new home changes most.
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

/// Refreshes the spare pages now and then while a home is open, and before it is closed.
pub(crate) struct SpareKeeper {
    folder: Folder,
    is_relay: bool,
    refreshed: Instant,
    pause: Duration,
    /// The thread of the last refresh in the background.
    background: Option<JoinHandle<()>>,
}

impl SpareKeeper {
    pub(crate) fn new(folder: Folder, is_relay: bool) -> Self {
        let mut keeper = Self {
            folder,
            is_relay,
            refreshed: Instant::now(),
            pause: FIRST_PAUSE,
            background: None,
        };
        // A relay runs until it is killed, and may never get to close its home.
        if is_relay || !keeper.folder.spare().exists() {
            keeper.refresh();
        }
        keeper
    }

    pub(super) fn refresh_if_due(&mut self) {
        if self.refreshed.elapsed() >= self.pause {
            if !self.is_relay || self.refresh_in_background().is_none() {
                self.refresh();
            }
            (self.refreshed, self.pause) = (Instant::now(), LONGEST_PAUSE.min(self.pause * 2));
        }
    }

    /// A failure, such as a full disk, leaves the earlier copies in place.
    pub(super) fn refresh(&mut self) {
        self.background.take().map(JoinHandle::join);
        refresh_or_log(&self.folder, self.is_relay);
    }

    /// Has another thread do it, since a large directory takes long enough to hold up all deliveries. None if that cannot
    /// be done, as in a home that takes only one handle.
    fn refresh_in_background(&mut self) -> Option<()> {
        if self.background.as_ref().is_none_or(JoinHandle::is_finished) {
            let (mut folder, is_relay) = (self.folder.clone(), self.is_relay);
            let database = folder.open_for_reading()?;
            let refresh = move || {
                // While this lasts, no commit reuses a page that is being copied.
                let _snapshot = database.begin_read();
                refresh_or_log(&folder, is_relay);
            };
            self.background = Some(
                std::thread::Builder::new().name("ampoule-spare".to_owned()).spawn(refresh).ok()?,
            );
        }
        Some(())
    }
}

fn refresh_or_log(folder: &Folder, is_relay: bool) {
    if let Err(error) = folder.refresh_spare(is_relay) {
        tracing::debug!("the spare pages are not refreshed: {error}");
    }
}

impl Folder {
    /// As much as can be read of the spare pages.
    pub(super) fn read_spare(&self) -> Vec<u8> {
        let mut spare = Vec::new();
        let _ = self.open_spare().take(MAX_SPARE_LEN).read_to_end(&mut spare);
        spare
    }

    /// The new file is not flushed to the disk: each of its pages is verified before it is used.
    pub(crate) fn refresh_spare(&self, is_relay: bool) -> Result<()> {
        let database =
            File::open(self.database()).map_err(|why| Error::in_home(&self.database(), why))?;
        let Some(mut spare) =
            refresh_spare(&mut self.plain_database(database), self.open_spare(), is_relay)?
        else {
            return Ok(());
        };
        if let Some(lock) = &self.lock {
            spare.resize(spare.len().next_multiple_of(SECTOR_LEN), 0);
            lock.spare().encrypt(0, &mut spare);
        }
        // The name is fixed, so that crashes leave at most one such file. Two writers at once spoil only some copies.
        let new = self.new_spare();
        let written = files::create_anew(&new).and_then(|mut file| file.write_all(&spare));
        (written.and_then(|()| fs::rename(&new, self.spare())))
            .inspect_err(|_| drop(fs::remove_file(&new)))
            .map_err(|why| Error::in_home(&self.spare(), why))
    }

    fn open_spare(&self) -> Box<dyn Read> {
        match File::open(self.spare()) {
            Ok(file) => plaintext(file, self.lock.as_ref().map(Lock::spare)),
            Err(_) => Box::new(io::empty()),
        }
    }
}

#[cfg(test)]
mod tests {
    use redb::{Database, TableDefinition};

    use super::*;
    use crate::shell::folder::CAN_SHARE;

    fn write_row(database: &Database, key: u8) {
        let change = database.begin_write().unwrap();
        change.open_table(TableDefinition::<u8, u8>::new("rows")).unwrap().insert(key, 0).unwrap();
        change.commit().unwrap();
    }

    #[test]
    fn a_relay_refreshes_them_on_another_thread_where_its_home_can_be_shared() {
        for is_exclusive in [!CAN_SHARE, true] {
            let home = tempfile::tempdir().unwrap();
            let mut folder = Folder::at(home.path()).unwrap();
            folder.is_exclusive = is_exclusive;
            File::create(folder.database()).unwrap();
            let database = folder.open_database().unwrap();
            write_row(&database, 1);
            let mut keeper = SpareKeeper::new(folder.clone(), true);
            let before = folder.read_spare();

            write_row(&database, 2);
            keeper.pause = Duration::ZERO;
            keeper.refresh_if_due();
            assert_eq!(keeper.background.is_some(), !is_exclusive);
            keeper.background.take().into_iter().for_each(|thread| thread.join().unwrap());
            assert!(!before.is_empty() && folder.read_spare() != before);
        }
    }
}
