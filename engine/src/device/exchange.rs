//! What a device does in its sessions: which logs it asks for, when it seals, and when a sync is over.

use std::collections::{BTreeMap, BTreeSet};

use ampoule_alsp::{Code, ConnectionId, Endpoint, Event, Input, LogId, Standing};
use ampoule_journal::Place;

use super::transaction::{DeviceTransaction, Stage};
use super::upkeep::Supplier;
use crate::Report;
use crate::Result;
use crate::channel_access::{ChannelAccess, is_channel};
use crate::escrow::DEPOSIT;
use crate::table::encode;

/// How many facts' worth of the outbox is sealed in one transaction: about a page of ALSP.
const FLUSH_FACTS: usize = 40;

/// The most offers kept from a peer that is not known yet: as many logs as a session can hold.
const MAX_OFFERS: usize = 65_536;

/// What a device remembers of one connection.
#[derive(Debug, Default)]
pub(super) struct PeerState {
    dialled: bool,
    /// Whether it goes to the address that this device joined. A mirror may lag behind that relay.
    homeward: bool,
    /// The logs asked for, or for a listener offered.
    announced: BTreeSet<LogId>,
    /// The ASCP channels asked for, each with its manifest then, and whether those are all.
    channels: BTreeMap<LogId, ChannelAccess>,
    has_channels: bool,
    /// Offers that wait until the peer is known.
    offered: Vec<LogId>,
    /// The logs whose stale messages have been sealed again.
    resealed: BTreeSet<LogId>,
    /// How far the peer has stored each log, until the outbox has been told.
    stored: BTreeMap<LogId, u64>,
    deposited: BTreeSet<Vec<u8>>,
    /// The prekey when the directory's card was last compared with it.
    card_checked: Option<ampoule_journal::AgreementKey>,
    /// How many entries had come when another device was last asked whether that is all.
    probed: Option<u64>,
    #[cfg(feature = "at")]
    inquiry: super::transparency::Inquiry,
    /// The number of the last sync asked for, begun and reported.
    wanted: u64,
    begun: u64,
    reported: u64,
}

/// The sessions, for the length of one transaction.
pub(super) struct Exchange<'a> {
    endpoint: &'a mut Endpoint,
    peers: &'a mut BTreeMap<ConnectionId, PeerState>,
    reports: Vec<Report>,
    has_work: bool,
    caught_up: bool,
}

impl PeerState {
    pub(super) fn ask_for_sync(&mut self) -> u64 {
        self.wanted += 1;
        self.wanted
    }
}

impl<'a> Exchange<'a> {
    pub(super) fn new(
        endpoint: &'a mut Endpoint,
        peers: &'a mut BTreeMap<ConnectionId, PeerState>,
    ) -> Self {
        Self { endpoint, peers, reports: Vec::new(), has_work: false, caught_up: false }
    }

    /// The reports, whether there is more to seal, and whether a log was caught up with.
    pub(super) fn finish(self) -> (Vec<Report>, bool, bool) {
        (self.reports, self.has_work, self.caught_up)
    }

    pub(super) fn handle(
        &mut self,
        tx: &mut DeviceTransaction<'_, '_>,
        id: ConnectionId,
        input: Input,
    ) -> Result<()> {
        if let Input::Dialled { .. } | Input::Accepted { .. } = input {
            let dialled = matches!(input, Input::Dialled { .. });
            let homeward = matches!(input, Input::Dialled { binding: None, .. });
            self.peers.insert(id, PeerState { dialled, homeward, ..PeerState::default() });
        }
        self.endpoint.handle(tx, id, input)?;
        // What one frame teaches of the directory decides how the next is judged.
        self.reconsider_peers(tx)
    }

    pub(super) fn claim(
        &mut self,
        tx: &mut DeviceTransaction<'_, '_>,
        id: ConnectionId,
        bundle: &str,
    ) -> Result<()> {
        Ok(self.endpoint.claim(tx, id, bundle)?)
    }

