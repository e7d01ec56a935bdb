//! A device's way out: logging out, the removal that another device then makes, and learning of one's own removal.
//!
//! A device can neither withdraw its own certificate nor cut its own seats. So it says in the directory that it has logged
//! out. Relays refuse it from then on, and the nearest device above it removes it in the usual way.

use ampoule_journal::{PublicKey, SigningKey};

use super::Devices;
use crate::device::context::Stage;
use crate::device::directory::{device_id, is_beneath};
use crate::directory::{ListedDevice, logout_attribute};
use crate::history::news::StoredEvent;
use crate::{ErrorKind, Notice, NoticeKind, Remedy, Result};

/// The key of each device whose logout the user has been asked to complete with the kit.
const REPORTED: &[u8] = b"~O";

/// The key of each device whose logout this one has completed.
const COMPLETED: &[u8] = b"~Q";

/// What is left to do after a device has logged out.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Logout {
    /// The id of the device that has logged out.
    pub device: String,
    /// The device that takes its seats away at its next sync.
    pub completed_by: Option<String>,
    /// Whether it keeps its seats until it is removed with the kit, since no device stands above it. Its keys are gone
    /// either way.
    pub needs_kit: bool,
}

impl Devices<'_, '_> {
    /// Says in the directory that this device has logged out. It fails while a message has not been sent.
    pub fn log_out(&mut self) -> Result<Logout> {
        let (device, is_removed) = (self.device_id(), self.is_removed());
        let own = match self.groups.directory().own_listing() {
            Ok(own) if own.is_logged_out || !is_removed => own,
            Err(error) if !is_removed => return Err(error),
            _ => return Ok(Logout { device, completed_by: None, needs_kit: false }),
        };
        if !own.is_logged_out {
            self.check_all_sent()?;
            let after = Some(own.certificate.declared);
            self.groups.directory().write_as_device(after, |draft| {
                draft.annotate(own.certificate.id, vec![logout_attribute()])
            })?;
            self.groups.cx.profile.is_logged_out = true;
            self.groups.cx.save_profile()?;
        }
        let completed_by = remover_of(&own, self.groups.directory().own_devices()?).map(device_id);
        Ok(Logout { device, needs_kit: completed_by.is_none(), completed_by })
    }

    /// Fails if the relay has refused what this device wrote in the directory, which may be its logout.
    pub fn check_logout_taken(&mut self) -> Result<()> {
        if self.groups.directory().state.is_refused && !self.is_removed() {
            let error = ErrorKind::Refused.because("the relay takes no more from this member today, and so not the logout; try again later");
            return Err(error.with_remedy(Remedy::WipeHome));
        }
        Ok(())
    }

    /// Whether this device is known to be out of the organisation.
    pub fn is_removed(&self) -> bool {
        self.groups.cx.profile.is_removed
    }

    /// Removes the devices that have logged out, where that falls to this one. The devices that they linked stay. Call it only
    /// with all that the relay has, so that the cuts keep their last messages.
    pub(crate) fn complete_logouts(&mut self) -> Result<()> {
        if !self.groups.directory().own_devices()?.iter().any(|it| it.is_logged_out) {
            return Ok(());
        }
        let (own, devices) =
            (self.groups.cx.device(), self.groups.directory().own_devices()?.to_vec());
        for gone in devices.iter().rev().filter(|it| it.is_logged_out && it.key != own) {
            let id = device_id(gone.key);
            match remover_of(gone, &devices) {
                Some(remover) if remover == own && !self.is_removed() => {
                    let listed = self.groups.directory().devices_beneath(gone.key)?;
                    let kept: Vec<_> = listed.iter().map(|it| device_id(it.key)).collect();
                    self.remove_device(&id, &kept, None)?;
                    self.groups
                        .cx
                        .tables
                        .meta
                        .put([COMPLETED, gone.key.as_bytes()].concat(), [])?;
                }
                Some(_) => {}
                None => {
                    let row = [REPORTED, gone.key.as_bytes()].concat();
                    if self.groups.cx.tables.meta.get(&row)?.is_none() {
                        self.groups.cx.tables.meta.put(row, [])?;
                        let text =
                            format!("your device {id} has logged out, and still has its seats");
                        let notice = Notice::new(NoticeKind::StraySeat, None, &text).about(&id);
                        self.groups
                            .cx
                            .add_notice(notice.with_remedy(Remedy::RemoveDeviceWithKit))?;
                    }
                }
            }
        }
        Ok(())
    }

    /// If `gone` has logged out, removes the devices that its logout left in place, except those in `keep`. Otherwise a thief
    /// could link a device, log the stolen one out, and keep the new one. Returns whether `gone` had logged out.
    pub(super) fn remove_heirs(
        &mut self,
        (gone, heirs): (PublicKey, &[PublicKey]),
        keep: &[String],
        authority: Option<&SigningKey>,
    ) -> Result<bool> {
        if self.groups.cx.tables.meta.get(&[COMPLETED, gone.as_bytes()].concat())?.is_none() {
            return Ok(false);
        }
        let kept = keep.iter().map(|id| Ok(self.groups.directory().find_device(id)?.key));
        let kept = kept.collect::<Result<Vec<_>>>()?;
        for heir in heirs.iter().filter(|heir| !kept.contains(heir)) {
            if self.groups.directory().own_devices()?.iter().any(|it| it.key == *heir) {
                self.remove_device(&device_id(*heir), keep, authority)?;
            }
        }
        Ok(true)
    }

    /// Takes the relay's word on whether this device is removed. The directory's word, if it has one, counts for more.
    pub(crate) fn note_removal(&mut self, says_relay: bool) -> Result<()> {
        let certificate = self
            .groups
            .cx
            .profile
            .certificate
            .filter(|_| self.groups.cx.profile.stage == Stage::Ready);
        let Some(certificate) = certificate else { return Ok(()) };
        let has_ended = self
            .groups
            .directory()
            .view()
            .0
            .certificate(certificate)?
            .is_some_and(|it| it.ended.is_some());
        let (cx, is_removed) = (&mut self.groups.cx, says_relay || has_ended);
        if std::mem::replace(&mut cx.profile.is_removed, is_removed) == is_removed {
            return Ok(());
        }
        cx.save_profile()?;
        if is_removed { cx.publish(StoredEvent::DeviceRemoved) } else { Ok(()) }
    }

    fn check_all_sent(&mut self) -> Result<()> {
        for group in self.groups.list().into_iter().filter(|group| group.seated) {
            if !crate::Messages::new(self.groups.reborrow()).outbox(group.id)?.is_empty() {
                let message =
                    format!("messages to {} have not been sent yet; try again later", group.name);
                return Err(ErrorKind::NotYet
                    .because(message)
                    .about(group.name)
                    .with_remedy(Remedy::WipeHome));
            }
        }
        Ok(())
    }
}

/// The nearest of `devices` above `gone` that is still in use.
fn remover_of(gone: &ListedDevice, devices: &[ListedDevice]) -> Option<PublicKey> {
    let above = devices.iter().filter(|it| !it.is_logged_out && is_beneath(gone, it.key));
    above.max_by_key(|it| it.card.lineage.len()).map(|it| it.key)
}
