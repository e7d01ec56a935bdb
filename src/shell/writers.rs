//! Taking turns with the other processes on a home: who is writing, who is waiting, and for how long.
//!
//! The system does not say who holds a lock on the database, and a wait for one cannot be given a time limit. So waiting
//! is done by polling, and each process also locks a byte of the empty file `ampoule.lock`: the one at its process id while it
//! writes, and the first while it waits. These locks only inform, and end with their process.

use std::ops::Bound::{Excluded, Included};
use std::ops::{Bound, Range};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use redb::StorageBackend;
use redb::backends::FileBackend;

use super::files;
use crate::{Error, ErrorKind, Result};

/// How long a process waits for another, unless it is told otherwise.
pub(crate) const DEFAULT_PATIENCE: Duration = Duration::from_secs(30);

/// The pause between two attempts.
pub(super) const POLL_TIME: Duration = Duration::from_millis(2);

/// A longer wait is logged.
const QUIET_TIME: Duration = Duration::from_secs(2);

/// A wait that begins within this time of one that has failed goes on with that one. So of several calls that are queued
/// behind one stuck process, only the first waits.
const SAME_WAIT: Duration = Duration::from_secs(1);

const WAITING: Range<u64> = 0..1;
const WRITING: Range<u64> = 1..1 + (1 << 32);

/// How long one node waits for others, and how long it has waited. Clones share both.
#[derive(Clone, Debug)]
pub(crate) struct Patience(Arc<Mutex<Waited>>);

#[derive(Debug)]
struct Waited {
    limit: Duration,
    /// When the wait that is under way began, and when it last found the home taken.
    span: Option<(Instant, Instant)>,
    has_warned: bool,
}

/// One handle on the lock file. Where that cannot be had, or bytes cannot be locked, nobody seems to write or wait.
#[derive(Debug)]
pub(crate) struct Writers {
    home: PathBuf,
    file: Option<FileBackend>,
    patience: Patience,
}

/// Shows others that this process waits, until it is dropped.
pub(super) struct Waiting<'a>(&'a Writers);

impl Patience {
    pub(crate) fn new(limit: Duration) -> Self {
        Self(Arc::new(Mutex::new(Waited { limit, span: None, has_warned: false })))
    }

    pub(crate) fn set(&self, limit: Duration) {
        self.lock().limit = limit;
    }

    fn lock(&self) -> MutexGuard<'_, Waited> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Writers {
    pub(super) fn open(home: &Path, lock_file: &Path, patience: Patience) -> Self {
        let file = files::open_or_create(lock_file).ok().map(FileBackend::new);
        Self { home: home.to_owned(), file, patience }
    }

    /// Whether another handle is writing.
    pub(super) fn is_taken(&self) -> bool {
        self.is_locked(WRITING)
    }

    /// Shows others that this process writes, or no longer does.
    pub(super) fn set_writing(&self, is_writing: bool) {
        let byte = WRITING.start + u64::from(std::process::id());
        self.set(byte..byte + 1, is_writing);
    }

    /// Lets those who wait go first. Otherwise a process that writes without a pause would starve them.
    pub(super) fn give_way(&self) {
        if self.is_locked(WAITING) {
            std::thread::sleep(2 * POLL_TIME);
        }
    }

    /// Repeats `attempt` until it gives a value or fails, or patience runs out.
    pub(super) fn wait_for<T, E>(
        &self,
        mut attempt: impl FnMut() -> Result<Option<T>, E>,
    ) -> Result<Result<T, E>> {
        let mut waiting = None;
        loop {
            if let Some(outcome) = attempt().transpose() {
                return Ok(outcome);
            }
            waiting.get_or_insert_with(|| self.begin_waiting()).check_timeout()?;
            std::thread::sleep(POLL_TIME);
        }
    }

    pub(super) fn begin_waiting(&self) -> Waiting<'_> {
        self.patience.lock().span.take_if(|(_, last)| last.elapsed() > SAME_WAIT);
        self.set(WAITING, true);
        Waiting(self)
    }

    /// Who holds the home, for people.
    fn holder(&self) -> String {
        let mut range = WRITING;
        while range.end - range.start > 1 {
            let middle = range.start.midpoint(range.end);
            range = if self.is_locked(range.start..middle) {
                range.start..middle
            } else {
                middle..range.end
            };
        }
        match self.is_locked(range.clone()) {
            true => format!("process {}", range.start - WRITING.start),
            false => "another process".to_owned(),
        }
    }

    fn is_locked(&self, range: Range<u64>) -> bool {
        let (start, end) = bounds(range);
        self.file.as_ref().is_some_and(|file| file.query_lock_range(start, end).unwrap_or(false))
    }

    fn set(&self, range: Range<u64>, is_held: bool) {
        let (Some(file), (start, end)) = (&self.file, bounds(range)) else { return };
        let _ = if is_held {
            file.try_lock_shared_range(start, end).map(drop)
        } else {
            file.unlock_range(start, end)
        };
    }

    fn busy(&self, waited: Duration) -> Error {
        let (home, seconds) = (self.home.display(), waited.as_secs());
        ErrorKind::Busy
            .because(format!(
                "{} has held {home} for {seconds} s; if it is suspended, resume it or end it",
                self.holder()
            ))
            .about(home)
    }
}

impl Waiting<'_> {
    /// Notes that the home is still taken, and fails if that has been so for too long.
    pub(super) fn check_timeout(&self) -> Result<()> {
        let (now, mut waited) = (Instant::now(), self.0.patience.lock());
        waited.has_warned &= waited.span.is_some();
        let began = waited.span.map_or(now, |(began, _)| began);
        waited.span = Some((began, now));
        if now - began >= waited.limit {
            return Err(self.0.busy(now - began));
        } else if now - began >= QUIET_TIME && !std::mem::replace(&mut waited.has_warned, true) {
            tracing::warn!("waiting for {}, which holds the home", self.0.holder());
        }
        Ok(())
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.set(WAITING, false);
        let mut waited = self.0.patience.lock();
        let limit = waited.limit;
        waited.span.take_if(|(began, last)| *last - *began < limit);
    }
}

fn bounds(range: Range<u64>) -> (Bound<u64>, Bound<u64>) {
    (Included(range.start), Excluded(range.end))
}
