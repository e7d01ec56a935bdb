//! A storage backend for redb that joins the writes of neighbouring pages.
//!
//! redb writes a commit's pages one by one and in no order. Sorted and joined, those of a large commit take the system
//! less than half the time to write and to sync.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::{Mutex, MutexGuard, PoisonError};

use redb::{BackendError, StorageBackend};

use crate::Error;

/// The most bytes that are held back, and the most that go into one write.
const MAX_PENDING_LEN: usize = 16 * 1024 * 1024;
const MAX_RUN_LEN: usize = 512 * 1024;

type Result<T> = std::result::Result<T, BackendError>;

/// Holds writes back until their order could matter: to a sync, a write of the header, an access to the same bytes, or
/// the release of a lock, after which another process may use those pages.
#[derive(Debug)]
pub(super) struct CoalescingBackend<B> {
    inner: B,
    pending: Mutex<Pending>,
}

#[derive(Debug, Default)]
struct Pending {
    /// By their offsets. No two overlap.
    writes: BTreeMap<u64, Vec<u8>>,
    len: usize,
    /// Why some have been lost. Every later call fails with it, since redb takes them for written, and ignores the
    /// errors of some calls.
    failure: Option<Error>,
}

impl<B: StorageBackend> CoalescingBackend<B> {
    pub(super) fn new(inner: B) -> Self {
        Self { inner, pending: Mutex::default() }
    }

    fn pending(&self) -> MutexGuard<'_, Pending> {
        self.pending.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl<B: StorageBackend> StorageBackend for CoalescingBackend<B> {
    fn write(&self, offset: u64, data: &[u8]) -> Result<()> {
        let mut pending = self.pending();
        if offset == 0 || data.len() > MAX_RUN_LEN {
            return pending.flush(&self.inner).and_then(|()| self.inner.write(offset, data));
        } else if pending.len >= MAX_PENDING_LEN || pending.affects(offset, data.len()) {
            pending.flush(&self.inner)?;
        }
        pending.len += data.len();
        pending.writes.insert(offset, data.to_vec());
        Ok(())
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        let mut pending = self.pending();
        if pending.affects(offset, out.len()) {
            pending.flush(&self.inner)?;
        }
        drop(pending);
        self.inner.read(offset, out)
    }

    fn sync_data(&self) -> Result<()> {
        self.pending().flush(&self.inner)?;
        self.inner.sync_data()
    }

    fn set_len(&self, len: u64) -> Result<()> {
        self.pending().flush(&self.inner)?;
        self.inner.set_len(len)
    }

    /// redb writes only within the length that it has set.
    fn len(&self) -> Result<u64> {
        self.inner.len()
    }

    fn close(&self) -> Result<()> {
        let flushed = self.pending().flush(&self.inner);
        flushed.and(self.inner.close())
    }

    fn unlock_range(&self, start: Bound<u64>, end: Bound<u64>) -> Result<()> {
        let _ = self.pending().flush(&self.inner);
        self.inner.unlock_range(start, end)
    }

    crate::engine::delegate_locks!(inner: try_lock_range -> bool, try_lock_shared_range -> bool, query_lock_range -> bool);
    crate::engine::delegate_locks!(inner: lock_range -> (), lock_shared_range -> ());
}

impl Pending {
    /// Whether these bytes of the file may not be what has been written to them.
    fn affects(&self, offset: u64, len: usize) -> bool {
        let last = self.writes.range(..offset + len as u64).next_back();
        self.failure.is_some()
            || last.is_some_and(|(start, data)| start + data.len() as u64 > offset)
    }

    /// Nothing is pending afterwards, even if it fails.
    fn flush(&mut self, file: &impl StorageBackend) -> Result<()> {
        if self.failure.is_none() {
            self.failure = self.write_runs(file).err().map(|error| match error {
                BackendError::Io(cause) => Error::storage(cause),
                other => Error::storage(other.to_string()),
            });
        }
        self.failure.clone().map_or(Ok(()), |error| Err(BackendError::Io(error.into_io())))
    }

