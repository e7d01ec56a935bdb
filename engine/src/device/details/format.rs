//! The bodies of `DETAIL` and `RESTATEMENT` facts.
//!
//! Each detail is encrypted under a key of its own, and that key under a root. A restatement gives such keys again under
//! a later root. So a newcomer opens the fact that the author signed, and whoever restates it cannot forge it.

use ampoule_amp::Cipher;
use ampoule_journal::{ChannelId, FactId, GroupId, Kind, Role, SeatId, Secret, Suite};
use rand_core::CryptoRng;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use zeroize::Zeroizing;

use crate::device::settings::Setting;
use crate::table::encode;
use crate::{Error, GroupDetails, MemberId, MemberProfile, MessageRef, Picture, Result};

/// The first field of both bodies. A body with another is skipped.
pub(super) const FORMAT: u8 = 1;
/// A detail is padded to a multiple of this many bytes.
const PADDING: usize = 64;

/// What a `DETAIL` fact says. A variant that is not known here is skipped.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) enum Detail {
    Title(Option<String>),
    Description(Option<String>),
    Picture(Option<Picture>),
    Profile(MemberProfile),
    Receipt(ChannelId, MessageRef),
    /// Only in a member's group of its own devices.
    Settings(Vec<Setting>),
}

/// What a detail is about. Of the details with one subject, the one of the highest rank is current.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Subject {
    Title,
    Description,
    Picture,
    Profile(MemberId),
    Receipt(ChannelId, MemberId),
}

/// The body of a `DETAIL` fact.
#[derive(Serialize, Deserialize)]
pub(super) struct DetailBody {
    pub(super) format: u8,
    pub(super) root: FactId,
    /// The detail's key, under the root.
    pub(super) boxed_key: ByteBuf,
    /// A hash of that key. Without it, an author could make one ciphertext that two keys open differently.
    commitment: Secret,
    /// A version and a [`Detail`], under that key.
    boxed: ByteBuf,
}

/// The body of a `RESTATEMENT` fact.
#[derive(Serialize, Deserialize)]
pub(super) struct RestatementBody {
    pub(super) format: u8,
    pub(super) root: FactId,
    /// A list of facts' ids, each with its key, under the root.
    pub(super) boxed_keys: ByteBuf,
}

impl Detail {
    /// Its subject, if `author` may say it and it is within the limits.
    pub(super) fn subject(&self, author: MemberId, role: Role) -> Option<Subject> {
        let (blank, may_write) = (GroupDetails::default(), role >= Role::Writer);
        let (subject, details) = match self.clone() {
            Self::Title(title) => (Subject::Title, GroupDetails { title, ..blank }),
            Self::Description(description) => {
                (Subject::Description, GroupDetails { description, ..blank })
            }
            Self::Picture(picture) => (Subject::Picture, GroupDetails { picture, ..blank }),
            Self::Profile(profile) => {
                return profile.check().ok().map(|()| Subject::Profile(author));
            }
            Self::Receipt(channel, _) => return Some(Subject::Receipt(channel, author)),
            Self::Settings(_) => return None,
        };
        (may_write && details.check().is_ok()).then_some(subject)
    }
}

impl Subject {
    /// Whether it belongs to the group, and not to one member.
    pub(super) fn is_shared(self) -> bool {
        matches!(self, Self::Title | Self::Description | Self::Picture)
    }

    /// The end of the keys of its rows.
    pub(super) fn to_bytes(self) -> Vec<u8> {
        match self {
            Self::Title => b"t".to_vec(),
            Self::Description => b"d".to_vec(),
            Self::Picture => b"p".to_vec(),
            Self::Profile(member) => [b"m", &member.as_bytes()[..]].concat(),
            Self::Receipt(channel, member) => {
                [&Self::receipts_in(channel), &member.as_bytes()[..]].concat()
            }
        }
    }

    pub(super) fn receipts_in(channel: ChannelId) -> Vec<u8> {
        [b"r", &channel.as_bytes()[..]].concat()
    }
}

impl DetailBody {
    pub(super) fn seal(
        (root, boxed_key): (FactId, Vec<u8>),
        key: &Secret,
        content: (u64, &Detail),
        rng: &mut dyn CryptoRng,
    ) -> Result<Self> {
        let mut plain = Zeroizing::new(encode(&content)?);
        let padded_len = plain.len().next_multiple_of(PADDING);
        plain.resize(padded_len, 0);
        let boxed = cipher(key).seal_boxed(&[], &plain, rng).map_err(Error::storage)?.into();
        Ok(Self {
            format: FORMAT,
            root,
            boxed_key: boxed_key.into(),
            commitment: commit(key),
            boxed,
        })
    }

    /// Its version and its detail, if `key` is its key.
    pub(super) fn open(&self, key: &Secret) -> Option<(u64, Detail)> {
        (self.format == FORMAT && commit(key).expose() == self.commitment.expose()).then_some(())?;
        rmp_serde::from_slice(&cipher(key).open_boxed(&[], &self.boxed)?).ok()
    }
}

/// What a box under a root is bound to, so that no other seat can pass it off as its own.
pub(super) fn context(group: GroupId, seat: SeatId, kind: Kind) -> Vec<u8> {
    [&group.as_bytes()[..], seat.as_bytes(), &[kind.0]].concat()
}

fn commit(key: &Secret) -> Secret {
    key.derive("ampoule 1 detail commitment")
}

fn cipher(key: &Secret) -> Cipher {
    Cipher::new(Suite::ChaCha20Poly1305, key.derive("ampoule 1 detail key").expose())
}
