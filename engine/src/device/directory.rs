//! A device's use of the directory: writing to it, looking members up, and remembering their keys.

use std::time::Duration;

use ampoule_alsp::LogId;
use ampoule_ascp::{Certificate, Draft, Finding, Signer, Time, fold};
use ampoule_journal::{DeviceCard, MemberCard, PublicKey, SigningKey};
use ampoule_reduce::MAX_DEVICES;
use serde::{Deserialize, Serialize};

use super::DeviceTransaction;
use crate::directory::{private_key, seat_key};
use crate::{Error, ErrorKind, Identity, NoticeKind, Remedy, Result, name};

/// A folded name to its [`Pin`].
const PIN: &[u8] = b"p";

/// How far ahead of its clock a device dates a statement so that it follows its member's last. One
/// clock that is far ahead then does not drag all others along.
const MAX_LEAD: Duration = Duration::from_secs(5 * 60);

/// The key that a name had when this device first met it, or that the user has since confirmed.
#[derive(Serialize, Deserialize)]
struct Pin {
    key: PublicKey,
    verified: bool,
}

impl DeviceTransaction<'_, '_> {
    /// This device's member.
    pub fn whoami(&self) -> Identity {
        let MemberCard { identity, authority, .. } = self.state.secrets.keyring.member();
        Identity { name: identity.clone(), fingerprint: fingerprint(*authority), verified: true }
    }

    /// Looks an identity up. With a fingerprint, confirms that its key in the directory has it, and
    /// trusts that key from now on.
    pub fn verify(&mut self, name: &str, given: Option<&str>) -> Result<Identity> {
        let (card, _) = self.listed(name)?;
        let (name, own) = (name::sanitised(&card.identity), fingerprint(card.authority));
        let digits = |text: &str| text.to_lowercase().replace(|c: char| !c.is_alphanumeric(), "");
        match given.map(digits) {
            Some(given) if given == digits(&own) => {
                self.tables
                    .meta
                    .save(&pin_row(&name), &Pin { key: card.authority, verified: true })?;
            }
            Some(given) if given.len() != digits(&own).len() => {
                let message = "a fingerprint has 40 hex digits; ask its owner for all of it";
                return Err(ErrorKind::InvalidInput.because(message));
            }
            Some(_) => {
                return Err(ErrorKind::KeyMismatch.because(format!(
                    "the directory's key for {name} has the fingerprint {own}, not the one given; \
                     do not add them until that is explained"
                )));
            }
            None => {}
        }
        let verified = self.check_pin(&card.identity, card.authority)?;
        Ok(Identity { name, fingerprint: own, verified })
    }

    /// The cards with which to add `name` to a group. Its key is trusted on first use.
    pub(super) fn look_up(&mut self, name: &str) -> Result<(MemberCard, Vec<DeviceCard>)> {
        let (card, devices) = self.listed(name)?;
        self.check_pin(&card.identity, card.authority)?;
        Ok((card, devices))
    }

    /// How to show a member. Whoever adds one states its name, so that is believed only if the key is
    /// the one known for it.
    pub(super) fn label(&mut self, identity: &str, member: PublicKey) -> Result<String> {
        let own = self.state.secrets.keyring.member();
        let known = match self.tables.meta.load::<Pin>(&pin_row(identity))? {
            _ if fold(identity) == fold(&own.identity) => Some(own.authority),
            Some(pin) => Some(pin.key),
            None => {
                let directory = self.directory();
                let key = directory.0.find(identity)?.map(|found| directory.authority(&found));
                let key = key.transpose()?.flatten();
                if let Some(key) = key {
                    self.tables.meta.save(&pin_row(identity), &Pin { key, verified: false })?;
                }
                key
            }
        };
        let name = name::sanitised(identity);
        Ok(if known == Some(member) { name } else { format!("{name}#{:.11}", fingerprint(member)) })
    }

    /// The member's active certificate, if `authority` is its key.
    pub(super) fn active_certificate(&mut self, authority: &SigningKey) -> Result<Certificate> {
        let identity = self.state.identity().to_owned();
        let found =
            self.directory().session_certificate(&identity, &private_key(authority).public())?;
        found.filter(|found| found.id == found.identity.active).ok_or_else(|| {
            ErrorKind::BadKit
                .because(format!("the kit's key is not that of {identity}; give their kit"))
        })
    }

