//! Which logs a device asks each peer for, or offers it.

use ampoule_alsp::{ConnectionId, LogId, Standing};

use super::Exchange;
use crate::Result;
use crate::device::DeviceTransaction;

impl Exchange<'_> {
    /// Checks again which logs each connected peer may sync, and asks for or offers new ones.
    pub(super) fn reconsider_peers(&mut self, tx: &mut DeviceTransaction<'_, '_>) -> Result<()> {
        if std::mem::take(&mut tx.state.changes.access) {
            self.peers.values_mut().for_each(|peer_state| peer_state.has_channels = false);
            for id in self.endpoint.connections() {
                self.endpoint.reconsider(tx, id)?;
                self.announce(tx, id)?;
            }
        }
        Ok(())
    }

    /// A dialler asks for the logs that it shares with its peer. A listener offers them.
    pub(super) fn announce(
        &mut self,
        tx: &mut DeviceTransaction<'_, '_>,
        id: ConnectionId,
    ) -> Result<()> {
        let (Some(peer), Some(peer_state)) = (self.endpoint.peer(id), self.peers.get_mut(&id))
        else {
            return Ok(());
        };
        let mut logs = tx.shared_with(peer, &peer_state.announced)?;
        if peer.standing != Standing::Provisional {
            logs.append(&mut peer_state.offered);
        }
        let is_relay = peer_state.dialled && peer.standing == Standing::Relay;
        if peer_state.people.replaces_log(tx, is_relay || peer_state.homeward) {
            logs.retain(|log| tx.state.directory.references() != Some(*log));
        }
        let is_known = peer.standing != Standing::Provisional;
        for log in std::mem::take(&mut logs) {
            if tx.groups().is_dropped(log)? {
                continue;
            } else if is_relay
                && peer.bootstrap != Some(log)
                && !tx.directory().is_directory(log)
                && tx.consent().is_unanswered(log)
            {
                peer_state.announced.remove(&log);
                peer_state.screening.offered.insert(log);
            } else if !tx.groups().is_blocked(log)? {
                logs.push(log);
            }
        }
        peer_state.announced.extend(&logs);
        if peer_state.dialled {
            // The group of this member's own devices goes before the others, since a block in it decides what they let in.
            let records = &tx.state.groups.records;
            logs.sort_by_key(|log| records.get(log).map(|it| !it.is_own_group));
            let may_open_by_summary = |log: &LogId| {
                is_known
                    && records
                        .get(log)
                        .is_some_and(|it| it.may_open_by_summary() && !it.is_own_group)
            };
            let (resting, others): (Vec<_>, Vec<_>) =
                logs.into_iter().partition(may_open_by_summary);

            others.into_iter().try_for_each(|log| self.endpoint.request(tx, id, log))?;
            if is_known {
                self.endpoint.request_all(tx, id, &resting)?;
            }
        } else {
            logs.retain(|log| !tx.directory().is_directory(*log));
            self.endpoint.offer(tx, id, &logs)?;
        }
        Ok(())
    }

    /// Asks again for the logs that the relay has refused although this device has a seat in them. The relay pushes
    /// nothing of such a log, so the device would otherwise never learn that it has been removed meanwhile.
    pub(super) fn ask_for_refused_logs(
        &mut self,
        tx: &mut DeviceTransaction<'_, '_>,
        id: ConnectionId,
    ) -> Result<()> {
        let refused = self.peers.get_mut(&id).map(|it| std::mem::take(&mut it.refused));
        for log in refused.into_iter().flatten() {
            if !self.endpoint.has_asked(id, log) {
                self.endpoint.request(tx, id, log)?;
            }
        }
        Ok(())
    }

    /// Asks for ASCP channels once both sides have the same directory, and so agree on their keys.
    /// Returns whether it has given the sessions more to do.
    pub(super) fn ask_for_channels(&mut self, tx: &mut DeviceTransaction<'_, '_>) -> Result<bool> {
        let mut asked = false;
        let certified = tx.state.profile.certificate.is_some() && !tx.state.profile.is_on_demand;
        for (id, peer_state) in
            self.peers.iter_mut().filter(|(_, it)| certified && !it.has_channels)
        {
            let peer =
                self.endpoint.peer(*id).filter(|peer| peer.standing != Standing::Provisional);
            let is_level = tx.state.directory.logs().all(|log| self.endpoint.is_level(*id, log));
            let Some(peer) = peer.filter(|_| is_level).cloned() else { continue };
            tx.ascp().maintain_channels()?;
            if tx.state.changes.access {
                return Ok(true);
            }
            peer_state.has_channels = true;
            let shared = if peer_state.dialled {
                tx.ascp().channels_shared_with(&peer)?
            } else {
                Vec::new()
            };
            for (log, channel_access) in shared {
                if !self.endpoint.has_asked(*id, log)
                    && peer_state.channels.insert(log, channel_access.clone())
                        != Some(channel_access)
                {
                    self.endpoint.request(tx, *id, log)?;
                    asked = true;
                }
            }
        }
        Ok(asked)
    }

    /// Has logs that still lack facts exchanged in full. Returns whether there were any.
    pub(super) fn compare_incomplete_logs(
        &mut self,
        tx: &mut DeviceTransaction<'_, '_>,
        id: ConnectionId,
    ) -> Result<bool> {
        let dialled = self.peers.get(&id).is_some_and(|peer_state| peer_state.dialled);
        let doubted =
            tx.groups().find_gaps(|log| dialled && self.endpoint.is_caught_up(id, log))?;
        self.endpoint.doubt(tx, id, &doubted)?;
        Ok(!doubted.is_empty())
    }
}
