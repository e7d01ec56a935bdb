//! The relay: it keeps the organisation's logs, and serves each to those its manifest lists.
//!
//! It reduces a group's control facts to learn that manifest, and never looks at a message.

mod blobs;
mod calls;
mod churn;
mod context;
mod deposits;
mod directory;
mod directory_writer;
mod groups;
mod host;
mod logins;
mod mirrors;
mod moving;
mod news;
mod on_demand;
mod people;
#[cfg(feature = "at")]
mod publication;
mod push;
mod quota;
mod readmission;
mod renewals;
mod restore;
mod sessions;
mod sizes;
mod state;
mod tickets;
mod transaction;

use std::time::Duration;

use ampoule_alsp::ws::{Credentials, Pin};
use ampoule_alsp::{ConnectionId, Endpoint, Input, Intent, Local, Output, Totals};
use ampoule_ascp::certificate_kid;
use blobs::BlobState;
pub use blobs::Chore;
use context::REFERENCES;
pub use logins::{Claimants, LoginProvider, ProviderAnswers};
pub use moving::move_store;
#[cfg(feature = "at")]
pub use publication::PublishedDirectory;
pub use push::{PushOutcome, WakeUp};
use quota::Quotas;
pub use quota::RelayLimits;
pub use restore::BackupDrill;
use sessions::Sessions;
use state::State;
use transaction::RelayTransaction;

use super::directory::{DirectoryView, address_attribute};
use super::home::{Home, HomeKind, Tables};
use super::store::{Reach, Scope};
use super::{Backing, Engine, PROVE, Platform, Report, check, seconds};
use crate::dial::{DialContext, Dialler};
use crate::link::{Route, Sort};
use crate::timer::Interval;
use crate::{Checked, Error, ErrorKind, Link, Remedy, Result};

/// How often expired invites and deposits are deleted, in seconds.
const SWEEP_INTERVAL: u64 = 10 * 60;

/// For how many seconds a failure of its storage makes the relay unhealthy.
const SICK_TIME: u64 = 30;

/// The most logs that one transaction locks in a shared store. Other relays wait for those meanwhile.
const MAX_LOCKS: usize = 64;

/// The calls that store nothing, and so take no lock.
const QUERIES: [&str; 7] = [
    PROVE,
    crate::blob::CHANGES,
    crate::preview::PREVIEW,
    crate::on_demand::CHANGES,
    crate::on_demand::ENTRIES,
    crate::push::STATE,
    crate::push::RECEIVED,
];

/// A relay's state machine.
pub struct RelayEngine {
    home: Home,
    state: State,
    sessions: Sessions,
    quotas: Quotas,
    blobs: BlobState,
    /// How many transactions have failed, and when the last did.
    failures: (u64, Option<u64>),
    /// Whether the relay's database was out of reach in the last transaction.
    is_cut_off: bool,
    /// A mirror's connection to the relay that it follows.
    dialler: Dialler,
    /// Each second a relay runs its sessions' timers, takes in what others have committed to its store, and so
    /// learns whether that store works.
    ticks: Interval,
    sweeps: Interval,
}

/// What a relay has done since it started, and what it holds.
#[derive(Clone, Debug)]
pub struct RelayStats {
    /// The totals of the relay's sessions.
    pub totals: Totals,
    /// How many groups it has.
    pub groups: u64,
    /// How many sessions with other relays.
    pub relays: u64,
    /// How many of its transactions have failed.
    pub failures: u64,
}

impl RelayEngine {
    /// Opens a relay's home. If it is vacant and `found` is set, it creates the organisation.
    pub fn open(platform: impl Into<Platform<Backing>>, found: bool) -> Result<Self> {
        Self::start(platform.into(), |tables| match (tables.vacant, found) {
            (true, true) => State::found(tables),
            (true, false) => {
                let message = "no relay has run in this home";
                Err(ErrorKind::WrongHome.because(message).with_remedy(Remedy::StartRelay))
            }
            (false, _) => Ok(()),
        })
    }

    /// Opens the home of the mirror that `link` is for, and makes it if it is vacant.
    pub fn mirror(platform: Platform, link: &Link) -> Result<Self> {
        Self::start(platform.into(), |tables| State::follow(tables, link))
    }

    /// The way to the relay that this one mirrors, and whether that has yet to take it on.
    pub fn upstream(&self) -> Option<(&Route, bool)> {
        Some((self.state.profile.upstream.as_ref()?, self.state.secrets.invite.is_some()))
    }

    /// If this is a mirror, stays connected to the relay that it follows from now on.
    pub fn follow_upstream(&mut self) {
        if self.upstream().is_some() {
            self.with_dialler(|dialler, cx| dialler.stay_connected(cx.now));
        }
    }

