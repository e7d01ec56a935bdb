//! Key transparency: what a relay publishes of each identity, and what a device finds when it checks that.

use std::fmt;
use std::time::SystemTime;

use ampoule_ascp::fold;
use ampoule_atsync::{Path, Record};
use serde::{Deserialize, Serialize};

use crate::{Error, ErrorKind, Result};

const COLLECTION: &str = "org.ampoule.identity";

/// An identity's keys, as its relay publishes them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Listing {
    /// Its name.
    pub name: String,
    /// That of its active key, as in [`Identity`](crate::Identity). It is empty once the identity has been removed.
    pub fingerprint: String,
    /// Its other keys that have not been withdrawn, sorted. A device's is in hex, and starts with the
    /// device's id. Any other is a JWK thumbprint.
    pub keys: Vec<String>,
    /// Whether the operator has suspended it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub suspended: bool,
}

/// What a device knows of the directory that its relay publishes.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Transparency {
    /// The repository's DID, which is the `did:key` of the organisation's root.
    pub did: String,
    /// The revision of the last commit seen, unless the relay has shown none.
    pub revision: Option<String>,
    /// That commit's CID.
    pub commit: Option<String>,
    /// What has been found, oldest first. At most 64 are kept.
    pub discrepancies: Vec<Discrepancy>,
}

/// A sign that the relay does not show everyone the same keys.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Discrepancy {
    /// Its sort.
    pub kind: DiscrepancyKind,
    /// When this device found it.
    pub found: SystemTime,
    /// The commits that show it, each a block of DAG-CBOR that the root has signed. For a
    /// [`WrongKeys`](DiscrepancyKind::WrongKeys), a CAR with the proof of the record.
    pub evidence: Vec<Vec<u8>>,
    pub(crate) text: String,
}

/// The sort of a [`Discrepancy`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum DiscrepancyKind {
    /// The root has signed commits that cannot be in one history.
    TwoHistories,
    /// The relay shows less than it has shown this device, or another member.
    Rollback,
    /// The published record differs from the directory that this device was given.
    WrongKeys,
    /// The relay has published before, and now gives no proof, or one that does not verify.
    Unproved,
}

impl Listing {
    /// Reads a record's block.
    pub fn from_record(block: &[u8]) -> Result<Self> {
        let json = Record::from_bytes(block.to_vec()).ok().map(|record| record.to_json());
        let listing = json
            .filter(|it| it["$type"] == COLLECTION)
            .and_then(|it| serde_json::from_value(it).ok());
        listing.ok_or_else(|| ErrorKind::InvalidInput.because("the record is not an identity's"))
    }

    /// Where the record of a name lies. A record anywhere else counts for nothing.
    pub fn path(name: &str) -> String {
        let hash = blake3::derive_key("ampoule 1 listing", fold(name).as_bytes());
        format!("{COLLECTION}/{}", hex::encode(hash))
    }

    pub(crate) fn parsed_path(name: &str) -> Result<Path> {
        Ok(Self::path(name).parse()?)
    }

    pub(crate) fn record(&self) -> Result<Record> {
        let mut json = serde_json::to_value(self).map_err(Error::storage)?;
        json["$type"] = COLLECTION.into();
        Ok(Record::from_json(&json)?)
    }
}

impl fmt::Display for Discrepancy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl fmt::Display for DiscrepancyKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::TwoHistories => "two-histories",
            Self::Rollback => "rollback",
            Self::WrongKeys => "wrong-keys",
            Self::Unproved => "unproved",
        })
    }
}
