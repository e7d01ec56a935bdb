//! What a device does in its sessions: which logs it asks for, when it seals, and when a sync is over.

use std::collections::{BTreeMap, BTreeSet};

use ampoule_alsp::{Code, ConnectionId, Endpoint, Event, Input, LogId, Standing};
use ampoule_journal::Place;

use super::tidy::Supplier;
use super::turn::{Stage, Turn};
use crate::Result;
use crate::engine::Report;
use crate::engine::escrow::DEPOSIT;
use crate::engine::gates::{Gate, is_channel};
use crate::engine::table::encode;

/// How many facts' worth of the outbox is sealed in one transaction: about a page of ALSP.
const FLUSH_FACTS: usize = 40;

/// The most offers kept from a peer that is not known yet: as many logs as a session can hold.
const MAX_OFFERS: usize = 65_536;

/// What a device remembers of one connection.
#[derive(Debug, Default)]
pub(super) struct Peering {
    dialled: bool,
    /// Whether it goes to the address that this device joined. A mirror may lag behind that relay.
    homeward: bool,
    /// The logs asked for, or for a listener offered.
    announced: BTreeSet<LogId>,
    /// The ASCP channels asked for, each with its manifest then, and whether those are all.
    channels: BTreeMap<LogId, Gate>,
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
    inquiry: super::scrutiny::Inquiry,
    /// The number of the last sync asked for, begun and reported.
    wanted: u64,
    begun: u64,
    reported: u64,
}

/// The sessions, for the length of one transaction.
pub(super) struct Exchange<'a> {
    endpoint: &'a mut Endpoint,
    peers: &'a mut BTreeMap<ConnectionId, Peering>,
    reports: Vec<Report>,
    has_work: bool,
    caught_up: bool,
}

impl Peering {
    pub(super) fn ask_for_sync(&mut self) -> u64 {
        self.wanted += 1;
        self.wanted
    }
}

impl<'a> Exchange<'a> {
    pub(super) fn new(
        endpoint: &'a mut Endpoint,
        peers: &'a mut BTreeMap<ConnectionId, Peering>,
    ) -> Self {
        Self { endpoint, peers, reports: Vec::new(), has_work: false, caught_up: false }
    }

    /// The reports, whether there is more to seal, and whether a log was caught up with.
    pub(super) fn finish(self) -> (Vec<Report>, bool, bool) {
        (self.reports, self.has_work, self.caught_up)
    }

    pub(super) fn handle(
        &mut self,
        turn: &mut Turn<'_, '_>,
        id: ConnectionId,
        input: Input,
    ) -> Result<()> {
        if let Input::Dialled { .. } | Input::Accepted { .. } = input {
            let dialled = matches!(input, Input::Dialled { .. });
            let homeward = matches!(input, Input::Dialled { binding: None, .. });
            self.peers.insert(id, Peering { dialled, homeward, ..Peering::default() });
        }
        self.endpoint.handle(turn, id, input)?;
        // What one frame teaches of the directory decides how the next is judged.
        self.widen(turn)
    }

    pub(super) fn claim(
        &mut self,
        turn: &mut Turn<'_, '_>,
        id: ConnectionId,
        bundle: &str,
    ) -> Result<()> {
        Ok(self.endpoint.claim(turn, id, bundle)?)
    }

    pub(super) fn tick(&mut self, turn: &mut Turn<'_, '_>, tend: bool) -> Result<()> {
        self.endpoint.tick(turn)?;
        let due = |log: &LogId| tend && self.endpoint.has_taker(*log);
        for log in turn.state.groups.keys().copied().filter(due).collect::<Vec<_>>() {
            self.tend(turn, log)?;
        }
        for id in self.endpoint.connections().into_iter().filter(|_| tend) {
            self.mind_gaps(turn, id)?;
        }
        Ok(())
    }

