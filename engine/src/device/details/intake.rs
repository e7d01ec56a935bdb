//! Opening the details that arrive, and finding which are current.

use std::collections::BTreeMap;

use ampoule_journal::{FactId, GroupId, Kind, Secret};
use ampoule_reduce::RootRank;
use zeroize::Zeroizing;

use super::format::{Detail, DetailBody, FORMAT, RestatementBody, Subject, context};
use super::{CURRENT, Details, OPENED, Opened, WAITING, row};
use crate::Result;
use crate::device::groups::{Authored, ControlFact};
use crate::history::news::StoredEvent;
use crate::index::log_of;
use crate::table::take;

/// A detail under a longer chain of void roots ranks lowest.
const MAX_VOID_ANCESTORS: usize = 16;

/// Details' facts, each with its key.
type Keys = Vec<(FactId, Secret)>;

impl Details<'_, '_> {
    /// Takes a `DETAIL`, a `RESTATEMENT` or a root that has turned out valid, and then the facts that have waited for
    /// it. Returns the group's own details that this has opened.
    pub(crate) fn take(&mut self, group: GroupId, id: FactId, kind: Kind) -> Result<Vec<Authored>> {
        let (waiting, history) =
            (row(WAITING, group, id.as_bytes()), &mut self.groups.cx.tables.history);
        let (mut facts, mut shared) =
            (Vec::from_iter((kind != Kind::ROOT).then_some(id)), Vec::new());
        let waited = history.list::<Option<(Secret, RootRank)>>(&waiting)?;
        if !waited.is_empty() {
            history.clear(&waiting, |_| true)?;
        }
        for (fact, key) in waited {
            match key {
                Some(key) => shared.extend(self.open(group, id, key)?),
                None => facts.push(FactId::from_bytes(take(&mut &fact[..])?)),
            }
        }
        for fact in facts {
            let Some(fact) = self.groups.control_fact(group, fact)? else { continue };
            let Some((stated, keys)) = self.keys_in(group, &fact)? else { continue };
            for (detail, key) in BTreeMap::from_iter(keys) {
                if self.groups.control_fact(group, detail)?.is_some() {
                    shared.extend(self.open(group, detail, (key, stated))?);
                } else {
                    self.wait(group, (fact.authored.id, detail), Some((key, stated)))?;
                }
            }
        }
        Ok(shared)
    }

    /// Finds the current details again, after a cut has voided facts or has been voided itself.
    pub(crate) fn reconsider(&mut self, group: GroupId) -> Result<()> {
        let history = &mut self.groups.cx.tables.history;
        let all = history.list::<Opened>(&row(OPENED, group, &[]))?;
        history.clear(&row(CURRENT, group, &[]), |_| true)?;
        for (_, mut opened) in all {
            opened.rank.0 = self.effective_epoch(group, opened.root)?;
            self.store(group, &opened)?;
            self.elect(group, &opened)?;
        }
        Ok(())
    }

    /// The keys that a fact gives, each with the fact that it opens, and the root that they are under.
    fn keys_in(&mut self, group: GroupId, fact: &ControlFact) -> Result<Option<(RootRank, Keys)>> {
        let body = match fact.kind {
            Kind::DETAIL => rmp_serde::from_slice::<DetailBody>(&fact.body)
                .map(|body| (body.format, body.root, body.boxed_key)),
            _ => rmp_serde::from_slice::<RestatementBody>(&fact.body)
                .map(|body| (body.format, body.root, body.boxed_keys)),
        };
        let Ok((FORMAT, root, boxed)) = body else { return Ok(None) };
        let context = context(group, fact.authored.seat, fact.kind);
        let opened = self.groups.with_participant(group, |participant, env| {
            let rank = participant.root(env.store, root)?.map(|root| root.rank);
            Ok(rank.map(|rank| (rank, participant.decrypt(env, rank, &context, &boxed))))
        })?;
        let Some((rank, plain)) = opened else {
            return self.wait(group, (fact.authored.id, root), None).map(|()| None);
        };
        let keys = |plain: Zeroizing<Vec<u8>>| match fact.kind {
            Kind::DETAIL => rmp_serde::from_slice(&plain).map(|key| vec![(fact.authored.id, key)]),
            _ => rmp_serde::from_slice(&plain),
        };
        Ok(plain.and_then(|plain| keys(plain).ok()).map(|keys| (rank, keys)))
    }

