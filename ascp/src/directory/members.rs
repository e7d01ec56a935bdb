//! Who is in a channel, and under what key.
//!
//! An anchor ties a member's identity to its top key. A withdrawn device can backdate statements. So in a channel that
//! has anchors, each member needs an anchor from a certificate that has not ended, and whoever withdraws a device
//! restates the anchors. The removal of a member counts even from a certificate that has ended.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};

use ampoule_jose::Thumbprint;
use uuid::Uuid;

use super::intake::key_of;
use super::shelf::{MAX_NOTES, Note, Row};
use super::speakers::Speakers;
use super::{Certificate, Channel, Directory, Identity, Shelf, ShelfError, vocabulary as word};
use crate::{Operator, Time, Value};

/// The most different identities that a channel's changes may name.
const MAX_NAMED: usize = 4096;

/// Who is in a channel, and who ever was.
#[derive(Clone, Debug)]
pub struct Members {
    present: BTreeMap<Uuid, Identity>,
    unconfirmed: Vec<String>,
    ever: BTreeSet<Uuid>,
    /// Every anchor that was ever given. None if the owner records none.
    anchors: Option<BTreeSet<String>>,
    changed: Time,
}

impl<S: Shelf> Directory<S> {
    /// Its members. The owner is always one.
    pub fn members(&self, channel: &Channel) -> Result<Members, ShelfError> {
        let (speakers, owner) = (&mut channel.speakers.clone(), &channel.owner);
        let (mut given, mut standing) = (BTreeSet::from([owner.anchor_text()]), BTreeSet::new());
        let mut changed = channel.changed;
        for (note, stands) in self.changes(speakers, channel, word::ANCHOR)? {
            let anchor = note.value.text().unwrap_or_default().to_owned();
            changed = changed.max(note.by.time);
            if note.operator == Operator::Remove {
                standing.remove(&anchor);
            } else {
                standing.extend(stands.then(|| anchor.clone()));
                given.insert(anchor);
            }
        }

        let (mut named, mut listed, mut ever) = (BTreeMap::new(), BTreeSet::new(), BTreeSet::new());
        for (Note { operator, value, by, late, .. }, _) in
            self.changes(speakers, channel, word::MEMBER)?
        {
            let has_room = named.len() < MAX_NAMED;
            let identity = match named.entry(value.to_string()) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(vacant) if has_room || operator == Operator::Remove => {
                    vacant.insert(self.named(&value)?)
                }
                Entry::Vacant(_) => &None,
            };
            let id = identity.as_ref().map(|identity| identity.id);
            changed = changed.max(by.time);
            match operator {
                Operator::Remove => id.iter().for_each(|id| _ = listed.remove(id)),
                Operator::Assign | Operator::Add if channel.anchored || !late => {
                    if operator == Operator::Assign {
                        listed.clear();
                    }
                    listed.extend(id);
                    ever.extend(id);
                }
                _ => {}
            }
        }

        ever.insert(owner.identity.id);
        let (present, anchors) = (
            BTreeMap::from([(owner.identity.id, owner.identity.clone())]),
            channel.anchored.then_some(given),
        );
        let mut members = Members { present, unconfirmed: Vec::new(), ever, anchors, changed };
        listed.remove(&owner.identity.id);
        for identity in named.into_values().flatten().filter(|it| listed.remove(&it.id)) {
            let top = self
                .declaration(identity.top(), word::CERTIFICATE)?
                .and_then(|it| key_of(&it.node));
            if !channel.anchored
                || top.is_some_and(|key| standing.contains(&anchor(identity.id, key.thumbprint())))
            {
                members.present.insert(identity.id, identity);
            } else {
                members.unconfirmed.push(identity.name);
            }
        }
        Ok(members)
    }

    /// The owner's changes to `key` that count, oldest first, each with `true` if its signer has not
    /// ended. A removal that is dated after its signer ended is treated as dated at that end.
    fn changes(
        &self,
        speakers: &mut Speakers,
        channel: &Channel,
        key: &str,
    ) -> Result<Vec<(Note, bool)>, ShelfError> {
        let mut changes = Vec::new();
        for mut note in
            self.list::<Note>(&Row::Notes(channel.id, key, channel.owner.top()), MAX_NOTES, |_| {
                false
            })?
        {
            let Some(signer) = self.signer(speakers, &note.by)? else { continue };
            if signer.asserts_at(note.by.time) || (note.expels() && signer.purposes.ever_asserts())
            {
                note.by.time = signer.ended.map_or(note.by.time, |end| end.min(note.by.time));
                changes.push((note, signer.ended.is_none()));
            }
        }
        changes.sort_by_key(|(note, _)| note.order());
        Ok(changes)
    }

    /// The identity that `value` names. It is tried as a name before it is tried as an id, since a name
    /// may look like a UUID.
    fn named(&self, value: &Value) -> Result<Option<Identity>, ShelfError> {
        match (value.text().map(|name| self.find(name)).transpose()?.flatten(), value.uuid()) {
            (None, Some(id)) => self.identity(id),
            (found, _) => Ok(found),
        }
    }
}

impl Members {
    /// The present members.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Identity> {
        self.present.values()
    }

    /// Whether the identity with this id is a present member.
    pub fn contains(&self, identity: Uuid) -> bool {
        self.present.contains_key(&identity)
    }

    /// The names of identities that were added but do not count as members, because the root has
    /// replaced their key, or because only a withdrawn device added them.
    pub fn unconfirmed(&self) -> &[String] {
        &self.unconfirmed
    }

    /// Whether `certificate` is that of a present or past member, under the key that was added.
    pub fn ever_had(&self, certificate: &Certificate) -> bool {
        self.ever.contains(&certificate.identity.id)
            && self
                .anchors
                .as_ref()
                .is_none_or(|anchors| anchors.contains(&certificate.anchor_text()))
    }

    /// The date of the last change to members or keyframe. The next change must be dated later.
    pub fn changed(&self) -> Time {
        self.changed
    }
}

impl Certificate {
    /// The anchor that ties its identity to the key at its top.
    pub(crate) fn anchor_text(&self) -> String {
        anchor(self.identity.id, self.anchor)
    }
}

impl Note {
    pub(super) fn expels(&self) -> bool {
        self.operator == Operator::Remove
            && [word::MEMBER, word::ANCHOR].contains(&self.key.as_str())
    }
}

fn anchor(identity: Uuid, top: Thumbprint) -> String {
    format!("{identity}#{top}")
}
