//! Verifies entries, and files their statements under what they are about.

use std::collections::BTreeSet;

use ampoule_jose::PublicKey;
use uuid::Uuid;

use super::shelf::{Declaration, Note, Row, Signature};
use super::{Appointment, Directory, Organisation, Shelf, ShelfError, vocabulary as word};
use crate::envelope::kid_certificate;
use crate::{
    Attribute, Body, Envelope, EnvelopeError, Node, Statement, SyntaxError, Time, fold, id, parse,
};

/// Something about an entry that people should hear of. The entry stays in its log.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Finding {
    /// It is not a sound envelope.
    #[error("a directory entry is refused: {0}")]
    Envelope(#[from] EnvelopeError),
    /// What it signs is not a sequence.
    #[error("a directory entry is refused: {0}")]
    Syntax(#[from] SyntaxError),
    /// It is in `@bootstrap`, and the root did not sign it.
    #[error("an entry of @bootstrap is refused: the root did not sign it")]
    NotTheRoot,
    /// It declares an id again, differently. The root's declaration wins, then the one from which the
    /// id is derived, and otherwise the first to arrive.
    #[error("the directory has two declarations of {0}")]
    Conflict(Uuid),
    /// It declares a certificate, a channel or a keyframe in more than 8 KiB.
    #[error("the directory's declaration of {0} is too long, and is left out")]
    Oversized(Uuid),
    /// The root has replaced the key of the named identity, without a signature by the old key.
    #[error("the organisation's root has replaced the key of {0}")]
    Replaced(String),
    /// The root has declared a further identity with this name. The first to arrive keeps it.
    #[error(
        "the organisation's root has given the name {0} to a second key, which is not used here"
    )]
    Namesake(String),
    /// This certificate has named a second successor. The successor that arrived first stays.
    #[error("certificate {0} has named two successors, so its key may be stolen")]
    TwoSuccessors(Uuid),
    /// Its signer had already been replaced or withdrawn, so its date may be false.
    #[error("a directory entry arrived from certificate {0}, which had already ended")]
    Late(Uuid),
    /// The root has published a key to which members may escrow theirs.
    #[error(
        "the organisation asks its members to escrow their keys; none is given without `escrow deposit`"
    )]
    Escrow,
    /// The escrowed key of the identity named has been opened.
    #[error("the organisation has opened the escrowed key of {0}")]
    Opened(String),
}

/// What filing an entry has changed, including the effects of entries that were waiting for it.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Filed {
    /// What people should hear of.
    pub findings: Vec<Finding>,
    /// The ids of channels whose members or keys may have changed. Some may not be channels at all.
    pub channels: BTreeSet<Uuid>,
    /// The identities whose certificates may have changed.
    pub identities: BTreeSet<Uuid>,
    /// The names of the identities that are new.
    pub enrolled: Vec<String>,
    /// The identities that the root has suspended, resumed, removed or given new keys.
    pub ruled_on: BTreeSet<Uuid>,
    /// Whether the root has changed an attribute of its own.
    pub is_about_root: bool,
    /// Certificates that are new, so that entries which waited for them can be filed.
    declared: Vec<Uuid>,
}

/// The most changes that one signer other than the root may make to an attribute that withdraws or
/// spares a certificate, sets a purpose, or names the active certificate. Each handshake reads them
/// all, so later ones are dropped.
const MAX_CHANGES: usize = 32;

/// The longest declaration of a certificate, a channel or a keyframe, as it is stored.
const MAX_DECLARATION_LEN: usize = 8 * 1024;

/// An entry whose signer is not known yet: its arrival, its channel and its bytes.
type Waiting = (u64, Uuid, String);

/// What all statements of an entry share.
#[derive(Clone, Copy)]
struct Origin {
    arrival: u64,
    signer: Uuid,
    voice: Uuid,
    /// The top certificate of the signer's tree, which the root signed. If the root is the signer, the root itself.
    top: Uuid,
    root: Uuid,
    late: bool,
    ended: Option<Time>,
}

