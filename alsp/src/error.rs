//! What goes wrong in a session, and whose fault it is.

use std::error::Error;
use std::fmt::{self, Write};

use crate::LogId;

/// An `error` message, sent or received.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Fault {
    /// What sort.
    pub code: Code,
    /// For people. If the peer wrote it, it may hold anything.
    pub reason: String,
    /// Its `suggested_action`, also for people. If the peer wrote it, it may hold anything.
    pub advice: Option<String>,
    /// A word of the application's own for programs to match on, where the code does not say enough.
    pub cause: Option<String>,
    /// The log it is about.
    pub log: Option<LogId>,
    /// Whether it ends the session.
    pub disconnect: bool,
}

/// Why a session ended.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Closed {
    /// This side's caller closed it.
    #[error("the connection was closed here")]
    Locally,
    /// The transport ended.
    #[error("the connection was lost")]
    Lost,
    /// The peer misbehaved, or may not go on, and was told so.
    #[error("the peer was refused: {0}")]
    Refusing(Fault),
    /// The peer ended it, with an error that it signed.
    #[error("the peer refused: {0}")]
    Refused(Fault),
    /// Someone ended it with an error before the peer's key was known.
    #[error("the peer refused, unverified: {0}")]
    RefusedUnverified(Fault),
    /// The peer does not know this side's key, and this side has no identity claim to make.
    #[error("the peer does not know this key")]
    Unknown,
    /// The listener has refused this side's time, which is this many seconds ahead of its own. The next session
    /// [follows its clock](crate::Endpoint::follow_listeners_clock).
    #[error("this clock is {} seconds {} the peer's", .0.unsigned_abs(), if *.0 < 0 { "behind" } else { "ahead of" })]
    ClockDiffers(i64),
}

/// The host's storage failed. Abort its transaction, and then the [`Endpoint`](crate::Endpoint)'s
/// sessions.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct StoreError(Box<dyn Error + Send + Sync>);

macro_rules! codes {
    ($($(#[$doc:meta])* $variant:ident $name:literal,)*) => {
        /// The `error_code` of a [`Fault`].
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        #[non_exhaustive]
        pub enum Code {
            $($(#[$doc])* $variant,)*
        }

        impl Code {
            /// Its name on the wire.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }

            pub(crate) fn named(name: &str) -> Self {
                match name {
                    $($name => Self::$variant,)*
                    _ => Self::Other,
                }
            }
        }
    };
}

codes! {
    /// A bad signature, key or `kid`.
    InvalidAuth "invalid_auth",
    /// A refused identity claim or channel proof.
    Unauthorized "unauthorized",
    /// A `log_digest` differs.
    HashMismatch "hash_mismatch",
    /// The clocks are too far apart, or a message was replayed.
    StaleTimestamp "stale_timestamp",
    /// A message is malformed or out of turn.
    ProtocolViolation "protocol_violation",
    /// Another version of ALSP.
    UnsupportedVersion "unsupported_version",
    /// A message or an entry is over the limit.
    PayloadTooLarge "payload_too_large",
    /// The sender itself failed.
    InternalError "internal_error",
    /// A key has lost its access. Connect again at once.
    ReAuthRequired "re-auth-required",
    /// A limit of rate or number was reached. Connect again later.
    LimitExceeded "limit_exceeded",
    /// A code that is not known here.
    Other "other",
}

/// Why the handling of a message stopped.
#[derive(Debug)]
pub(crate) enum Halt {
    /// The peer is to be told.
    Fault(Fault),
    Closed(Closed),
    Store(StoreError),
}

impl Code {
    /// A fault that ends the session.
    pub fn fatal(self, reason: impl Into<String>) -> Fault {
        Fault { disconnect: true, ..self.about(None, reason) }
    }

    /// A fault that the session outlives.
    pub fn about(self, log: impl Into<Option<LogId>>, reason: impl Into<String>) -> Fault {
        let advice = self.advice().map(str::to_owned);
        Fault {
            code: self,
            reason: reason.into(),
            advice,
            cause: None,
            log: log.into(),
            disconnect: false,
        }
    }

    fn advice(self) -> Option<&'static str> {
        match self {
            Self::HashMismatch => Some("ask for the channel from 0"),
            Self::StaleTimestamp => Some("set the clock, and connect again"),
            Self::ReAuthRequired => Some("connect again"),
            Self::InternalError | Self::LimitExceeded => Some("try again later"),
            _ => None,
        }
    }
}

impl Closed {
    /// The error that ended the session, whichever side sent it.
    pub fn fault(&self) -> Option<&Fault> {
        match self {
            Self::Refusing(fault) | Self::Refused(fault) | Self::RefusedUnverified(fault) => {
                Some(fault)
            }
            Self::Locally | Self::Lost | Self::Unknown | Self::ClockDiffers(_) => None,
        }
    }

    /// Whether to connect again at once. That is so after `re-auth-required`, which ends this
    /// session but does not refuse a new one, and once the listener's clock is known.
    pub fn invites_retry(&self) -> bool {
        matches!(self, Self::Refusing(it) | Self::Refused(it) if it.code == Code::ReAuthRequired)
            || matches!(self, Self::ClockDiffers(_))
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for c in self.reason.chars() {
            if matches!(c, '\'' | '"') { f.write_char(c)? } else { c.escape_debug().fmt(f)? }
        }
        write!(f, " ({})", self.code.name())
    }
}

impl StoreError {
    /// Wraps the storage's own error.
    pub fn new(error: impl Into<Box<dyn Error + Send + Sync>>) -> Self {
        Self(error.into())
    }

    /// The storage's own error.
    pub fn into_inner(self) -> Box<dyn Error + Send + Sync> {
        self.0
    }
}

impl From<Fault> for Halt {
    fn from(fault: Fault) -> Self {
        Self::Fault(fault)
    }
}

impl From<StoreError> for Halt {
    fn from(error: StoreError) -> Self {
        Self::Store(error)
    }
}
