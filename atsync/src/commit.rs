//! Signed commits.

use std::time::SystemTime;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::{Cid, Did, Error, PublicKey, Result, SigningKey, Tid, cbor};

const VERSION: u64 = 3;

/// Room for the longest DID.
const MAX_LEN: usize = 4096;

/// An account's signed statement that its repository has this root at this revision.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Commit {
    fields: Fields,
    block: Vec<u8>,
    cid: Cid,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Fields {
    did: Did,
    rev: Tid,
    #[serde(skip_serializing_if = "Option::is_none")]
    sig: Option<ByteBuf>,
    data: Cid,
    #[serde(deserialize_with = "cbor::nullable")]
    prev: Option<Cid>,
    version: u64,
}

#[derive(Deserialize)]
struct Versioned {
    version: u64,
}

impl Commit {
    /// Makes and signs a commit.
    pub fn sign(
        did: Did,
        rev: Tid,
        data: Cid,
        prev: Option<Cid>,
        key: &SigningKey,
    ) -> Result<Self> {
        let mut fields = Fields { did, rev, sig: None, data, prev, version: VERSION };
        fields.sig = Some(ByteBuf::from(key.sign(&cbor::encode(&fields)?)));
        Self::from_bytes(&cbor::encode(&fields)?)
    }

    /// Reads a block. The signature is not checked.
    pub fn from_bytes(block: &[u8]) -> Result<Self> {
        if block.len() > MAX_LEN {
            return Err(Error::TooLarge("a commit"));
        }
        let decoded = cbor::decode::<Fields>(block, "the commit");
        // Other versions have other fields.
        if !decoded.as_ref().is_ok_and(|it| it.version == VERSION)
            && let Ok(Versioned { version }) = cbor::decode(block, "the commit")
            && version != VERSION
        {
            return Err(Error::UnsupportedVersion(version));
        }
        let fields = decoded?;
        let links_are_sound = fields.prev.iter().chain([&fields.data]).all(Cid::is_structural);
        // The signature covers the fields, so another encoding of them would pass for a second commit
        // by the same signer.
        let is_canonical = cbor::encode(&fields)? == block;
        if fields.version != VERSION || fields.sig.is_none() || !links_are_sound || !is_canonical {
            return Err(Error::Malformed("the commit"));
        }
        Ok(Self { fields, block: block.to_vec(), cid: Cid::of(block) })
    }

    /// Checks its signature.
    pub fn verify(&self, key: &PublicKey) -> Result<()> {
        let mut fields = self.fields.clone();
        let signature = fields.sig.take().unwrap_or_default();
        key.verify(&cbor::encode(&fields)?, &signature)
    }

    /// Checks that its revision is at most five minutes ahead of `now`.
    pub fn check_time(&self, now: SystemTime) -> Result<()> {
        self.rev().check(now)
    }

    /// The account.
    pub fn did(&self) -> &Did {
        &self.fields.did
    }

    /// The revision.
    pub fn rev(&self) -> Tid {
        self.fields.rev
    }

    /// The root of the tree.
    pub fn data(&self) -> Cid {
        self.fields.data
    }

    /// The commit before it, which only a [chained](crate::Ledger::chained) repository names.
    pub fn prev(&self) -> Option<Cid> {
        self.fields.prev
    }

    /// Its CID, which covers the signature.
    pub fn cid(&self) -> Cid {
        self.cid
    }

    /// Its block.
    pub fn as_bytes(&self) -> &[u8] {
        &self.block
    }
}