impl<S: Shelf> Directory<S> {
    /// Files an entry of `@bootstrap` or `@references`. An entry whose signer is unknown waits for that certificate.
    pub fn add(&mut self, channel: Uuid, entry: &[u8]) -> Result<Filed, ShelfError> {
        let arrival = self.load::<u64>(&Row::Arrivals(channel))?.unwrap_or(0) + 1;
        self.save(&Row::Arrivals(channel).key(&[]), &arrival)?;
        let mut filed = Filed::default();
        self.verify(&mut filed, arrival, channel, entry)?;
        while let Some(signer) = filed.declared.pop() {
            let waiting = Row::Waiting(signer);
            for (arrival, channel, entry) in
                self.list::<Waiting>(&waiting, usize::MAX, |_| false)?.iter().rev()
            {
                self.shelf
                    .put(&waiting.key(&[&arrival.to_be_bytes(), channel.as_bytes()]), None)?;
                self.verify(&mut filed, *arrival, *channel, entry.as_bytes())?;
            }
        }
        Ok(filed)
    }

    fn verify(
        &mut self,
        filed: &mut Filed,
        arrival: u64,
        channel: Uuid,
        entry: &[u8],
    ) -> Result<(), ShelfError> {
        let envelope = match Envelope::parse(entry, channel) {
            Ok(envelope) => envelope,
            Err(why) => return filed.report(why),
        };
        let (signer, known) = (envelope.signer(), self.organisation()?);
        let organisation = known.clone().or_else(|| self.pinned_root(&envelope, channel));
        let key = match &organisation {
            Some(organisation) if organisation.root == signer => {
                Some(organisation.root_key.clone())
            }
            Some(organisation) if organisation.bootstrap == channel => {
                return filed.report(Finding::NotTheRoot);
            }
            _ => self.declaration(signer, word::CERTIFICATE)?.and_then(|found| key_of(&found.node)),
        };
        let verified = key.map(|key| envelope.verify(&key));
        let (Some(mut organisation), Some(Ok(text))) = (organisation, verified) else {
            // An entry with a wrong signature waits too, since the signer's declaration may be what is false.
            filed.findings.extend(verified.and_then(Result::err).map(Finding::from));
            let waiting: Waiting = (arrival, channel, String::from_utf8_lossy(entry).into_owned());
            let row = Row::Waiting(signer).key(&[&arrival.to_be_bytes(), channel.as_bytes()]);
            return self.save(&row, &waiting);
        };
        let statements = match parse(text) {
            Ok(statements) => statements,
            Err(why) => return filed.report(why),
        };
        if channel == organisation.bootstrap {
            statements.iter().for_each(|statement| organisation.learn(statement));
            self.save(&Row::Organisation.key(&[]), &organisation)?;
            filed.declared.extend(known.is_none().then_some(signer));
        }
        let root = organisation.root;
        let Some(top) = (if signer == root { Some(root) } else { self.top(signer)? }) else {
            return Ok(());
        };
        let standing = self.certificate(signer)?.map(|it| it.ended);
        let (late, ended) = (signer != root && standing != Some(None), standing.flatten());
        filed.findings.extend(ended.map(|_| Finding::Late(signer)));
        let latest = statements.iter().map(|it| it.time).chain(self.load(&Row::Latest(top))?).max();
        self.save(&Row::Latest(top).key(&[]), &latest)?;
        let origin = Origin { arrival, signer, voice: self.voice(signer)?, top, root, late, ended };
        statements.into_iter().try_for_each(|statement| self.file(filed, origin, statement))
    }

    /// The organisation, if `envelope` says it is the self-signature of the pinned root.
    fn pinned_root(&self, envelope: &Envelope<'_>, bootstrap: Uuid) -> Option<Organisation> {
        let (root, statements) = (envelope.signer(), parse(envelope.unverified_sequence()).ok()?);
        let root_key = statements.iter().find_map(|statement| match &statement.body {
            Body::Declare { node, .. } if statement.uuid == root && node.kind == word::ROOT => {
                key_of(node)
            }
            _ => None,
        })?;
        let pinned = root_key.thumbprint() == self.pin;
        pinned.then_some(Organisation {
            root,
            root_key,
            bootstrap,
            references: None,
            relays: Vec::new(),
            dismissed: Default::default(),
        })
    }

