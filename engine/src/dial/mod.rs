//! Outbound connections: which address to dial, when to try again, and when to move to another address.
//!
//! The shell opens a socket for each [`Report::Dial`], and decides nothing.

mod outbound;
mod race;
mod reconnect;
mod sync;

use std::collections::VecDeque;
use std::time::{Duration, SystemTime};

use ampoule_alsp::ws::Pin;
use ampoule_alsp::{Closed, ConnectionId, Input, Output, Traffic};
use outbound::{Outbound, Stage};
pub use race::AddressRace;
use rand_core::CryptoRng;
use reconnect::{Phase, Reconnect};
use sync::PendingSync;
pub use sync::SyncRequest;

use crate::{Error, Report, Result, Route};

/// The engine gives ids from here upward to the connections that it asks for. The shell gives lower ids to all others.
const FIRST_CONNECTION: u64 = 1 << 63;

/// Names a request that ends with a [`Report::Finished`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RequestId(u64);

/// A connection that the shell is to open.
#[derive(Clone, Debug)]
pub struct Dial {
    /// The address to dial.
    pub url: String,
    /// Which TLS certificate to accept.
    pub certificate: Certificate,
    /// The value for `thorough` in the connection's [`Input::Dialled`].
    pub thorough: bool,
    /// The request that it is made for. Cancelling that gives the dial up.
    pub request: RequestId,
}

/// Which TLS certificate a [`Dial`] accepts.
#[derive(Clone, Copy, Debug)]
pub enum Certificate {
    /// The relay's: the pinned one, or one that the system's roots vouch for.
    Verified(Option<Pin>),
    /// Any. The session then ties the connection to the peer's key.
    Any,
}

/// What a [`Dialler`] borrows from its engine for one call.
pub(crate) struct DialContext<'a> {
    pub(crate) now: SystemTime,
    pub(crate) rng: &'a mut dyn CryptoRng,
    /// The route to the relay. `None` in a relay that is not a mirror.
    pub(crate) route: Option<&'a Route>,
}

/// An engine's outbound connections. It stores nothing, so it works outside of transactions.
///
/// The engine passes its inputs through [`admit`](Self::admit) and its reports through
/// [`forward_report`](Self::forward_report), and calls [`advance`](Self::advance) after each change.
#[derive(Debug, Default)]
pub(crate) struct Dialler {
    connections: Vec<Outbound>,
    reconnect: Option<Reconnect>,
    /// Which of the relay's addresses is tried first.
    preferred: usize,
    /// How many ids have been given to connections and requests.
    names: u64,
    /// While this is set, nothing is dialled.
    is_suspended: bool,
    to_close: VecDeque<ConnectionId>,
    reports: VecDeque<Report>,
}

impl Dialler {
    pub(crate) fn request_sync(
        &mut self,
        cx: &mut DialContext<'_>,
        request: SyncRequest,
    ) -> RequestId {
        let id = self.new_request();
        self.assign(cx, id, PendingSync::new(request));
        id
    }

    pub(crate) fn stay_connected(&mut self, now: SystemTime) {
        self.reconnect.get_or_insert_with(|| Reconnect::new(now));
    }

    /// Stops reconnecting, and closes the uplink, which is the shared connection to the relay. The syncs on it fail.
    pub(crate) fn disconnect(&mut self, cx: &mut DialContext<'_>) -> RequestId {
        let (id, traffic) = (self.new_request(), Traffic::default());
        if self.reconnect.take().is_some() {
            self.reports.push_back(Report::Disconnected);
        }
        if let Some(index) = self.connections.iter().position(Outbound::is_uplink) {
            let mut uplink = self.connections.remove(index);
            self.fail_syncs(cx, &mut uplink, &Closed::Lost.into());
            self.close(uplink);
        }
        match self.connections.iter_mut().rfind(|it| it.request.uses_uplink()) {
            Some(closing) => closing.awaiting_close.push((id, traffic)),
            None => self.finish(cx, id, Ok(traffic)),
        }
        id
    }

    /// Forgets a sync. A connection that was only for it is closed, and a dial that was made for it is given up.
    pub(crate) fn cancel(&mut self, cx: &mut DialContext<'_>, id: RequestId) {
        let mut connections = self.connections.iter_mut();
        let Some(index) = connections.position(|it| it.syncs.remove(&id).is_some()) else { return };
        let outbound = &self.connections[index];
        if outbound.owner == id && (outbound.is_dialling() || !outbound.is_uplink()) {
            let outbound = self.connections.remove(index);
            self.start_over(cx, outbound);
        }
    }

