//! What a relay does in its sessions: what it offers to whom, what it asks for, and whom it drops.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::mem::take;
use std::time::SystemTime;

use ampoule_alsp::{ConnectionId, Endpoint, Event, Input, LogId, Peer, Standing};
use ampoule_ascp::fold;
use ampoule_journal::PublicKey;

use super::context::REFERENCES;
use super::push::Waker;
use super::transaction::RelayTransaction;
use crate::channel_access::is_channel;
use crate::directory::seat_key;
use crate::{Report, Result, blob, name};

/// The most typing notices that a device may send in a second, and the most that it is sent. Others are dropped.
const TYPING_PER_SECOND: u8 = 4;

pub(super) struct Sessions {
    pub(super) endpoint: Endpoint,
    pub(super) reports: VecDeque<Report>,
    /// The connections whose claims wait for the provider's keys.
    pub(super) claimants: Vec<ConnectionId>,
    /// Tokens that the provider is to be asked about.
    pub(super) access_tokens: Vec<String>,
    /// Linked devices that have connected, whose deposits are still to be emptied.
    pub(super) arrived: Vec<Peer>,
    /// How many groups the store has.
    pub(super) groups: u64,
    /// The connections of each device's key, and the key of each connection.
    by_key: BTreeSet<(PublicKey, ConnectionId)>,
    keys: BTreeMap<ConnectionId, PublicKey>,
    /// A mirror's connections to its relay, and a relay's from its mirrors.
    upstream: BTreeSet<ConnectionId>,
    downstream: BTreeSet<ConnectionId>,
    typing: TypingRates,
    /// The devices that fetch the directory on demand, and how long it was when they were last told.
    followers: (BTreeSet<PublicKey>, u64),
    pub(super) waker: Waker,

    /// The profile's `reviews` when all sessions were last judged.
    reviews: u64,
}

/// How many typing notices each device has sent and been sent in one second.
#[derive(Default)]
struct TypingRates {
    second: u64,
    sent: BTreeMap<PublicKey, u8>,
    received: BTreeMap<ConnectionId, u8>,
}

impl Sessions {
    pub(super) fn new(endpoint: Endpoint) -> Self {
        let (reports, claimants, arrived, groups) = Default::default();
        let (by_key, keys, upstream, downstream) = Default::default();
        Self {
            endpoint,
            reports,
            claimants,
            access_tokens: Vec::new(),
            arrived,
            groups,
            by_key,
            keys,
            upstream,
            downstream,
            typing: TypingRates::default(),
            followers: Default::default(),
            waker: Waker::default(),
            reviews: 0,
        }
    }

    pub(super) fn relays(&self) -> u64 {
        let all = self.upstream.union(&self.downstream);
        all.filter(|id| self.endpoint.peer(**id).is_some()).count() as u64
    }

    pub(super) fn handle(
        &mut self,
        tx: &mut RelayTransaction<'_, '_>,
        id: ConnectionId,
        input: Input,
    ) -> Result<()> {
        if let Input::Dialled { .. } = input {
            self.upstream.insert(id);
        }
        self.endpoint.handle(tx, id, input)?;
        // What one frame teaches of the relays decides how the next is judged.
        self.reconsider_relays(tx)
    }

    /// Does what follows from what others have committed, before any frame is judged.
    pub(super) fn catch_up(
        &mut self,
        tx: &mut RelayTransaction<'_, '_>,
        is_shared: bool,
    ) -> Result<()> {
        if !tx.take_news()? {
            self.count_groups(tx)?;
            // Other relays may have done anything. A command in a relay's own home says so if it concerns sessions.
            if is_shared {
                self.review_all(tx)?;
            }
        }
        self.follow_up(tx)
    }

    /// Does all that follows from what has happened in this transaction.
    pub(super) fn settle(&mut self, tx: &mut RelayTransaction<'_, '_>) -> Result<()> {
        self.follow_up(tx)?;
        self.pass_typing_on(tx)?;
        self.tell_followers(tx)?;
        tx.groups().unload_groups();
        self.take_events(tx)?;
        tx.state.changes.logs.iter().for_each(|log| self.endpoint.touch(*log));
        self.endpoint.transmit(tx)?;
        self.take_events(tx)?;
        // A confirmation does not cover what was sent while it was on its way.
        tx.state.changes.received.retain(|(key, count)| {
            connections_of(&self.by_key, *key)
                .any(|id| self.endpoint.traffic(*id).is_some_and(|it| it.entries_sent == *count))
        });
        self.waker.take_changes(tx)?;
        self.access_tokens.append(&mut tx.state.changes.access_tokens);
        if tx.has_organisation {
            take(&mut self.arrived).iter().try_for_each(|peer| tx.deposits().end_deposit(peer))?;
        }
        Ok(())
    }

