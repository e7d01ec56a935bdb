//! Attachments as an app sees them.

use std::fmt;

use ampoule_conversation::{self as conversation, Action, Body};
use serde::{Deserialize, Serialize};

use crate::blob::Pointer;
use crate::{MemberId, MessageRef, Result};

/// What a message says of its attachment. The data is fetched apart, with `Channel::read_attachment`.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Attachment {
    /// Its name, of at most 255 bytes. The sender chose it, so never use it as a path unchecked.
    pub name: String,
    /// Its length in bytes.
    pub size: u64,
    /// Its media type, by the sender's claim.
    pub media_type: String,
    /// The text that goes with it, which may be empty. An edit changes only this.
    pub caption: String,
    /// A small picture to show in its place. It is the sender's bytes, so decode it as you would any stranger's.
    #[serde(with = "serde_bytes")]
    pub thumbnail: Option<Vec<u8>>,
}

/// All of a message with an attachment but the data.
#[derive(Clone)]
pub struct AttachmentDraft {
    name: String,
    media_type: String,
    caption: String,
    thumbnail: Option<Vec<u8>>,
    pub(crate) reply_to: Option<MessageRef>,
    mentions: Vec<MemberId>,
}

/// What a device keeps and fetches of attachments. It is not shared with the member's other devices.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CacheSettings {
    /// The most bytes of attachments that it keeps; those used longest ago go first. At first 2 GiB.
    ///
    /// Three sorts are not counted: those that are still to be sent, downloads that are under way or broke off within
    /// the last day, and those from a bundle, of which there may be no other copy.
    pub capacity: u64,
    /// Attachments of fewer bytes than this are fetched as their messages arrive. At first 0, so none is.
    pub fetch_below: u64,
}

impl AttachmentDraft {
    /// An attachment with this file name, the media type `application/octet-stream` and no caption.
    pub fn new(name: impl Into<String>) -> Self {
        let (caption, thumbnail, reply_to, mentions) = Default::default();
        let media_type = "application/octet-stream".to_owned();
        Self { name: name.into(), media_type, caption, thumbnail, reply_to, mentions }
    }

    /// Its media type, such as `image/jpeg`.
    #[must_use]
    pub fn media_type(self, media_type: impl Into<String>) -> Self {
        Self { media_type: media_type.into(), ..self }
    }

    /// The text that goes with it.
    #[must_use]
    pub fn caption(self, caption: impl Into<String>) -> Self {
        Self { caption: caption.into(), ..self }
    }

    /// A picture of at most 32 KiB, which travels in the message.
    #[must_use]
    pub fn thumbnail(self, thumbnail: Vec<u8>) -> Self {
        Self { thumbnail: Some(thumbnail), ..self }
    }

    /// Makes it an answer to a message of the same channel.
    #[must_use]
    pub fn reply_to(self, message: MessageRef) -> Self {
        Self { reply_to: Some(message), ..self }
    }

    /// Also mentions this member.
    #[must_use]
    pub fn mention(mut self, member: MemberId) -> Self {
        self.mentions.push(member);
        self
    }

    pub(crate) fn to_post(&self, pointer: Pointer) -> Result<Action> {
        let attachment = conversation::Attachment::new(
            pointer,
            &self.name,
            &self.media_type,
            self.thumbnail.clone(),
        )?;
        let body = Body::attachment(attachment, &self.caption)?
            .mentioning(self.mentions.iter().copied())?;
        Ok(Action::Post { body, reply_to: self.reply_to })
    }
}

impl Attachment {
    pub(crate) fn of(attachment: &conversation::Attachment, caption: &str) -> Self {
        Self {
            name: attachment.name().to_owned(),
            size: attachment.pointer().size,
            media_type: attachment.media_type().to_owned(),
            caption: caption.to_owned(),
            thumbnail: attachment.thumbnail().map(<[u8]>::to_vec),
        }
    }
}

impl Default for CacheSettings {
    fn default() -> Self {
        Self { capacity: 2 << 30, fetch_below: 0 }
    }
}

impl fmt::Debug for Attachment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Attachment({} bytes)", self.size)
    }
}

impl fmt::Debug for AttachmentDraft {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AttachmentDraft").finish_non_exhaustive()
    }
}
