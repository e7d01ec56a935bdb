//! Serving the directory person by person, from an index of what each entry of `@references` is about.
//!
//! An entry is about the certificate that it names as its signer. One that the root has signed is about whatever it
//! declares or annotates. The index judges no more than that: a device verifies the entries as it would those of the whole log.

use std::collections::BTreeSet;

use ampoule_alsp::{Entry, Host, LogId, Mark, Peer, Standing};
use ampoule_ascp::{Body, Envelope, Organisation, parse};
use uuid::Uuid;

use super::context::REFERENCES;
use super::transaction::RelayTransaction;
use crate::Result;
use crate::index::Pages;
use crate::on_demand::{Changes, Entries, MAX_NAMES, PAGE_LEN, Wanted};
use crate::table::{Direction, decode, encode, take};

// These rows are in the history table, of which a relay makes no other use.
/// The mark up to which the log is indexed.
const INDEXED: &[u8] = b"!";
/// `subject ‖ place` for each subject of each entry.
const BY_SUBJECT: &[u8] = b"s";
/// A place to the subjects of its entry.
const BY_PLACE: &[u8] = b"p";

/// The most subjects in an answer about changes, and the most places that are looked up for one subject at a time.
const MAX_SUBJECTS: usize = 2048;
const MAX_PLACES: usize = 1024;

impl RelayTransaction<'_, '_> {
    /// Brings the index up to the log. It takes a transaction that may change the directory.
    pub(super) fn index_directory(&mut self) -> Result<()> {
        let Some(log) = self.references().filter(|_| self.has_organisation) else { return Ok(()) };
        let (head, mut indexed) = (self.tables.logs.head(log)?, self.indexed()?);
        if indexed == head {
            return Ok(());
        } else if !self.tables.logs.holds(log, indexed)? {
            // A repair has given the entries other places.
            self.tables.history.clear(&[], |_| true)?;
            indexed = Mark::default();
        }
        let Some(organisation) = self.cx().view().0.organisation()? else { return Ok(()) };
        let mut pages = Pages::new(log, indexed.place);
        while let Some(entries) = pages.next(&*self.tables.logs)? {
            for (place, entry) in entries {
                let (place, subjects) =
                    (place.to_be_bytes(), subjects_of(entry, log, &organisation));
                for subject in &subjects {
                    self.tables
                        .history
                        .put([BY_SUBJECT, subject.as_bytes(), &place].concat(), [])?;
                }
                self.tables.history.put([BY_PLACE, &place].concat(), encode(&subjects)?)?;
            }
        }
        self.tables.history.save(INDEXED, &head)
    }

    /// How far the log is indexed, and so how far it is served.
    pub(super) fn indexed(&self) -> Result<Mark> {
        Ok(self.tables.history.load(INDEXED)?.unwrap_or_default())
    }

    pub(super) fn directory_changes(
        &mut self,
        peer: &Peer,
        body: &[u8],
    ) -> Result<Option<Vec<u8>>> {
        let (Some(log), Ok(since)) = (self.references_for(peer), decode::<Option<Mark>>(body))
        else {
            return Ok(None);
        };
        self.index_directory()?;
        self.state.changes.followers.extend(crate::directory::seat_key(&peer.key));
        let mut changes = Changes { head: self.indexed()?, is_continued: false, subjects: None };
        if let Some(since) = since.filter(|it| it.place <= changes.head.place)
            && self.tables.logs.holds(log, since)?
        {
            let (mut subjects, mut rows) = (BTreeSet::new(), 0);
            self.tables.history.scan(
                BY_PLACE,
                (Direction::Forward, Some(&since.place.to_be_bytes())),
                |_, row| {
                    subjects.extend(decode::<Vec<Uuid>>(row)?);
                    rows += 1;
                    Ok(rows.max(subjects.len()) <= MAX_SUBJECTS)
                },
            )?;
            changes.is_continued = true;
            changes.subjects =
                (rows.max(subjects.len()) <= MAX_SUBJECTS).then(|| subjects.into_iter().collect());
        }
        encode(&changes).map(Some)
    }

