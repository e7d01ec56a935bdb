//! Messages as an app sees them, and how to ask for a page of them.

use std::fmt;
use std::time::SystemTime;

pub use ampoule_conversation::MessageRef;
use ampoule_journal::MessageId;
use serde::{Deserialize, Serialize};

use crate::{ListItem, Position, as_text};

/// A member's authority key. It is the same on every device, whatever the member is called there.
pub type MemberId = ampoule_journal::PublicKey;

/// The longest text or byte string, in bytes.
pub const MAX_TEXT_LEN: usize = 1024 * 1024;

/// The longest file, in bytes.
pub const MAX_FILE_LEN: u64 = 100 * 1024 * 1024;

/// What a message says. Its `Debug` form shows only its size.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Content {
    /// Text.
    Text(String),
    /// Bytes in the app's own format.
    Bytes(#[serde(with = "serde_bytes")] Vec<u8>),
    /// A file. `Channel::send_file` sends its data as a stream, and `Channel::read_file` reads it as one.
    #[non_exhaustive]
    File {
        /// Its name, of at most 255 bytes. The sender chose it, so never use it as a path unchecked.
        name: String,
        /// Its length in bytes.
        size: u64,
    },
    /// Content of an app's own type. [`Content::custom`] makes it.
    #[non_exhaustive]
    Custom {
        /// Its media type, such as `application/vnd.example.poll+json`.
        media_type: String,
        /// The content.
        #[serde(with = "serde_bytes")]
        data: Vec<u8>,
        /// The text to show in an app that lacks the type.
        fallback: String,
    },
    /// An attachment, with its caption. `Channel::attach` sends one.
    Attachment(Box<crate::Attachment>),
}

/// A message that this device knows of, readable or not.
///
/// With serde, its ids and its position are text. The result holds its content, which no deletion or expiry will reach.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Message {
    /// Its id, which is unique together with its sender.
    #[serde(with = "as_text")]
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
    /// When it reached this device, to the second. For one that is queued, it is now. For one that the kit has opened,
    /// it is the time of sending, if the message has one.
    pub received: SystemTime,
    /// Its place in the channel.
    pub position: Position,
    /// Its sender's id.
    #[serde(with = "as_text")]
    pub sender_id: MemberId,
    /// When its sender says that it was sent. If it says nothing, or names a time after the message's arrival, this is
    /// [`received`](Self::received). It decides no order.
    pub sent_at: SystemTime,
    /// The message that it answers. That may be deleted or unknown here, and may in turn answer this one.
    pub reply_to: Option<MessageRef>,
    /// The members that it mentions.
    #[serde(with = "as_text::list")]
    pub mentions: Vec<MemberId>,
    /// Whether its content is that of an edit.
    pub edited: bool,
    /// Its reactions, the one that has stood longest first.
    pub reactions: Vec<Reaction>,
    /// Who has deleted it, written as [`sender`](Self::sender) is: its author, or an admin.
    pub deleted_by: Option<String>,
    /// How far it has come, if it is this member's own.
    pub delivery: Option<Delivery>,
    /// Whether it has been sealed, and only under post-quantum roots.
    #[serde(default)]
    pub post_quantum: bool,
    /// Whether it was sealed under a classical root although the group requires post-quantum ones. Show a mark beside it.
    #[serde(default)]
    pub lacks_required_protection: bool,
}

/// One emoji under a message.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Reaction {
    /// The emoji. A member may send any short text in its place, so treat it as you treat a message's text.
    pub emoji: String,
    /// The members who show it, in the order in which they reacted, each written as [`Message::sender`] is.
    pub by: Vec<String>,
}

/// What a device can say of a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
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
    /// Its author or an admin has deleted it.
    Deleted,
}

/// How far one of this member's own messages has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Delivery {
    /// It is in this device's outbox. It may have its place in the channel already, but no peer has confirmed all of it.
    Queued,
    /// A peer has stored it, or it has come from another of this member's devices.
    Sent,
    /// This device lost its seat before a peer confirmed it, or a cut has withdrawn it.
    Failed,
    /// It was taken out of the outbox before it was sealed. It is gone from its channel, so only an event says this.
    Cancelled,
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
    /// The name by which other messages refer to it.
    pub fn reference(&self) -> MessageRef {
        MessageRef { sender: self.sender_id, id: self.id }
    }

    /// Its attachment, if it is readable and has one.
    pub fn attachment(&self) -> Option<&crate::Attachment> {
        if let Some(Content::Attachment(attachment)) = &self.content {
            Some(attachment)
        } else {
            None
        }
    }

    /// Its text, if it is readable and is text.
    pub fn text(&self) -> Option<&str> {
        if let Some(Content::Text(text)) = &self.content { Some(text) } else { None }
    }
}

impl ListItem for Message {
    type Key = MessageRef;

    fn key(&self) -> MessageRef {
        self.reference()
    }
}

impl Content {
    /// Content of an app's own media type, with a text of 1 to 4,096 bytes for apps that lack the type. While the group
    /// has a device of the first release, only that text is sent. `application/octet-stream` is the type of
    /// [`Bytes`](Self::Bytes), and arrives as that.
    pub fn custom(media_type: &str, data: Vec<u8>, fallback: &str) -> Self {
        Self::Custom { media_type: media_type.to_owned(), data, fallback: fallback.to_owned() }
    }

    /// What it takes in memory.
    pub(crate) fn len(&self) -> usize {
        match self {
            Self::Text(text) => text.len(),
            Self::Bytes(data) => data.len(),
            Self::File { name, .. } => name.len(),
            Self::Attachment(it) => {
                it.name.len() + it.caption.len() + it.thumbnail.as_ref().map_or(0, Vec::len)
            }
            Self::Custom { data, fallback, .. } => data.len() + fallback.len(),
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
        let len = match self {
            Self::File { size, .. } => *size,
            Self::Attachment(attachment) => attachment.size,
            _ => self.len() as u64,
        };
        write!(f, "Content({len} bytes)")
    }
}

impl fmt::Debug for Reaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reaction").field("by", &self.by).finish_non_exhaustive()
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
            Self::Deleted => "deleted",
        })
    }
}

impl fmt::Display for Delivery {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Queued => "queued",
            Self::Sent => "sent",
            Self::Cancelled => "cancelled",
            Self::Failed => "failed",
        })
    }
}
