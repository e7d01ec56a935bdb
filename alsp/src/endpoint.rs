//! All of one replica's sessions, as one state machine.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::SystemTime;

use crate::account::Account;
use crate::error::Halt;
use crate::session::{Context, Session, Side};
use crate::{
    Closed, ConnectionId, Event, Fault, Host, Input, Local, LogId, Output, Peer, StoreError,
    Totals, Traffic, UnsignedFrame, VerifiedFrame,
};

/// How many bytes may be on their way to one peer before entries are held back. It covers the
/// round trip of a fast, distant link.
const WINDOW: usize = 4 * 1024 * 1024;

/// Once this much is on its way to all peers together, each gets only one small page at a time.
const SHARED_WINDOW: usize = 96 * 1024 * 1024;
const NARROW_WINDOW: usize = 64 * 1024;

/// The default limit on one account's sessions: eight for each of 16 devices. It is needed because
/// each session can make the listener hold a frame of 2 MiB.
const MAX_SESSIONS: usize = 128;

/// The protocol, for any number of connections.
///
/// In each of the caller's transactions: [`handle`](Self::handle) inputs, act on
/// [`poll_event`](Self::poll_event), [`transmit`](Self::transmit), commit, and only then carry out
/// [`poll_output`](Self::poll_output). If the transaction fails, [`abort`](Self::abort).
#[derive(Debug)]
pub struct Endpoint {
    local: Arc<Local>,
    sessions: BTreeMap<ConnectionId, Session>,
    shared: Shared,
    max_sessions: usize,
}

/// What sessions have in common.
#[derive(Debug, Default)]
pub(crate) struct Shared {
    pub(crate) outputs: VecDeque<(ConnectionId, Output)>,
    pub(crate) events: VecDeque<(ConnectionId, Event)>,
    /// Who has each log open, so that a new entry costs nothing in other sessions.
    pub(crate) readers: BTreeMap<LogId, BTreeSet<ConnectionId>>,
    /// Logs that have grown, or whose manifest has changed.
    pub(crate) touched: BTreeSet<LogId>,
    /// Sessions that may have something to send.
    ready: BTreeSet<ConnectionId>,
    pub(crate) in_flight: usize,
    pub(crate) accounts: BTreeMap<String, Account>,
    /// The endpoint's totals. Their `traffic` counts only the sessions that have ended.
    pub(crate) totals: Totals,
    /// How many seconds this side's clock is ahead of its listener's, if it follows that.
    pub(crate) clock_lead: Option<i64>,
    pub(crate) offloads_signatures: bool,
}

impl Endpoint {
    /// An endpoint without connections.
    pub fn new(local: Local) -> Self {
        Self {
            local: Arc::new(local),
            sessions: BTreeMap::new(),
            shared: Shared::default(),
            max_sessions: MAX_SESSIONS,
        }
    }

    /// Takes one input.
    pub fn handle(
        &mut self,
        host: &mut dyn Host,
        id: ConnectionId,
        input: Input,
    ) -> Result<(), StoreError> {
        let side = match input {
            Input::Dialled { binding, verified, thorough } => {
                Side::Dialler { binding, verified, thorough }
            }
            Input::Accepted { binding } => Side::Listener { binding },
            Input::Frame(frame) => {
                return self.with(host, id, |session, cx| session.receive(cx, &frame, None));
            }
            Input::Verified(VerifiedFrame { bytes, signer }) => {
                return self
                    .with(host, id, |session, cx| session.receive(cx, &bytes, Some(&signer)));
            }
            Input::Oversized => {
                return self.with(host, id, |_, _| Err(Session::oversized().into()));
            }
            Input::Sent(len) => return self.with(host, id, |session, cx| session.sent(cx, len)),
            Input::Lost => return self.with(host, id, |_, _| Err(Halt::Closed(Closed::Lost))),
        };
        self.shared.totals.connections += 1;
        let (local, lead) = (self.local.clone(), self.shared.clock_lead);
        self.sessions.insert(id, Session::new(local, side, lead, host.now(), host.rng()));
        self.with(host, id, Session::start)
    }

