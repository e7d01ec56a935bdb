//! The statements by which an owner runs a channel.

use uuid::Uuid;

use super::{Draft, node};
use crate::directory::vocabulary as word;
use crate::envelope::keyframe_kid;
use crate::{Attribute, Certificate, Channel, ChannelKeys, Link, Operator, Value};

impl Draft<'_> {
    /// The most key envelopes to put in one sequence. It then stays under 16 KiB, which any peer accepts.
    pub const MAX_ENVELOPES: usize = 8;

    /// Declares a channel, of which the signer's identity is the owner and a member.
    pub fn open_channel(&mut self, name: &str, encrypted: bool, owner: &Certificate) -> Uuid {
        let mut attributes = algorithms(encrypted);
        attributes.extend([Attribute::assign("bootstrap", Value::Bool(false)), anchor(owner)]);
        self.declare(node(word::CHANNEL, name, format!("@{name}")), attributes, None)
    }

    /// Makes the holder of `certificate` a member, for as long as the root does not replace its key.
    pub fn admit(&mut self, channel: Uuid, certificate: &Certificate) {
        let member = Attribute::add(word::MEMBER, &*certificate.identity.name);
        self.annotate(channel, vec![member, anchor(certificate)]);
    }

    /// Restates a member's anchor, which ties it to its key. Do this before withdrawing the certificate
    /// that gave the anchor.
    pub fn confirm(&mut self, channel: Uuid, certificate: &Certificate) {
        self.annotate(channel, vec![anchor(certificate)]);
    }

    /// Ends the membership of the holder of `certificate`. The holder is shut out only by a new keyframe.
    pub fn expel(&mut self, channel: Uuid, certificate: &Certificate) {
        let changes =
            [Attribute::add(word::MEMBER, &*certificate.identity.name), anchor(certificate)];
        self.annotate(
            channel,
            changes.map(|it| Attribute { operator: Operator::Remove, ..it }).into(),
        );
    }

    /// Declares a keyframe, which is used once it is [current](Self::make_current).
    pub fn keyframe(&mut self, channel: &Channel, keys: &ChannelKeys) -> Uuid {
        let number = channel.keyframes.len() + 1;
        let urn = format!("urn:keyframe:{}:v{number}", channel.id);
        let mut attributes = algorithms(channel.encrypted);
        attributes.push(Attribute::assign(word::VERSION, Value::Integer(1)));
        attributes.extend(
            keys.access().map(|key| Attribute::assign(word::ACCESS_KEY, key.public().to_jwk())),
        );
        let link = Link { verb: word::SUPPORTS.to_owned(), targets: vec![channel.id] };
        self.declare(node(word::KEYFRAME, &format!("v{number}"), urn), attributes, Some(link))
    }

    /// Gives a keyframe's keys to these certificates, of which there must be at least one.
    pub fn wrap(
        &mut self,
        keyframe: Uuid,
        keys: &ChannelKeys,
        recipients: &[Certificate],
    ) -> Result<(), ampoule_jose::Error> {
        let envelopes = recipients.iter().map(|to| {
            let envelope = keys.wrap((to.id, &to.key), self.time, self.rng)?;
            Ok(Attribute::assign(&format!("{}::{}", word::ENVELOPE, to.id), envelope))
        });
        let envelopes = envelopes.collect::<Result<_, _>>();
        envelopes.map(|envelopes| self.annotate(keyframe, envelopes))
    }

    /// Makes `keyframe` current: senders use it, and syncing requires its access key.
    pub fn make_current(&mut self, channel: Uuid, keyframe: Uuid) {
        self.annotate(channel, vec![Attribute::assign(word::CURRENT, keyframe_kid(keyframe))]);
    }
}

fn algorithms(encrypted: bool) -> Vec<Attribute> {
    vec![
        Attribute::assign(word::CIPHER, if encrypted { "A256GCM" } else { word::NONE }),
        Attribute::assign("message_signing", "Ed25519"),
        Attribute::assign(word::ACCESS, "Ed25519"),
    ]
}

fn anchor(certificate: &Certificate) -> Attribute {
    Attribute::add(word::ANCHOR, certificate.anchor_text())
}
