//! What is attached to keys: endorsements, and envelopes around their private halves.

use std::collections::BTreeMap;

use ampoule_jose::{Object, PublicKey};
use uuid::Uuid;

use super::intake::key_of;
use super::shelf::{Declaration, Note, Row, apply};
use super::speakers::Speakers;
use super::{Certificate, Directory, Identity, Shelf, ShelfError, vocabulary as word};
use crate::envelope::kid_certificate;
use crate::{Attached, Endorsement, Endorser, Operator, Time, UserKeyEnvelope, Value};

/// The most changes to one subject's endorsements that are read. The root and the holder each have this many.
const MAX_CHANGES: usize = 64;

/// The most endorsements of one identity, newest key first.
const MAX_ENDORSEMENTS: usize = 256;

/// What has become of a certificate's private key.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Escrow {
    /// The envelopes that have been published around it, newest first. None can be taken back.
    pub envelopes: Vec<UserKeyEnvelope>,
    /// The dates at which the root recorded that an envelope was opened.
    pub opened: Vec<Time>,
}

impl<S: Shelf> Directory<S> {
    /// The endorsements of an identity, and of the certificates that are or were its active one.
    pub fn endorsements(&self, identity: &Identity) -> Result<Vec<Attached>, ShelfError> {
        let earlier = identity.replaced.iter().rev().map(|(id, _)| (*id, *id));
        let own = [(identity.active, identity.active), (identity.id, identity.active)];
        let (mut speakers, mut all) = (Speakers::default(), Vec::new());
        for (subject, certificate) in own.into_iter().chain(earlier) {
            let certificate =
                self.certificate(certificate)?.filter(|_| all.len() < MAX_ENDORSEMENTS);
            let Some(Certificate { key, .. }) = certificate else { continue };
            let row = Row::Notes(subject, word::ENDORSEMENT, identity.top());
            let holders = self.counted(&mut speakers, &row, MAX_CHANGES)?;
            for (notes, by_root) in [(self.roots_endorsements(subject)?, true), (holders, false)] {
                all.extend(self.attached(notes, (&key, Some(&identity.name)), by_root)?);
            }
        }
        Ok(all)
    }

    /// The endorsements of the root's own key, which are its provenance.
    pub fn provenance(&self) -> Result<Vec<Attached>, ShelfError> {
        let Some(organisation) = self.organisation()? else { return Ok(Vec::new()) };
        let notes = self.roots_endorsements(organisation.root)?;
        self.attached(notes, (&organisation.root_key, None), true)
    }

    /// Ties an endorsement to the key and name that it is about, and adds what the directory knows of its endorser.
    pub fn attach(
        &self,
        endorsement: Endorsement,
        (key, name): (&PublicKey, Option<&str>),
        by_root: bool,
    ) -> Result<Attached, ShelfError> {
        let root = self.organisation()?;
        let endorser = match endorsement.endorser() {
            Some(id) if root.as_ref().is_some_and(|it| it.root == id) => {
                root.map(|it| Endorser::Root(it.root_key))
            }
            Some(id) => self.certificate(id)?.map(Box::new).map(Endorser::Member),
            None => None,
        };
        Ok(Attached {
            endorsement,
            key: key.clone(),
            name: name.map(str::to_owned),
            by_root,
            endorser,
        })
    }

    /// The certificate and key to which the root asks members to escrow theirs, if it does.
    pub fn escrow_key(&self) -> Result<Option<(Uuid, PublicKey)>, ShelfError> {
        let Some(root) = self.root()? else { return Ok(None) };
        let named = apply(self.notes(root, word::ESCROW, root, |_| false)?);
        let Some(id) = named.first().and_then(|kid| kid_certificate(kid.text()?)) else {
            return Ok(None);
        };
        let declaration =
            self.declaration(id, word::CERTIFICATE)?.filter(|it| it.by.signer == root);
        Ok(declaration.and_then(|it| Some((id, key_of(&it.node)?))))
    }

    /// What has become of the private key of `certificate`.
    pub fn escrow(&self, certificate: &Certificate) -> Result<Escrow, ShelfError> {
        let mut escrow = Escrow { envelopes: Vec::new(), opened: Vec::new() };
        let mut notes = self.said(certificate, word::RECOVERY, true, |_| false)?;
        notes.retain(|note| matches!(note.operator, Operator::Assign | Operator::Add));
        notes.sort_by_key(Note::order);
        for note in notes.iter().rev().take(MAX_CHANGES) {
            escrow.envelopes.extend(self.json(&note.value)?.map(UserKeyEnvelope));
        }
        if let Some(root) = self.root()? {
            let notes = self.notes(certificate.id, word::OPENED, root, |_| false)?;
            escrow.opened = notes.iter().rev().map(|note| note.by.time).collect();
        }
        Ok(escrow)
    }

    fn roots_endorsements(&self, subject: Uuid) -> Result<Vec<Note>, ShelfError> {
        let Some(root) = self.root()? else { return Ok(Vec::new()) };
        self.list(&Row::Notes(subject, word::ENDORSEMENT, root), MAX_CHANGES, |_| false)
    }

    fn attached(
        &self,
        notes: Vec<Note>,
        subject: (&PublicKey, Option<&str>),
        by_root: bool,
    ) -> Result<Vec<Attached>, ShelfError> {
        let mut by_key = BTreeMap::<_, Vec<_>>::new();
        notes.into_iter().for_each(|note| by_key.entry(note.key.clone()).or_default().push(note));
        let attach = |value| {
            let endorsement = Endorsement::from_json(self.json(&value)?.unwrap_or_default());
            self.attach(endorsement, subject, by_root)
        };
        by_key.into_values().flat_map(apply).map(attach).collect()
    }

    /// The JSON object that `value` is, or else the payload of the declaration whose id it is.
    fn json(&self, value: &Value) -> Result<Option<Object>, ShelfError> {
        let named = value.uuid().map(|id| self.load::<Declaration>(&Row::Declaration(id)));
        Ok(named.transpose()?.flatten().and_then(|it| it.node.payload.json()).or(value.json()))
    }
}