    pub(super) fn tick(
        &mut self,
        tx: &mut DeviceTransaction<'_, '_>,
        is_upkeep_due: bool,
    ) -> Result<()> {
        self.endpoint.tick(tx)?;
        let due = |log: &LogId| is_upkeep_due && self.endpoint.has_taker(*log);
        for log in tx.state.groups.keys().copied().filter(due).collect::<Vec<_>>() {
            self.do_upkeep(tx, log)?;
        }
        for id in self.endpoint.connections().into_iter().filter(|_| is_upkeep_due) {
            self.compare_incomplete_logs(tx, id)?;
        }
        Ok(())
    }

    /// Does all that follows from what has happened in this transaction.
    pub(super) fn settle(&mut self, tx: &mut DeviceTransaction<'_, '_>) -> Result<()> {
        let mut flushed = BTreeSet::new();
        loop {
            while let Some((id, event)) = self.endpoint.poll_event() {
                self.take(tx, id, event)?;
            }
            self.reconsider_peers(tx)?;
            self.flush(tx, &mut flushed)?;
            for id in self.endpoint.connections() {
                self.start_due_work(tx, id)?;
            }
            std::mem::take(&mut tx.touched).into_iter().for_each(|log| self.endpoint.touch(log));
            self.endpoint.transmit(tx)?;
            if let Some((id, event)) = self.endpoint.poll_event() {
                self.take(tx, id, event)?;
            } else if !self.ask_for_channels(tx)? && !self.inquire(tx)? && !self.conclude(tx)? {
                return Ok(());
            }
        }
    }

    fn take(
        &mut self,
        tx: &mut DeviceTransaction<'_, '_>,
        id: ConnectionId,
        event: Event,
    ) -> Result<()> {
        let relay = self.is_own_relay(id);
        match event {
            Event::Challenged(challenge) => self.reports.push(Report::Challenged(id, challenge)),
            Event::Established => self.announce(tx, id)?,
            Event::Offered(logs)
                if self.peers.get(&id).is_some_and(|peer_state| peer_state.dialled) =>
            {
                if let Some(peer_state) = self.peers.get_mut(&id) {
                    peer_state.offered.extend(logs.into_iter().filter(|log| !is_channel(*log)));
                    peer_state.offered.truncate(MAX_OFFERS);
                }
                self.announce(tx, id)?;
            }
            Event::CaughtUp(log) => {
                self.do_upkeep(tx, log)?;
                if let Some((group, peer_state)) = tx.group_of(log).zip(self.peers.get_mut(&id))
                    && peer_state.resealed.insert(log)
                {
                    tx.update_group(group, |participant, env| participant.reseal_stale(env))?;
                }
                self.confirm(tx, id, log)?;
            }
            Event::Stored(log, place) => {
                self.peers.get_mut(&id).map(|peer_state| peer_state.stored.insert(log, place));
                self.confirm(tx, id, log)?;
            }
            Event::Denied(log) if tx.state.records.contains_key(&log) => {
                let (mut is_refused, mut asks_again) = (false, false);
                tx.record(log, |record| {
                    is_refused = relay && record.seated;
                    asks_again = is_refused && !record.is_seat_unknown;
                    record.is_seat_unknown |= is_refused;
                    record.dormant |= relay && !record.seated;
                    record.catching_up = None;
                })?;
                self.caught_up = true;
                if asks_again {
                    self.endpoint.request(tx, id, log)?;
                } else if is_refused {
                    tracing::warn!(%log, "the relay refuses a group; whoever added this device must sync");
                }
            }
            // The request may have crossed a rotation, whose key is here by now.
            Event::Denied(_) => {
                self.peers.entry(id).and_modify(|peer_state| peer_state.has_channels = false);
            }
            Event::Replied(method, Some(device)) if relay && method == DEPOSIT => {
                tx.state.secrets.deposits.retain(|deposit| deposit.device.to_bytes() != device);
                tx.secrets_changed = true;
            }
            #[cfg(feature = "at")]
            Event::Replied(method, answer) if relay && method == crate::PROVE => {
                self.peers.entry(id).and_modify(|peer_state| peer_state.inquiry.take(answer));
            }
            Event::Reported(fault) => tracing::warn!("the peer reports: {fault}"),
            Event::Closed(why, traffic) => {
                self.peers.remove(&id);
                self.reports.push(Report::Closed(id, why, traffic));
            }
            _ => {}
        }
        Ok(())
    }

