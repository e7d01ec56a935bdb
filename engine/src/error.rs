//! What can go wrong: its sort, its cause, and what to do about it.

use std::panic::AssertUnwindSafe;
use std::path::Path;
use std::sync::Arc;
use std::{fmt, io};

use ampoule_alsp as alsp;
use ampoule_amp as amp;

use crate::Remedy;

/// The result of anything in this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

type Source = dyn std::error::Error + Send + Sync;

/// A failure. It never holds a secret or the content of a message.
///
/// Its text is one line for people, which may change between releases. An app that words errors itself has
/// [`kind`](Self::kind), [`subject`](Self::subject) and [`remedies`](Self::remedies). If it comes from a file, a
/// socket or a database, that error is its [`source`](std::error::Error::source).
///
/// ```
/// # use ampoule_engine as ampoule;
/// use ampoule::{Error, ErrorKind};
///
/// fn in_german(error: &Error) -> String {
///     match (error.kind(), error.subject()) {
///         (ErrorKind::UnknownGroup, Some(name)) => format!("Die Gruppe {name} gibt es hier nicht."),
///         (ErrorKind::BadLink, _) => "Der Link ist beschädigt.".to_owned(),
///         _ => error.to_string(),
///     }
/// }
///
/// let error = "ampoule://invite/1/".parse::<ampoule::Link>().unwrap_err();
/// assert_eq!(in_german(&error), "Der Link ist beschädigt.");
/// ```
#[derive(Clone, Debug)]
pub struct Error(Box<Details>);

#[derive(Clone, Debug)]
struct Details {
    kind: ErrorKind,
    reason: String,
    subject: Option<String>,
    remedies: Vec<Remedy>,
    /// It is never changed, so a panic cannot leave it half done.
    source: Option<Arc<AssertUnwindSafe<Box<Source>>>>,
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

impl Error {
    /// Its sort.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// Its text without that of its [`remedies`](Self::remedies).
    pub fn reason(&self) -> &str {
        &self.0.reason
    }

    /// The group, channel, identity, device, fact, address or path that it is about, as the caller gave it.
    pub fn subject(&self) -> Option<&str> {
        self.0.subject.as_deref()
    }

    /// The calls that lead on from here, in the order in which to make them.
    pub fn remedies(&self) -> &[Remedy] {
        &self.0.remedies
    }

    /// Whether the home itself has failed, so that working on locally is no way out.
    pub fn is_of_home(&self) -> bool {
        matches!(self.kind(), ErrorKind::Storage | ErrorKind::Damaged)
    }
}

/// For the shells around the engine, which make errors of their own.
#[doc(hidden)]
impl Error {
    pub fn storage(cause: impl Into<Box<Source>>) -> Self {
        let cause = cause.into();
        if let Some(own) = io_error(&*cause).and_then(|it| it.get_ref()?.downcast_ref::<Self>()) {
            return own.clone();
        }
        let error = ErrorKind::Storage.because(format!("the home's storage failed: {cause}"));
        if is_out_of_room(&*cause) { error.with_remedy(Remedy::FreeRoom) } else { error }
            .caused_by(cause)
    }

    /// A failure of one of the home's files.
    pub fn in_home(path: &Path, cause: io::Error) -> Self {
        let reason = format!("the home's storage failed: {}: {cause}", path.display());
        let mut error = Self::storage(cause);
        if error.kind() == ErrorKind::Storage && error.subject().is_none() {
            (error.0.reason, error.0.subject) = (reason, Some(path.display().to_string()));
        }
        error
    }

    /// Wraps it for a layer that knows only I/O errors. [`storage`](Self::storage) takes it out again.
    pub fn into_io(self) -> io::Error {
        let cause = std::error::Error::source(&self).and_then(io_error);
        io::Error::new(cause.map_or(io::ErrorKind::Other, io::Error::kind), self)
    }

    pub fn damaged(what: &str) -> Self {
        let reason = format!("the home is damaged: {what} cannot be read");
        ErrorKind::Damaged.because(reason).with_remedy(Remedy::Repair)
    }

