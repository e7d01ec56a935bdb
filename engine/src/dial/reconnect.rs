//! Staying connected: syncing, waiting for the connection to end, and pausing before the next sync.

use std::time::{Duration, SystemTime};

use ampoule_alsp::{Backoff, Closed};

use super::{DialContext, RequestId};
use crate::timer::{Timer, distance};

#[derive(Debug)]
pub(super) struct Reconnect {
    backoff: Backoff,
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
        Self { backoff: Backoff::default(), phase: Phase::Paused(Timer::new(now, Duration::ZERO)) }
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

    /// Begins a pause, and returns its length. `closed` says how the connection ended, if a sync had succeeded on it.
    pub(super) fn pause(&mut self, cx: &mut DialContext<'_>, closed: Option<&Closed>) -> Duration {
        let lasted = match self.phase {
            Phase::Online(since) => distance(cx.now, since),
            _ => Duration::ZERO,
        };
        let pause = self.backoff.pause(closed, lasted, cx.rng);
        self.phase = Phase::Paused(Timer::new(cx.now, pause));
        pause
    }
}