    fn file(
        &mut self,
        filed: &mut Filed,
        origin: Origin,
        statement: Statement,
    ) -> Result<(), ShelfError> {
        let Statement { uuid, author, time, body } = statement;
        let Origin { arrival, signer, voice, late, .. } = origin;
        let by = Signature { signer, voice, author, time };
        let (subject, attributes) = match body {
            Body::Declare { node, attributes, link } => {
                let is_fixed = |it: &&Attribute| {
                    word::FIXED.contains(&it.key.as_str()) || it.key.starts_with("purpose::")
                };
                let fixed = attributes.iter().filter(is_fixed).cloned().collect();
                self.declare(
                    filed,
                    origin,
                    uuid,
                    &Declaration { by: by.clone(), node, link, fixed },
                )?;
                (uuid, attributes)
            }
            Body::Annotate(subject, attributes) => (subject, attributes),
            Body::Connect(..) => return Ok(()),
        };
        let mut classes = BTreeSet::new();
        for (position, Attribute { key, operator, value }) in (0u16..).zip(attributes) {
            let note = Note {
                by: by.clone(),
                statement: uuid,
                position,
                arrival,
                late,
                key,
                operator,
                value,
            };
            let row = origin.row(subject, &note);
            if note.key == word::ACTIVE
                && signer != origin.root
                && self.holder(signer)? == Some(subject)
            {
                let earlier = self.list::<Note>(&row, 1, |_| true)?;
                let is_second = earlier.iter().any(|it| it.value != note.value);
                filed.findings.extend(is_second.then_some(Finding::TwoSuccessors(signer)));
            }
            if !self.has_room(origin, &row, &note)? {
                continue;
            }
            let row = row.key(&[&time.sort_key(), uuid.as_bytes(), &position.to_be_bytes()]);
            if self.shelf.get(&row)?.is_none() {
                if signer == origin.root {
                    self.heed_root(filed, origin, subject, &note)?;
                }
                self.save(&row, &note)?;
                classes.insert(class(&note.key).to_owned());
            }
        }
        if word::OF_CHANNELS.iter().any(|key| classes.contains(*key)) {
            let keyframe = self.declaration(subject, word::KEYFRAME)?;
            filed.channels.insert(keyframe.and_then(|it| it.supported()).unwrap_or(subject));
        }
        if classes.iter().any(|key| {
            [word::WITHDRAWN, word::KEPT].contains(&key.as_str()) || key.starts_with("purpose::")
        }) {
            filed.identities.extend(self.holder(subject)?);
        }
        filed.identities.extend(classes.contains(word::ACTIVE).then_some(subject));
        Ok(())
    }

    /// Whether to store `note`. A note dated after its signer ended is dropped, unless it removes a member: it would
    /// never count, and could push aside notes that do. Some attributes also have the limit `MAX_CHANGES`.
    fn has_room(&self, origin: Origin, row: &Row<'_>, note: &Note) -> Result<bool, ShelfError> {
        let key = note.key.as_str();
        if origin.ended.is_some_and(|end| note.by.time >= end) && !note.expels() {
            return Ok(false);
        }
        let is_capped = [word::ACTIVE, word::WITHDRAWN, word::KEPT].contains(&key)
            || key.starts_with("purpose::");
        Ok(!is_capped
            || origin.signer == origin.root
            || self.list::<Note>(row, MAX_CHANGES, |_| false)?.len() < MAX_CHANGES)
    }

    /// Records the findings and the binding that a note by the root causes. It runs before the note is stored.
    fn heed_root(
        &mut self,
        filed: &mut Filed,
        origin: Origin,
        subject: Uuid,
        note: &Note,
    ) -> Result<(), ShelfError> {
        filed.is_about_root |= subject == origin.root;
        match (note.key.as_str(), note.value.text().and_then(kid_certificate)) {
            (word::ACTIVE, Some(bound)) => {
                let before = self.identity(subject)?;
                let before =
                    before.filter(|known| subject != note.statement && known.top() != bound);
                filed.ruled_on.extend(before.is_some().then_some(subject));
                filed.findings.extend(before.map(|identity| Finding::Replaced(identity.name)));
                self.save(&Row::Bound(bound).key(&[]), &subject)?;
            }
            (word::WITHDRAWN | word::SUSPENDED, _) => {
                let identity = self.load::<Uuid>(&Row::Bound(subject))?;
                filed.ruled_on.extend(identity);
                filed.identities.extend(identity);
            }
            (word::ESCROW, Some(_)) if subject == origin.root => {
                filed.findings.push(Finding::Escrow)
            }
            (word::OPENED, _) => {
                let opened = self.certificate(subject)?;
                filed.findings.extend(opened.map(|it| Finding::Opened(it.identity.name)));
            }
            _ => {}
        }
        Ok(())
    }