    fn is_own_relay(&self, id: ConnectionId) -> bool {
        self.peers.get(&id).is_some_and(|peer_state| peer_state.homeward)
            && self.endpoint.peer(id).is_some_and(|peer| peer.standing == Standing::Relay)
    }

    /// Has logs that still lack facts exchanged in full. Returns whether there were any.
    fn compare_incomplete_logs(
        &mut self,
        tx: &mut DeviceTransaction<'_, '_>,
        id: ConnectionId,
    ) -> Result<bool> {
        let dialled = self.peers.get(&id).is_some_and(|peer_state| peer_state.dialled);
        let doubted = tx.find_gaps(|log| dialled && self.endpoint.is_caught_up(id, log))?;
        self.endpoint.doubt(tx, id, &doubted)?;
        Ok(!doubted.is_empty())
    }

    /// Drops from the outbox what a peer has stored. That waits for the catch-up, which may show
    /// that it was sealed under a root that others have erased.
    fn confirm(
        &mut self,
        tx: &mut DeviceTransaction<'_, '_>,
        id: ConnectionId,
        log: LogId,
    ) -> Result<()> {
        let peer_state =
            self.peers.get_mut(&id).filter(|peer_state| peer_state.resealed.contains(&log));
        let sending = tx.state.records.get(&log).filter(|record| record.outbox > 0);
        match peer_state.and_then(|it| it.stored.remove(&log)).zip(sending.and_then(|it| it.id)) {
            Some((place, group)) => {
                tx.update_group(group, |it, env| it.confirm(env.store, Place(place)))
            }
            None => Ok(()),
        }
    }

    /// Checks again which logs each connected peer may sync, and asks for or offers new ones.
    fn reconsider_peers(&mut self, tx: &mut DeviceTransaction<'_, '_>) -> Result<()> {
        if std::mem::take(&mut tx.access_changed) {
            self.peers.values_mut().for_each(|peer_state| peer_state.has_channels = false);
            for id in self.endpoint.connections() {
                self.endpoint.reconsider(tx, id)?;
                self.announce(tx, id)?;
            }
        }
        Ok(())
    }

    /// A dialler asks for the logs that it shares with its peer. A listener offers them.
    fn announce(&mut self, tx: &mut DeviceTransaction<'_, '_>, id: ConnectionId) -> Result<()> {
        let (Some(peer), Some(peer_state)) = (self.endpoint.peer(id), self.peers.get_mut(&id))
        else {
            return Ok(());
        };
        let mut logs = tx.shared_with(peer, &peer_state.announced)?;
        if peer.standing != Standing::Provisional {
            logs.append(&mut peer_state.offered);
        }
        peer_state.announced.extend(&logs);
        if peer_state.dialled {
            logs.into_iter().try_for_each(|log| self.endpoint.request(tx, id, log))?;
        } else {
            logs.retain(|log| !tx.is_directory(*log));
            self.endpoint.offer(tx, id, &logs)?;
        }
        Ok(())
    }

