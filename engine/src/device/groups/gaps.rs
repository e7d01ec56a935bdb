//! Noticing that facts are missing after a catch-up, and asking for them again.

use std::collections::BTreeSet;

use ampoule_alsp::LogId;
use ampoule_journal::GroupId;

use super::Groups;
use crate::device::context::Stage;
use crate::{Notice, NoticeKind, Remedy, Result};

/// How often a log with a gap is compared in full, in seconds. A member can leave one for ever.
const COMPARISON_INTERVAL: u64 = 60 * 60;

impl Groups<'_, '_> {
    /// Looks for gaps in the logs that a peer has sent to their end, and returns those that are worth
    /// comparing with it. Other gaps are reported.
    pub(crate) fn find_gaps(&mut self, is_whole: impl Fn(LogId) -> bool) -> Result<Vec<LogId>> {
        let (now, mut doubted) = (self.cx.seconds(), Vec::new());
        let suspects = self.state.records.iter().filter(|(log, record)| {
            record.seated
                && !record.is_own_group
                && (record.doubted.is_some() || self.state.participants.contains_key(log))
        });
        let suspects =
            suspects.filter(|(log, _)| self.cx.profile.stage == Stage::Ready && is_whole(**log));
        let suspects = suspects.filter_map(|(log, it)| Some((*log, it.id?, it.doubted)));
        for (log, group, last) in suspects.collect::<Vec<_>>() {
            let members = self.incomplete_members(group)?.join(", ");
            let is_due = last.is_none_or(|last| now.abs_diff(last) >= COMPARISON_INTERVAL);
            match (members.is_empty(), is_due) {
                (true, true) => self.record(log, |record| record.doubted = None)?,
                (true, false) => {}
                (false, true) => {
                    self.record(log, |record| record.doubted = Some(now))?;
                    doubted.push(log);
                }
                (false, false) => {
                    let text = format!(
                        "{} lacks facts that {members} wrote or built on",
                        self.group_info(group)?.name
                    );
                    let notice = Notice::new(NoticeKind::Missing, Some(group), &text);
                    self.cx.notify_once(notice.with_remedy(Remedy::SyncInFull))?;
                }
            }
        }
        Ok(doubted)
    }

    /// The members whose facts show that something is missing here.
    pub(crate) fn incomplete_members(&mut self, group: GroupId) -> Result<Vec<String>> {
        let reducer = self.view(group)?.0.reducer();
        let (roster, seats) = (reducer.roster(), reducer.incomplete_seats());
        let grants = seats.filter_map(|seat| roster.grant(roster.seat(seat)?.grant));
        let members: BTreeSet<_> = grants.map(|it| (it.identity.clone(), it.member)).collect();
        members.iter().map(|(identity, member)| self.directory().label(identity, *member)).collect()
    }
}
