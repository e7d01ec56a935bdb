//! Channels and their members, as their owners have declared them.
//!
//! The owner is the identity that signed the declaration, with the certificates under the same top one.
//! So a key that the root puts in its place owns nothing.

use std::collections::{BTreeMap, BTreeSet};

use uuid::Uuid;

use super::shelf::{Note, apply};
use super::speakers::Speakers;
use super::{Certificate, Directory, Identity, Keyframe, Shelf, ShelfError, vocabulary as word};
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
    /// Whether syncing it takes the access key of its current keyframe.
    pub guarded: bool,
    /// Its current keyframe, if that has arrived and can be used.
    pub keyframe: Option<Keyframe>,
    /// Each keyframe that was made current, oldest first.
    pub keyframes: Vec<Uuid>,
    /// The date of the last of those changes, or of its declaration.
    changed: Time,
    pub(super) speakers: Speakers,
}

/// Who is in a channel, and who ever was.
#[derive(Clone, Debug)]
pub struct Members {
    present: BTreeMap<Uuid, Identity>,
    ever: BTreeSet<Uuid>,
    /// The top keys that members had when they were added. None if the owner records none.
    anchors: Option<BTreeSet<String>>,
    changed: Time,
}

impl<S: Shelf> Directory<S> {
    /// The channel with this id, unless it is the root's.
    pub fn channel(&self, id: Uuid) -> Result<Option<Channel>, ShelfError> {
        let Some(declaration) = self.declaration(id, word::CHANNEL)? else { return Ok(None) };
        let mut speakers = Speakers::default();
        let Some(owner) = self.speaker(&mut speakers, &declaration.by)?.cloned() else {
            return Ok(None);
        };
        let mut said = |key| self.spoken(&mut speakers, (id, key), owner.top());
        let is_none = |notes| apply(notes).iter().any(|it| it.text() == Some(word::NONE));
        let mut cipher = said(word::CIPHER)?;
        cipher.retain(|note| note.statement == id);
        let (encrypted, guarded) = (!is_none(cipher), !is_none(said(word::ACCESS)?));
        let mut changes = said(word::CURRENT)?;
        changes.retain(|note| note.operator == Operator::Assign);
        let keyframe_of = |note: &Note| kid_keyframe(note.value.text()?);
        let mut channel = Channel {
            id,
            name: declaration.node.label,
            owner,
            encrypted,
            guarded,
            keyframe: None,
            keyframes: changes.iter().filter_map(keyframe_of).collect(),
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

    /// Its members. The owner is always one.
    pub fn members(&self, channel: &Channel) -> Result<Members, ShelfError> {
        let (mut speakers, owner) = (channel.speakers.clone(), &channel.owner);
        let mut said = |key| self.spoken(&mut speakers, (channel.id, key), owner.top());
        let (changes, anchors) = (said(word::MEMBER)?, said(word::ANCHOR)?);
        // A device that has been withdrawn can backdate, but then has nobody given keys unasked.
        let timely = anchors.iter().filter(|note| !note.late || note.statement == channel.id);
        let timely = timely.filter_map(|note| Some(note.value.text()?.to_owned())).collect();
        let mut members = Members {
            present: BTreeMap::new(),
            ever: BTreeSet::from([owner.identity.id]),
            anchors: Some(timely).filter(|_| !anchors.is_empty()),
            changed: changes.last().map_or(channel.changed, |it| it.by.time.max(channel.changed)),
        };
        for Note { operator, value, .. } in changes {
            let identity = match (value.uuid(), value.text()) {
                (Some(id), _) => self.identity(id)?,
                (None, name) => self.find(name.unwrap_or_default())?,
            };
            if operator == Operator::Assign {
                members.present.clear();
            }
            match (operator, identity) {
                (Operator::Assign | Operator::Add, Some(identity)) => {
                    members.ever.insert(identity.id);
                    members.present.insert(identity.id, identity);
                }
                (Operator::Remove, Some(identity)) => drop(members.present.remove(&identity.id)),
                _ => {}
            }
        }
        members.present.insert(owner.identity.id, owner.identity.clone());
        Ok(members)
    }
}

impl Channel {
    /// Whether `certificate` speaks for its owner.
    pub fn is_owned_by(&self, certificate: &Certificate) -> bool {
        certificate.top() == self.owner.top()
    }
}

impl Members {
    /// The present ones.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Identity> {
        self.present.values()
    }

    /// Whether the identity with this id is one of them.
    pub fn contains(&self, identity: Uuid) -> bool {
        self.present.contains_key(&identity)
    }

    /// Whether `certificate` is that of a present or past member, under the key that was added.
    pub fn ever_had(&self, certificate: &Certificate) -> bool {
        let anchor = format!("jwk#{}", certificate.anchor);
        self.ever.contains(&certificate.identity.id)
            && self.anchors.as_ref().is_none_or(|anchors| anchors.contains(&anchor))
    }

    /// The date of the last change to members or keyframe, which the next one must follow.
    pub fn changed(&self) -> Time {
        self.changed
    }
}
