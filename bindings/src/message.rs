//! Messages as an app sees them, and how to ask for a page of them.

use std::fmt;
use std::time::SystemTime;

use ampoule::{Content, Delivery, MemberId, MessageId, MessageRef, Position, Status};

use crate::convert::{Mirror, plain_enum, record, unsigned};
use crate::error::Result;

/// The media type of bare bytes.
const BYTES: &str = "application/octet-stream";

/// A message that this device knows of.
///
/// If it can be read, it has one of a text, an attachment, custom content and a file. Printing it shows none of those.
#[derive(Clone, uniffi::Record)]
#[uniffi::export(Display)]
pub struct Message {
    /// Its id, which is unique together with its sender.
    pub id: MessageId,
    /// The name by which to answer, edit, delete or react to it.
    pub reference: MessageRef,
    /// Its sender's identity. If that member's key is not the one that this device knows for the name, a `#` and the start of
    /// its fingerprint follow.
    pub sender: String,
    /// Its sender's id.
    pub sender_id: MemberId,
    /// Whether it can be read.
    pub status: Status,
    /// Why not, for people.
    pub reason: Option<String>,
    /// Its text, exactly as it was sent.
    pub text: Option<String>,
    /// Its attachment, with the caption.
    pub attachment: Option<Attachment>,
    /// Its content, if that is of an app's own type.
    pub custom: Option<CustomContent>,
    /// Its file, if it carries one in the log, as the first release sent them.
    pub file: Option<FileInfo>,
    /// When its sender says that it was sent, but no later than it was received. It decides no order.
    pub sent_at: SystemTime,
    /// When it reached this device, to the second.
    pub received: SystemTime,
    /// Its place in the channel.
    pub position: Position,
    /// The message that it answers, which may be deleted or unknown here.
    pub reply_to: Option<MessageRef>,
    /// The members that it mentions.
    pub mentions: Vec<MemberId>,
    /// Whether its content is that of an edit.
    pub edited: bool,
    /// Its reactions, the one that has stood longest first.
    pub reactions: Vec<Reaction>,
    /// Who has deleted it: its author, or an admin.
    pub deleted_by: Option<String>,
    /// How far it has come, if it is this member's own. Other members' messages have none.
    pub delivery: Option<Delivery>,
    /// Whether it has been sealed, and only under post-quantum roots.
    pub post_quantum: bool,
    /// Whether it was sealed under a classical root although the group requires post-quantum ones. Show a mark beside it.
    pub lacks_required_protection: bool,
}

record! {
    /// What a message says of its attachment. The data is fetched apart.
    Attachment {
        /// Its name. The sender chose it, so never use it as a path unchecked.
        name: String,
        /// Its length in bytes.
        size: i64,
        /// Its media type, by the sender's claim.
        media_type: String,
        /// The text that goes with it, which may be empty.
        caption: String,
        /// A small picture to show in its place. Decode it as untrusted input.
        thumbnail: Option<Vec<u8>>,
    }
}

/// Content of an app's own type.
#[derive(Clone, uniffi::Record)]
pub struct CustomContent {
    /// Its media type, such as `application/vnd.example.poll+json`. Bare bytes have `application/octet-stream`.
    pub media_type: String,
    /// The content.
    pub data: Vec<u8>,
    /// The text to show in an app that lacks the type, of 1 to 4,096 bytes. Bare bytes have none.
    pub fallback: String,
}

/// A file in the log.
#[derive(Clone, uniffi::Record)]
pub struct FileInfo {
    /// Its name. The sender chose it, so never use it as a path unchecked.
    pub name: String,
    /// Its length in bytes.
    pub size: i64,
}

record! {
    /// One emoji under a message.
    Reaction {
        /// The emoji. A member may send any short text in its place.
        emoji: String,
        /// The members who show it, in the order in which they reacted.
        by: Vec<String>,
    }
}

