//! What can go wrong, as one line that says what to do about it.

use std::fmt;
use std::io;
use std::path::Path;

use ampoule_alsp as alsp;
use ampoule_amp as amp;

/// The result of anything in this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A failure. Tell failures apart by [`kind`](Self::kind); the text is for people.
///
/// It never holds a secret or the content of a message.
///
/// ```no_run
/// # async fn example(node: ampoule::Node) -> ampoule::Result<()> {
/// match node.sync().await {
///     Err(error) if error.kind() == ampoule::ErrorKind::Unreachable => println!("offline for now"),
///     outcome => drop(outcome?),
/// }
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

/// The sort of an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The folder is not a home, or not the sort of home that the call needs.
    WrongHome,
    /// A later release wrote the home, link, kit or bundle. It is untouched.
    NewerFormat,
    /// The link is damaged, used or expired.
    BadLink,
    /// The kit is damaged, or is another member's.
    BadKit,
    /// The kit is sound, and the passphrase is not its own.
    WrongPassphrase,
    /// The bundle is damaged, or is another organisation's.
    BadBundle,
    /// No such group is on this device.
    UnknownGroup,
    /// The group has no such channel.
    UnknownChannel,
    /// The channel has no such message, or not one that can be read.
    UnknownMessage,
    /// The directory, or the group, has no such identity.
    UnknownIdentity,
    /// This member has no such device, or the peer does not know this one.
    UnknownDevice,
    /// An identity's key is not the one seen before, or not the one with the fingerprint given.
    KeyMismatch,
    /// What was to be made is there already.
    AlreadyExists,
    /// This device's role or rank does not allow it.
    NotPermitted,
    /// Only the kit can do it, and none was given.
    KitNeeded,
    /// It cannot be done until another device has done its part, or time has passed. The same call works then.
    NotYet,
    /// There are as many as there may be.
    LimitReached,
    /// An argument is malformed or over a limit.
    InvalidInput,
    /// The network failed, or an address cannot be listened on.
    Unreachable,
    /// The peer refused this side, or this side refused the peer.
    Refused,
    /// The node or the relay has been closed.
    Closed,
    /// A file, folder, reader or writer that the caller gave cannot be used.
    File,
    /// The home's disk or database has failed, as a full one does.
    Storage,
    /// The home is damaged. [`repair`](crate::repair) it, or [recover](crate::Node::recover) into a new one.
    Damaged,
}

impl Error {
    /// Its sort.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// Whether the home itself has failed, so that working on locally is no way out.
    pub fn is_of_home(&self) -> bool {
        matches!(self.kind, ErrorKind::Storage | ErrorKind::Damaged)
    }

    pub(crate) fn storage(cause: impl fmt::Display) -> Self {
        ErrorKind::Storage.because(format!("the home's storage failed: {cause}"))
    }

    pub(crate) fn damaged(what: &str) -> Self {
        ErrorKind::Damaged.because(format!("the home is damaged: {what} cannot be read; run `check --repair`, or `recover` into a new home"))
    }

    pub(crate) fn lost_keys() -> Self {
        ErrorKind::Damaged
            .because("the home is damaged: the key file cannot be read; `recover` into a new home")
    }

    pub(crate) fn file(verb: &str, path: &Path, cause: &io::Error) -> Self {
        ErrorKind::File.because(format!("cannot {verb} {}: {cause}", path.display()))
    }

    pub(crate) fn newer(what: &str, version: impl fmt::Display) -> Self {
        ErrorKind::NewerFormat.because(format!(
            "the {what} has format version {version}, which a later release wrote; upgrade Ampoule"
        ))
    }

    /// Takes back an error of ours that has passed through a layer below.
    fn unwrapped(error: Box<dyn std::error::Error + Send + Sync>) -> Self {
        error.downcast().map_or_else(Self::storage, |own| *own)
    }
}

impl ErrorKind {
    pub(crate) fn because(self, message: impl Into<String>) -> Error {
        Error { kind: self, message: message.into() }
    }
}

macro_rules! layers {
    ($($layer:ty),*) => {$(
        #[doc(hidden)]
        impl From<$layer> for Error {
            fn from(error: $layer) -> Self {
                Self::unwrapped(error.into_inner())
            }
        }

        #[doc(hidden)]
        impl From<Error> for $layer {
            fn from(error: Error) -> Self {
                Self::new(error)
            }
        }
    )*};
}

layers!(ampoule_journal::StoreError, alsp::StoreError, ampoule_ascp::ShelfError);

#[cfg(feature = "at")]
#[doc(hidden)]
impl From<ampoule_atsync::Error> for Error {
    fn from(error: ampoule_atsync::Error) -> Self {
        match error {
            ampoule_atsync::Error::Storage(cause) => Self::unwrapped(cause),
            _ => Self::storage(error),
        }
    }
}

#[doc(hidden)]
impl From<amp::Error> for Error {
    fn from(error: amp::Error) -> Self {
        use ErrorKind::{InvalidInput, NotPermitted, NotYet};
        let (kind, advice) = match error {
            amp::Error::Store(error) => return error.into(),
            amp::Error::NoSeat => (NotPermitted, "; ask an admin to add you"),
            amp::Error::NotAWriter => (NotPermitted, "; ask an admin for the writer role"),
            amp::Error::NotAnAdmin => (NotPermitted, "; ask one"),
            amp::Error::Outranked => (NotPermitted, "; ask a more senior admin"),
            amp::Error::NamesUnknown => (NotYet, "; sync after another member has sent"),
            amp::Error::TooLarge { .. } => (InvalidInput, "; shorten it, or raise the flow budget"),
            _ => (InvalidInput, ""),
        };
        kind.because(format!("{error}{advice}"))
    }
}

#[doc(hidden)]
impl From<alsp::Closed> for Error {
    fn from(closed: alsp::Closed) -> Self {
        use alsp::Closed::{Locally, Lost, Refused, RefusedUnverified, Unknown};
        match closed {
            Lost | Locally => ErrorKind::Unreachable.because(format!("{closed}; try again")),
            Refused(ref fault) | RefusedUnverified(ref fault)
                if matches!(fault.code, alsp::Code::InternalError | alsp::Code::LimitExceeded) =>
            {
                ErrorKind::Unreachable.because(format!("{closed}; try again later"))
            }
            Unknown => ErrorKind::UnknownDevice.because(
                "the relay or peer does not know this device; if it was removed, link or recover a new one, \
                 but if the relay was restored from a backup, wait until an older device has synced",
            ),
            Refused(fault) | RefusedUnverified(fault) if fault.code == alsp::Code::Unauthorized => {
                ErrorKind::BadLink.because(crate::name::printable(&fault.reason))
            }
            _ => ErrorKind::Refused.because(closed.to_string()),
        }
    }
}
