//! Keyframes: who can open a channel's keys, and what its owner must do so that exactly the members can.
//!
//! The owner may give key envelopes to anyone. A member's envelopes count only for its own
//! certificates, which lets it pass keys to a further device without waiting for the owner.

use std::collections::BTreeSet;

use ampoule_jose::{Curve, PrivateKey, PublicKey};
use uuid::Uuid;

use super::shelf::{Declaration, Note, Row, apply};
use super::speakers::Speakers;
use super::{
    Certificate, Channel, Directory, Identity, Members, Purpose, Shelf, ShelfError,
    vocabulary as word,
};
use crate::envelope::kid_certificate;
use crate::{ChannelKeys, Value};

/// The most certificates of one identity that are given keys, nearest to the top first.
const MAX_RECIPIENTS: usize = 64;

/// The most envelopes that are tried for one recipient, and the most that are read of those a member gave itself.
const MAX_TRIED: usize = 8;
const MAX_SHARED: usize = 1024;

/// One version of a channel's keys.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Keyframe {
    /// Its id.
    pub id: Uuid,
    /// The public half of its access key.
    pub access_key: Option<PublicKey>,
    /// Whether the certificate that declared it has ended since.
    orphaned: bool,
}

/// A certificate for key agreement, with its private key.
#[derive(Clone, Debug)]
pub struct Keyholder {
    /// The certificate.
    pub certificate: Certificate,
    /// Its key.
    pub key: PrivateKey,
}

/// What a channel needs of its owner.
#[derive(Clone, Debug)]
pub enum Duty {
    /// A new keyframe: the channel has none, or somebody holds the current one who should not.
    Rotate,
    /// Envelopes of the current keyframe for these certificates, if there are any.
    Wrap(Vec<Certificate>),
}

impl<S: Shelf> Directory<S> {
    /// The keyframe with this id, if the owner of `channel` declared it for that channel, in a version that we know.
    pub fn keyframe(&self, channel: &Channel, id: Uuid) -> Result<Option<Keyframe>, ShelfError> {
        let declaration = self.declaration(id, word::KEYFRAME)?;
        let Some(declaration) = declaration.filter(|it| it.supported() == Some(channel.id)) else {
            return Ok(None);
        };
        let mut speakers = channel.speakers.clone();
        let signer = self.speaker(&mut speakers, &declaration.by)?;
        let Some(orphaned) =
            signer.filter(|it| channel.is_owned_by(it)).map(|it| it.ended.is_some())
        else {
            return Ok(None);
        };
        let mut said = |key| self.spoken(&mut speakers, (id, key), channel.owner.top()).map(apply);
        let is_known = said(word::VERSION)?.iter().all(|version| *version == Value::Integer(1))
            && said(word::CIPHER)?
                .iter()
                .all(|it| matches!(it.text(), Some("A256GCM" | "AES256" | word::NONE)));
        let access_key = said(word::ACCESS_KEY)?.first().and_then(Value::json);
        let access_key = access_key.and_then(|jwk| PublicKey::from_jwk(&jwk).ok());
        Ok(is_known.then_some(Keyframe { id, access_key, orphaned }))
    }

    /// The certificate for key agreement that `key` has under `identity`, ended or not.
    pub fn keyholder(
        &self,
        identity: &Identity,
        key: PrivateKey,
    ) -> Result<Option<Keyholder>, ShelfError> {
        let public = key.public();
        let fits = |it: &Certificate| it.key == public && it.purposes.has(Purpose::KeyAgreement);
        let found =
            self.tree(identity, |it| fits(it) && it.ended.is_none())?.into_iter().rfind(fits);
        Ok(found.map(|certificate| Keyholder { certificate, key }))
    }

    /// The keys of `keyframe`, if an envelope gives them to `holder` and they are the ones declared.
    pub fn channel_keys(
        &self,
        channel: &Channel,
        keyframe: &Keyframe,
        holder: &Keyholder,
    ) -> Result<Option<ChannelKeys>, ShelfError> {
        let own = &holder.certificate;
        let open = |note: &Note| {
            let keys = ChannelKeys::from_envelope(&note.value.json()?, (own.id, &holder.key)).ok();
            keys.filter(|keys| {
                keys.cipher().is_some() == channel.encrypted
                    && keyframe
                        .access_key
                        .as_ref()
                        .is_none_or(|it| Some(it) == keys.access().map(PrivateKey::public).as_ref())
            })
        };
        Ok(self.envelopes(channel, keyframe.id, own)?.iter().find_map(open))
    }

