//! Messages as an app sees them, and how to ask for a page of them.

use std::fmt;
use std::time::SystemTime;

use ampoule_journal::MessageId;

/// The longest text or byte string, in bytes.
pub const MAX_TEXT_LEN: usize = 1024 * 1024;

/// The longest file, in bytes.
pub const MAX_FILE_LEN: u64 = 100 * 1024 * 1024;

/// What a message says. Its `Debug` form shows only its size.
#[derive(Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Content {
    /// Text.
    Text(String),
    /// Bytes in the app's own format.
    Bytes(Vec<u8>),
    /// A file. `Channel::send_file` sends its data as a stream, and `Channel::read_file` reads it as one.
    #[non_exhaustive]
    File {
        /// Its name, of at most 255 bytes. The sender chose it, so never use it as a path unchecked.
        name: String,
        /// Its length in bytes.
        size: u64,
    },
}

/// A message that this device knows of, readable or not.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Message {
    /// Its id, which is unique together with its sender.
    pub id: MessageId,
    /// Its sender's identity. If that member's key is not the one that this device knows for the
    /// name, a `#` and the start of its fingerprint follow.
    pub sender: String,
    /// Whether it can be read.
    pub status: Status,
    /// Why not, for people.
    pub reason: Option<String>,
    /// What it says, if it is [`Read`](Status::Read), [`Queued`](Status::Queued) or [`Failed`](Status::Failed).
    pub content: Option<Content>,
    /// When it reached this device, to the second. Messages carry no time of their own. For one that is
    /// queued, it is now.
    pub received: SystemTime,
    /// Its place in the channel.
    pub position: Position,
}

/// What a device can say of a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Status {
    /// It is here and readable.
    Read,
    /// It is in this device's outbox, and has no place in the channel yet.
    Queued,
    /// It waits for a fact that has not arrived.
    Waiting,
    /// It was not sealed for this device.
    BeforeJoin,
    /// Its key is no longer on this device. The kit may have it.
    Expired,
    /// Its sender was removed, and it lies past the cut.
    Withdrawn,
    /// It is not a valid message.
    Rejected,
    /// It was still queued when this device lost its seat, and will never be sent.
    Failed,
}

/// A place in a channel. Every device sorts the messages it shares with others in the same way.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position(pub(crate) Section, pub(crate) Vec<u8>);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Section {
    Placed,
    /// Messages of the group whose channel cannot be told, since their checkpoint is missing.
    Unplaced,
    Queued,
}

/// Which messages to read. A page is always in the channel's order.
///
/// It has fewer than were asked for if that would take more than 16 MiB, so only an empty page is the
/// end.
#[derive(Clone, Debug)]
pub struct Page {
    pub(crate) backward: bool,
    pub(crate) from: Option<Position>,
    pub(crate) limit: usize,
    pub(crate) all: bool,
}

impl Page {
    /// The oldest `limit` messages.
    pub fn first(limit: usize) -> Self {
        Self { backward: false, from: None, limit, all: false }
    }

    /// The newest `limit` messages.
    pub fn last(limit: usize) -> Self {
        Self { backward: true, ..Self::first(limit) }
    }

    /// The `limit` messages that follow `position`. A late message may take an earlier place, and queued ones
    /// follow all others, so use `Node::events` to hear of what is new.
    pub fn after(position: Position, limit: usize) -> Self {
        Self { from: Some(position), ..Self::first(limit) }
    }

    /// The `limit` messages that precede `position`.
    pub fn before(position: Position, limit: usize) -> Self {
        Self { from: Some(position), ..Self::last(limit) }
    }

    /// Whether to include the messages that cannot be shown. By default they are left out.
    #[must_use]
    pub fn with_unreadable(self, all: bool) -> Self {
        Self { all, ..self }
    }
}

impl Message {
    /// Its text, if it is readable and is text.
    pub fn text(&self) -> Option<&str> {
        if let Some(Content::Text(text)) = &self.content { Some(text) } else { None }
    }
}

impl Content {
    /// What it takes in memory.
    pub(crate) fn len(&self) -> usize {
        match self {
            Self::Text(text) => text.len(),
            Self::Bytes(data) => data.len(),
            Self::File { name, .. } => name.len(),
        }
    }
}

impl From<String> for Content {
    fn from(text: String) -> Self {
        Self::Text(text)
    }
}

impl From<&str> for Content {
    fn from(text: &str) -> Self {
        Self::Text(text.to_owned())
    }
}

impl fmt::Debug for Content {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let len = if let Self::File { size, .. } = self { *size } else { self.len() as u64 };
        write!(f, "Content({len} bytes)")
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Read => "read",
            Self::Queued => "queued",
            Self::Waiting => "waiting",
            Self::BeforeJoin => "before-join",
            Self::Expired => "expired",
            Self::Withdrawn => "withdrawn",
            Self::Rejected => "rejected",
            Self::Failed => "failed",
        })
    }
}
