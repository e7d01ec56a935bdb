//! Both ends of a journal's life: suggesting a renewal, and dropping a predecessor whose messages have expired.

use ampoule_journal::{GroupId, Role};

use super::Renewals;
use super::lineage::DROPPED;
use crate::index::log_of;
use crate::{Notice, NoticeKind, Remedy, Result};

/// From this many entries a log is large: a newcomer fetches over 100 MB that it cannot read.
const LARGE_LOG: u64 = 200_000;

impl Renewals<'_, '_> {
    /// Tells an admin, once, that the group's log has grown large.
    pub(crate) fn report_large_log(&mut self, group: GroupId) -> Result<()> {
        let record = self.groups.state.records.get(&log_of(group));
        if record.is_none_or(|it| it.renewal.is_large || !it.is_listed() || it.peer.is_some()) {
            return Ok(());
        }
        let entries = self.groups.cx.tables.logs.head(log_of(group))?.place;
        if entries < LARGE_LOG
            || self.groups.view(group)?.0.seat().is_none_or(|seat| seat.role != Role::Admin)
        {
            return Ok(());
        }
        self.change(group, |it| it.is_large = true)?;
        let text = format!(
            "the log of {} has {entries} entries, and each newcomer fetches them all",
            self.groups.group_info(group)?.name
        );
        self.groups.cx.add_notice(
            Notice::new(NoticeKind::LargeLog, Some(group), &text).with_remedy(Remedy::RenewGroup),
        )
    }

    /// Deletes a group's oldest journal if none of its text is left, and no message can still be on its way there.
    pub(crate) fn drop_if_expired(&mut self, group: GroupId) -> Result<()> {
        let record = self.groups.state.records.get(&log_of(group));
        let record = record.filter(|it| {
            it.keep.is_some()
                && it.kept.is_none()
                && it.outbox == 0
                && it.renewal.successor.is_some()
        });
        let Some(old) = record
            .map(|it| it.renewal.clone())
            .filter(|_| self.groups.followed_from(group).is_none())
        else {
            return Ok(());
        };
        let horizon = self.groups.view(self.groups.current(group))?.0.reducer().policy().horizon;
        let is_due = self.groups.cx.seconds() >= old.followed.saturating_add(horizon)
            && self.groups.attachments().waiting_ids(group)?.is_empty();
        let Some(successor) = old.successor.filter(|_| is_due) else { return Ok(()) };
        let pairs: Vec<_> =
            old.channels.iter().filter_map(|(own, next)| Some((*own, (*next)?))).collect();
        let earlier = old
            .dropped_channels
            .iter()
            .filter_map(|(first, own)| Some((*first, pairs.iter().find(|(it, _)| it == own)?.1)));
        self.change(successor, |it| {
            it.dropped = [&old.dropped[..], &[group]].concat();
            it.dropped_channels = earlier.chain(pairs.iter().copied()).collect();
            it.excluded.retain(|_| it.successor.is_some());
        })?;
        self.groups.cx.tables.meta.put([DROPPED, log_of(group).as_bytes()].concat(), [])?;
        self.groups.delete_rows(group)
    }
}
