//! The relay: it keeps the organisation's logs, and serves each to those its manifest lists.
//!
//! It reduces a group's control facts to learn that manifest, and never looks at a message.

mod channels;
mod desk;
mod groups;
mod host;
mod logins;
mod mirrors;
mod quota;
mod sessions;
mod state;
mod tickets;

use std::time::Duration;

use ampoule_alsp::ws::{Credentials, Pin};
use ampoule_alsp::{ConnectionId, Endpoint, Input, Local, Output, Totals};
use ampoule_ascp::{KeySet, certificate_kid};

use super::home::{Home, Occupant, Tables};
use super::people::People;
use super::{Disk, Engine, Platform, Report, check, is_due, seconds};
use crate::link::{Route, Sort};
use crate::{Checked, ErrorKind, Limits, Link, Provider, Result};
use quota::Quotas;
use sessions::Sessions;
use state::{Shift, State};

/// How often expired invites and deposits are deleted, in seconds.
const SWEEP_INTERVAL: u64 = 10 * 60;

/// For how many seconds a failure of its storage makes the relay unhealthy.
const SICK_TIME: u64 = 30;

/// A relay's state machine.
pub struct Hub {
    home: Home,
    state: State,
    sessions: Sessions,
    quotas: Quotas,
    /// How many transactions have failed, and when the last did.
    failures: (u64, Option<u64>),
    ticked: u64,
    swept: u64,
}

/// What a relay has done since it started, and what it holds.
#[derive(Clone, Debug)]
pub struct Figures {
    /// Of its sessions.
    pub totals: Totals,
    /// How many groups it has.
    pub groups: u64,
    /// How many sessions with other relays.
    pub relays: u64,
    /// How many of its transactions have failed.
    pub failures: u64,
}

impl Hub {
    /// Opens a relay's home. If it is vacant and `found` is set, it creates the organisation.
    pub fn open(platform: Platform, found: bool) -> Result<Self> {
        Self::start(platform, |tables| match (tables.vacant, found) {
            (true, true) => State::found(tables),
            (true, false) => {
                let message = "no relay has run in this home; start one with `ampoule relay`";
                Err(ErrorKind::WrongHome.because(message))
            }
            (false, _) => Ok(()),
        })
    }

    /// Opens the home of the mirror that `link` is for, and makes it if it is vacant.
    pub fn mirror(platform: Platform, link: &Link) -> Result<Self> {
        Self::start(platform, |tables| State::follow(tables, link))
    }

    /// The way to the relay that this one mirrors, and whether that has yet to take it on.
    pub fn upstream(&self) -> Option<(&Route, bool)> {
        Some((self.state.profile.upstream.as_ref()?, self.state.secrets.invite.is_some()))
    }

    /// Replaces the default limits.
    pub fn limit(&mut self, limits: &Limits) {
        self.sessions.endpoint.limit_sessions(limits.sessions);
        self.quotas = Quotas::new(limits.clone());
    }

    /// The relay's self-signed TLS certificate. `make` is called if it has none yet.
    pub fn own_certificate(
        &mut self,
        make: impl FnOnce() -> Result<Credentials>,
    ) -> Result<Credentials> {
        self.command(|shift| match &shift.state.secrets.tls {
            Some(credentials) => Ok(credentials.clone()),
            None => {
                let credentials = shift.state.secrets.tls.insert(make()?).clone();
                shift.tables.save_keys(&shift.state.secrets).map(|()| credentials)
            }
        })
    }

    /// Records the address and the TLS key that invites are to name.
    pub fn announce(&mut self, url: &str, tls: Option<Pin>) -> Result<()> {
        self.command(|shift| {
            shift.state.profile.address = Some((url.to_owned(), tls));
            shift.save_profile()
        })
    }

    /// Makes a one-time link for a new identity.
    pub fn invite(&mut self, identity: &str, lifetime: Duration) -> Result<Link> {
        self.command(|shift| shift.invite(Sort::Invite, identity, lifetime))
    }

    /// Sets the OpenID provider with which people may join, or that there is none.
    pub fn trust_provider(&mut self, provider: Option<Provider>) -> Result<()> {
        self.command(|shift| {
            if provider.is_some() {
                shift.state.root_key()?;
            }
            shift.state.profile.provider = provider;
            shift.save_profile()
        })
    }

    /// The link with which anyone joins whom that provider vouches for.
    pub fn login_link(&mut self) -> Result<Link> {
        self.command(|shift| shift.login_link())
    }

    /// Takes the connections whose claims wait for the provider's keys.
    pub fn claimants(&mut self) -> Vec<ConnectionId> {
        std::mem::take(&mut self.sessions.claimants)
    }

    /// Judges their claims by keys that were fetched since, or by the reason why none were.
    pub fn judge(
        &mut self,
        claimants: &[ConnectionId],
        keys: Result<KeySet, String>,
    ) -> Result<()> {
        self.serve(|shift, sessions| {
            shift.provider_keys = Some(keys);
            Ok(claimants.iter().try_for_each(|id| sessions.endpoint.reconsider(shift, *id))?)
        })
    }

