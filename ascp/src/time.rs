//! The time that an author puts on a statement.

use std::fmt;
use std::time::{Duration, SystemTime};

use jiff::civil::DateTime;
use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};

const EPOCH: DateTime = DateTime::constant(1970, 1, 1, 0, 0, 0, 0);

/// A time in UTC, from year 0 to 9999. It is only ever somebody's claim.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Time(DateTime);

impl Time {
    /// Reads `2026-01-31T08:05:09Z`, with up to nine fraction digits. `+00:00` is read as `Z`.
    pub fn parse(text: &str) -> Option<Self> {
        let text = text.strip_suffix(['Z', 'z']).or_else(|| text.strip_suffix("+00:00"))?;
        let shape = b"0000-00-00T00:00:00.000000000".iter();
        let fits = |(want, got): (&u8, u8)| match want {
            b'0' => got.is_ascii_digit(),
            _ => *want == got.to_ascii_uppercase(),
        };
        let well_formed = matches!(text.len(), 19 | 21..=29) && shape.zip(text.bytes()).all(fits);
        text.parse().ok().filter(|_| well_formed).map(Self)
    }

    /// This time if it is later than `last`, and otherwise a millisecond after `last`.
    #[must_use]
    pub fn after(self, last: Option<Self>) -> Self {
        let next = last.map(|last| Self(last.0.saturating_add(SignedDuration::from_millis(1))));
        next.map_or(self, |next| next.max(self))
    }

    /// Milliseconds since 1970.
    pub fn millis(self) -> i64 {
        self.0.duration_since(EPOCH).as_millis() as i64
    }

    /// Bytes that sort as times do.
    pub(crate) fn sort_key(self) -> [u8; 16] {
        self.0.duration_since(DateTime::MIN).as_nanos().to_be_bytes()
    }
}

impl From<SystemTime> for Time {
    /// Keeps only whole milliseconds, the precision with which statements are printed.
    fn from(time: SystemTime) -> Self {
        let millis = Timestamp::try_from(time).unwrap_or_default().as_millisecond();
        Self(EPOCH.saturating_add(SignedDuration::from_millis(millis)))
    }
}

impl From<Time> for SystemTime {
    /// Keeps only whole milliseconds. A time before 1970 becomes the start of 1970.
    fn from(time: Time) -> Self {
        Self::UNIX_EPOCH + Duration::from_millis(time.millis().max(0).unsigned_abs())
    }
}

impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let digits = if self.0.subsec_nanosecond() % 1_000_000 == 0 { 3 } else { 9 };
        write!(f, "{:.digits$}Z", self.0)
    }
}
