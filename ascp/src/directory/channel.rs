//! Channels, as their owners have declared them.
//!
//! The owner is the identity that signed the declaration. Any certificate under the same top certificate as the signer
//! speaks for it. So if the root binds a new key to that identity, the new key owns none of its channels.

use std::collections::BTreeSet;

use uuid::Uuid;

use super::shelf::Note;
use super::speakers::Speakers;
use super::{Certificate, Directory, Keyframe, Shelf, ShelfError, vocabulary as word};
use crate::envelope::kid_keyframe;
use crate::{Operator, Time};

/// A channel that a member has declared.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Channel {
    /// Its id, and that of its log.
    pub id: Uuid,
    /// Its owner's name for it.
    pub name: String,
    /// The certificate that declared it.
    pub owner: Certificate,
    /// Whether its envelopes are encrypted. That never changes.
    pub encrypted: bool,
    /// Whether syncing it requires the access key of its current keyframe. That never changes.
    pub guarded: bool,
    /// Its current keyframe, if that has arrived and can be used.
    pub keyframe: Option<Keyframe>,
    /// Each keyframe that was made current, oldest first.
    pub keyframes: Vec<Uuid>,
    /// When a keyframe was last made current, or the date of the channel's declaration if that is later.
    pub(super) changed: Time,
    /// Whether its owner names the key of each member.
    pub(super) anchored: bool,
    pub(super) speakers: Speakers,
}

impl<S: Shelf> Directory<S> {
    /// The channel with this id, unless it is the root's.
    pub fn channel(&self, id: Uuid) -> Result<Option<Channel>, ShelfError> {
        let Some(declaration) = self.declaration(id, word::CHANNEL)? else { return Ok(None) };
        let mut speakers = Speakers::default();
        let Some(owner) = self.speaker(&mut speakers, &declaration.by)?.cloned() else {
            return Ok(None);
        };
        let is_none = |key| declaration.stated(key).any(|it| it.text() == Some(word::NONE));
        let (encrypted, guarded) = (!is_none(word::CIPHER), !is_none(word::ACCESS));
        let anchored = declaration.stated(word::ANCHOR).next().is_some();
        let mut changes = self.spoken(&mut speakers, (id, word::CURRENT), owner.top())?;
        changes.retain(|note| note.operator == Operator::Assign);
        let keyframe_of = |note: &Note| kid_keyframe(note.value.text()?);
        let mut seen = BTreeSet::new();
        let mut channel = Channel {
            id,
            name: declaration.node.label,
            owner,
            encrypted,
            guarded,
            keyframe: None,
            keyframes: changes
                .iter()
                .filter_map(keyframe_of)
                .filter(|id| seen.insert(*id))
                .collect(),
            anchored,
            changed: declaration
                .by
                .time
                .max(changes.last().map_or(declaration.by.time, |it| it.by.time)),
            speakers,
        };
        if let Some(current) = changes.last().and_then(keyframe_of) {
            channel.keyframe = self.keyframe(&channel, current)?;
        }
        Ok(Some(channel))
    }
}

impl Channel {
    /// Whether `certificate` speaks for its owner.
    pub fn is_owned_by(&self, certificate: &Certificate) -> bool {
        certificate.top() == self.owner.top()
    }
}
