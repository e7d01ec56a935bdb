//! Reading a channel's entries: opening and verifying each envelope with the directory's keys, and then parsing it.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};

use uuid::Uuid;

use super::{Certificate, Channel, Directory, Keyholder, Members, Shelf, ShelfError};
use crate::{ChannelKeys, Envelope, EnvelopeError, Sealed, SyntaxError, parse};

/// The most keyframes, and certificates, that a reader remembers.
const MAX_REMEMBERED: usize = 4096;

/// One pass over a channel's log. It keeps about 100 bytes for each entry, to recognise duplicates.
#[derive(Debug)]
pub struct Reader {
    channel: Channel,
    members: Members,
    holder: Option<Keyholder>,
    keys: BTreeMap<Uuid, Result<ChannelKeys, Unread>>,
    signers: BTreeMap<Uuid, Option<Certificate>>,
    seen: BTreeSet<[u8; 32]>,
    vectors: BTreeSet<(Uuid, [u8; 12])>,
}

/// What one entry says.
#[derive(Clone)]
#[non_exhaustive]
pub struct Post {
    /// The identity whose certificate signed it, once that is verified. The sequence may name another.
    pub author: Option<String>,
    /// The sequence as it was signed.
    pub sequence: Result<String, Unread>,
    /// Whether another envelope used the same key and IV, which exposes both envelopes to outsiders.
    pub reused_iv: bool,
}

/// Prints the length of the sequence, and not its text.
impl std::fmt::Debug for Post {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let len = self.sequence.as_ref().map(String::len);
        f.debug_struct("Post")
            .field("author", &self.author)
            .field("len", &len)
            .finish_non_exhaustive()
    }
}

/// Why an entry is not delivered. It stays in its log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Unread {
    /// It is not a sound envelope.
    #[error(transparent)]
    Envelope(#[from] EnvelopeError),
    /// What it signs is not a sequence.
    #[error(transparent)]
    Syntax(#[from] SyntaxError),
    /// The directory has no such keyframe of this channel, or not yet.
    #[error("its keyframe {0} is not known as this channel's")]
    UnknownKeyframe(Uuid),
    /// No envelope gives this reader that keyframe's key, or none yet.
    #[error("this device has no key of its keyframe {0}")]
    NoKey(Uuid),
    /// The directory has no such certificate, or not yet.
    #[error("its certificate {0} is not known")]
    UnknownCertificate(Uuid),
    /// At the entry's date its certificate had ended, or was not for signing statements.
    #[error("its certificate could not assert at its date")]
    CannotAssert,
    /// Its signer has never been a member, as far as is known.
    #[error("its signer is not a member")]
    NotAMember,
}

impl Reader {
    /// Starts reading `channel` with the keys of `holder`.
    pub fn new(channel: Channel, members: Members, holder: Option<Keyholder>) -> Self {
        let (keys, signers, seen, vectors) = Default::default();
        Self { channel, members, holder, keys, signers, seen, vectors }
    }

    /// Reads the next entry. A copy of an earlier one gives nothing.
    pub fn read(
        &mut self,
        directory: &Directory<impl Shelf>,
        entry: &[u8],
    ) -> Result<Option<Post>, ShelfError> {
        if self.keys.len().max(self.signers.len()) > MAX_REMEMBERED {
            (self.keys, self.signers) = Default::default();
        }
        if !self.channel.encrypted {
            return self.verify(directory, entry);
        }
        let sealed = match Sealed::parse(entry) {
            Ok(sealed) => sealed,
            Err(why) => return Ok(Some(Post::unread(why))),
        };
        let key = self.keys(directory, sealed.keyframe())?.as_ref().map_err(|why| *why);
        let key = key.and_then(|keys| keys.cipher().ok_or(Unread::NoKey(sealed.keyframe())));
        match key.and_then(|key| Ok(sealed.open(key)?)) {
            Ok(signed) => {
                let reused_iv = !self.vectors.insert((sealed.keyframe(), sealed.iv()));
                Ok(self.verify(directory, &signed)?.map(|post| Post { reused_iv, ..post }))
            }
            Err(why) => Ok(Some(Post::unread(why))),
        }
    }

    fn keys(
        &mut self,
        directory: &Directory<impl Shelf>,
        id: Uuid,
    ) -> Result<&Result<ChannelKeys, Unread>, ShelfError> {
        Ok(match self.keys.entry(id) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(vacant) => {
                vacant.insert(match (directory.keyframe(&self.channel, id)?, &self.holder) {
                    (Some(keyframe), Some(holder)) => directory
                        .channel_keys(&self.channel, &keyframe, holder)?
                        .ok_or(Unread::NoKey(id)),
                    (Some(_), None) => Err(Unread::NoKey(id)),
                    (None, _) => Err(Unread::UnknownKeyframe(id)),
                })
            }
        })
    }

    fn verify(
        &mut self,
        directory: &Directory<impl Shelf>,
        signed: &[u8],
    ) -> Result<Option<Post>, ShelfError> {
        let envelope = match Envelope::parse(signed, self.channel.id) {
            Ok(envelope) => envelope,
            Err(why) => return Ok(Some(Post::unread(why))),
        };
        let signer = match self.signers.entry(envelope.signer()) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(vacant) => vacant.insert(directory.certificate(envelope.signer())?),
        };
        let Some(signer) = signer else {
            return Ok(Some(Post::unread(Unread::UnknownCertificate(envelope.signer()))));
        };
        let text = match envelope.verify(&signer.key) {
            Ok(_) if !self.seen.insert(envelope.digest()) => return Ok(None),
            Ok(text) => text,
            Err(why) => return Ok(Some(Post::unread(why))),
        };
        let sequence = parse(text).map_err(Unread::from).and_then(|statements| {
            let mut dates = statements.iter().map(|it| envelope.time().unwrap_or(it.time));
            if !dates.all(|date| signer.asserts_at(date)) {
                Err(Unread::CannotAssert)
            } else if !self.members.ever_had(signer) {
                Err(Unread::NotAMember)
            } else {
                Ok(String::from_utf8_lossy(text).into_owned())
            }
        });
        Ok(Some(Post { author: Some(signer.identity.name.clone()), sequence, reused_iv: false }))
    }
}

impl Post {
    fn unread(why: impl Into<Unread>) -> Self {
        Self { author: None, sequence: Err(why.into()), reused_iv: false }
    }
}

impl Unread {
    /// Whether it lacks only something that may yet arrive in the directory.
    pub fn is_waiting(self) -> bool {
        matches!(self, Self::UnknownKeyframe(_) | Self::NoKey(_) | Self::UnknownCertificate(_))
    }
}
