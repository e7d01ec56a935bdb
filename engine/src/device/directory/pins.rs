//! Looking members up, and remembering the key that each name had when this device first met it.

use ampoule_ascp::{Certificate, fold};
use ampoule_journal::{DeviceCard, MemberCard, PublicKey};
use ampoule_reduce::MAX_DEVICES;
use serde::{Deserialize, Serialize};
use unicode_normalization::UnicodeNormalization;

use super::{Directory, fingerprint, key_changed, unfinished};
use crate::directory::seat_key;
use crate::{ErrorKind, Identity, PersonState, Remedy, Result, name};

/// A folded name to its [`Pin`].
const PIN: &[u8] = b"p";

/// The key that a name had when this device first met it, or that the user has since confirmed.
#[derive(Serialize, Deserialize)]
struct Pin {
    key: PublicKey,
    verified: bool,
}

impl Directory<'_, '_> {
    /// This device's member.
    pub fn whoami(&self) -> Identity {
        let MemberCard { identity, authority, .. } = self.cx.secrets.keyring.member();
        Identity { name: identity.clone(), fingerprint: fingerprint(*authority), verified: true }
    }

    /// Looks an identity up. With a fingerprint, confirms that its key in the directory has it, and
    /// trusts that key from now on.
    pub(crate) fn verify(&mut self, name: &str, given: Option<&str>) -> Result<Identity> {
        let (card, _) = self.listed(name)?;
        let (name, own) = (name::sanitised(&card.identity), fingerprint(card.authority));
        let digits = |text: &str| text.to_lowercase().replace(|c: char| !c.is_alphanumeric(), "");
        match given.map(digits) {
            Some(given) if given == digits(&own) => {
                self.cx
                    .tables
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

    /// The cards of `name`. Its key is trusted on first use.
    pub(crate) fn look_up(&mut self, name: &str) -> Result<(MemberCard, Vec<DeviceCard>)> {
        let (card, devices) = self.listed(name)?;
        self.check_pin(&card.identity, card.authority)?;
        Ok((card, devices))
    }

    /// The same, to give it a seat. It must be in the organisation. Keys that the operator has put in the place of
    /// earlier ones must have been confirmed, since they may be the operator's own.
    pub(crate) fn look_up_to_seat(&mut self, name: &str) -> Result<(MemberCard, Vec<DeviceCard>)> {
        let identity = self.view().active(name)?.identity;
        let (state, shown) = (self.view().state(&identity)?, name::sanitised(&identity.name));
        if state != PersonState::Active {
            let message = format!("the operator has {state} {shown}; ask the operator");
            return Err(ErrorKind::NotPermitted.because(message).about(shown));
        }
        let (card, listed) = self.listed(name)?;
        let devices = self.ready_to_seat(&card, &listed)?;
        if devices.is_empty() && !listed.is_empty() {
            return Err(unfinished(name));
        } else if !self.check_pin(&card.identity, card.authority)? && identity.rebound {
            let error =
                ErrorKind::KeyMismatch.because(format!("the operator has given {shown} new keys"));
            return Err(error.about(shown).with_remedy(Remedy::VerifyFingerprint));
        }
        Ok((card, devices))
    }

    /// Whether `text` is or looks like the name of an identity that is not `member`.
    pub(crate) fn is_anothers_name(&mut self, text: &str, member: PublicKey) -> Result<bool> {
        let text: String = text.trim().nfkc().collect();
        for name in self.names()?.original_of(&text)?.into_iter().chain([text]) {
            if self.view().authority_of(&name)?.is_some_and(|other| other != member) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Forgets which key this device's own name had.
    pub(crate) fn unpin_own_name(&mut self) -> Result<()> {
        self.cx.tables.meta.remove(&pin_row(self.cx.identity()))
    }

    /// How to show a member. Whoever adds one states its name, so that is believed only if the key is
    /// the one known for it. A name that looks like an earlier one is marked too.
    pub(crate) fn label(&mut self, identity: &str, member: PublicKey) -> Result<String> {
        let own = self.cx.secrets.keyring.member();
        let known = match self.cx.tables.meta.load::<Pin>(&pin_row(identity))? {
            _ if fold(identity) == fold(&own.identity) => Some(own.authority),
            Some(pin) => Some(pin.key),
            None => {
                let directory = self.view();
                let key = directory.0.find(identity)?.map(|found| directory.authority(&found));
                let key = key.transpose()?.flatten();
                if let Some(key) = key {
                    self.cx.tables.meta.save(&pin_row(identity), &Pin { key, verified: false })?;
                }
                key
            }
        };
        let is_plain = known == Some(member)
            && (member == self.cx.member() || self.names()?.original_of(identity)?.is_none());
        let name = name::sanitised(identity);
        Ok(if is_plain { name } else { format!("{name}#{:.11}", fingerprint(member)) })
    }

    /// Takes the word of another of this member's devices that `key` is verified. A different pin stays as it is.
    pub(crate) fn confirm_pin(&mut self, name: &str, key: PublicKey) -> Result<()> {
        match self.cx.tables.meta.load::<Pin>(&pin_row(name))? {
            Some(pin) if pin.key != key => Ok(()),
            _ => self.cx.tables.meta.save(&pin_row(name), &Pin { key, verified: true }),
        }
    }

    pub(crate) fn listed(&mut self, name: &str) -> Result<(MemberCard, Vec<DeviceCard>)> {
        let directory = self.view();
        let identity = directory.active(name)?.identity;
        let card = directory.member(&identity)?.ok_or_else(|| unfinished(name))?;
        let devices = directory.devices(&identity, card.authority)?.into_iter();
        let devices = devices.filter(|device| !device.is_logged_out).take(MAX_DEVICES);
        Ok((card, devices.map(|device| device.card).collect()))
    }

    /// Pins a key that is met for the first time, refuses one that has changed, and says whether the
    /// user has confirmed it.
    pub(crate) fn check_pin(&mut self, name: &str, key: PublicKey) -> Result<bool> {
        let (row, own) = (pin_row(name), self.cx.secrets.keyring.member());
        let is_own = fold(name) == fold(&own.identity);
        let first = Pin { key: if is_own { own.authority } else { key }, verified: is_own };
        let pin = self.cx.tables.meta.load(&row)?.unwrap_or(first);
        if pin.key != key {
            return Err(key_changed(name));
        }
        self.cx.tables.meta.save(&row, &pin)?;
        Ok(pin.verified || is_own)
    }

    /// Like `check_pin`, for a certificate with any type of key. A key that cannot be a member's is never pinned,
    /// and is refused if the name has a pin already.
    pub(crate) fn check_certificate(&mut self, active: &Certificate) -> Result<bool> {
        let name = &active.identity.name;
        match seat_key(&active.key) {
            Some(key) => self.check_pin(name, key),
            None if self.cx.tables.meta.get(&pin_row(name))?.is_some() => Err(key_changed(name)),
            None => Ok(false),
        }
    }
}

fn pin_row(name: &str) -> Vec<u8> {
    [PIN, fold(name).as_bytes()].concat()
}
