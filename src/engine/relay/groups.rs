//! The manifests of groups, which the relay learns by reducing their control facts.

use std::collections::BTreeSet;

use ampoule_alsp::{Access, LogId};
use ampoule_journal::{
    Body, DeviceCard, Fact, GroupId, Kind, NoteKey, Place, PublicKey, Role, Store, Tip,
};
use ampoule_reduce::Reducer;

use super::Shift;
use crate::engine::index::{Journal, access_of_ousted, founded_by, log_of, page};
use crate::engine::table::{Direction, take};
use crate::{Checked, Result};

/// `log` to the group's number and id.
const GROUP: &[u8] = b"g";
/// `key ‖ log` for each key in each manifest.
const LISTED: &[u8] = b"k";
/// The size of a group's log, and what each entry adds to that beside its payload: its ids, and its key.
const SIZE: NoteKey = NoteKey(b'z', [0; 32]);
const ENTRY_LEN: u64 = 150;

/// How many groups stay in memory between transactions. Loading one reads a row per seat.
const MAX_LOADED: usize = 4096;

pub(super) struct Group {
    number: u32,
    reducer: Reducer,
    pub(super) manifest: BTreeSet<PublicKey>,
    pub(super) size: u64,
}

impl Group {
    pub(super) fn cost(&self) -> u64 {
        self.reducer.roster().cost()
    }

    pub(super) fn is_admin(&self, key: PublicKey) -> bool {
        self.reducer.roster().live_seats().any(|seat| seat.key == key && seat.role == Role::Admin)
    }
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
        let held = store.link(fact.seat, fact.kind.chain(), Tip { seq: fact.seq, id })?;
        Ok(devices.iter().map(DeviceCard::device).any(|device| device == Some(key))
            && held.is_none()
            && author.is_some_and(|by| group.manifest.contains(&by) && fact.is_signed_by(id, &by)))
    }

    /// Takes a log's new entries.
    pub(super) fn receive(&mut self, log: LogId, payloads: &[(u64, &[u8])]) -> Result<()> {
        if self.group(log)?.is_some() {
            return self.reduce(log, payloads);
        }
        // Only another relay can send a log's first fact after others.
        let Some(founded) = payloads.iter().find_map(|(_, it)| founded_by(log, it)) else {
            return Ok(());
        };
        self.state.profile.groups += 1;
        self.save_profile()?;
        self.tables.meta.save(
            &[GROUP, log.as_bytes()].concat(),
            &(self.state.profile.groups, founded.group()),
        )?;
        self.founded.push(log);
        self.replay(log)
    }

    fn replay(&mut self, log: LogId) -> Result<()> {
        let mut entries = page(&self.tables.logs, log, 0)?;
        while let Some(&(last, _)) = entries.last() {
            let payloads: Vec<_> = entries.iter().map(|(place, it)| (*place, &it[..])).collect();
            self.reduce(log, &payloads)?;
            entries = page(&self.tables.logs, log, last)?;
        }
        Ok(())
    }

    fn reduce(&mut self, log: LogId, payloads: &[(u64, &[u8])]) -> Result<()> {
        let is_control =
            |payload| Fact::decode(payload).is_ok_and(|fact| fact.kind != Kind::MESSAGE);
        let control = payloads.iter().filter(|(_, payload)| is_control(payload));
        let control: Vec<_> = control.map(|&(place, payload)| (Place(place), payload)).collect();
        let Some((group, mut store)) = self.group(log)? else { return Ok(()) };
        group.size += size_of(payloads);
        store.save(SIZE, &group.size)?;
        if control.is_empty() {
            return Ok(());
        }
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
                self.tables.index.put(row(key), [])?;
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

    /// The logs of all groups and ASCP channels.
    pub(super) fn all_logs(&self) -> Result<Vec<LogId>> {
        let rows = self.tables.meta.list::<(u32, GroupId)>(GROUP)?;
        Ok(rows
            .into_iter()
            .map(|(_, (_, group))| log_of(group))
            .chain(self.all_channels()?)
            .collect())
    }

    /// Reduces every log again from nothing, and notes where the outcome differs.
    pub(super) fn rebuild_groups(&mut self, checked: &mut Checked) -> Result<()> {
        let manifests = self.tables.index.digest(LISTED, |_, value| Some(value))?;
        self.tables.index.clear(LISTED, |_| true)?;
        for (log, (number, id)) in self.tables.meta.list::<(u32, GroupId)>(GROUP)? {
            let (log, tables) = (LogId::from_bytes(take(&mut &log[..])?), &mut *self.tables);
            let mut store = Journal {
                logs: &mut tables.logs,
                index: &mut tables.index,
                log,
                number,
                node_id: "",
            };
            let before = store.digest(id)?;
            store.clear()?;
            self.state.groups.clear();
            self.replay(log)?;
            if self.group(log)?.map(|(_, store)| store.digest(id)).transpose()? != Some(before) {
                checked
                    .problems
                    .push(format!("the state of group {id:.12} does not follow from its log"));
            }
        }
        if self.tables.index.digest(LISTED, |_, value| Some(value))? != manifests {
            checked.problems.push("the manifests do not follow from the logs".to_owned());
        }
        Ok(())
    }

    pub(super) fn unload_groups(&mut self) {
        if self.state.groups.len() > MAX_LOADED {
            self.state.groups.clear();
        }
    }

    pub(super) fn group(&mut self, log: LogId) -> Result<Option<(&mut Group, Journal<'_, 't>)>> {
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
            let size = store.load(SIZE)?.unwrap_or(0);
            state.groups.insert(log, Group { number, reducer, manifest, size });
        }
        Ok(state.groups.get_mut(&log).map(|group| {
            store.number = group.number;
            (group, store)
        }))
    }
}

/// What these entries add to the size of a log.
pub(super) fn size_of(payloads: &[(u64, &[u8])]) -> u64 {
    payloads.iter().map(|(_, payload)| ENTRY_LEN + payload.len() as u64).sum()
}
