//! The envelope: what a message does, and when its sender says that it was sent.

use std::fmt;
use std::str::FromStr;

use ampoule_journal::{MessageId, PublicKey};

use crate::fields::{self, Fields, Value};
use crate::{Attachment, Body, Emoji, Error, MAX_MENTIONS, Pointer};

const DISPOSITION: u64 = 0;
const SENT_AT: u64 = 1;
const REPLACES: u64 = 2;
const IN_REPLY_TO: u64 = 3;
const CONTENT_TYPE: u64 = 4;
const CONTENT: u64 = 5;
const FALLBACK: u64 = 6;
const MENTIONS: u64 = 7;
const RETRACTS: u64 = 8;
const POINTER: u64 = 9;
const FILE_NAME: u64 = 10;
const FILE_TYPE: u64 = 11;
const THUMBNAIL: u64 = 12;
const POST_QUANTUM: u64 = 13;

const RENDER: u64 = 1;
const REACTION: u64 = 2;
const HISTORY: u64 = 3;

/// A message's plaintext.
///
/// On the wire it is a MessagePack map, followed by zeros up to its Padmé length, and to at least 128 bytes. Keys are
/// ascending integers, and each value is an integer or a byte string. The fields follow the IETF's MIMI content draft:
///
/// | key | holds | in MIMI |
/// |---|---|---|
/// | 0 | 1 to show or replace something, 2 to react, 3 to share history | `disposition`: render, reaction; an extension |
/// | 1 | the sender's time, in milliseconds since 1970 | an extension |
/// | 2 | the message that is edited or deleted: 32 bytes of authority key, 16 of id | `replaces` |
/// | 3 | the message that is answered or reacted to, in the same form | `inReplyTo` |
/// | 4 | the media type. Without it, the content is plain text in UTF-8 | `contentType` |
/// | 5 | the content, or the emoji. A deletion has none | `content`, or a `NullPart` |
/// | 6 | with a media type, the text for apps that lack that type | the other part of a `chooseOne` |
/// | 7 | the authority keys of the members who are mentioned | an extension |
/// | 8 | 1 if the reaction is taken back | `replaces`, naming the reaction |
/// | 9 | an attachment's key, the hash of its ciphertext, and its size in 8 bytes. The content is its caption | `ExternalPart` |
/// | 10, 11 | its name and its media type | its `filename` and `contentType` |
/// | 12 | its thumbnail | another part |
/// | 13 | 1 if shared history has keys of post-quantum messages | an extension |
///
/// A reader skips unknown keys, and a whole envelope whose disposition it does not know.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Envelope {
    /// What it does.
    pub action: Action,
    /// When it was sent, by its sender's claim. Show it through [`Timestamp::as_shown`].
    pub sent_at: Timestamp,
}

/// What a message does to the timeline.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Action {
    /// Adds an item.
    Post {
        /// What it shows.
        body: Body,
        /// The message that it answers.
        reply_to: Option<MessageRef>,
    },
    /// Replaces the body of one of the sender's own posts.
    Edit {
        /// That post, and not an earlier edit of it.
        target: MessageRef,
        /// What it shows from now on.
        body: Body,
    },
    /// Deletes one of the sender's own posts, or anyone's if the sender is an admin.
    Delete {
        /// That post.
        target: MessageRef,
    },
    /// Adds the sender's reaction to a post, or takes it back.
    React {
        /// That post.
        target: MessageRef,
        /// The reaction.
        emoji: Emoji,
        /// Whether it is taken back, whichever of the member's devices has added it.
        is_retracted: bool,
    },
    /// Gives members who have just been added the keys of earlier messages. It is no item of a timeline.
    ShareHistory {
        /// The way to those keys, which is field 9.
        pointer: Pointer,
        /// The members' authority keys, at most [`MAX_MENTIONS`], which are field 7.
        with: Vec<PublicKey>,
        /// Whether they may be of post-quantum messages. This one must then not be sealed under a classical root.
        is_post_quantum: bool,
    },
}

/// Names a message for good. Its id alone does not, since any member can send under any id.
///
/// As text, and with serde, it is its sender and its id in hex, with a dot between them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct MessageRef {
    /// Its sender's authority key.
    pub sender: PublicKey,
    /// The id that its sender gave it.
    pub id: MessageId,
}