    /// Makes a one-time link for a mirror.
    pub fn invite_mirror(&mut self, name: &str, lifetime: Duration) -> Result<Link> {
        self.command(|shift| shift.invite(Sort::Mirror, name, lifetime))
    }

    /// The names of the organisation's mirrors.
    pub fn mirrors(&mut self) -> Result<Vec<String>> {
        self.command(|shift| Ok(shift.mirrors()?.into_iter().map(|(name, _)| name).collect()))
    }

    /// Ends a mirror's access, here at once and elsewhere as the directory spreads.
    pub fn remove_mirror(&mut self, name: &str) -> Result<()> {
        self.command(|shift| shift.dismiss(name))
    }

    /// Copies the home as of now to a vacant one.
    pub fn back_up(&mut self, disk: Box<dyn Disk>) -> Result<()> {
        self.home.copy_to(disk)
    }

    /// Whether its storage has worked of late.
    pub fn is_healthy(&self) -> bool {
        self.failures.1.is_none_or(|at| seconds(self.home.now()).abs_diff(at) >= SICK_TIME)
    }

    /// For monitoring. It reads nothing from storage, so it works when that does not.
    pub fn figures(&self) -> Figures {
        Figures {
            totals: self.sessions.endpoint.totals(),
            groups: self.state.profile.groups.into(),
            relays: self.sessions.relays(),
            failures: self.failures.0,
        }
    }

    /// Verifies the store against a replay of its logs, and with `repair` keeps the result.
    pub fn check(&mut self, repair: bool) -> Result<Checked> {
        self.command(|shift| {
            shift.tables.discard = !repair;
            let (profile, mut checked) = (&shift.state.profile, Checked::default());
            check::logs(shift.tables, &mut checked)?;
            check::directory(shift.tables, profile.root, profile.directory.clone(), &mut checked)?;
            shift.rebuild_groups(&mut checked).map(|()| checked)
        })
    }

    fn start(
        platform: Platform,
        prepare: impl FnOnce(&mut Tables<'_>) -> Result<()>,
    ) -> Result<Self> {
        let mut home = Home::new(platform, Occupant::Relay)?;
        let (state, identity) = home.transact(|tables| {
            prepare(tables)?;
            let state = State::load(tables)?;
            let people = People::new(&mut tables.directory, state.profile.root);
            let identity = people.0.find(&state.profile.identity)?;
            Ok((state, identity))
        })?;
        let (profile, key) = (&state.profile, state.secrets.session.clone());
        let mut local = Local::new(&profile.identity, key, &profile.node_id);
        local.kid = identity.map(|identity| certificate_kid(identity.active));
        local.bootstrap = profile.directory.first().copied();
        let (sessions, quotas) =
            (Sessions::new(Endpoint::new(local)), Quotas::new(Limits::default()));
        Ok(Self { home, state, sessions, quotas, failures: (0, None), ticked: 0, swept: 0 })
    }

    /// Work that does not involve the sessions, and whose failure so ends none.
    fn command<T>(&mut self, work: impl FnOnce(&mut Shift<'_, '_>) -> Result<T>) -> Result<T> {
        let Self { home, state, quotas, .. } = self;
        home.transact(|tables| work(&mut Shift::begin(tables, state, quotas)?))
    }

    fn serve(
        &mut self,
        work: impl FnOnce(&mut Shift<'_, '_>, &mut Sessions) -> Result<()>,
    ) -> Result<()> {
        let Self { home, state, sessions, quotas, .. } = self;
        let result = home.transact(|tables| {
            let shift = &mut Shift::begin(tables, state, quotas)?;
            work(shift, sessions)?;
            sessions.settle(shift)
        });
        result.inspect_err(|error| {
            if self.is_healthy() {
                tracing::error!("{error}");
            }
            self.failures = (self.failures.0 + 1, Some(seconds(self.home.now())));
            self.sessions.abort(self.home.now());
        })
    }
}

impl Engine for Hub {
    fn handle(&mut self, inputs: Vec<(ConnectionId, Input)>) -> Result<()> {
        self.serve(|shift, sessions| {
            inputs.into_iter().try_for_each(|(id, input)| sessions.handle(shift, id, input))
        })
    }

    fn tick(&mut self) -> Result<()> {
        let now = self.home.now();
        if is_due(&mut self.swept, SWEEP_INTERVAL, now) {
            self.serve(|shift, _| shift.sweep())?;
        }
        if is_due(&mut self.ticked, 1, now) {
            self.serve(|shift, sessions| Ok(sessions.endpoint.tick(shift)?))?;
        }
        Ok(())
    }

    fn poll_output(&mut self) -> Option<(ConnectionId, Output)> {
        self.sessions.endpoint.poll_output()
    }

    fn poll_report(&mut self) -> Option<Report> {
        self.sessions.reports.pop_front()
    }
}
