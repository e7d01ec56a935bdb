//! Why a repository, a diff or a message is refused, and what else can fail.

use std::io;

use crate::{Cid, Did, Hosting};

/// The result of anything in this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A failure. Its text may quote a peer, so escape it before it reaches a terminal.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The named thing breaks its syntax or schema, or is not deterministic CBOR.
    #[error("{0} is malformed")]
    Malformed(&'static str),
    /// The named thing is over its limit.
    #[error("{0} is over the limit")]
    TooLarge(&'static str),
    /// A commit is of this version of the repository format, which is not 3.
    #[error("the repository has format version {0}, and only version 3 is supported")]
    UnsupportedVersion(u64),
    /// A CAR ends within its header or a block.
    #[error("the CAR is truncated")]
    Truncated,
    /// A block does not hash to its CID. Any cycle of links fails in this way.
    #[error("block {0} is altered: it does not hash to its CID")]
    AlteredBlock(Box<Cid>),
    /// A block that is needed is not there.
    #[error("block {0} is missing")]
    MissingBlock(Box<Cid>),
    /// The tree does not have the one shape that its keys determine.
    #[error("the tree is {0}")]
    Tree(#[from] TreeFault),
    /// The signature is not by the account's key.
    #[error("the signature is wrong")]
    WrongSignature,
    /// The signature is the malleable twin of a valid one.
    #[error("the signature is high-S")]
    HighS,
    /// The commit is dated more than five minutes ahead.
    #[error("the revision is from the future")]
    FutureRevision,
    /// The field named differs from the commit's, or from what was asked for.
    #[error("`{0}` does not match the commit")]
    Mismatch(&'static str),
    /// The operations are not exactly what the diff has changed.
    #[error("operation inversion fails: {0}")]
    Inversion(&'static str),
    /// An export is older than a commit that has been seen.
    #[error("the repository is rewound: its export is older than a commit already seen")]
    Rewound,
    /// There is no such account here.
    #[error("there is no repository of {0} here")]
    UnknownAccount(Did),
    /// The account's data may not be passed on.
    #[error("the account is not active")]
    Inactive(Hosting),
    /// The account's DID document names another host.
    #[error("the account is hosted elsewhere")]
    HostedElsewhere,
    /// The DID has no usable document.
    #[error("cannot resolve {0}: {1}")]
    Unresolved(Did, String),
    /// A URL from remote data is not HTTPS, or leads to a private address.
    #[error("{0} is refused: it is a private address, or not https")]
    PrivateAddress(String),
    /// The network failed.
    #[error("{0}")]
    Unreachable(String),
    /// A host has answered with an error.
    #[error("the host answers {name}")]
    #[non_exhaustive]
    Refused {
        /// The HTTP status, unless it was an error frame.
        status: Option<u16>,
        /// Its name for the error, such as `FutureCursor`, or else the status.
        name: String,
    },
    /// A later release wrote the store.
    #[error("the store has format version {0}, which a later release wrote")]
    NewerFormat(u8),
    /// A file or a socket failed.
    #[error(transparent)]
    Io(#[from] io::Error),
    /// The store failed, or is damaged.
    #[error("the store failed: {0}")]
    Storage(Box<dyn std::error::Error + Send + Sync>),
}

/// What is wrong with a tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum TreeFault {
    /// It has more than 25 levels, or nodes below its leaves.
    #[error("too deep")]
    TooDeep,
    /// A node has more than 512 entries.
    #[error("too wide")]
    TooWide,
    /// A key is repeated, or out of order in its node or with its ancestors.
    #[error("out of order")]
    Order,
    /// A key is not at the height that its hash gives.
    #[error("uneven: a key is at the wrong height")]
    Height,
    /// A key does not share exactly its common prefix with the one before.
    #[error("not canonical: a key's prefix has the wrong length")]
    Prefix,
    /// A node has no entry, and is the root or has no subtree.
    #[error("not canonical: a node is empty")]
    EmptyNode,
}

impl Error {
    /// A failure of a [`Shelf`](crate::Shelf).
    pub fn storage(cause: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> Self {
        Self::Storage(cause.into())
    }

    pub(crate) fn missing(cid: Cid) -> Self {
        Self::MissingBlock(Box::new(cid))
    }
}