    fn write_runs(&mut self, file: &impl StorageBackend) -> Result<()> {
        let Self { writes, .. } = std::mem::take(self);
        let (mut writes, mut run) = (writes.into_iter().peekable(), Vec::new());
        while let Some((start, first)) = writes.next() {
            run.clear();
            run.extend_from_slice(&first);
            while let Some((_, data)) =
                writes.next_if(|(at, _)| *at == start + run.len() as u64 && run.len() < MAX_RUN_LEN)
            {
                run.extend_from_slice(&data);
            }
            file.write(start, &run)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

    use rand::rngs::StdRng;
    use rand::seq::SliceRandom;
    use rand::{RngExt, SeedableRng};
    use redb::backends::InMemoryBackend;

    use super::*;

    const LEN: usize = 100 * 4096;

    #[derive(Debug, Default)]
    struct File {
        bytes: InMemoryBackend,
        writes: AtomicUsize,
        is_full: AtomicBool,
    }

    impl StorageBackend for File {
        fn write(&self, offset: u64, data: &[u8]) -> Result<()> {
            if self.is_full.load(Relaxed) {
                return Err(BackendError::Io(std::io::ErrorKind::StorageFull.into()));
            }
            self.writes.fetch_add(1, Relaxed);
            self.bytes.write(offset, data)
        }

        fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
            self.bytes.read(offset, out)
        }

        fn len(&self) -> Result<u64> {
            self.bytes.len()
        }

        fn set_len(&self, len: u64) -> Result<()> {
            self.bytes.set_len(len)
        }

        fn sync_data(&self) -> Result<()> {
            Ok(())
        }

        fn unlock_range(&self, _: Bound<u64>, _: Bound<u64>) -> Result<()> {
            Ok(())
        }
    }

    fn backend() -> CoalescingBackend<File> {
        let backend = CoalescingBackend::new(File::default());
        backend.set_len(LEN as u64).map(|()| backend).unwrap()
    }

    fn unlock(backend: &impl StorageBackend) {
        backend.unlock_range(Bound::Unbounded, Bound::Unbounded).unwrap();
    }

    #[test]
    fn reads_see_every_write_and_the_file_has_all_after_a_sync_a_header_or_an_unlock() {
        let (rng, backend, mut expected) = (&mut StdRng::seed_from_u64(1), backend(), vec![0; LEN]);
        for step in 0..3000 {
            let [written, read] = [(); 2].map(|()| {
                let start = rng.random_range(1..95) * 4096 + [0, 0, 1][rng.random_range(0..3)];
                start..start + [1, 4096, 4096, 8192][rng.random_range(0..4)]
            });
            expected[written.clone()].fill(rng.random());
            backend.write(written.start as u64, &expected[written]).unwrap();
            let mut found = vec![0; read.len()];
            backend.read(read.start as u64, &mut found).unwrap();
            assert!(found == expected[read]);
            match step % 30 {
                0 => backend.sync_data().unwrap(),
                10 => backend.write(0, &expected[..320]).unwrap(),
                20 => unlock(&backend),
                _ => continue,
            }
            found.resize(LEN, 0);
            backend.inner.read(0, &mut found).unwrap();
            assert!(found == expected);
        }
    }

    #[test]
    fn neighbours_go_in_one_write_in_whatever_order_they_come() {
        let (backend, mut pages) = (backend(), Vec::from_iter((1..40).chain(50..99)));
        pages.shuffle(&mut StdRng::seed_from_u64(1));
        pages.into_iter().for_each(|page| backend.write(page * 4096, &[1; 4096]).unwrap());
        backend.sync_data().unwrap();
        assert_eq!(backend.inner.writes.load(Relaxed), 2);
    }

    #[test]
    fn once_a_write_is_lost_nothing_succeeds_even_if_the_first_error_was_ignored() {
        let triggers: [fn(&CoalescingBackend<File>); 3] =
            [unlock, |it| drop(it.write(4096, &[2])), |it| drop(it.read(4096, &mut [0]))];
        for trigger in triggers {
            let backend = backend();
            backend.write(4096, &[1; 4096]).unwrap();
            backend.inner.is_full.store(true, Relaxed);
            trigger(&backend);
            backend.inner.is_full.store(false, Relaxed);
            let outcomes = [
                backend.write(8192, &[1]),
                backend.read(8192, &mut [0]),
                backend.write(0, &[1]),
                backend.sync_data(),
            ];
            for outcome in outcomes {
                assert!(
                    matches!(outcome, Err(BackendError::Io(why)) if why.kind() == std::io::ErrorKind::StorageFull)
                );
            }
            assert_eq!(backend.inner.writes.load(Relaxed), 0);
        }
    }
}