/// Milliseconds since 1970.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timestamp(pub u64);

impl Envelope {
    /// An envelope that is sent now, by the sender's clock.
    pub fn new(action: Action, sent_at: Timestamp) -> Self {
        Self { action, sent_at }
    }

    /// Its padded wire form.
    pub fn encode(&self) -> Vec<u8> {
        let (disposition, replaces, in_reply_to, body, reaction) = match &self.action {
            Action::Post { body, reply_to } => (RENDER, None, *reply_to, Some(body), None),
            Action::Edit { target, body } => (RENDER, Some(*target), None, Some(body), None),
            Action::Delete { target } => (RENDER, Some(*target), None, None, None),
            Action::React { target, emoji, is_retracted } => {
                (REACTION, None, Some(*target), None, Some((emoji, *is_retracted)))
            }
            Action::ShareHistory { pointer, with, is_post_quantum } => {
                let with: Vec<u8> = with.iter().flat_map(|key| *key.as_bytes()).collect();
                return fields::write(&[
                    (DISPOSITION, Some(Value::Integer(HISTORY))),
                    (SENT_AT, Some(Value::Integer(self.sent_at.0))),
                    (MENTIONS, Some(Value::Bytes(&with))),
                    (POINTER, Some(Value::Bytes(&pointer.to_bytes()))),
                    (POST_QUANTUM, is_post_quantum.then_some(Value::Integer(1))),
                ]);
            }
        };
        let [replaces, in_reply_to] =
            [replaces, in_reply_to].map(|it| it.map(MessageRef::to_bytes));
        let text = body.map(Body::as_text).or(reaction.map(|(emoji, _)| emoji.as_str()));
        let (media_type, content, fallback) = match body.and_then(Body::as_custom) {
            Some((media_type, content)) => (Some(media_type), Some(content), text),
            None => (None, text.map(str::as_bytes), None),
        };
        let mentions = body.into_iter().flat_map(Body::mentions).flat_map(|key| *key.as_bytes());
        let mentions: Vec<u8> = mentions.collect();
        let attachment = body.and_then(Body::as_attachment);
        let pointer = attachment.map(|it| it.pointer().to_bytes());
        fields::write(&[
            (DISPOSITION, Some(Value::Integer(disposition))),
            (SENT_AT, Some(Value::Integer(self.sent_at.0))),
            (REPLACES, replaces.as_deref().map(Value::Bytes)),
            (IN_REPLY_TO, in_reply_to.as_deref().map(Value::Bytes)),
            (CONTENT_TYPE, media_type.map(str::as_bytes).map(Value::Bytes)),
            (CONTENT, content.map(Value::Bytes)),
            (FALLBACK, fallback.map(str::as_bytes).map(Value::Bytes)),
            (MENTIONS, (!mentions.is_empty()).then_some(Value::Bytes(&mentions))),
            (RETRACTS, reaction.and_then(|(_, retracts)| retracts.then_some(Value::Integer(1)))),
            (POINTER, pointer.as_deref().map(Value::Bytes)),
            (FILE_NAME, attachment.map(|it| Value::Bytes(it.name().as_bytes()))),
            (FILE_TYPE, attachment.map(|it| Value::Bytes(it.media_type().as_bytes()))),
            (THUMBNAIL, attachment.and_then(Attachment::thumbnail).map(Value::Bytes)),
        ])
    }

    /// Reads an envelope. None if it is of a kind that a later release has added, which leaves no trace in a timeline.
    pub fn decode(bytes: &[u8]) -> Result<Option<Self>, Error> {
        let fields = Fields::read(bytes)?;
        let action = match required(fields.integer(DISPOSITION))? {
            RENDER => match (read_ref(&fields, REPLACES)?, read_body(&fields)?) {
                (None, Some(body)) => {
                    Action::Post { body, reply_to: read_ref(&fields, IN_REPLY_TO)? }
                }
                (Some(target), Some(body)) => Action::Edit { target, body },
                (Some(target), None) => Action::Delete { target },
                (None, None) => return Err(Error::Malformed),
            },
            REACTION => Action::React {
                target: required(read_ref(&fields, IN_REPLY_TO))?,
                emoji: Emoji::new(required(fields.text(CONTENT))?)?,
                is_retracted: fields.integer(RETRACTS)? == Some(1),
            },
            HISTORY => Action::ShareHistory {
                pointer: Pointer::from_bytes(required(fields.bytes(POINTER))?)?,
                with: read_mentions(&fields)?,
                is_post_quantum: fields.integer(POST_QUANTUM)? == Some(1),
            },
            _ => return Ok(None),
        };
        Ok(Some(Self { action, sent_at: Timestamp(required(fields.integer(SENT_AT))?) }))
    }
}

