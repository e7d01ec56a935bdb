//! Why a message cannot be made or read.

/// Why a message cannot be made or read. Sender and receivers apply the same rules.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The bytes are no envelope, or a field that its kind needs is missing or of the wrong form.
    #[error("the message's envelope is malformed")]
    Malformed,
    /// The content is longer than [`MAX_CONTENT_LEN`](crate::MAX_CONTENT_LEN).
    #[error("a message may have at most 1 MiB")]
    ContentTooLong,
    /// The fallback text is empty, or longer than [`MAX_FALLBACK_LEN`](crate::MAX_FALLBACK_LEN).
    #[error("content of an app's own type needs a fallback text of 1 to 4,096 bytes")]
    BadFallback,
    /// The media type is not `type/subtype` in at most 255 printable ASCII characters.
    #[error("a media type has the form type/subtype, in at most 255 printable ASCII characters")]
    BadMediaType,
    /// It mentions more than [`MAX_MENTIONS`](crate::MAX_MENTIONS) members.
    #[error("a message may mention at most 1,024 members")]
    TooManyMentions,
    /// The reaction is empty, longer than [`MAX_EMOJI_LEN`](crate::MAX_EMOJI_LEN), or has spaces or control characters.
    #[error("a reaction has 1 to 64 bytes, without spaces or control characters")]
    BadEmoji,
    /// The text is not the form in which a [`MessageRef`](crate::MessageRef) is displayed.
    #[error("a message is named by 64 hex digits for its sender, a dot, and 32 for its id")]
    BadReference,
    /// The attachment is larger than [`MAX_ATTACHMENT_LEN`](crate::MAX_ATTACHMENT_LEN).
    #[error("an attachment may have at most 4 GiB")]
    AttachmentTooLarge,
    /// The attachment's name is longer than 255 bytes.
    #[error("an attachment's name may have at most 255 bytes")]
    NameTooLong,
    /// The thumbnail is larger than [`MAX_THUMBNAIL_LEN`](crate::MAX_THUMBNAIL_LEN).
    #[error("a thumbnail may have at most 32 KiB")]
    ThumbnailTooLarge,
}