    pub(super) fn directory_entries(
        &mut self,
        peer: &Peer,
        body: &[u8],
    ) -> Result<Option<Vec<u8>>> {
        let wanted = decode::<Wanted>(body).ok().filter(|it| it.names.len() <= MAX_NAMES);
        let Some((log, wanted)) = self.references_for(peer).zip(wanted) else { return Ok(None) };
        self.index_directory()?;
        // One more place than a page takes is kept, to show that there is more.
        let mut places = BTreeSet::new();
        for subject in self.wanted_subjects(&wanted)? {
            let (prefix, after) =
                ([BY_SUBJECT, subject.as_bytes()].concat(), wanted.after.to_be_bytes());
            self.tables.history.scan(
                &prefix,
                (Direction::Forward, Some(&after)),
                |mut row, _| {
                    let place = u64::from_be_bytes(take(&mut row)?);
                    places.insert(place);
                    Ok(places.len() <= MAX_PLACES + 1 || places.pop_last() != Some(place))
                },
            )?;
        }
        let (mut answer, mut last) = (Entries { stored: Vec::new(), more_after: None }, None);
        for (count, place) in places.into_iter().enumerate() {
            if count == MAX_PLACES || answer.stored.len() >= PAGE_LEN {
                answer.more_after = last;
                break;
            }
            self.tables.logs.scan(log, place - 1, None, &mut |_, entry| {
                entry.store(&mut answer.stored);
                false
            })?;
            last = Some(place);
        }
        encode(&answer).map(Some)
    }

    /// Takes entries under the same quota as those that come through the log.
    pub(super) fn publish_entries(&mut self, peer: &Peer, body: &[u8]) -> Result<Option<Vec<u8>>> {
        let Some(log) = self.references_for(peer) else { return Ok(None) };
        let (mut rest, mut new) = (body, Vec::new());
        while let Some(entry) = Entry::load(&mut rest) {
            let (wanted, mut is_held) = (entry.key(), false);
            self.tables.logs.keys(log, wanted, &mut |key, _| {
                is_held = key == wanted;
                false
            })?;
            if !is_held {
                entry.store(&mut new);
            }
        }
        if !new.is_empty() {
            if self.has_room(log, peer, new.len())?.is_err() {
                return Ok(None);
            }
            self.added(log, peer, new.len())?;
            crate::import::merge_chunk(self, log, &new)?;
            self.state.changes.logs.insert(log);
        }
        Ok(Some(Vec::new()))
    }

    /// The ids of the identities that are wanted, and of their certificates. A name that looks like an earlier one brings that one
    /// along, so that the device can tell which came first.
    fn wanted_subjects(&mut self, wanted: &Wanted) -> Result<BTreeSet<Uuid>> {
        let mut cx = self.cx();
        let mut subjects = BTreeSet::from_iter(
            cx.view().0.organisation()?.filter(|_| wanted.with_root).map(|it| it.root),
        );
        for name in &wanted.names {
            for name in cx.names()?.original_of(name)?.iter().chain([name]) {
                let view = cx.view();
                if let Some(identity) = view.0.find(name)? {
                    subjects.extend(
                        view.0.history(&identity)?.iter().map(|it| it.id).chain([identity.id]),
                    );
                }
            }
        }
        Ok(subjects)
    }

    fn references(&self) -> Option<LogId> {
        self.state.profile.directory.get(REFERENCES).copied()
    }

    fn references_for(&self, peer: &Peer) -> Option<LogId> {
        self.references().filter(|_| peer.standing == Standing::Member)
    }
}

fn subjects_of(entry: &[u8], log: LogId, organisation: &Organisation) -> BTreeSet<Uuid> {
    let Ok(envelope) = Envelope::parse(entry, log) else { return BTreeSet::new() };
    if envelope.signer() != organisation.root {
        return BTreeSet::from([envelope.signer()]);
    }
    let statements = envelope
        .verify(&organisation.root_key)
        .ok()
        .and_then(|text| parse(text).ok())
        .into_iter()
        .flatten();
    statements
        .map(
            |statement| {
                if let Body::Annotate(subject, _) = statement.body {
                    subject
                } else {
                    statement.uuid
                }
            },
        )
        .collect()
}
