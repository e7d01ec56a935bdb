//! Verifies entries, and files their statements under what they are about.

use ampoule_jose::PublicKey;
use uuid::Uuid;

use super::shelf::{Declaration, Note, Row};
use super::{Appointment, Directory, Organisation, Shelf, ShelfError, vocabulary as word};
use crate::envelope::kid_certificate;
use crate::{Attribute, Body, Envelope, EnvelopeError, Node, Statement, SyntaxError, fold, parse};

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
    /// It declares an id again, differently. The root's declaration wins, or else the first.
    #[error("the directory has two declarations of {0}")]
    Conflict(Uuid),
    /// The root has replaced the key of the identity named, which that key did not sign.
    #[error("the organisation's root has replaced the key of {0}")]
    Replaced(String),
    /// Its signer had already been replaced or withdrawn, so its date may be false.
    #[error("a directory entry arrived from certificate {0}, which had already ended")]
    Late(Uuid),
}

/// An entry whose signer is not known yet: its arrival, its channel and its bytes.
type Waiting = (u64, Uuid, String);

/// What filing one entry leads to.
#[derive(Default)]
struct Filing {
    findings: Vec<Finding>,
    /// Certificates that are new, so that entries which waited for them can be filed.
    declared: Vec<Uuid>,
}

impl<S: Shelf> Directory<S> {
    /// Files an entry of `@bootstrap` or `@references`. One whose signer is unknown waits for it.
    pub fn add(&mut self, channel: Uuid, entry: &[u8]) -> Result<Vec<Finding>, ShelfError> {
        let arrival = self.load::<u64>(&Row::Arrivals(channel))?.unwrap_or(0) + 1;
        self.save(&Row::Arrivals(channel).key(&[]), &arrival)?;
        let mut filing = Filing::default();
        self.verify(&mut filing, arrival, channel, entry)?;
        while let Some(signer) = filing.declared.pop() {
            let waiting = Row::Waiting(signer);
            for (arrival, channel, entry) in
                self.list::<Waiting>(&waiting, usize::MAX, |_| false)?.iter().rev()
            {
                self.shelf
                    .put(&waiting.key(&[&arrival.to_be_bytes(), channel.as_bytes()]), None)?;
                self.verify(&mut filing, *arrival, *channel, entry.as_bytes())?;
            }
        }
        Ok(filing.findings)
    }

    fn verify(
        &mut self,
        filing: &mut Filing,
        arrival: u64,
        channel: Uuid,
        entry: &[u8],
    ) -> Result<(), ShelfError> {
        let envelope = match Envelope::parse(entry, channel) {
            Ok(envelope) => envelope,
            Err(why) => return filing.report(why),
        };
        let (signer, known) = (envelope.signer(), self.organisation()?);
        let organisation = known.clone().or_else(|| self.pinned_root(&envelope, channel));
        let key = match &organisation {
            Some(organisation) if organisation.root == signer => {
                Some(organisation.root_key.clone())
            }
            Some(organisation) if organisation.bootstrap == channel => {
                return filing.report(Finding::NotTheRoot);
            }
            _ => self.declaration(signer, word::CERTIFICATE)?.and_then(|found| key_of(&found.node)),
        };
        let (Some(mut organisation), Some(key)) = (organisation, key) else {
            let waiting: Waiting = (arrival, channel, String::from_utf8_lossy(entry).into_owned());
            return self.save(
                &Row::Waiting(signer).key(&[&arrival.to_be_bytes(), channel.as_bytes()]),
                &waiting,
            );
        };
        let statements =
            match envelope.verify(&key).map_err(Finding::from).and_then(|text| Ok(parse(text)?)) {
                Ok(statements) => statements,
                Err(why) => return filing.report(why),
            };
        if channel == organisation.bootstrap {
            statements.iter().for_each(|statement| organisation.learn(statement));
            self.save(&Row::Organisation.key(&[]), &organisation)?;
            filing.declared.extend(known.is_none().then_some(signer));
        } else if self.certificate(signer)?.is_some_and(|certificate| certificate.ended.is_some()) {
            filing.findings.push(Finding::Late(signer));
        }
        let from = (signer, signer == organisation.root);
        statements.into_iter().try_for_each(|statement| self.file(filing, arrival, from, statement))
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
        filing: &mut Filing,
        arrival: u64,
        (signer, by_root): (Uuid, bool),
        statement: Statement,
    ) -> Result<(), ShelfError> {
        let Statement { uuid, author, time, body } = statement;
        let (subject, attributes) = match body {
            Body::Declare { node, attributes, link } => {
                let declaration = Declaration { signer, author: author.clone(), time, node, link };
                self.declare(filing, uuid, &declaration, by_root)?;
                (uuid, attributes)
            }
            Body::Annotate(subject, attributes) => (subject, attributes),
            Body::Connect(..) => return Ok(()),
        };
        for (position, Attribute { key, operator, value }) in (0u16..).zip(attributes) {
            if let Some(bound) =
                value.text().and_then(kid_certificate).filter(|_| by_root && key == word::ACTIVE)
            {
                let before = self
                    .identity(subject)?
                    .filter(|known| subject != uuid && known.first() != bound);
                filing.findings.extend(before.map(|identity| Finding::Replaced(identity.name)));
                self.save(&Row::Bound(bound).key(&[]), &subject)?;
            }
            let row = Row::Notes(subject, &key, signer);
            let row = row.key(&[&time.sort_key(), uuid.as_bytes(), &position.to_be_bytes()]);
            if self.shelf.get(&row)?.is_none() {
                let author = author.clone();
                self.save(
                    &row,
                    &Note { time, statement: uuid, position, arrival, author, operator, value },
                )?;
            }
        }
        Ok(())
    }

    fn declare(
        &mut self,
        filing: &mut Filing,
        id: Uuid,
        new: &Declaration,
        by_root: bool,
    ) -> Result<(), ShelfError> {
        if let Some(held) = self.load::<Declaration>(&Row::Declaration(id))? {
            filing.findings.extend((held != *new).then_some(Finding::Conflict(id)));
            if !by_root || held.signer == new.signer {
                return Ok(());
            }
        }
        match (new.node.kind.as_str(), key_of(&new.node), new.node.payload.text()) {
            (word::CERTIFICATE, Some(key), _) => {
                self.save(
                    &Row::Children(new.signer).key(&[id.as_bytes()]),
                    &(id, key.thumbprint()),
                )?;
                filing.declared.push(id);
            }
            (word::IDENTITY, _, Some(handle)) if by_root => {
                let name = fold(handle);
                if self.load::<Uuid>(&Row::Name(&name))?.is_none() {
                    self.save(&Row::Name(&name).key(&[]), &id)?;
                }
            }
            _ => {}
        }
        self.save(&Row::Declaration(id).key(&[]), new)
    }
}

impl Filing {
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
