//! What a message shows, and a reaction's emoji. A value of these types is within all limits.

use std::collections::BTreeSet;
use std::fmt;

use ampoule_journal::PublicKey;

use crate::{Attachment, Error};

/// The longest text, or content of an app's own type, in bytes.
pub const MAX_CONTENT_LEN: usize = 1024 * 1024;

/// The longest fallback text, in bytes.
pub const MAX_FALLBACK_LEN: usize = 4096;

/// The most members that one message mentions.
pub const MAX_MENTIONS: usize = 1024;

/// The longest reaction, in bytes. That leaves room for emoji that join ten code points, and for an app's `:names:`.
pub const MAX_EMOJI_LEN: usize = 64;

const MAX_MEDIA_TYPE_LEN: usize = 255;

/// What a post or an edit shows: a text, an attachment with a caption, or content of an app's own type with a text for
/// apps that lack the type.
#[derive(Clone, PartialEq, Eq)]
pub struct Body {
    text: String,
    /// The media type and the content. If this is set, `text` is the fallback.
    custom: Option<(String, Vec<u8>)>,
    /// If this is set, `text` is the caption.
    attachment: Option<Box<Attachment>>,
    mentions: BTreeSet<PublicKey>,
}

/// What a member reacts with. Two are the same if their bytes are.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Emoji(String);

impl Body {
    /// A plain text.
    pub fn text(text: impl Into<String>) -> Result<Self, Error> {
        let text = text.into();
        if text.len() > MAX_CONTENT_LEN {
            return Err(Error::ContentTooLong);
        }
        Ok(Self { text, custom: None, attachment: None, mentions: BTreeSet::new() })
    }

    /// Content of an app's own media type, such as `application/vnd.example.poll+json`.
    pub fn custom(media_type: &str, content: Vec<u8>, fallback: &str) -> Result<Self, Error> {
        if !is_media_type(media_type) {
            Err(Error::BadMediaType)
        } else if content.len() > MAX_CONTENT_LEN {
            Err(Error::ContentTooLong)
        } else if !(1..=MAX_FALLBACK_LEN).contains(&fallback.len()) {
            Err(Error::BadFallback)
        } else {
            Ok(Self { custom: Some((media_type.to_owned(), content)), ..Self::text(fallback)? })
        }
    }

    /// An attachment, whose caption may be empty.
    pub fn attachment(attachment: Attachment, caption: &str) -> Result<Self, Error> {
        Ok(Self { attachment: Some(Box::new(attachment)), ..Self::text(caption)? })
    }

    /// What a post with this body shows after an edit. An edit changes only the caption of an attachment, and can add none.
    #[must_use]
    pub fn edited(&self, edit: &Self) -> Self {
        let custom = edit.custom.clone().filter(|_| self.attachment.is_none());
        let (text, mentions) = (edit.text.clone(), edit.mentions.clone());
        Self { text, custom, attachment: self.attachment.clone(), mentions }
    }

    /// Also mentions these members, each named by its authority key.
    pub fn mentioning(
        mut self,
        members: impl IntoIterator<Item = PublicKey>,
    ) -> Result<Self, Error> {
        for member in members {
            self.mentions.insert(member);
            if self.mentions.len() > MAX_MENTIONS {
                return Err(Error::TooManyMentions);
            }
        }
        Ok(self)
    }

    /// Its text, its caption, or the fallback text of content of an app's own type.
    pub fn as_text(&self) -> &str {
        &self.text
    }

    /// The media type and the content, if it is of an app's own type.
    pub fn as_custom(&self) -> Option<(&str, &[u8])> {
        self.custom.as_ref().map(|(media_type, content)| (media_type.as_str(), content.as_slice()))
    }

    /// Its attachment, if it has one.
    pub fn as_attachment(&self) -> Option<&Attachment> {
        self.attachment.as_deref()
    }

    /// The authority keys of the members that it mentions.
    pub fn mentions(&self) -> &BTreeSet<PublicKey> {
        &self.mentions
    }
}

impl Emoji {
    /// Checks a reaction. It need not be an emoji by Unicode's list, which grows and would differ between releases.
    pub fn new(text: &str) -> Result<Self, Error> {
        let is_valid = (1..=MAX_EMOJI_LEN).contains(&text.len())
            && !text.chars().any(|c| c == ' ' || c.is_control());
        if is_valid { Ok(Self(text.to_owned())) } else { Err(Error::BadEmoji) }
    }

    /// Its text.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Body {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let len = self.as_custom().map_or(self.text.len(), |(_, content)| content.len());
        write!(f, "Body({len} bytes)")
    }
}

impl fmt::Debug for Emoji {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Emoji({} bytes)", self.0.len())
    }
}

pub(crate) fn is_media_type(text: &str) -> bool {
    text.len() <= MAX_MEDIA_TYPE_LEN
        && text.bytes().all(|byte| (b' '..=b'~').contains(&byte))
        && text
            .split_once('/')
            .is_some_and(|(kind, subtype)| !kind.is_empty() && !subtype.is_empty())
}
