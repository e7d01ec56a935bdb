//! The hidden group that carries a member's settings between its devices, and to its kit.
//!
//! Its seats never change. When the member's devices do, any of them founds a new group and writes all settings to it.
//! That needs no power over another device's seat, which only the device that linked it has. If two devices found one at
//! once, all use the one with the lower id. Devices of the first release get no seat.

use std::collections::BTreeSet;

use ampoule_journal::{DeviceCard, GroupId, Policy, PublicKey};
use ampoule_reduce::Reducer;

use super::{Row, Setting, Settings, UNSENT};
use crate::device::details::{Detail, Details};
use crate::device::membership::Membership;
use crate::support::ENVELOPES;
use crate::{MemberId, Picture, Result};
use crate::{Notice, NoticeKind, Remedy};

/// The group that [`UNSENT`] refers to.
const CURRENT: &[u8] = b"~g";
const NAME: &str = "own devices";
/// A profile with the largest picture fits, and a fact holds 24 KiB.
const BYTES_PER_FACT: usize = Picture::MAX_LEN + 2 * 1024;

/// Whether `member` has founded this group for its own devices. Its mark is a flow budget of 0 in its first fact, which
/// no other group can be founded with.
pub(crate) fn is_own_group(reducer: &Reducer, member: MemberId) -> bool {
    let genesis = reducer.group().genesis();
    reducer.policy_fact() == genesis
        && reducer.roster().grant(genesis).is_some_and(|founder| founder.member == member)
        && reducer.policy().flow_budget == Some(0)
}

impl Settings<'_, '_> {
    /// Writes the settings that the group lacks, and founds it if need be. Returns whether it has written any.
    pub(crate) fn publish(&mut self) -> Result<bool> {
        let meta = &self.groups.cx.tables.meta;
        let is_unused = self.current_group()?.is_none() && meta.list::<()>(UNSENT)?.is_empty();
        if is_unused || self.groups.directory().own_listing().is_err() {
            return Ok(false);
        }
        let group = self.fitting_group()?;
        if Some(group) != self.current_group()? {
            self.switch_to(group)?;
        }
        let (mut batches, mut len) = (Vec::<Vec<Setting>>::new(), usize::MAX);
        for (key, ()) in self.groups.cx.tables.meta.list(UNSENT)? {
            let Some(Row { version, value, .. }) = self.row(&key)? else { continue };
            let setting = Setting { key: key.into(), version, value };
            len = len.saturating_add(setting.max_len());
            match batches.last_mut().filter(|_| len <= BYTES_PER_FACT) {
                Some(batch) => batch.push(setting),
                None => {
                    len = setting.max_len();
                    batches.push(vec![setting]);
                }
            }
        }
        // Each fact comes back through `receive`, which notes that its settings are sent.
        let mut has_written = false;
        for batch in batches {
            has_written |=
                Details::new(self.groups.reborrow()).write(group, 0, &Detail::Settings(batch))?;
        }
        Ok(has_written)
    }

    /// Leaves the groups that the current one has replaced, so that no relay offers them any more. Call it only when a
    /// relay has all of the current one. Returns whether there were any.
    pub(crate) fn leave_replaced_groups(&mut self) -> Result<bool> {
        let (Some(current), mut has_left) = (self.current_group()?, false) else {
            return Ok(false);
        };
        for group in self.seated_groups().into_iter().filter(|group| *group != current) {
            has_left |=
                self.groups.try_update_group(group, |it, env| it.leave(env).map(|()| true))?;
        }
        Ok(has_left)
    }

    pub(super) fn current_group(&self) -> Result<Option<GroupId>> {
        self.groups.cx.tables.meta.load(CURRENT)
    }

    /// The group whose seats are those of this member's present devices.
    fn fitting_group(&mut self) -> Result<GroupId> {
        let others = self.other_devices()?;
        let mut wanted: BTreeSet<PublicKey> =
            others.iter().filter_map(DeviceCard::device).collect();
        wanted.insert(self.groups.cx.device());
        for group in self.seated_groups() {
            let roster = self.groups.view(group)?.0.reducer().roster();
            let seated: BTreeSet<_> = roster.live_seats().map(|seat| seat.key).collect();
            if seated == wanted && roster.active_grants().count() == 1 {
                return Ok(group);
            }
        }
        let mut policy = Policy::default();
        policy.flow_budget = Some(0);
        Membership::new(self.groups.reborrow()).found(NAME, (policy, false), &others)
    }

    fn switch_to(&mut self, group: GroupId) -> Result<()> {
        if self.current_group()?.is_some_and(|it| self.groups.was_post_quantum(it))
            && !self.groups.was_post_quantum(group)
        {
            let text = "your settings no longer pass between your devices under post-quantum keys, since a device or the kit has none";
            let notice = Notice::new(NoticeKind::PostQuantum, None, text);
            self.groups.cx.add_notice(notice.with_remedy(Remedy::UpgradeToPostQuantum))?;
        }
        for (key, row) in self.rows(&[])? {
            let (meta, unsent) = (&mut self.groups.cx.tables.meta, [UNSENT, &key].concat());
            if row.held_by == Some(group) {
                meta.remove(&unsent)?
            } else {
                meta.save(&unsent, &())?
            }
        }
        self.groups.cx.tables.meta.save(CURRENT, &group)
    }

    /// The groups of own devices in which this device has a seat, the lowest id first.
    fn seated_groups(&self) -> BTreeSet<GroupId> {
        let records = self.groups.state.records.values();
        records.filter(|it| it.is_own_group && it.seated).filter_map(|it| it.id).collect()
    }

    /// This member's other devices that have said that they know of this group.
    fn other_devices(&mut self) -> Result<Vec<DeviceCard>> {
        let (member, own) =
            (self.groups.cx.secrets.keyring.member().clone(), self.groups.cx.device());
        let mut directory = self.groups.directory();
        let statements = directory.view().support_of_devices(&member.identity)?;
        let knows = |key| {
            statements.iter().any(|it| it.device == key && it.level >= ENVELOPES && it.is_signed())
        };
        let others = directory.own_devices()?.iter().filter(|it| it.key != own && knows(it.key));
        let others = others.take(ampoule_reduce::MAX_DEVICES - 1).map(|it| it.card.clone());
        let others: Vec<_> = others.collect();
        directory.ready_to_seat(&member, &others)
    }
}
