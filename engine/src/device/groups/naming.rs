//! Which of several groups of one name goes by it, on this device and on its member's others.
//!
//! A group's name is settled once the sync that brought it has ended, or when it is first used, and never changes after:
//!
//! 1. It takes the name that another of this member's devices has given it, if that is free here.
//! 2. If several of one name came together and the member has other devices, none gets the bare name, since those devices
//!    may have met them in another order. Each goes by the start of its id, until such a device tells its names.
//! 3. Otherwise it takes its name, with a suffix if that is taken. This device then tells the others.

use std::collections::BTreeMap;

use ampoule_ascp::fold;
use ampoule_journal::GroupId;

use super::Groups;
use crate::history::news::StoredEvent;
use crate::index::log_of;
use crate::{Error, ErrorKind, GroupInfo, NoticeKind, Remedy, Result, name};

impl Groups<'_, '_> {
    /// The log of the group with this id, or with this name if that can no longer change.
    pub(crate) fn settled_log(&self, name: &str) -> Option<ampoule_alsp::LogId> {
        let wanted = fold(name);
        let (id, mut records) =
            (wanted.parse().ok(), self.state.records.iter().filter(|(_, it)| it.is_listed()));
        let is_named = |it: &super::GroupRecord| {
            it.stated_name.is_none() && it.name.as_deref().is_some_and(|it| fold(it) == wanted)
        };
        records.find(|(_, it)| it.id == id || is_named(it)).map(|(log, _)| *log)
    }

    /// The group with this id or name. An id comes first, since anyone can choose a name.
    pub fn find_group(&mut self, name: &str) -> Result<GroupInfo> {
        let wanted = fold(name);
        if let Some(info) = wanted
            .parse()
            .ok()
            .map(|id| self.current(id))
            .and_then(|id| self.group_info(id).ok().filter(|it| it.id == id))
        {
            return Ok(info);
        }
        self.settle_names()?;
        let is_wanted =
            |name: &Option<String>| name.as_deref().is_some_and(|it| fold(it) == wanted);
        let records = || self.state.records.values();
        if let Some(info) = records()
            .filter(|it| is_wanted(&it.name) || is_wanted(&it.alias))
            .find_map(|it| it.info())
        {
            return Ok(info);
        }
        let candidates =
            records().filter(|it| is_wanted(&it.stated_name)).filter_map(|it| it.info());
        let (candidates, name) = (candidates.collect::<Vec<_>>(), name::printable(name));
        if !candidates.is_empty() {
            return Err(self.ambiguous(&name, candidates)?);
        }
        let awaits_a_group =
            self.state.records.values().any(|it| it.has_consent && it.id.is_none());
        let (note, remedy) = match awaits_a_group {
            true => (", and an accepted one has not arrived yet", Remedy::Sync),
            false => ("", Remedy::ListGroups),
        };
        let message = format!("there is no group `{name}` here{note}");
        Err(ErrorKind::UnknownGroup.because(message).about(name).with_remedy(remedy))
    }

    /// Settles the names of the groups that have arrived, by the rules above.
    pub(crate) fn settle_names(&mut self) -> Result<()> {
        if !std::mem::take(&mut self.state.due.names) {
            return Ok(());
        }
        let open = self.state.records.values();
        let open: Vec<_> = open
            .filter_map(|it| Some((it.id?, it.stated_name.clone()?, it.name.clone())))
            .collect();
        for (group, ..) in &open {
            self.record(log_of(*group), |record| record.name = None)?;
        }
        let mut claims = BTreeMap::<_, Vec<_>>::new();
        for (group, stated, _) in &open {
            match self.settings().name_of(*group)?.map(|it| name::sanitised(&it)) {
                Some(name) if !self.is_taken(&name) => self.settle_name(*group, stated, name)?,
                _ => claims.entry(fold(stated)).or_default().push((
                    self.seniority(*group)?,
                    *group,
                    stated,
                )),
            }
        }
        let has_siblings = !claims.is_empty() && self.directory().own_devices()?.len() > 1;
        for mut rivals in claims.into_values() {
            let is_contested = has_siblings && rivals.len() > 1;
            rivals.sort();
            for (_, group, stated) in rivals {
                if is_contested {
                    self.assign_alias(group, stated)?
                } else {
                    self.claim_name(group, stated)?
                }
            }
        }
        for (group, _, before) in open {
            if self.state.records.get(&log_of(group)).is_some_and(|record| record.name != before) {
                self.announce(group, StoredEvent::Group(group))?;
            }
        }
        Ok(())
    }

