//! How a mirror learns which blobs its relay has stored or deleted.

use ampoule_alsp::{Peer, Standing};

use super::{Blobs, CHANGE, PAGE, Record, Stage};
use crate::Result;
use crate::blob::Blob;
use crate::table::{Direction, decode, encode, take};

/// On a mirror, the number of the last change that it has taken in.
const CURSOR: &[u8] = b"~f";

/// A change's number, its blob, and whether that is stored or deleted.
type Change = (u64, (Blob, bool));

impl Blobs<'_, '_> {
    /// The body of a mirror's next call.
    pub(in crate::relay) fn cursor(&mut self) -> Result<[u8; 8]> {
        Ok(self.groups().cx.tables.meta.load(CURSOR)?.unwrap_or(0u64).to_be_bytes())
    }

    /// Answers that call with a page of changes.
    pub(in crate::relay) fn changes(
        &mut self,
        peer: &Peer,
        body: &[u8],
    ) -> Result<Option<Vec<u8>>> {
        if peer.standing != Standing::Relay || body.len() != 8 {
            return Ok(None);
        }
        let mut changes = Vec::<Change>::new();
        self.groups().cx.tables.meta.scan(
            CHANGE,
            (Direction::Forward, Some(body)),
            |mut key, value| {
                changes.push((u64::from_be_bytes(take(&mut key)?), decode(value)?));
                Ok(changes.len() < PAGE)
            },
        )?;
        encode(&changes).map(Some)
    }

    /// Takes the answer.
    pub(in crate::relay) fn follow(&mut self, answer: &[u8]) -> Result<()> {
        let changes = rmp_serde::from_slice::<Vec<Change>>(answer).unwrap_or_default();
        for (number, (blob, is_stored)) in
            changes.into_iter().take(PAGE).filter(|(_, (blob, _))| blob.is_valid())
        {
            match (self.record(&blob)?, is_stored) {
                (None, true) => self.advance(Record::new(blob), Stage::Wanted)?,
                (Some(record), false) if record.stage.takes_room() => {
                    self.advance(record, Stage::Deleted)?
                }
                _ => {}
            }
            self.groups().cx.tables.meta.save(CURSOR, &number)?;
        }
        Ok(())
    }
}
