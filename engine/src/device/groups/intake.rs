//! Passing a log's stored entries to its participant, except for those that wait for this member's consent.

use ampoule_alsp::LogId;
use ampoule_journal::{Fact, GroupId, Kind, Place};

use super::Groups;
use crate::Result;
use crate::device::Consent;
use crate::index::{Pages, founded_by, log_of};

/// Entries of a log, each with its place.
type Entries<'a> = [(u64, &'a [u8])];

/// Commits of the published directory that other members were shown.
type Sightings = Vec<Vec<u8>>;

impl Groups<'_, '_> {
    /// Reduces entries that have come from elsewhere, and returns the sightings among them.
    pub(crate) fn receive(&mut self, log: LogId, mut entries: &Entries<'_>) -> Result<Sightings> {
        let (now, mut sightings) = (self.cx.seconds(), Vec::new());
        self.group_of(log).map_or(Ok(()), |group| self.note_catch_up(group))?;
        self.record(log, |record| record.catching_up = record.catching_up.or(Some(now)))?;
        if let Some(group) = self.group_of(log) {
            // Whether a grant is an invitation depends on whether the entries before it have left this device a seat.
            while let Some(&(first, _)) = entries.first()
                && self.admits(log, first)
            {
                let next = Consent::new(self.reborrow()).screen(log, entries)?;
                let (admitted, rest) = entries.split_at(next);
                sightings.extend(self.reduce(group, admitted)?);
                entries = rest;
            }
        // Ids are keyed by the group, so nothing could be reduced before its first fact.
        } else if let Some(founded) = entries.iter().find_map(|(_, it)| founded_by(log, it))
            && !Consent::new(self.reborrow()).holds_back(&founded)?
        {
            self.record(log, |record| record.id = Some(founded.group()))?;
            return self.reduce_stored(founded.group(), 0);
        }
        let mut kinds = entries.iter().filter_map(|(_, it)| Some(Fact::decode(it).ok()?.kind));
        if kinds.any(|it| [Kind::GENESIS, Kind::GRANT, Kind::LINK, Kind::ROOT].contains(&it)) {
            self.record(log, |record| record.is_unexamined = true)?;
        }
        Ok(sightings)
    }

    /// Reduces the entries that are stored past the place `after`, and returns the sightings among them.
    pub(crate) fn reduce_stored(&mut self, group: GroupId, after: u64) -> Result<Sightings> {
        let mut sightings = Vec::new();
        self.each_stored_page(log_of(group), after, |groups, page| {
            groups.reduce(group, page).map(|more| sightings.extend(more))
        })?;
        Ok(sightings)
    }

    /// Whether the entry at `place` may be reduced.
    pub(crate) fn admits(&self, log: LogId, place: u64) -> bool {
        self.state.records.get(&log).is_none_or(|record| record.admits(place))
    }

    /// Visits the part of a log that may be reduced, a page at a time.
    pub(crate) fn each_page(
        &mut self,
        log: LogId,
        mut visit: impl FnMut(&mut Self, &Entries<'_>) -> Result<()>,
    ) -> Result<()> {
        self.each_stored_page(log, 0, |groups, page| {
            let len = page.partition_point(|(place, _)| groups.admits(log, *place));
            if len == 0 { Ok(()) } else { visit(groups, &page[..len]) }
        })
    }

    /// Visits all that is stored past the place `after`, a page at a time.
    pub(crate) fn each_stored_page(
        &mut self,
        log: LogId,
        after: u64,
        mut visit: impl FnMut(&mut Self, &Entries<'_>) -> Result<()>,
    ) -> Result<()> {
        let mut pages = Pages::new(log, after);
        while let Some(entries) = pages.next(&*self.cx.tables.logs)? {
            visit(self, &entries)?;
        }
        Ok(())
    }

    fn reduce(&mut self, group: GroupId, entries: &Entries<'_>) -> Result<Sightings> {
        let placed: Vec<_> = entries.iter().map(|&(place, fact)| (Place(place), fact)).collect();
        let facts = entries.iter().filter_map(|(_, entry)| Fact::decode(entry).ok());
        let apps: Vec<_> = facts.filter(|fact| fact.kind.is_apps()).collect();
        if apps.iter().any(|fact| fact.kind == Kind::SHARING) {
            self.state.expects_sharing.insert(log_of(group));
        }
        self.update_group(group, |participant, env| participant.receive(env, &placed))?;
        let mut sightings = Vec::new();
        for fact in apps {
            match fact.kind {
                Kind::SIGHTING => sightings.push(fact.body.to_vec()),
                Kind::SUPPORT => self.receive_support(log_of(group), fact.body)?,
                _ => {}
            }
        }
        Ok(sightings)
    }
}
