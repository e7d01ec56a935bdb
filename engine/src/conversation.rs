//! An entry in the list of conversations.

use std::time::SystemTime;

use ampoule_journal::{ChannelId, GroupId};

use crate::{ListItem, Message};

/// A group, as a list of conversations shows it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Conversation {
    /// The group's id.
    pub id: GroupId,
    /// The group's name on this device.
    pub name: String,
    /// What to call it: the other side's identity if it is direct, and otherwise its title, or else its name.
    pub title: String,
    /// The other side's identity, if it is a direct conversation.
    pub direct: Option<String>,
    /// The groups that it shows, with `id` last. There are several if both sides founded a direct conversation at once.
    /// Events name the group that a message is in, and a handle on any of them reads and writes the whole.
    pub merged: Vec<GroupId>,
    /// Who added this member, if the group waits for its consent. Nothing of it can be read until then.
    pub invited_by: Option<String>,
    /// Whether this device is still in the group.
    pub seated: bool,
    /// How many readable messages of other members have not been marked as read, in all its channels. Edits and
    /// reactions do not count, and neither does a message that is deleted, withdrawn or expired.
    pub unread: u64,
    /// The last message of the channel with the latest activity. It may be queued, and has no content if it has been
    /// deleted or withdrawn or has expired.
    pub last_message: Option<Message>,
    /// The channel of that message.
    pub last_channel: Option<ChannelId>,
    /// When its latest message was sent, or else when this device entered the group.
    pub last_at: SystemTime,
    /// Whether this member has muted it.
    pub muted: bool,
}

/// A group that waits for this member's consent.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Invitation {
    /// Its id.
    pub group: GroupId,
    /// The name that its founder gave it, or its id if that is not known.
    pub name: String,
    /// Who added this member.
    pub by: String,
    /// Whether it says that it is a direct conversation.
    pub direct: bool,
    /// When this device learnt of it.
    pub received: SystemTime,
}

impl From<Invitation> for Conversation {
    fn from(Invitation { group, name, by, direct, received }: Invitation) -> Self {
        Self {
            id: group,
            title: if direct { by.clone() } else { name.clone() },
            name,
            direct: direct.then(|| by.clone()),
            merged: vec![group],
            invited_by: Some(by),
            seated: false,
            unread: 0,
            last_message: None,
            last_channel: None,
            last_at: received,
            muted: false,
        }
    }
}

impl ListItem for Conversation {
    type Key = GroupId;

    fn key(&self) -> GroupId {
        self.id
    }
}
