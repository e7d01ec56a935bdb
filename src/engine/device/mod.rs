//! A device: its groups, its view of the directory, and its sessions with relay and peers.

mod arrival;
mod ascp;
mod compare;
mod desk;
mod devices;
mod directory;
mod exchange;
mod files;
mod gaps;
mod groups;
mod host;
mod inspect;
mod membership;
mod messages;
mod naming;
mod replay;
mod retention;
mod rollback;
#[cfg(feature = "at")]
mod scrutiny;
mod tidy;
mod transfer;
mod turn;

use std::collections::{BTreeMap, VecDeque};

use ampoule_alsp::{ConnectionId, Endpoint, Input, Local, Output};
use ampoule_ascp::certificate_kid;

use super::home::{Home, Occupant};
use super::{Engine, Platform, Report, is_due};
use crate::link::Route;
use crate::{ErrorKind, Result};
use arrival::Lent;
use exchange::{Exchange, Peering};
use turn::{Stage, State};

pub(crate) use ascp::Cursor;
pub(crate) use compare::Survey;
#[cfg(feature = "at")]
pub(super) use directory::fingerprint;
pub(super) use directory::key_changed;
pub use turn::Turn;

/// How often a device that stays connected does what a rate limit has put off, in seconds.
const UPKEEP_INTERVAL: u64 = 10;

/// How often erasure is considered when nothing arrives, in seconds.
const TIDY_INTERVAL: u64 = 60;

/// For how long catch-ups put erasure and upkeep off, in seconds.
const MAX_DEFERRAL: u64 = 10 * 60;

/// A device's state machine.
pub struct Device {
    home: Home,
    endpoint: Endpoint,
    state: State,
    /// What the kit lends while this device joins or recovers.
    lent: Option<Lent>,
    peers: BTreeMap<ConnectionId, Peering>,
    reports: VecDeque<Report>,
    has_work: bool,
    /// Whether a catch-up has ended since erasure was last considered.
    untidy: bool,
    /// When each periodic job was last done.
    ticked: u64,
    tended: u64,
    tidied: u64,
}

impl Device {
    /// Opens the home of a device that has joined.
    pub fn open(platform: Platform) -> Result<Self> {
        let mut home = Home::new(platform, Occupant::Device)?;
        let state = home.transact(State::load)?;
        let unfinished = match state.profile.stage {
            Stage::Ready => return Ok(Self::new(home, state, None)),
            Stage::Joining => "join",
            Stage::Recovering { .. } => "recover",
        };
        let message = format!("`{unfinished}` was interrupted in this home; run it again");
        Err(ErrorKind::WrongHome.because(message))
    }

    /// Runs `work` in one transaction, and passes on what it wrote. If it fails, nothing has changed.
    pub fn command<T>(&mut self, work: impl FnOnce(&mut Turn<'_, '_>) -> Result<T>) -> Result<T> {
        self.turn(false, |turn, _| work(turn))
    }

    /// Asks for a full exchange on a connection that this side has dialled, and returns the number
    /// that its [`Report::Synced`] will have.
    pub fn sync(&mut self, id: ConnectionId) -> u64 {
        self.has_work = true;
        self.peers.get_mut(&id).map_or(1, Peering::ask_for_sync)
    }

    /// Answers a [`Report::Challenged`] with an IdentityClaimBundle.
    pub fn claim(&mut self, id: ConnectionId, bundle: &str) -> Result<()> {
        self.turn(true, |turn, exchange| exchange.claim(turn, id, bundle))
    }

    /// The way to its relay.
    pub fn route(&self) -> &Route {
        &self.state.profile.route
    }

    /// Replaces the addresses of its relay.
    pub fn set_relays(&mut self, urls: &[String]) -> Result<()> {
        let urls = Route::checked_urls(urls)?;
        self.command(|turn| {
            turn.state.profile.route.urls = urls;
            turn.save_profile()
        })
    }

