//! Replaying the logs: to check and repair the store, to open more with the kit, and to look back.

use std::collections::BTreeSet;

use ampoule_journal::{AgreementSecret, ChannelId, Fact, GroupId, Place, SigningKey};
use ampoule_reduce::Reducer;

use super::transaction::State;
use super::{Device, DeviceTransaction};
use crate::history::{Inbox, Mode, Partition};
use crate::home::{Home, HomeKind};
use crate::index::{Journal, log_of};
use crate::{Checked, Error, ErrorKind, GroupStatus, Result, name};
use crate::{Platform, Remedy, check};

/// The number under which a journal is reduced aside. No group has it.
const ASIDE: u32 = 0;

/// The fewest hex digits that name a fact.
const MIN_ID_LEN: usize = 6;

impl Device {
    /// Verifies a home against a replay of its logs, and with `repair` keeps the result. The device
    /// need not have finished joining.
    pub fn check(platform: Platform, repair: bool) -> Result<Checked> {
        Home::new(platform, HomeKind::Device)?.transact(|tables| {
            tables.discard = !repair;
            let (mut state, mut checked) = (State::load(tables)?, Checked::default());
            let damaged = check::logs(tables, &mut checked)?;
            check::directory(
                tables,
                state.profile.route.root,
                state.directory_logs(),
                &mut checked,
            )?;
            let mut tx = DeviceTransaction::begin(tables, &mut state, None)?;
            for group in
                tx.state.records.values().filter_map(|record| record.id).collect::<Vec<_>>()
            {
                let name =
                    tx.group_info(group).map_or_else(|_| format!("{group:.12}"), |info| info.name);
                let problems = tx.rebuild(group, None)?.into_iter();
                checked.problems.extend(
                    problems.map(|part| format!("{part} of {name} does not follow from its log")),
                );
                if damaged.contains(&log_of(group)) {
                    tx.update_group(group, |participant, env| participant.reseal_all(env.store))?;
                }
            }
            Ok(checked)
        })
    }

    /// The state that a group had here just after a fact arrived.
    pub fn status_at(&mut self, group: GroupId, fact: &str) -> Result<GroupStatus> {
        let Self { home, state, kit, .. } = self;
        home.transact(|tables| {
            tables.discard = true;
            let mut tx = DeviceTransaction::begin(tables, state, kit.as_ref())?;
            let (log, last) = (log_of(group), only_match(&tx.places_of_facts(group, fact)?, fact)?);
            let mut reducer = Reducer::new(group);
            tx.each_page(log, |tx, page| {
                let (logs, index) = (&mut *tx.tables.logs, &mut tx.tables.index);
                let entries = page.iter().take_while(|(place, _)| *place <= last);
                let entries: Vec<_> = entries.map(|&(place, fact)| (Place(place), fact)).collect();
                reducer.merge(
                    &mut Journal { logs, index, log, number: Some(ASIDE), node_id: "" },
                    &entries,
                )?;
                Ok(())
            })?;
            tx.describe_state(reducer.state())
        })
    }
}

impl DeviceTransaction<'_, '_> {
    /// Opens with the kit what this device could not, and returns how many messages that adds.
    pub fn backfill(&mut self, authority: &SigningKey) -> Result<u64> {
        self.check_authority(authority)?;
        let before = self.count_readable()?;
        for group in self.groups() {
            self.rebuild(group.id, Some(AgreementSecret::recovery(authority)))?;
        }
        self.pass_channels_on(authority)?;
        Ok(self.count_readable()?.saturating_sub(before))
    }

    /// Reduces and delivers a group's log again from nothing, and names the parts that have changed.
    fn rebuild(
        &mut self,
        group: GroupId,
        recovery: Option<AgreementSecret>,
    ) -> Result<Vec<&'static str>> {
        let log = log_of(group);
        let channels =
            self.view(group).map(|(it, _)| it.reducer().channels().map(|(id, _)| id).collect());
        let channels: BTreeSet<_> = channels.unwrap_or_default();
        let partitions: Vec<_> = channels
            .iter()
            .copied()
            .map(Some)
            .chain([None])
            .map(|it| Partition::new(log, it))
            .collect();
        let digests = |tx: &mut Self| -> Result<_> {
            let history = partitions.iter().map(|partition| partition.digest(&tx.tables.history));
            Ok((history.collect::<Result<Vec<_>>>()?, tx.journal(group).digest(group)?))
        };
        let before = digests(self)?;
        self.journal(group).clear()?;
        if recovery.is_none() {
            partitions
                .iter()
                .try_for_each(|partition| partition.clear_index(&mut self.tables.history))?;
        }

        // Roots that are unwrapped on the way go to a copy of the keyring, so that none is held again.
        let keyring = self.state.secrets.keyring.clone();
        self.mode = if recovery.is_some() { Mode::Backfill } else { Mode::Replay };
        self.state.secrets.keyring.lend_recovery_key(recovery);
        self.state.groups.remove(&log);
        self.each_page(log, |tx, page| {
            let entries: Vec<_> = page.iter().map(|&(place, fact)| (Place(place), fact)).collect();
            tx.with_participant(group, |participant, env| participant.replay(env, &entries))
        })?;
        self.update_group(group, |_, _| Ok(()))?;
        self.adopt_strays(group, &channels)?;
        self.state.groups.remove(&log);
        (self.state.secrets.keyring, self.mode) = (keyring, Mode::Live);

        let after = digests(self)?;
        let parts = [(before.1 != after.1, "the state"), (before.0 != after.0, "the history")];
        Ok(parts.into_iter().filter_map(|(changed, part)| changed.then_some(part)).collect())
    }

    fn adopt_strays(&mut self, group: GroupId, channels: &BTreeSet<ChannelId>) -> Result<()> {
        let (log, now) = (log_of(group), self.seconds());
        let held = self.state.groups.get(&log).zip(self.state.secrets.shredders.get(&log));
        let (participant, shredder) = held.ok_or_else(|| Error::damaged("a storage key"))?;
        let mut inbox = Inbox::new(&mut self.tables.history, shredder, group, now, Mode::Replay);
        channels.iter().try_for_each(|it| inbox.adopt(*it, participant.reducer().roster()))?;
        inbox.finish().map(drop)
    }

    /// Where each fact lies whose id starts with `id`.
    pub(super) fn places_of_facts(&mut self, group: GroupId, id: &str) -> Result<Vec<u64>> {
        let (wanted, mut found) = (id.trim().to_lowercase(), Vec::new());
        let bytes = hex::decode(wanted.get(..MIN_ID_LEN).unwrap_or("?")).ok();
        self.each_page(log_of(group), |_, page| {
            for (place, payload) in page {
                let Ok(id) = Fact::decode(payload).map(|fact| fact.id(group)) else { continue };
                if bytes.as_ref().is_some_and(|start| id.as_bytes().starts_with(start))
                    && id.to_string().starts_with(&wanted)
                    && found.iter().all(|(other, _)| *other != id)
                {
                    found.push((id, *place));
                }
            }
            Ok(())
        })?;
        Ok(found.into_iter().map(|(_, place)| place).collect())
    }
}

/// What was found for the start of a fact's id, if that is exactly one thing.
pub(super) fn only_match<T: Copy>(found: &[T], id: &str) -> Result<T> {
    match found {
        [only] => Ok(*only),
        _ => Err(ErrorKind::InvalidInput
            .because(format!(
                "`{}` is not the start of exactly one fact's id; give {MIN_ID_LEN} or more digits",
                name::printable(id)
            ))
            .about(id)
            .with_remedy(Remedy::ListFacts)),
    }
}
