//! Upkeep after a catch-up, and the erasure of what is due.

use std::time::Duration;

use ampoule_journal::GroupId;

use super::transaction::{DeviceTransaction, Stage};
use super::{Device, MAX_DEFERRAL};
use crate::history::{Partition, purge};
use crate::index::log_of;
use crate::{Collected, Result};

impl Device {
    /// Collects and erases what is due, now.
    pub fn collect(&mut self) -> Result<Collected> {
        let roots_retired = self.command(|tx| tx.retire_roots())?;
        Ok(Collected { roots_retired, ..self.command(|tx| tx.erase_due(true))? })
    }
}

/// Where a device has just had a group's log from.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Supplier {
    Bundle,
    Device,
    Relay,
}

impl DeviceTransaction<'_, '_> {
    /// Does what this device owes a group whose log it has to the end. Unless a peer is there to
    /// hear of it, the device keeps its agreement key.
    pub(super) fn do_upkeep(&mut self, group: GroupId, supplier: Supplier) -> Result<()> {
        self.record(log_of(group), |record| {
            record.catching_up = None;
            record.is_seat_unknown &= supplier != Supplier::Relay;
        })?;
        if self.state.profile.stage == Stage::Ready {
            self.try_update_group(group, |participant, env| {
                if supplier == Supplier::Relay {
                    participant.note_catch_up(env.now);
                }
                if supplier == Supplier::Bundle {
                    participant.mend(env)
                } else {
                    participant.upkeep(env)
                }
            })?;
            self.seat_devices(group)?;
        }
        Ok(())
    }

    /// Erases secrets and the keys of expired content. With `thorough` it spares none, and frees that
    /// content's space, which takes a pass over history. Nothing may have been opened in this transaction.
    pub(super) fn erase_due(&mut self, thorough: bool) -> Result<Collected> {
        let (mut collected, now) = (Collected::default(), self.seconds());
        if self.state.profile.stage != Stage::Ready {
            return Ok(collected);
        }
        // Counted from the first time, or a peer could put it off for good with one catch-up after another.
        let put_off = self.state.profile.put_off;
        let may_defer = put_off.is_none_or(|since| now.abs_diff(since) < MAX_DEFERRAL);
        let mut deferred = false;
        for (log, record) in self.state.records.clone() {
            let Some(group) = record.id else { continue };
            if may_defer && record.is_catching_up(now) {
                deferred = true;
            } else if self.state.secrets.keyring.has_spare(group, record.top) {
                collected.secrets_erased +=
                    self.with_participant(group, |it, env| it.erase(env))? as u64;
            }
            self.shred_expired(log, thorough)?;
            if record.keep.is_some() {
                self.with_participant(group, |participant, env| {
                    participant.expire_failed(env)?;
                    participant.shred_outbox(env);
                    participant.save(env.store)
                })?;
            }
            if thorough {
                collected.messages_expired += self.purge(group)?;
            }
        }
        let deposits = &mut self.state.secrets.deposits;
        self.secrets_changed |=
            deposits.extract_if(.., |deposit| deposit.expires <= now).count() > 0;
        if deferred != put_off.is_some() {
            self.state.profile.put_off = deferred.then_some(now);
            self.save_profile()?;
        }
        if !deferred {
            collected.secrets_erased +=
                self.state.secrets.keyring.erase_prekeys(self.tables.now) as u64;
        }
        Ok(collected)
    }

    /// Replaces each top root that has sealed expired content, so that it can be erased in its turn.
    fn retire_roots(&mut self) -> Result<u64> {
        let mut retired = 0;
        for group in self.groups() {
            let keep = self.state.records.get(&log_of(group.id)).and_then(|record| record.keep);
            if let Some(time) =
                keep.and_then(|keep| self.tables.now.checked_sub(Duration::from_secs(keep)))
            {
                retired += u64::from(self.update_group(group.id, |participant, env| {
                    let retired = participant.retire_root(env, time)?;
                    participant.upkeep(env).map(|()| retired)
                })?);
            }
        }
        Ok(retired)
    }

    fn purge(&mut self, group: GroupId) -> Result<u64> {
        let log = log_of(group);
        let Some(shredder) = self.state.secrets.shredders.get(&log).filter(|it| !it.is_whole())
        else {
            return Ok(0);
        };
        let shredder = shredder.clone();
        let channels: Vec<_> = self.view(group)?.0.reducer().channels().map(|(id, _)| id).collect();
        let partitions = channels.into_iter().map(|channel| Partition::new(log, Some(channel)));
        partitions.map(|partition| purge(&mut self.tables.history, partition, &shredder)).sum()
    }
}
