//! The envelope that every fact shares, its id and its signature.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::wire::{Reader, Writer};
use crate::{FactId, GroupId, Malformed, PublicKey, SeatId, Signature, SigningKey};

/// The first value of every fact.
pub const FORMAT_VERSION: u64 = 1;

/// The largest fact. It fits the smallest message that an ALSP peer may insist on.
pub const MAX_FACT_LEN: usize = 24 * 1024;

/// The most that the envelope adds to a body.
pub(crate) const MAX_ENVELOPE_LEN: usize = 1 + 1 + 2 + 34 + 9 + 34 + 3 + SIGNATURE_FIELD_LEN;

const FIELDS: u32 = 7;
const SIGNATURE_FIELD_LEN: usize = 2 + 64;
const SIGNATURE_DOMAIN: &str = "ampoule 1 fact";

/// A fact, borrowed from its bytes: `[version, kind, seat, seq, prev, body, signature]`.
#[derive(Clone, Copy, Debug)]
pub struct Fact<'a> {
    /// What the body holds.
    pub kind: Kind,
    /// Who claims to have written it.
    pub seat: SeatId,
    /// Its position in the seat's chain, from 0.
    pub seq: u64,
    /// The fact before it in that chain.
    pub prev: Option<FactId>,
    /// The encoded body.
    pub body: &'a [u8],
    signature: &'a [u8; 64],
    unsigned: &'a [u8],
}

/// The kind of a fact. Kinds that this release does not know are kept and passed on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Kind(pub u8);

/// Which of its seat's two chains a fact belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum ChainKind {
    /// Everything but messages, so that membership never waits for a message.
    Control,
    /// Message facts.
    Message,
}

/// A point in a chain.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Tip {
    /// The fact's position.
    pub seq: u64,
    /// The fact.
    pub id: FactId,
}

/// A fact that has just been written.
#[derive(Clone, Debug)]
pub struct Signed {
    /// Its encoding.
    pub bytes: Vec<u8>,
    /// Its position and id.
    pub tip: Tip,
}

impl<'a> Fact<'a> {
    /// Reads the envelope. Neither the body nor the signature is checked.
    pub fn decode(bytes: &'a [u8]) -> Result<Self, Malformed> {
        if bytes.len() > MAX_FACT_LEN {
            return Err(Malformed::TooLarge);
        }
        let mut reader = Reader(bytes);
        let fields = reader.array()?;
        match reader.uint()? {
            FORMAT_VERSION if fields == FIELDS => {}
            FORMAT_VERSION => return Err(Malformed::Encoding),
            other => return Err(Malformed::Version(other)),
        }
        let kind = Kind(reader.uint()?.try_into().map_err(|_| Malformed::Encoding)?);
        let seat = SeatId::from_bytes(reader.fixed()?);
        let seq = reader.uint()?;
        let prev = match seq {
            0 => reader.nil().map(|()| None)?,
            // No honest chain gets this long. Refusing it here means that `seq + 1` cannot
            // overflow.
            u64::MAX => return Err(Malformed::Encoding),
            _ => Some(FactId::from_bytes(reader.fixed()?)),
        };
        let body = reader.bin()?;
        let unsigned = &bytes[..bytes.len() - reader.0.len()];
        let signature = reader.fixed_ref()?;
        reader.end()?;
        Ok(Self { kind, seat, seq, prev, body, signature, unsigned })
    }

