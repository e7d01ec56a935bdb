//! Timers on a clock that can jump. A clock that was set back counts as time that has passed, so that no timer
//! waits for the clock to return.

use std::time::{Duration, SystemTime};

use crate::seconds;

/// A wait that ends once.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Timer {
    started: SystemTime,
    length: Duration,
}

/// A job that recurs. It counts in whole seconds, so that jobs which are due together share a wake-up.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Interval {
    last: u64,
    period: u64,
}

impl Timer {
    pub(crate) fn new(now: SystemTime, length: Duration) -> Self {
        Self { started: now, length }
    }

    pub(crate) fn remaining(&self, now: SystemTime) -> Duration {
        self.length.saturating_sub(distance(now, self.started))
    }
}

impl Interval {
    /// An interval of `period` seconds that is first due after one period.
    pub(crate) fn starting(now: SystemTime, period: u64) -> Self {
        Self { last: seconds(now), period }
    }

    /// An interval of `period` seconds that is first due at once.
    pub(crate) fn overdue(period: u64) -> Self {
        Self { last: 0, period }
    }

    pub(crate) fn remaining(&self, now: SystemTime) -> Duration {
        if seconds(now).abs_diff(self.last) >= self.period {
            return Duration::ZERO;
        }
        let since_epoch = now.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        Duration::from_secs(self.last + self.period).saturating_sub(since_epoch)
    }

    pub(crate) fn restart(&mut self, now: SystemTime) {
        self.last = seconds(now);
    }

    /// Whether the job is due. If it is, the next period begins.
    pub(crate) fn fire(&mut self, now: SystemTime) -> bool {
        let is_due = self.remaining(now).is_zero();
        if is_due {
            self.restart(now);
        }
        is_due
    }
}

pub(crate) fn distance(a: SystemTime, b: SystemTime) -> Duration {
    a.duration_since(b).unwrap_or_else(|before| before.duration())
}
