//! Staying connected: syncing, waiting for the connection to end, and pausing before the next sync.

use std::time::{Duration, SystemTime};

use ampoule_alsp::{Backoff, Closed};

use super::{DialContext, RequestId};
use crate::timer::{Timer, distance};

/// While the relay is out of reach, no pause is longer than this, or than the outage so far divided by
/// `OUTAGE_PER_PAUSE`. So a device is back soon after a tunnel or a lift, and still spares its battery on a long flight.
const SHORT_PAUSE: Duration = Duration::from_secs(8);
const OUTAGE_PER_PAUSE: u32 = 30;

#[derive(Debug)]
pub(super) struct Reconnect {
    backoff: Backoff,
    /// Since when no attempt has got an answer from the relay.
    out_of_reach: Option<SystemTime>,
    pub(super) phase: Phase,
}

#[derive(Debug)]
pub(super) enum Phase {
    Syncing(RequestId),
    /// Synced at this time, on a connection that is still open.
    Online(SystemTime),
    Paused(Timer),
}

impl Reconnect {
    /// Its first sync is due at once.
    pub(super) fn new(now: SystemTime) -> Self {
        Self {
            backoff: Backoff::default(),
            out_of_reach: None,
            phase: Phase::Paused(Timer::new(now, Duration::ZERO)),
        }
    }

    /// Forgets all failures. A sync is due at once, unless one is under way.
    pub(super) fn start_over(&mut self, now: SystemTime) {
        let earlier = std::mem::replace(self, Self::new(now));
        if let Phase::Syncing(_) = earlier.phase {
            self.phase = earlier.phase;
        }
    }

    /// How long until the next sync is due, if it is pausing.
    pub(super) fn poll_timeout(&self, now: SystemTime) -> Option<Duration> {
        if let Phase::Paused(timer) = self.phase { Some(timer.remaining(now)) } else { None }
    }

    pub(super) fn is_online(&self) -> bool {
        matches!(self.phase, Phase::Online(_))
    }

    pub(super) fn awaits(&self, sync: RequestId) -> bool {
        matches!(self.phase, Phase::Syncing(awaited) if awaited == sync)
    }

    /// Notes that a connection has ended or could not be made, and whether the relay answered, rather than the network failing.
    pub(super) fn note_end(&mut self, now: SystemTime, has_answered: bool) {
        let earlier = self.out_of_reach.filter(|_| !self.is_online());
        if has_answered && earlier.is_some() {
            // The outage is over. Its many attempts are not to lengthen the pauses for another kind of failure.
            self.backoff = Backoff::default();
        }
        self.out_of_reach = (!has_answered).then(|| earlier.unwrap_or(now));
    }

    /// Begins a pause, and returns its length. `closed` says how the connection ended, if a sync had succeeded on it.
    pub(super) fn pause(&mut self, cx: &mut DialContext<'_>, closed: Option<&Closed>) -> Duration {
        let lasted = match self.phase {
            Phase::Online(since) => distance(cx.now, since),
            _ => Duration::ZERO,
        };
        let mut pause = self.backoff.pause(closed, lasted, cx.rng);
        if let Some(since) = self.out_of_reach {
            let longest = SHORT_PAUSE.max(distance(cx.now, since) / OUTAGE_PER_PAUSE);
            // Halving, unlike a fixed cap, keeps the random spread that stops all devices from returning at once.
            while pause > longest {
                pause /= 2;
            }
        }
        self.phase = Phase::Paused(Timer::new(cx.now, pause));
        pause
    }
}