    /// Gives each typing notice to the group's other devices that are connected to this process.
    fn pass_typing_on(&mut self, tx: &mut RelayTransaction<'_, '_>) -> Result<()> {
        let has_room =
            |count: &mut u8| std::mem::replace(count, count.saturating_add(1)) < TYPING_PER_SECOND;
        for notice in take(&mut tx.state.changes.typing) {
            let second = crate::seconds(tx.tables.now);
            if self.typing.second != second {
                self.typing = TypingRates { second, ..TypingRates::default() };
            }
            if !has_room(self.typing.sent.entry(notice.sender).or_default()) {
                continue;
            }
            let manifest = tx.groups().group(notice.log)?.map(|(group, _)| group.manifest.clone());
            for key in manifest.into_iter().flatten().filter(|key| *key != notice.sender) {
                for id in connections_of(&self.by_key, key) {
                    if self.endpoint.has_asked(*id, notice.log)
                        && has_room(self.typing.received.entry(*id).or_default())
                    {
                        self.endpoint.call(tx, *id, crate::typing::TYPING, &notice.body)?;
                    }
                }
            }
        }
        Ok(())
    }

    /// Tells the devices that fetch the directory on demand when it has grown.
    fn tell_followers(&mut self, tx: &mut RelayTransaction<'_, '_>) -> Result<()> {
        let (followers, told) = &mut self.followers;
        followers.extend(take(&mut tx.state.changes.followers));
        if followers.is_empty() {
            return Ok(());
        }
        tx.index_directory()?;
        let len = tx.indexed()?.place;
        if std::mem::replace(told, len) != len {
            for id in followers.iter().flat_map(|key| connections_of(&self.by_key, *key)) {
                self.endpoint.call(tx, *id, crate::on_demand::CHANGES, &[])?;
            }
        }
        Ok(())
    }

    fn follow_up(&mut self, tx: &mut RelayTransaction<'_, '_>) -> Result<()> {
        if take(&mut tx.state.stale.logs) {
            self.endpoint.touch_all();
        }
        self.reconsider_relays(tx)?;
        if self.reviews != tx.state.profile.reviews {
            self.count_groups(tx)?;
            self.review_all(tx)?;
        }
        // Devices that have just been withdrawn lose their sessions.
        let signers = take(&mut tx.state.changes.signers);
        for id in if signers.is_empty() { Vec::new() } else { self.endpoint.connections() } {
            if self.endpoint.peer(id).is_some_and(|peer| signers.contains(&fold(&peer.identity))) {
                self.endpoint.reconsider(tx, id)?;
            }
        }
        for (key, log) in take(&mut tx.state.changes.admitted) {
            for id in connections_of(&self.by_key, key) {
                if !self.endpoint.has_asked(*id, log) {
                    self.endpoint.offer(tx, *id, &[log])?;
                }
            }
        }
        let founded = take(&mut tx.state.changes.founded);
        self.groups += founded.iter().filter(|log| !is_channel(**log)).count() as u64;
        (&self.upstream | &self.downstream)
            .into_iter()
            .try_for_each(|id| self.share(tx, id, &founded))
    }

    fn count_groups(&mut self, tx: &mut RelayTransaction<'_, '_>) -> Result<()> {
        self.groups =
            tx.groups().all_logs()?.iter().filter(|log| !is_channel(**log)).count() as u64;
        Ok(())
    }

    /// Judges every session again, and offers each the logs that it may have by now.
    fn review_all(&mut self, tx: &mut RelayTransaction<'_, '_>) -> Result<()> {
        self.reviews = tx.state.profile.reviews;
        for id in self.endpoint.connections() {
            if self.endpoint.peer(id).is_some() {
                self.endpoint.reconsider(tx, id)?;
                self.offer_logs(tx, id)?;
            }
        }
        Ok(())
    }

    pub(super) fn ask_for_blob_changes(&mut self, tx: &mut RelayTransaction<'_, '_>) -> Result<()> {
        let cursor = tx.blobs().cursor()?;
        for id in self.upstream.iter().copied().filter(|id| self.is_relay(*id)).collect::<Vec<_>>()
        {
            self.endpoint.call(tx, id, blob::CHANGES, &cursor)?;
        }
        Ok(())
    }

    pub(super) fn abort(&mut self, now: SystemTime) {
        self.endpoint.abort(now);
        self.keys.values().for_each(|key| self.waker.note_departure(*key));
        (self.by_key, self.keys, self.upstream, self.downstream, self.followers) =
            Default::default();
    }

    fn is_relay(&self, id: ConnectionId) -> bool {
        self.endpoint.peer(id).is_some_and(|peer| peer.standing == Standing::Relay)
    }

