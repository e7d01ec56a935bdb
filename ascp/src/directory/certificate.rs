//! Certificates: whose each is, what it is for, and when it ended.
//!
//! An identity's certificates form a tree, each declared by the one above it. A certificate is
//! annotated only by itself, by those above it, by the identity's active one and by the root. So a
//! stolen device cannot touch the authority key or its own siblings.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet, VecDeque};

use ampoule_jose::{PublicKey, Thumbprint};
use uuid::Uuid;

use super::intake::key_of;
use super::purpose::{Purpose, Purposes};
use super::shelf::{Declaration, Note, Row, Signature, apply};
use super::{Directory, Identity, Shelf, ShelfError, vocabulary as word};
use crate::{Operator, Time, Value};

/// The deepest tree of certificates. Ampoule's have at most 11 levels.
const MAX_DEPTH: usize = 16;

/// The most certificates that are listed for one identity, and for one issuer. An issuer's newest are taken.
const MAX_CERTIFICATES: usize = 1024;
const MAX_CHILDREN: usize = 256;

/// The certificates that one lookup has judged.
type Judged = BTreeMap<Uuid, Option<Certificate>>;

/// A key that belongs to an identity, or once did.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Certificate {
    /// Its id.
    pub id: Uuid,
    /// Whose it is.
    pub identity: Identity,
    /// Its name for people.
    pub label: String,
    /// The key.
    pub key: PublicKey,
    /// The certificates above it, from the one that the root bound down to its issuer.
    pub ancestors: Vec<Uuid>,
    /// The date of its declaration.
    pub declared: Time,
    /// When it was replaced or withdrawn. Only statements that it dated earlier count.
    pub ended: Option<Time>,
    /// The key of the certificate at the top, which the root bound.
    pub anchor: Thumbprint,
    pub(super) purposes: Purposes,
    /// The identity's certificates that may annotate this one, each with the date at which it lost that right.
    voices: BTreeMap<Uuid, Option<Time>>,
    /// The withdrawals that end this certificate, whether they name it or one above it. Each has its
    /// date and the certificates that it spares.
    withdrawals: Vec<(Time, Vec<Uuid>)>,
    /// Withdrawn certificates above it, with the certificates that each withdrawal spares.
    fallen: Vec<(Uuid, Vec<Uuid>)>,
}

impl Certificate {
    /// Whether it may be used for `purpose` now.
    pub fn serves(&self, purpose: Purpose) -> bool {
        self.ended.is_none() && self.purposes.has(purpose)
    }

    /// Whether a statement that it signed, with this date, counts.
    pub fn asserts_at(&self, time: Time) -> bool {
        self.purposes.asserts_at(time) && self.ended.is_none_or(|end| time < end)
    }

    /// What it is for, or was when it ended.
    pub fn purposes(&self) -> impl Iterator<Item = Purpose> {
        Purpose::ALL.into_iter().filter(|purpose| self.purposes.has(*purpose))
    }

    pub(super) fn top(&self) -> Uuid {
        self.ancestors.first().copied().unwrap_or(self.id)
    }
}

impl<S: Shelf> Directory<S> {
    /// The certificate with this id, ended or not.
    pub fn certificate(&self, id: Uuid) -> Result<Option<Certificate>, ShelfError> {
        let identity = self.holder(id)?.map(|id| self.identity(id)).transpose()?.flatten();
        identity.map_or(Ok(None), |identity| self.judge_path(&mut Judged::new(), &identity, id))
    }

    /// The certificates of `identity` that have not ended, each after its issuer.
    pub fn certificates(&self, identity: &Identity) -> Result<Vec<Certificate>, ShelfError> {
        Ok(self.history(identity)?.into_iter().filter(|it| it.ended.is_none()).collect())
    }

    /// The certificate that lets `key` open sessions as `identity`.
    pub fn session_certificate(
        &self,
        identity: &Identity,
        key: &PublicKey,
    ) -> Result<Option<Certificate>, ShelfError> {
        let fits = |it: &Certificate| it.key == *key && it.serves(Purpose::Auth);
        Ok(self.tree(identity, fits)?.pop().filter(fits))
    }

