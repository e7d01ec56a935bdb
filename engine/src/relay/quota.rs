//! How much a log may hold, and how much an identity may add in a day.
//!
//! Days are counted in memory, so a restart begins a new one, and relays that share a store each have their own.

use std::collections::BTreeMap;

use ampoule_alsp::{LogId, Peer, Standing};

use super::churn::Churn;
use super::groups::Groups;
use crate::directory::seat_key;
use crate::{Result, seconds};

const DAY: u64 = 24 * 60 * 60;

/// The bytes that one identity may add to the directory in a day. Every member keeps the whole directory, and this is enough
/// for one member to upload a directory of 10,000 identities to a relay that has lost it.
const DAILY_DIRECTORY_LEN: u64 = 64 * 1024 * 1024;
const DAILY_GROUPS: u64 = 10_000;

/// The limits that a relay's operator may change.
#[derive(Clone, Debug)]
pub struct RelayLimits {
    /// The sessions of one identity's devices.
    pub sessions: usize,
    /// The bytes of one group's log. A group takes no attachment that would bring its log and its attachments above this.
    pub log_size: u64,
    /// The bytes that one identity's devices may add to groups in a day.
    pub daily_upload: u64,
}

impl Default for RelayLimits {
    fn default() -> Self {
        Self { sessions: 128, log_size: 64 << 30, daily_upload: 16 << 30 }
    }
}

pub(super) struct Quotas {
    limits: RelayLimits,
    day: u64,
    used: BTreeMap<String, Usage>,
}

#[derive(Default)]
pub(super) struct Usage {
    len: u64,
    directory_len: u64,
    groups: u64,
    pub(super) churn: BTreeMap<LogId, Churn>,
}

impl Quotas {
    pub(super) fn new(limits: RelayLimits) -> Self {
        Self { limits, day: 0, used: BTreeMap::new() }
    }
}

/// Decides what a peer may add, and counts what it has added.
pub(super) struct Limiter<'a, 't> {
    pub(super) groups: Groups<'a, 't>,
    pub(super) quotas: &'a mut Quotas,
}

impl Limiter<'_, '_> {
    /// Why `peer` may not add `len` bytes to `log`, if it may not. An admin has some more room in a
    /// group, so that it can still remove whoever has filled it.
    pub(super) fn lack_of_room(
        &mut self,
        log: LogId,
        peer: &Peer,
        len: u64,
    ) -> Result<Option<&'static str>> {
        let Some(&mut Usage { len: used_len, directory_len, groups, .. }) = self.usage(peer) else {
            return Ok(None);
        };
        let RelayLimits { log_size, daily_upload, .. } = self.quotas.limits;
        let spent = "this identity has sent as much as the relay takes in a day";
        if self.groups.cx.is_directory(log) {
            return Ok((directory_len + len > DAILY_DIRECTORY_LEN).then_some(spent));
        } else if used_len.saturating_add(len) > daily_upload {
            return Ok(Some(spent));
        }
        let Some(size) = self.groups.size(log)? else {
            return Ok((groups >= DAILY_GROUPS).then_some(spent));
        };
        let Some((group, _)) = self.groups.group(log)? else {
            let full = "the channel's log is full; the relay's operator can raise the limit";
            return Ok((size + len > log_size).then_some(full));
        };
        let is_admin = || seat_key(&peer.key).is_some_and(|key| group.is_admin(key));
        let is_full = size + len > log_size
            && (size + len > log_size.saturating_add(log_size / 8) || !is_admin());
        Ok(is_full.then_some("the group's log is full; the relay's operator can raise the limit"))
    }

    /// Counts bytes that `peer` has added to `log`, before they are reduced.
    pub(super) fn charge(&mut self, log: LogId, peer: &Peer, len: u64) -> Result<()> {
        let directory = self.groups.cx.is_directory(log);
        let is_new = self.groups.size(log)?.is_none();
        match self.usage(peer) {
            Some(used) if directory => used.directory_len += len,
            Some(used) => {
                (used.len, used.groups) = (used.len + len, used.groups + u64::from(is_new))
            }
            None => {}
        }
        Ok(())
    }

    /// Counts the bytes of a blob, unless they are more than `account` may still add today.
    pub(super) fn charge_if_room(&mut self, account: String, len: u64) -> bool {
        let (most, used) = (self.quotas.limits.daily_upload, self.usage_of(account));
        let has_room = used.len.saturating_add(len) <= most;
        used.len += if has_room { len } else { 0 };
        has_room
    }

    /// The same for an entry of the directory.
    pub(super) fn charge_directory_if_room(&mut self, account: String, len: u64) -> bool {
        let used = self.usage_of(account);
        let has_room = used.directory_len + len <= DAILY_DIRECTORY_LEN;
        used.directory_len += if has_room { len } else { 0 };
        has_room
    }

    pub(super) fn limits(&self) -> &RelayLimits {
        &self.quotas.limits
    }

    /// What `peer` has added today. Other relays have no quota.
    pub(super) fn usage(&mut self, peer: &Peer) -> Option<&mut Usage> {
        let account = peer.account.clone().filter(|_| peer.standing != Standing::Relay)?;
        Some(self.usage_of(account))
    }

    fn usage_of(&mut self, account: String) -> &mut Usage {
        let (quotas, today) = (&mut *self.quotas, seconds(self.groups.cx.tables.now) / DAY);
        if std::mem::replace(&mut quotas.day, today) != today {
            quotas.used.clear();
        }
        quotas.used.entry(account).or_default()
    }
}
