//! Ids and counters, each a type of its own.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::PublicKey;

/// Declares a byte string of fixed length that is a MessagePack `bin` and prints as hex.
macro_rules! fixed_bytes {
    ($(#[$doc:meta])* $name:ident, $len:expr) => {
        $(#[$doc])*
        #[derive(
            Clone, Copy, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize,
        )]
        #[serde(transparent)]
        pub struct $name(#[serde(with = "serde_bytes")] [u8; $len]);

        impl $name {
            /// Wraps raw bytes.
            pub const fn from_bytes(bytes: [u8; $len]) -> Self {
                Self(bytes)
            }

            /// The raw bytes.
            pub const fn as_bytes(&self) -> &[u8; $len] {
                &self.0
            }
        }

        impl Ord for $name {
            /// Orders by bytes. The first eight nearly always decide, and comparing them as a `u64`
            /// needs no function call.
            #[inline]
            fn cmp(&self, other: &Self) -> std::cmp::Ordering {
                let start = |it: &Self| it.0.first_chunk().copied().map(u64::from_be_bytes);
                match start(self).cmp(&start(other)) {
                    std::cmp::Ordering::Equal if self.0 != other.0 => self.0.cmp(&other.0),
                    decided => decided,
                }
            }
        }

        impl PartialOrd for $name {
            #[inline]
            fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
                Some(self.cmp(other))
            }
        }

        impl std::fmt::Display for $name {
            /// Lower-case hex. A precision, as in `{:.8}`, shortens it.
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(&hex::encode(self.0))
            }
        }

        impl std::str::FromStr for $name {
            type Err = $crate::Malformed;

            /// Reads all of its hex digits, in either case.
            fn from_str(text: &str) -> Result<Self, Self::Err> {
                let mut bytes = [0; $len];
                hex::decode_to_slice(text, &mut bytes).map_err(|_| $crate::Malformed::Encoding)?;
                Ok(Self(bytes))
            }
        }

        impl std::fmt::Debug for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                write!(f, "{}({self:.8})", stringify!($name))
            }
        }
    };
}
pub(crate) use fixed_bytes;

fixed_bytes!(
    /// The hash of a fact's bytes without the signature, keyed by its group.
    FactId,
    32
);
fixed_bytes!(
    /// A group, AMP's relational context: the id of its first fact.
    GroupId,
    32
);
fixed_bytes!(
    /// One device's place in one group under one grant.
    SeatId,
    32
);
fixed_bytes!(
    /// A channel of a group.
    ChannelId,
    32
);
fixed_bytes!(
    /// The step of one channel from one epoch to the next.
    BumpId,
    32
);
fixed_bytes!(
    /// A hash that commits to a secret without showing it.
    Commitment,
    32
);
fixed_bytes!(
    /// A message's random id. It is unique only together with the member who sent it.
    MessageId,
    16
);

impl GroupId {
    /// Stands in for the group in the id of a first fact, which cannot name itself.
    pub const UNBORN: Self = Self([0; 32]);

    /// The group whose first fact has this id.
    pub const fn of(genesis: FactId) -> Self {
        Self(genesis.0)
    }

    /// The id of the group's first fact.
    pub const fn genesis(self) -> FactId {
        FactId(self.0)
    }
}

impl SeatId {
    /// The author of a first fact, which no seat precedes.
    pub const NOBODY: Self = Self([0; 32]);

    /// The seat that the fact `origin` gives to `key`.
    pub fn new(origin: FactId, key: &PublicKey) -> Self {
        Self(derive("ampoule 1 seat id", &[&origin.0, key.as_bytes()]))
    }
}

impl ChannelId {
    /// The channel that every group starts with.
    pub const fn general(group: GroupId) -> Self {
        Self(group.0)
    }
}

impl BumpId {
    /// The id of the bump of `channel` out of epoch `parent`. Concurrent proposals all get the same
    /// id, so votes cannot split between them.
    pub fn new(group: GroupId, channel: ChannelId, parent: Epoch) -> Self {
        Self(derive("ampoule 1 bump id", &[&group.0, &channel.0, &parent.0.to_be_bytes()]))
    }
}

fn derive(context: &str, parts: &[&[u8]]) -> [u8; 32] {
    blake3::derive_key(context, &parts.concat())
}

macro_rules! counter {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(
            Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
        )]
        #[serde(transparent)]
        pub struct $name(pub u64);

        impl $name {
            /// The value `steps` further on, unless that overflows.
            pub fn checked_add(self, steps: u64) -> Option<Self> {
                self.0.checked_add(steps).map(Self)
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

counter!(
    /// A context epoch, which counts roots, or a channel epoch, which counts bumps.
    Epoch
);
counter!(
    /// A position of a channel's ratchet.
    Generation
);
counter!(
    /// Where an entry lies in one replica's log. It starts at 1 and means nothing elsewhere.
    Place
);
