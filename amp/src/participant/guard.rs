//! Rate limits: the flow budget, and the automatic triggers of an emergency bump (AMP §5.3).

use std::collections::BTreeMap;

use ampoule_journal::SeatId;
use ampoule_reduce::RootRank;
use serde::{Deserialize, Serialize};

use crate::keyring::is_over;

const HOUR: u64 = 60 * 60;

/// The least time between two automatic emergency bumps from one device, in seconds. Without it a
/// member could make everyone rekey for each message.
const EMERGENCY_INTERVAL: u64 = 10 * 60;

/// How many messages must fail authentication under one root before it is suspect.
const FAILURE_THRESHOLD: u32 = 3;

/// An amount used in a fixed period.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(super) struct Meter {
    since: u64,
    used: u64,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Flow {
    sent: Meter,
    received: BTreeMap<SeatId, Meter>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Alarm {
    /// The root that was on top at the last trigger.
    suspect: Option<RootRank>,
    failures: Option<(RootRank, u32)>,
    last_emergency: Option<u64>,
}

impl Meter {
    /// What is left of `limit` in the present period.
    pub(super) fn room(&mut self, limit: u64, period: u64, now: u64) -> u64 {
        if now.abs_diff(self.since) >= period && self.used > 0 {
            self.used = 0;
        }
        limit.saturating_sub(self.used)
    }

    pub(super) fn spend(&mut self, amount: u64, now: u64) {
        if self.used == 0 {
            self.since = now;
        }
        self.used = self.used.saturating_add(amount);
    }
}

impl Flow {
    pub(super) fn room(&mut self, budget: Option<u64>, now: u64) -> u64 {
        budget.map_or(u64::MAX, |budget| self.sent.room(budget, HOUR, now))
    }

    pub(super) fn spend(&mut self, budget: Option<u64>, bytes: u64, now: u64) {
        if budget.is_some() {
            self.sent.spend(bytes, now);
        }
    }

    /// Counts received bytes, and returns whether `seat` has certainly exceeded the hourly `budget`. Facts carry no time,
    /// so the seat is allowed one budget for each hour since `known_since`, or since its count last started afresh.
    pub(super) fn is_exceeded(
        &mut self,
        (seat, bytes): (SeatId, u64),
        budget: u64,
        (known_since, now): (u64, u64),
    ) -> bool {
        let meter = self.received.entry(seat).or_insert(Meter { since: known_since, used: 0 });
        meter.used = meter.used.saturating_add(bytes);
        // Any span touches at most two more of the sender's periods than it has whole hours.
        let periods = now.saturating_sub(meter.since) / HOUR + 2;
        let exceeded = meter.used > budget.saturating_mul(periods);
        if exceeded {
            *meter = Meter { since: now, used: 0 };
        }
        exceeded
    }

    /// Starts counting afresh, once everything sent so far has arrived.
    pub(super) fn settle(&mut self, now: u64) {
        for meter in self.received.values_mut().filter(|m| is_over(Some(m.since), HOUR, now)) {
            *meter = Meter { since: now, used: 0 };
        }
    }
}

impl Alarm {
    pub(super) fn raise(&mut self, top: Option<RootRank>) {
        self.suspect = top;
    }

    /// Counts a message that failed authentication. Returns whether there have been too many.
    pub(super) fn count_failure(&mut self, root: RootRank) -> bool {
        let before = self.failures.filter(|(held, _)| *held == root).map_or(0, |(_, count)| count);
        self.failures = Some((root, before.saturating_add(1)));
        before.saturating_add(1) >= FAILURE_THRESHOLD
    }

    /// Whether `top` is suspect and an emergency bump is due. Returning true clears the alarm, so the caller must
    /// then replace `top`.
    pub(super) fn fire(&mut self, top: Option<RootRank>, now: u64) -> bool {
        let rested =
            self.last_emergency.is_none_or(|last| now.abs_diff(last) >= EMERGENCY_INTERVAL);
        let due = rested && top.is_some() && self.suspect == top;
        if due {
            (self.suspect, self.last_emergency) = (None, Some(now));
        }
        due
    }
}