    /// The certificates to which keys are wrapped for `identity`.
    pub fn recipients(
        &self,
        members: &Members,
        identity: &Identity,
    ) -> Result<Vec<Certificate>, ShelfError> {
        let mut certificates = self.certificates(identity)?;
        certificates.retain(|it| {
            it.serves(Purpose::KeyAgreement)
                && it.key.curve() == Curve::P256
                && members.ever_had(it)
        });
        certificates.truncate(MAX_RECIPIENTS);
        Ok(certificates)
    }

    /// Those of `recipients` that have no envelope of `keyframe`.
    pub fn lacking(
        &self,
        channel: &Channel,
        keyframe: Uuid,
        recipients: &[Certificate],
    ) -> Result<Vec<Certificate>, ShelfError> {
        let mut lacking = Vec::new();
        for recipient in recipients {
            if self.envelopes(channel, keyframe, recipient)?.is_empty() {
                lacking.push(recipient.clone());
            }
        }
        Ok(lacking)
    }

    /// Whether the owner has given the current keyframe to an identity that is no member now.
    pub fn is_exposed(&self, channel: &Channel, members: &Members) -> Result<bool, ShelfError> {
        for certificate in self.addressees(channel, channel.owner.top())? {
            if self.holder(certificate)?.is_some_and(|identity| !members.contains(identity)) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// What its owner has to do for `channel`.
    pub fn duty(&self, channel: &Channel, members: &Members) -> Result<Duty, ShelfError> {
        let Some(keyframe) = channel.keyframe.as_ref().filter(|it| !it.orphaned) else {
            return Ok(Duty::Rotate);
        };
        let (mut recipients, mut held) =
            (Vec::new(), self.addressees(channel, channel.owner.top())?);
        let mut current = BTreeSet::new();
        for identity in members.iter() {
            recipients.extend(self.recipients(members, identity)?);
            for shared in self.addressees(channel, identity.top())? {
                held.extend((self.top(shared)? == Some(identity.top())).then_some(shared));
            }
            current.extend(self.certificates(identity)?.iter().map(|it| it.id));
        }
        Ok(match held.is_subset(&current) {
            true => Duty::Wrap(self.lacking(channel, keyframe.id, &recipients)?),
            false => Duty::Rotate,
        })
    }

    /// The envelopes for one certificate: the owner's, and then its own identity's, each newest first.
    fn envelopes(
        &self,
        channel: &Channel,
        keyframe: Uuid,
        to: &Certificate,
    ) -> Result<Vec<Note>, ShelfError> {
        let from = |speakers: &mut Speakers, top| {
            self.counted(speakers, &Row::Envelopes(keyframe, top, Some(to.id)), MAX_TRIED)
        };
        let mut notes = if channel.is_owned_by(to) {
            Vec::new()
        } else {
            from(&mut Speakers::default(), to.top())?
        };
        notes.retain(|note| !note.late);
        notes.extend(from(&mut channel.speakers.clone(), channel.owner.top())?);
        notes.reverse();
        Ok(notes)
    }

    /// The certificates that were given the current keyframe by any certificate under `top`. It
    /// includes envelopes that no longer count, since their recipients have the keys either way.
    fn addressees(&self, channel: &Channel, top: Uuid) -> Result<BTreeSet<Uuid>, ShelfError> {
        let Some(keyframe) = &channel.keyframe else { return Ok(BTreeSet::new()) };
        let limit = if top == channel.owner.top() { usize::MAX } else { MAX_SHARED };
        let notes = self.list::<Note>(&Row::Envelopes(keyframe.id, top, None), limit, |_| false)?;
        let addressee = |note: &Note| kid_certificate(note.value.json()?.text("recipient_cert")?);
        Ok(notes.iter().filter_map(addressee).collect())
    }
}

impl Declaration {
    /// The channel of a keyframe.
    pub(super) fn supported(&self) -> Option<Uuid> {
        self.link.as_ref().filter(|link| link.verb == word::SUPPORTS)?.targets.first().copied()
    }
}