impl Action {
    /// The post that it changes, if it changes one.
    pub fn target(&self) -> Option<MessageRef> {
        match self {
            Self::Post { .. } | Self::ShareHistory { .. } => None,
            Self::Edit { target, .. } | Self::Delete { target } | Self::React { target, .. } => {
                Some(*target)
            }
        }
    }
}

impl MessageRef {
    fn to_bytes(self) -> Vec<u8> {
        [&self.sender.as_bytes()[..], self.id.as_bytes()].concat()
    }

    fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (sender, id) = bytes.split_first_chunk()?;
        let id = MessageId::from_bytes(id.try_into().ok()?);
        Some(Self { sender: PublicKey::from_bytes(*sender), id })
    }
}

impl fmt::Display for MessageRef {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.sender, self.id)
    }
}

impl FromStr for MessageRef {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let parse = |(sender, id): (&str, &str)| {
            Some(Self { sender: sender.parse().ok()?, id: id.parse().ok()? })
        };
        text.split_once('.').and_then(parse).ok_or(Error::BadReference)
    }
}

impl serde::Serialize for MessageRef {
    fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.collect_str(self)
    }
}

impl<'de> serde::Deserialize<'de> for MessageRef {
    fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        String::deserialize(from)?.parse().map_err(serde::de::Error::custom)
    }
}

impl Timestamp {
    /// The time to show for a message that claims this one. A claim from the future shows as the time of arrival.
    #[must_use]
    pub fn as_shown(self, arrival: Self) -> Self {
        self.min(arrival)
    }
}

fn required<T>(field: Result<Option<T>, Error>) -> Result<T, Error> {
    field?.ok_or(Error::Malformed)
}

fn read_ref(fields: &Fields<'_>, key: u64) -> Result<Option<MessageRef>, Error> {
    fields
        .bytes(key)?
        .map(|bytes| MessageRef::from_bytes(bytes).ok_or(Error::Malformed))
        .transpose()
}

fn read_body(fields: &Fields<'_>) -> Result<Option<Body>, Error> {
    let Some(content) = fields.bytes(CONTENT)? else { return Ok(None) };
    let body = match fields.text(CONTENT_TYPE)? {
        Some(media_type) => {
            Body::custom(media_type, content.to_vec(), fields.text(FALLBACK)?.unwrap_or_default())?
        }
        None => match read_attachment(fields)? {
            Some(attachment) => Body::attachment(attachment, required(fields.text(CONTENT))?)?,
            None => Body::text(required(fields.text(CONTENT))?)?,
        },
    };
    match fields.bytes(MENTIONS)? {
        Some(_) => body.mentioning(read_mentions(fields)?).map(Some),
        None => Ok(Some(body)),
    }
}

fn read_mentions(fields: &Fields<'_>) -> Result<Vec<PublicKey>, Error> {
    match fields.bytes(MENTIONS)?.unwrap_or_default().as_chunks() {
        (keys, []) if keys.len() > MAX_MENTIONS => Err(Error::TooManyMentions),
        (keys, []) => Ok(keys.iter().copied().map(PublicKey::from_bytes).collect()),
        _ => Err(Error::Malformed),
    }
}

fn read_attachment(fields: &Fields<'_>) -> Result<Option<Attachment>, Error> {
    let Some(pointer) = fields.bytes(POINTER)? else { return Ok(None) };
    let (name, media_type) = (required(fields.text(FILE_NAME))?, required(fields.text(FILE_TYPE))?);
    let thumbnail = fields.bytes(THUMBNAIL)?.map(<[u8]>::to_vec);
    Attachment::new(Pointer::from_bytes(pointer)?, name, media_type, thumbnail).map(Some)
}