    /// Replaces the default limits.
    pub fn limit(&mut self, limits: &RelayLimits) {
        self.sessions.endpoint.limit_sessions(limits.sessions);
        self.quotas = Quotas::new(limits.clone());
    }

    /// Has the shell make and check the signatures of frames, as [`Endpoint::offload_signatures`] describes.
    pub fn offload_signatures(&mut self) {
        self.sessions.endpoint.offload_signatures();
    }

    /// The relay's self-signed TLS certificate. `make` is called if it has none yet.
    pub fn own_certificate(
        &mut self,
        make: impl FnOnce() -> Result<Credentials>,
    ) -> Result<Credentials> {
        self.command(|tx| match &tx.state.secrets.tls {
            Some(credentials) => Ok(credentials.clone()),
            None => {
                let credentials = tx.state.secrets.tls.insert(make()?).clone();
                tx.tables.save_keys(&tx.state.secrets).map(|()| credentials)
            }
        })
    }

    /// Records the addresses and the TLS key that invites are to name.
    pub fn announce(&mut self, urls: Vec<String>, tls: Option<Pin>) -> Result<()> {
        self.command(|tx| {
            tx.state.profile.address = Some((urls, tls));
            tx.cx().save_profile()
        })
    }

    /// Whether the store is shared, and a relay has already recorded its addresses there with `announce`.
    pub fn is_announced_by_another(&self) -> bool {
        self.home.is_shared() && self.state.profile.address.is_some()
    }

    /// Makes a one-time link for a new identity.
    pub fn invite(&mut self, identity: &str, lifetime: Duration) -> Result<Link> {
        self.command(|tx| tx.enrolment().invite(Sort::Invite, identity, lifetime, false))
    }

    /// The same, even if the name looks like a member's.
    pub fn invite_look_alike(&mut self, identity: &str, lifetime: Duration) -> Result<Link> {
        self.command(|tx| tx.enrolment().invite(Sort::Invite, identity, lifetime, true))
    }

    /// Makes a one-time link that gives an identity new keys.
    pub fn invite_again(&mut self, identity: &str, lifetime: Duration) -> Result<Link> {
        self.command(|tx| tx.enrolment().invite(Sort::Replace, identity, lifetime, false))
    }

    /// Has the root tell devices of the addresses and the TLS key that the relay has or is going to have. What is left out
    /// stays as invites name it now. Returns the addresses.
    pub fn announce_move(&mut self, urls: &[String], tls: Option<Pin>) -> Result<Vec<String>> {
        self.command(|tx| {
            tx.state.secrets.root_key()?;
            let present = tx.state.profile.route()?;
            let urls = if urls.is_empty() { present.urls } else { Route::checked_urls(urls)? };
            let attribute = address_attribute(&(urls.clone(), tls.or(present.tls)))?;
            let root = tx
                .cx()
                .view()
                .0
                .organisation()?
                .ok_or_else(|| Error::damaged("the directory"))?
                .root;
            tx.directory()
                .sign_as_root(REFERENCES, |draft| draft.annotate(root, vec![attribute]))
                .map(|()| urls)
        })
    }

    /// Sets the OpenID provider with which people may join, or that there is none.
    pub fn trust_provider(&mut self, provider: Option<LoginProvider>) -> Result<()> {
        self.command(|tx| {
            if provider.is_some() {
                tx.state.secrets.root_key()?;
            }
            tx.state.profile.provider = provider;
            tx.cx().save_profile()
        })
    }

    /// The link with which anyone joins whom that provider vouches for.
    pub fn login_link(&mut self) -> Result<Link> {
        self.command(|tx| tx.enrolment().login_link())
    }

    /// Takes the connections whose claims wait for the provider.
    pub fn claimants(&mut self) -> Option<Claimants> {
        let connections = std::mem::take(&mut self.sessions.claimants);
        let access_tokens = std::mem::take(&mut self.sessions.access_tokens);
        let provider = self.state.profile.provider.clone().filter(|_| !connections.is_empty())?;
        Some(Claimants { connections, provider, access_tokens })
    }

    /// Judges their claims by what the provider has said since.
    pub fn judge(&mut self, claimants: &[ConnectionId], answers: ProviderAnswers) -> Result<()> {
        self.serve(Reach::Organisation.into(), |tx, sessions| {
            tx.provider_answers = Some(answers);
            Ok(claimants.iter().try_for_each(|id| sessions.endpoint.reconsider(tx, *id))?)
        })
    }

    /// Makes a one-time link for a mirror.
    pub fn invite_mirror(&mut self, name: &str, lifetime: Duration) -> Result<Link> {
        self.command(|tx| tx.enrolment().invite(Sort::Mirror, name, lifetime, false))
    }

