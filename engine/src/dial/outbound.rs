//! One outbound connection, from its first dial to its end, with the syncs that wait on it.

use std::collections::BTreeMap;

use ampoule_alsp::{ConnectionId, Traffic};

use super::sync::PendingSync;
use super::{AddressRace, RequestId, SyncRequest};

#[derive(Debug)]
pub(super) struct Outbound {
    /// The request that this connection was made for.
    pub(super) request: SyncRequest,
    /// The id of that request.
    pub(super) owner: RequestId,
    pub(super) stage: Stage,
    pub(super) syncs: BTreeMap<RequestId, PendingSync>,
    /// The requests that succeed as soon as the connection has ended, each with its result.
    pub(super) awaiting_close: Vec<(RequestId, Traffic)>,
    /// What the connection had carried at the last report.
    pub(super) traffic: Traffic,
    /// How many syncs have been begun on this connection.
    asked: u64,
}

#[derive(Debug)]
pub(super) enum Stage {
    /// No address has answered yet. The map has each dial that is under way, with the index of its address.
    Dialling(AddressRace, BTreeMap<ConnectionId, usize>),
    /// Connected. The number is the index of the address that has answered.
    Open(ConnectionId, usize),
    Closing(ConnectionId),
}

impl Outbound {
    pub(super) fn new(owner: RequestId, request: SyncRequest, race: AddressRace) -> Self {
        let (syncs, awaiting_close, traffic, asked) = Default::default();
        let stage = Stage::Dialling(race, BTreeMap::new());
        Self { request, owner, stage, syncs, awaiting_close, traffic, asked }
    }

    /// Whether this is the connection to the relay that syncs share, and that stays open after them.
    pub(super) fn is_uplink(&self) -> bool {
        self.request.uses_uplink() && !matches!(self.stage, Stage::Closing(_))
    }

    pub(super) fn is_dialling(&self) -> bool {
        matches!(self.stage, Stage::Dialling(..))
    }

    pub(super) fn has(&self, id: ConnectionId) -> bool {
        match &self.stage {
            Stage::Dialling(_, dials) => dials.contains_key(&id),
            Stage::Open(own, _) | Stage::Closing(own) => *own == id,
        }
    }

    /// Its connection, or the dials that are under way for it.
    pub(super) fn ids(&self) -> Vec<ConnectionId> {
        match &self.stage {
            Stage::Dialling(_, dials) => dials.keys().copied().collect(),
            Stage::Open(id, _) | Stage::Closing(id) => vec![*id],
        }
    }

    /// If the connection is open and one of its syncs has not begun yet, begins that sync and returns the
    /// connection's id.
    pub(super) fn begin_sync(&mut self) -> Option<ConnectionId> {
        let Stage::Open(id, _) = self.stage else { return None };
        let sync = self.syncs.values_mut().find(|sync| sync.number.is_none())?;
        self.asked += 1;
        sync.begin_attempt(self.asked, self.traffic);
        Some(id)
    }
}
