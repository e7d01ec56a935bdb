//! When a device next needs the time: for its sessions, for upkeep, and for erasure.

use std::time::{Duration, SystemTime};

use crate::timer::{Interval, Timer};

/// How often a device that stays connected does what a rate limit has put off, in seconds.
const UPKEEP_INTERVAL: u64 = 10;

/// How often erasure is considered when nothing arrives, in seconds.
const ERASURE_INTERVAL: u64 = 60;

/// For how long catch-ups put erasure and upkeep off, in seconds.
pub(super) const MAX_DEFERRAL: u64 = 10 * 60;

pub(super) struct Schedule {
    /// Keeps timed work to once a second, however much is due.
    pub(super) throttle: Interval,
    pub(super) upkeep: Interval,
    erasure: Interval,
    erasure_deadline: Interval,
    /// The earliest of the sessions' own timeouts, as of the last transaction.
    pub(super) sessions: Option<Timer>,
    /// Whether upkeep is worth a wake-up of its own. Otherwise it shares that of erasure.
    pub(super) has_upkeep: bool,
    /// Whether a catch-up has ended since erasure was last considered.
    pub(super) has_caught_up: bool,
}

/// What a device's sessions are doing.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Activity {
    Offline,
    Idle,
    /// A session is not settled, and may be about to bring messages under an old root.
    Busy,
}

impl Schedule {
    pub(super) fn new(now: SystemTime) -> Self {
        let [throttle, upkeep, erasure, erasure_deadline] =
            [1, UPKEEP_INTERVAL, ERASURE_INTERVAL, MAX_DEFERRAL]
                .map(|period| Interval::starting(now, period));
        Self {
            throttle,
            upkeep,
            erasure,
            erasure_deadline,
            sessions: None,
            has_upkeep: false,
            has_caught_up: false,
        }
    }

    /// How long until anything is due.
    pub(super) fn remaining(&self, now: SystemTime, activity: Activity) -> Duration {
        let upkeep = (activity == Activity::Busy
            || (activity == Activity::Idle && self.has_upkeep))
            .then(|| self.upkeep.remaining(now));
        let others = upkeep.into_iter().chain(self.sessions.map(|timer| timer.remaining(now)));
        let first = others.fold(self.until_erasure(now, activity), Duration::min);
        first.max(self.throttle.remaining(now))
    }

    pub(super) fn until_erasure(&self, now: SystemTime, activity: Activity) -> Duration {
        match activity {
            Activity::Busy => self.erasure_deadline.remaining(now),
            _ if self.has_caught_up => Duration::ZERO,
            _ => self.erasure.remaining(now),
        }
    }

    pub(super) fn note_erasure(&mut self, now: SystemTime) {
        self.has_caught_up = false;
        self.erasure.restart(now);
        self.erasure_deadline.restart(now);
    }
}
