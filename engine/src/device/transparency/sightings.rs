//! Sightings: facts by which members tell each other which commit of the published directory they were last shown.
//!
//! Only the signature of the organisation's root key on the commit is checked, so it does not matter who wrote a sighting.
//! A relay that drops a sighting also holds up its author's later control facts, which follow it in the author's chain.

use ampoule_atsync::{Commit, Tid};
use ampoule_journal::{GroupId, Kind};
use serde_bytes::ByteBuf;

use super::{TransparencyCheck, signed};
use crate::table::Direction;
use crate::{DiscrepancyKind, Result};

/// A group to the revision last told there, and when.
const TOLD: &[u8] = b"o";

/// The least time between two sightings that only sending causes, in seconds.
const INTERVAL: u64 = 10 * 60;

/// The most that wait for the relay's answer. A further one displaces the oldest.
const MAX_WAITING: usize = 64;

impl TransparencyCheck<'_, '_> {
    /// Tells every group of the last commit, unless it has been told.
    pub fn tell_all_groups(&mut self) -> Result<()> {
        self.groups
            .list()
            .into_iter()
            .filter(|it| it.seated)
            .try_for_each(|group| self.announce_commit(group.id, true))
    }

    pub(crate) fn announce_commit(&mut self, group: GroupId, at_once: bool) -> Result<()> {
        let (row, now) = ([TOLD, group.as_bytes()].concat(), self.groups.cx.seconds());
        let told: Option<(Tid, u64)> = self.groups.cx.tables.meta.load(&row)?;
        if !at_once && told.is_some_and(|(_, at)| at.abs_diff(now) < INTERVAL) {
            return Ok(());
        }
        let Some(head) = self.last_commit()? else { return Ok(()) };
        let participant = self.groups.view(group)?.0;
        let has_company = participant.seat().is_some()
            && participant.reducer().roster().live_seats().nth(1).is_some();
        if has_company && told.is_none_or(|(rev, _)| rev != head.rev()) {
            self.groups.try_update_group(group, |participant, env| {
                participant.annotate(env, Kind::SIGHTING, head.as_bytes())
            })?;
            self.groups.cx.tables.meta.save(&row, &(head.rev(), now))?;
        }
        Ok(())
    }

    pub(crate) fn receive_sightings(&mut self, blocks: &[Vec<u8>]) -> Result<()> {
        for block in blocks.iter().map(Vec::as_slice) {
            let (Ok(key), Ok(commit)) = (self.root_key(), Commit::from_bytes(block)) else {
                continue;
            };
            if self.commit_at(commit.rev())?.as_ref() != Some(&commit)
                && signed(block, &key).is_some()
                && !self.place(&commit)?
            {
                self.change_agenda(|agenda| {
                    agenda.sightings.retain(|other| other != block);
                    agenda.sightings.insert(0, ByteBuf::from(block));
                    agenda.sightings.truncate(MAX_WAITING);
                })?;
            }
        }
        Ok(())
    }

    /// Judges sightings that had come before the relay was asked for `head`.
    pub(super) fn settle_sightings(&mut self, sightings: &[ByteBuf], head: &Commit) -> Result<()> {
        for block in sightings {
            if !self.place(&Commit::from_bytes(block)?)? {
                let what = "has shown another member a later directory than it shows this device";
                self.report_discrepancy(
                    DiscrepancyKind::Rollback,
                    what,
                    vec![block.to_vec(), head.as_bytes().to_vec()],
                )?;
            }
        }
        self.change_agenda(|agenda| agenda.sightings.retain(|it| !sightings.contains(it)))
    }

    /// Compares `commit` with this device's chain of commits, and reports a discrepancy if they conflict. Returns false if
    /// that cannot be decided yet, because `commit` is later than all that this device has and may still join the chain.
    fn place(&mut self, commit: &Commit) -> Result<bool> {
        let past = |direction| self.commit_past(direction, Some(commit.rev()));
        let own = match (
            self.commit_at(commit.rev())?,
            past(Direction::Backward)?,
            past(Direction::Forward)?,
        ) {
            (Some(same), ..) if same == *commit => return Ok(true),
            (Some(other), ..) => vec![other],
            // It is from before the start of a partial chain. Members with a longer one can judge it.
            (None, None, Some(first)) if first.prev().is_some() => return Ok(true),
            // The later names the earlier, which leaves no room between them.
            (None, before, Some(after)) => before.into_iter().chain([after]).collect(),
            (None, Some(last), None) if last.prev() == commit.prev() => vec![last],
            (None, _, None) => return Ok(false),
        };
        let evidence = [commit].into_iter().chain(&own).map(|it| it.as_bytes().to_vec()).collect();
        let what = "has shown this device and another member two histories of its directory";
        self.report_discrepancy(DiscrepancyKind::TwoHistories, what, evidence).map(|()| true)
    }
}
