//! Reducing a log again from its start: to check or repair the store, to open more with the kit, or to see an earlier state.

use std::collections::BTreeSet;

use ampoule_amp::{Env, Keyring, Participant};
use ampoule_journal::{ChannelId, Fact, GroupId, Kind, Place, SigningKey};

use crate::device::groups::Groups;
use crate::device::inspect::only_match;

use crate::device::{Device, DeviceTransaction};
use crate::history::{Inbox, Mode, Partition};

use crate::index::{Journal, log_of};
use crate::{Error, GroupStatus, Messages, Result};

/// The number under which a journal is reduced aside. No group has it.
pub(super) const ASIDE: u32 = 0;

impl Device {
    /// The state that a group had here just after a fact arrived.
    pub fn status_at(&mut self, group: GroupId, fact: &str) -> Result<GroupStatus> {
        let Self { home, state, kit, .. } = self;
        home.transact(|tables| {
            tables.discard = true;
            let mut tx = DeviceTransaction::begin(tables, state, kit.as_ref())?;
            let (log, last) =
                (log_of(group), only_match(&tx.inspector().places_of_facts(group, fact)?, fact)?);
            // This participant has no seat, and so opens nothing.
            let rng = &mut *tx.tables.rng;
            let mut keys = Keyring::first_device("", &SigningKey::generate(rng), rng);
            let mut onlooker = None;
            tx.groups().each_page(log, |groups, page| {
                let entries = page.iter().take_while(|(place, _)| *place <= last);
                let entries: Vec<_> = entries.map(|&(place, fact)| (Place(place), fact)).collect();
                let tables = &mut *groups.cx.tables;
                let (logs, index) = (&mut *tables.logs, &mut tables.index);
                let store = &mut Journal { logs, index, log, number: Some(ASIDE), node_id: "" };
                let env = &mut Env {
                    store,
                    keys: &mut keys,
                    rng: tables.rng,
                    now: tables.now,
                    inbox: &mut |_| Ok(()),
                };
                let participant =
                    onlooker.take().map_or_else(|| Participant::load(env, group), Ok)?;
                Ok(onlooker.insert(participant).replay(env, &entries)?)
            })?;
            let mut onlooker = onlooker.ok_or_else(|| Error::damaged("a group's log"))?;
            let (logs, index) = (&mut *tx.tables.logs, &mut tx.tables.index);
            let protection = onlooker.protection(&Journal {
                logs,
                index,
                log,
                number: Some(ASIDE),
                node_id: "",
            })?;
            tx.inspector().describe_state(onlooker.reducer().state(), &protection)
        })
    }
}

/// How a group has come out of a replay.
pub(crate) struct Rebuilt {
    /// The parts that are not as they were.
    pub(crate) changed: Vec<&'static str>,
    /// How many more messages history has for which no key is left.
    pub(crate) lost_texts: u64,
    /// How many messages the outbox has lost, if it was damaged.
    pub(crate) lost_unsent: Option<u64>,
}

/// Reduces a group's log again from its start.
pub(crate) struct Replay<'a, 't> {
    groups: Groups<'a, 't>,
}

impl<'a, 't> Replay<'a, 't> {
    pub(crate) fn new(groups: Groups<'a, 't>) -> Self {
        Self { groups }
    }

    /// Indexes what the first release has left unindexed, and closes the home to that release.
    pub(crate) fn upgrade(&mut self) -> Result<()> {
        let old = self.groups.state.records.values().filter(|record| !record.is_indexed);
        for group in old.filter_map(|record| record.id).collect::<Vec<_>>() {
            self.rebuild(group, None)?;
            (self.groups.cx.changes.secrets, self.groups.cx.changes.rulings) = (true, true);
        }
        Ok(())
    }