    fn declare(
        &mut self,
        filed: &mut Filed,
        origin: Origin,
        id: Uuid,
        new: &Declaration,
    ) -> Result<(), ShelfError> {
        if [word::CERTIFICATE, word::CHANNEL, word::KEYFRAME].contains(&new.node.kind.as_str())
            && rmp_serde::to_vec(new).map_err(ShelfError::new)?.len() > MAX_DECLARATION_LEN
        {
            return filed.report(Finding::Oversized(id));
        }
        let rank =
            |it: &Declaration| (it.by.signer == origin.root, id::is_of(id, it.by.signer, &it.node));
        if let Some(held) = self.load::<Declaration>(&Row::Declaration(id))? {
            filed.findings.extend((held != *new).then_some(Finding::Conflict(id)));
            if held.by.signer == origin.root || rank(new) <= rank(&held) {
                return Ok(());
            }
            filed.identities.extend(self.holder(id)?);
            let voice = id::derive(id, new.by.signer, &new.node);
            self.save(&Row::Voice(id).key(&[]), &Uuid::from_u128(!voice.as_u128()))?;
            filed.channels.insert(id);
        } else if id == origin.root && new.by.signer != id {
            return filed.report(Finding::Conflict(id));
        }
        match (new.node.kind.as_str(), key_of(&new.node), new.node.payload.text()) {
            (word::CERTIFICATE, Some(_), _) => {
                let row = Row::Children(new.by.voice).key(&[id.as_bytes()]);
                self.save(&row, &id)?;
                filed.declared.push(id);
                filed.identities.extend(self.load::<Uuid>(&Row::Bound(origin.top))?);
            }
            (word::IDENTITY, _, Some(handle)) if origin.signer == origin.root => {
                let name = fold(handle);
                if self.load::<Uuid>(&Row::Name(&name))?.is_none() {
                    self.save(&Row::Name(&name).key(&[]), &id)?;
                    filed
                        .enrolled
                        .push(handle.strip_prefix("mailto:").unwrap_or(handle).to_owned());
                } else {
                    filed.findings.push(Finding::Namesake(name));
                }
            }
            (word::CHANNEL, ..) => filed.channels.extend([id]),
            (word::KEYFRAME, ..) => filed.channels.extend(new.supported()),
            _ => {}
        }
        self.save(&Row::Declaration(id).key(&[]), new)
    }
}

impl Origin {
    fn row(self, subject: Uuid, note: &Note) -> Row<'_> {
        match class(&note.key) {
            word::ENVELOPE => {
                let to =
                    note.value.json().and_then(|it| kid_certificate(it.text("recipient_cert")?));
                Row::Envelopes(subject, self.top, Some(to.unwrap_or_default()))
            }
            key if key == word::ENDORSEMENT || word::OF_CHANNELS.contains(&key) => {
                Row::Notes(subject, key, self.top)
            }
            key => Row::Notes(subject, key, self.voice),
        }
    }
}

impl Filed {
    fn report(&mut self, finding: impl Into<Finding>) -> Result<(), ShelfError> {
        self.findings.push(finding.into());
        Ok(())
    }
}

impl Organisation {
    fn learn(&mut self, statement: &Statement) {
        if let Body::Annotate(subject, attributes) = &statement.body
            && attributes.iter().any(|attribute| attribute.key == word::WITHDRAWN)
        {
            self.dismissed.insert(*subject);
        }
        let Body::Declare { node, attributes, .. } = &statement.body else { return };
        if node.kind == word::CHANNEL && node.payload.text() == Some(word::REFERENCES) {
            self.references.get_or_insert(statement.uuid);
        } else if node.kind == word::RELAY && self.relays.iter().all(|it| it.id != statement.uuid) {
            let jwks = attributes.iter().filter(|attribute| attribute.key == word::RELAY_KEY);
            let keys = jwks.filter_map(|jwk| PublicKey::from_jwk(&jwk.value.json()?).ok());
            let appoint = |key| Appointment { id: statement.uuid, name: node.label.clone(), key };
            self.relays.extend(keys.map(appoint));
        }
    }
}

pub(super) fn key_of(node: &Node) -> Option<PublicKey> {
    PublicKey::from_jwk(&node.payload.json()?).ok()
}

/// The key under which an attribute is filed. For envelopes and endorsements it drops the label after `::`.
fn class(key: &str) -> &str {
    match key.split_once("::") {
        Some((class @ (word::ENVELOPE | word::ENDORSEMENT), _)) => class,
        _ => key,
    }
}
