//! The manifests of groups, which the relay learns by reducing their control facts.

use std::collections::{BTreeMap, BTreeSet};

use ampoule_alsp::{Access, LogId, Peer};
use ampoule_journal::{Fact, GroupId, Kind, Place, PublicKey, Role, Store, Tip};
use ampoule_reduce::Reducer;

use super::context::Context;
use crate::index::{Journal, Pages, access_of_ousted, founded_by, group_in, is_of_group};
use crate::renewal::Statement;
use crate::store::Change;
use crate::table::{Direction, take};
use crate::{Checked, Result};

/// `log` to the group's id.
const GROUP: &[u8] = b"g";
/// `key ‖ log` for each key in each manifest.
const LISTED: &[u8] = b"k";

/// How many groups stay in memory between transactions. Loading one reads a row per seat.
const MAX_LOADED: usize = 4096;

pub(super) struct Group {
    pub(super) reducer: Reducer,
    pub(super) manifest: BTreeSet<PublicKey>,
}

impl Group {
    pub(super) fn is_admin(&self, key: PublicKey) -> bool {
        self.reducer.roster().live_seats().any(|seat| seat.key == key && seat.role == Role::Admin)
    }
}

/// The logs of a relay's groups and ASCP channels, for one transaction.
pub(super) struct Groups<'a, 't> {
    pub(super) cx: Context<'a, 't>,
    /// The groups that are in memory.
    pub(super) loaded: &'a mut BTreeMap<LogId, Group>,
}

