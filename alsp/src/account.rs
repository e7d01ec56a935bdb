//! What the sessions of one identity share, so that more connections buy it no more work.

use std::time::SystemTime;

use crate::time;

/// The most work that a peer may cause in one burst. The allowance refills at `WORK_PER_SECOND`,
/// and the unit is reading one index row. That allows 5,000 frames a second, or a dozen consecutive
/// comparisons of a log of a million entries.
pub(crate) const WORK_BURST: u64 = 50_000_000;
const WORK_PER_SECOND: u64 = 500_000;

/// What checking a signature counts as. Each frame has one.
pub(crate) const WORK_PER_SIGNATURE: u64 = 100;

/// What reading an entry counts as.
pub(crate) const WORK_PER_ENTRY: u64 = 10;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Account {
    pub(crate) sessions: usize,
    /// The work that could still be caused at the time `since`. A negative value is a debt.
    left: i64,
    since: SystemTime,
}

impl Account {
    pub(crate) fn new(now: SystemTime) -> Self {
        Self { sessions: 0, left: WORK_BURST as i64, since: now }
    }

    /// Charges `work` to the account, and returns whether there was room for it. Work larger than a
    /// signature check is measured only after it is done. So it is always charged, needs only as
    /// much room as a signature check, and may leave a debt.
    pub(crate) fn charge(&mut self, work: u64, now: SystemTime) -> bool {
        let left = self.left_at(now);
        let has_room = left >= work.min(WORK_PER_SIGNATURE) as i64;
        // A refusal adds no debt, so that those who keep trying do not lock their identity out.
        let spent = if has_room || work > WORK_PER_SIGNATURE { work } else { 0 };
        (self.left, self.since) = (left.saturating_sub_unsigned(spent), now);
        has_room
    }

    /// Whether it is as good as a new one.
    pub(crate) fn is_idle(&self, now: SystemTime) -> bool {
        self.sessions == 0 && self.left_at(now) == WORK_BURST as i64
    }

    fn left_at(&self, now: SystemTime) -> i64 {
        let earned = time::between(now, self.since).as_secs_f64() * WORK_PER_SECOND as f64;
        self.left.saturating_add(earned as i64).min(WORK_BURST as i64)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn work_beyond_what_was_left_is_paid_for_before_any_more() {
        let at = |seconds| SystemTime::UNIX_EPOCH + Duration::from_secs(seconds);
        let mut account = Account::new(at(0));
        assert!(account.charge(WORK_BURST + 10 * WORK_PER_SECOND, at(0)));
        assert!(!account.charge(WORK_PER_SIGNATURE, at(9)));
        assert!(account.charge(WORK_PER_SIGNATURE, at(11)));
    }
}