    /// Answers the challenge of an [`Event::Challenged`].
    pub fn claim(
        &mut self,
        host: &mut dyn Host,
        id: ConnectionId,
        bundle: &str,
    ) -> Result<(), StoreError> {
        self.with(host, id, |session, cx| session.claim(cx, bundle))
    }

    /// Asks the peer for a log, and subscribes to it. It does nothing if that is done already.
    pub fn request(
        &mut self,
        host: &mut dyn Host,
        id: ConnectionId,
        log: LogId,
    ) -> Result<(), StoreError> {
        self.with(host, id, |session, cx| session.subscribe(cx, log))
    }

    /// Has a dialler ask for many logs. The first call in a session uses a [summary](Local::sends_summaries) if the peer takes
    /// one, and then pays only for the logs that have changed.
    pub fn request_all(
        &mut self,
        host: &mut dyn Host,
        id: ConnectionId,
        logs: &[LogId],
    ) -> Result<(), StoreError> {
        self.with(host, id, |session, cx| session.subscribe_all(cx, logs))
    }

    /// Tells the peer of logs that it may sync.
    pub fn offer(
        &mut self,
        host: &mut dyn Host,
        id: ConnectionId,
        logs: &[LogId],
    ) -> Result<(), StoreError> {
        self.with(host, id, |session, cx| session.offer(cx, logs))
    }

    /// Has the peer's host [`answer`](Host::answer) a method. A plain peer never replies.
    pub fn call(
        &mut self,
        host: &mut dyn Host,
        id: ConnectionId,
        method: &str,
        body: &[u8],
    ) -> Result<(), StoreError> {
        self.with(host, id, |session, cx| session.call(cx, method, body))
    }

    /// Keeps the session from being [settled](Self::is_settled) until the peer has sent all that it
    /// has at the time it hears of this.
    pub fn barrier(&mut self, host: &mut dyn Host, id: ConnectionId) -> Result<(), StoreError> {
        self.with(host, id, Session::barrier)
    }

    /// Has a dialler exchange `logs` in full, for when it has reason to think that entries are missing.
    /// With our extensions that ends the session, and the next one compares.
    pub fn doubt(
        &mut self,
        host: &mut dyn Host,
        id: ConnectionId,
        logs: &[LogId],
    ) -> Result<(), StoreError> {
        self.with(host, id, |session, cx| session.doubt(cx, logs))
    }

    /// Ends a session, with an error to the peer if one is given.
    pub fn close(
        &mut self,
        host: &mut dyn Host,
        id: ConnectionId,
        fault: Option<Fault>,
    ) -> Result<(), StoreError> {
        let halt = |fault| Halt::Fault(Fault { disconnect: true, ..fault });
        self.with(host, id, |_, _| Err(fault.map_or(Halt::Closed(Closed::Locally), halt)))
    }

    /// Notes that a log has grown other than through a session, or that its manifest has changed.
    pub fn touch(&mut self, log: LogId) {
        self.shared.touched.insert(log);
    }

    /// Does what `touch` does for every log that a session has open.
    pub fn touch_all(&mut self) {
        self.shared.touched.extend(self.shared.readers.keys());
    }

    /// Asks the host again who a peer is, and ends the session if it no longer knows.
    pub fn reconsider(&mut self, host: &mut dyn Host, id: ConnectionId) -> Result<(), StoreError> {
        self.with(host, id, Session::reconsider)
    }

    /// How long until [`tick`](Self::tick) has something to do, unless an input or a change to a log comes first.
    /// It takes time in proportion to the sessions. Waiting a second longer does no harm.
    pub fn poll_timeout(&self, host: &mut dyn Host) -> Option<std::time::Duration> {
        self.sessions.values().filter_map(|session| session.poll_timeout(host)).min()
    }

