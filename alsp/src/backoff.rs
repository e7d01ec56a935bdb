//! When to connect again.

use std::time::Duration;

use rand_core::Rng;

use crate::Closed;

const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(300);

/// A session that has lasted this long was a success, however it ended.
const SETTLED: Duration = Duration::from_secs(10);

/// The pauses between attempts to connect. The longest pause doubles with each failure, from 1 to
/// 300 seconds. Each pause is drawn at random from between half of that and all of it, so that the
/// clients of a relay that has restarted do not all come back at once.
#[derive(Clone, Debug, Default)]
pub struct Backoff {
    failures: u32,
}

impl Backoff {
    /// The pause after an attempt that took `lasted`. `closed` is how its session ended, or `None`
    /// if the attempt never got a session.
    pub fn pause(
        &mut self,
        closed: Option<&Closed>,
        lasted: Duration,
        rng: &mut dyn Rng,
    ) -> Duration {
        let before = if closed.is_some() && lasted >= SETTLED { 0 } else { self.failures };
        self.failures = before.saturating_add(1);
        if before == 0 && closed.is_some_and(Closed::invites_retry) {
            return Duration::ZERO;
        }
        let longest = LONGEST_PAUSE.min(FIRST_PAUSE.saturating_mul(2u32.saturating_pow(before)));
        longest.mul_f64(0.5 + f64::from(rng.next_u32()) / f64::from(u32::MAX) / 2.0)
    }
}
