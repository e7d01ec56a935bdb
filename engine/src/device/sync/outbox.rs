//! What a device writes once it has caught up with a peer, and when it counts a message as delivered.

use std::collections::BTreeSet;

use ampoule_alsp::{ConnectionId, LogId, Standing};
use ampoule_journal::Place;

use super::{Exchange, Supplier};
use crate::device::DeviceTransaction;
use crate::history::news;
use crate::{Delivery, Result};

/// How many facts' worth of the outbox is sealed in one transaction: about a page of ALSP.
const FLUSH_FACTS: usize = 40;

impl Exchange<'_> {
    pub(super) fn do_upkeep(
        &mut self,
        tx: &mut DeviceTransaction<'_, '_>,
        log: LogId,
    ) -> Result<()> {
        // One peer that never finishes must not keep this device from answering the others.
        let now = tx.cx().seconds();
        let waits = self.endpoint.is_catching_up(log)
            && tx.state.groups.records.get(&log).is_some_and(|it| it.is_catching_up(now));
        if let Some(group) = tx.groups().group_of(log).filter(|_| !waits) {
            self.caught_up = true;
            let is_current = self.peers.keys().any(|id| {
                self.endpoint.peer(*id).is_some_and(|peer| peer.standing == Standing::Relay)
                    && self.endpoint.is_caught_up(*id, log)
            });
            tx.do_upkeep(group, if is_current { Supplier::Relay } else { Supplier::Device })?;
        }
        Ok(())
    }

    /// Gives their upkeep to the groups that need it by now, and whose logs a peer would take.
    pub(super) fn do_due_upkeep(&mut self, tx: &mut DeviceTransaction<'_, '_>) -> Result<()> {
        let due: Vec<_> = self.due_for_upkeep(tx).collect();
        due.into_iter().try_for_each(|log| self.do_upkeep(tx, log))
    }

    pub(super) fn due_for_upkeep(
        &self,
        tx: &DeviceTransaction<'_, '_>,
    ) -> impl Iterator<Item = LogId> {
        let (now, records) = (crate::seconds(tx.tables.now), tx.state.groups.records.iter());
        records
            .filter(move |(log, it)| {
                it.upkeep_at <= now && it.id.is_some() && self.endpoint.has_taker(**log)
            })
            .map(|(log, _)| *log)
    }

    /// Acts on a log of which this device has all that the peer has.
    pub(super) fn take_catch_up(
        &mut self,
        tx: &mut DeviceTransaction<'_, '_>,
        id: ConnectionId,
        log: LogId,
    ) -> Result<()> {
        tx.consent().examine(log)?;
        self.do_upkeep(tx, log)?;
        if let Some((group, peer_state)) = tx.groups().group_of(log).zip(self.peers.get_mut(&id))
            && peer_state.resealed.insert(log)
        {
            tx.groups().update_group(group, |participant, env| participant.reseal_stale(env))?;
        }
        self.note_followed(tx, id, log);
        self.confirm(tx, id, log)
    }

    /// The same for logs that a summary has shown level. A group is loaded only if it has something to do.
    pub(super) fn take_unchanged(
        &mut self,
        tx: &mut DeviceTransaction<'_, '_>,
        id: ConnectionId,
        logs: Vec<LogId>,
    ) -> Result<()> {
        let now = tx.cx().seconds();
        for log in logs {
            if tx
                .state
                .groups
                .records
                .get(&log)
                .is_some_and(|it| it.may_open_by_summary() && it.upkeep_at > now)
            {
                self.peers.get_mut(&id).map(|peer_state| peer_state.resealed.insert(log));
                self.note_followed(tx, id, log);
            } else {
                self.take_catch_up(tx, id, log)?;
            }
        }
        Ok(())
    }

    fn note_followed(&self, tx: &mut DeviceTransaction<'_, '_>, id: ConnectionId, log: LogId) {
        if self.endpoint.peer(id).is_some_and(|peer| peer.standing == Standing::Relay)
            && self.endpoint.is_caught_up(id, log)
        {
            tx.state.groups.followed.insert(log);
        }
    }

    /// Seals what a peer can take now, having merged what that peer has.
    pub(super) fn flush(
        &mut self,
        tx: &mut DeviceTransaction<'_, '_>,
        flushed: &mut BTreeSet<LogId>,
    ) -> Result<()> {
        let groups = tx.groups();
        let sending = groups.state.records.iter().filter(|(log, record)| {
            record.outbox > 0
                && self.endpoint.has_taker(**log)
                && !groups.awaits_renewal(**log)
                && flushed.insert(**log)
        });
        for group in sending.filter_map(|(_, record)| record.id).collect::<Vec<_>>() {
            #[cfg(feature = "at")]
            tx.transparency().announce_commit(group, false)?;
            self.has_work |= tx.groups().flush(group, FLUSH_FACTS)?;
        }
        Ok(())
    }

    /// Drops from the outbox what a peer has stored. That waits for the catch-up, which may show
    /// that it was sealed under a root that others have erased.
    pub(super) fn confirm(
        &mut self,
        tx: &mut DeviceTransaction<'_, '_>,
        id: ConnectionId,
        log: LogId,
    ) -> Result<()> {
        let peer_state =
            self.peers.get_mut(&id).filter(|peer_state| peer_state.resealed.contains(&log));
        let sending = tx.state.groups.records.get(&log).filter(|record| record.outbox > 0);
        match peer_state.and_then(|it| it.stored.remove(&log)).zip(sending.and_then(|it| it.id)) {
            Some((place, group)) => {
                let sent = tx.groups().update_group(group, |participant, env| {
                    let sent = participant.confirmable(env, Place(place))?;
                    participant.confirm(env.store, Place(place)).map(|()| sent)
                })?;
                news::add_deliveries(&mut tx.tables.history, group, &sent, Delivery::Sent)
            }
            None => Ok(()),
        }
    }
}
