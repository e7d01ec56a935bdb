//! One sync that was asked for, over as many connections as it takes.

use ampoule_alsp::{Closed, Traffic};

use crate::{Error, ErrorKind};

/// The most attempts of one sync that has to connect again because a key has lost its access to a log.
/// Each attempt settles at least one group.
const MAX_ATTEMPTS: usize = 64;

/// With whom to sync, and how.
#[derive(Clone, Debug, Default)]
pub struct SyncRequest {
    /// The address of a mirror or of another device. None means the relay.
    pub peer: Option<String>,
    /// Whether to compare each log in full, without relying on earlier syncs.
    pub thorough: bool,
    /// The name or the id of the one group that the caller waits for. The request is then finished as soon as that is
    /// level, if another group has a backlog. The connection goes on with the rest.
    pub group: Option<String>,
}

#[derive(Debug)]
pub(super) struct PendingSync {
    pub(super) request: SyncRequest,
    /// What its connections have carried for it so far.
    pub(super) total: Traffic,
    /// The present connection's traffic when this sync began on it.
    baseline: Traffic,
    /// The number that the engine gives this sync on the present connection, once that is open.
    pub(super) number: Option<u64>,
    /// Whether the present connection was open before the sync was asked for.
    pub(super) is_on_old_connection: bool,
    attempts: usize,
    /// How many of the relay's addresses have answered, and then failed.
    failed_addresses: usize,
}

impl SyncRequest {
    /// Whether the sync uses the uplink, the connection to the relay that stays open. Other syncs get a
    /// connection of their own.
    pub(super) fn uses_uplink(&self) -> bool {
        self.peer.is_none() && !self.thorough
    }
}

impl PendingSync {
    pub(super) fn new(request: SyncRequest) -> Self {
        let (total, baseline, number, is_on_old_connection, attempts, failed_addresses) =
            Default::default();
        Self { request, total, baseline, number, is_on_old_connection, attempts, failed_addresses }
    }

    pub(super) fn begin_attempt(&mut self, number: u64, traffic: Traffic) {
        (self.number, self.baseline) = (Some(number), traffic);
        self.attempts += 1;
    }

    pub(super) fn end_attempt(&mut self, traffic: Traffic) {
        let (total, before) = (&mut self.total, self.baseline);
        total.entries_received += traffic.entries_received.saturating_sub(before.entries_received);
        total.entries_sent += traffic.entries_sent.saturating_sub(before.entries_sent);
        total.bytes_received += traffic.bytes_received.saturating_sub(before.bytes_received);
        total.bytes_sent += traffic.bytes_sent.saturating_sub(before.bytes_sent);
        self.number = None;
    }

    /// How many entries the present attempt has moved, and how many it is known to take.
    pub(super) fn progress(&self, traffic: Traffic) -> (u64, u64) {
        let moved = |traffic: Traffic| traffic.entries_received + traffic.entries_sent;
        let done = moved(traffic).saturating_sub(moved(self.baseline));
        (done, done.saturating_add(traffic.entries_awaited))
    }

    /// Whether to connect again to the same address, after the connection has ended like this.
    pub(super) fn retries(&self, why: &Closed) -> bool {
        // A connection that was idle may have died unnoticed.
        let was_dead = *why == Closed::Lost && self.is_on_old_connection && self.attempts == 1;
        was_dead || (why.invites_retry() && self.attempts < MAX_ATTEMPTS)
    }

    /// Whether another of the relay's addresses may do better.
    pub(super) fn blames_address(&self, error: &Error) -> bool {
        self.request.peer.is_none() && error.kind() == ErrorKind::Unreachable
    }

    /// Counts an address that has failed, and returns whether any of the relay's `count` addresses is left to try.
    pub(super) fn fails_over(&mut self, count: usize) -> bool {
        self.failed_addresses += 1;
        self.failed_addresses < count
    }
}
