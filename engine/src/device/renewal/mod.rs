//! Moving a group to a successor: a new journal with the same name, roster, policy and channels, and no secret of the old.
//!
//! Rows of the history table, after `R`, the group's log and a letter for their sort:
//!
//! | row | key | value |
//! |---|---|---|
//! | `s` | member, fact | a [`Stated`] statement |
//! | `t` | successor, letter | nothing: the user has been told of that |
//! | `c` | | the [`Closure`] of a journal that has been left behind |

mod closure;
mod following;
mod lineage;
mod proposing;
mod racing;
mod upkeep;

use ampoule_journal::{FactId, GroupId, Kind, Place};
pub(crate) use closure::Closure;
pub(crate) use lineage::Lineage;
use serde::{Deserialize, Serialize};

use super::groups::{Authored, Groups};
use crate::index::log_of;
use crate::renewal::Statement;
use crate::{MemberId, Result};

/// In `meta`, the log of a proposed successor to its proposer, whose invitation to it needs no consent.
const EXPECTED: &[u8] = b"~E";

/// The most statements of one member that are kept in one journal. The tips of 4,096 seats take 17.
const MAX_STATEMENTS: usize = 64;

/// Proposes, approves and follows successors.
pub struct Renewals<'a, 't> {
    groups: Groups<'a, 't>,
}

#[derive(Serialize, Deserialize)]
struct Stated {
    fact: Authored,
    place: u64,
    by: MemberId,
    statement: Statement,
}

impl<'a, 't> Renewals<'a, 't> {
    pub(crate) fn new(groups: Groups<'a, 't>) -> Self {
        Self { groups }
    }

    /// Takes a `RENEWAL` fact that has turned out valid.
    pub(crate) fn take_statement(
        &mut self,
        group: GroupId,
        id: FactId,
        place: Place,
    ) -> Result<()> {
        let Some(fact) = self.groups.control_fact(group, id)? else { return Ok(()) };
        let author = self
            .groups
            .view(group)?
            .0
            .reducer()
            .roster()
            .seat(fact.authored.seat)
            .map(|seat| seat.member);
        let Some((by, statement)) = author.zip(Statement::from_body(&fact.body)) else {
            return Ok(());
        };
        let (own_rows, is_founder) =
            (row(group, b's', by.as_bytes()), self.founder(group)? == Some(by));
        let mut kept = 0;
        for (key, earlier) in self.groups.cx.tables.history.list::<Stated>(&own_rows)? {
            match self.groups.is_effective(group, earlier.fact)? {
                true => kept += 1,
                false => self.groups.cx.tables.history.remove(&[&own_rows[..], &key].concat())?,
            }
        }
        match statement {
            _ if kept >= MAX_STATEMENTS => return Ok(()),
            Statement::Succession(_) | Statement::Tips(_) if !is_founder => return Ok(()),
            Statement::Succession(predecessor) => self.note_succession(predecessor, group)?,
            Statement::Proposal(successor) => {
                self.groups
                    .cx
                    .tables
                    .meta
                    .save(&[EXPECTED, log_of(successor).as_bytes(), by.as_bytes()].concat(), &())?;
                self.groups.state.due.invitations = true;
                self.change(group, |it| it.has_successors = true)?;
            }
            _ => {}
        }
        let stated = Stated { fact: fact.authored, place: place.0, by, statement };
        self.groups.cx.tables.history.save(&[&own_rows[..], id.as_bytes()].concat(), &stated)
    }

    /// Whether `proposer` has proposed this group as the successor of one that is here.
    pub(crate) fn is_expected(&self, group: GroupId, proposer: MemberId) -> Result<bool> {
        Ok(self
            .groups
            .cx
            .tables
            .meta
            .get(&[EXPECTED, log_of(group).as_bytes(), proposer.as_bytes()].concat())?
            .is_some())
    }

    /// Hides a group that is joined without consent, until it is followed.
    pub(crate) fn hide_unasked(&mut self, group: GroupId) -> Result<()> {
        self.groups.record(log_of(group), |record| record.renewal.is_proposed |= !record.was_seated)
    }

    fn note_succession(&mut self, predecessor: GroupId, successor: GroupId) -> Result<()> {
        if predecessor == successor
            || self.groups.lineage(successor).is_some_and(|it| it.predecessor.is_some())
        {
            return Ok(());
        }
        self.change(successor, |it| it.predecessor = Some(predecessor))?;
        if self.may_be_renewed(predecessor) {
            self.change(predecessor, |it| it.has_successors = true)?;
            self.hide_if_new(predecessor, successor)?;
        }
        Ok(())
    }

    /// Hides a successor of a group that this device is in, unless its user has seen it under a name of its own.
    fn hide_if_new(&mut self, predecessor: GroupId, successor: GroupId) -> Result<()> {
        let is_seated = self.groups.group_info(predecessor)?.seated;
        self.groups.record(log_of(successor), |record| {
            if is_seated
                && record.renewal.successor.is_none()
                && (record.name.is_none() || record.stated_name.is_some())
            {
                (record.renewal.is_proposed, record.name, record.stated_name) = (true, None, None);
            }
        })
    }

    /// Whether the group is here, and is no direct conversation.
    fn may_be_renewed(&self, group: GroupId) -> bool {
        let record = self.groups.state.records.get(&log_of(group));
        record.is_some_and(|it| it.id == Some(group) && it.peer.is_none())
            && self.groups.group_info(group).is_ok()
    }

    /// The statements that no cut voids, in the order in which they arrived.
    fn statements(&mut self, group: GroupId) -> Result<Vec<Stated>> {
        let mut effective = Vec::new();
        for (_, stated) in self.groups.cx.tables.history.list::<Stated>(&row(group, b's', &[]))? {
            if self.groups.is_effective(group, stated.fact)? {
                effective.push(stated);
            }
        }
        effective.sort_by_key(|stated| stated.place);
        Ok(effective)
    }

    fn state(&mut self, group: GroupId, statement: &Statement) -> Result<()> {
        let body = statement.to_body()?;
        self.groups
            .update_group(group, |participant, env| participant.annotate(env, Kind::RENEWAL, &body))
    }

    fn founder(&mut self, group: GroupId) -> Result<Option<MemberId>> {
        Ok(self
            .groups
            .view(group)?
            .0
            .reducer()
            .roster()
            .grant(group.genesis())
            .map(|grant| grant.member))
    }

    fn change(&mut self, group: GroupId, change: impl FnOnce(&mut Lineage)) -> Result<()> {
        self.groups.record(log_of(group), |record| change(&mut record.renewal))
    }
}

fn row(group: GroupId, sort: u8, rest: &[u8]) -> Vec<u8> {
    [b"R", &log_of(group).as_bytes()[..], &[sort], rest].concat()
}
