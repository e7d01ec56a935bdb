//! A storage backend for redb that leaves out the blocks which a write would not change.
//!
//! In multi-writer mode each commit writes the whole map of the allocator, which is 128 KiB for each GiB of the file. It
//! goes to the same few places in turn, and all but a block or two of it are already there.

use std::collections::VecDeque;

use std::sync::{Mutex, PoisonError};

use redb::{BackendError, StorageBackend};

const BLOCK_LEN: usize = 4096;

/// Shorter writes are not worth a comparison.
const MIN_COMPARED_LEN: usize = 4 * BLOCK_LEN;

/// How many bytes are read at a time to compare a write with the file.
const WINDOW_LEN: usize = 16 * BLOCK_LEN;

/// How many places are remembered. The map has a page for each 4 GiB of the file.
const MAX_PLACES: usize = 256;

type Result<T> = std::result::Result<T, BackendError>;

#[derive(Debug)]
pub(super) struct SparingBackend<B> {
    inner: B,
    /// The offsets and lengths that this handle has written whole, the latest last. Only those are compared, because after
    /// a failed sync the system may show bytes that the disk lacks. redb uses no handle again that has met such a failure.
    places: Mutex<VecDeque<(u64, usize)>>,
}

impl<B: StorageBackend> SparingBackend<B> {
    pub(super) fn new(inner: B) -> Self {
        Self { inner, places: Mutex::default() }
    }

    /// Notes a place, and returns whether it was known.
    fn revisit(&self, place: (u64, usize)) -> bool {
        let mut places = self.places.lock().unwrap_or_else(PoisonError::into_inner);
        let known = places.iter().rposition(|it| *it == place);
        if let Some(dropped) = known.or((places.len() == MAX_PLACES).then_some(0)) {
            places.remove(dropped);
        }
        places.push_back(place);
        known.is_some()
    }

    /// Writes the span from the first block that differs to the last.
    fn write_changes(&self, offset: u64, new: &[u8], old: &mut [u8]) -> Result<()> {
        self.inner.read(offset, old)?;
        let blocks = new.chunks(BLOCK_LEN).zip(old.chunks(BLOCK_LEN)).enumerate();
        let mut changed = blocks.filter(|(_, (new, old))| new != old).map(|(at, _)| at * BLOCK_LEN);
        let Some(start) = changed.next() else { return Ok(()) };
        let end = new.len().min(changed.next_back().unwrap_or(start) + BLOCK_LEN);
        self.inner.write(offset + start as u64, &new[start..end])
    }
}

impl<B: StorageBackend> StorageBackend for SparingBackend<B> {
    fn write(&self, offset: u64, data: &[u8]) -> Result<()> {
        if data.len() < MIN_COMPARED_LEN || !self.revisit((offset, data.len())) {
            return self.inner.write(offset, data);
        }
        let mut old = vec![0; WINDOW_LEN];
        (offset..)
            .step_by(WINDOW_LEN)
            .zip(data.chunks(WINDOW_LEN))
            .try_for_each(|(offset, new)| self.write_changes(offset, new, &mut old[..new.len()]))
    }

    fn set_len(&self, len: u64) -> Result<()> {
        self.inner.set_len(len)
    }

    fn len(&self) -> Result<u64> {
        self.inner.len()
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        self.inner.read(offset, out)
    }

    fn sync_data(&self) -> Result<()> {
        self.inner.sync_data()
    }

    fn close(&self) -> Result<()> {
        self.inner.close()
    }

    crate::engine::delegate_locks!(inner);
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};
    use redb::backends::InMemoryBackend;
    use redb::{Builder, TableDefinition};

    use super::*;

    /// Counts the bytes that reach it.
    #[derive(Debug, Default)]
    struct Counting(InMemoryBackend, Arc<AtomicUsize>);

    impl StorageBackend for Counting {
        fn write(&self, offset: u64, data: &[u8]) -> Result<()> {
            self.1.fetch_add(data.len(), Relaxed);
            self.0.write(offset, data)
        }

        fn len(&self) -> Result<u64> {
            self.0.len()
        }

        fn read(&self, offset: u64, out: &mut [u8]) -> Result<()> {
            self.0.read(offset, out)
        }

        fn set_len(&self, len: u64) -> Result<()> {
            self.0.set_len(len)
        }

        fn sync_data(&self) -> Result<()> {
            Ok(())
        }
    }

    #[test]
    fn the_file_has_what_was_written_last_whoever_has_written_in_between() {
        let (mut rng, backend) =
            (StdRng::seed_from_u64(1), SparingBackend::new(Counting::default()));
        let mut expected = vec![0; 300_000];
        backend.set_len(expected.len() as u64).unwrap();
        for _ in 0..300 {
            let start = rng.random_range(0..3) * 50_001;
            let span = start..start + [100, 20_000, 150_000][rng.random_range(0..3)];
            for _ in 0..rng.random_range(0..3) {
                expected[rng.random_range(span.clone())] = rng.random();
            }
            backend.inner.write(rng.random_range(span.clone()) as u64, &[rng.random()]).unwrap();
            backend.write(start as u64, &expected[span]).unwrap();
            let mut found = vec![0; expected.len()];
            backend.read(0, &mut found).unwrap();
            assert!(found == expected);
        }
    }

    #[test]
    fn a_commit_writes_little_more_in_a_large_file_than_in_a_small_one() {
        let [small, large] = [1, 256].map(|mebibytes| {
            let (inner, table) = (Counting::default(), TableDefinition::<u32, &[u8]>::new("rows"));
            let written = inner.1.clone();
            let database = Builder::new()
                .set_cache_size(1 << 20)
                .create_with_backend(SparingBackend::new(inner))
                .unwrap();
            let commit = |key, value: &[u8]| {
                let mut transaction = database.begin_write().unwrap();
                // Multi-writer mode sets this.
                transaction.set_quick_repair(true);
                transaction.open_table(table).unwrap().insert(key, value).unwrap();
                transaction.commit().unwrap();
            };
            (0..mebibytes).for_each(|key| commit(key, &vec![1; 1_000_000]));
            (0..10).for_each(|_| commit(u32::MAX, b"row"));
            written.store(0, Relaxed);
            (0..10).for_each(|_| commit(u32::MAX, b"row"));
            written.load(Relaxed)
        });
        assert!(large < small + small / 2, "{small} and {large} bytes");
    }
}