    /// The syncs that are under way on the uplink for one group, each with its connection and that group.
    pub(crate) fn group_syncs(&self) -> Vec<(RequestId, ConnectionId, String)> {
        let uplink = self.connections.iter().find(|it| it.is_uplink());
        let Some(Outbound { stage: Stage::Open(connection, _), syncs, .. }) = uplink else {
            return Vec::new();
        };
        let begun = syncs.iter().filter(|(_, sync)| sync.number.is_some());
        begun
            .filter_map(|(id, sync)| Some((*id, *connection, sync.request.group.clone()?)))
            .collect()
    }

    /// Finishes such a sync before its connection has settled.
    pub(crate) fn finish_early(&mut self, cx: &mut DialContext<'_>, id: RequestId) {
        let found =
            self.connections.iter_mut().find_map(|it| Some((it.syncs.remove(&id)?, it.traffic)));
        if let Some((mut sync, traffic)) = found {
            sync.end_attempt(traffic);
            self.finish(cx, id, Ok(sync.total));
        }
    }

    /// The uplink, if it has been opened at an address or under a key that is only announced.
    pub(crate) fn announced_uplink(&self, route: &Route) -> Option<ConnectionId> {
        match self.connections.iter().find(|it| it.is_uplink())?.stage {
            Stage::Open(id, address)
                if address >= route.urls.len() && address < route.endpoints().len() =>
            {
                Some(id)
            }
            _ => None,
        }
    }

    /// Takes the news that the relay has other addresses. Dials to the old ones are given up.
    pub(crate) fn reroute(&mut self, cx: &mut DialContext<'_>) {
        self.preferred = 0;
        let is_outdated = |it: &mut Outbound| it.is_dialling() && it.request.peer.is_none();
        for outbound in self.connections.extract_if(.., is_outdated).collect::<Vec<_>>() {
            self.start_over(cx, outbound);
        }
    }

    /// Takes the news that the device is on another network, where its sockets are of no use. Each sync goes on over a
    /// new one, and a pause ends.
    pub(crate) fn change_network(&mut self, cx: &mut DialContext<'_>) {
        let is_outdated = |it: &mut Outbound| !matches!(it.stage, Stage::Closing(_));
        for mut outbound in self.connections.extract_if(.., is_outdated).collect::<Vec<_>>() {
            outbound.syncs.values_mut().for_each(|sync| sync.end_attempt(outbound.traffic));
            self.start_over(cx, outbound);
        }
        self.reconnect.iter_mut().for_each(|reconnect| reconnect.start_over(cx.now));
    }

    /// Closes all connections. Their syncs go on after [`resume`](Self::resume).
    pub(crate) fn suspend(&mut self, cx: &mut DialContext<'_>) {
        self.is_suspended = true;
        self.change_network(cx);
    }

    pub(crate) fn resume(&mut self) {
        self.is_suspended = false;
    }

    /// Notes an input, and returns whether to pass it to the sessions. Inputs from a dial that was given
    /// up are dropped.
    pub(crate) fn admit(
        &mut self,
        cx: &mut DialContext<'_>,
        id: ConnectionId,
        input: &Input,
    ) -> bool {
        let Some(index) = self.index_of(id) else { return id.0 < FIRST_CONNECTION };
        let outbound = &mut self.connections[index];
        let Stage::Dialling(_, dials) = &mut outbound.stage else { return true };
        if !matches!(input, Input::Dialled { .. }) {
            self.fail_dial(cx, id, Closed::Lost.into());
            return false;
        }
        let address = dials.remove(&id).unwrap_or_default();
        self.to_close.extend(dials.keys());
        outbound.stage = Stage::Open(id, address);
        if outbound.request.peer.is_none() {
            self.preferred = address;
        }
        true
    }

    pub(crate) fn fail_dial(&mut self, cx: &mut DialContext<'_>, id: ConnectionId, error: Error) {
        let Some(index) = self.index_of(id) else { return };
        let Stage::Dialling(race, dials) = &mut self.connections[index].stage else { return };
        dials.remove(&id);
        if let Err(error) = race.note_failure(error) {
            let mut outbound = self.connections.remove(index);
            self.note_uplink_end(cx, &outbound, false);
            self.fail_syncs(cx, &mut outbound, &error);
        }
    }

