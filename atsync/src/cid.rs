//! Content identifiers. They are kept as bytes, since nearly all have one form and are only compared and copied.

use std::fmt;
use std::str::FromStr;

use ::cid::serde::CID_SERDE_PRIVATE_IDENTIFIER;
use serde::de::{self, Deserializer, Visitor};
use serde::{Deserialize, Serialize, Serializer};
use sha2::{Digest as _, Sha256};

use crate::{Error, Result};

/// Version 1, DAG-CBOR, SHA-256 and its length.
const USUAL: [u8; 4] = [0x01, 0x71, 0x12, 0x20];
const USUAL_LEN: usize = USUAL.len() + 32;

/// Room for any codec with a hash of 512 bits.
const MAX_LEN: usize = 78;

const MALFORMED: Error = Error::Malformed("a CID");

pub(crate) type Digest = [u8; 32];

/// The hash of a block, with its codec.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Cid {
    len: u8,
    /// As in a link: a zero, and then the binary form.
    link: [u8; 1 + MAX_LEN],
}

impl Cid {
    /// The CID of a block of CBOR.
    pub fn of(block: &[u8]) -> Self {
        let mut cid = Self::from_checked(&USUAL);
        cid.link[1 + USUAL.len()..1 + USUAL_LEN].copy_from_slice(&Sha256::digest(block));
        Self { len: USUAL_LEN as u8, ..cid }
    }

    /// Splits a binary CID off the front.
    pub(crate) fn take(bytes: &mut &[u8]) -> Result<Self> {
        let mut rest = *bytes;
        let len = match bytes.starts_with(&USUAL) {
            true => USUAL_LEN,
            false => ::cid::Cid::read_bytes(&mut rest).map_err(|_| MALFORMED)?.encoded_len(),
        };
        bytes.split_off(..len).filter(|_| len <= MAX_LEN).map(Self::from_checked).ok_or(MALFORMED)
    }

    pub(crate) fn as_link(&self) -> &[u8] {
        &self.link[..=self.len.into()]
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.as_link()[1..]
    }

    /// The library's form.
    pub(crate) fn parsed(&self) -> ::cid::Cid {
        ::cid::Cid::try_from(self.as_bytes()).unwrap_or_default()
    }

    /// Its digest, if that is SHA-256. No other can be checked.
    pub(crate) fn digest(&self) -> Option<Digest> {
        let (_, digest) = self.as_bytes().split_last_chunk()?;
        let is_sha =
            |hash: &::cid::multihash::Multihash<64>| (hash.code(), hash.size()) == (0x12, 32);
        (self.is_structural() || is_sha(self.parsed().hash())).then_some(*digest)
    }

    /// Whether it has the one form that links to commits and nodes may have.
    pub(crate) fn is_structural(&self) -> bool {
        self.link[1..].starts_with(&USUAL)
    }

    /// Checks `block` against this CID, and returns the digest. Returns `None` if the hash is of a sort
    /// that cannot be checked.
    pub(crate) fn check(&self, block: &[u8]) -> Result<Option<Digest>> {
        match self.digest() {
            Some(digest) if Sha256::digest(block) != digest => {
                Err(Error::AlteredBlock(Box::new(*self)))
            }
            digest => Ok(digest),
        }
    }

    fn from_checked(bytes: &[u8]) -> Self {
        let mut link = [0; 1 + MAX_LEN];
        link[1..=bytes.len()].copy_from_slice(bytes);
        Self { len: bytes.len() as u8, link }
    }
}

impl std::hash::Hash for Cid {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        state.write(self.as_bytes());
    }
}

impl FromStr for Cid {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let cid = text.parse::<::cid::Cid>().ok().filter(|cid| cid.to_string() == text);
        Self::take(&mut &cid.ok_or(MALFORMED)?.to_bytes()[..])
    }
}

impl fmt::Display for Cid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.parsed(), f)
    }
}

impl fmt::Debug for Cid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Serialize for Cid {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_newtype_struct(
            CID_SERDE_PRIVATE_IDENTIFIER,
            serde_bytes::Bytes::new(self.as_bytes()),
        )
    }
}

/// The library's own reader ignores bytes that follow a CID, which would give a link two encodings.
impl<'de> Deserialize<'de> for Cid {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_newtype_struct(CID_SERDE_PRIVATE_IDENTIFIER, Link)
    }
}

pub(crate) struct Link;

impl<'de> Visitor<'de> for Link {
    type Value = Cid;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a link")
    }

    fn visit_newtype_struct<D: Deserializer<'de>>(self, from: D) -> Result<Cid, D::Error> {
        from.deserialize_bytes(self)
    }

    /// Accepts only borrowed bytes. Bytes of indefinite length are never borrowed, and so are refused.
    fn visit_borrowed_bytes<E: de::Error>(self, mut bytes: &'de [u8]) -> Result<Cid, E> {
        Cid::take(&mut bytes)
            .ok()
            .filter(|_| bytes.is_empty())
            .ok_or_else(|| E::custom("not a CID"))
    }
}