    /// The values of one of a certificate's attributes, and the date of its last change.
    pub fn attribute(
        &self,
        of: &Certificate,
        key: &str,
    ) -> Result<(Vec<Value>, Option<Time>), ShelfError> {
        let notes = self.said(of, key, true, |note| note.operator == Operator::Assign)?;
        let last = notes.iter().map(|note| note.by.time).max();
        Ok((apply(notes), last))
    }

    pub(super) fn descends(&self, certificate: Uuid, from: Uuid) -> Result<bool, ShelfError> {
        Ok(self.top(certificate)? == Some(from))
    }

    /// The top certificate of this one's tree, which the root signed. It does not check that `certificate` counts.
    pub(super) fn top(&self, certificate: Uuid) -> Result<Option<Uuid>, ShelfError> {
        Ok(self.path(certificate)?.first().map(|(top, _)| *top))
    }

    /// The id of the identity to which the root bound the top certificate of this one's tree.
    pub(super) fn holder(&self, certificate: Uuid) -> Result<Option<Uuid>, ShelfError> {
        self.top(certificate)?.map_or(Ok(None), |top| self.load(&Row::Bound(top)))
    }

    /// All certificates of `identity`, ended or not, each after its issuer.
    pub fn history(&self, identity: &Identity) -> Result<Vec<Certificate>, ShelfError> {
        let mut all = self.tree(identity, |_| false)?;
        all.sort_by_key(|it| it.ancestors.len());
        Ok(all)
    }

    /// The certificates of `identity`, up to and including the first for which `is_last` is true. Those
    /// beneath a withdrawn certificate come last, so that a thief cannot crowd the others out.
    pub(super) fn tree(
        &self,
        identity: &Identity,
        is_last: impl Fn(&Certificate) -> bool,
    ) -> Result<Vec<Certificate>, ShelfError> {
        let (mut standing, mut fallen) = (VecDeque::from([identity.top()]), VecDeque::new());
        let (mut judged, mut seen, mut found) = (Judged::new(), BTreeSet::new(), Vec::new());
        while seen.len() < MAX_CERTIFICATES
            && !found.last().is_some_and(&is_last)
            && let Some(id) = standing.pop_front().or_else(|| fallen.pop_front())
        {
            let certificate = seen.insert(id).then(|| self.judge_path(&mut judged, identity, id));
            let certificate =
                certificate.transpose()?.flatten().filter(|it| it.top() == identity.top());
            let Some(certificate) = certificate else { continue };
            let children =
                self.list::<Uuid>(&Row::Children(self.voice(id)?), MAX_CHILDREN, |_| false)?;
            let queue =
                if certificate.withdrawals.is_empty() { &mut standing } else { &mut fallen };
            queue.extend(children.into_iter().rev());
            standing.extend(
                certificate.fallen.iter().filter(|(by, _)| *by == id).flat_map(|(_, kept)| kept),
            );
            found.push(certificate);
        }
        Ok(found)
    }

    /// Judges `id`, and those above it that are not among `judged`, as certificates of `identity`.
    fn judge_path(
        &self,
        judged: &mut Judged,
        identity: &Identity,
        id: Uuid,
    ) -> Result<Option<Certificate>, ShelfError> {
        let mut above = None;
        for (id, declaration) in self.path(id)? {
            above = match judged.entry(id) {
                Entry::Occupied(known) => known.get().clone(),
                Entry::Vacant(vacant) => {
                    vacant.insert(self.judge(identity, above.as_ref(), id, declaration)?).clone()
                }
            };
            if above.is_none() {
                break;
            }
        }
        Ok(above)
    }

    /// The declarations from the one that the root signed down to `id`. Empty if there is no such path.
    fn path(&self, mut id: Uuid) -> Result<Vec<(Uuid, Declaration)>, ShelfError> {
        let (root, mut path) = (self.root()?, Vec::new());
        while path.len() < MAX_DEPTH
            && let Some(declaration) = self.declaration(id, word::CERTIFICATE)?
            && self.voice(declaration.by.signer)? == declaration.by.voice
        {
            let signer = declaration.by.signer;
            path.insert(0, (id, declaration));
            if Some(signer) == root {
                return Ok(path);
            }
            id = signer;
        }
        Ok(Vec::new())
    }

