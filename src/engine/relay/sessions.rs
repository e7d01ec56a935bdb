//! What a relay does in its sessions: what it offers to whom, what it asks for, and whom it drops.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::mem::take;
use std::time::SystemTime;

use ampoule_alsp::{ConnectionId, Endpoint, Event, Input, LogId, Peer, Standing};
use ampoule_ascp::fold;
use ampoule_journal::PublicKey;

use super::Shift;
use super::state::REFERENCES;
use crate::engine::Report;
use crate::engine::gates::is_channel;
use crate::engine::people::seat_key;
use crate::{Result, name};

pub(super) struct Sessions {
    pub(super) endpoint: Endpoint,
    pub(super) reports: VecDeque<Report>,
    /// The connections whose claims wait for the provider's keys.
    pub(super) claimants: Vec<ConnectionId>,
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
}

impl Sessions {
    pub(super) fn new(endpoint: Endpoint) -> Self {
        let (reports, claimants, arrived, groups) = Default::default();
        let (by_key, keys, upstream, downstream) = Default::default();
        Self { endpoint, reports, claimants, arrived, groups, by_key, keys, upstream, downstream }
    }

    pub(super) fn relays(&self) -> u64 {
        let all = self.upstream.union(&self.downstream);
        all.filter(|id| self.endpoint.peer(**id).is_some()).count() as u64
    }

    pub(super) fn handle(
        &mut self,
        shift: &mut Shift<'_, '_>,
        id: ConnectionId,
        input: Input,
    ) -> Result<()> {
        if let Input::Dialled { .. } = input {
            self.upstream.insert(id);
        }
        self.endpoint.handle(shift, id, input)?;
        // What one frame teaches of the relays decides how the next is judged.
        self.reconsider_relays(shift)
    }

    /// Does what follows from what others have committed, before any frame is judged.
    pub(super) fn catch_up(&mut self, shift: &mut Shift<'_, '_>, is_shared: bool) -> Result<()> {
        if !shift.take_news()? {
            let logs = shift.all_logs()?;
            self.groups = logs.iter().filter(|log| !is_channel(**log)).count() as u64;
            // Other relays may have done anything. Commands in a relay's own home admit and withdraw no device.
            for id in if is_shared { self.endpoint.connections() } else { Vec::new() } {
                if self.endpoint.peer(id).is_some() {
                    self.endpoint.reconsider(shift, id)?;
                    self.offer_logs(shift, id)?;
                }
            }
        }
        self.follow_up(shift)
    }

    /// Does all that follows from what has happened in this transaction.
    pub(super) fn settle(&mut self, shift: &mut Shift<'_, '_>) -> Result<()> {
        self.follow_up(shift)?;
        shift.unload_groups();
        self.take_events(shift)?;
        shift.touched.iter().for_each(|log| self.endpoint.touch(*log));
        self.endpoint.transmit(shift)?;
        self.take_events(shift)?;
        if shift.has_organisation {
            take(&mut self.arrived).iter().try_for_each(|peer| shift.end_deposit(peer))?;
        }
        Ok(())
    }

    fn follow_up(&mut self, shift: &mut Shift<'_, '_>) -> Result<()> {
        if take(&mut shift.state.reloaded) {
            self.endpoint.touch_all();
        }
        self.reconsider_relays(shift)?;
        // Devices that have just been withdrawn lose their sessions.
        let spoke = take(&mut shift.spoke);
        for id in if spoke.is_empty() { Vec::new() } else { self.endpoint.connections() } {
            if self.endpoint.peer(id).is_some_and(|peer| spoke.contains(&fold(&peer.identity))) {
                self.endpoint.reconsider(shift, id)?;
            }
        }
        for (key, log) in take(&mut shift.admitted) {
            for (_, id) in self.by_key.range((key, ConnectionId(0))..=(key, ConnectionId(u64::MAX)))
            {
                if !self.endpoint.has_asked(*id, log) {
                    self.endpoint.offer(shift, *id, &[log])?;
                }
            }
        }
        let founded = take(&mut shift.founded);
        self.groups += founded.iter().filter(|log| !is_channel(**log)).count() as u64;
        (&self.upstream | &self.downstream)
            .into_iter()
            .try_for_each(|id| self.share(shift, id, &founded))
    }

