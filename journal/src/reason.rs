//! Why a fact is refused.

use serde::{Deserialize, Serialize};

/// Why some bytes are not a fact.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[non_exhaustive]
pub enum Malformed {
    /// Longer than [`MAX_FACT_LEN`](crate::MAX_FACT_LEN).
    #[error("it is larger than 24 KiB")]
    TooLarge,
    /// Written in another format version.
    #[error("it has format version {0}, which this release does not read")]
    Version(u64),
    /// Not the canonical encoding of anything.
    #[error("it is not in the canonical encoding")]
    Encoding,
}

/// Why a fact counts nowhere. Every replica gives the same reason for the same fact.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[non_exhaustive]
pub enum Reason {
    /// The bytes are not a fact, or its body does not decode.
    #[error(transparent)]
    Malformed(#[from] Malformed),
    /// Its seat did not sign it, and no authentic fact names it.
    #[error("its signature is not its seat's")]
    Forged,
    /// It claims to be a first fact, but not this group's.
    #[error("it is the first fact of another group")]
    OtherGroup,
    /// Its `prev` is not the fact before it in its seat's chain.
    #[error("it does not continue its seat's chain")]
    BrokenChain,
    /// A fact that it names is refused, of another kind, or about something else.
    #[error("it names a fact that does not support it")]
    BadReference,
    /// Its seat's role does not allow it.
    #[error("its seat may not do that")]
    NotPermitted,
    /// A key in it is unusable, or its owner did not sign it.
    #[error("it carries a key that is unusable or that its owner has not signed")]
    BadKey,
    /// A list in it is empty, too long or has repeats, or a number is out of range.
    #[error("a value in it is out of range")]
    OutOfRange,
    /// Its seat is not a recipient of the root it uses.
    #[error("its seat is not a recipient of its root")]
    NotARecipient,
    /// AMP §12.1.
    #[error("its generation is outside its checkpoint's windows")]
    OutOfWindow,
    /// AMP §12.2.
    #[error("its epoch does not follow from the facts it names")]
    EpochMismatch,
    /// AMP §5.2.
    #[error("it proposes a routine bump before half a window has passed")]
    TooSoon,
    /// AMP §3.2.
    #[error("it commits a bump without 2f+1 witnesses' votes")]
    NoQuorum,
}
