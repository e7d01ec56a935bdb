//! The directory: who is in the organisation, and with what keys.
//!
//! Statements are filed when they arrive, and judged when something is looked up. So nothing is
//! held in memory, and a lookup reads only what the people entitled to speak have said. The order of arrival
//! matters only where statements conflict, as when two identities have one name or a certificate has two successors.

mod certificate;
mod channel;
mod evidence;
mod intake;
mod keyframe;
mod members;
mod purpose;
mod reader;
mod rulings;
mod shelf;
mod speakers;

use std::collections::BTreeSet;

use ampoule_jose::{PublicKey, Thumbprint};
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

pub use certificate::Certificate;
pub use channel::Channel;
pub use evidence::Escrow;
pub use intake::{Filed, Finding};
pub use keyframe::{Duty, Keyframe, Keyholder};
pub use members::Members;
pub use purpose::Purpose;
pub use reader::{Post, Reader, Unread};
pub use rulings::Ruling;
pub use shelf::{Shelf, ShelfError};

use crate::envelope::kid_certificate;
use crate::{Author, Operator, Time, fold};
use shelf::{Note, Row};

/// The types, channel names and keys that have a meaning here.
pub(crate) mod vocabulary {
    pub(crate) const ROOT: &str = "rootca";
    pub(crate) const IDENTITY: &str = "identity";
    pub(crate) const CERTIFICATE: &str = "certificate";
    pub(crate) const CHANNEL: &str = "channel";
    pub(crate) const RELAY: &str = "identity-ref";
    pub(crate) const BOOTSTRAP: &str = "@bootstrap";
    pub(crate) const REFERENCES: &str = "@references";
    pub(crate) const RELAY_KEY: &str = "cert_public_jwk";
    pub(crate) const ACTIVE: &str = "certificate::kid";
    pub(crate) const WITHDRAWN: &str = "ampoule::withdrawn";
    pub(crate) const KEPT: &str = "ampoule::kept";
    pub(crate) const SUSPENDED: &str = "ampoule::suspended";
    pub(crate) const KEYFRAME: &str = "keyframe";
    pub(crate) const SUPPORTS: &str = "supports";
    pub(crate) const NONE: &str = "none";
    pub(crate) const CIPHER: &str = "payload_cipher";
    pub(crate) const ACCESS: &str = "channel_access_alg";
    pub(crate) const VERSION: &str = "version";
    pub(crate) const ACCESS_KEY: &str = "cak_public_jwk";
    pub(crate) const CURRENT: &str = "keyframe::kid";
    pub(crate) const MEMBER: &str = "member";
    pub(crate) const ANCHOR: &str = "ampoule::anchor";
    pub(crate) const ENVELOPE: &str = "envelope";
    pub(crate) const ENDORSEMENT: &str = "endorsement";
    pub(crate) const RECOVERY: &str = "recovery_envelope";
    pub(crate) const ESCROW: &str = "ampoule::escrow";
    pub(crate) const OPENED: &str = "ampoule::opened";

    /// Attributes that are fixed by a channel's declaration. For `ANCHOR`, it fixes only whether the
    /// channel uses anchors.
    pub(crate) const FIXED: [&str; 3] = [CIPHER, ACCESS, ANCHOR];

    /// Attributes of a channel or its keyframes that any certificate of the channel's owner may set.
    pub(crate) const OF_CHANNELS: [&str; 8] =
        [CIPHER, ACCESS, VERSION, ACCESS_KEY, CURRENT, MEMBER, ANCHOR, ENVELOPE];
}

/// The most changes of one identity's active certificate that are followed.
const MAX_SUCCESSION: usize = 64;

/// One organisation's `@bootstrap` and `@references`, on the caller's storage.
#[derive(Debug)]
pub struct Directory<S> {
    shelf: S,
    pin: Thumbprint,
}

/// What the root has said in `@bootstrap`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Organisation {
    /// The id of the `rootca` statement.
    pub root: Uuid,
    /// The root's key.
    pub root_key: PublicKey,
    /// The id of `@bootstrap`.
    pub bootstrap: Uuid,
    /// The id of `@references`.
    pub references: Option<Uuid>,
    relays: Vec<Appointment>,
    /// The ids of appointments that have been withdrawn.
    dismissed: BTreeSet<Uuid>,
}

/// The root's statement that a key belongs to a relay.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Appointment {
    /// The id of the `identity-ref` statement.
    pub id: Uuid,
    /// The relay's identity.
    pub name: String,
    /// Its session key.
    pub key: PublicKey,
}

/// A person, agent or system that the root has declared.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Identity {
    /// Its id.
    pub id: Uuid,
    /// Its name, without `mailto:`.
    pub name: String,
    /// Its active certificate.
    pub active: Uuid,
    /// The certificates that were active since the root last bound one, and when each was replaced.
    pub replaced: Vec<(Uuid, Time)>,
    /// When the root last bound a certificate to this identity.
    pub bound: Time,
    /// Whether the root had bound a different certificate before that.
    pub rebound: bool,
}