    fn judge(
        &self,
        identity: &Identity,
        issuer: Option<&Certificate>,
        id: Uuid,
        declaration: Declaration,
    ) -> Result<Option<Certificate>, ShelfError> {
        let Some(key) = key_of(&declaration.node) else { return Ok(None) };
        let birth = declaration.birth(&key);
        let Declaration { by: Signature { author, time: declared, .. }, node, .. } = declaration;
        let mut it = Certificate {
            id,
            identity: identity.clone(),
            label: node.label,
            anchor: issuer.map_or_else(|| key.thumbprint(), |issuer| issuer.anchor),
            key,
            ancestors: Vec::new(),
            declared,
            ended: None,
            purposes: Purposes::at_birth(&birth),
            voices: BTreeMap::from([(identity.active, None)]),
            withdrawals: Vec::new(),
            fallen: Vec::new(),
        };
        match issuer {
            None if id != identity.top() => it.withdrawals.push((identity.bound, Vec::new())),
            None => {}
            Some(issuer) => {
                it.ancestors = [&issuer.ancestors[..], &[issuer.id]].concat();
                it.voices.extend(
                    issuer
                        .voices
                        .iter()
                        .map(|(id, until)| (*id, *until))
                        .chain([(issuer.id, issuer.ended)]),
                );
                it.withdrawals.extend(
                    issuer.withdrawals.iter().filter(|(_, kept)| !kept.contains(&id)).cloned(),
                );
                it.fallen.clone_from(&issuer.fallen);
                let spared = it.withdrawals.len() < issuer.withdrawals.len();
                let signed =
                    issuer.asserts_at(declared) || (spared && issuer.purposes.has(Purpose::Assert));
                if !signed || !identity.wrote(&author) {
                    return Ok(None);
                }
            }
        }

        // A withdrawn certificate may be in a thief's hands, and the thief chooses its dates. So it
        // cannot withdraw a certificate that its own withdrawal spares, or any beneath that one. Also,
        // no certificate can withdraw itself, since that would void what it has said.
        let mut trusted = it.clone();
        let is_spared =
            |kept: &[Uuid]| kept.iter().any(|kept| *kept == id || it.ancestors.contains(kept));
        let has_fallen =
            |voice: &Uuid| it.fallen.iter().any(|(by, kept)| by == voice && is_spared(kept));
        let beneath = it.ancestors.iter().skip_while(|voice| !has_fallen(voice));
        for voice in beneath.filter(|voice| it.voices.get(voice).is_some_and(Option::is_some)) {
            trusted.voices.remove(voice);
        }
        let withdrawn = self.said(&trusted, word::WITHDRAWN, false, |_| false)?;
        if let Some(at) =
            withdrawn.iter().map(|note| note.by.time).filter(|at| *at >= declared).min()
        {
            let kept = apply(self.said(&trusted, word::KEPT, false, |_| false)?);
            let kept: Vec<_> = kept.iter().filter_map(Value::uuid).collect();
            it.withdrawals.push((at, kept.clone()));
            it.fallen.push((id, kept));
        }
        it.ended = it.withdrawals.iter().map(|(at, _)| *at).chain(identity.replaced_at(id)).min();

        // For the same reason, such a withdrawn certificate cannot change this certificate's purposes.
        trusted.ended = it.ended;
        it.purposes = self.purposes(&trusted, birth)?;
        Ok(Some(it))
    }

    /// The changes to the attribute `key` of the certificate `of` that count. With `own`, that includes
    /// changes signed by the certificate itself, provided that it could ever assert.
    pub(super) fn said(
        &self,
        of: &Certificate,
        key: &str,
        own: bool,
        is_last: impl Fn(&Note) -> bool,
    ) -> Result<Vec<Note>, ShelfError> {
        let mut notes = Vec::new();
        if let Some(root) = self.root()? {
            notes = self.notes(of.id, key, root, &is_last)?;
        }
        let others =
            of.voices.iter().map(|(id, until)| (*id, *until)).filter(|(id, _)| *id != of.id);
        for (signer, until) in
            others.chain(own.then_some((of.id, of.ended)).filter(|_| of.purposes.ever_asserts()))
        {
            let counts = |note: &Note| {
                of.identity.wrote(&note.by.author) && until.is_none_or(|end| note.by.time < end)
            };
            let said = self.notes(of.id, key, signer, |note| counts(note) && is_last(note))?;
            notes.extend(said.into_iter().filter(counts));
        }
        Ok(notes)
    }
}