    /// Queues a report of the sessions for the shell, and after it any reports on the syncs that it affects.
    pub(crate) fn forward_report(&mut self, cx: &mut DialContext<'_>, report: Report) {
        self.reports.push_back(report.clone());
        match report {
            Report::Progress(id, traffic) => self.note_progress(cx, id, 0, traffic),
            Report::Synced(id, number, traffic) => self.note_progress(cx, id, number, traffic),
            Report::Closed(id, why, traffic) => self.note_end(cx, id, &why, traffic),
            _ => {}
        }
    }

    /// Gives up all connections, as the shell does when a transaction has failed.
    pub(crate) fn abort(&mut self, cx: &mut DialContext<'_>, error: &Error) {
        for mut outbound in std::mem::take(&mut self.connections) {
            self.to_close.extend(outbound.ids());
            self.fail_syncs(cx, &mut outbound, error);
            self.finish_waiting_requests(cx, &mut outbound, None, error);
        }
    }

    /// Starts the syncs and dials that are due. Returns the connections on which the engine is to begin a
    /// sync. A connection is listed once for each such sync.
    pub(crate) fn advance(&mut self, cx: &mut DialContext<'_>) -> Vec<ConnectionId> {
        if self.is_suspended {
            return Vec::new();
        } else if self.reconnect.as_ref().and_then(|it| it.poll_timeout(cx.now))
            == Some(Duration::ZERO)
        {
            let id = self.new_request();
            self.reconnect.iter_mut().for_each(|it| it.phase = Phase::Syncing(id));
            self.assign(cx, id, PendingSync::new(SyncRequest::default()));
        }
        let mut begun = Vec::new();
        for outbound in &mut self.connections {
            begun.extend(std::iter::from_fn(|| outbound.begin_sync()));
            if let Stage::Dialling(race, dials) = &mut outbound.stage
                && let Some((address, url, certificate)) = race.poll_start(cx.now)
            {
                self.names += 1;
                let id = ConnectionId(FIRST_CONNECTION + self.names);
                let (thorough, request) = (outbound.request.thorough, outbound.owner);
                let dial = Dial { url, certificate, thorough, request };
                dials.insert(id, address);
                self.reports.push_back(Report::Dial(id, dial));
            }
        }
        begun
    }

    /// How long until [`advance`](Self::advance) has something to do.
    pub(crate) fn poll_timeout(&self, now: SystemTime) -> Option<Duration> {
        let races = self.connections.iter().filter_map(|outbound| match &outbound.stage {
            Stage::Dialling(race, _) => race.poll_timeout(now),
            _ => None,
        });
        races.chain(self.reconnect.as_ref().and_then(|it| it.poll_timeout(now))).min()
    }

    pub(crate) fn poll_output(&mut self) -> Option<(ConnectionId, Output)> {
        self.to_close.pop_front().map(|id| (id, Output::Close))
    }

    pub(crate) fn poll_report(&mut self) -> Option<Report> {
        self.reports.pop_front()
    }

    /// Puts a sync on the uplink, or on a new connection.
    fn assign(&mut self, cx: &mut DialContext<'_>, id: RequestId, mut sync: PendingSync) {
        let uplink = self.connections.iter_mut().find(|it| it.is_uplink());
        if let Some(uplink) = uplink.filter(|_| sync.request.uses_uplink()) {
            sync.is_on_old_connection = matches!(uplink.stage, Stage::Open(..));
            uplink.syncs.insert(id, sync);
            return;
        }
        let race = match &sync.request.peer {
            Some(url) => Ok(AddressRace::to_peer(url)),
            None => cx
                .route
                .ok_or_else(race::no_address)
                .and_then(|it| AddressRace::new(it, self.preferred)),
        };
        match race {
            Ok(race) => {
                let mut outbound = Outbound::new(id, sync.request.clone(), race);
                sync.is_on_old_connection = false;
                outbound.syncs.insert(id, sync);
                self.connections.push(outbound);
            }
            Err(error) => self.finish(cx, id, Err(error)),
        }
    }

    /// Records a connection's traffic, and completes its syncs up to the number `synced`.
    fn note_progress(
        &mut self,
        cx: &mut DialContext<'_>,
        id: ConnectionId,
        synced: u64,
        traffic: Traffic,
    ) {
        let Some(index) = self.index_of(id) else { return };
        let outbound = &mut self.connections[index];
        outbound.traffic = traffic;
        let oldest = outbound.syncs.values().find(|sync| sync.number.is_some());
        if let Some((done, total)) = oldest.map(|sync| sync.progress(traffic)) {
            self.reports.push_back(Report::SyncProgress { done, total });
        }
        let is_complete = |sync: &PendingSync| sync.number.is_some_and(|number| number <= synced);
        let mut complete = Vec::new();
        for (request, mut sync) in outbound.syncs.extract_if(.., |_, sync| is_complete(sync)) {
            sync.end_attempt(traffic);
            complete.push((request, sync.total));
        }
        if outbound.request.uses_uplink() {
            complete.into_iter().for_each(|(request, total)| self.finish(cx, request, Ok(total)));
        } else if !complete.is_empty() {
            (outbound.stage, outbound.awaiting_close) = (Stage::Closing(id), complete);
            self.to_close.push_back(id);
        }
    }