    /// Writes the fact that follows `after` in a chain of `seat`.
    pub fn sign(
        group: GroupId,
        kind: Kind,
        seat: SeatId,
        after: Option<Tip>,
        body: &[u8],
        key: &SigningKey,
    ) -> Result<Signed, Malformed> {
        let seq = after.map_or(0, |tip| tip.seq.saturating_add(1));
        let mut writer = Writer::with_capacity(body.len() + MAX_ENVELOPE_LEN);
        writer.array(FIELDS as usize);
        writer.uint(FORMAT_VERSION);
        writer.uint(kind.0.into());
        writer.bin(seat.as_bytes());
        writer.uint(seq);
        match after {
            Some(tip) => writer.bin(tip.id.as_bytes()),
            None => writer.nil(),
        }
        writer.bin(body);
        if writer.raw().len() + SIGNATURE_FIELD_LEN > MAX_FACT_LEN {
            return Err(Malformed::TooLarge);
        }
        let id = IdKey::new(group).id(kind, writer.raw());
        writer.bin(key.sign(SIGNATURE_DOMAIN, &[id.as_bytes()]).as_bytes());
        Ok(Signed { bytes: writer.finish(), tip: Tip { seq, id } })
    }

    /// Its id in `group`. A first fact has the same id everywhere.
    pub fn id(&self, group: GroupId) -> FactId {
        self.id_under(&IdKey::new(group))
    }

    /// Whether `key` signed it. `id` must be its id.
    pub fn is_signed_by(&self, id: FactId, key: &PublicKey) -> bool {
        key.verifies(SIGNATURE_DOMAIN, &[id.as_bytes()], &Signature::from_bytes(*self.signature))
    }

    /// The point in the chain that it continues.
    pub fn after(&self) -> Option<Tip> {
        Some(Tip { seq: self.seq.checked_sub(1)?, id: self.prev? })
    }

    pub(crate) fn id_under(&self, key: &IdKey) -> FactId {
        key.id(self.kind, self.unsigned)
    }
}

/// The hash key that binds ids to a group, so that facts need not carry the group's id.
pub(crate) struct IdKey([u8; 32]);

impl IdKey {
    pub(crate) fn new(group: GroupId) -> Self {
        Self(blake3::derive_key("ampoule 1 fact id", group.as_bytes()))
    }

    fn id(&self, kind: Kind, unsigned: &[u8]) -> FactId {
        let key = if kind == Kind::GENESIS { Self::new(GroupId::UNBORN).0 } else { self.0 };
        FactId::from_bytes(blake3::keyed_hash(&key, unsigned).into())
    }
}

macro_rules! kinds {
    ($($number:literal $constant:ident $name:literal,)*) => {
        impl Kind {
            $(#[doc = concat!("`", $name, "`")] pub const $constant: Self = Self($number);)*
        }

        impl fmt::Display for Kind {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                match self.0 {
                    $($number => f.pad($name),)*
                    other => f.pad(&format!("unknown-{other}")),
                }
            }
        }
    };
}

kinds! {
    0 GENESIS "group",
    1 MESSAGE "message",
    2 GRANT "grant",
    3 LINK "link",
    4 REMOVAL "removal",
    5 LEAVE "leave",
    6 POLICY "policy",
    7 WRAPS "wraps",
    8 ROOT "root",
    9 ACK "acknowledgement",
    10 CHANNEL "channel",
    11 CHECKPOINT "checkpoint",
    12 PROPOSAL "proposed-bump",
    13 VOTE "vote",
    14 COMMIT "committed-bump",
    15 XWING_CARDS "xwing-cards",
    16 XWING_KEY "xwing-key",
    17 GROUP_SECRET "group-secret",
    18 POST_QUANTUM "post-quantum",
    128 SIGHTING "sighting",
    129 SUPPORT "support",
    130 DETAIL "detail",
    131 RESTATEMENT "restatement",
    132 SHARING "sharing",
    133 RENEWAL "renewal",
}

impl Kind {
    /// Whether this kind is 128 or above, the range that the protocol leaves to apps. To the
    /// protocol, such a fact is only a link in its chain.
    pub fn is_apps(self) -> bool {
        self.0 >= 128
    }

    /// The chain that facts of this kind belong to.
    pub fn chain(self) -> ChainKind {
        if self == Self::MESSAGE { ChainKind::Message } else { ChainKind::Control }
    }
}
