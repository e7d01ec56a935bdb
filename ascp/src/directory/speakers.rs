//! What an identity has said through any of its certificates.

use std::collections::BTreeMap;

use uuid::Uuid;

use super::shelf::{MAX_NOTES, Note, Row, Signature};
use super::{Certificate, Directory, Shelf, ShelfError};

/// The most certificates that are judged for one lookup.
const MAX_SPEAKERS: usize = 256;

/// The certificates that one lookup has judged, with their voices.
#[derive(Clone, Debug, Default)]
pub(super) struct Speakers(BTreeMap<Uuid, Option<(Uuid, Certificate)>>);

impl<S: Shelf> Directory<S> {
    /// The certificate that signed a statement, if the statement names that certificate's identity as
    /// its author and the certificate could assert at the statement's date.
    pub(super) fn speaker<'s>(
        &self,
        speakers: &'s mut Speakers,
        by: &Signature,
    ) -> Result<Option<&'s Certificate>, ShelfError> {
        Ok(self.signer(speakers, by)?.filter(|certificate| certificate.asserts_at(by.time)))
    }

    /// Like `speaker`, but does not check that the certificate could assert.
    pub(super) fn signer<'s>(
        &self,
        speakers: &'s mut Speakers,
        by: &Signature,
    ) -> Result<Option<&'s Certificate>, ShelfError> {
        if !speakers.0.contains_key(&by.signer) && speakers.0.len() < MAX_SPEAKERS {
            let voice = self.voice(by.signer)?;
            speakers.0.insert(by.signer, self.certificate(by.signer)?.map(|it| (voice, it)));
        }
        let judged = speakers.0.get(&by.signer).and_then(Option::as_ref);
        Ok(judged
            .filter(|(voice, it)| *voice == by.voice && it.identity.wrote(&by.author))
            .map(|(_, it)| it))
    }

    /// The changes to `key` that were signed by certificates under `top` and that count, oldest first.
    pub(super) fn spoken(
        &self,
        speakers: &mut Speakers,
        (subject, key): (Uuid, &str),
        top: Uuid,
    ) -> Result<Vec<Note>, ShelfError> {
        self.counted(speakers, &Row::Notes(subject, key, top), MAX_NOTES)
    }

    /// Reads the last `limit` notes under `row`, and returns those that count, oldest first.
    pub(super) fn counted(
        &self,
        speakers: &mut Speakers,
        row: &Row<'_>,
        limit: usize,
    ) -> Result<Vec<Note>, ShelfError> {
        let mut notes = Vec::new();
        for note in self.list::<Note>(row, limit, |_| false)? {
            notes.extend(self.speaker(speakers, &note.by)?.map(|_| note));
        }
        notes.reverse();
        Ok(notes)
    }
}