    fn new(home: Home, state: State, lent: Option<Lent>) -> Self {
        let (key, kid) = match &lent {
            Some(lent) => (lent.key.clone(), None),
            None => (state.key.clone(), state.profile.certificate.map(certificate_kid)),
        };
        let mut local = Local::new(state.identity(), key, &state.profile.node_id);
        (local.kid, local.bootstrap) = (kid, state.directory_logs().next());
        let endpoint = Endpoint::new(local);
        let now = super::seconds(home.now());
        let (peers, reports, has_work, untidy) = Default::default();
        let (ticked, tended, tidied) = (now, now, now);
        Self {
            home,
            endpoint,
            state,
            lent,
            peers,
            reports,
            has_work,
            untidy,
            ticked,
            tended,
            tidied,
        }
    }

    /// One transaction: `work`, and then all that follows from it for the sessions. If `work` leaves
    /// the sessions alone, its failure does not end them.
    fn turn<T>(
        &mut self,
        mut involves_sessions: bool,
        work: impl FnOnce(&mut Turn<'_, '_>, &mut Exchange<'_>) -> Result<T>,
    ) -> Result<T> {
        let Self { home, endpoint, state, lent, peers, .. } = self;
        let mut exchange = Exchange::new(endpoint, peers);
        let result = home.transact(|tables| {
            let mut turn = Turn::begin(tables, state, lent.as_ref())?;
            let value = work(&mut turn, &mut exchange)?;
            involves_sessions = true;
            exchange.settle(&mut turn)?;
            Ok((value, turn.finish()?))
        });
        let (reports, has_work, caught_up) = exchange.finish();
        match result {
            Ok((value, changed)) => {
                self.reports.extend(reports.into_iter().chain(changed.then_some(Report::Changed)));
                (self.has_work, self.untidy) = (has_work, self.untidy || caught_up);
                Ok(value)
            }
            Err(error) => {
                if involves_sessions {
                    self.endpoint.abort(self.home.now());
                    self.peers.clear();
                    self.has_work = false;
                }
                Err(error)
            }
        }
    }

    /// Erases what is due, in a transaction of its own, so that all that was opened is durable first.
    fn tidy(&mut self) -> Result<()> {
        self.untidy = false;
        self.tidied = super::seconds(self.home.now());
        self.command(|turn| turn.tidy(false).map(drop))
    }
}

impl Engine for Device {
    fn handle(&mut self, inputs: Vec<(ConnectionId, Input)>) -> Result<()> {
        self.turn(true, |turn, exchange| {
            inputs.into_iter().try_for_each(|(id, input)| exchange.handle(turn, id, input))
        })
    }

    fn tick(&mut self) -> Result<()> {
        let now = self.home.now();
        if !is_due(&mut self.ticked, 1, now) {
            return if self.home.is_stale() { self.handle(Vec::new()) } else { Ok(()) };
        }
        if !self.peers.is_empty() || self.home.is_stale() {
            let tend = is_due(&mut self.tended, UPKEEP_INTERVAL, now);
            self.turn(true, |turn, exchange| exchange.tick(turn, tend))?;
        }
        // A session that is not settled may be about to bring messages under an old root.
        let waited = super::seconds(now).abs_diff(self.tidied);
        let busy = self.peers.keys().any(|id| !self.endpoint.is_settled(*id));
        if waited >= MAX_DEFERRAL || (!busy && (self.untidy || waited >= TIDY_INTERVAL)) {
            self.tidy()?;
        }
        Ok(())
    }

    fn has_work(&self) -> bool {
        self.has_work
    }

    fn close(&mut self) -> Result<()> {
        self.tidy()
    }

    fn poll_output(&mut self) -> Option<(ConnectionId, Output)> {
        self.endpoint.poll_output()
    }

    fn poll_report(&mut self) -> Option<Report> {
        self.reports.pop_front()
    }
}
