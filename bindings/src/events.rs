//! What happens in a home, and the stream that tells of it.

use std::sync::atomic::{AtomicI64, Ordering};
use std::time::SystemTime;

use ampoule::{ChannelId, Delivery, GroupId, MessageId, NoticeKind, Remedy};

use crate::convert::{Mirror, mirrored, plain_enum, unsigned};
use crate::error::{Result, unmirrored};
use crate::message::Message;
use crate::node::Node;
use crate::stream::Feed;

/// Something that has happened, and is durable. Later releases add kinds.
#[derive(uniffi::Enum)]
pub enum Event {
    /// A message has taken its place in a channel, or has a new status. Own messages are included. One may come as
    /// waiting before it comes as read.
    Message {
        /// Its group.
        group: GroupId,
        /// Its channel.
        channel: ChannelId,
        /// The message.
        message: Message,
        /// Whether a kit has just opened it. It is then no news to the user.
        recovered: bool,
    },
    /// A message has been edited, deleted or reacted to, or a cut has taken that back.
    MessageChanged {
        /// Its group.
        group: GroupId,
        /// Its channel.
        channel: ChannelId,
        /// The message as it is now.
        message: Message,
    },
    /// Something that this device sends has entered its outbox, or left it.
    Outbox {
        /// Its group.
        group: GroupId,
        /// Its channel.
        channel: ChannelId,
        /// Its id. Edits, deletions and reactions have ids of their own.
        id: MessageId,
        /// The step that it has reached.
        delivery: Delivery,
    },
    /// This device has entered a group, or the group's members, channels, policy, details or profiles have changed.
    GroupChanged {
        /// The group.
        group: GroupId,
    },
    /// Another member has sent a read receipt.
    Receipt {
        /// The group.
        group: GroupId,
        /// The channel.
        channel: ChannelId,
    },
    /// Messages have expired under the group's policy. An app should drop its own copies of them.
    Expired {
        /// Their group.
        group: GroupId,
        /// All that were received before this time have expired.
        before: SystemTime,
    },
    /// This member has been added to a group, which waits for its consent.
    Invited {
        /// The group.
        group: GroupId,
        /// Who added it.
        by: String,
    },
    /// Another device of this member has come into use.
    DeviceLinked {
        /// Its id.
        device: String,
    },
    /// This member's blocks, answers to invitations, profile or choices have changed, on this device or another.
    SettingsChanged,
    /// Something that the user should hear of.
    Notice {
        /// Its sort.
        kind: NoticeKind,
        /// What has happened, and what to do if anything, for people.
        text: String,
        /// The group that it is about, unless it is about the directory.
        group: Option<GroupId>,
        /// What the user can do about it, if that is a call of this library.
        remedy: Option<Remedy>,
        /// The identity or device that the remedy applies to.
        subject: Option<String>,
    },
    /// This device has deleted all that it had of a group. An app should drop its own copies too.
    GroupForgotten {
        /// The group.
        group: GroupId,
    },
    /// A group has moved to a new journal. Its handles and its old id keep working, and later events have the new id.
    GroupRenewed {
        /// Its old id.
        group: GroupId,
        /// Its new one.
        successor: GroupId,
    },
    /// This device has been removed. It can still read what it has. That may rest on the relay's word alone, so ask the
    /// user before you wipe the home.
    DeviceRemoved,
}

plain_enum! {
    /// The sort of a notice.
    NoticeKind {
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
        /// The relay does not show everyone the same keys. The node's `transparency` has the evidence.
        Transparency,
        /// This device lost its seat while messages were queued. They are listed as failed.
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
}

/// Every event from some point on, in order, whichever process on the home caused it.
///
/// Events are stored, so a slow or cancelled reader loses none. Reading fails once the node is closed.
#[derive(uniffi::Object)]
pub struct Events {
    feed: Feed<(i64, Event)>,
    cursor: AtomicI64,
}

#[uniffi::export(async_runtime = "tokio")]
impl Node {
    /// The events from now on, or those past an earlier reader's cursor. With 0, all of the home's events. They come only
    /// while some process on this home is connected or syncs.
    #[uniffi::method(default(after = None))]
    pub async fn events(&self, after: Option<i64>) -> Result<Events> {
        let events = match after {
            Some(cursor) => self.inner.events_after(unsigned("a cursor", cursor)?),
            None => self.inner.events().await?,
        };
        let cursor = AtomicI64::new(Mirror::mirror(events.cursor()));
        let feed = Feed::new(events, |mut events| async {
            let event = mirrored(events.next().await).flatten();
            (event.map(|event| Some((Mirror::mirror(events.cursor()), event))), events)
        });
        Ok(Events { feed, cursor })
    }
}

#[uniffi::export(async_runtime = "tokio")]
impl Events {
    /// The cursor of the last event that was taken. Keep it, to go on from there after a restart.
    pub fn cursor(&self) -> i64 {
        self.cursor.load(Ordering::Relaxed)
    }

    /// Waits until there is something to take. It is false at the end.
    pub async fn ready(&self) -> Result<bool> {
        Ok(self.feed.ready().await)
    }

    /// The next item, if it has arrived.
    pub fn take(&self) -> Result<Option<Event>> {
        self.feed.take_with(|(cursor, event)| {
            self.cursor.store(cursor, Ordering::Relaxed);
            event
        })
    }
}

impl Mirror<ampoule::Event> for Result<Event> {
    fn mirror(event: ampoule::Event) -> Self {
        use ampoule::Event as Source;
        Ok(match event {
            Source::Message { group, channel, message, recovered, .. } => {
                Event::Message { group, channel, message: Mirror::mirror(message), recovered }
            }
            Source::MessageChanged { group, channel, message, .. } => {
                Event::MessageChanged { group, channel, message: Mirror::mirror(message) }
            }
            Source::Outbox { group, channel, id, delivery, .. } => {
                Event::Outbox { group, channel, id, delivery }
            }
            Source::GroupChanged { group, .. } => Event::GroupChanged { group },
            Source::Receipt { group, channel, .. } => Event::Receipt { group, channel },
            Source::Expired { group, before, .. } => Event::Expired { group, before },
            Source::Invited { group, by, .. } => Event::Invited { group, by },
            Source::DeviceLinked { device, .. } => Event::DeviceLinked { device },
            Source::SettingsChanged => Event::SettingsChanged,
            Source::Notice(notice) => Event::Notice {
                text: notice.to_string(),
                kind: notice.kind,
                group: notice.group,
                remedy: notice.remedy,
                subject: notice.subject,
            },
            Source::GroupForgotten { group, .. } => Event::GroupForgotten { group },
            Source::GroupRenewed { group, successor, .. } => {
                Event::GroupRenewed { group, successor }
            }
            Source::DeviceRemoved => Event::DeviceRemoved,
            _ => return Err(unmirrored("event")),
        })
    }
}