impl<'t> Groups<'_, 't> {
    pub(super) fn group_access(
        &mut self,
        log: LogId,
        peer: &Peer,
        key: PublicKey,
    ) -> Result<Access> {
        if self.group(log)?.is_some_and(|(group, _)| group.manifest.contains(&key)) {
            return Ok(Access::Full);
        } else if let Some(access) = self.kept_access(log, key)? {
            return Ok(access);
        }
        let access = match self.group(log)? {
            Some((group, store)) => access_of_ousted(&group.reducer, &store, key)?,
            None => return Ok(Access::Denied),
        };
        if access != Access::Denied {
            return Ok(access);
        }
        // A device may have taken its seat offline, and its member have been removed before that got here.
        let member = self.cx.view().authority_of(&peer.identity)?;
        match self.group(log)?.zip(member) {
            Some(((group, store), member)) if !group.manifest.contains(&member) => {
                access_of_ousted(&group.reducer, &store, member)
            }
            _ => Ok(Access::Denied),
        }
    }

    /// Whether `payload` is a fact that is new here and may lead to a seat. For a new log, that is the group's first fact,
    /// which any member may bring, since the founder may have gone. Otherwise it is any control fact that a live seat or a
    /// member's kit has signed: a grant, a link, or a prerequisite of one.
    pub(super) fn may_lead_to_seat(&mut self, log: LogId, payload: &[u8]) -> Result<bool> {
        let Some((group, store)) = self.group(log)? else {
            return Ok(founded_by(log, payload).is_some());
        };
        let Ok(fact) = Fact::decode(payload) else { return Ok(false) };
        let (id, roster) = (fact.id(group.reducer.group()), group.reducer.roster());
        let Some(author) = roster.seat(fact.seat) else { return Ok(false) };
        let may_seat = fact.kind != Kind::MESSAGE && group.manifest.contains(&author.key);
        let held = store.link(fact.seat, fact.kind.chain(), Tip { seq: fact.seq, id })?;
        Ok(may_seat && held.is_none() && fact.is_signed_by(id, &author.key))
    }

    /// Takes a log's new entries.
    pub(super) fn receive(&mut self, log: LogId, payloads: &[(u64, &[u8])]) -> Result<()> {
        if self.group(log)?.is_some() {
            let facts = payloads.iter().filter_map(|(_, payload)| Fact::decode(payload).ok());
            self.cx.changes.messages.extend(
                facts.filter(|fact| fact.kind == Kind::MESSAGE).map(|fact| (log, fact.seat)),
            );
            return self.reduce(log, payloads);
        }
        // Only another relay can send a log's first fact after others.
        let Some(founded) = payloads.iter().find_map(|(_, it)| founded_by(log, it)) else {
            return Ok(());
        };
        self.cx.tables.meta.save(&[GROUP, log.as_bytes()].concat(), &founded.group())?;
        self.note_return(log)?;
        self.replay(log)
    }

    fn replay(&mut self, log: LogId) -> Result<()> {
        let mut pages = Pages::new(log, 0);
        while let Some(entries) = pages.next(&*self.cx.tables.logs)? {
            self.reduce(log, &entries)?;
        }
        Ok(())
    }

    fn reduce(&mut self, log: LogId, payloads: &[(u64, &[u8])]) -> Result<()> {
        let is_control =
            |payload| Fact::decode(payload).is_ok_and(|fact| fact.kind != Kind::MESSAGE);
        let control = payloads.iter().filter(|(_, payload)| is_control(payload));
        let control: Vec<_> = control.map(|&(place, payload)| (Place(place), payload)).collect();
        self.grow(log, payloads)?;
        if control.is_empty() {
            return Ok(());
        }
        self.cx.tables.publish(log, Change::Reduced);
        let Some((group, mut store)) = self.group(log)? else { return Ok(()) };
        let changes = group.reducer.merge(&mut store, &control)?;
        group.reducer.save(&mut store)?;
        if let Some((place, reason)) = changes.refused.first() {
            tracing::warn!(%log, count = changes.refused.len(), "entry {place} is refused: {reason}");
        }
        let mut statements = Vec::new();
        for change in changes.control.iter().filter(|change| change.kind == Kind::RENEWAL) {
            let (entry, roster) = (store.entry(change.place)?, group.reducer.roster());
            let Ok(fact) = Fact::decode(&entry) else { continue };
            let author = roster
                .seat(fact.seat)
                .map(|seat| (seat.member, seat.grant == group.reducer.group().genesis()));
            statements.extend(author.zip(Statement::from_body(fact.body)));
        }
        if changes.roster {
            let new: BTreeSet<_> = group.reducer.roster().access_keys().collect();
            let old = std::mem::replace(&mut group.manifest, new.clone());
            let row = |key: &PublicKey| [LISTED, key.as_bytes(), log.as_bytes()].concat();
            for key in old.difference(&new) {
                self.cx.tables.index.remove(&row(key))?;
            }
            for key in new.difference(&old) {
                self.cx.tables.index.put(row(key), [])?;
                self.cx.tables.publish(log, Change::Regranted);
                self.cx.changes.admitted.push((*key, log));
            }
        }
        statements.iter().try_for_each(|((member, is_founder), it)| {
            self.note_renewal(log, *member, *is_founder, it)
        })
    }

    /// Deletes a group's log and all that follows from it.
    pub(super) fn delete_group(&mut self, log: LogId) -> Result<()> {
        let Some((group, mut store)) = self.group(log)? else { return Ok(()) };
        let manifest = std::mem::take(&mut group.manifest);
        store.delete()?;
        self.loaded.remove(&log);
        for key in manifest {
            self.cx.tables.index.remove(&[LISTED, key.as_bytes(), log.as_bytes()].concat())?;
        }
        self.cx.tables.meta.remove(&[GROUP, log.as_bytes()].concat())?;
        self.cx.tables.meta.clear(&[super::churn::WAITING, log.as_bytes()].concat(), |_| true)?;
        self.forget_size(log)?;
        Ok(self.cx.tables.logs.remove(log)?)
    }

    /// The logs whose manifests list `key`.
    pub(super) fn logs_of(&self, key: PublicKey) -> Result<Vec<LogId>> {
        let (prefix, mut logs) = ([LISTED, key.as_bytes()].concat(), Vec::new());
        self.cx.tables.index.scan(&prefix, (Direction::Forward, None), |mut log, _| {
            logs.push(LogId::from_bytes(take(&mut log)?));
            Ok(true)
        })?;
        Ok(logs)
    }

    /// Reduces every log again from nothing, and notes where the outcome differs.
    pub(super) fn rebuild_groups(&mut self, checked: &mut Checked) -> Result<()> {
        let manifests = self.cx.tables.index.digest(LISTED, |_, value| Some(value))?;
        self.cx.tables.index.clear(LISTED, |_| true)?;
        for log in self.cx.tables.logs.list()? {
            self.restore_rows(log, checked)?;
        }
        for (log, id) in self.cx.tables.meta.list::<GroupId>(GROUP)? {
            let log = LogId::from_bytes(take(&mut &log[..])?);
            self.set_size(log, 0)?;
            let (logs, index) = (&mut *self.cx.tables.logs, &mut self.cx.tables.index);
            let mut store = Journal { logs, index, log, number: None, node_id: "" };
            let before = store.digest(id)?;
            store.clear()?;
            self.loaded.clear();
            self.replay(log)?;
            if self.group(log)?.map(|(_, store)| store.digest(id)).transpose()? != Some(before) {
                checked
                    .problems
                    .push(format!("the state of group {id:.12} does not follow from its log"));
            }
            // Without its first fact a log has no manifest. Any member may then found it again.
            if let Some((_, mut store)) =
                self.group(log)?.filter(|(it, _)| !it.reducer.is_founded())
            {
                store.clear()?;
                self.loaded.clear();
                self.cx.tables.meta.remove(&[GROUP, log.as_bytes()].concat())?;
            }
        }
        if self.cx.tables.index.digest(LISTED, |_, value| Some(value))? != manifests {
            checked.problems.push("the manifests do not follow from the logs".to_owned());
        }
        Ok(())
    }

    /// Writes again the rows by which the relay knows of a log, if they are gone.
    fn restore_rows(&mut self, log: LogId, checked: &mut Checked) -> Result<()> {
        let row = [GROUP, log.as_bytes()].concat();
        if is_of_group(log)
            && self.cx.tables.meta.get(&row)?.is_none()
            && let Some(id) = group_in(&*self.cx.tables.logs, log)?
        {
            checked.problems.push(format!("the record of group {id:.12} is missing"));
            return self.cx.tables.meta.save(&row, &id);
        }
        let is_channel = !is_of_group(log) && !self.cx.is_directory(log);
        if is_channel && self.size(log)?.is_none() {
            checked.problems.push(format!("the record of log {log} is missing"));
            let mut pages = Pages::new(log, 0);
            while let Some(entries) = pages.next(&*self.cx.tables.logs)? {
                self.grow(log, &entries)?;
            }
        }
        Ok(())
    }

    pub(super) fn unload_groups(&mut self) {
        if self.loaded.len() > MAX_LOADED {
            self.loaded.clear();
        }
    }

    pub(super) fn group(&mut self, log: LogId) -> Result<Option<(&mut Group, Journal<'_, 't>)>> {
        let tables = &mut *self.cx.tables;
        let (logs, index, node_id) =
            (&mut *tables.logs, &mut tables.index, &self.cx.profile.node_id);
        let store = Journal { logs, index, log, number: None, node_id };
        if !self.loaded.contains_key(&log)
            && let Some(id) = tables.meta.load(&[GROUP, log.as_bytes()].concat())?
        {
            let reducer = Reducer::load(&store, id)?;
            let manifest = reducer.roster().access_keys().collect();
            self.loaded.insert(log, Group { reducer, manifest });
        }
        Ok(self.loaded.get_mut(&log).map(|group| (group, store)))
    }
}
