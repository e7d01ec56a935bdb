//! A device: its groups, its view of the directory, and its sessions with relay and peers.

mod arrival;
mod ascp;
mod context;
mod devices;
mod directory;
mod erasure;
mod groups;
mod inspect;
mod membership;
mod messages;
mod recovery;
mod replay;
mod state;
mod sync;
mod transaction;
mod transfer;
#[cfg(feature = "at")]
mod transparency;

use std::collections::{BTreeMap, VecDeque};

use ampoule_alsp::{ConnectionId, Endpoint, Input, Local, Output};
use ampoule_ascp::certificate_kid;
pub use ascp::{AscpChannels, Cursor};
use context::{KitKeys, Stage};
pub use devices::Devices;
pub use directory::Directory;
#[cfg(feature = "at")]
pub(super) use directory::fingerprint;
pub(super) use directory::key_changed;
pub use groups::Groups;
pub use inspect::Inspector;
pub use membership::Membership;
pub use messages::Messages;
pub use recovery::{Recovery, Survey};
use state::State;
use sync::{Exchange, PeerState};
pub use transaction::DeviceTransaction;
#[cfg(feature = "at")]
pub use transparency::TransparencyCheck;

use super::home::{Home, HomeKind};
use super::{Engine, Platform, Report, is_due};
use crate::link::Route;
use crate::{ErrorKind, Remedy, Result};

/// How often a device that stays connected does what a rate limit has put off, in seconds.
const UPKEEP_INTERVAL: u64 = 10;

/// How often erasure is considered when nothing arrives, in seconds.
const ERASURE_INTERVAL: u64 = 60;

/// For how long catch-ups put erasure and upkeep off, in seconds.
const MAX_DEFERRAL: u64 = 10 * 60;

/// A device's state machine.
pub struct Device {
    home: Home,
    endpoint: Endpoint,
    state: State,
    /// What the kit lends while this device joins or recovers.
    kit: Option<KitKeys>,
    peers: BTreeMap<ConnectionId, PeerState>,
    reports: VecDeque<Report>,
    has_work: bool,
    /// Whether a catch-up has ended since erasure was last considered.
    has_caught_up: bool,
    /// When each periodic job was last done.
    last_tick: u64,
    last_upkeep: u64,
    last_erasure: u64,
}

impl Device {
    /// Opens the home of a device that has joined.
    pub fn open(platform: Platform) -> Result<Self> {
        let mut home = Home::new(platform, HomeKind::Device)?;
        let state = home.transact(State::load)?;
        let unfinished = match state.profile.stage {
            Stage::Ready => return Ok(Self::new(home, state, None)),
            Stage::Joining => Remedy::ResumeJoin,
            Stage::Recovering { .. } => Remedy::ResumeRecovery,
        };
        let message = "making this home a device was interrupted";
        Err(ErrorKind::WrongHome.because(message).with_remedy(unfinished))
    }

    /// Runs `work` in one transaction, and passes on what it wrote. If it fails, nothing has changed.
    pub fn command<T>(
        &mut self,
        work: impl FnOnce(&mut DeviceTransaction<'_, '_>) -> Result<T>,
    ) -> Result<T> {
        self.transact(false, |tx, _| work(tx))
    }

    /// Asks for a full exchange on a connection that this side has dialled, and returns the number
    /// that its [`Report::Synced`] will have.
    pub fn sync(&mut self, id: ConnectionId) -> u64 {
        self.has_work = true;
        self.peers.get_mut(&id).map_or(1, PeerState::ask_for_sync)
    }

    /// Answers a [`Report::Challenged`] with an IdentityClaimBundle.
    pub fn claim(&mut self, id: ConnectionId, bundle: &str) -> Result<()> {
        self.transact(true, |tx, exchange| exchange.claim(tx, id, bundle))
    }

    /// The way to its relay.
    pub fn route(&self) -> &Route {
        &self.state.profile.route
    }

