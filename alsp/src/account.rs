//! What the sessions of one identity share, so that more connections buy it no more work.

use std::time::SystemTime;

use crate::time;

/// A peer may cause this much work at once, and this much more each second, counted in index rows.
/// That allows 5,000 frames a second, or a dozen comparisons of a log of a million entries in a row.
pub(crate) const WORK_BURST: u64 = 50_000_000;
const WORK_PER_SECOND: u64 = 500_000;

/// What checking a signature counts as. Each frame has one.
pub(crate) const WORK_PER_SIGNATURE: u64 = 100;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Account {
    pub(crate) sessions: usize,
    /// The work that may still be caused, as of when.
    left: u64,
    since: SystemTime,
}

impl Account {
    pub(crate) fn new(now: SystemTime) -> Self {
        Self { sessions: 0, left: WORK_BURST, since: now }
    }

    /// Whether there was room for `work`. More than a signature's is known only once it is done, so
    /// that may use up what is left.
    pub(crate) fn charge(&mut self, work: u64, now: SystemTime) -> bool {
        let left = self.left_at(now);
        (self.left, self.since) = (left.saturating_sub(work), now);
        left >= work.min(WORK_PER_SIGNATURE)
    }

    /// Whether it is as good as a new one.
    pub(crate) fn is_idle(&self, now: SystemTime) -> bool {
        self.sessions == 0 && self.left_at(now) == WORK_BURST
    }

    fn left_at(&self, now: SystemTime) -> u64 {
        let earned = time::between(now, self.since).as_secs_f64() * WORK_PER_SECOND as f64;
        self.left.saturating_add(earned as u64).min(WORK_BURST)
    }
}
