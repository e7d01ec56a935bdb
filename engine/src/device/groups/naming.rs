//! Which of several groups of one name goes by it on this device.

use ampoule_ascp::fold;
use ampoule_journal::GroupId;

use super::Groups;
use crate::index::log_of;
use crate::{NoticeKind, Result, name};

impl Groups<'_, '_> {
    /// Reports no name until [`order_names`](Self::order_names).
    pub fn await_groups(&mut self) {
        self.state.is_arriving = true;
    }

    /// Names the groups again on a device that has just arrived, and got them all at once: those that
    /// its member founded first, and then in the order of joining, as far as the logs show it.
    pub fn order_names(&mut self) -> Result<()> {
        self.state.is_arriving = false;
        let mut named = Vec::new();
        for group in self.list() {
            if let Some(stated) = self.view(group.id)?.0.name().map(name::sanitised) {
                named.push((self.seniority(group.id)?, group.id, stated));
                self.record(log_of(group.id), |record| record.name = None)?;
            }
        }
        named.sort();
        for (_, group, stated) in named {
            let name = self.free_name(&stated);
            self.record(log_of(group), |record| record.name = Some(name))?;
            self.report_suffix(group, &stated)?;
        }
        Ok(())
    }

    /// `name`, with the lowest suffix that makes it no other group's.
    pub(crate) fn free_name(&self, name: &str) -> String {
        let taken: Vec<_> =
            self.state.records.values().filter_map(|it| it.name.as_deref()).map(fold).collect();
        name::free(name, |candidate| taken.contains(&fold(candidate)))
    }

    pub(crate) fn report_suffix(&mut self, group: GroupId, stated: &str) -> Result<()> {
        let name = self.group_info(group)?.name;
        if name == stated {
            return Ok(());
        }
        let text = format!("another group is called {stated} too, so {group:.8} is {name} here");
        self.cx.notify(NoticeKind::NameTaken, Some(group), text)
    }

    /// Whether another member founded it, and the Lamport time of this member's first grant.
    fn seniority(&mut self, group: GroupId) -> Result<(bool, u64)> {
        let member = self.cx.secrets.keyring.member().authority;
        let (participant, store) = self.view(group)?;
        let (reducer, mut places) = (participant.reducer(), Vec::new());
        let founded = reducer.roster().grant(group.genesis()).is_some_and(|it| it.member == member);
        for seat in reducer.roster().seats().filter(|it| it.member == member && it.is_authority()) {
            places.extend(reducer.place(&store, seat.grant)?);
        }
        let mut time = u64::MAX;
        for place in places {
            self.cx.tables.logs.scan(log_of(group), place.0 - 1, None, &mut |_, entry| {
                time = time.min(entry.lamport);
                false
            })?;
        }
        Ok((!founded, time))
    }
}
