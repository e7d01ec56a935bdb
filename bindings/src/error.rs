//! Errors, with a variant for each kind, so that each language can catch them by kind.

use std::fmt;

use ampoule::{ErrorKind, Remedy};

pub(crate) type Result<T, E = AmpouleError> = std::result::Result<T, E>;

/// What every error says. It never holds a secret or the content of a message.
#[derive(Clone, Debug, uniffi::Record)]
pub struct ErrorDetails {
    /// One line for people, which may change between releases.
    pub text: String,
    /// The group, channel, identity, device, fact, address or path that it is about.
    pub subject: Option<String>,
    /// The calls that lead on from here, in the order in which to make them.
    pub remedies: Vec<Remedy>,
}

macro_rules! errors {
    ($($(#[$meta:meta])* $kind:ident,)*) => {
        /// A failure, of one of many kinds. It has a text for people, what it is about, and the calls to try next.
        #[derive(Clone, Debug, uniffi::Error)]
        pub enum AmpouleError {
            $($(#[$meta])* $kind {
                /// What it says.
                details: ErrorDetails,
            },)*
            /// Ampoule itself has a fault. Please report it.
            Unexpected {
                /// What it says.
                details: ErrorDetails,
            },
        }

        #[uniffi::export]
        impl AmpouleError {
            /// Its text, subject and remedies.
            pub fn details(&self) -> ErrorDetails {
                let ($(Self::$kind { details })|* | Self::Unexpected { details }) = self;
                details.clone()
            }
        }

        impl From<ampoule::Error> for AmpouleError {
            fn from(error: ampoule::Error) -> Self {
                let details = ErrorDetails {
                    text: error.to_string(),
                    subject: error.subject().map(str::to_owned),
                    remedies: error.remedies().to_vec(),
                };
                match error.kind() {
                    $(ErrorKind::$kind => Self::$kind { details },)*
                    _ => Self::Unexpected { details },
                }
            }
        }
    };
}

errors! {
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
    /// The home is damaged. Repair it, or recover into a new one.
    Damaged,
    /// The relay does not have the attachment, or no longer has.
    MissingAttachment,
    /// The attachment's data is not what its message says.
    BadAttachment,
    /// The home is locked, and no key was given.
    Locked,
    /// The key or passphrase is not the home's. Nothing has changed.
    WrongKey,
    /// Another process has held the home for too long. Nothing has changed.
    Busy,
}

pub(crate) fn invalid(reason: impl Into<String>) -> AmpouleError {
    ErrorKind::InvalidInput.because(reason).into()
}

pub(crate) fn closed(what: &str) -> AmpouleError {
    ErrorKind::Closed.because(format!("the {what} has been closed")).into()
}

/// For a variant that the library has and this crate lacks. A test checks that there is none.
pub(crate) fn unmirrored(what: &str) -> AmpouleError {
    let text = format!("the bindings lack a kind of {what}");
    AmpouleError::Unexpected { details: ErrorDetails { text, subject: None, remedies: Vec::new() } }
}

impl fmt::Display for AmpouleError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.details().text)
    }
}

impl std::error::Error for AmpouleError {}

/// Panics, so that each package can test that a panic arrives as an error. Optimised builds lack it.
#[cfg(debug_assertions)]
#[expect(clippy::panic, reason = "that is its job")]
#[uniffi::export]
pub async fn panic_for_test() -> Result<()> {
    panic!("a test has asked for this")
}