impl<S: Shelf> Directory<S> {
    /// The directory on `shelf`, whose root key has the thumbprint `pin`.
    pub fn new(shelf: S, pin: Thumbprint) -> Self {
        Self { shelf, pin }
    }

    /// The organisation, once the pinned root has arrived.
    pub fn organisation(&self) -> Result<Option<Organisation>, ShelfError> {
        self.load(&Row::Organisation)
    }

    /// The organisation's [root](Organisation::root). Every lookup needs it, so this spares them decoding that row's keys.
    fn root(&self) -> Result<Option<Uuid>, ShelfError> {
        type Start = (Uuid, IgnoredAny, IgnoredAny, IgnoredAny, IgnoredAny, IgnoredAny);
        Ok(self.load::<Start>(&Row::Organisation)?.map(|(root, ..)| root))
    }

    /// The latest date on anything that `certificate`, or another under the same top, has signed.
    pub fn latest(&self, certificate: Uuid) -> Result<Option<Time>, ShelfError> {
        self.load(&Row::Latest(self.top(certificate)?.unwrap_or(certificate)))
    }

    /// The identity with this name, compared as by [`fold`].
    pub fn find(&self, name: &str) -> Result<Option<Identity>, ShelfError> {
        self.load(&Row::Name(&fold(name)))?.map_or(Ok(None), |id| self.identity(id))
    }

    /// The identity with this id.
    pub fn identity(&self, id: Uuid) -> Result<Option<Identity>, ShelfError> {
        let Some(root) = self.root()? else {
            return Ok(None);
        };
        let declared =
            self.declaration(id, vocabulary::IDENTITY)?.filter(|found| found.by.signer == root);
        let Some(handle) = declared.as_ref().and_then(|found| found.node.payload.text()) else {
            return Ok(None);
        };
        let mut bindings = self.successors(id, root, |_| true)?;
        let Some((active, bound)) = bindings.pop() else { return Ok(None) };
        let rebound = bindings.iter().any(|(earlier, _)| *earlier != active);
        let name = handle.strip_prefix("mailto:").unwrap_or(handle).to_owned();
        let mut identity = Identity { id, name, active, replaced: Vec::new(), bound, rebound };

        // A change counts if it is signed by the certificate that it replaces. Of two such changes, the
        // first to arrive stays.
        while identity.replaced.len() < MAX_SUCCESSION {
            let signed =
                self.successors(id, identity.active, |note| identity.wrote(&note.by.author))?;
            let Some(&(next, at)) = signed.first().filter(|(next, _)| !identity.has_used(*next))
            else {
                break;
            };
            if !self.descends(next, identity.top())?
                || !self.was_made_to_assert(identity.active)?
                || !self.was_made_to_assert(next)?
            {
                break;
            }
            identity.replaced.push((identity.active, at));
            identity.active = next;
        }
        Ok(Some(identity))
    }

    /// The certificates that `signer` has made active. If `signer` is the root, they are in order of date. Otherwise
    /// they are in order of arrival, since a replaced key could backdate a second successor.
    fn successors(
        &self,
        identity: Uuid,
        signer: Uuid,
        counts: impl Fn(&Note) -> bool,
    ) -> Result<Vec<(Uuid, Time)>, ShelfError> {
        let mut notes = self.notes(identity, vocabulary::ACTIVE, signer, |_| false)?;
        notes.retain(|note| note.operator == Operator::Assign && counts(note));
        match self.root()? == Some(signer) {
            true => notes.reverse(),
            false => notes.sort_by_key(|note| note.arrival),
        }
        Ok(notes
            .iter()
            .filter_map(|note| Some((kid_certificate(note.value.text()?)?, note.by.time)))
            .collect())
    }
}

impl Organisation {
    /// Its relays.
    pub fn relays(&self) -> impl Iterator<Item = &Appointment> {
        self.relays.iter().filter(|relay| !self.dismissed.contains(&relay.id))
    }
}

impl Identity {
    /// The certificate that the root last bound. All of the identity's present certificates descend from it.
    pub fn top(&self) -> Uuid {
        self.replaced.first().map_or(self.active, |(first, _)| *first)
    }

    fn has_used(&self, certificate: Uuid) -> bool {
        self.active == certificate || self.replaced_at(certificate).is_some()
    }

    fn replaced_at(&self, certificate: Uuid) -> Option<Time> {
        self.replaced.iter().find(|(id, _)| *id == certificate).map(|(_, at)| *at)
    }

    /// Whether `author` names this identity. A statement that names another author than its signer changes nothing.
    pub fn wrote(&self, author: &Author) -> bool {
        match author {
            Author::Uuid(id) => *id == self.id,
            Author::Address(address) => fold(address) == fold(&self.name),
        }
    }
}
