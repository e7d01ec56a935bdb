//! Layer 1: the signature around a sequence, and the encryption around that.
//!
//! This layer parses no grammar and knows no members. It reports the ids of keys, and its caller looks them up.

use ampoule_jose::{Error as JoseError, Jwe, Jws, Object, PrivateKey, PublicKey};
use rand_core::CryptoRng;
use sha2::{Digest, Sha256};
use uuid::Uuid;
use zeroize::Zeroizing;

use crate::Time;

const SIGNED: &str = "ascp+jws";
const SEALED: [&str; 2] = ["ascp+jws+jwe", "ascp+jwe"];
const CERTIFICATE_KID: &str = "ascp:cert:";
const KEYFRAME_KID: &str = "ascp:keyframe:";

/// A signed envelope that is longer than this is compressed (Channels §8.5.2).
const MAX_PLAIN_LEN: usize = 200;

/// A well-formed signed envelope of one channel, not yet verified.
#[derive(Clone, Debug)]
pub struct Envelope<'a> {
    jws: Jws<'a>,
    signer: Uuid,
}

/// A well-formed encrypted envelope, not yet opened.
#[derive(Clone, Debug)]
pub struct Sealed {
    jwe: Jwe,
    keyframe: Uuid,
}

/// Why an entry is not a valid envelope.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum EnvelopeError {
    /// It is not a sound JOSE object.
    #[error(transparent)]
    Jose(#[from] JoseError),
    /// Its `typ` does not match its structure, signed or encrypted.
    #[error("its `typ` is not that of such an envelope")]
    WrongType,
    /// Its `kid` is missing, or is not of the kind named.
    #[error("its `kid` names no {0}")]
    BadKid(&'static str),
    /// It was signed for another channel.
    #[error("it was signed for another channel")]
    OtherChannel,
    /// It is only signed, where it should be encrypted too.
    #[error("it is not encrypted, and the channel is")]
    Bare,
    /// It is encrypted, where it should be only signed.
    #[error("it is encrypted, where a signed envelope should be")]
    Encrypted,
}

impl<'a> Envelope<'a> {
    /// Signs `sequence` for `channel` with the key of `certificate`.
    pub fn sign(sequence: &[u8], channel: Uuid, certificate: Uuid, key: &PrivateKey) -> String {
        Jws::sign(header(channel, certificate), sequence, key)
    }

    /// Like `sign`, for a sequence whose statements may have any dates. The header has the time of
    /// signing, and a nonce that makes the envelope differ from any other signing of the same sequence.
    pub fn sign_at(
        sequence: &[u8],
        channel: Uuid,
        (certificate, key): (Uuid, &PrivateKey),
        now: Time,
        rng: &mut dyn CryptoRng,
    ) -> String {
        let header = header(channel, certificate).with("ascp_time", now.to_string());
        Jws::sign(header.with("nonce", format!("{:016x}", rng.next_u64())), sequence, key)
    }

    /// Reads an entry of `channel`, or what a [`Sealed`] one holds.
    pub fn parse(entry: &'a [u8], channel: Uuid) -> Result<Self, EnvelopeError> {
        let jws = match compact(entry)? {
            (text, 3) => Jws::parse(text)?,
            (_, 5) => return Err(EnvelopeError::Encrypted),
            _ => return Err(JoseError::Malformed("number of segments").into()),
        };
        let header = jws.header();
        if header.text("typ") != Some(SIGNED) {
            return Err(EnvelopeError::WrongType);
        }
        let named = header.get("ascp_channel").map(|id| id.as_str().and_then(|id| id.parse().ok()));
        if named.is_some_and(|named| named != Some(channel)) {
            return Err(EnvelopeError::OtherChannel);
        }
        let signer = header.text("kid").and_then(kid_certificate);
        Ok(Self { signer: signer.ok_or(EnvelopeError::BadKid("certificate"))?, jws })
    }

    /// The certificate that it says signed it.
    pub fn signer(&self) -> Uuid {
        self.signer
    }

    /// When it says it was signed, if it does.
    pub fn time(&self) -> Option<Time> {
        Time::parse(self.jws.header().text("ascp_time")?)
    }

    /// A hash that all copies of it share, however they are encrypted.
    pub fn digest(&self) -> [u8; 32] {
        Sha256::digest(self.jws.signed_segments()).into()
    }

    /// The sequence, if `key` signed it.
    pub fn verify(&self, key: &PublicKey) -> Result<&[u8], EnvelopeError> {
        Ok(self.jws.verify(key)?)
    }

    /// Whether its sequence declares `id`. The signature is not checked.
    #[doc(hidden)]
    pub fn declares(&self, id: Uuid) -> bool {
        let text = String::from_utf8_lossy(self.unverified_sequence());
        let is_wanted =
            |it: &crate::Statement| matches!(it.body, crate::Body::Declare { .. }) && it.uuid == id;
        text.contains(&id.to_string())
            && crate::parse(self.unverified_sequence())
                .is_ok_and(|statements| statements.iter().any(is_wanted))
    }

    pub(crate) fn unverified_sequence(&self) -> &[u8] {
        self.jws.unverified_payload()
    }
}

impl Sealed {
    /// Encrypts a signed envelope under the key of `keyframe`.
    pub fn seal(
        signed: &str,
        keyframe: Uuid,
        key: &[u8; 32],
        rng: &mut dyn CryptoRng,
    ) -> Result<String, EnvelopeError> {
        let header = Object::new().with("typ", SEALED[0]).with("kid", keyframe_kid(keyframe));
        let header = if signed.len() > MAX_PLAIN_LEN { header.with("zip", "DEF") } else { header };
        Ok(Jwe::seal(header, signed.as_bytes(), key, rng)?.to_compact())
    }

    /// Reads an entry of an encrypted channel.
    pub fn parse(entry: &[u8]) -> Result<Self, EnvelopeError> {
        let jwe = match compact(entry)? {
            (_, 3) => return Err(EnvelopeError::Bare),
            (text, _) => Jwe::from_compact(text)?,
        };
        let header = jwe.header();
        match header.text("kid").and_then(kid_keyframe) {
            _ if header.text("typ").is_none_or(|typ| !SEALED.contains(&typ)) => {
                Err(EnvelopeError::WrongType)
            }
            _ if header.text("alg") != Some("dir") => Err(JoseError::Unsupported("`alg`").into()),
            Some(keyframe) => Ok(Self { jwe, keyframe }),
            None => Err(EnvelopeError::BadKid("keyframe")),
        }
    }

    /// The keyframe that its header names, whose key should open it.
    pub fn keyframe(&self) -> Uuid {
        self.keyframe
    }

    /// Its initialisation vector, which no other envelope under that key may have.
    pub fn iv(&self) -> [u8; 12] {
        self.jwe.iv()
    }

    /// What it holds, which is still to be [parsed](Envelope::parse) and verified.
    pub fn open(&self, key: &[u8; 32]) -> Result<Zeroizing<Vec<u8>>, EnvelopeError> {
        Ok(self.jwe.open(key)?)
    }
}

/// The `kid` that names a certificate.
pub fn certificate_kid(certificate: Uuid) -> String {
    format!("{CERTIFICATE_KID}{certificate}")
}

/// The certificate that a `kid` names.
pub fn kid_certificate(kid: &str) -> Option<Uuid> {
    kid.strip_prefix(CERTIFICATE_KID)?.parse().ok()
}

pub(crate) fn keyframe_kid(keyframe: Uuid) -> String {
    format!("{KEYFRAME_KID}{keyframe}")
}

pub(crate) fn kid_keyframe(kid: &str) -> Option<Uuid> {
    kid.strip_prefix(KEYFRAME_KID)?.parse().ok()
}

fn header(channel: Uuid, certificate: Uuid) -> Object {
    let header = Object::new().with("typ", SIGNED).with("kid", certificate_kid(certificate));
    header.with("ascp_channel", channel.to_string())
}

/// An entry as text, and how many segments it has, counted up to six.
fn compact(entry: &[u8]) -> Result<(&str, usize), JoseError> {
    let text = str::from_utf8(entry).map_err(|_| JoseError::Malformed("text"))?;
    Ok((text, text.splitn(6, '.').count()))
}
