//! Writing and syncing a large file on other threads, so that the disk works while the next bytes are being made.

use std::fs::File;
use std::io::{self, Write};
use std::sync::mpsc::{Receiver, Sender, SyncSender, channel, sync_channel};
use std::thread::{self, ScopedJoinHandle};

use crate::{Error, Result};

/// How many writes may wait for the thread that makes them.
const MAX_QUEUED: usize = 2;

/// The most bytes that one of those takes: a part of a blob, with its tag.
const MAX_WRITE_LEN: usize = crate::engine::blob::Blob::MAX_PIECE_LEN as usize;

/// How many bytes are written before the disk is asked to take them.
const SYNC_LEN: usize = 32 * 1024 * 1024;

/// A writer that hands its bytes to another thread. Its buffers are not zeroed, so give it only ciphertext.
pub(crate) struct WriteBehind {
    full: SyncSender<Vec<u8>>,
    emptied: Receiver<Vec<u8>>,
}

/// Has `work` write to `file`, and makes all of that durable. A failure of the disk is reported before one of `work`, which
/// it may have caused.
pub(crate) fn write_behind<T>(
    file: &File,
    work: impl FnOnce(WriteBehind) -> Result<T>,
) -> Result<T> {
    let ((full, queued), (recycle, emptied)) = (sync_channel(MAX_QUEUED), channel());
    let (ask_for_sync, syncs) = sync_channel(1);
    thread::scope(|scope| {
        let write = move || write_queued(file, &queued, &recycle, &ask_for_sync);
        let sync = move || syncs.iter().try_for_each(|()| file.sync_data());
        let writer = thread::Builder::new().spawn_scoped(scope, write);
        let syncer = thread::Builder::new().spawn_scoped(scope, sync);
        let outcome = work(WriteBehind { full, emptied });
        join(writer).and(join(syncer)).map_err(Error::storage)?;
        outcome.and_then(|value| file.sync_all().map(|()| value).map_err(Error::storage))
    })
}

impl Write for WriteBehind {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let (mut buffer, len) =
            (self.emptied.try_recv().unwrap_or_default(), bytes.len().min(MAX_WRITE_LEN));
        buffer.extend_from_slice(&bytes[..len]);
        self.full.send(buffer).map(|()| len).map_err(|_| io::ErrorKind::BrokenPipe.into())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn write_queued(
    mut file: &File,
    queued: &Receiver<Vec<u8>>,
    recycle: &Sender<Vec<u8>>,
    ask_for_sync: &SyncSender<()>,
) -> io::Result<()> {
    let mut unsynced = 0;
    for mut buffer in queued {
        file.write_all(&buffer)?;
        unsynced += buffer.len();
        if unsynced >= SYNC_LEN {
            unsynced = 0;
            // If one is waiting already, it covers these bytes too. A failure shows at the end.
            let _ = ask_for_sync.try_send(());
        }
        buffer.clear();
        let _ = recycle.send(buffer);
    }
    Ok(())
}

fn join(thread: io::Result<ScopedJoinHandle<'_, io::Result<()>>>) -> io::Result<()> {
    thread?.join().unwrap_or_else(|_| Err(io::ErrorKind::Other.into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn all_that_is_written_reaches_the_file_in_order() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let data: Vec<_> = (0..5 * MAX_WRITE_LEN + 7).map(|at| (at % 251) as u8).collect();
        write_behind(file.as_file(), |mut out| out.write_all(&data).map_err(Error::storage))
            .unwrap();
        assert!(std::fs::read(file.path()).unwrap() == data);
    }

    #[cfg(target_os = "linux")]
    #[test]
    fn a_full_disk_is_reported_as_that_however_much_is_written() {
        let full = File::options().write(true).open("/dev/full").unwrap();
        for writes in [1, 100] {
            let outcome = write_behind(&full, |mut out| {
                (0..writes).try_for_each(|_| out.write_all(b"sealed")).map_err(Error::storage)
            });
            let expected = Error::storage(io::Error::from(io::ErrorKind::StorageFull));
            let error = outcome.unwrap_err();
            assert_eq!((error.kind(), error.remedies()), (expected.kind(), expected.remedies()));
            assert!(!expected.remedies().is_empty());
        }
    }
}
