//! What the devices of a group can read, and so in which form a message is sealed.
//!
//! A fact of the kind `SUPPORT` is a run of [`Support`] statements. A device states its own, and whoever adds a member
//! copies those of its devices from the directory. Each statement has its device's signature, so it holds whoever wrote
//! the fact, and whether or not a cut voids that.

use std::collections::BTreeSet;

use ampoule_alsp::LogId;
use ampoule_journal::{GroupId, Kind, PublicKey};

use super::Groups;
use crate::history::content;
use crate::index::log_of;
use crate::support::{CURRENT, ENVELOPES, Support};
use crate::{MemberId, Result};

/// A log and a device's key, to the highest level that the log states for that device.
const LEVEL: &[u8] = b"v";
/// 200 statements are 19 KiB, and a fact holds 24 KiB.
const STATEMENTS_PER_FACT: usize = 200;

/// Gives the form in which a plaintext of the outbox is sealed, unless it is sealed as it is.
pub(crate) type Conversion = fn(&[u8]) -> Option<Vec<u8>>;

impl Groups<'_, '_> {
    /// The members who have a device that cannot show edits, deletions and reactions, or has not said yet that it can.
    pub fn outdated_members(&mut self, group: GroupId) -> Result<Vec<String>> {
        let members = self.outdated(group)?.into_iter();
        members.map(|member| self.member_label(group, member)).collect()
    }

    pub(crate) fn all_read_envelopes(&mut self, group: GroupId) -> Result<bool> {
        let (log, revision) = (log_of(group), self.view(group)?.0.reducer().roster().revision());
        if let Some(&(_, answer)) =
            self.state.envelope_support.get(&log).filter(|(at, _)| *at == revision)
        {
            return Ok(answer);
        }
        let answer = self.outdated(group)?.is_empty();
        self.state.envelope_support.insert(log, (revision, answer));
        Ok(answer)
    }

    /// How to seal the outbox for the devices that have a seat now.
    pub(crate) fn conversion(&mut self, group: GroupId) -> Result<Conversion> {
        Ok(match (self.all_read_envelopes(group)?, self.was_post_quantum(group)) {
            (true, true) => |_| None,
            (true, false) => content::to_classical,
            (false, true) => content::to_bare,
            (false, false) => |it| content::to_bare(it).or_else(|| content::to_classical(it)),
        })
    }

    /// States what this device supports, unless the group knows.
    pub(crate) fn announce_support(&mut self, group: GroupId) -> Result<()> {
        if self.level(log_of(group), self.cx.device())? >= CURRENT
            || self.view(group)?.0.seat().is_none()
        {
            return Ok(());
        }
        self.state_support(group, vec![Support::sign(self.cx.secrets.keyring.device())])
    }

    /// The same for this device and the seated devices of `identities`, as far as the directory has their statements.
    pub(crate) fn copy_support(&mut self, group: GroupId, identities: &[String]) -> Result<()> {
        let mut statements = vec![Support::sign(self.cx.secrets.keyring.device())];
        for identity in identities {
            statements.extend(self.directory().view().support_of_devices(identity)?);
        }
        let roster = self.view(group)?.0.reducer().roster();
        let seated: BTreeSet<_> = roster.live_seats().map(|seat| seat.key).collect();
        statements.retain(|statement| seated.contains(&statement.device));
        self.state_support(group, statements)
    }

    /// Takes the body of a `SUPPORT` fact.
    pub(crate) fn receive_support(&mut self, log: LogId, body: &[u8]) -> Result<()> {
        let mut statements = body.chunks(Support::LEN).filter_map(Support::from_bytes);
        statements.try_for_each(|statement| self.store_support(log, statement).map(drop))
    }

    /// Forgets what a log states, before it is read again.
    pub(crate) fn clear_support(&mut self, log: LogId) -> Result<()> {
        self.state.envelope_support.remove(&log);
        self.cx.tables.meta.clear(&[LEVEL, log.as_bytes()].concat(), |_| true)
    }

    fn state_support(&mut self, group: GroupId, statements: Vec<Support>) -> Result<()> {
        let mut new = Vec::new();
        for statement in statements {
            if self.store_support(log_of(group), statement)? {
                new.extend(statement.to_bytes());
            }
        }
        new.chunks(STATEMENTS_PER_FACT * Support::LEN).try_for_each(|body| {
            self.try_update_group(group, |participant, env| {
                participant.annotate(env, Kind::SUPPORT, body)
            })
        })
    }

    /// Returns whether the statement is signed, and says more than was known.
    fn store_support(&mut self, log: LogId, statement: Support) -> Result<bool> {
        let is_news = statement.level > self.level(log, statement.device)? && statement.is_signed();
        if is_news {
            self.cx.tables.meta.save(&row(log, statement.device), &statement.level)?;
            self.state.envelope_support.remove(&log);
        }
        Ok(is_news)
    }

    pub(crate) fn outdated(&mut self, group: GroupId) -> Result<BTreeSet<MemberId>> {
        let seats = self.view(group)?.0.reducer().roster().live_seats();
        let devices: Vec<_> = seats.map(|seat| (seat.key, seat.member)).collect();
        let mut members = BTreeSet::new();
        for (device, member) in devices {
            if device != self.cx.device() && self.level(log_of(group), device)? < ENVELOPES {
                members.insert(member);
            }
        }
        Ok(members)
    }

    fn level(&self, log: LogId, device: PublicKey) -> Result<u8> {
        Ok(self.cx.tables.meta.load(&row(log, device))?.unwrap_or(1))
    }
}

fn row(log: LogId, device: PublicKey) -> Vec<u8> {
    [LEVEL, log.as_bytes(), device.as_bytes()].concat()
}