plain_enum! {
    /// What a device can say of a message.
    Status {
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
        /// Its sender was removed before it arrived.
        Withdrawn,
        /// It is not a valid message.
        Rejected,
        /// It was still queued when this device lost its seat, and will never be sent.
        Failed,
        /// Its author or an admin has deleted it.
        Deleted,
    }
}

plain_enum! {
    /// How far one of this member's own messages has come.
    Delivery {
        /// It is in this device's outbox.
        Queued,
        /// A peer has stored it, or it has come from another of this member's devices.
        Sent,
        /// This device lost its seat before a peer confirmed it.
        Failed,
        /// It was taken out of the outbox before it was sealed. Only an event says this.
        Cancelled,
    }
}

/// Which messages to read. A page is in the channel's order. It stops at 16 MiB, so only an empty page is the end.
#[derive(uniffi::Enum)]
pub enum Page {
    /// The oldest messages.
    First {
        /// At most so many.
        limit: i32,
    },
    /// The newest messages.
    Last {
        /// At most so many.
        limit: i32,
    },
    /// Those that follow a position. A late message may take an earlier place, so use events to hear of what is new.
    After {
        /// The position.
        position: Position,
        /// At most so many.
        limit: i32,
    },
    /// Those that precede a position.
    Before {
        /// The position.
        position: Position,
        /// At most so many.
        limit: i32,
    },
}

/// Text that cannot move a terminal's cursor, change its colours or reorder its line.
#[uniffi::export]
pub fn printable(text: &str) -> String {
    ampoule::printable(text)
}

impl Page {
    pub(crate) fn checked(self, with_unreadable: bool) -> Result<ampoule::Page> {
        let count = |limit| unsigned("a page's limit", limit);
        let page = match self {
            Self::First { limit } => ampoule::Page::first(count(limit)?),
            Self::Last { limit } => ampoule::Page::last(count(limit)?),
            Self::After { position, limit } => ampoule::Page::after(position, count(limit)?),
            Self::Before { position, limit } => ampoule::Page::before(position, count(limit)?),
        };
        Ok(page.with_unreadable(with_unreadable))
    }
}

impl From<CustomContent> for Content {
    fn from(content: CustomContent) -> Self {
        match (&*content.media_type, &*content.fallback) {
            (BYTES, "") => Self::Bytes(content.data),
            (media_type, fallback) => Self::custom(media_type, content.data, fallback),
        }
    }
}

impl Mirror<ampoule::Message> for Message {
    fn mirror(message: ampoule::Message) -> Self {
        let (reference, (mut text, mut attachment, mut custom, mut file)) =
            (message.reference(), Default::default());
        match message.content {
            Some(Content::Text(content)) => text = Some(content),
            Some(Content::Attachment(content)) => attachment = Some(Mirror::mirror(*content)),
            Some(Content::Custom { media_type, data, fallback, .. }) => {
                custom = Some(CustomContent { media_type, data, fallback });
            }
            Some(Content::Bytes(data)) => {
                custom =
                    Some(CustomContent { media_type: BYTES.into(), data, fallback: "".into() });
            }
            Some(Content::File { name, size, .. }) => {
                file = Some(FileInfo { name, size: Mirror::mirror(size) });
            }
            _ => {}
        }
        Self {
            id: message.id,
            reference,
            sender: message.sender,
            sender_id: message.sender_id,
            status: message.status,
            reason: message.reason,
            text,
            attachment,
            custom,
            file,
            sent_at: message.sent_at,
            received: message.received,
            position: message.position,
            reply_to: message.reply_to,
            mentions: message.mentions,
            edited: message.edited,
            reactions: Mirror::mirror(message.reactions),
            deleted_by: message.deleted_by,
            delivery: message.delivery,
            post_quantum: message.post_quantum,
            lacks_required_protection: message.lacks_required_protection,
        }
    }
}

impl fmt::Display for Message {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Message({:.8} from {}, {})", self.id, printable(&self.sender), self.status)
    }
}