    pub fn lost_keys() -> Self {
        let reason = "the home is damaged: the key file cannot be read";
        ErrorKind::Damaged.because(reason).with_remedy(Remedy::Recover)
    }

    pub fn file(verb: &str, path: &Path, cause: io::Error) -> Self {
        let reason = format!("cannot {verb} {}: {cause}", path.display());
        ErrorKind::File.because(reason).about(path.display()).caused_by(cause)
    }

    pub fn newer(what: &str, version: impl fmt::Display) -> Self {
        ErrorKind::NewerFormat.because(format!(
            "the {what} has format version {version}, which a later release wrote; upgrade Ampoule"
        ))
    }

    #[must_use]
    pub fn about(mut self, subject: impl ToString) -> Self {
        self.0.subject = Some(subject.to_string());
        self
    }

    #[must_use]
    pub fn with_remedy(mut self, remedy: Remedy) -> Self {
        self.0.remedies.push(remedy);
        self
    }

    #[must_use]
    pub fn caused_by(mut self, source: impl Into<Box<Source>>) -> Self {
        self.0.source = Some(Arc::new(AssertUnwindSafe(source.into())));
        self
    }

    /// Puts `context` before its reason, and keeps all else.
    #[must_use]
    pub fn context(mut self, context: impl fmt::Display) -> Self {
        self.0.reason = format!("{context}: {}", self.0.reason);
        self
    }

    /// Takes back an error of ours that has passed through a layer below.
    fn unwrapped(error: Box<Source>) -> Self {
        error.downcast().map_or_else(Self::storage, |own| *own)
    }
}

impl ErrorKind {
    #[doc(hidden)]
    pub fn because(self, reason: impl Into<String>) -> Error {
        let (subject, remedies, source) = Default::default();
        Error(Box::new(Details { kind: self, reason: reason.into(), subject, remedies, source }))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.reason())?;
        self.remedies().iter().try_for_each(|remedy| write!(f, "; {remedy}"))
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.0.source.as_ref().map(|source| &*source.0 as _)
    }
}

fn is_out_of_room(cause: &(dyn std::error::Error + 'static)) -> bool {
    let kinds = [io::ErrorKind::StorageFull, io::ErrorKind::QuotaExceeded];
    let mut causes = std::iter::successors(Some(cause), |cause| cause.source());
    causes.any(|cause| io_error(cause).is_some_and(|it| kinds.contains(&it.kind())))
}

/// The failure of the disk that `cause` is. redb's errors hold theirs, but do not give it as their source.
fn io_error<'a>(cause: &'a (dyn std::error::Error + 'static)) -> Option<&'a io::Error> {
    macro_rules! storage_error_of {
        ($($wrapper:ident),*) => {
            cause.downcast_ref()$(.or_else(|| match cause.downcast_ref() {
                Some(redb::$wrapper::Storage(inner)) => Some(inner),
                _ => None,
            }))*
        };
    }
    let storage_error: Option<&redb::StorageError> = storage_error_of!(
        CommitError,
        CompactionError,
        DatabaseError,
        TableError,
        TransactionError
    );
    match (storage_error, cause.downcast_ref()) {
        (Some(redb::StorageError::Io(error)), _) | (_, Some(redb::Error::Io(error))) => Some(error),
        _ => cause.downcast_ref(),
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
        kind.because(format!("{error}{advice}")).caused_by(error)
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
                 and otherwise try again once the device that linked it has synced, or once the peer has imported \
                 a bundle of this device",
            ),
            Refused(fault) if fault.code == alsp::Code::InvalidAuth => {
                let why = crate::name::printable(&fault.reason);
                ErrorKind::UnknownDevice.because(format!("the relay or peer does not know this device, or turns it away: {why}"))
            }
            Refused(fault) | RefusedUnverified(fault) if fault.code == alsp::Code::Unauthorized => {
                ErrorKind::BadLink.because(crate::name::printable(&fault.reason))
            }
            _ => ErrorKind::Refused.because(closed.to_string()),
        }
    }
}