    /// Signs a sequence, dated later than `after`, and adds it to `@references`.
    pub(super) fn write_directory<T>(
        &mut self,
        signer: Signer<'_>,
        after: Option<Time>,
        write: impl FnOnce(&mut Draft<'_>) -> T,
    ) -> Result<(T, String)> {
        let log = self.state.organisation.as_ref().and_then(|organisation| organisation.references);
        let log = log.ok_or_else(unsynced)?;
        let (now, latest) = (self.tables.now, self.directory().0.latest(signer.certificate)?);
        let after = after.max(latest.map(|latest| latest.min((now + MAX_LEAD).into())));
        let mut draft = Draft::new(signer, Time::from(now).after(after), self.tables.rng);
        let (value, entry) = (write(&mut draft), draft.sign(log));
        self.tables.logs.write(log, &self.state.profile.node_id, entry.as_bytes())?;
        self.file(log, entry.as_bytes())?;
        Ok((value, entry))
    }

    pub(super) fn file(&mut self, log: LogId, entry: &[u8]) -> Result<()> {
        let filed = self.directory().0.add(log, entry)?;
        self.note_directory_change(&filed)?;
        for finding in filed.findings {
            match &finding {
                Finding::Opened(whose) if fold(whose) != fold(self.state.identity()) => {}
                Finding::Escrow | Finding::Opened(_) => {
                    self.notify(NoticeKind::Escrow, None, finding.to_string())?
                }
                Finding::Replaced(_) => {
                    self.notify(NoticeKind::KeyReplaced, None, finding.to_string())?
                }
                // A device's last entries often cross its removal, so this is no news for users.
                Finding::Late(_) => tracing::debug!("{finding}"),
                _ => self.notify(NoticeKind::Refused, None, finding.to_string())?,
            }
        }
        if self.state.organisation.as_ref().is_none_or(|organisation| organisation.bootstrap == log)
        {
            self.state.organisation = self.directory().0.organisation()?;
        }
        (self.state.own_devices, self.access_changed) = (None, true);
        self.touched.insert(log);
        Ok(())
    }

    fn listed(&mut self, name: &str) -> Result<(MemberCard, Vec<DeviceCard>)> {
        let directory = self.directory();
        let identity = directory.active(name)?.identity;
        let card = directory.member(&identity)?.ok_or_else(|| unfinished(name))?;
        let devices = directory.devices(&identity, card.authority)?.into_iter().take(MAX_DEVICES);
        Ok((card, devices.map(|device| device.card).collect()))
    }

    /// Pins a key that is met for the first time, refuses one that has changed, and says whether the
    /// user has confirmed it.
    pub(super) fn check_pin(&mut self, name: &str, key: PublicKey) -> Result<bool> {
        let (row, own) = (pin_row(name), self.state.secrets.keyring.member());
        let is_own = fold(name) == fold(&own.identity);
        let first = Pin { key: if is_own { own.authority } else { key }, verified: is_own };
        let pin = self.tables.meta.load(&row)?.unwrap_or(first);
        if pin.key != key {
            return Err(key_changed(name));
        }
        self.tables.meta.save(&row, &pin)?;
        Ok(pin.verified || is_own)
    }

    /// The same for any key. One that cannot be a member's has no pin, and replaces none.
    pub(super) fn check_certificate(&mut self, active: &Certificate) -> Result<bool> {
        let name = &active.identity.name;
        match seat_key(&active.key) {
            Some(key) => self.check_pin(name, key),
            None if self.tables.meta.get(&pin_row(name))?.is_some() => Err(key_changed(name)),
            None => Ok(false),
        }
    }
}

pub(crate) fn key_changed(name: &str) -> Error {
    let name = name::sanitised(name);
    ErrorKind::KeyMismatch
        .because(format!("the key of {name} has changed since this device first saw it"))
        .about(name)
        .with_remedy(Remedy::VerifyFingerprint)
}

pub(super) fn unfinished(name: &str) -> Error {
    let name = name::printable(name);
    ErrorKind::UnknownIdentity
        .because(format!("`{name}` has not finished joining; try again later"))
}

pub(super) fn unsynced() -> Error {
    ErrorKind::Unreachable
        .because("this device does not have the directory yet")
        .with_remedy(Remedy::Sync)
}

/// 40 hex digits, in groups of five.
pub(crate) fn fingerprint(authority: PublicKey) -> String {
    let digits = hex::encode(blake3::derive_key("ampoule 1 fingerprint", authority.as_bytes()));
    (0..8).map(|group| &digits[5 * group..][..5]).collect::<Vec<_>>().join("-")
}

fn pin_row(name: &str) -> Vec<u8> {
    [PIN, fold(name).as_bytes()].concat()
}
