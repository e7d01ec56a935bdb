//! Trying a relay's addresses side by side, each a little after the one before.

use std::ops::Range;
use std::time::{Duration, SystemTime};

use super::Certificate;
use crate::timer::Timer;
use crate::{Error, ErrorKind, Result, Route};

/// How long one address is tried before the next is dialled too.
const HEAD_START: Duration = Duration::from_millis(300);

/// Says which address to dial when, until one answers or all have failed. The caller drops it at the first answer.
#[derive(Debug)]
pub struct AddressRace {
    addresses: Vec<(String, Certificate)>,
    /// Indices into `addresses`, which wrap around.
    untried: Range<usize>,
    under_way: usize,
    head_start: Option<Timer>,
    first_failure: Option<Error>,
}

impl AddressRace {
    /// A race among the addresses of `route` that begins with the one at `first`.
    pub fn new(route: &Route, first: usize) -> Result<Self> {
        let endpoints = route.endpoints().into_iter().take(2 * Route::MAX_URLS);
        let addresses: Vec<_> =
            endpoints.map(|(url, pin)| (url, Certificate::Verified(pin))).collect();
        if addresses.is_empty() { Err(no_address()) } else { Ok(Self::among(addresses, first)) }
    }

    /// The way to a device or a mirror, which has one address.
    pub(super) fn to_peer(url: &str) -> Self {
        Self::among(vec![(url.to_owned(), Certificate::Any)], 0)
    }

    /// The address to dial now, if there is one, with its index and the certificate to accept.
    pub fn poll_start(&mut self, now: SystemTime) -> Option<(usize, String, Certificate)> {
        self.poll_timeout(now).filter(Duration::is_zero)?;
        let index = self.untried.next()? % self.addresses.len();
        self.under_way += 1;
        self.head_start = Some(Timer::new(now, HEAD_START));
        let (url, certificate) = self.addresses[index].clone();
        Some((index, url, certificate))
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
        match self.addresses.len() {
            _ if self.under_way > 0 || !self.untried.is_empty() => Ok(()),
            1 => Err(first),
            count => Err(first.context(format_args!("none of {count} addresses works"))),
        }
    }

    fn among(addresses: Vec<(String, Certificate)>, first: usize) -> Self {
        let untried = first..first + addresses.len();
        Self { addresses, untried, under_way: 0, head_start: None, first_failure: None }
    }
}

pub(super) fn no_address() -> Error {
    ErrorKind::BadLink.because("no relay's address is given")
}
