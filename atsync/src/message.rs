//! The frames of a stream, and what can be verified of a message alone (§4.2.1, §4.4).

use serde::{Deserialize, Serialize};

use crate::car::{Blocks, Writer};
use crate::{Commit, Did, Diff, Error, Result, Tid, wire};

/// One binary WebSocket message.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Frame {
    /// A sequenced message.
    Message(Box<Message>),
    /// A notice, such as `OutdatedCursor`.
    Info(String),
    /// An error, such as `FutureCursor`. The connection then closes.
    Error(String),
    /// An operation or a type that this release does not know.
    Unknown,
}

/// Something that has happened to an account.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Message {
    /// Its place in this host's stream.
    pub seq: u64,
    /// The account.
    pub did: Did,
    /// When the host says it sent it.
    pub time: String,
    /// What has happened.
    pub body: Body,
}

/// The four types of message.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Body {
    /// `#commit`.
    Commit(Box<Diff>),
    /// `#sync`: a revision, and a CAR with its commit alone.
    Sync(Tid, Vec<u8>),
    /// `#account`.
    Account(Hosting),
    /// `#identity`, with the handle if one is given.
    Identity(Option<String>),
}

/// An account's hosting status (§2.1).
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Hosting {
    /// Whether the account's data may be passed on. Only this field decides that, and `status` does not.
    pub active: bool,
    /// Why: `deleted`, `deactivated`, `takendown`, `suspended`, or any other word.
    pub status: Option<String>,
}

/// As much as can be read of any frame, to say which one was refused.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Label {
    /// Its sequence number.
    pub seq: Option<u64>,
    /// Its type, such as `#commit`.
    pub kind: Option<String>,
    /// Its account.
    pub did: Option<Did>,
}

impl Frame {
    /// Step 1 of §4.5: deterministic CBOR, the schema and the limits. Unknown fields are skipped.
    pub fn decode(frame: &[u8]) -> Result<Self> {
        wire::decode(frame)
    }

    /// Its bytes.
    pub fn encode(&self) -> Result<Vec<u8>> {
        wire::encode(self)
    }
}

impl Message {
    /// Steps 2 and 3 of §4.5. Returns the commit of a `#commit` or a `#sync`, whose signature is not checked.
    pub fn verify(&self) -> Result<Option<Commit>> {
        let (rev, commit) = match &self.body {
            Body::Commit(diff) => (diff.rev, diff.verify()?),
            Body::Sync(rev, blocks) => (*rev, Blocks::read(blocks)?.commit()?),
            Body::Account(_) | Body::Identity(_) => return Ok(None),
        };
        if *commit.did() != self.did {
            Err(Error::Mismatch("did"))
        } else if commit.rev() != rev {
            Err(Error::Mismatch("rev"))
        } else {
            Ok(Some(commit))
        }
    }

    /// Which one it is.
    pub fn label(&self) -> Label {
        let kind = Some(self.body.kind().to_owned());
        Label { seq: Some(self.seq), kind, did: Some(self.did.clone()) }
    }
}

impl Body {
    /// Its type as on the wire.
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Commit(_) => "#commit",
            Self::Sync(..) => "#sync",
            Self::Account(_) => "#account",
            Self::Identity(_) => "#identity",
        }
    }

    pub(crate) fn sync(commit: &Commit) -> Result<Self> {
        Ok(Self::Sync(commit.rev(), Writer::new(Vec::new(), commit)?.finish()?))
    }
}

impl Hosting {
    /// Active, with no `status`.
    pub const ACTIVE: Self = Self { active: true, status: None };

    /// Not active, for this reason.
    pub fn inactive(status: &str) -> Self {
        Self { active: false, status: Some(status.to_owned()) }
    }
}

impl Label {
    /// The label of a frame, even of one that does not decode.
    pub fn of(frame: &[u8]) -> Self {
        wire::label(frame)
    }
}
