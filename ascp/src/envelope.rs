//! Layer 1: the signature around a sequence. It parses no grammar.

use ampoule_jose::{Jws, Object, PrivateKey, PublicKey};
use uuid::Uuid;

const SIGNED: &str = "ascp+jws";
const CERTIFICATE_KID: &str = "ascp:cert:";

/// A well-formed signed envelope of one channel, not yet verified.
#[derive(Clone, Debug)]
pub struct Envelope<'a> {
    jws: Jws<'a>,
    signer: Uuid,
}

/// Why an entry is not an envelope that counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum EnvelopeError {
    /// It is not a sound JOSE object.
    #[error(transparent)]
    Jose(#[from] ampoule_jose::Error),
    /// Its `typ` is not ASCP's.
    #[error("its `typ` is not that of an ASCP envelope")]
    WrongType,
    /// Its `kid` is missing or has another form.
    #[error("its `kid` names no certificate")]
    BadKid,
    /// It was signed for another channel.
    #[error("it was signed for another channel")]
    OtherChannel,
}

impl<'a> Envelope<'a> {
    /// Signs `sequence` for `channel` with the key of `certificate`.
    pub fn sign(sequence: &[u8], channel: Uuid, certificate: Uuid, key: &PrivateKey) -> String {
        let header = Object::new().with("typ", SIGNED).with("kid", certificate_kid(certificate));
        Jws::sign(header.with("ascp_channel", channel.to_string()), sequence, key)
    }

    /// Reads an entry of `channel`.
    pub fn parse(entry: &'a [u8], channel: Uuid) -> Result<Self, EnvelopeError> {
        let text = str::from_utf8(entry).map_err(|_| ampoule_jose::Error::Malformed("text"))?;
        let jws = Jws::parse(text)?;
        let header = jws.header();
        if header.text("typ") != Some(SIGNED) {
            return Err(EnvelopeError::WrongType);
        }
        let named = header.get("ascp_channel").map(|id| id.as_str().and_then(|id| id.parse().ok()));
        if named.is_some_and(|named| named != Some(channel)) {
            return Err(EnvelopeError::OtherChannel);
        }
        let signer = header.text("kid").and_then(kid_certificate).ok_or(EnvelopeError::BadKid)?;
        Ok(Self { jws, signer })
    }

    /// The certificate that it says signed it.
    pub fn signer(&self) -> Uuid {
        self.signer
    }

    /// The sequence, if `key` signed it.
    pub fn verify(&self, key: &PublicKey) -> Result<&[u8], EnvelopeError> {
        Ok(self.jws.verify(key)?)
    }

    pub(crate) fn unverified_sequence(&self) -> &[u8] {
        self.jws.unverified_payload()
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