    fn reconsider_relays(&mut self, tx: &mut RelayTransaction<'_, '_>) -> Result<()> {
        if take(&mut tx.state.stale.relays) {
            for id in &self.upstream | &self.downstream {
                self.endpoint.reconsider(tx, id)?;
            }
        }
        Ok(())
    }

    fn take_events(&mut self, tx: &mut RelayTransaction<'_, '_>) -> Result<()> {
        while let Some((id, event)) = self.endpoint.poll_event() {
            match event {
                Event::Claimed => {
                    self.claimants.push(id);
                    self.reports.push_back(Report::Changed);
                }
                Event::Established => self.welcome(tx, id)?,
                Event::Offered(logs) if self.upstream.contains(&id) => self.share(tx, id, &logs)?,
                Event::CaughtUp(log) if self.upstream.contains(&id) => self.arrive(tx, id, log)?,
                Event::Replied(method, Some(answer))
                    if method == blob::CHANGES
                        && self.upstream.contains(&id)
                        && self.is_relay(id) =>
                {
                    tx.blobs().follow(&answer)?
                }
                Event::Closed(why, traffic) => {
                    if let Some(key) = self.keys.remove(&id) {
                        self.by_key.remove(&(key, id));
                        if connections_of(&self.by_key, key).next().is_none() {
                            self.followers.0.remove(&key);
                            self.waker.note_departure(key);
                        }
                    }
                    self.upstream.remove(&id);
                    self.downstream.remove(&id);
                    let (received, sent) = (traffic.entries_received, traffic.entries_sent);
                    tracing::info!(connection = id.0, received, sent, "{why}");
                    self.reports.push_back(Report::Closed(id, why, traffic));
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// Offers a new peer its logs, or asks it for them.
    fn welcome(&mut self, tx: &mut RelayTransaction<'_, '_>, id: ConnectionId) -> Result<()> {
        let Some(peer) = self.endpoint.peer(id).cloned() else { return Ok(()) };
        tracing::info!(connection = id.0, "{} is here", name::printable(&peer.identity));
        if self.upstream.contains(&id) {
            let mut logs = tx.state.profile.directory.clone();
            match peer.standing {
                Standing::Relay => logs.extend(tx.groups().all_logs()?),
                _ => logs = peer.bootstrap.into_iter().collect(),
            }
            return self.share(tx, id, &logs);
        } else if peer.standing == Standing::Relay {
            self.downstream.insert(id);
            return self.offer_logs(tx, id);
        }
        self.arrived.extend(tx.deposits().has_deposit(&peer)?.then(|| peer.clone()));
        let Some(key) = seat_key(&peer.key) else { return Ok(()) };
        self.by_key.insert((key, id));
        self.keys.insert(id, key);
        self.waker.note_arrival(key, crate::millis(tx.tables.now));
        self.offer_logs(tx, id)
    }

    fn offer_logs(&mut self, tx: &mut RelayTransaction<'_, '_>, id: ConnectionId) -> Result<()> {
        let mut logs = match self.keys.get(&id) {
            Some(key) => Vec::from_iter(BTreeSet::from_iter(
                [tx.groups().logs_of(*key)?, tx.groups().kept_logs(*key)?].concat(),
            )),
            None if self.downstream.contains(&id) => tx.groups().all_logs()?,
            None => Vec::new(),
        };
        logs.retain(|log| !self.endpoint.has_asked(id, *log));
        Ok(self.endpoint.offer(tx, id, &logs)?)
    }

    fn share(
        &mut self,
        tx: &mut RelayTransaction<'_, '_>,
        id: ConnectionId,
        logs: &[LogId],
    ) -> Result<()> {
        if self.upstream.contains(&id) {
            Ok(logs.iter().try_for_each(|log| self.endpoint.request(tx, id, *log))?)
        } else {
            Ok(self.endpoint.offer(tx, id, logs)?)
        }
    }

    /// Reports a mirror's sync as complete if `log` is `@references`, and drops the key of its link. With the whole
    /// directory, the mirror can tell who is who.
    fn arrive(
        &mut self,
        tx: &mut RelayTransaction<'_, '_>,
        id: ConnectionId,
        log: LogId,
    ) -> Result<()> {
        if tx.state.profile.directory.get(REFERENCES) == Some(&log) {
            if tx.state.secrets.invite.take().is_some() {
                tx.tables.save_keys(&tx.state.secrets)?;
            }
            let traffic = self.endpoint.traffic(id).unwrap_or_default();
            self.reports.push_back(Report::Synced(id, 1, traffic));
        }
        Ok(())
    }
}

fn connections_of(
    by_key: &BTreeSet<(PublicKey, ConnectionId)>,
    key: PublicKey,
) -> impl Iterator<Item = &ConnectionId> {
    by_key.range((key, ConnectionId(0))..=(key, ConnectionId(u64::MAX))).map(|(_, id)| id)
}