    /// Settles the name of a group that this device has just founded.
    pub(crate) fn name_founded(&mut self, group: GroupId, stated: &str) -> Result<()> {
        self.record(log_of(group), |record| record.name = None)?;
        self.claim_name(group, stated)
    }

    /// `name`, with the lowest suffix that makes it no other group's.
    pub(crate) fn free_name(&self, name: &str) -> String {
        name::free(name, |candidate| self.is_taken(candidate))
    }

    fn is_taken(&self, name: &str) -> bool {
        let (name, records) = (fold(name), self.state.records.values());
        records.flat_map(|it| [&it.name, &it.alias]).flatten().any(|taken| fold(taken) == name)
    }

    /// Gives a group the first name that means no other, here or on another of this member's devices.
    fn claim_name(&mut self, group: GroupId, stated: &str) -> Result<()> {
        let contested =
            self.state.records.values().filter(|it| it.alias.is_some() && it.id != Some(group));
        let mut reserved: Vec<_> = contested.filter_map(|it| it.stated_name.clone()).collect();
        reserved.extend(self.settings().names()?);
        let name = name::free(stated, |it| {
            self.is_taken(it) || reserved.iter().any(|name| fold(name) == fold(it))
        });
        if name != stated {
            self.settings().share_name(group, &name)?;
            if let Some(holder) = self.list().into_iter().find(|it| fold(&it.name) == fold(stated))
            {
                self.settings().share_name(holder.id, &holder.name)?;
            }
        }
        self.settle_name(group, stated, name)
    }

    fn settle_name(&mut self, group: GroupId, stated: &str, name: String) -> Result<()> {
        self.report_other_name(group, stated, &name)?;
        self.record(log_of(group), |record| (record.name, record.stated_name) = (Some(name), None))
    }

    /// Gives a group an alias because another group claims its name too, and tells the user once.
    fn assign_alias(&mut self, group: GroupId, stated: &str) -> Result<()> {
        let known = self.state.records.get(&log_of(group)).and_then(|record| record.alias.clone());
        let alias =
            known.clone().unwrap_or_else(|| self.free_name(&format!("{stated}-{group:.8}")));
        if known.is_none() {
            self.report_other_name(group, stated, &alias)?;
        }
        self.record(log_of(group), |record| {
            (record.name, record.alias) = (Some(alias.clone()), Some(alias))
        })
    }

    fn report_other_name(&mut self, group: GroupId, stated: &str, name: &str) -> Result<()> {
        if name == stated || self.group_info(group).is_err() {
            return Ok(());
        }
        let text = format!("another group is called {stated} too, so {group:.8} is {name} here");
        self.cx.notify(NoticeKind::NameTaken, Some(group), text)
    }

    fn ambiguous(&mut self, name: &str, candidates: Vec<GroupInfo>) -> Result<Error> {
        let (own, mut described) = (self.cx.member(), Vec::new());
        for GroupInfo { id, name, .. } in candidates {
            let roster = self.view(id)?.0.reducer().roster();
            let adder = roster.seats_of(own).find_map(|seat| roster.author_of(seat.grant));
            described.push(match adder.map(|seat| seat.member) {
                Some(adder) => {
                    format!("{name}, to which {} added you", self.member_label(id, adder)?)
                }
                None => format!("{name}, which you founded"),
            });
        }
        let message = format!("`{name}` is ambiguous; give one of these: {}", described.join("; "));
        Ok(ErrorKind::InvalidInput.because(message).about(name))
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