    /// Replaces the addresses of its relay.
    pub fn set_relays(&mut self, urls: &[String]) -> Result<()> {
        let urls = Route::checked_urls(urls)?;
        self.command(|tx| {
            tx.state.profile.route.urls = urls;
            tx.cx().save_profile()
        })
    }

    fn new(home: Home, state: State, kit: Option<KitKeys>) -> Self {
        let (key, kid) = match &kit {
            Some(kit) => (kit.key.clone(), None),
            None => (state.key.clone(), state.profile.certificate.map(certificate_kid)),
        };
        let mut local = Local::new(state.identity(), key, &state.profile.node_id);
        (local.kid, local.bootstrap) = (kid, state.directory.logs().next());
        let endpoint = Endpoint::new(local);
        let now = super::seconds(home.now());
        let (peers, reports, has_work, has_caught_up) = Default::default();
        let (last_tick, last_upkeep, last_erasure) = (now, now, now);
        Self {
            home,
            endpoint,
            state,
            kit,
            peers,
            reports,
            has_work,
            has_caught_up,
            last_tick,
            last_upkeep,
            last_erasure,
        }
    }

    /// One transaction: `work`, and then all that follows from it for the sessions. If `work` leaves
    /// the sessions alone, its failure does not end them.
    fn transact<T>(
        &mut self,
        mut involves_sessions: bool,
        work: impl FnOnce(&mut DeviceTransaction<'_, '_>, &mut Exchange<'_>) -> Result<T>,
    ) -> Result<T> {
        let Self { home, endpoint, state, kit, peers, .. } = self;
        let mut exchange = Exchange::new(endpoint, peers);
        let result = home.transact(|tables| {
            let mut tx = DeviceTransaction::begin(tables, state, kit.as_ref())?;
            let value = work(&mut tx, &mut exchange)?;
            involves_sessions = true;
            exchange.settle(&mut tx)?;
            Ok((value, tx.finish()?))
        });
        let (reports, has_work, caught_up) = exchange.finish();
        match result {
            Ok((value, changed)) => {
                self.reports.extend(reports.into_iter().chain(changed.then_some(Report::Changed)));
                (self.has_work, self.has_caught_up) = (has_work, self.has_caught_up || caught_up);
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
    fn erase_due(&mut self) -> Result<()> {
        self.has_caught_up = false;
        self.last_erasure = super::seconds(self.home.now());
        self.command(|tx| tx.erasure().erase_due(false).map(drop))
    }
}

impl Engine for Device {
    fn handle(&mut self, inputs: Vec<(ConnectionId, Input)>) -> Result<()> {
        self.transact(true, |tx, exchange| {
            inputs.into_iter().try_for_each(|(id, input)| exchange.handle(tx, id, input))
        })
    }

    fn tick(&mut self) -> Result<()> {
        let now = self.home.now();
        if !is_due(&mut self.last_tick, 1, now) {
            return if self.home.is_stale() { self.handle(Vec::new()) } else { Ok(()) };
        }
        if !self.peers.is_empty() || self.home.is_stale() {
            let is_upkeep_due = is_due(&mut self.last_upkeep, UPKEEP_INTERVAL, now);
            self.transact(true, |tx, exchange| exchange.tick(tx, is_upkeep_due))?;
        }
        // A session that is not settled may be about to bring messages under an old root.
        let waited = super::seconds(now).abs_diff(self.last_erasure);
        let busy = self.peers.keys().any(|id| !self.endpoint.is_settled(*id));
        if waited >= MAX_DEFERRAL || (!busy && (self.has_caught_up || waited >= ERASURE_INTERVAL)) {
            self.erase_due()?;
        }
        Ok(())
    }

    fn has_work(&self) -> bool {
        self.has_work
    }

    fn close(&mut self) -> Result<()> {
        self.erase_due()
    }

    fn poll_output(&mut self) -> Option<(ConnectionId, Output)> {
        self.endpoint.poll_output()
    }

    fn poll_report(&mut self) -> Option<Report> {
        self.reports.pop_front()
    }
}
