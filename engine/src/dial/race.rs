//! Trying a relay's addresses side by side, each a little after the one before.

use std::ops::Range;
use std::time::{Duration, SystemTime};

use crate::timer::Timer;
use crate::{Error, ErrorKind, Result, Route};

/// How long one address is tried before the next is dialled too.
const HEAD_START: Duration = Duration::from_millis(300);

/// Says which address to dial when, until one answers or all have failed. The caller drops it at the first answer.
#[derive(Debug)]
pub struct AddressRace {
    urls: Vec<String>,
    /// Indices into `urls`, which wrap around.
    untried: Range<usize>,
    under_way: usize,
    head_start: Option<Timer>,
    first_failure: Option<Error>,
}

impl AddressRace {
    /// A race among `urls` that begins with the one at `first`.
    pub fn new(urls: &[String], first: usize) -> Result<Self> {
        let urls: Vec<_> = urls.iter().take(Route::MAX_URLS).cloned().collect();
        if urls.is_empty() {
            return Err(ErrorKind::BadLink.because("no relay's address is given"));
        }
        let untried = first..first + urls.len();
        Ok(Self { urls, untried, under_way: 0, head_start: None, first_failure: None })
    }

    /// The address to dial now, if there is one, with its index.
    pub fn poll_start(&mut self, now: SystemTime) -> Option<(usize, String)> {
        self.poll_timeout(now).filter(Duration::is_zero)?;
        let index = self.untried.next()? % self.urls.len();
        self.under_way += 1;
        self.head_start = Some(Timer::new(now, HEAD_START));
        Some((index, self.urls[index].clone()))
    }

    /// How long until the next address is due, if one is left.
    pub fn poll_timeout(&self, now: SystemTime) -> Option<Duration> {
        let wait = self.head_start.map_or(Duration::ZERO, |timer| timer.remaining(now));
        (!self.untried.is_empty()).then_some(wait)
    }

    /// Notes that a dial has failed, which makes the next address due. Returns an error once all addresses have failed.
    pub fn note_failure(&mut self, error: Error) -> Result<()> {
        (self.under_way, self.head_start) = (self.under_way.saturating_sub(1), None);
        let first = self.first_failure.get_or_insert(error).clone();
        match self.urls.len() {
            _ if self.under_way > 0 || !self.untried.is_empty() => Ok(()),
            1 => Err(first),
            count => Err(first.context(format_args!("none of {count} addresses works"))),
        }
    }
}
