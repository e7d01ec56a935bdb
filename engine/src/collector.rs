//! The short session in which the holder of a device link fetches its keys. It needs no home.

use std::collections::VecDeque;
use std::time::{Duration, SystemTime};

use ampoule_alsp::{
    Access, ConnectionId, Endpoint, Event, Host, Input, Local, LogId, Logs, Output, Peer, RedbLogs,
    Standing, StoreError,
};
use ampoule_jose::PublicKey;
use rand_core::CryptoRng;
use redb::backends::InMemoryBackend;

use super::handover::{COLLECT, Handover};
use super::{Engine, Report, new_node_id};
use crate::timer::Interval;
use crate::{Error, ErrorKind, Link, Result};

/// Asks the relay for a link's [`Handover`], and hangs up.
pub struct Collector {
    link: Link,
    clock: Box<dyn Fn() -> SystemTime + Send>,
    rng: Box<dyn CryptoRng + Send>,
    /// A session needs logs to keep its clock in, even if it exchanges none.
    scratch: redb::Database,
    endpoint: Endpoint,
    /// Its one session is short, so it looks at the clock each second.
    ticks: Interval,
    handover: Option<Handover>,
    reports: VecDeque<Report>,
}

/// ALSP's host for a session that only fetches a deposit, and so shares no log.
struct CollectorHost<'a> {
    logs: RedbLogs<'a>,
    now: SystemTime,
    rng: &'a mut dyn CryptoRng,
}

impl Collector {
    /// Prepares to collect with `link`.
    pub fn new(
        link: Link,
        clock: Box<dyn Fn() -> SystemTime + Send>,
        mut rng: Box<dyn CryptoRng + Send>,
    ) -> Result<Self> {
        let mut endpoint =
            Endpoint::new(Local::new(&link.identity, link.key(), new_node_id(&mut *rng)));
        endpoint.follow_listeners_clock();
        let scratch = redb::Builder::new().create_with_backend(InMemoryBackend::new());
        let (scratch, reports) = (scratch.map_err(Error::storage)?, VecDeque::new());
        let ticks = Interval::starting(clock(), 1);
        Ok(Self { link, clock, rng, scratch, endpoint, ticks, handover: None, reports })
    }

    /// What it has collected, once its session has closed.
    pub fn take(&mut self) -> Result<Handover> {
        self.handover.take().ok_or_else(|| {
            ErrorKind::BadLink.because(
                "the link is used, expired, or has not reached the relay yet; \
                 sync the device that made it, or make a new link there",
            )
        })
    }
}

impl Engine for Collector {
    fn handle(&mut self, inputs: Vec<(ConnectionId, Input)>) -> Result<()> {
        self.ticks.restart((self.clock)());
        let transaction = self.scratch.begin_write().map_err(Error::storage)?;
        let logs = RedbLogs::open(&transaction)?;
        let host = &mut CollectorHost { logs, now: (self.clock)(), rng: &mut *self.rng };
        for (id, input) in inputs {
            self.endpoint.handle(host, id, input)?;
        }
        self.endpoint.tick(host)?;
        while let Some((id, event)) = self.endpoint.poll_event() {
            match event {
                Event::Established => self.endpoint.call(host, id, COLLECT, &[])?,
                Event::Replied(_, sealed) => {
                    self.handover = sealed.and_then(|sealed| Handover::open(&sealed, &self.link));
                    self.endpoint.close(host, id, None)?;
                }
                Event::Closed(why, traffic) => {
                    self.reports.push_back(Report::Closed(id, why, traffic));
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn handle_timeout(&mut self) -> Result<()> {
        self.handle(Vec::new())
    }

    fn poll_timeout(&self) -> Duration {
        self.ticks.remaining((self.clock)())
    }

    fn poll_output(&mut self) -> Option<(ConnectionId, Output)> {
        self.endpoint.poll_output()
    }

    fn poll_report(&mut self) -> Option<Report> {
        self.reports.pop_front()
    }
}

impl Host for CollectorHost<'_> {
    fn logs(&mut self) -> &mut dyn Logs {
        &mut self.logs
    }

    fn now(&self) -> SystemTime {
        self.now
    }

    fn rng(&mut self) -> &mut dyn CryptoRng {
        self.rng
    }

    /// The TLS pin vouches for the relay, and the link's secret for what it hands over.
    fn recognise(
        &mut self,
        _: &str,
        _: &PublicKey,
    ) -> Result<(Standing, Option<String>), StoreError> {
        Ok((Standing::Provisional, None))
    }

    fn resolve(&mut self, _: &str) -> Result<Option<(String, PublicKey)>, StoreError> {
        Ok(None)
    }

    fn access(&mut self, _: LogId, _: &Peer, _: Option<&PublicKey>) -> Result<Access, StoreError> {
        Ok(Access::Denied)
    }

    fn stored(&mut self, _: LogId, _: &[(u64, &[u8])]) -> Result<(), StoreError> {
        Ok(())
    }
}