    /// The names of the organisation's mirrors.
    pub fn mirrors(&mut self) -> Result<Vec<String>> {
        self.command(|tx| Ok(tx.directory().mirrors()?.into_iter().map(|(name, _)| name).collect()))
    }

    /// Ends a mirror's access, here at once and elsewhere as the directory spreads.
    pub fn remove_mirror(&mut self, name: &str) -> Result<()> {
        self.command(|tx| tx.directory().dismiss(name))
    }

    /// Whether its storage has worked of late.
    pub fn is_healthy(&self) -> bool {
        !self.is_cut_off
            && self.failures.1.is_none_or(|at| seconds(self.home.now()).abs_diff(at) >= SICK_TIME)
    }

    /// For monitoring. It reads nothing from storage, so it works when that does not.
    pub fn stats(&self) -> RelayStats {
        RelayStats {
            totals: self.sessions.endpoint.totals(),
            groups: self.sessions.groups,
            relays: self.sessions.relays(),
            failures: self.failures.0,
        }
    }

    /// Whether the key file on `disk` is a relay's. It fails for one of a later release.
    pub fn is_home(disk: &mut dyn crate::Disk) -> Result<bool> {
        let Some(file) = disk.read_keys().map_err(crate::Error::storage)? else { return Ok(false) };
        match HomeKind::Device.secrets_in(&file) {
            Err(error) if error.kind() == crate::ErrorKind::WrongHome => {
                HomeKind::Relay.secrets_in(&file).map(|_| true)
            }
            Err(error) if error.kind() == crate::ErrorKind::Locked => Ok(false),
            secrets => secrets.map(|_| false),
        }
    }

    /// Verifies the store against a replay of its logs, and with `repair` keeps the result.
    pub fn check(&mut self, repair: bool) -> Result<Checked> {
        self.command_in(Reach::Everything, |tx| {
            tx.tables.discard = !repair;
            let (profile, mut checked) = (&tx.state.profile, Checked::default());
            check::logs(tx.tables, &mut checked)?;
            check::directory(tx.tables, profile.root, profile.directory.clone(), &mut checked)?;
            tx.groups().rebuild_groups(&mut checked).map(|()| checked)
        })
    }

