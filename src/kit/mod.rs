//! The recovery kit: the only place where a member's authority key is kept.

mod armour;
pub(crate) mod shares;
pub(crate) mod strength;

use std::path::Path;
use std::str::FromStr;
use std::time::SystemTime;
use std::{fmt, io};

use ampoule_ascp::{Protection, RecoveryError, UserKeyEnvelope};
use ampoule_jose::{Curve, Object, PrivateKey, base64url};
use ampoule_journal::{Secret, SigningKey};
use armour::{EM_DASH, EN_DASH, Flaw};
use rand_core::CryptoRng;
use serde::{Deserialize, Serialize};
pub use shares::KitShare;
use zeroize::Zeroizing;

use crate::engine::private_key;
use crate::link::Route;
use crate::shell::files;
use crate::{Error, ErrorKind, Result, decode_text};

const VERSION: u32 = 1;
const CHECKSUM_LEN: usize = 8;
const LINE_LEN: usize = 64;

/// A kit has about 2 KB. The limit leaves room for an e-mail that a kit or a share was pasted into.
const MAX_FILE_LEN: usize = 1024 * 1024;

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

/// The text of a kit or a share. What is neither UTF-8 nor UTF-16 may be a code page, in which the block is ASCII.
pub(crate) fn text_of(bytes: &[u8]) -> Zeroizing<String> {
    let bytes = &bytes[..bytes.len().min(MAX_FILE_LEN)];
    let text = decode_text(bytes).unwrap_or_else(|| encoding_rs::WINDOWS_1252.decode(bytes).0);
    Zeroizing::new(text.into_owned())
}

pub(crate) fn read_file(verb: &str, path: &Path) -> Result<Zeroizing<Vec<u8>>> {
    files::read_secret(path, MAX_FILE_LEN as u64).map_err(|why| Error::file(verb, path, why))
}

/// Writes a new file. `what` is "kit" or "share".
pub(crate) fn write_file(what: &str, path: &Path, bytes: &[u8]) -> Result<()> {
    files::create(path, bytes).map_err(|why| match why.kind() {
        io::ErrorKind::AlreadyExists => taken(what, path),
        _ => Error::file(&format!("write the {what} to"), path, why),
    })
}

pub(crate) fn taken(what: &str, path: &Path) -> Error {
    let path = path.display();
    ErrorKind::AlreadyExists
        .because(format!("{path} exists, and a {what} overwrites nothing; choose another file"))
}

fn with_checksum(value: &impl Serialize) -> Result<Zeroizing<Vec<u8>>, fmt::Error> {
    let mut body = Zeroizing::new(rmp_serde::to_vec(value).map_err(|_| fmt::Error)?);
    let hash = blake3::hash(&body);
    body.extend(&hash.as_bytes()[..CHECKSUM_LEN]);
    Ok(body)
}

/// What comes before the checksum, if that is right.
fn checked(bytes: &[u8]) -> Option<&[u8]> {
    let (body, checksum) = bytes.split_last_chunk::<CHECKSUM_LEN>()?;
    blake3::hash(body).as_bytes().starts_with(checksum).then_some(body)
}

/// Drops whitespace at the end of a passphrase. It comes from the file or the shell, and the user cannot see it.
pub(crate) fn typed(passphrase: &str) -> &str {
    passphrase.trim_end()
}

fn damaged() -> Error {
    ErrorKind::BadKit.because("the kit is damaged or cut short; use another copy of it")
}
