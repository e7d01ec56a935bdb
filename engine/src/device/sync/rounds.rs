//! When a sync that was asked for begins and ends, and the calls that go with it.

use ampoule_alsp::{Code, ConnectionId, Standing};

use super::Exchange;
use crate::device::DeviceTransaction;
use crate::device::context::Stage;
use crate::handover::DEPOSIT;
use crate::table::encode;
use crate::{Report, Result};

impl Exchange<'_> {
    /// Delivers linked devices' keys to the relay, publishes this device's card, and starts a sync that has been asked for.
    pub(super) fn start_due_work(
        &mut self,
        tx: &mut DeviceTransaction<'_, '_>,
        id: ConnectionId,
    ) -> Result<()> {
        let relay = self.is_own_relay(id);
        let (Some(peer), Some(peer_state)) = (self.endpoint.peer(id), self.peers.get_mut(&id))
        else {
            return Ok(());
        };
        let ready =
            tx.state.profile.stage == Stage::Ready && peer.standing != Standing::Provisional;
        if ready && relay {
            for deposit in tx.state.secrets.deposits.clone() {
                if peer_state.deposited.insert(deposit.device.to_bytes()) {
                    self.endpoint.call(tx, id, DEPOSIT, &encode(&deposit)?)?;
                }
            }
            for blob in tx.attachments().due_deletions()? {
                if peer_state.deleted.insert(blob) {
                    self.endpoint.call(tx, id, crate::blob::DELETE, &encode(&blob)?)?;
                    self.endpoint.barrier(tx, id)?;
                }
            }
        }
        if ready && peer_state.has_directory(tx, |log| self.endpoint.is_caught_up(id, log)) {
            let prekey = tx.directory().renew_prekey();
            if peer_state.card_checked.replace(prekey) != Some(prekey) {
                tx.directory().publish_card()?;
                if relay {
                    tx.devices().remove_lapsed_device()?;
                }
            }
        }
        if std::mem::replace(&mut peer_state.begun, peer_state.wanted) < peer_state.wanted {
            peer_state.probed = None;
            self.ask_for_refused_logs(tx, id)?;
            self.endpoint.barrier(tx, id)?;
        }
        Ok(())
    }

    /// Checks the published directory at the relay. Returns whether it has given the sessions more to do.
    #[cfg(feature = "at")]
    pub(super) fn inquire(&mut self, tx: &mut DeviceTransaction<'_, '_>) -> Result<bool> {
        let relay = self.peers.keys().copied().rfind(|id| self.is_own_relay(*id));
        match relay.and_then(|id| Some((id, self.peers.get_mut(&id)?))) {
            Some((id, peer_state))
                if !self.has_work
                    && peer_state.has_directory(tx, |log| self.endpoint.is_level(id, log)) =>
            {
                let fetched = peer_state.people.relays_len();
                peer_state.inquiry.ask(tx, self.endpoint, id, fetched)
            }
            _ => Ok(false),
        }
    }

    #[cfg(not(feature = "at"))]
    pub(super) fn inquire(&mut self, _: &mut DeviceTransaction<'_, '_>) -> Result<bool> {
        Ok(false)
    }

    /// Reports on the syncs under way. Returns whether it has given the sessions more to do.
    pub(super) fn conclude(&mut self, tx: &mut DeviceTransaction<'_, '_>) -> Result<bool> {
        let mut progress = Vec::new();
        let under_way = self.peers.iter().filter(|(_, it)| it.reported < it.begun);
        for id in under_way.map(|(id, _)| *id).collect::<Vec<_>>() {
            let traffic = self.endpoint.traffic(id).unwrap_or_default();
            let standing = self.endpoint.peer(id).map(|peer| peer.standing);
            if self.has_work || !self.endpoint.is_settled(id) {
                progress.push(Report::Progress(id, traffic));
            } else if standing == Some(Standing::Provisional) {
                let fault =
                    Code::InvalidAuth.fatal("its key is not in this organisation's directory");
                self.endpoint.close(tx, id, Some(fault))?;
                return Ok(true);
            } else if self.compare_incomplete_logs(tx, id)?
                || (self.is_own_relay(id)
                    && tx.recovery().advance(|log| self.endpoint.is_caught_up(id, log))?)
            {
                return Ok(true);
            } else if let Some(peer_state) = self.peers.get_mut(&id) {
                // A device seals its outbox only once it has this side's entries, and a part at a time.
                let received = Some(traffic.entries_received);
                if standing == Some(Standing::Member)
                    && std::mem::replace(&mut peer_state.probed, received) != received
                {
                    self.endpoint.barrier(tx, id)?;
                    return Ok(true);
                }
                peer_state.reported = peer_state.begun;
                self.reports.push(Report::Synced(id, peer_state.reported, traffic));
            }
        }
        self.reports.extend(progress);
        Ok(false)
    }
}