    /// Does what is due by the clock. Call it about once a second, or when [`poll_timeout`](Self::poll_timeout) says.
    pub fn tick(&mut self, host: &mut dyn Host) -> Result<(), StoreError> {
        self.shared.accounts.retain(|_, account| !account.is_idle(host.now()));
        self.connections().into_iter().try_for_each(|id| self.with(host, id, Session::tick))
    }

    /// Makes the frames of all that peers are owed and have room for.
    pub fn transmit(&mut self, host: &mut dyn Host) -> Result<(), StoreError> {
        for log in std::mem::take(&mut self.shared.touched) {
            for id in self.shared.readers.get(&log).into_iter().flatten() {
                self.sessions.entry(*id).and_modify(|session| session.touch(log));
                self.shared.ready.insert(*id);
            }
        }
        for id in std::mem::take(&mut self.shared.ready) {
            let window = if self.shared.in_flight < SHARED_WINDOW { WINDOW } else { NARROW_WINDOW };
            self.with(host, id, |session, cx| session.transmit(cx, window))?;
        }
        self.shared.ready.clear();
        Ok(())
    }

    /// Drops the frames of a transaction that failed, and ends all sessions with `internal_error`.
    pub fn abort(&mut self, now: SystemTime) {
        self.end_all(|session| session.last_words(now));
    }

    /// Ends all sessions without a word to the peers. It needs no storage.
    #[doc(hidden)]
    pub fn hang_up(&mut self) {
        self.end_all(|_| None);
    }

    fn end_all(&mut self, last_words: impl Fn(&Session) -> Option<UnsignedFrame>) {
        let Shared { outputs, events, totals, clock_lead, offloads_signatures, .. } =
            std::mem::take(&mut self.shared);
        self.shared = Shared { totals, clock_lead, offloads_signatures, ..Shared::default() };
        self.shared
            .outputs
            .extend(outputs.into_iter().filter(|(_, it)| matches!(it, Output::Close)));
        self.shared
            .events
            .extend(events.into_iter().filter(|(_, it)| matches!(it, Event::Closed(..))));
        for (id, session) in std::mem::take(&mut self.sessions) {
            let last = last_words(&session).map(|frame| Output::Frame(frame.sign()));
            self.shared.outputs.extend(last.into_iter().chain([Output::Close]).map(|it| (id, it)));
            self.shared.totals.traffic += session.traffic();
            self.shared.events.push_back((id, Event::Closed(Closed::Locally, session.traffic())));
        }
    }

    /// The next event.
    pub fn poll_event(&mut self) -> Option<(ConnectionId, Event)> {
        self.shared.events.pop_front()
    }

    /// The next output.
    pub fn poll_output(&mut self) -> Option<(ConnectionId, Output)> {
        self.shared.outputs.pop_front()
    }

    /// Sets how many sessions the peers of one [account](Host::account) may have at a time with this
    /// listener. At first it is 128.
    pub fn limit_sessions(&mut self, most: usize) {
        self.max_sessions = most;
    }

    /// Leaves the signatures of frames to the transport, which can work on all cores. From now on the outputs include
    /// [`Output::Unsigned`] and [`Output::Verify`], which `ws::Socket` carries out.
    pub fn offload_signatures(&mut self) {
        self.shared.offloads_signatures = true;
    }

    /// Has this side follow the clock of a listener whose certificate it requires, if its own is off by up to 26 hours.
    /// The session that learns of the difference ends with [`Closed::ClockDiffers`]. Only timestamps on the wire change.
    pub fn follow_listeners_clock(&mut self) {
        self.shared.clock_lead.get_or_insert(0);
    }

    /// By how many seconds this side's clock is ahead of the listener's that it follows.
    pub fn clock_lead(&self) -> i64 {
        self.shared.clock_lead.unwrap_or(0)
    }

