//! Keeping a device usable while a log has a backlog: previews of new groups, and syncs that are for one group.

use ampoule_alsp::{ConnectionId, LogId, Standing};

use super::Exchange;
use crate::Result;
use crate::device::DeviceTransaction;
use crate::device::context::Stage;
use crate::preview::{BACKLOG, PREVIEW};
use crate::table::take;

impl Exchange<'_> {
    /// Asks for a preview of each long log in which this device has not come to its seat yet.
    pub(super) fn ask_for_previews(
        &mut self,
        tx: &mut DeviceTransaction<'_, '_>,
        id: ConnectionId,
    ) -> Result<()> {
        let is_relay = self.endpoint.peer(id).is_some_and(|peer| peer.standing == Standing::Relay);
        let Some(peer_state) =
            self.peers.get_mut(&id).filter(|_| is_relay && tx.state.profile.stage == Stage::Ready)
        else {
            return Ok(());
        };
        let new = tx
            .state
            .groups
            .records
            .iter()
            .filter(|(_, record)| record.id.is_some() && !record.was_seated);
        let long: Vec<_> = new
            .map(|(log, _)| *log)
            .filter(|log| self.endpoint.awaited(id, *log) >= BACKLOG)
            .collect();
        for log in long.into_iter().filter(|log| peer_state.previewed.insert(*log)) {
            self.endpoint.call(tx, id, PREVIEW, log.as_bytes())?;
        }
        Ok(())
    }

    pub(super) fn take_preview(
        &mut self,
        tx: &mut DeviceTransaction<'_, '_>,
        id: ConnectionId,
        mut body: &[u8],
    ) -> Result<()> {
        let log = take(&mut body).ok().map(LogId::from_bytes);
        let is_asked =
            |log: &LogId| self.peers.get(&id).is_some_and(|it| it.previewed.contains(log));
        match log.filter(|log| is_asked(log) && self.endpoint.awaited(id, *log) > 0) {
            Some(log) => crate::import::merge_chunk(tx, log, body).map(drop),
            None => Ok(()),
        }
    }

    /// Whether a sync on this connection has done all for the group `name`, while another has a backlog to wait for. A
    /// name that is not settled never counts, since the rest of the sync may give it to another group.
    pub(crate) fn is_done_for(
        &self,
        tx: &mut DeviceTransaction<'_, '_>,
        id: ConnectionId,
        name: &str,
    ) -> bool {
        let groups = tx.groups();
        let Some(log) = groups.settled_log(name).filter(|log| !groups.awaits_renewal(*log)) else {
            return false;
        };
        let state = &*tx.state;
        let has_backlog = |(other, record): (&LogId, &crate::device::groups::GroupRecord)| {
            *other != log
                && (self.endpoint.awaited(id, *other) >= BACKLOG || record.outbox >= BACKLOG)
        };
        self.peers
            .get(&id)
            .is_some_and(|it| it.has_directory(tx, |log| self.endpoint.is_level(id, log)))
            && self.endpoint.is_level(id, log)
            && state.groups.records.get(&log).is_some_and(|record| record.outbox == 0)
            && state.groups.records.iter().any(has_backlog)
    }
}
