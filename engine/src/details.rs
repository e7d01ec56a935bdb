//! What a group and its members say of themselves: title, description, pictures, display names and read receipts.

use ampoule_journal::MAX_FACT_LEN;
use serde::{Deserialize, Serialize};
use unicode_normalization::UnicodeNormalization;

use crate::{ErrorKind, MemberId, MessageRef, Result, name};

const MAX_TITLE_LEN: usize = 1024;
const MAX_DESCRIPTION_LEN: usize = 8 * 1024;
const MAX_DISPLAY_NAME_LEN: usize = 256;
const MAX_MEDIA_TYPE_LEN: usize = 64;

/// The details that a group's members share. Each is `None` until it is set.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct GroupDetails {
    /// One line of printable text, of at most 1 KiB. Unlike the group's name, it can change.
    pub title: Option<String>,
    /// Printable text of at most 8 KiB, which may have several lines.
    pub description: Option<String>,
    /// Its picture.
    pub picture: Option<Picture>,
}

/// How a member presents itself in all its groups. Show it beside the member's identity, never in its place.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct MemberProfile {
    /// One line of printable text, of at most 256 bytes, without `@` or `#`. One that is another member's identity
    /// is not shown.
    pub display_name: Option<String>,
    /// Its picture.
    pub picture: Option<Picture>,
}

/// A small image. Its bytes are not checked, so decode them as untrusted input.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Picture {
    media_type: String,
    #[serde(with = "serde_bytes")]
    bytes: Vec<u8>,
}

/// A member of a group, with its profile.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ProfiledMember {
    /// Its identity, as [`Message::sender`](crate::Message::sender) gives it.
    pub identity: String,
    /// Its stable id.
    pub id: MemberId,
    /// Its profile, which is empty unless it has set one.
    pub profile: MemberProfile,
}

/// How far a member says that it has read a channel.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Receipt {
    /// The reader's identity.
    pub identity: String,
    /// The reader's stable id.
    pub id: MemberId,
    /// The last message that it has read.
    pub message: MessageRef,
}

impl GroupDetails {
    pub(crate) fn check(&self) -> Result<()> {
        check_line("a title", self.title.as_deref(), MAX_TITLE_LEN)?;
        let description = self.description.as_ref().map(|text| text.replace('\n', " "));
        check_line("a description", description.as_deref(), MAX_DESCRIPTION_LEN)?;
        self.picture.as_ref().map_or(Ok(()), Picture::check)
    }
}

impl MemberProfile {
    pub(crate) fn check(&self) -> Result<()> {
        check_line("a display name", self.display_name.as_deref(), MAX_DISPLAY_NAME_LEN)?;
        if self.display_name.iter().flat_map(|name| name.nfkc()).any(|c| matches!(c, '@' | '#')) {
            let message =
                "a display name has no `@` or `#`, so that it cannot pass for an identity";
            return Err(ErrorKind::InvalidInput.because(message));
        }
        self.picture.as_ref().map_or(Ok(()), Picture::check)
    }
}

impl Picture {
    /// The most bytes of a picture: 20 KiB, so that it fits in one fact.
    pub const MAX_LEN: usize = MAX_FACT_LEN - 4 * 1024;

    /// A picture with a media type such as `image/jpeg`.
    pub fn new(media_type: &str, bytes: Vec<u8>) -> Result<Self> {
        let picture = Self { media_type: media_type.to_ascii_lowercase(), bytes };
        picture.check().map(|()| picture)
    }

    /// Its media type, as its sender gave it.
    pub fn media_type(&self) -> &str {
        &self.media_type
    }

    /// The image.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    fn check(&self) -> Result<()> {
        let is_token = |c: char| c.is_ascii_alphanumeric() || "+-.".contains(c);
        let subtype = self.media_type.strip_prefix("image/").filter(|it| !it.is_empty());
        let message = if self.media_type.len() > MAX_MEDIA_TYPE_LEN
            || !subtype.is_some_and(|subtype| subtype.chars().all(is_token))
        {
            "a picture has a media type such as image/jpeg"
        } else if !(1..=Self::MAX_LEN).contains(&self.bytes.len()) {
            "a picture has 1 byte to 20 KiB; scale it down"
        } else {
            return Ok(());
        };
        Err(ErrorKind::InvalidInput.because(message))
    }
}

/// It leaves out the image.
impl std::fmt::Debug for Picture {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Picture({}, {} bytes)", self.media_type, self.bytes.len())
    }
}

/// Takes a blank text to mean none.
pub(crate) fn clear_if_blank(text: &mut Option<String>) {
    text.take_if(|text| text.trim().is_empty());
}

fn check_line(what: &str, text: Option<&str>, max_len: usize) -> Result<()> {
    match text {
        Some(text) if text.len() > max_len || name::printable(text) != text => {
            let message = format!("{what} is printable text of at most {max_len} bytes");
            Err(ErrorKind::InvalidInput.because(message))
        }
        _ => Ok(()),
    }
}
