//! What a device asks its relay of the published directory, and what both make of an identity.

use ampoule_ascp::Identity;
use ampoule_atsync::{self as at, Shelf, ShelfMut, Tid};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::device::fingerprint;
use super::directory::{DirectoryView, seat_key};
use super::table::{Direction, Table};
use crate::{Listing, PersonState, Result};

/// The most names in a question.
pub(super) const MAX_NAMES: usize = 16;

/// The most commits in an answer: 60 KB.
pub(super) const MAX_COMMITS: usize = 256;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Question {
    /// The revision up to which the device needs no commits.
    pub(super) since: Option<Tid>,
    pub(super) names: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Answer {
    pub(super) head: ByteBuf,
    /// Those that follow `since`.
    pub(super) commits: Vec<ByteBuf>,
    /// If they reach the head: for at least the first name, a CAR that proves its record or that it has none.
    pub(super) proofs: Vec<ByteBuf>,
}

impl DirectoryView<'_, '_> {
    pub(super) fn listing(&self, identity: &Identity) -> Result<Listing> {
        let (mut active, mut keys) = (String::new(), Vec::new());
        for certificate in self.0.certificates(identity)? {
            let (key, thumbprint) = (seat_key(&certificate.key), certificate.key.thumbprint());
            match certificate.id == identity.active {
                true => active = key.map_or(thumbprint.to_string(), fingerprint),
                false => {
                    keys.push(key.map_or(thumbprint.to_string(), |key| hex::encode(key.as_bytes())))
                }
            }
        }
        keys.sort_unstable();
        keys.dedup();
        let suspended = self.state(identity)? == PersonState::Suspended;
        Ok(Listing { name: identity.name.clone(), fingerprint: active, keys, suspended })
    }
}

/// The ledger's rows start with capital letters, and no others do.
impl Shelf for Table<'_> {
    fn get(&self, key: &[u8]) -> at::Result<Option<Vec<u8>>> {
        Table::get(self, key).map_err(at::Error::storage)
    }

    fn next(&self, prefix: &[u8], after: &[u8]) -> at::Result<Option<(Vec<u8>, Vec<u8>)>> {
        let mut found = None;
        let scanned = self.scan(prefix, (Direction::Forward, Some(after)), |key, value| {
            found = Some((key.to_vec(), value.to_vec()));
            Ok(false)
        });
        scanned.map(|()| found).map_err(at::Error::storage)
    }
}

impl ShelfMut for Table<'_> {
    fn put(&mut self, key: &[u8], value: Option<&[u8]>) -> at::Result<()> {
        let written = match value {
            Some(value) => Table::put(self, key, value),
            None => self.remove(key),
        };
        written.map_err(at::Error::storage)
    }
}