    /// Asks for ASCP channels once both sides have the same directory, and so agree on their keys.
    /// Returns whether it has given the sessions more to do.
    fn ask_for_channels(&mut self, tx: &mut DeviceTransaction<'_, '_>) -> Result<bool> {
        let mut asked = false;
        let certified = tx.state.profile.certificate.is_some();
        for (id, peer_state) in
            self.peers.iter_mut().filter(|(_, it)| certified && !it.has_channels)
        {
            let peer =
                self.endpoint.peer(*id).filter(|peer| peer.standing != Standing::Provisional);
            let is_level = tx.state.directory_logs().all(|log| self.endpoint.is_level(*id, log));
            let Some(peer) = peer.filter(|_| is_level).cloned() else { continue };
            tx.maintain_channels()?;
            if tx.access_changed {
                return Ok(true);
            }
            peer_state.has_channels = true;
            let shared =
                if peer_state.dialled { tx.channels_shared_with(&peer)? } else { Vec::new() };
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

    /// Checks the published directory at the relay. Returns whether it has given the sessions more to do.
    #[cfg(feature = "at")]
    fn inquire(&mut self, tx: &mut DeviceTransaction<'_, '_>) -> Result<bool> {
        let relay = self.peers.keys().copied().rfind(|id| self.is_own_relay(*id));
        match relay.and_then(|id| Some((id, self.peers.get_mut(&id)?))) {
            Some((id, peer_state)) if !self.has_work => {
                peer_state.inquiry.ask(tx, self.endpoint, id)
            }
            _ => Ok(false),
        }
    }

    #[cfg(not(feature = "at"))]
    fn inquire(&mut self, _: &mut DeviceTransaction<'_, '_>) -> Result<bool> {
        Ok(false)
    }

    fn do_upkeep(&mut self, tx: &mut DeviceTransaction<'_, '_>, log: LogId) -> Result<()> {
        // One peer that never finishes must not keep this device from answering the others.
        let waits = self.endpoint.is_catching_up(log)
            && tx.state.records.get(&log).is_some_and(|it| it.is_catching_up(tx.seconds()));
        if let Some(group) = tx.group_of(log).filter(|_| !waits) {
            self.caught_up = true;
            let is_current = self.peers.keys().any(|id| {
                self.endpoint.peer(*id).is_some_and(|peer| peer.standing == Standing::Relay)
                    && self.endpoint.is_caught_up(*id, log)
            });
            tx.do_upkeep(group, if is_current { Supplier::Relay } else { Supplier::Device })?;
        }
        Ok(())
    }

    /// Seals what a peer can take now, having merged what that peer has.
    fn flush(
        &mut self,
        tx: &mut DeviceTransaction<'_, '_>,
        flushed: &mut BTreeSet<LogId>,
    ) -> Result<()> {
        let sending = tx.state.records.iter().filter(|(log, record)| {
            record.outbox > 0 && self.endpoint.has_taker(**log) && flushed.insert(**log)
        });
        for group in sending.filter_map(|(_, record)| record.id).collect::<Vec<_>>() {
            #[cfg(feature = "at")]
            tx.announce_commit(group, false)?;
            self.has_work |=
                tx.try_update_group(group, |participant, env| participant.flush(env, FLUSH_FACTS))?;
        }
        Ok(())
    }

    /// Delivers linked devices' keys to the relay, publishes this device's card, and starts a sync that has been asked for.
    fn start_due_work(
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
        }
        if ready && tx.state.directory_logs().all(|log| self.endpoint.is_caught_up(id, log)) {
            let prekey = tx.renew_prekey();
            if peer_state.card_checked.replace(prekey) != Some(prekey) {
                tx.publish_card()?;
                if relay {
                    tx.remove_lapsed_device()?;
                }
            }
        }
        if std::mem::replace(&mut peer_state.begun, peer_state.wanted) < peer_state.wanted {
            peer_state.probed = None;
            self.endpoint.barrier(tx, id)?;
        }
        Ok(())
    }

    /// Reports on the syncs under way. Returns whether it has given the sessions more to do.
    fn conclude(&mut self, tx: &mut DeviceTransaction<'_, '_>) -> Result<bool> {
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
                    && tx.advance(|log| self.endpoint.is_caught_up(id, log))?)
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
