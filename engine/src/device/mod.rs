//! A device: its groups, its view of the directory, and its sessions with relay and peers.

mod arrival;
mod ascp;
mod attachments;
mod changes;
mod check;
mod clock;
mod consent;
mod context;
mod details;
mod devices;
mod directory;
mod erasure;
mod groups;
mod inspect;
mod membership;
mod messages;
mod push;
mod recovery;
mod renewal;
mod replay;
mod schedule;
mod settings;
mod sharing;
mod state;
mod sync;
mod transaction;
mod transfer;
#[cfg(feature = "at")]
mod transparency;
mod typing;

use std::collections::BTreeMap;
use std::time::Duration;

use ampoule_alsp::{ConnectionId, Endpoint, Input, Local, Output};
use ampoule_ascp::certificate_kid;
pub use ascp::{AscpChannels, Cursor};
pub use attachments::{Attachments, CachedFile, Located, MessagePath, PendingUpload, TransferJob};
pub use consent::Consent;
use context::{KitKeys, Stage};
pub use details::Details;
pub use devices::{Devices, Logout};
pub use directory::Directory;
pub(super) use directory::{fingerprint, key_changed};
pub use groups::Groups;
pub use inspect::Inspector;
pub use membership::Membership;
pub use messages::{Messages, SearchCursor, SearchHit};
pub use push::Push;
pub use recovery::{Recovery, Survey};
pub use renewal::Renewals;
use schedule::{Activity, MAX_DEFERRAL, Schedule};
pub use settings::Settings;
pub(crate) use settings::{Setting, is_own_group};
pub(crate) use sharing::LinkedHistory;
pub use sharing::{BatchReader, BlobFiles, PendingImport, Sharing};
use state::State;
use sync::{Exchange, HeldAcks, PeerState};
pub use transaction::DeviceTransaction;
#[cfg(feature = "at")]
pub use transparency::TransparencyCheck;

use super::home::{Home, HomeKind};
use super::{Engine, Platform, Report};
use crate::dial::{DialContext, Dialler};
use crate::link::Route;
use crate::store::Reach;
use crate::timer::Timer;
use crate::{Error, ErrorKind, Event, Remedy, RequestId, Result, SyncRequest};

/// A device's state machine.
pub struct Device {
    home: Home,
    endpoint: Endpoint,
    state: State,
    /// What the kit lends while this device joins or recovers.
    kit: Option<KitKeys>,
    peers: BTreeMap<ConnectionId, PeerState>,
    held_acks: HeldAcks,
    dialler: Dialler,
    schedule: Schedule,
    has_work: bool,
    /// Whether events were [held back](Self::events) when reports were last polled.
    held_events: bool,
    /// The channel of the last typing notice, and the second in which that was sent.
    last_typed: Option<(ampoule_journal::ChannelId, u64)>,
}

impl Device {
    /// Opens the home of a device that has joined.
    pub fn open(platform: Platform) -> Result<Self> {
        let mut home = Home::new(platform, HomeKind::Device)?;
        let state = home.transact_in(&Reach::Snapshot.into(), State::load)?;
        let unfinished = match state.profile.stage {
            Stage::Ready => return Self::new(home, state, None).upgraded(),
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

    /// Runs `work` on a snapshot, and so waits for no writer. It may change no log, and what else it changes may be dropped.
    pub fn query<T>(
        &mut self,
        work: impl FnOnce(&mut DeviceTransaction<'_, '_>) -> Result<T>,
    ) -> Result<T> {
        let Self { home, state, kit, peers, has_work, .. } = self;
        let (value, reports) = home.transact_in(&Reach::Snapshot.into(), |tables| {
            *has_work |= tables.is_stale() && !peers.is_empty();
            let mut tx = DeviceTransaction::begin(tables, state, kit.as_ref())?;
            Ok((work(&mut tx)?, tx.finish()?))
        })?;
        self.with_dialler(|dialler, cx| {
            reports.into_iter().for_each(|it| dialler.forward_report(cx, it))
        });
        Ok(value)
    }

    /// Some of the [events](Messages::events) past `cursor`.
    ///
    /// There are none for the moment in which a device fetches people on demand, since an event would show their names as
    /// unconfirmed. A [`Report::Changed`] follows the relay's answer, or the end of the connection.
    pub fn events(&mut self, cursor: &mut u64, messages: bool) -> Result<Vec<(u64, Event)>> {
        if self.awaits_people() {
            return Ok(Vec::new());
        }
        self.query(|tx| tx.messages().events(cursor, messages))
    }

    /// Asks for a full exchange, for which it dials, tries again and fails over as needed.
    pub fn request_sync(&mut self, request: SyncRequest) -> RequestId {
        self.with_dialler(|dialler, cx| dialler.request_sync(cx, request))
    }

    /// Stays connected to the relay from now on, and connects again whenever that fails.
    pub fn stay_connected(&mut self) {
        self.with_dialler(|dialler, cx| dialler.stay_connected(cx.now));
    }

    /// Replaces its connections, which may have died unnoticed, and ends any pause before the next attempt.
    pub fn network_changed(&mut self) {
        self.with_dialler(|dialler, cx| dialler.change_network(cx));
    }

    /// Stops staying connected, and closes the connection to the relay. The request is finished once that has ended.
    pub fn disconnect(&mut self) -> RequestId {
        self.with_dialler(|dialler, cx| dialler.disconnect(cx))
    }

    /// Asks for a single exchange on a connection that the shell has dialled by itself, as it does before it makes
    /// a home. Returns the number that its [`Report::Synced`] will have.
    pub fn sync(&mut self, id: ConnectionId) -> u64 {
        self.has_work = true;
        self.peers.get_mut(&id).map_or(1, PeerState::ask_for_sync)
    }

    /// Answers a [`Report::Challenged`] with an IdentityClaimBundle.
    pub fn claim(&mut self, id: ConnectionId, bundle: &str) -> Result<()> {
        self.transact(true, |tx, exchange| exchange.claim(tx, id, bundle))
    }

    /// How long until it takes the acknowledgements that it holds back, if there are any. [`Engine::poll_timeout`]
    /// includes this.
    pub fn ack_timeout(&self) -> Option<Duration> {
        self.held_acks.remaining(self.home.now())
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
        })?;
        self.with_dialler(Dialler::reroute);
        Ok(())
    }