    /// Handles the end of a connection. Each sync on it is tried again at the same address, moves to the
    /// next, or fails.
    fn note_end(
        &mut self,
        cx: &mut DialContext<'_>,
        id: ConnectionId,
        why: &Closed,
        traffic: Traffic,
    ) {
        let Some(index) = self.index_of(id) else { return };
        let (mut outbound, error) = (self.connections.remove(index), Error::from(why.clone()));
        self.note_uplink_end(cx, &outbound, *why != Closed::Lost);
        self.finish_waiting_requests(cx, &mut outbound, Some(why), &error);
        let addresses = cx.route.map_or(0, |route| route.endpoints().len());
        for (request, mut sync) in outbound.syncs {
            sync.end_attempt(traffic);
            let mut goes_on = sync.retries(why);
            if let Stage::Open(_, address) = outbound.stage
                && !goes_on
                && sync.blames_address(&error)
            {
                self.preferred = address + 1;
                goes_on = sync.fails_over(addresses);
            }
            if goes_on {
                self.assign(cx, request, sync);
            } else {
                self.finish(cx, request, Err(error.clone()));
            }
        }
    }

    fn note_uplink_end(&mut self, cx: &DialContext<'_>, outbound: &Outbound, has_answered: bool) {
        if let Some(reconnect) = self.reconnect.as_mut().filter(|_| outbound.is_uplink()) {
            reconnect.note_end(cx.now, has_answered);
        }
    }

    /// Finishes the requests that were waiting for a connection to end. If it was the uplink and
    /// `reconnect` was online, also starts the pause before the next attempt.
    fn finish_waiting_requests(
        &mut self,
        cx: &mut DialContext<'_>,
        outbound: &mut Outbound,
        closed: Option<&Closed>,
        error: &Error,
    ) {
        for (request, total) in std::mem::take(&mut outbound.awaiting_close) {
            self.finish(cx, request, Ok(total));
        }
        let reconnect = self.reconnect.as_mut().filter(|it| it.is_online() && outbound.is_uplink());
        if let Some(pause) = reconnect.map(|it| it.pause(cx, closed)) {
            self.reports.push_back(Report::Offline(error.clone(), pause));
        }
    }

    /// Closes a connection, and finds another for each sync that waits on it.
    fn start_over(&mut self, cx: &mut DialContext<'_>, mut outbound: Outbound) {
        let syncs = std::mem::take(&mut outbound.syncs);
        self.close(outbound);
        syncs.into_iter().for_each(|(id, sync)| self.assign(cx, id, sync));
    }

    /// Gives up a connection's dials, or closes it and keeps it until the sessions report its end.
    fn close(&mut self, mut outbound: Outbound) {
        self.to_close.extend(outbound.ids());
        if let Stage::Open(id, _) = outbound.stage {
            outbound.stage = Stage::Closing(id);
            self.connections.push(outbound);
        }
    }

    fn fail_syncs(&mut self, cx: &mut DialContext<'_>, outbound: &mut Outbound, error: &Error) {
        for request in std::mem::take(&mut outbound.syncs).into_keys() {
            self.finish(cx, request, Err(error.clone()));
        }
    }

    fn finish(&mut self, cx: &mut DialContext<'_>, id: RequestId, result: Result<Traffic>) {
        let report = match (self.reconnect.as_mut().filter(|it| it.awaits(id)), result) {
            (None, result) => Report::Finished(id, result),
            (Some(reconnect), Err(error)) => Report::Offline(error, reconnect.pause(cx, None)),
            (Some(reconnect), Ok(_)) => {
                reconnect.phase = Phase::Online(cx.now);
                Report::Online
            }
        };
        self.reports.push_back(report);
    }

    fn index_of(&self, id: ConnectionId) -> Option<usize> {
        self.connections.iter().position(|outbound| outbound.has(id))
    }

    fn new_request(&mut self) -> RequestId {
        self.names += 1;
        RequestId(self.names)
    }
}
