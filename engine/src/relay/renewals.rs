//! What a relay does for renewed groups: it keeps a predecessor open to kits, and drops it once its messages have expired.

use ampoule_alsp::{Access, LogId};
use ampoule_journal::{GroupId, PublicKey};
use serde::{Deserialize, Serialize};

use super::RelayEngine;
use super::groups::Groups;
use crate::index::log_of;
use crate::renewal::Statement;
use crate::store::Reach;
use crate::table::take;
use crate::{Result, seconds};

/// A successor's log to its [`Move`].
const MOVE: &[u8] = b"~m";
/// A successor's log and each member that has followed.
const FOLLOWED: &[u8] = b"~r";
/// Such a member and the predecessor's log, to the length of that log at the time.
const KEPT: &[u8] = b"~p";
/// A dropped predecessor's log to its successor's.
const DROPPED: &[u8] = b"~D";

#[derive(Serialize, Deserialize)]
struct Move {
    predecessor: GroupId,
    /// The second in which the relay found that the members had moved.
    completed: Option<u64>,
}

impl RelayEngine {
    pub(super) fn drop_expired_predecessors(&mut self) -> Result<()> {
        for (successor, predecessor) in self.command(|tx| tx.groups().expired_predecessors())? {
            self.command_in(Reach::Everything, |tx| {
                tx.groups().drop_predecessor(predecessor, successor)
            })?;
        }
        Ok(())
    }
}

impl Groups<'_, '_> {
    /// Takes a statement in `log`, whose author is `member`.
    pub(super) fn note_renewal(
        &mut self,
        log: LogId,
        member: PublicKey,
        is_founder: bool,
        statement: &Statement,
    ) -> Result<()> {
        match (statement, self.cx.tables.meta.load::<Move>(&row(MOVE, log, &[]))?) {
            (&Statement::Succession(predecessor), None)
                if is_founder && log_of(predecessor) != log =>
            {
                self.cx
                    .tables
                    .meta
                    .save(&row(MOVE, log, &[]), &Move { predecessor, completed: None })
            }
            (Statement::Followed, Some(Move { predecessor, .. })) => {
                let old = log_of(predecessor);
                if self.group(old)?.is_some_and(|(group, _)| group.manifest.contains(&member)) {
                    let len = self.cx.tables.logs.head(old)?.place;
                    self.cx
                        .tables
                        .meta
                        .save(&[KEPT, member.as_bytes(), old.as_bytes()].concat(), &len)?;
                }
                self.cx.tables.meta.save(&row(FOLLOWED, log, member.as_bytes()), &())
            }
            _ => Ok(()),
        }
    }

    /// What a kit is served of a predecessor that has removed its member since: all that it could read when it followed.
    pub(super) fn kept_access(&self, log: LogId, key: PublicKey) -> Result<Option<Access>> {
        let len =
            self.cx.tables.meta.load::<u64>(&[KEPT, key.as_bytes(), log.as_bytes()].concat())?;
        Ok(len.map(|len| Access::Only((1..=len).collect())))
    }

    /// The predecessors that a kit has such access to.
    pub(super) fn kept_logs(&self, key: PublicKey) -> Result<Vec<LogId>> {
        let rows = self.cx.tables.meta.list::<u64>(&[KEPT, key.as_bytes()].concat())?;
        rows.into_iter().map(|(log, _)| Ok(LogId::from_bytes(take(&mut &log[..])?))).collect()
    }

    pub(super) fn is_dropped(&self, log: LogId) -> Result<bool> {
        Ok(self.cx.tables.meta.get(&row(DROPPED, log, &[]))?.is_some())
    }

    /// Whether `log` has been dropped and `member` has followed its successor. Any other member may bring it back.
    pub(super) fn is_dropped_for(&self, log: LogId, member: PublicKey) -> Result<bool> {
        let Some(successor) = self.cx.tables.meta.load(&row(DROPPED, log, &[]))? else {
            return Ok(false);
        };
        self.has_followed(successor, member)
    }

    pub(super) fn note_return(&mut self, log: LogId) -> Result<()> {
        if self.is_dropped(log)? {
            self.cx.tables.meta.remove(&row(DROPPED, log, &[]))
        } else {
            Ok(())
        }
    }

    /// The predecessors that are due, each after its successor.
    fn expired_predecessors(&mut self) -> Result<Vec<(LogId, LogId)>> {
        let (now, mut moves, mut due) = (seconds(self.cx.tables.now), Vec::new(), Vec::new());
        for (log, mut it) in self.cx.tables.meta.list::<Move>(MOVE)? {
            let log = LogId::from_bytes(take(&mut &log[..])?);
            if it.completed.is_none() && self.have_moved(log_of(it.predecessor), log)? {
                it.completed = Some(now);
                self.cx.tables.meta.save(&row(MOVE, log, &[]), &it)?;
            }
            moves.extend(it.completed.map(|since| (log, log_of(it.predecessor), since)));
        }
        for &(successor, predecessor, since) in &moves {
            let next =
                |log: &LogId| moves.iter().find(|(_, old, _)| old == log).map(|(new, ..)| *new);
            let current = std::iter::successors(Some(successor), next)
                .take(moves.len())
                .last()
                .unwrap_or(successor);
            let policy = self.group(current)?.map(|(group, _)| group.reducer.policy());
            let wait = policy.and_then(|it| Some(it.keep_messages?.max(it.horizon)));
            if wait.is_some_and(|wait| now >= since.saturating_add(wait))
                && moves.iter().all(|(new, ..)| *new != predecessor)
            {
                due.push((successor, predecessor));
            }
        }
        Ok(due)
    }

    /// Whether more than half of the old journal's members have followed, and all who are in both. Any admin can make up
    /// members, so only those in the organisation count.
    fn have_moved(&mut self, old: LogId, new: LogId) -> Result<bool> {
        let grants =
            self.group(old)?.into_iter().flat_map(|(it, _)| it.reducer.roster().active_grants());
        let members: std::collections::BTreeMap<_, _> =
            grants.map(|it| (it.member, it.identity.clone())).collect();
        let (mut moved, mut staying) = (0, 0);
        for (member, name) in members {
            let view = self.cx.view();
            let Some(identity) = view.0.find(&name)? else { continue };
            if view.authority(&identity)? != Some(member)
                || view.state(&identity)? == crate::PersonState::Removed
            {
                continue;
            } else if self.has_followed(new, member)? {
                moved += 1;
            } else if self.group(new)?.is_none_or(|(group, _)| group.manifest.contains(&member)) {
                return Ok(false);
            } else {
                staying += 1;
            }
        }
        Ok(moved > staying)
    }

    fn drop_predecessor(&mut self, log: LogId, successor: LogId) -> Result<()> {
        for (member, ()) in self.cx.tables.meta.list(&row(FOLLOWED, successor, &[]))? {
            self.cx.tables.meta.remove(&[KEPT, &member, log.as_bytes()].concat())?;
        }
        self.cx.tables.meta.remove(&row(MOVE, successor, &[]))?;
        self.cx.tables.meta.save(&row(DROPPED, log, &[]), &successor)?;
        self.delete_group(log)?;
        self.cx.review_sessions()
    }

    fn has_followed(&self, successor: LogId, member: PublicKey) -> Result<bool> {
        Ok(self.cx.tables.meta.get(&row(FOLLOWED, successor, member.as_bytes()))?.is_some())
    }
}

fn row(sort: &[u8], log: LogId, rest: &[u8]) -> Vec<u8> {
    [sort, log.as_bytes(), rest].concat()
}
