//! Why a participant did not do what it was asked.

use ampoule_journal::{Malformed, Reason, StoreError};
use ampoule_reduce::WriteError;

/// After [`Error::Store`], drop the participant and whatever the store has not committed. After any
/// other, the facts that the call had written until then are valid, and may be kept or dropped.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// This device has no live seat in the group.
    #[error("this device has no seat in the group")]
    NoSeat,
    /// This device's member is a reader.
    #[error("a reader may not write")]
    NotAWriter,
    /// This device's member is not an admin.
    #[error("only an admin may do that")]
    NotAnAdmin,
    /// The removal would reach nobody that this device has power over.
    #[error("this device has no power to remove them")]
    Outranked,
    /// The name is empty or longer than [`MAX_NAME_LEN`](crate::MAX_NAME_LEN).
    #[error("a name has 1 to 128 bytes")]
    BadName,
    /// No root that this device can open has stated the group's name yet.
    #[error("the group's names have not reached this device yet")]
    NamesUnknown,
    /// The plaintext is longer than one fact holds, or than the flow budget allows in an hour.
    #[error("a message may have at most {limit} bytes here")]
    TooLarge {
        /// The most bytes allowed.
        limit: u64,
    },
    /// No root can be wrapped to all the group's seats.
    #[error("the group has more than 16,384 seats; an admin must remove some")]
    TooManySeats,
    /// The fact that the call would have to write is not valid.
    #[error("the fact would be refused: {0}")]
    Invalid(Reason),
    /// The caller's store failed.
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl From<WriteError> for Error {
    fn from(error: WriteError) -> Self {
        match error {
            WriteError::Invalid(reason) => Self::Invalid(reason),
            WriteError::Store(error) => Self::Store(error),
        }
    }
}

impl From<Malformed> for Error {
    fn from(why: Malformed) -> Self {
        Self::Invalid(why.into())
    }
}
