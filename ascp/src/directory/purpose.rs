//! What a certificate's key is for, now and as of a statement's date.

use ampoule_jose::PublicKey;
use uuid::Uuid;

use super::intake::key_of;
use super::shelf::{Declaration, Note};
use super::{Certificate, Directory, Shelf, ShelfError, vocabulary as word};
use crate::{Attribute, Operator, Time};

/// What a key may be used for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Purpose {
    /// Opening sessions.
    Auth,
    /// Signing statements.
    Assert,
    /// Receiving wrapped keys.
    KeyAgreement,
}

#[derive(Clone, Debug)]
pub(super) struct Purposes {
    now: Vec<Purpose>,
    /// Whether it could assert at first, and each later change to that.
    asserting: (bool, Vec<(Time, bool)>),
}

/// The purposes that a certificate's own declaration gives it, or `None` if the declaration mentions no purpose.
pub(super) type Birth = Option<Vec<Purpose>>;

/// What a certificate is for if nothing was ever said.
const UNSTATED: [Purpose; 2] = [Purpose::Auth, Purpose::Assert];

impl Purpose {
    pub(super) const ALL: [Self; 3] = [Self::Auth, Self::Assert, Self::KeyAgreement];

    /// Its name in the specification.
    pub fn name(self) -> &'static str {
        self.key().trim_start_matches("purpose::")
    }

    /// The attribute that gives `key` this purpose.
    pub(crate) fn of(self, key: &PublicKey) -> Attribute {
        Attribute::add(self.key(), format!("jwk#{}", key.thumbprint()))
    }

    fn key(self) -> &'static str {
        match self {
            Self::Auth => "purpose::auth",
            Self::Assert => "purpose::assert",
            Self::KeyAgreement => "purpose::keyAgreement",
        }
    }
}

impl Purposes {
    pub(super) fn at_birth(birth: &Birth) -> Self {
        let now = birth.clone().unwrap_or(UNSTATED.into());
        Self { asserting: (now.contains(&Purpose::Assert), Vec::new()), now }
    }

    pub(super) fn has(&self, purpose: Purpose) -> bool {
        self.now.contains(&purpose)
    }

    pub(super) fn asserts_at(&self, time: Time) -> bool {
        let (first, changes) = &self.asserting;
        let past = &changes[..changes.partition_point(|(at, _)| *at <= time)];
        past.last().map_or(*first, |(_, asserts)| *asserts)
    }

    pub(super) fn ever_asserts(&self) -> bool {
        self.asserting.0 || self.asserting.1.iter().any(|(_, asserts)| *asserts)
    }
}

impl Declaration {
    pub(super) fn birth(&self, key: &PublicKey) -> Birth {
        let is_given =
            |purpose: &Purpose| self.stated(purpose.key()).any(|it| *it == purpose.of(key).value);
        let speaks = Purpose::ALL.iter().any(|purpose| self.stated(purpose.key()).next().is_some());
        speaks.then(|| Purpose::ALL.into_iter().filter(is_given).collect())
    }
}

impl<S: Shelf> Directory<S> {
    pub(super) fn was_made_to_assert(&self, id: Uuid) -> Result<bool, ShelfError> {
        let birth = self
            .declaration(id, word::CERTIFICATE)?
            .and_then(|it| Some(it.birth(&key_of(&it.node)?)));
        Ok(birth.is_some_and(|birth| Purposes::at_birth(&birth).has(Purpose::Assert)))
    }

    /// The purposes of `certificate` after all changes. On entry, `certificate` has only those of its declaration.
    pub(super) fn purposes(
        &self,
        certificate: &Certificate,
        birth: Birth,
    ) -> Result<Purposes, ShelfError> {
        // Only the top certificate sets its own purposes. Otherwise a thief could void all that a device has said.
        let (mut notes, own) = (Vec::new(), certificate.ancestors.is_empty());
        for purpose in Purpose::ALL {
            let said = self.said(certificate, purpose.key(), own, |_| false)?.into_iter();
            notes.extend(
                said.filter(|note| note.statement != certificate.id).map(|it| (purpose, it)),
            );
        }
        notes.sort_by_key(|(_, note)| Note::order(note));
        let mut purposes = Purposes::at_birth(&birth);
        if birth.is_none() && !notes.is_empty() {
            purposes.now.clear();
        }
        for (purpose, note) in notes {
            let is_own = note.value == purpose.of(&certificate.key).value;
            let given = match note.operator {
                Operator::Assign => is_own,
                Operator::Add | Operator::Remove if is_own => note.operator == Operator::Add,
                _ => purposes.has(purpose),
            };
            purposes.now.retain(|other| *other != purpose);
            purposes.now.extend(given.then_some(purpose));
            purposes.asserting.1.push((note.by.time, purposes.has(Purpose::Assert)));
        }
        Ok(purposes)
    }
}
