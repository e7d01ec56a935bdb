//! Erasing stored text once the group's policy keeps it no longer.
//!
//! Any admin can shorten that time, and a cut may void the change later. So the text that a device had when it
//! learnt of a shortening is only hidden at first. It is erased after [`REPRIEVE`], or by the device's own collection.

use std::ops::Range;

use ampoule_alsp::LogId;
use ampoule_journal::GroupId;
use serde::{Deserialize, Serialize};

use super::Groups;
use crate::history::news::StoredEvent;
use crate::index::log_of;
use crate::{NoticeKind, Result};

/// A log and a second in which content was stored that is to expire.
const ARRIVALS: &[u8] = b"X";

/// How long earlier text outlives a shortening, in seconds.
const REPRIEVE: u64 = 14 * 24 * 60 * 60;

/// The most shortenings that are told apart. Each leaves a gap among the storage keys, which costs up to 4 KB.
const MAX_SHORTENINGS: usize = 16;

/// A change of policy that keeps messages for less time.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Shortening {
    /// The second in which this device learnt of it.
    at: u64,
    /// How long messages were kept before. `None` is for ever.
    previous: Option<u64>,
}

impl Groups<'_, '_> {
    /// Notes that a group's `keep_messages` has changed from `previous`.
    pub(crate) fn note_retention(&mut self, group: GroupId, previous: Option<u64>) -> Result<()> {
        let log = log_of(group);
        let record = self.state.records.get(&log).filter(|record| record.kept.is_some());
        let is_shorter = |keep: &u64| previous.is_none_or(|previous| *keep < previous);
        let Some(keep) = record.and_then(|record| record.keep).filter(is_shorter) else {
            return Ok(());
        };
        let at = self.cx.seconds();
        self.record(log, |record| {
            let is_full = record.shortenings.len() >= MAX_SHORTENINGS;
            let previous = match record.shortenings.pop_if(|_| is_full) {
                Some(last) => last.previous.zip(previous).map(|(a, b)| a.max(b)),
                None => previous,
            };
            record.shortenings.push(Shortening { at, previous });
        })?;
        let text = format!(
            "{} now keeps messages for {keep} s; earlier text is hidden when it is that old, and comes \
             back if the change is taken back within 14 days",
            self.group_info(group)?.name
        );
        self.cx.notify(NoticeKind::RetentionShortened, Some(group), text)
    }

    /// Erases the keys of the text that had expired by the second `sure`. With `even_reprieved`, also of the text from before
    /// a shortening.
    pub(crate) fn shred_expired(
        &mut self,
        log: LogId,
        sure: u64,
        even_reprieved: bool,
    ) -> Result<()> {
        let now = self.cx.seconds();
        let held = self.state.records.get(&log).zip(self.cx.secrets.shredders.get_mut(&log));
        let Some((record, shredder)) = held else { return Ok(()) };
        let (cutoff, mut kept) = (expiry_cutoff(record.keep, sure), record.kept);
        let mut shortenings = record.shortenings.clone();
        // A date from a clock that was ahead would spare all that arrives until then.
        shortenings.iter_mut().for_each(|it| it.at = it.at.min(now));
        shortenings.retain(|it| sure.saturating_sub(it.at) < REPRIEVE);
        if let Some((first, last)) = kept.filter(|(first, _)| *first < cutoff) {
            let reprieved = shortenings.iter().filter(|_| !even_reprieved);
            let reprieved = reprieved.map(|it| expiry_cutoff(it.previous, sure)..it.at + 1);
            // Erase no key past the last second that has content. Otherwise a clock that is ahead would erase the keys of
            // future seconds, and all content that arrives later would be stored under a future date.
            for seconds in gaps(cutoff.min(last.saturating_add(1)), reprieved.collect()) {
                self.cx.changes.secrets |= shredder.shred(seconds);
            }
            kept = Some((shredder.usable(first), last)).filter(|(first, last)| first <= last);
        }
        self.record(log, |record| (record.kept, record.shortenings) = (kept, shortenings))?;
        self.announce_expiry(log, cutoff)
    }

    /// Notes the first and the last second under which content has just been stored, if any has.
    pub(crate) fn note_stored(&mut self, log: LogId, stored: Option<(u64, u64)>) -> Result<()> {
        let Some((from, to)) = stored else { return Ok(()) };
        self.note_content(log, to)?;
        self.record(log, |record| {
            let (first, last) = record.kept.unwrap_or((from, to));
            record.kept = Some((first.min(from), last.max(to)));
        })
    }

    /// Notes a second in which content was stored, if the group's messages expire.
    pub(crate) fn note_content(&mut self, log: LogId, second: u64) -> Result<()> {
        match self.state.records.get(&log).and_then(|record| record.keep) {
            Some(_) => self
                .cx
                .tables
                .history
                .save(&[ARRIVALS, log.as_bytes(), &second.to_be_bytes()].concat(), &()),
            None => Ok(()),
        }
    }

    /// Adds an event if content has expired since the last one.
    fn announce_expiry(&mut self, log: LogId, cutoff: u64) -> Result<()> {
        let Some(group) = self.group_of(log).filter(|_| cutoff > 0) else { return Ok(()) };
        let (prefix, mut expired) = ([ARRIVALS, log.as_bytes()].concat(), Vec::new());
        self.cx.tables.history.scan(
            &prefix,
            (crate::store::Direction::Forward, None),
            |second, _| {
                let has_expired = second < &cutoff.to_be_bytes()[..];
                expired.extend(has_expired.then(|| [&prefix, second].concat()));
                Ok(has_expired)
            },
        )?;
        expired.iter().try_for_each(|row| self.cx.tables.history.remove(row))?;
        if expired.is_empty() {
            Ok(())
        } else {
            self.cx.changes.transfers = true;
            self.announce(group, StoredEvent::Expired(group, cutoff))
        }
    }
}

/// The first second whose content is still to be kept.
pub(crate) fn expiry_cutoff(keep: Option<u64>, now: u64) -> u64 {
    keep.map_or(0, |keep| (now + 1).saturating_sub(keep))
}

/// The parts of `0..end` that lie in none of `ranges`.
fn gaps(end: u64, mut ranges: Vec<Range<u64>>) -> Vec<Range<u64>> {
    ranges.retain(|range| !range.is_empty());
    ranges.sort_by_key(|range| range.start);
    let (mut gaps, mut start) = (Vec::new(), 0);
    for range in ranges {
        gaps.push(start..range.start.min(end));
        start = start.max(range.end);
    }
    gaps.push(start..end);
    gaps.retain(|gap| !gap.is_empty());
    gaps
}