    /// Does all that follows from what has happened in this transaction.
    pub(super) fn settle(&mut self, turn: &mut Turn<'_, '_>) -> Result<()> {
        let mut flushed = BTreeSet::new();
        loop {
            while let Some((id, event)) = self.endpoint.poll_event() {
                self.take(turn, id, event)?;
            }
            self.widen(turn)?;
            self.flush(turn, &mut flushed)?;
            for id in self.endpoint.connections() {
                self.attend(turn, id)?;
            }
            std::mem::take(&mut turn.touched).into_iter().for_each(|log| self.endpoint.touch(log));
            self.endpoint.transmit(turn)?;
            if let Some((id, event)) = self.endpoint.poll_event() {
                self.take(turn, id, event)?;
            } else if !self.ask_for_channels(turn)?
                && !self.inquire(turn)?
                && !self.conclude(turn)?
            {
                return Ok(());
            }
        }
    }

    fn take(&mut self, turn: &mut Turn<'_, '_>, id: ConnectionId, event: Event) -> Result<()> {
        let relay = self.is_own_relay(id);
        match event {
            Event::Challenged(challenge) => self.reports.push(Report::Challenged(id, challenge)),
            Event::Established => self.announce(turn, id)?,
            Event::Offered(logs) if self.peers.get(&id).is_some_and(|peering| peering.dialled) => {
                if let Some(peering) = self.peers.get_mut(&id) {
                    peering.offered.extend(logs.into_iter().filter(|log| !is_channel(*log)));
                    peering.offered.truncate(MAX_OFFERS);
                }
                self.announce(turn, id)?;
            }
            Event::CaughtUp(log) => {
                self.tend(turn, log)?;
                if let Some((group, peering)) = turn.group_of(log).zip(self.peers.get_mut(&id))
                    && peering.resealed.insert(log)
                {
                    turn.act(group, |participant, env| participant.reseal_stale(env))?;
                }
                self.confirm(turn, id, log)?;
            }
            Event::Stored(log, place) => {
                self.peers.get_mut(&id).map(|peering| peering.stored.insert(log, place));
                self.confirm(turn, id, log)?;
            }
            Event::Denied(log) if turn.state.records.contains_key(&log) => {
                let (mut is_refused, mut asks_again) = (false, false);
                turn.record(log, |record| {
                    is_refused = relay && record.seated;
                    asks_again = is_refused && !record.is_seat_unknown;
                    record.is_seat_unknown |= is_refused;
                    record.dormant |= relay && !record.seated;
                    record.catching_up = None;
                })?;
                self.caught_up = true;
                if asks_again {
                    self.endpoint.request(turn, id, log)?;
                } else if is_refused {
                    tracing::warn!(%log, "the relay refuses a group; whoever added this device must sync");
                }
            }
            // The request may have crossed a rotation, whose key is here by now.
            Event::Denied(_) => {
                self.peers.entry(id).and_modify(|peering| peering.has_channels = false);
            }
            Event::Replied(method, Some(device)) if relay && method == DEPOSIT => {
                turn.state.secrets.deposits.retain(|deposit| deposit.device.to_bytes() != device);
                turn.secrets_changed = true;
            }
            #[cfg(feature = "at")]
            Event::Replied(method, answer) if relay && method == crate::engine::PROVE => {
                self.peers.entry(id).and_modify(|peering| peering.inquiry.take(answer));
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
        self.peers.get(&id).is_some_and(|peering| peering.homeward)
            && self.endpoint.peer(id).is_some_and(|peer| peer.standing == Standing::Relay)
    }

    /// Has logs that still lack facts exchanged in full. Returns whether there were any.
    fn mind_gaps(&mut self, turn: &mut Turn<'_, '_>, id: ConnectionId) -> Result<bool> {
        let dialled = self.peers.get(&id).is_some_and(|peering| peering.dialled);
        let doubted = turn.find_gaps(|log| dialled && self.endpoint.is_caught_up(id, log))?;
        self.endpoint.doubt(turn, id, &doubted)?;
        Ok(!doubted.is_empty())
    }

    /// Drops from the outbox what a peer has stored. That waits for the catch-up, which may show
    /// that it was sealed under a root that others have erased.
    fn confirm(&mut self, turn: &mut Turn<'_, '_>, id: ConnectionId, log: LogId) -> Result<()> {
        let peering = self.peers.get_mut(&id).filter(|peering| peering.resealed.contains(&log));
        let sending = turn.state.records.get(&log).filter(|record| record.outbox > 0);
        match peering.and_then(|it| it.stored.remove(&log)).zip(sending.and_then(|it| it.id)) {
            Some((place, group)) => turn.act(group, |it, env| it.confirm(env.store, Place(place))),
            None => Ok(()),
        }
    }

    /// Thinks again of each peer, and of what to exchange with it.
    fn widen(&mut self, turn: &mut Turn<'_, '_>) -> Result<()> {
        if std::mem::take(&mut turn.widened) {
            self.peers.values_mut().for_each(|peering| peering.has_channels = false);
            for id in self.endpoint.connections() {
                self.endpoint.reconsider(turn, id)?;
                self.announce(turn, id)?;
            }
        }
        Ok(())
    }

    /// A dialler asks for the logs that it shares with its peer. A listener offers them.
    fn announce(&mut self, turn: &mut Turn<'_, '_>, id: ConnectionId) -> Result<()> {
        let (Some(peer), Some(peering)) = (self.endpoint.peer(id), self.peers.get_mut(&id)) else {
            return Ok(());
        };
        let mut logs = turn.shared_with(peer, &peering.announced)?;
        if peer.standing != Standing::Provisional {
            logs.append(&mut peering.offered);
        }
        peering.announced.extend(&logs);
        if peering.dialled {
            logs.into_iter().try_for_each(|log| self.endpoint.request(turn, id, log))?;
        } else {
            logs.retain(|log| !turn.is_directory(*log));
            self.endpoint.offer(turn, id, &logs)?;
        }
        Ok(())
    }

    /// Asks for ASCP channels once both sides have the same directory, and so agree on their keys.
    /// Returns whether it has given the sessions more to do.
    fn ask_for_channels(&mut self, turn: &mut Turn<'_, '_>) -> Result<bool> {
        let mut asked = false;
        let certified = turn.state.profile.certificate.is_some();
        for (id, peering) in self.peers.iter_mut().filter(|(_, it)| certified && !it.has_channels) {
            let peer =
                self.endpoint.peer(*id).filter(|peer| peer.standing != Standing::Provisional);
            let is_level = turn.state.directory_logs().all(|log| self.endpoint.is_level(*id, log));
            let Some(peer) = peer.filter(|_| is_level).cloned() else { continue };
            turn.tend_channels()?;
            if turn.widened {
                return Ok(true);
            }
            peering.has_channels = true;
            let shared =
                if peering.dialled { turn.channels_shared_with(&peer)? } else { Vec::new() };
            for (log, gate) in shared {
                if !self.endpoint.has_asked(*id, log)
                    && peering.channels.insert(log, gate.clone()) != Some(gate)
                {
                    self.endpoint.request(turn, *id, log)?;
                    asked = true;
                }
            }
        }
        Ok(asked)
    }

    /// Checks the published directory at the relay. Returns whether it has given the sessions more to do.
    #[cfg(feature = "at")]
    fn inquire(&mut self, turn: &mut Turn<'_, '_>) -> Result<bool> {
        let relay = self.peers.keys().copied().rfind(|id| self.is_own_relay(*id));
        match relay.and_then(|id| Some((id, self.peers.get_mut(&id)?))) {
            Some((id, peering)) if !self.has_work => peering.inquiry.ask(turn, self.endpoint, id),
            _ => Ok(false),
        }
    }

    #[cfg(not(feature = "at"))]
    fn inquire(&mut self, _: &mut Turn<'_, '_>) -> Result<bool> {
        Ok(false)
    }

    fn tend(&mut self, turn: &mut Turn<'_, '_>, log: LogId) -> Result<()> {
        // One peer that never finishes must not keep this device from answering the others.
        let waits = self.endpoint.is_catching_up(log)
            && turn.state.records.get(&log).is_some_and(|it| it.is_catching_up(turn.seconds()));
        if let Some(group) = turn.group_of(log).filter(|_| !waits) {
            self.caught_up = true;
            let is_current = self.peers.keys().any(|id| {
                self.endpoint.peer(*id).is_some_and(|peer| peer.standing == Standing::Relay)
                    && self.endpoint.is_caught_up(*id, log)
            });
            turn.tend(group, if is_current { Supplier::Relay } else { Supplier::Device })?;
        }
        Ok(())
    }

    /// Seals what a peer can take now, having merged what that peer has.
    fn flush(&mut self, turn: &mut Turn<'_, '_>, flushed: &mut BTreeSet<LogId>) -> Result<()> {
        let sending = turn.state.records.iter().filter(|(log, record)| {
            record.outbox > 0 && self.endpoint.has_taker(**log) && flushed.insert(**log)
        });
        for group in sending.filter_map(|(_, record)| record.id).collect::<Vec<_>>() {
            #[cfg(feature = "at")]
            turn.tell(group, false)?;
            self.has_work |=
                turn.attempt(group, |participant, env| participant.flush(env, FLUSH_FACTS))?;
        }
        Ok(())
    }

    /// Does the errands that wait for a connection, and starts a sync that has been asked for.
    fn attend(&mut self, turn: &mut Turn<'_, '_>, id: ConnectionId) -> Result<()> {
        let relay = self.is_own_relay(id);
        let (Some(peer), Some(peering)) = (self.endpoint.peer(id), self.peers.get_mut(&id)) else {
            return Ok(());
        };
        let ready =
            turn.state.profile.stage == Stage::Ready && peer.standing != Standing::Provisional;
        if ready && relay {
            for deposit in turn.state.secrets.deposits.clone() {
                if peering.deposited.insert(deposit.device.to_bytes()) {
                    self.endpoint.call(turn, id, DEPOSIT, &encode(&deposit)?)?;
                }
            }
        }
        if ready && turn.state.directory_logs().all(|log| self.endpoint.is_caught_up(id, log)) {
            let prekey = turn.renew_prekey();
            if peering.card_checked.replace(prekey) != Some(prekey) {
                turn.publish_card()?;
                if relay {
                    turn.remove_lapsed_device()?;
                }
            }
        }
        if std::mem::replace(&mut peering.begun, peering.wanted) < peering.wanted {
            peering.probed = None;
            self.endpoint.barrier(turn, id)?;
        }
        Ok(())
    }

    /// Reports on the syncs under way. Returns whether it has given the sessions more to do.
    fn conclude(&mut self, turn: &mut Turn<'_, '_>) -> Result<bool> {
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
                self.endpoint.close(turn, id, Some(fault))?;
                return Ok(true);
            } else if self.mind_gaps(turn, id)?
                || (self.is_own_relay(id)
                    && turn.advance(|log| self.endpoint.is_caught_up(id, log))?)
            {
                return Ok(true);
            } else if let Some(peering) = self.peers.get_mut(&id) {
                // A device seals its outbox only once it has this side's entries, and a part at a time.
                let received = Some(traffic.entries_received);
                if standing == Some(Standing::Member)
                    && std::mem::replace(&mut peering.probed, received) != received
                {
                    self.endpoint.barrier(turn, id)?;
                    return Ok(true);
                }
                peering.reported = peering.begun;
                self.reports.push(Report::Synced(id, peering.reported, traffic));
            }
        }
        self.reports.extend(progress);
        Ok(false)
    }
}