    fn awaits_people(&self) -> bool {
        self.peers.values().any(PeerState::awaits_people)
    }

    /// Migrates a home that the first release has written.
    fn upgraded(mut self) -> Result<Self> {
        if self
            .state
            .groups
            .records
            .values()
            .any(|record| record.id.is_some() && !record.is_indexed)
        {
            self.command(|tx| tx.replay().upgrade())?;
        }
        Ok(self)
    }

    fn new(home: Home, state: State, kit: Option<KitKeys>) -> Self {
        let (key, kid) = match &kit {
            Some(kit) => (kit.key.clone(), None),
            None => (state.key.clone(), state.profile.certificate.map(certificate_kid)),
        };
        let mut local = Local::new(state.identity(), key, &state.profile.node_id);
        (local.kid, local.bootstrap) = (kid, state.directory.logs().next());
        local.sends_summaries = true;
        let mut endpoint = Endpoint::new(local);
        endpoint.follow_listeners_clock();
        let (schedule, (peers, dialler, has_work)) =
            (Schedule::new(home.now()), Default::default());
        Self {
            home,
            endpoint,
            state,
            kit,
            peers,
            held_acks: HeldAcks::default(),
            dialler,
            schedule,
            has_work,
            held_events: false,
            last_typed: None,
        }
    }

