//! What happens in a home, whichever process made it happen.

use std::fmt;

use ampoule_journal::{ChannelId, GroupId, MessageId};
use serde::{Deserialize, Serialize};

use crate::{Delivery, Message, Remedy, name};

/// Something that has happened, and is durable.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Event {
    /// A message has taken its place in a channel, or has a new status. Own messages are included. One may come
    /// as `Waiting` before it comes as `Read`, as a large one does while its pieces arrive.
    #[non_exhaustive]
    Message {
        /// Its group.
        group: GroupId,
        /// Its channel.
        channel: ChannelId,
        /// The message.
        message: Message,
        /// Whether a kit has just opened it, in a recovery or a backfill. It is then no news to the user.
        recovered: bool,
    },
    /// A message has been edited, deleted or reacted to, or a cut has taken that back. The edit, deletion or reaction
    /// never comes as a message of its own.
    #[non_exhaustive]
    MessageChanged {
        /// Its group.
        group: GroupId,
        /// Its channel.
        channel: ChannelId,
        /// The message as it is now.
        message: Message,
    },
    /// Something that this device sends has entered its outbox, or left it. Edits, deletions and reactions pass through
    /// the outbox too, under ids of their own.
    #[non_exhaustive]
    Outbox {
        /// Its group.
        group: GroupId,
        /// Its channel.
        channel: ChannelId,
        /// Its id.
        id: MessageId,
        /// The step that it has reached.
        delivery: Delivery,
    },
    /// This device has entered a group, or the group's members, channels, policy, details or profiles have changed.
    #[non_exhaustive]
    GroupChanged {
        /// The group.
        group: GroupId,
    },
    /// Another member has sent a read receipt.
    #[non_exhaustive]
    Receipt {
        /// The group.
        group: GroupId,
        /// The channel.
        channel: ChannelId,
    },
    /// Messages have expired under the group's policy. An app should drop its own copies of them.
    #[non_exhaustive]
    Expired {
        /// Their group.
        group: GroupId,
        /// All that were received before this time have expired.
        before: std::time::SystemTime,
    },
    /// This member has been added to a group, which waits for its consent.
    #[non_exhaustive]
    Invited {
        /// The group.
        group: GroupId,
        /// Who added it.
        by: String,
    },
    /// Another device of this member has come into use.
    #[non_exhaustive]
    DeviceLinked {
        /// Its id.
        device: String,
    },
    /// This member's blocks, answers to invitations, profile or choices have changed, on this device or another.
    SettingsChanged,
    /// Something that the user should hear of.
    Notice(Notice),
    /// This device has deleted all that it had of a group. An app should drop its own copies too.
    #[non_exhaustive]
    GroupForgotten {
        /// The group.
        group: GroupId,
    },
    /// A group has moved to a new journal. Its handles and its old id keep working, and later events have the new id.
    #[non_exhaustive]
    GroupRenewed {
        /// Its old id.
        group: GroupId,
        /// Its new one.
        successor: GroupId,
    },
    /// This device has been removed, or its member has been removed or given new keys. It can still read what it has, and
    /// sending fails. That may rest on the relay's word alone, so ask the user before you wipe the home.
    DeviceRemoved,
}

/// A sign of trouble. If something needs doing, its text says what.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Notice {
    /// Its sort.
    pub kind: NoticeKind,
    /// The group it is about, unless it is about the directory.
    pub group: Option<GroupId>,
    pub(crate) text: String,
    /// What the user can do about it, if that is a call of this library.
    #[serde(default)]
    pub remedy: Option<Remedy>,
    /// The identity or device that the remedy applies to.
    #[serde(default)]
    pub subject: Option<String>,
}

/// The sort of a [`Notice`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum NoticeKind {
    /// An entry of a log is malformed, forged or not permitted, and counts nowhere.
    Refused,
    /// A member's device wrote what no honest one would. The next sender replaces the root.
    Suspicious,
    /// This home was restored from a copy, or a copy of it is in use. Each copy takes a seat of its own.
    Cloned,
    /// A removal is void because its author was removed first. An admin's device issues it again.
    RemovalVoided,
    /// A member has sent more than the flow budget.
    OverBudget,
    /// The organisation's root has replaced an identity's key.
    KeyReplaced,
    /// This device has lost its seat in a group.
    Removed,
    /// A device that this one was to remove has a seat in a group or is still in the directory, and
    /// only the kit can change that.
    StraySeat,
    /// This device cannot send to a group or an ASCP channel, or do its part in it, as that now stands.
    Stalled,
    /// A peer has sent all that it will, and facts are still missing. It lacks them, or withholds them.
    Missing,
    /// A group has the name of another, and goes by that name with a suffix here.
    NameTaken,
    /// The organisation asks for escrowed keys, or has opened this member's.
    Escrow,
    /// The relay does not show everyone the same keys. `Node::transparency` has the evidence.
    Transparency,
    /// This device lost its seat while messages were queued. They are listed as [`Failed`](crate::Status::Failed).
    SendFailed,
    /// A group now keeps messages for less time. Earlier text is hidden, and is erased after 14 days.
    RetentionShortened,
    /// This member's recovery kit has added a device.
    KitUsed,
    /// The operator has suspended a member of the group.
    MemberSuspended,
    /// The operator has resumed one.
    MemberResumed,
    /// The operator has removed one from the organisation.
    MemberRemoved,
    /// A successor of the group has been proposed or followed, or cannot be followed.
    Renewal,
    /// The group's log has grown so large that its admins should renew it.
    LargeLog,
    /// The relay has dropped this device's push subscription.
    PushEnded,
    /// A group has stopped being post-quantum or requiring that, or has a seat or kit that it cannot seal for.
    PostQuantum,
}

impl Notice {
    /// Its text without that of its [`remedy`](Self::remedy).
    pub fn reason(&self) -> &str {
        &self.text
    }

    pub(crate) fn new(kind: NoticeKind, group: Option<GroupId>, text: &str) -> Self {
        Self { kind, group, text: name::printable(text), remedy: None, subject: None }
    }

    pub(crate) fn with_remedy(self, remedy: Remedy) -> Self {
        Self { remedy: Some(remedy), ..self }
    }

    pub(crate) fn about(self, subject: &str) -> Self {
        Self { subject: Some(subject.to_owned()), ..self }
    }
}

impl fmt::Display for Notice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)?;
        self.remedy.map_or(Ok(()), |remedy| write!(f, "; {remedy}"))
    }
}
