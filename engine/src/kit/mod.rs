//! The recovery kit: the only place where a member's authority key is kept.

pub mod armour;
pub mod strength;

use std::fmt;
use std::str::FromStr;
use std::time::SystemTime;

use ampoule_ascp::{Protection, RecoveryError, UserKeyEnvelope, fold};
use ampoule_jose::{Curve, Object, PrivateKey, base64url};
use ampoule_journal::{Secret, SigningKey};
use armour::{EM_DASH, EN_DASH, Flaw};
use rand_core::CryptoRng;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::{Error, ErrorKind, Link, Result, Route, private_key};

const VERSION: u32 = 1;
const CHECKSUM_LEN: usize = 8;
const LINE_LEN: usize = 64;

/// A recovery kit, still locked by its passphrase. Its text is what the kit file holds.
#[derive(Clone, Serialize, Deserialize)]
pub struct Kit {
    /// Whose kit it is.
    pub identity: String,
    /// The way to that member's relay.
    pub route: Route,
    /// ASCP's recovery key.
    recovery: PrivateKey,
    /// The `user-key-envelope` around the authority key, as JSON.
    envelope: String,
}

impl Kit {
    /// Locks an authority key under a passphrase, which takes a moment.
    pub fn seal(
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

    /// Fails unless it is for the identity and the organisation that `link` names.
    pub fn check_is_for(&self, link: &Link) -> Result<()> {
        if fold(&self.identity) == fold(link.identity())
            && self.route.is_of_same_organisation(&link.route)
        {
            return Ok(());
        }
        Err(ErrorKind::BadKit.because(
            "this was begun with another kit, or the kit is for another link; give the right one",
        ))
    }

    /// The error for a relay that turns a kit's key away.
    pub fn unknown_to_relay() -> Error {
        ErrorKind::BadKit.because(
            "the relay does not know the kit's key; give the kit of a join that has finished, and a bundle too if the \
             relay was restored, or ask the operator, who may have suspended you or replaced your keys",
        )
    }

    /// Its authority key.
    pub fn unlock(&self, passphrase: &str) -> Result<SigningKey> {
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
pub fn signing_key(key: &PrivateKey) -> Option<SigningKey> {
    let seed = || Secret::filled(|seed| seed.copy_from_slice(&key.expose()));
    (key.public().curve() == Curve::Ed25519).then(|| SigningKey::from_seed(&seed()))
}

impl fmt::Display for Kit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let body = with_checksum(self)?;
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

    /// Ignores what mail programs and word processors do to text, so that a kit survives being pasted.
    fn from_str(text: &str) -> Result<Self> {
        let block = armour::find(text, "KIT").map_err(|flaw| match flaw {
            Flaw::Absent if armour::find(text, "SHARE").is_ok() => ErrorKind::BadKit
                .because("that is one share of a kit; combine it with the others first"),
            Flaw::Absent => ErrorKind::BadKit
                .because("that is not a recovery kit; give the file that was written on joining"),
            Flaw::Damaged => damaged(),
        })?;
        if block.version > VERSION {
            return Err(Error::newer("kit", block.version));
        }
        // The body has dashes of its own. Those at its end run into the marker's, and two may have been set as one long
        // one. The checksum says which reading is right.
        let readings = [("-", "--"), ("--", "---"), ("-", "---"), ("--", "--")]
            .into_iter()
            .flat_map(|dashes| ["", "-", "--", "---", "----"].map(|end| (dashes, end)));
        let read = |((en, em), end): ((&str, &str), &str)| {
            let text = Zeroizing::new(
                Zeroizing::new(block.body.replace(EN_DASH, en)).replace(EM_DASH, em) + end,
            );
            rmp_serde::from_slice(checked(&Zeroizing::new(base64url::decode(&text)?))?).ok()
        };
        readings.filter(|_| block.version == VERSION).find_map(read).ok_or_else(damaged)
    }
}

/// A value's encoding, followed by a checksum.
pub fn with_checksum(value: &impl Serialize) -> Result<Zeroizing<Vec<u8>>, fmt::Error> {
    let mut body = Zeroizing::new(rmp_serde::to_vec(value).map_err(|_| fmt::Error)?);
    let hash = blake3::hash(&body);
    body.extend(&hash.as_bytes()[..CHECKSUM_LEN]);
    Ok(body)
}

/// What comes before the checksum, if that is right.
pub fn checked(bytes: &[u8]) -> Option<&[u8]> {
    let (body, checksum) = bytes.split_last_chunk::<CHECKSUM_LEN>()?;
    blake3::hash(body).as_bytes().starts_with(checksum).then_some(body)
}

/// Drops whitespace at the end of a passphrase. It comes from the file or the shell, and the user cannot see it.
pub fn typed(passphrase: &str) -> &str {
    passphrase.trim_end()
}

fn damaged() -> Error {
    ErrorKind::BadKit.because("the kit is damaged or cut short; use another copy of it")
}
