//! The recovery kit: the only place where a member's authority key is kept.

use std::fmt;
use std::str::FromStr;
use std::time::SystemTime;

use ampoule_ascp::{Protection, RecoveryError, UserKeyEnvelope};
use ampoule_jose::{Curve, Object, PrivateKey, base64url};
use ampoule_journal::{Secret, SigningKey};
use rand_core::CryptoRng;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::engine::private_key;
use crate::link::Route;
use crate::{Error, ErrorKind, Result};

const BEGIN: &str = "-----BEGINAMPOULEKIT";
const END: &str = "-----ENDAMPOULEKIT-----";
const VERSION: u32 = 1;
const CHECKSUM_LEN: usize = 8;
const LINE_LEN: usize = 64;

/// A recovery kit, still locked by its passphrase. Its text is what the kit file holds.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Kit {
    pub(crate) identity: String,
    pub(crate) route: Route,
    /// ASCP's recovery key.
    recovery: PrivateKey,
    /// The `user-key-envelope` around the authority key, as JSON.
    envelope: String,
}

impl Kit {
    pub(crate) fn seal(
        (identity, route): (&str, &Route),
        authority: &SigningKey,
        passphrase: &str,
        now: SystemTime,
        rng: &mut dyn CryptoRng,
    ) -> Result<Self> {
        if passphrase.trim().is_empty() {
            return Err(
                ErrorKind::InvalidInput.because("the kit's passphrase is empty; choose one")
            );
        }
        let recovery = PrivateKey::generate(Curve::P256, rng);
        let (public, key) = (recovery.public(), private_key(authority));
        let to = (&public, &*format!("jwk#{}", public.thumbprint()));
        let envelope =
            UserKeyEnvelope::seal(&key, Protection::Both(typed(passphrase), to), now.into(), rng);
        let envelope = envelope.map_err(|_| damaged())?.0.to_string();
        Ok(Self { identity: identity.to_owned(), route: route.clone(), recovery, envelope })
    }

    pub(crate) fn unlock(&self, passphrase: &str) -> Result<SigningKey> {
        let envelope = Object::parse(self.envelope.as_bytes()).map_err(|_| damaged())?;
        match UserKeyEnvelope(envelope).open(typed(passphrase), Some(&self.recovery)) {
            Err(RecoveryError::WrongPassphrase) => {
                Err(ErrorKind::WrongPassphrase
                    .because("that is not the kit's passphrase; try again"))
            }
            opened => opened.ok().as_ref().and_then(signing_key).ok_or_else(damaged),
        }
    }
}

/// Converts a key from an envelope to the journal's type. `None` unless it is Ed25519, as an authority key must be.
pub(crate) fn signing_key(key: &PrivateKey) -> Option<SigningKey> {
    let seed = || Secret::filled(|seed| seed.copy_from_slice(&key.expose()));
    (key.public().curve() == Curve::Ed25519).then(|| SigningKey::from_seed(&seed()))
}

impl fmt::Display for Kit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut body = Zeroizing::new(rmp_serde::to_vec(self).map_err(|_| fmt::Error)?);
        let hash = blake3::hash(&body);
        body.extend(&hash.as_bytes()[..CHECKSUM_LEN]);
        writeln!(f, "This is the Ampoule recovery kit of {}.", self.identity)?;
        writeln!(f, "With its passphrase it gives back groups and history.")?;
        writeln!(f, "Keep it away from your devices.\n\n-----BEGIN AMPOULE KIT {VERSION}-----")?;
        for line in Zeroizing::new(base64url::encode(&*body)).as_bytes().chunks(LINE_LEN) {
            writeln!(f, "{}", String::from_utf8_lossy(line))?;
        }
        writeln!(f, "-----END AMPOULE KIT-----")
    }
}

impl FromStr for Kit {
    type Err = Error;

    /// Ignores spaces, line breaks and the `>` of a quoted e-mail, so that a kit survives being pasted.
    fn from_str(text: &str) -> Result<Self> {
        let kept = text.chars().filter(|c| c.is_ascii_graphic() && *c != '>');
        let text = Zeroizing::new(kept.collect::<String>());
        let Some((_, rest)) = text.rsplit_once(BEGIN) else {
            let message = "that is not a recovery kit; give the file that was written on joining";
            return Err(ErrorKind::BadKit.because(message));
        };
        let (version, rest) = rest.split_once("-----").ok_or_else(damaged)?;
        match version.parse() {
            Ok(VERSION) => {}
            Ok(version) if version > VERSION => return Err(Error::newer("kit", version)),
            _ => return Err(damaged()),
        }
        let read = || {
            let bytes = Zeroizing::new(base64url::decode(rest.split_once(END)?.0)?);
            let (body, checksum) = bytes.split_last_chunk::<CHECKSUM_LEN>()?;
            blake3::hash(body).as_bytes().starts_with(checksum).then_some(())?;
            rmp_serde::from_slice(body).ok()
        };
        read().ok_or_else(damaged)
    }
}

/// Drops whitespace at the end of a passphrase. It comes from the file or the shell, and the user cannot see it.
pub(crate) fn typed(passphrase: &str) -> &str {
    passphrase.trim_end()
}

fn damaged() -> Error {
    ErrorKind::BadKit.because("the kit is damaged or cut short; use another copy of it")
}
