//! A device's sessions with its relay and with other devices: their state, and the loop that handles their events.

mod backlog;
mod held_acks;
mod host;
mod housekeeping;
mod logs;
mod on_demand;
mod outbox;
mod push;
mod rounds;
mod screening;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ampoule_alsp::{Closed, ConnectionId, Endpoint, Event, Input, LogId, Standing};
pub(crate) use held_acks::HeldAcks;

use crate::channel_access::{ChannelAccess, is_channel};
use crate::device::DeviceTransaction;
use crate::directory::REMOVED;
use crate::handover::DEPOSIT;
use crate::invitation::{INVITATION, OWN_GROUPS};
use crate::{Report, Result};

/// The most offers kept from a peer that is not known yet: as many logs as a session can hold.
const MAX_OFFERS: usize = 65_536;

/// Where a device has just had a group's log from.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Supplier {
    Bundle,
    Device,
    Relay,
}

/// What a device remembers of one connection.
#[derive(Debug, Default)]
pub(crate) struct PeerState {
    dialled: bool,
    /// Whether it goes to the address that this device joined. A mirror may lag behind that relay.
    homeward: bool,
    /// The logs asked for, or for a listener offered.
    announced: BTreeSet<LogId>,
    /// The ASCP channels asked for, each with its manifest at that time. `has_channels` says whether those are all.
    channels: BTreeMap<LogId, ChannelAccess>,
    has_channels: bool,
    /// Offers that wait until the peer is known.
    offered: Vec<LogId>,
    screening: screening::Screening,
    people: on_demand::DirectoryFetch,
    push: push::Registering,
    /// The logs of which a preview has been asked for.
    previewed: BTreeSet<LogId>,
    /// The logs that the relay refuses although this device has a seat in them.
    refused: BTreeSet<LogId>,
    /// The logs whose stale messages have been sealed again.
    resealed: BTreeSet<LogId>,
    /// How far the peer has stored each log, until the outbox has been told.
    stored: BTreeMap<LogId, u64>,
    deposited: BTreeSet<Vec<u8>>,
    /// The blobs that the relay has been asked to delete.
    deleted: BTreeSet<crate::blob::Blob>,
    /// The prekey when the directory's card was last compared with it.
    card_checked: Option<ampoule_journal::AgreementKey>,
    /// How many entries had come when another device was last asked whether that is all.
    probed: Option<u64>,
    #[cfg(feature = "at")]
    inquiry: crate::device::transparency::Inquiry,
    /// The number of the last sync that was asked for. `begun` and `reported` number the last that was begun and
    /// the last that was reported.
    wanted: u64,
    begun: u64,
    reported: u64,
}

/// The sessions, for the length of one transaction.
pub(crate) struct Exchange<'a> {
    endpoint: &'a mut Endpoint,
    peers: &'a mut BTreeMap<ConnectionId, PeerState>,
    reports: Vec<Report>,
    has_work: bool,
    caught_up: bool,
}

impl PeerState {
    /// Whether each of the directory's logs passes `test`, or has been fetched on demand as far as it is wanted.
    fn has_directory(&self, tx: &DeviceTransaction<'_, '_>, test: impl Fn(LogId) -> bool) -> bool {
        tx.state.directory.logs().all(|log| test(log) || self.people.has_fetched(log))
    }

    /// Whether a sync has been asked for and not been reported yet.
    pub(crate) fn is_syncing(&self) -> bool {
        self.reported < self.wanted
    }

    pub(crate) fn ask_for_sync(&mut self) -> u64 {
        self.wanted += 1;
        self.wanted
    }
}

impl<'a> Exchange<'a> {
    pub(crate) fn new(
        endpoint: &'a mut Endpoint,
        peers: &'a mut BTreeMap<ConnectionId, PeerState>,
    ) -> Self {
        Self { endpoint, peers, reports: Vec::new(), has_work: false, caught_up: false }
    }

    /// The reports, whether there is more to seal, and whether a log was caught up with.
    pub(crate) fn finish(self) -> (Vec<Report>, bool, bool) {
        (self.reports, self.has_work, self.caught_up)
    }