    /// Who this side is.
    pub fn local(&self) -> &Local {
        &self.local
    }

    /// The connections that have a session, established or not.
    pub fn connections(&self) -> Vec<ConnectionId> {
        self.sessions.keys().copied().collect()
    }

    /// The peer of an established session.
    pub fn peer(&self, id: ConnectionId) -> Option<&Peer> {
        self.sessions.get(&id)?.peer()
    }

    /// What a session has carried so far.
    pub fn traffic(&self, id: ConnectionId) -> Option<Traffic> {
        self.sessions.get(&id).map(Session::traffic)
    }

    /// What all sessions have done, past and present.
    pub fn totals(&self) -> Totals {
        let mut totals = self.shared.totals.clone();
        for session in self.sessions.values() {
            totals.open += 1;
            totals.established += u64::from(session.peer().is_some());
            totals.traffic += session.traffic();
        }
        totals
    }

    /// Whether both sides of a session have all that the other has of every log they share, and,
    /// if the peer acknowledges, have it durably. It is up to date after [`transmit`](Self::transmit).
    pub fn is_settled(&self, id: ConnectionId) -> bool {
        self.sessions.get(&id).is_some_and(Session::is_settled)
    }

    /// Whether this side has asked this peer for `log`, and has not been refused.
    pub fn has_asked(&self, id: ConnectionId, log: LogId) -> bool {
        self.sessions.get(&id).is_some_and(|session| session.has_asked(log))
    }

    /// Whether this side has all that this peer has of `log`.
    pub fn is_caught_up(&self, id: ConnectionId, log: LogId) -> bool {
        self.sessions.get(&id).is_some_and(|session| session.is_caught_up(log))
    }

    /// Whether this side and this peer each have all that the other has of `log`. It is up to date
    /// after [`transmit`](Self::transmit).
    pub fn is_level(&self, id: ConnectionId, log: LogId) -> bool {
        self.sessions.get(&id).is_some_and(|session| session.is_level(log))
    }

    /// How many entries of `log` this peer has yet to send, by its own word.
    #[doc(hidden)]
    pub fn awaited(&self, id: ConnectionId, log: LogId) -> u64 {
        self.sessions.get(&id).map_or(0, |session| session.awaited(log))
    }

    /// Whether some peer is still sending its part of `log`.
    pub fn is_catching_up(&self, log: LogId) -> bool {
        self.sharing(log).any(|session| session.is_catching_up(log))
    }

    /// Whether some peer would be sent a new entry of `log` at once. Only a peer with which this
    /// side has caught up on `log` counts.
    pub fn has_taker(&self, log: LogId) -> bool {
        self.sharing(log).any(|session| session.is_taker(log))
    }

    fn sharing(&self, log: LogId) -> impl Iterator<Item = &Session> {
        self.shared.readers.get(&log).into_iter().flatten().filter_map(|id| self.sessions.get(id))
    }

    fn with(
        &mut self,
        host: &mut dyn Host,
        id: ConnectionId,
        act: impl FnOnce(&mut Session, &mut Context<'_>) -> Result<(), Halt>,
    ) -> Result<(), StoreError> {
        let Some(session) = self.sessions.get_mut(&id) else { return Ok(()) };
        let cx =
            &mut Context { host, id, shared: &mut self.shared, max_sessions: self.max_sessions };
        let closed = match act(session, cx) {
            Ok(()) => None,
            Err(Halt::Fault(fault)) => session.fail(cx, fault),
            Err(Halt::Closed(closed)) => Some(closed),
            Err(Halt::Store(error)) => return Err(error),
        };
        match closed.or_else(|| session.overflow()) {
            None => drop(self.shared.ready.insert(id)),
            Some(closed) => {
                session.end(cx, closed);
                self.sessions.remove(&id);
            }
        }
        Ok(())
    }
}
