//! Whether a group shares its history with newcomers, and from which root on.
//!
//! An admin says so in a fact of the kind `SHARING`, whose body is a [`Statement`]. Turning it on is followed by a new root, and
//! only messages under that epoch or a later one are shared. Of the effective statements, the one with the longest chain
//! of predecessors holds, and off beats on.
//!
//! | row of `history` | key | value |
//! |---|---|---|
//! | `S` | log, fact | an admin's statement |
//! | `T` | log | this device's choice, until it has caught up and can write it |

use std::collections::BTreeMap;

use ampoule_amp as amp;
use ampoule_journal::{Cause, FactId, GroupId, Kind, Role};
use serde::{Deserialize, Serialize};

use super::Sharing;
use crate::Result;
use crate::device::groups::Authored;
use crate::history::news::StoredEvent;
use crate::history::sharing::KeptKey;
use crate::index::log_of;
use crate::table::encode;

const STATEMENT: &[u8] = b"S";
const CHOICE: &[u8] = b"T";
const FORMAT: u8 = 1;

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Statement {
    format: u8,
    /// The statement that held for its author.
    after: Option<FactId>,
    /// The lowest epoch that is shared. `None` turns sharing off.
    since: Option<u64>,
}

impl Sharing<'_, '_> {
    /// Whether the group shares its history, or will once this device's choice has gone out.
    pub fn shares_history(&mut self, group: GroupId) -> Result<bool> {
        self.groups.group_info(group)?;
        let choice = self.groups.cx.tables.history.load(&row(CHOICE, group))?;
        Ok(choice.unwrap_or(self.shared_since(group).is_some()))
    }

    /// Turns that on or off, as an admin may. It takes effect when this device has next caught up with a peer.
    pub fn set_shares_history(&mut self, group: GroupId, shares: bool) -> Result<()> {
        if self.groups.view(group)?.0.seat().ok_or(amp::Error::NoSeat)?.role < Role::Admin {
            return Err(amp::Error::NotAnAdmin.into());
        } else if self.shares_history(group)? == shares {
            return Ok(());
        }
        self.groups.cx.tables.history.save(&row(CHOICE, group), &shares)?;
        self.groups.state.due.stop_gathering();
        self.groups.record(log_of(group), |record| record.has_details_due = true)
    }

    /// Writes this device's choice. A device that is behind would name an epoch that others have used already.
    pub(crate) fn publish_choice(&mut self, group: GroupId) -> Result<()> {
        let Some(shares) = self.groups.cx.tables.history.load::<bool>(&row(CHOICE, group))? else {
            return Ok(());
        };
        self.groups.cx.tables.history.remove(&row(CHOICE, group))?;
        let after = self.in_force(group)?.map(|(fact, _)| fact);
        let participant = self.groups.view(group)?.0;
        let is_admin = participant.seat().is_some_and(|seat| seat.role == Role::Admin);
        let since =
            shares.then(|| participant.reducer().top_root().map_or(0, |top| top.epoch.0) + 1);
        if !is_admin || shares == self.shared_since(group).is_some() {
            return Ok(());
        }
        let body = encode(&Statement { format: FORMAT, after, since })?;
        self.groups.try_update_group(group, |participant, env| {
            participant.annotate(env, Kind::SHARING, &body)?;
            if shares { participant.rekey(env, Cause::Routine) } else { Ok(()) }
        })
    }

    /// Takes a `SHARING` fact that has turned out valid.
    pub(crate) fn take_statement(&mut self, group: GroupId, id: FactId) -> Result<()> {
        let Some(fact) = self.groups.control_fact(group, id)? else { return Ok(()) };
        let author = self.groups.view(group)?.0.reducer().roster().seat(fact.authored.seat);
        match rmp_serde::from_slice::<Statement>(&fact.body) {
            Ok(statement)
                if statement.format == FORMAT
                    && author.is_some_and(|seat| seat.role == Role::Admin) =>
            {
                let key = [&row(STATEMENT, group)[..], id.as_bytes()].concat();
                self.groups.cx.tables.history.save(&key, &(fact.authored, statement))
            }
            _ => Ok(()),
        }
    }

    /// Finds again which statement holds, after new ones or a cut.
    pub(crate) fn reconsider(&mut self, group: GroupId) -> Result<()> {
        let (since, log) = (self.in_force(group)?.and_then(|(_, since)| since), log_of(group));
        let was_keeping =
            self.groups.state.expects_sharing.remove(&log) || self.shared_since(group).is_some();
        if was_keeping && since.is_none() {
            KeptKey::remove_all(&mut self.groups.cx.tables.history, log)?;
        }
        if since != self.shared_since(group) {
            self.groups.record(log, |record| record.shared_since = since)?;
            self.groups.announce(group, StoredEvent::Group(group))?;
        }
        Ok(())
    }

    pub(super) fn shared_since(&self, group: GroupId) -> Option<u64> {
        self.groups.state.records.get(&log_of(group))?.shared_since
    }

    fn in_force(&mut self, group: GroupId) -> Result<Option<(FactId, Option<u64>)>> {
        let all =
            self.groups.cx.tables.history.list::<(Authored, Statement)>(&row(STATEMENT, group))?;
        let mut successors = BTreeMap::<_, Vec<_>>::new();
        all.into_iter()
            .for_each(|(_, stated)| successors.entry(stated.1.after).or_default().push(stated));
        let (mut layer, mut best) = (successors.remove(&None).unwrap_or_default(), None);
        while !layer.is_empty() {
            layer.sort_by_key(|(fact, statement)| {
                (statement.since.is_none(), statement.since, fact.id)
            });
            for (fact, statement) in &layer {
                if self.groups.is_effective(group, *fact)? {
                    best = Some((fact.id, statement.since));
                }
            }
            layer = layer
                .iter()
                .filter_map(|(fact, _)| successors.remove(&Some(fact.id)))
                .flatten()
                .collect();
        }
        Ok(best)
    }
}

fn row(sort: &[u8], group: GroupId) -> Vec<u8> {
    [sort, log_of(group).as_bytes()].concat()
}