    pub(crate) fn handle(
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

    pub(crate) fn claim(
        &mut self,
        tx: &mut DeviceTransaction<'_, '_>,
        id: ConnectionId,
        bundle: &str,
    ) -> Result<()> {
        Ok(self.endpoint.claim(tx, id, bundle)?)
    }

    /// Makes a call to each relay that syncs `log`.
    pub(crate) fn call_relays(
        &mut self,
        tx: &mut DeviceTransaction<'_, '_>,
        log: LogId,
        (method, body): (&str, &[u8]),
    ) -> Result<()> {
        for id in self.endpoint.connections() {
            let is_relay =
                self.endpoint.peer(id).is_some_and(|peer| peer.standing == Standing::Relay);
            if is_relay && self.endpoint.is_caught_up(id, log) {
                self.endpoint.call(tx, id, method, body)?;
            }
        }
        Ok(())
    }

    pub(crate) fn tick(
        &mut self,
        tx: &mut DeviceTransaction<'_, '_>,
        is_upkeep_due: bool,
    ) -> Result<()> {
        self.endpoint.tick(tx)?;
        if is_upkeep_due {
            self.do_due_upkeep(tx)?;
        }
        for id in self.endpoint.connections().into_iter().filter(|_| is_upkeep_due) {
            self.compare_incomplete_logs(tx, id)?;
            self.ask_for_refused_logs(tx, id)?;
        }
        Ok(())
    }

    /// Whether upkeep has something to try again soon. Otherwise it can wait until the device wakes anyway.
    pub(crate) fn has_upkeep(&self, tx: &DeviceTransaction<'_, '_>) -> bool {
        self.peers.values().any(|peer_state| !peer_state.refused.is_empty())
            || self.due_for_upkeep(tx).next().is_some()
    }

    /// How long until [`tick`](Self::tick) has something to do other than upkeep.
    pub(crate) fn next_timeout(&self, tx: &mut DeviceTransaction<'_, '_>) -> Option<Duration> {
        // What the flow budget holds back in an outbox is tried again at each tick.
        // So are the read marks and receipts that are being gathered.
        let now = tx.cx().seconds();
        let is_gathering = !self.peers.is_empty() && tx.state.groups.due.is_gathering(now);
        let mut records = tx.state.groups.records.iter();
        if is_gathering
            || records.any(|(log, record)| record.outbox > 0 && self.endpoint.has_taker(*log))
        {
            return Some(Duration::ZERO);
        }
        self.endpoint.poll_timeout(tx)
    }

    /// Does all that follows from what has happened in this transaction.
    pub(crate) fn settle(&mut self, tx: &mut DeviceTransaction<'_, '_>) -> Result<()> {
        // Finishing a rehearsal removes the member's real devices, so nothing of it may leave from then on.
        if tx.is_finished_rehearsal() && !self.endpoint.connections().is_empty() {
            return Err(crate::ErrorKind::NotPermitted.because("a rehearsal is finished offline"));
        }
        let mut flushed = BTreeSet::new();
        loop {
            while let Some((id, event)) = self.endpoint.poll_event() {
                self.take(tx, id, event)?;
            }
            self.reconsider_peers(tx)?;
            self.flush(tx, &mut flushed)?;
            for id in self.endpoint.connections() {
                self.fetch_people(tx, id)?;
                self.start_due_work(tx, id)?;
                self.ask_for_previews(tx, id)?;
            }
            std::mem::take(&mut tx.state.changes.logs)
                .into_iter()
                .for_each(|log| self.endpoint.touch(log));
            self.endpoint.transmit(tx)?;
            if let Some((id, event)) = self.endpoint.poll_event() {
                self.take(tx, id, event)?;
            } else if !self.ask_for_channels(tx)?
                && !self.screen_offers(tx)?
                && !self.run_housekeeping(tx)?
                && !self.keep_registered(tx)?
                && !self.inquire(tx)?
                && !self.conclude(tx)?
            {
                self.reports.extend(tx.state.changes.typing.drain(..).map(Report::Typing));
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
            Event::Established => {
                if relay {
                    let time = tx.cx().seconds().saturating_add_signed(-self.endpoint.clock_lead());
                    tx.groups().confirm_time(time)?;
                    tx.devices().note_removal(false)?;
                    (tx.state.groups.due.push, tx.state.directory.is_refused) = (true, false);
                }
                tx.groups().restart_offers()?;
                self.announce(tx, id)?;
            }
            Event::Offered(logs)
                if self.peers.get(&id).is_some_and(|peer_state| peer_state.dialled) =>
            {
                if let Some(peer_state) = self.peers.get_mut(&id) {
                    peer_state.offered.extend(logs.into_iter().filter(|log| !is_channel(*log)));
                    peer_state.offered.truncate(MAX_OFFERS);
                }
                self.announce(tx, id)?;
            }
            Event::CaughtUp(log) => self.take_catch_up(tx, id, log)?,
            Event::Unchanged(logs) => self.take_unchanged(tx, id, logs)?,
            Event::Stored(log, place) => {
                self.peers.get_mut(&id).map(|peer_state| peer_state.stored.insert(log, place));
                self.confirm(tx, id, log)?;
            }
            Event::Denied(log) if tx.state.groups.records.contains_key(&log) => {
                let mut is_refused = false;
                tx.state.groups.followed.remove(&log);
                tx.groups().record(log, |record| {
                    is_refused = relay && record.seated;

                    record.dormant |= relay && !record.seated;
                    record.has_consent &= !record.dormant;
                    record.catching_up = None;
                })?;
                self.caught_up = true;
                if is_refused && tx.groups().advance_offer(log)? {
                    self.endpoint.request(tx, id, log)?;
                } else if is_refused {
                    self.peers.get_mut(&id).map(|peer_state| peer_state.refused.insert(log));
                }
            }
            // The request may have crossed a rotation, whose key is here by now.
            Event::Denied(_) => {
                self.peers.entry(id).and_modify(|peer_state| peer_state.has_channels = false);
            }
            Event::Replied(method, Some(device)) if relay && method == DEPOSIT => {
                tx.state.secrets.deposits.retain(|deposit| deposit.device.to_bytes() != device);
                tx.state.changes.secrets = true;
            }
            #[cfg(feature = "at")]
            Event::Replied(method, answer) if relay && method == crate::PROVE => {
                self.peers.entry(id).and_modify(|peer_state| peer_state.inquiry.take(answer));
            }
            Event::Replied(method, Some(body)) if method == INVITATION || method == OWN_GROUPS => {
                self.take_screening_reply(tx, id, (&method, &body))?;
            }
            Event::Replied(method, Some(body)) if relay && method == crate::blob::DELETE => {
                if let Ok(blob) = rmp_serde::from_slice(&body) {
                    tx.attachments().confirm_deletion(&blob)?;
                }
            }
            Event::Replied(method, Some(body)) if method == crate::preview::PREVIEW => {
                self.take_preview(tx, id, &body)?
            }
            Event::Replied(method, body) if crate::on_demand::CALLS.contains(&&*method) => {
                self.take_people_reply(tx, id, body)?
            }
            Event::Replied(method, body) if relay && method == crate::push::STATE => {
                self.take_push_state(tx, id, body)?
            }
            Event::Reported(fault) => {
                tx.state.directory.is_refused |= relay
                    && fault.code == ampoule_alsp::Code::LimitExceeded
                    && fault.log.is_some()
                    && fault.log == tx.state.directory.references();
                tracing::warn!("the peer reports: {fault}");
            }
            Event::Closed(why, traffic) => {
                // A lead of a few seconds is learnt when a wrong clock has been set right.
                if matches!(why, Closed::ClockDiffers(lead) if lead.unsigned_abs() >= 30) {
                    tracing::warn!(
                        "{why}; syncing goes on, but set it right, or your messages show wrong times"
                    );
                }
                let is_relay = |id: &ConnectionId| {
                    self.endpoint.peer(*id).is_some_and(|it| it.standing == Standing::Relay)
                };
                let relays: Vec<_> =
                    self.endpoint.connections().into_iter().filter(is_relay).collect();
                tx.state
                    .groups
                    .followed
                    .retain(|log| relays.iter().any(|id| self.endpoint.is_caught_up(*id, *log)));
                let is_homeward =
                    self.peers.remove(&id).is_some_and(|peer_state| peer_state.homeward);
                if is_homeward
                    && matches!(&why, Closed::Refused(fault) if fault.cause.as_deref() == Some(REMOVED))
                {
                    tx.devices().note_removal(true)?;
                }
                self.reports.push(Report::Closed(id, tx.directory().interpret(why)?, traffic));
            }
            _ => {}
        }
        Ok(())
    }

    pub(crate) fn is_own_relay(&self, id: ConnectionId) -> bool {
        self.peers.get(&id).is_some_and(|peer_state| peer_state.homeward)
            && self.endpoint.peer(id).is_some_and(|peer| peer.standing == Standing::Relay)
    }
}
