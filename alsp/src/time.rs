//! Timestamps on the wire, and how far off they may be.

use std::time::{Duration, SystemTime};

use jiff::Timestamp;

/// For the handshake and for proofs.
pub(crate) const TIGHT: Duration = Duration::from_secs(60);

/// For other messages, which may have queued.
pub(crate) const LOOSE: Duration = Duration::from_secs(300);

pub(crate) fn format(time: SystemTime) -> String {
    format!("{:.3}", Timestamp::try_from(time).unwrap_or_default())
}

/// Reads a time in UTC with whole seconds and up to nine fraction digits.
pub(crate) fn parse(text: &str) -> Option<SystemTime> {
    let clock = text.strip_suffix('Z').or_else(|| text.strip_suffix("+00:00"))?;
    let time: Timestamp = text.parse().ok()?;
    let whole =
        clock.get(10..).is_some_and(|rest| rest.starts_with('T') && rest.matches(':').count() == 2);
    time.try_into().ok().filter(|_| whole)
}

pub(crate) fn seconds(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).map_or(0, |since| since.as_secs())
}

/// How far apart two times are. A clock that was set back counts as time passed.
pub(crate) fn between(a: SystemTime, b: SystemTime) -> Duration {
    a.duration_since(b).unwrap_or_else(|before| before.duration())
}

/// What is left at `now` of a wait of `length` that began at `since`.
pub(crate) fn remaining(length: Duration, since: SystemTime, now: SystemTime) -> Duration {
    length.saturating_sub(between(now, since))
}

/// How many whole seconds `time` is ahead of `reference`. It is negative if `time` is behind.
pub(crate) fn lead(time: SystemTime, reference: SystemTime) -> i64 {
    let distance = i64::try_from(between(time, reference).as_secs()).unwrap_or(i64::MAX);
    if time < reference { -distance } else { distance }
}

/// The true time, if a clock that is `lead` seconds ahead shows `time`.
pub(crate) fn corrected(time: SystemTime, lead: i64) -> SystemTime {
    let distance = Duration::from_secs(lead.unsigned_abs());
    if lead < 0 { time.checked_add(distance) } else { time.checked_sub(distance) }.unwrap_or(time)
}