    pub(super) fn abort(&mut self, now: SystemTime) {
        self.endpoint.abort(now);
        (self.by_key, self.keys, self.upstream, self.downstream) = Default::default();
    }

    fn reconsider_relays(&mut self, shift: &mut Shift<'_, '_>) -> Result<()> {
        if take(&mut shift.state.reorganised) {
            for id in &self.upstream | &self.downstream {
                self.endpoint.reconsider(shift, id)?;
            }
        }
        Ok(())
    }

    fn take_events(&mut self, shift: &mut Shift<'_, '_>) -> Result<()> {
        while let Some((id, event)) = self.endpoint.poll_event() {
            match event {
                Event::Claimed => {
                    self.claimants.push(id);
                    self.reports.push_back(Report::Changed);
                }
                Event::Established => self.welcome(shift, id)?,
                Event::Offered(logs) if self.upstream.contains(&id) => {
                    self.share(shift, id, &logs)?
                }
                Event::CaughtUp(log) if self.upstream.contains(&id) => {
                    self.arrive(shift, id, log)?
                }
                Event::Closed(why, traffic) => {
                    self.keys.remove(&id).map(|key| self.by_key.remove(&(key, id)));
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
    fn welcome(&mut self, shift: &mut Shift<'_, '_>, id: ConnectionId) -> Result<()> {
        let Some(peer) = self.endpoint.peer(id).cloned() else { return Ok(()) };
        tracing::info!(connection = id.0, "{} is here", name::printable(&peer.identity));
        if self.upstream.contains(&id) {
            let mut logs = shift.state.profile.directory.clone();
            match peer.standing {
                Standing::Relay => logs.extend(shift.all_logs()?),
                _ => logs = peer.bootstrap.into_iter().collect(),
            }
            return self.share(shift, id, &logs);
        } else if peer.standing == Standing::Relay {
            self.downstream.insert(id);
            return self.offer_logs(shift, id);
        }
        self.arrived.extend(shift.has_deposit(&peer)?.then(|| peer.clone()));
        let Some(key) = seat_key(&peer.key) else { return Ok(()) };
        self.by_key.insert((key, id));
        self.keys.insert(id, key);
        self.offer_logs(shift, id)
    }

    fn offer_logs(&mut self, shift: &mut Shift<'_, '_>, id: ConnectionId) -> Result<()> {
        let logs = match self.keys.get(&id) {
            Some(key) => shift.logs_of(*key)?,
            None if self.downstream.contains(&id) => shift.all_logs()?,
            None => Vec::new(),
        };
        Ok(self.endpoint.offer(shift, id, &logs)?)
    }

    fn share(&mut self, shift: &mut Shift<'_, '_>, id: ConnectionId, logs: &[LogId]) -> Result<()> {
        if self.upstream.contains(&id) {
            Ok(logs.iter().try_for_each(|log| self.endpoint.request(shift, id, *log))?)
        } else {
            Ok(self.endpoint.offer(shift, id, logs)?)
        }
    }

    /// A mirror can tell who is who once it has the directory, and that is what it reports as a sync.
    fn arrive(&mut self, shift: &mut Shift<'_, '_>, id: ConnectionId, log: LogId) -> Result<()> {
        if shift.state.profile.directory.get(REFERENCES) == Some(&log) {
            if shift.state.secrets.invite.take().is_some() {
                shift.tables.save_keys(&shift.state.secrets)?;
            }
            let traffic = self.endpoint.traffic(id).unwrap_or_default();
            self.reports.push_back(Report::Synced(id, 1, traffic));
        }
        Ok(())
    }
}