    /// Reduces and delivers a group's log again from nothing.
    pub(crate) fn rebuild(
        &mut self,
        group: GroupId,
        recovery: Option<&SigningKey>,
    ) -> Result<Rebuilt> {
        let log = log_of(group);
        let channels = self.channels(group);
        let partitions: Vec<_> = channels
            .iter()
            .copied()
            .map(Some)
            .chain([None])
            .map(|it| Partition::new(log, it))
            .collect();
        let is_indexed =
            self.groups.state.records.get(&log).is_some_and(|record| record.is_indexed);
        let digests = |tx: &mut Self| -> Result<_> {
            let (table, mut history) = (&tx.groups.cx.tables.history, Vec::new());
            for partition in &partitions {
                history.extend(partition.digest(table)?);
                history.extend(is_indexed.then(|| partition.relations_digest(table)).transpose()?);
            }
            Ok((history, tx.groups.journal(group).digest(group)?))
        };
        let expired = |tx: &Self| -> Result<u64> {
            partitions.iter().map(|it| it.count_expired(&tx.groups.cx.tables.history)).sum()
        };
        let (before, expired_before) = (digests(self)?, expired(self)?);
        self.groups.journal(group).clear()?;
        self.groups.clear_support(log)?;
        self.groups.record(log, |record| record.is_indexed = true)?;
        if recovery.is_none() {
            partitions.iter().try_for_each(|partition| {
                partition.clear_index(&mut self.groups.cx.tables.history)
            })?;
        }

        // Roots that are unwrapped on the way go to a copy of the keyring, so that none is held again.
        let keyring = self.groups.cx.secrets.keyring.clone();
        self.groups.state.mode = if recovery.is_some() { Mode::Backfill } else { Mode::Replay };
        self.groups.cx.secrets.keyring.lend_kit(recovery);
        self.groups.state.participants.remove(&log);
        let notes = self.groups.journal(group).local_notes()?;
        let lost_unsent = self
            .groups
            .with_participant(group, |participant, env| participant.mend_outbox(env, &notes))?;
        self.groups.each_page(log, |groups, page| {
            let entries: Vec<_> = page.iter().map(|&(place, fact)| (Place(place), fact)).collect();
            let facts = page.iter().filter_map(|(_, payload)| Fact::decode(payload).ok());
            for fact in facts.filter(|fact| fact.kind == Kind::SUPPORT) {
                groups.receive_support(log, fact.body)?;
            }
            groups.with_participant(group, |participant, env| participant.replay(env, &entries))
        })?;
        self.groups.update_group(group, |_, _| Ok(()))?;
        self.adopt_strays(group, &channels)?;
        if !is_indexed {
            // The first release had no read marks, and its users have seen what it showed.
            Messages::new(self.groups.reborrow()).mark_all_read_here(group)?;
        }
        self.groups.state.participants.remove(&log);
        (self.groups.cx.secrets.keyring, self.groups.state.mode) = (keyring, Mode::Live);

        let after = digests(self)?;
        let parts = [(before.1 != after.1, "the state"), (before.0 != after.0, "the history")];
        let changed =
            parts.into_iter().filter_map(|(changed, part)| changed.then_some(part)).collect();
        Ok(Rebuilt {
            changed,
            lost_texts: expired(self)?.saturating_sub(expired_before),
            lost_unsent,
        })
    }

    /// The group's channels. There are none if its state is too damaged to tell.
    fn channels(&mut self, group: GroupId) -> BTreeSet<ChannelId> {
        let view = self.groups.view(group);
        view.map(|(it, _)| it.reducer().channels().map(|(id, _)| id).collect()).unwrap_or_default()
    }

    fn adopt_strays(&mut self, group: GroupId, channels: &BTreeSet<ChannelId>) -> Result<()> {
        let (log, now) = (log_of(group), self.groups.cx.tables.now);
        let (participant, shredder) =
            self.groups.state.with_storage_keys(self.groups.cx.secrets, log)?;
        let own = self.groups.cx.secrets.keyring.member().authority;
        let mut inbox = Inbox::new(
            &mut self.groups.cx.tables.history,
            shredder,
            (group, own),
            now,
            Mode::Replay,
        );
        channels.iter().try_for_each(|it| inbox.adopt(*it, participant.reducer().roster()))?;
        inbox.finish(participant.reducer().roster()).map(drop)
    }
}
