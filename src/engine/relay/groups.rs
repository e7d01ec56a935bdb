//! The manifests of groups, which the relay learns by reducing their control facts.

use std::collections::BTreeSet;

use ampoule_alsp::{Access, LogId};
use ampoule_journal::{Body, DeviceCard, Fact, GroupId, Kind, Place, PublicKey};
use ampoule_reduce::Reducer;

use super::Shift;
use crate::Result;
use crate::engine::index::{Journal, access_of_ousted, founded_by};
use crate::engine::table::{Direction, take};

/// `log` to the group's number and id.
const GROUP: &[u8] = b"g";
/// `key ‖ log` for each key in each manifest.
const LISTED: &[u8] = b"k";
const GROUP_COUNT: &[u8] = b"!groups";

/// How many groups stay in memory between transactions. Loading one reads a row per seat.
const MAX_LOADED: usize = 4096;

pub(super) struct Group {
    number: u32,
    reducer: Reducer,
    manifest: BTreeSet<PublicKey>,
}

impl<'t> Shift<'_, 't> {
    pub(super) fn group_access(&mut self, log: LogId, key: PublicKey) -> Result<Access> {
        match self.group(log)? {
            Some((group, _)) if group.manifest.contains(&key) => Ok(Access::Full),
            Some((group, store)) => access_of_ousted(&group.reducer, &store, key),
            None => Ok(Access::Denied),
        }
    }

    /// Whether `payload` is a fact that is new here and gives `key` a seat: the first fact of a new
    /// log, or a grant or link whose author has not delivered it yet.
    pub(super) fn is_seated_by(
        &mut self,
        log: LogId,
        key: PublicKey,
        payload: &[u8],
    ) -> Result<bool> {
        let Some((group, store)) = self.group(log)? else {
            let founded = founded_by(log, payload);
            return Ok(founded.is_some_and(|it| it.roster().access_keys().any(|own| own == key)));
        };
        let Ok(fact) = Fact::decode(payload) else { return Ok(false) };
        let devices = match Body::decode(&fact) {
            Ok(Body::Grant(grant)) => grant.devices,
            Ok(Body::Link(link)) => vec![link.device],
            _ => return Ok(false),
        };
        let id = fact.id(group.reducer.group());
        let author = group.reducer.roster().seat(fact.seat).map(|seat| seat.key);
        let held =
            ampoule_journal::Store::links_at(&store, fact.seat, fact.kind.chain(), fact.seq)?;
        Ok(devices.iter().map(DeviceCard::device).any(|device| device == Some(key))
            && held.iter().all(|link| link.tip.id != id)
            && author.is_some_and(|by| group.manifest.contains(&by) && fact.is_signed_by(id, &by)))
    }

    pub(super) fn reduce(&mut self, log: LogId, payloads: &[(u64, &[u8])]) -> Result<()> {
        let is_control =
            |payload| Fact::decode(payload).is_ok_and(|fact| fact.kind != Kind::MESSAGE);
        let control = payloads.iter().filter(|(_, payload)| is_control(payload));
        let control: Vec<_> = control.map(|&(place, payload)| (Place(place), payload)).collect();
        let Some((_, first)) = control.first() else { return Ok(()) };
        if self.group(log)?.is_none()
            && let Some(founded) = founded_by(log, first)
        {
            let number = self.tables.meta.load::<u32>(GROUP_COUNT)?.unwrap_or(0) + 1;
            self.tables.meta.save(GROUP_COUNT, &number)?;
            self.tables.meta.save(&[GROUP, log.as_bytes()].concat(), &(number, founded.group()))?;
        }
        let Some((group, mut store)) = self.group(log)? else { return Ok(()) };
        let changes = group.reducer.merge(&mut store, &control)?;
        group.reducer.save(&mut store)?;
        if let Some((place, reason)) = changes.refused.first() {
            tracing::warn!(%log, count = changes.refused.len(), "entry {place} is refused: {reason}");
        }
        if changes.roster {
            let new: BTreeSet<_> = group.reducer.roster().access_keys().collect();
            let old = std::mem::replace(&mut group.manifest, new.clone());
            let row = |key: &PublicKey| [LISTED, key.as_bytes(), log.as_bytes()].concat();
            for key in old.difference(&new) {
                self.tables.index.remove(&row(key))?;
            }
            for key in new.difference(&old) {
                self.tables.index.put(&row(key), &[])?;
                self.admitted.push((*key, log));
            }
        }
        Ok(())
    }

    /// The logs whose manifests list `key`.
    pub(super) fn logs_of(&self, key: PublicKey) -> Result<Vec<LogId>> {
        let (prefix, mut logs) = ([LISTED, key.as_bytes()].concat(), Vec::new());
        self.tables.index.scan(&prefix, (Direction::Forward, None), |mut log, _| {
            logs.push(LogId::from_bytes(take(&mut log)?));
            Ok(true)
        })?;
        Ok(logs)
    }

    pub(super) fn unload_groups(&mut self) {
        if self.state.groups.len() > MAX_LOADED {
            self.state.groups.clear();
        }
    }

    fn group(&mut self, log: LogId) -> Result<Option<(&mut Group, Journal<'_, 't>)>> {
        let (tables, state) = (&mut *self.tables, &mut *self.state);
        let (logs, index, node_id) = (&mut tables.logs, &mut tables.index, &state.profile.node_id);
        let mut store = Journal { logs, index, log, number: 0, node_id };
        if !state.groups.contains_key(&log)
            && let Some((number, id)) =
                tables.meta.load::<(u32, GroupId)>(&[GROUP, log.as_bytes()].concat())?
        {
            store.number = number;
            let reducer = Reducer::load(&store, id)?;
            let manifest = reducer.roster().access_keys().collect();
            state.groups.insert(log, Group { number, reducer, manifest });
        }
        Ok(state.groups.get_mut(&log).map(|group| {
            store.number = group.number;
            (group, store)
        }))
    }
}
