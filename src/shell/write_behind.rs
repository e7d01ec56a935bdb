//! Syncing a large file on a second thread, so that the disk works while the next bytes are being made.

use std::fs::File;
use std::io::{self, Write};
use std::sync::mpsc::{SyncSender, sync_channel};
use std::thread;

use crate::{Error, Result};

/// How many bytes are written before the disk is asked to take them.
const SYNC_LEN: usize = 32 * 1024 * 1024;

/// A writer that has another thread sync what it has written so far.
pub(crate) struct WriteBehind<'f> {
    file: &'f File,
    unsynced: usize,
    syncs: SyncSender<()>,
}

/// Has `work` write to `file`, and makes all of that durable.
pub(crate) fn write_behind<T>(
    file: &File,
    work: impl FnOnce(WriteBehind<'_>) -> Result<T>,
) -> Result<T> {
    let (syncs, wanted) = sync_channel(1);
    thread::scope(|scope| {
        let sync = move || wanted.iter().try_for_each(|()| file.sync_data());
        let syncer = thread::Builder::new().spawn_scoped(scope, sync).map_err(Error::storage)?;
        let outcome = work(WriteBehind { file, unsynced: 0, syncs })?;
        let synced = syncer.join().unwrap_or_else(|_| Err(io::ErrorKind::Other.into()));
        synced.and_then(|()| file.sync_all()).map_err(Error::storage).map(|()| outcome)
    })
}

impl Write for WriteBehind<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let len = self.file.write(bytes)?;
        self.unsynced += len;
        if self.unsynced >= SYNC_LEN {
            self.unsynced = 0;
            // If one is waiting already, it covers these bytes too. A failure shows at the end.
            let _ = self.syncs.try_send(());
        }
        Ok(len)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
