//! Erasing the secrets and the stored text that are due.

use std::time::{Duration, UNIX_EPOCH};

use crate::device::context::Stage;
use crate::device::groups::Groups;
use crate::device::groups::retention::expiry_cutoff;
use crate::device::{Device, MAX_DEFERRAL};
use crate::history::Purge;
use crate::history::deletions::Scheduled;
use crate::index::log_of;
use crate::{Collected, Result};

impl Device {
    /// Collects and erases what is due, now.
    pub fn collect(&mut self) -> Result<Collected> {
        let roots_retired = self.command(|tx| tx.erasure().retire_roots())?;
        let mut collected =
            Collected { roots_retired, ..self.command(|tx| tx.erasure().erase_due(true))? };
        for mut purge in self.command(|tx| tx.erasure().purges())? {
            while self.command(|tx| tx.erasure().purge(&mut purge))? {}
            collected.messages_expired += purge.messages;
        }
        Ok(collected)
    }

    /// Gives the free room in the database back to the file system. Others who use the home wait meanwhile.
    pub fn compact(&mut self) -> Result<()> {
        self.home.compact()
    }
}

/// Erases the secrets and the text that are due.
pub(crate) struct Erasure<'a, 't> {
    groups: Groups<'a, 't>,
}

impl<'a, 't> Erasure<'a, 't> {
    pub(crate) fn new(groups: Groups<'a, 't>) -> Self {
        Self { groups }
    }

    /// Erases secrets and the keys of expired content. With `thorough` it spares none, and believes the clock.
    /// Nothing may have been opened in this transaction.
    pub(crate) fn erase_due(&mut self, thorough: bool) -> Result<Collected> {
        self.groups.attachments().shred_uploads()?;
        self.groups.shred_forgotten()?;
        self.groups.sharing().shred_linked_history()?;
        let (mut collected, now) = (Collected::default(), self.groups.cx.seconds());
        if self.groups.cx.profile.stage != Stage::Ready {
            return Ok(collected);
        }
        let sure = self.groups.confirm_time(if thorough { now } else { 0 })?;
        let sure_time = UNIX_EPOCH + Duration::from_secs(sure);
        // The limit on deferring erasure counts from the first deferral. Otherwise a peer could put erasure off for
        // good with one catch-up after another.
        let put_off = self.groups.cx.profile.put_off;
        let may_defer = put_off.is_none_or(|since| now.abs_diff(since) < MAX_DEFERRAL);
        let mut deferred = false;
        let keyring = &self.groups.cx.secrets.keyring;
        let concerned = self.groups.state.records.iter().filter(|(_, it)| {
            it.may_expire()
                || it.is_catching_up(now)
                || it.id.is_some_and(|group| keyring.has_spare(group, it.top))
        });
        for (log, record) in concerned.map(|(log, it)| (*log, it.clone())).collect::<Vec<_>>() {
            let Some(group) = record.id else { continue };
            if may_defer && record.is_catching_up(now) {
                deferred = true;
            } else if self.groups.cx.secrets.keyring.has_spare(group, record.top) {
                collected.secrets_erased +=
                    self.groups.with_participant(group, |it, env| it.erase_until(env, sure_time))?
                        as u64;
            }
            self.groups.shred_expired(log, sure, thorough)?;
            if record.keep.is_some() && sure == now {
                self.groups.attachments().expire_uploads(group, expiry_cutoff(record.keep, now))?;
                self.groups.with_participant(group, |participant, env| {
                    participant.expire_failed(env)?;
                    participant.shred_outbox(env);
                    participant.save(env.store)
                })?;
                self.groups.renewals().drop_if_expired(group)?;
            }
        }
        self.erase_deleted(sure, may_defer)?;
        let deposits = &mut self.groups.cx.secrets.deposits;
        self.groups.cx.changes.secrets |=
            deposits.extract_if(.., |deposit| deposit.expires <= sure).count() > 0;
        if deferred != put_off.is_some() {
            self.groups.cx.profile.put_off = deferred.then_some(now);
            self.groups.cx.save_profile()?;
        }
        if !deferred {
            collected.secrets_erased += self
                .groups
                .cx
                .secrets
                .keyring
                .erase_prekeys_until(self.groups.cx.tables.now, sure_time)
                as u64;
        }
        Ok(collected)
    }

    /// Erases the text of deleted messages that was due by the second `sure`. With `may_defer`, not in a group that is
    /// catching up.
    fn erase_deleted(&mut self, sure: u64, may_defer: bool) -> Result<()> {
        let (now, mut last) = (self.groups.cx.seconds(), None);
        while let Some(next) = Scheduled::next(&self.groups.cx.tables.history, last.as_ref(), sure)?
        {
            self.groups.cx.changes.transfers = true;
            let (scheduled, state) = (last.insert(next), &*self.groups.state);
            let log = log_of(scheduled.group);
            if may_defer && state.records.get(&log).is_some_and(|record| record.is_catching_up(now))
            {
                continue;
            }
            self.groups.view(scheduled.group)?;
            let Groups { cx, state, .. } = &mut self.groups;
            if let Some((participant, shredder)) =
                state.participants.get(&log).zip(cx.secrets.shredders.get(&log))
            {
                scheduled.carry_out(
                    &mut cx.tables.history,
                    participant.reducer().roster(),
                    shredder,
                    sure,
                )?;
            }
        }
        Ok(())
    }

    /// Replaces each top root that has sealed expired content, so that it can be erased in its turn.
    fn retire_roots(&mut self) -> Result<u64> {
        let mut retired = 0;
        for group in self.groups.journals() {
            let keep =
                self.groups.state.records.get(&log_of(group.id)).and_then(|record| record.keep);
            if let Some(time) = keep
                .and_then(|keep| self.groups.cx.tables.now.checked_sub(Duration::from_secs(keep)))
            {
                retired += u64::from(self.groups.update_group(group.id, |participant, env| {
                    let retired = participant.retire_root(env, time)?;
                    participant.upkeep(env).map(|()| retired)
                })?);
            }
        }
        Ok(retired)
    }

    /// A purge for each channel that may have content without a key.
    fn purges(&mut self) -> Result<Vec<Purge>> {
        let mut purges = Vec::new();
        for group in
            self.groups.state.records.values().filter_map(|record| record.id).collect::<Vec<_>>()
        {
            let log = log_of(group);
            if self
                .groups
                .cx
                .secrets
                .shredders
                .get(&log)
                .is_some_and(|shredder| !shredder.is_whole())
            {
                purges.extend(
                    self.groups
                        .view(group)?
                        .0
                        .reducer()
                        .channels()
                        .map(|(channel, _)| Purge::new(log, channel)),
                );
            }
        }
        Ok(purges)
    }

    /// Takes a step, and returns whether there is another.
    fn purge(&mut self, purge: &mut Purge) -> Result<bool> {
        let cx = &mut self.groups.cx;
        cx.secrets
            .shredders
            .get(&purge.log)
            .map_or(Ok(false), |shredder| purge.step(&mut cx.tables.history, shredder))
    }
}
