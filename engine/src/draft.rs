//! A message that is about to be sent.

use ampoule_conversation::Body;

use crate::history::content::to_body;
use crate::{Content, MemberId, MessageRef, Result};

/// A message that is about to be sent: its content, what it answers, and whom it mentions.
#[derive(Clone, Debug)]
pub struct Draft {
    content: Content,
    pub(crate) reply_to: Option<MessageRef>,
    mentions: Vec<MemberId>,
}

impl Draft {
    /// A draft with nothing but this content.
    pub fn new(content: impl Into<Content>) -> Self {
        Self { content: content.into(), reply_to: None, mentions: Vec::new() }
    }

    /// Makes it an answer to a message of the same channel. An edit cannot change what a message answers.
    #[must_use]
    pub fn reply_to(self, message: MessageRef) -> Self {
        Self { reply_to: Some(message), ..self }
    }

    /// Also mentions this member. A message mentions at most 1,024.
    #[must_use]
    pub fn mention(mut self, member: MemberId) -> Self {
        self.mentions.push(member);
        self
    }

    /// Whether the first release's forms lose nothing of it but its time.
    pub(crate) fn is_plain(&self) -> bool {
        matches!(self.content, Content::Text(_) | Content::Bytes(_))
            && self.reply_to.is_none()
            && self.mentions.is_empty()
    }

    pub(crate) fn into_body(self) -> Result<Body> {
        Ok(to_body(self.content)?.mentioning(self.mentions)?)
    }
}

impl<T: Into<Content>> From<T> for Draft {
    fn from(content: T) -> Self {
        Self::new(content)
    }
}