    fn start(
        platform: Platform<Backing>,
        prepare: impl FnOnce(&mut Tables<'_>) -> Result<()>,
    ) -> Result<Self> {
        let mut home = Home::new(platform, HomeKind::Relay)?;
        let (state, identity) = home.transact_in(&Reach::Organisation.into(), |tables| {
            prepare(tables)?;
            let state = State::load(tables)?;
            let directory = DirectoryView::new(&mut tables.directory, state.profile.root);
            let identity = directory.0.find(&state.profile.identity)?;
            Ok((state, identity))
        })?;
        let (profile, key) = (&state.profile, state.secrets.session.clone());
        let mut local = Local::new(&profile.identity, key, &profile.node_id);
        local.kid = identity.map(|identity| certificate_kid(identity.active));
        local.bootstrap = profile.directory.first().copied();
        local.takes_summaries = true;
        let (sessions, quotas) =
            (Sessions::new(Endpoint::new(local)), Quotas::new(RelayLimits::default()));
        Ok(Self {
            home,
            state,
            sessions,
            quotas,
            blobs: BlobState::default(),
            failures: (0, None),
            is_cut_off: false,
            dialler: Dialler::default(),
            ticks: Interval::overdue(1),
            sweeps: Interval::overdue(SWEEP_INTERVAL),
        })
    }

    /// Runs `work` in a transaction that does not involve the sessions, so that its failure ends no session.
    fn command<T>(
        &mut self,
        work: impl FnOnce(&mut RelayTransaction<'_, '_>) -> Result<T>,
    ) -> Result<T> {
        self.command_in(Reach::Organisation, work)
    }

    fn command_in<T>(
        &mut self,
        reach: Reach,
        work: impl FnOnce(&mut RelayTransaction<'_, '_>) -> Result<T>,
    ) -> Result<T> {
        let Self { home, state, quotas, .. } = self;
        home.transact_in(&reach.into(), |tables| {
            let tx = &mut RelayTransaction::begin(tables, state, quotas, true)?;
            work(tx).and_then(|value| tx.publish().map(|()| value))
        })
    }

    fn serve(
        &mut self,
        scope: Scope,
        work: impl FnOnce(&mut RelayTransaction<'_, '_>, &mut Sessions) -> Result<()>,
    ) -> Result<()> {
        let Self { home, state, sessions, quotas, .. } = self;
        let is_shared = home.is_shared();
        let result = home.transact_in(&scope, |tables| {
            let tx = &mut RelayTransaction::begin(
                tables,
                state,
                quotas,
                scope.has_organisation() || !is_shared,
            )?;
            tx.groups().expect_growth(scope.logs.iter().copied())?;
            sessions.catch_up(tx, is_shared)?;
            work(tx, sessions)?;
            sessions.settle(tx)?;
            sessions.reports.extend(tx.state.changes.has_chores.then_some(Report::Changed));
            tx.publish()
        });
        let reports = std::mem::take(&mut self.sessions.reports);
        self.with_dialler(|dialler, cx| {
            reports.into_iter().for_each(|report| dialler.forward_report(cx, report));
            result.as_ref().err().into_iter().for_each(|error| dialler.abort(cx, error));
        });
        let Err(error) = &result else {
            if std::mem::take(&mut self.is_cut_off) {
                tracing::warn!("the database is back");
            }
            return result;
        };
        if self.is_healthy() {
            tracing::error!("{error}");
        }
        self.failures.0 += 1;
        self.is_cut_off = error.kind() == ErrorKind::Unreachable;
        if !self.is_cut_off {
            self.failures.1 = Some(seconds(self.home.now()));
        }
        self.sessions.abort(self.home.now());
        result
    }

    /// Runs `work` on the dialler, and then starts the dials that are due. A mirror's session syncs unasked.
    fn with_dialler(&mut self, work: impl FnOnce(&mut Dialler, &mut DialContext<'_>)) {
        let cx = &mut self.home.dial_context(self.state.profile.upstream.as_ref());
        work(&mut self.dialler, cx);
        self.dialler.advance(cx);
    }

    /// Adds to `scope` what handling `input` may change.
    fn extend_scope(&self, scope: &mut Scope, input: &Input) {
        let Some(frame) = input.frame() else { return };
        match Intent::of(frame, &QUERIES) {
            None => {}
            Some(Intent::Append(log)) if !self.state.profile.directory.contains(&log) => {
                scope.logs.insert(log);
            }
            Some(_) => scope.reach = Reach::Organisation,
        }
    }
}

impl Engine for RelayEngine {
    fn handle(&mut self, mut inputs: Vec<(ConnectionId, Input)>) -> Result<()> {
        self.with_dialler(|dialler, cx| inputs.retain(|(id, input)| dialler.admit(cx, *id, input)));
        let mut inputs = inputs.into_iter();
        loop {
            let mut scope =
                Scope::from(if self.has_work() { Reach::Organisation } else { Reach::Logs });
            let mut batch = Vec::new();
            while scope.logs.len() < MAX_LOCKS
                && let Some((id, input)) = inputs.next()
            {
                if self.home.is_shared() {
                    self.extend_scope(&mut scope, &input);
                }
                batch.push((id, input));
            }
            self.serve(scope, |tx, sessions| {
                batch.into_iter().try_for_each(|(id, input)| sessions.handle(tx, id, input))
            })?;
            if inputs.len() == 0 {
                return Ok(());
            }
        }
    }

    fn handle_failed_dial(&mut self, id: ConnectionId, error: Error) {
        self.with_dialler(|dialler, cx| dialler.fail_dial(cx, id, error));
    }

    fn handle_timeout(&mut self) -> Result<()> {
        self.with_dialler(|_, _| ());
        let now = self.home.now();
        if self.sweeps.fire(now) {
            self.serve(Reach::Organisation.into(), |tx, _| {
                // The organisation may be new, or a relay without the feature `at` may have changed its directory.
                tx.state.changes.unpublished = true;
                tx.enrolment().delete_expired()?;
                tx.deposits().delete_expired()
            })?;
            self.drop_expired_predecessors()?;
        }
        if self.ticks.fire(now) {
            self.serve(Scope::default(), |tx, sessions| Ok(sessions.endpoint.tick(tx)?))?;
            self.tick_blobs()?;
            self.tick_pushes()?;
        }
        Ok(())
    }

    fn poll_timeout(&self) -> Duration {
        let now = self.home.now();
        let tick = self.ticks.remaining(now);
        self.dialler.poll_timeout(now).map_or(tick, |dial| dial.min(tick))
    }

    fn has_work(&self) -> bool {
        !self.sessions.arrived.is_empty()
    }

    fn is_available(&self) -> bool {
        !self.is_cut_off
    }

    fn poll_output(&mut self) -> Option<(ConnectionId, Output)> {
        self.sessions.endpoint.poll_output().or_else(|| self.dialler.poll_output())
    }

    fn poll_report(&mut self) -> Option<Report> {
        self.dialler.poll_report()
    }
}
