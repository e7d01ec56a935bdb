//! Conversations: what a message says and does, and the timeline that a channel's messages add up to.
//!
//! An [`Envelope`] is a message's plaintext. It posts something, or it edits, deletes or reacts to another message.
//! [`fold`] turns a channel's messages into a timeline. A store that cannot hold a channel in memory keeps one
//! [`Relations`] for each message instead, which is the step that `fold` is made of.
//!
//! This crate touches no socket, disk, clock or random source. Invariants:
//!
//! - The same messages give the same timeline, in any order and with any repeats.
//! - Only its author edits a message. Only its author or an admin deletes it, and a deletion beats every edit.
//! - A sender's claim of the time decides no order and no validity.
//! - What a timeline keeps for one message is bounded for each member, however many messages refer to it.
//! - No `Debug` form and no error shows what a message says.
//!
//! ```
//! use ampoule_conversation::{Action, Body, Envelope, Message, MessageRef, State, Timestamp, fold};
//! use ampoule_journal::{MessageId, PublicKey};
//!
//! let ana = PublicKey::from_bytes([1; 32]);
//! let name = |id| MessageRef { sender: ana, id: MessageId::from_bytes([id; 16]) };
//! let post = Action::Post { body: Body::text("Helo")?, reply_to: None };
//! let edit = Action::Edit { target: name(1), body: Body::text("Hello")? };
//!
//! // The edit arrives first. The numbers are places in the channel's order.
//! let mut messages = Vec::new();
//! for (position, action) in [(2, edit), (1, post)] {
//!     let plaintext = Envelope::new(action, Timestamp(1_800_000_000_000)).encode();
//!     let envelope = Envelope::decode(&plaintext)?.expect("a kind that this release knows");
//!     messages.push(Message { name: name(position), position, is_from_admin: false, envelope });
//! }
//! let timeline = fold(&messages);
//! let State::Shown { body, is_edited: true, .. } = &timeline[0].state else { unreachable!() };
//! assert_eq!((timeline.len(), body.as_text()), (1, "Hello"));
//! # Ok::<(), ampoule_conversation::Error>(())
//! ```

mod attachment;
mod body;
mod envelope;
mod error;
mod fields;
mod padding;
mod relations;
mod timeline;

pub use attachment::{Attachment, MAX_ATTACHMENT_LEN, MAX_THUMBNAIL_LEN, Pointer};
pub use body::{Body, Emoji, MAX_CONTENT_LEN, MAX_EMOJI_LEN, MAX_FALLBACK_LEN, MAX_MENTIONS};
pub use envelope::{Action, Envelope, MessageRef, Timestamp};
pub use error::Error;
pub use relations::{Deletion, MAX_REACTIONS, Message, Reaction, Relations};
pub use timeline::{Item, State, fold};
