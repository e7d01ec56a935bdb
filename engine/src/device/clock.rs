//! How far a device believes its clock when it erases.
//!
//! Erasure cannot be undone, so a clock that has jumped ahead must not cause it. A device cannot tell a jump from a time
//! in which it did not run, and treats both alike. Until the new time is confirmed, it erases only what was due before.
//! What seems due is hidden all the same. Each of these confirms a time:
//!
//! - the relay's clock, but never beyond the device's own;
//! - a further day on the device's clock;
//! - the user, by a collection.

use serde::{Deserialize, Serialize};

use super::groups::Groups;
use crate::Result;

const CLOCK: &[u8] = b"!clock";

/// A longer step between two readings is a jump, in seconds.
const MAX_STEP: u64 = 60 * 60;

/// How long after a jump it counts as confirmed, in seconds.
const DAY: u64 = 24 * 60 * 60;

/// A reading is stored only if it has moved by this many seconds, so that most commands write nothing.
const GRAIN: u64 = 10 * 60;

/// All times are Unix seconds.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Clock {
    /// The latest time that is known to have come.
    confirmed: u64,
    /// The first reading after a jump that is not confirmed.
    jumped_to: Option<u64>,
}

impl Clock {
    fn at(confirmed: u64) -> Self {
        Self { confirmed, jumped_to: None }
    }

    fn after_reading(self, now: u64) -> Self {
        match self.jumped_to.filter(|first| *first <= now) {
            _ if now <= self.confirmed.saturating_add(MAX_STEP) => Self::at(now),
            Some(first) if now - first >= DAY => Self::at(first + DAY).after_reading(now),
            first => Self { jumped_to: first.or(Some(now)), ..self },
        }
    }
}

impl Groups<'_, '_> {
    /// Reads the clock, and returns the second up to which things may be erased.
    pub(crate) fn confirmed_time(&mut self) -> Result<u64> {
        self.confirm_time(0)
    }

    /// The same, given that the relay or the user says that the second `time` has come.
    pub(crate) fn confirm_time(&mut self, time: u64) -> Result<u64> {
        let (now, stored) = (self.cx.seconds(), self.cx.tables.meta.load::<Clock>(CLOCK)?);
        // The first release kept no such row. The last arrival of a message stands in for it.
        let last_arrival = || self.state.records.values().filter_map(|it| Some(it.kept?.1)).max();
        let before = stored.unwrap_or_else(|| Clock::at(last_arrival().unwrap_or(now)));
        let clock =
            Clock { confirmed: before.confirmed.max(time.min(now)), ..before }.after_reading(now);
        let is_stored = |it: Clock| {
            it.jumped_to == clock.jumped_to && it.confirmed.abs_diff(clock.confirmed) < GRAIN
        };
        if !stored.is_some_and(is_stored) {
            self.cx.tables.meta.save(CLOCK, &clock)?;
        }
        Ok(clock.confirmed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn confirmed(readings: &[u64]) -> Vec<u64> {
        let step = |clock: &mut Clock, now: &u64| {
            *clock = clock.after_reading(*now);
            Some(clock.confirmed)
        };
        readings.iter().scan(Clock::at(0), step).collect()
    }

    #[test]
    fn a_jump_counts_after_a_further_day_and_not_at_all_if_the_clock_comes_back() {
        let year = 365 * DAY;
        assert_eq!(confirmed(&[60, year, year + DAY - 1, year + DAY]), [60, 60, 60, year + DAY]);
        assert_eq!(confirmed(&[60, year, 120, year + DAY]), [60, 60, 120, 120]);
        assert_eq!(confirmed(&[year, 2 * DAY, 3 * DAY]), [0, 0, 3 * DAY]);
    }

    #[test]
    fn a_device_that_runs_once_a_week_still_erases() {
        assert_eq!(confirmed(&[7 * DAY, 14 * DAY, 21 * DAY]), [0, 8 * DAY, 15 * DAY]);
    }
}
