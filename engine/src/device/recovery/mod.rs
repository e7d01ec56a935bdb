//! What the kit does for a device: certifying and seating it, retiring the old ones, and opening earlier messages.

mod compare;

use ampoule_alsp::LogId;

use ampoule_ascp::{Purpose, Signer};
use ampoule_journal::SigningKey;
pub use compare::Survey;

use crate::device::ascp::{AscpChannels, ChannelsState};
use crate::device::context::Stage;
use crate::device::devices::Devices;
use crate::device::groups::Groups;
use crate::device::replay::Replay;
use crate::directory::{
    agreement_key, device_attributes, member_attributes, seat_key, support_attribute,
};
use crate::index::log_of;
use crate::{Error, Notice, NoticeKind, Remedy, Result};

/// What a device does with the recovery kit.
pub struct Recovery<'a, 't> {
    pub(crate) groups: Groups<'a, 't>,
    pub(crate) channels: &'a mut ChannelsState,
}

impl<'t> Recovery<'_, 't> {
    /// Opens with the kit what this device could not, and returns how many messages that adds.
    pub fn backfill(&mut self, authority: &SigningKey) -> Result<u64> {
        self.groups.cx.check_authority(authority)?;
        let before = self.count_readable()?;
        for group in self.groups.journals() {
            Replay::new(self.groups.reborrow()).rebuild(group.id, Some(authority))?;
        }
        self.ascp().pass_channels_on(authority)?;
        Ok(self.count_readable()?.saturating_sub(before))
    }

    /// Publishes the post-quantum key of a kit that the first release has made: in the directory, and in this device's
    /// groups. Returns false if the directory had it.
    pub fn upgrade_kit(&mut self, authority: &SigningKey) -> Result<bool> {
        self.groups.cx.check_authority(authority)?;
        self.groups.directory().enable_post_quantum();
        let is_new = self.groups.directory().publish_kit_card(authority)?;
        let seated = self.groups.state.records.values().filter(|record| record.seated);
        for group in seated.filter_map(|record| record.id).collect::<Vec<_>>() {
            self.groups.introduce_kit(group)?;
        }
        Ok(is_new)
    }

    /// Ends a recovery. If that has had no relay, it takes its seats now. The old devices are then cut
    /// off at the first sync, or with `cut_now` at once: a cut made from a stale bundle voids what they
    /// have done since.
    pub fn finish_recovery(&mut self, cut_now: bool) -> Result<()> {
        if self.groups.cx.profile.certificate.is_none() {
            self.take_seats()?;
        }
        self.cut_predecessors(|_| cut_now)?;
        self.groups.renewals().review()?;
        self.groups.settle_names()?;
        self.groups.cx.profile.stage = Stage::Ready;
        self.groups.cx.save_profile()
    }

    /// Takes the next step that waits for a full sync with the relay. Returns whether there was one.
    pub(crate) fn advance(&mut self, is_whole: impl Fn(LogId) -> bool) -> Result<bool> {
        let profile = &mut self.groups.cx.profile;
        if self.groups.cx.kit.is_some_and(|kit| kit.rehearsal) {
            return Ok(false);
        } else if profile.certificate.is_none() {
            return self.take_seats().map(|()| true);
        } else if profile.introduction.take().is_some() {
            if profile.stage == Stage::Joining {
                profile.stage = Stage::Ready;
            }
            if std::mem::take(&mut profile.retiring) {
                self.report_survivors()?;
            }
            self.groups.cx.save_profile()?;
        }
        self.cut_predecessors(is_whole)
    }

    /// Reports each other device that the kit has certified and that is still in the directory. A bundle may lack
    /// such devices, and only the kit can withdraw them.
    fn report_survivors(&mut self) -> Result<()> {
        for device in
            self.devices().list()?.iter().filter(|it| !it.current && it.linked_by.is_none())
        {
            let id = &device.id;
            let text =
                format!("your device {id} is newer than the bundle, and is still in the directory");
            let notice = Notice::new(NoticeKind::StraySeat, None, &text).about(id);
            self.groups.cx.add_notice(notice.with_remedy(Remedy::RemoveDeviceWithKit))?;
        }
        Ok(())
    }

    /// Cuts off the devices that a recovery retired, in each group where that is due and whose log is whole.
    /// Returns whether there was such a group.
    fn cut_predecessors(&mut self, is_whole: impl Fn(LogId) -> bool) -> Result<bool> {
        let due = self
            .groups
            .state
            .records
            .iter()
            .filter(|(log, record)| record.cut_due && is_whole(**log));
        let due: Vec<_> = due.filter_map(|(_, record)| record.id).collect();
        for &group in &due {
            self.groups
                .update_group(group, |participant, env| participant.cut_predecessors(env))?;
            self.groups.record(log_of(group), |record| record.cut_due = false)?;
        }
        Ok(!due.is_empty())
    }

    /// Has the authority key certify this device and seat it in every group.
    fn take_seats(&mut self) -> Result<()> {
        let kit = self.groups.cx.kit.ok_or_else(|| Error::damaged("this device's certificate"))?;
        let retire = self.groups.cx.profile.stage == Stage::Recovering { retire: true };
        let active = self.groups.directory().active_certificate(&kit.authority)?;
        let (mut old, receiving) = (
            self.groups.directory().view().0.certificates(&active.identity)?,
            agreement_key(&kit.authority).public(),
        );
        let has_received = old.iter().any(|certificate| certificate.key == receiving);
        old.retain(|it| retire && it.ancestors.last() == Some(&active.id) && it.key != receiving);
        let members = if old.is_empty() { Vec::new() } else { self.ascp().owned_members()? };
        let latest = old.iter().map(|certificate| certificate.declared).max();

        self.groups.directory().enable_post_quantum();
        let (keyring, key) = (&self.groups.cx.secrets.keyring, self.groups.cx.key.public());
        let member = member_attributes(keyring.member())?;
        let mut device = device_attributes(&keyring.card(), None)?;
        device.push(support_attribute(keyring.device()));
        let signer = Signer { identity: active.identity.id, certificate: active.id, key: &kit.key };
        let (certificate, entry) =
            self.groups.directory().write_directory(signer, latest, |draft| {
                old.iter().for_each(|certificate| draft.withdraw(certificate.id, &[]));
                draft.annotate(active.id, member);
                if !has_received {
                    draft.certify("kit agreement", &receiving, &[Purpose::KeyAgreement]);
                }
                let certificate = draft.certify("device", &key, &[Purpose::Auth, Purpose::Assert]);
                draft.annotate(certificate, device);
                certificate
            })?;
        (self.groups.cx.profile.certificate, self.groups.cx.profile.introduction) =
            (Some(certificate), Some(entry));
        let retired = old.iter().filter_map(|certificate| seat_key(&certificate.key));
        self.groups.cx.profile.removed.extend(retired.map(|key| (key, Vec::new())));
        let keyring = self.groups.cx.secrets.keyring.clone();
        // The kit's card goes first, since others wait only for the device's.
        if keyring.is_post_quantum() {
            self.groups.directory().publish_kit_card(&kit.authority)?;
        }
        self.groups.directory().declare_agreement_keys(
            active.identity.id,
            certificate,
            &keyring,
        )?;
        self.ascp().confirm_members(&members)?;
        self.ascp().pass_channels_on(&kit.authority)?;

        for group in
            self.groups.state.records.values().filter_map(|record| record.id).collect::<Vec<_>>()
        {
            let is_declined = crate::Consent::new(self.groups.reborrow()).has_refused(group)?;
            self.groups.record(log_of(group), |record| record.is_declined = is_declined)?;
            if is_declined
                || self.groups.state.records.get(&log_of(group)).is_some_and(|it| it.is_own_group)
            {
                continue;
            }
            self.groups.update_group(group, |participant, env| {
                participant.recover(env, &kit.authority, retire)
            })?;
            self.groups.record(log_of(group), |record| record.cut_due = retire)?;
        }
        self.groups.cx.save_profile()
    }

    /// Fails unless `authority` is the key of this device's member.
    pub fn check_authority(&self, authority: &SigningKey) -> Result<()> {
        self.groups.cx.check_authority(authority)
    }

    fn devices(&mut self) -> Devices<'_, 't> {
        Devices { groups: self.groups.reborrow(), channels: self.channels }
    }

    fn ascp(&mut self) -> AscpChannels<'_, 't> {
        AscpChannels { directory: self.groups.directory(), state: self.channels }
    }
}

impl super::DeviceTransaction<'_, '_> {
    pub(crate) fn is_finished_rehearsal(&mut self) -> bool {
        let cx = self.cx();
        cx.kit.is_some_and(|kit| kit.rehearsal) && cx.profile.stage == Stage::Ready
    }
}