    /// Opens a detail with a key that was given under the root `stated`. Returns it if it is new, and the group's own.
    fn open(
        &mut self,
        group: GroupId,
        id: FactId,
        (key, stated): (Secret, RootRank),
    ) -> Result<Option<Authored>> {
        if let Some(known) = self.opened(group, id)? {
            let is_later = known.key.expose() == key.expose() && known.stated < stated;
            return if is_later {
                self.store(group, &Opened { stated, ..known }).map(|()| None)
            } else {
                Ok(None)
            };
        }
        let Some((fact, body)) = self.body(group, id)? else { return Ok(None) };
        let Some((version, detail)) = body.open(&key) else { return Ok(None) };
        let author = self.groups.view(group)?.0.reducer().roster().seat(fact.seat).cloned();
        let Some(author) = author else { return Ok(None) };
        if let Detail::Settings(settings) = detail {
            return self.groups.settings().receive(group, (&author, fact), settings).map(|()| None);
        }
        let Some(subject) = detail.subject(author.member, author.role) else { return Ok(None) };
        let rank = (self.effective_epoch(group, body.root)?, version);
        let opened = Opened { fact, subject, rank, key, stated, root: body.root };
        self.store(group, &opened)?;
        if self.elect(group, &opened)? {
            let news = match subject {
                Subject::Receipt(channel, _) => StoredEvent::Receipt(group, channel),
                _ => StoredEvent::Group(group),
            };
            if author.member != self.groups.cx.member() || subject.is_shared() {
                self.groups.announce(group, news)?;
            } else if let Detail::Profile(profile) = &detail {
                self.groups.settings().adopt_profile(&author, version, profile)?;
            }
        }
        Ok(subject.is_shared().then_some(fact))
    }

    /// Makes a detail current if it is effective and outranks the one that is. Returns whether it has.
    ///
    /// The timeline shows a group's earlier details. Nothing shows a member's, so their keys are dropped.
    fn elect(&mut self, group: GroupId, opened: &Opened) -> Result<bool> {
        let current = self.current(group, opened.subject)?;
        let wins = current.as_ref().is_none_or(|current| current.order() < opened.order())
            && self.groups.is_effective(group, opened.fact)?;
        let (loser, history) = (
            if wins { current.as_ref() } else { Some(opened) },
            &mut self.groups.cx.tables.history,
        );
        if let Some(loser) = loser.filter(|it| !it.subject.is_shared()) {
            history.remove(&row(OPENED, group, loser.fact.id.as_bytes()))?;
        }
        if wins {
            history.save(&row(CURRENT, group, &opened.subject.to_bytes()), &opened.fact.id)?;
        }
        // A seat that was made meanwhile may lack it.
        if wins && !matches!(opened.subject, Subject::Receipt(..)) {
            self.groups.record(log_of(group), |record| record.has_details_due = true)?;
        }
        Ok(wins)
    }

    /// The epoch of a root, or of its nearest effective ancestor if it is void. Honest devices do not build on void
    /// roots, so they could not get above a long chain of them.
    fn effective_epoch(&mut self, group: GroupId, mut id: FactId) -> Result<u64> {
        for _ in 0..MAX_VOID_ANCESTORS {
            let root = self.groups.with_participant(group, |it, env| it.root(env.store, id))?;
            let Some((root, fact)) = root.zip(self.groups.control_fact(group, id)?) else { break };
            match root.parent {
                Some(parent) if !self.groups.is_effective(group, fact.authored)? => id = parent,
                _ => return Ok(root.rank.epoch.0),
            }
        }
        Ok(0)
    }

    fn store(&mut self, group: GroupId, opened: &Opened) -> Result<()> {
        self.groups.cx.tables.history.save(&row(OPENED, group, opened.fact.id.as_bytes()), opened)
    }

    fn wait(
        &mut self,
        group: GroupId,
        (fact, awaited): (FactId, FactId),
        key: Option<(Secret, RootRank)>,
    ) -> Result<()> {
        let row = row(WAITING, group, &[&awaited.as_bytes()[..], fact.as_bytes()].concat());
        self.groups.cx.tables.history.save(&row, &key)
    }
}
