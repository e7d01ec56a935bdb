//! What one account may cost a consumer (§5.1).

use std::collections::HashMap;
use std::time::{Duration, Instant};

use crate::Did;

/// Beyond this many accounts, those that have used nothing of late are forgotten.
const MAX_TRACKED: usize = 100_000;

/// A rate limit: an amount that may be used at once, and that is earned back over each period.
#[derive(Clone, Copy, Debug)]
pub struct Rate {
    amount: u64,
    period: Duration,
}

/// The limits of a [`Follower`](super::Follower). Each rate is for one account.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Limits {
    /// Commits. Further ones are ignored, and the next one within the limit starts a resynchronisation.
    /// By default 100,000 an hour.
    pub commits: Rate,
    /// The bytes of commits, limited in the same way. By default 2 GiB an hour.
    pub bytes: Rate,
    /// Exports fetched. By default 20 an hour.
    pub resyncs: Rate,
    /// Fetches of a DID's document after a wrong signature or an `#identity`. By default 20 an hour.
    pub refreshes: Rate,
    /// The bytes of one export. By default 4 GiB.
    pub export_len: u64,
    /// The bytes of all messages that wait for exports. Beyond this, reading the stream pauses. By default 64 MiB.
    pub buffered_len: usize,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Cost {
    Commit,
    Byte,
    Resync,
    Refresh,
}

/// For each account and kind of cost, the time at which the account will have earned back all that it has used.
pub(super) struct Budgets {
    pub(super) limits: Limits,
    repaid: HashMap<(Did, Cost), Instant>,
    sweep_at: usize,
}

impl Rate {
    /// No limit.
    pub const UNLIMITED: Self = Self::new(u64::MAX, Duration::ZERO);

    /// `amount` in each `period`, which is taken as at most a year.
    pub const fn new(amount: u64, period: Duration) -> Self {
        Self { amount, period }
    }
}

impl Default for Limits {
    fn default() -> Self {
        let hourly = |amount| Rate::new(amount, Duration::from_secs(60 * 60));
        Self {
            commits: hourly(100_000),
            bytes: hourly(2 << 30),
            resyncs: hourly(20),
            refreshes: hourly(20),
            export_len: 4 << 30,
            buffered_len: 64 << 20,
        }
    }
}

impl Budgets {
    pub(super) fn new(limits: Limits) -> Self {
        Self { limits, repaid: HashMap::new(), sweep_at: MAX_TRACKED }
    }

    /// Charges `used` to the account if that is within its limit. Returns whether it was.
    pub(super) fn spend(&mut self, did: &Did, cost: Cost, used: u64) -> bool {
        let Rate { amount, period } = match cost {
            Cost::Commit => self.limits.commits,
            Cost::Byte => self.limits.bytes,
            Cost::Resync => self.limits.resyncs,
            Cost::Refresh => self.limits.refreshes,
        };
        if used > amount {
            return false;
        }
        let (now, period) = (Instant::now(), period.min(Duration::from_secs(366 * 24 * 60 * 60)));
        if self.repaid.len() >= self.sweep_at {
            self.repaid.retain(|_, repaid| *repaid > now);
            self.sweep_at = MAX_TRACKED.max(2 * self.repaid.len());
        }
        let repaid = self.repaid.entry((did.clone(), cost)).or_insert(now);
        let share = period.as_nanos() * u128::from(used) / u128::from(amount.max(1));
        let after = (*repaid).max(now) + Duration::from_nanos(share as u64);
        let has_room = after <= now + period;
        if has_room {
            *repaid = after;
        }
        has_room
    }
}
