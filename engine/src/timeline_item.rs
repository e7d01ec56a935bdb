//! What a timeline shows: messages, and between them the changes to the group.

use std::time::SystemTime;

use ampoule_journal::{FactId, Role};

use crate::{ListItem, MemberId, Message, MessageRef, Picture, Position};

/// A line of a timeline.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum TimelineItem {
    /// A message, with its edits and reactions folded in.
    Message(Message),
    /// A change to the group. Only the general channel has these.
    Change(GroupChange),
}

/// Something that a member has done to a group. It disappears if a cut voids its fact.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct GroupChange {
    /// The fact that made it.
    pub fact: FactId,
    /// Who made it.
    pub by: String,
    /// That member's stable id.
    pub by_id: MemberId,
    /// What has changed.
    pub kind: ChangeKind,
    /// When this device learnt of it. Facts carry no time.
    pub received: SystemTime,
    /// Its place among the messages, which is where this device met it in the log. Devices may differ in that.
    pub position: Position,
}

/// What a [`GroupChange`] has changed.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ChangeKind {
    /// The group was founded.
    Founded,
    /// This identity was added, with this role.
    Added(String, Role),
    /// This identity was given another role.
    RoleChanged(String, Role),
    /// This identity was removed.
    Removed(String),
    /// The member left.
    Left,
    /// The title was set or cleared.
    Title(Option<String>),
    /// The description was set or cleared.
    Description(Option<String>),
    /// The picture was set or cleared.
    Picture(Option<Picture>),
}

/// What tells the items of a timeline apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum TimelineKey {
    /// That of a message.
    Message(MessageRef),
    /// That of a change.
    Change(FactId),
}

impl TimelineItem {
    /// The message, if it is one.
    pub fn message(&self) -> Option<&Message> {
        match self {
            Self::Message(message) => Some(message),
            Self::Change(_) => None,
        }
    }

    /// Its place, from which a [`Page`](crate::Page) can go on.
    pub fn position(&self) -> &Position {
        match self {
            Self::Message(message) => &message.position,
            Self::Change(change) => &change.position,
        }
    }
}

impl ListItem for TimelineItem {
    type Key = TimelineKey;

    fn key(&self) -> TimelineKey {
        match self {
            Self::Message(message) => TimelineKey::Message(message.reference()),
            Self::Change(change) => TimelineKey::Change(change.fact),
        }
    }
}