    /// One transaction: `work`, and then all that follows from it for the sessions. If `work` leaves
    /// the sessions alone, its failure does not end them.
    fn transact<T>(
        &mut self,
        mut involves_sessions: bool,
        work: impl FnOnce(&mut DeviceTransaction<'_, '_>, &mut Exchange<'_>) -> Result<T>,
    ) -> Result<T> {
        let (mut group_syncs, Self { home, endpoint, state, kit, peers, held_acks, .. }) =
            (self.dialler.group_syncs(), &mut *self);
        let mut exchange = Exchange::new(endpoint, peers);
        let result = home.transact(|tables| {
            let mut tx = DeviceTransaction::begin(tables, state, kit.as_ref())?;
            tx.pass_news_to_sessions();
            let value = work(&mut tx, &mut exchange)?;
            involves_sessions = true;
            held_acks
                .take()
                .into_iter()
                .try_for_each(|(id, ack)| exchange.handle(&mut tx, id, ack))?;
            exchange.settle(&mut tx)?;
            group_syncs.retain(|(_, id, group)| exchange.is_done_for(&mut tx, *id, group));
            Ok((value, (exchange.next_timeout(&mut tx), exchange.has_upkeep(&tx)), tx.finish()?))
        });
        let ((reports, has_work, caught_up), now) = (exchange.finish(), self.home.now());
        match result {
            Ok((value, (timeout, has_upkeep), news)) => {
                (self.has_work, self.schedule.has_upkeep) = (has_work, has_upkeep);
                self.schedule.has_caught_up |= caught_up;
                self.schedule.sessions = timeout.map(|timeout| Timer::new(now, timeout));
                let reports = reports.into_iter().chain(news);
                self.with_dialler(|dialler, cx| {
                    reports.for_each(|it| dialler.forward_report(cx, it));
                    group_syncs
                        .into_iter()
                        .for_each(|(request, ..)| dialler.finish_early(cx, request));
                });
                Ok(value)
            }
            Err(error) => {
                if involves_sessions {
                    self.endpoint.abort(now);
                    self.peers.clear();
                    self.held_acks.take();
                    self.state.groups.followed.clear();
                    (self.has_work, self.schedule.sessions) = (false, None);
                    self.with_dialler(|dialler, cx| dialler.abort(cx, &error));
                }
                Err(error)
            }
        }
    }

    /// Runs `work` on the dialler, and then starts the dials and syncs that are due.
    fn with_dialler<T>(&mut self, work: impl FnOnce(&mut Dialler, &mut DialContext<'_>) -> T) -> T {
        let cx = &mut self.home.dial_context(Some(&self.state.profile.route));
        let value = work(&mut self.dialler, cx);
        for id in self.dialler.advance(cx) {
            self.sync(id);
        }
        value
    }

    /// Erases what is due, in a transaction of its own, so that all that was opened is durable first.
    fn erase_due(&mut self) -> Result<()> {
        self.schedule.note_erasure(self.home.now());
        let erase = |tx: &mut DeviceTransaction<'_, '_>| tx.erasure().erase_due(false).map(drop);
        // A snapshot will do unless a log has to go. If another process is writing, that one erases in its turn.
        self.query(erase).or_else(|_| self.transact(true, |tx, _| erase(tx)))
    }

    fn activity(&self) -> Activity {
        if self.peers.is_empty() {
            Activity::Offline
        } else if self.peers.keys().all(|id| self.endpoint.is_settled(*id)) {
            Activity::Idle
        } else {
            Activity::Busy
        }
    }
}

impl Engine for Device {
    fn handle(&mut self, mut inputs: Vec<(ConnectionId, Input)>) -> Result<()> {
        let cx = &mut self.home.dial_context(Some(&self.state.profile.route));
        inputs.retain(|(id, input)| self.dialler.admit(cx, *id, input));
        if inputs.is_empty() && self.peers.is_empty() && !self.has_work {
            return self.query(|_| Ok(()));
        }
        let is_idle = !self.has_work
            && !self.peers.is_empty()
            && !self.peers.values().any(PeerState::is_syncing);
        if is_idle && self.held_acks.hold(&mut inputs, self.home.now()) {
            return Ok(());
        }
        // `transact` would take them too, but only after the inputs that arrived later.
        inputs.splice(..0, self.held_acks.take());
        let announced = self.dialler.announced_uplink(&self.state.profile.route);
        let has_moved = self.transact(true, |tx, exchange| {
            inputs.into_iter().try_for_each(|(id, input)| exchange.handle(tx, id, input))?;
            // The relay has shown its key where the root said it would be, so the old way to it is dropped.
            let route = &mut tx.state.profile.route;
            let Some(addresses) = route
                .announced
                .clone()
                .filter(|_| announced.is_some_and(|id| exchange.is_own_relay(id)))
            else {
                return Ok(false);
            };
            (route.urls, route.tls) = addresses;
            tx.cx().save_profile().map(|()| true)
        })?;
        if has_moved {
            self.with_dialler(Dialler::reroute);
        }
        Ok(())
    }

    fn handle_failed_dial(&mut self, id: ConnectionId, error: Error) {
        self.with_dialler(|dialler, cx| dialler.fail_dial(cx, id, error));
    }

    fn cancel(&mut self, request: RequestId) {
        self.with_dialler(|dialler, cx| dialler.cancel(cx, request));
    }

    fn handle_timeout(&mut self) -> Result<()> {
        self.with_dialler(|_, _| ());
        let now = self.home.now();
        if self.ack_timeout() == Some(Duration::ZERO) {
            self.handle(Vec::new())?;
        }
        if !self.schedule.throttle.fire(now) {
            return Ok(());
        }
        if !self.peers.is_empty() {
            let is_upkeep_due = self.schedule.upkeep.fire(now);
            self.transact(true, |tx, exchange| exchange.tick(tx, is_upkeep_due))?;
        }
        if self.schedule.until_erasure(now, self.activity()).is_zero() {
            self.erase_due()?;
        }
        Ok(())
    }

    fn poll_timeout(&self) -> Duration {
        let now = self.home.now();
        let scheduled = self.schedule.remaining(now, self.activity());
        [self.dialler.poll_timeout(now), self.ack_timeout()]
            .into_iter()
            .flatten()
            .fold(scheduled, Duration::min)
    }

    fn is_stale(&self) -> bool {
        self.home.is_stale()
    }

    fn has_work(&self) -> bool {
        self.has_work
    }

    fn suspend(&mut self) {
        self.endpoint.hang_up();
        self.peers.clear();
        self.held_acks.take();
        self.state.groups.followed.clear();
        // The sessions' ends are taken in after the resumption.
        (self.has_work, self.schedule.sessions) = (true, None);
        self.with_dialler(Dialler::suspend);
        self.home.release();
    }

    fn resume(&mut self) {
        self.with_dialler(|dialler, _| dialler.resume());
    }

    fn close(&mut self) -> Result<()> {
        // Held acknowledgements are stored only if that needs no wait. If they are lost, the next session learns the same.
        if self.ack_timeout().is_some()
            && !self.home.has_other_writer()
            && let Err(error) = self.handle(Vec::new())
        {
            tracing::debug!("an acknowledgement is not stored: {error}");
        }
        self.erase_due()
    }

    fn poll_output(&mut self) -> Option<(ConnectionId, Output)> {
        self.endpoint.poll_output().or_else(|| self.dialler.poll_output())
    }

    fn poll_report(&mut self) -> Option<Report> {
        let holds_events = self.awaits_people();
        if std::mem::replace(&mut self.held_events, holds_events) && !holds_events {
            return Some(Report::Changed);
        }
        self.dialler.poll_report()
    }
}
