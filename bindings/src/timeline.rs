//! A page of a channel that keeps itself up to date.

use std::time::SystemTime;

use ampoule::{ChangeKind, FactId, ListChange, MemberId, Position, Role};

use crate::channel::Channel;
use crate::convert::{Mirror, record};
use crate::error::Result;
use crate::live_list::{Changes, LiveList, Source, list_change};
use crate::message::{Message, Page};
use crate::settings::Picture;

/// A line of a timeline. Later releases may add kinds.
#[derive(uniffi::Enum)]
#[expect(clippy::large_enum_variant, reason = "most items are messages")]
pub enum TimelineItem {
    /// A message, with its edits and reactions folded in.
    Message {
        /// The message.
        message: Message,
    },
    /// A change to the group. Only the general channel has these.
    Change {
        /// The change.
        change: GroupChange,
    },
    /// A line that these bindings cannot show. Leave it empty.
    Other,
}

record! {
    /// Something that a member has done to a group.
    GroupChange {
        /// The fact that made it.
        fact: FactId,
        /// Who made it.
        by: String,
        /// That member's id.
        by_id: MemberId,
        /// What has changed.
        kind: Change,
        /// When this device learnt of it.
        received: SystemTime,
        /// Its place among the messages. Devices may differ in that.
        position: Position,
    }
}

/// What has changed in a group. Later releases may add kinds.
#[derive(Clone, uniffi::Enum)]
pub enum Change {
    /// The group was founded.
    Founded,
    /// Someone was added.
    Added {
        /// Who.
        identity: String,
        /// With which role.
        role: Role,
    },
    /// Someone was given another role.
    RoleChanged {
        /// Who.
        identity: String,
        /// The new role.
        role: Role,
    },
    /// Someone was removed.
    Removed {
        /// Who.
        identity: String,
    },
    /// The member left.
    Left,
    /// The title was set or cleared.
    Title {
        /// The new one.
        title: Option<String>,
    },
    /// The description was set or cleared.
    Description {
        /// The new one.
        description: Option<String>,
    },
    /// The picture was set or cleared.
    Picture {
        /// The new one.
        picture: Option<Picture>,
    },
    /// Something that these bindings cannot show.
    Other,
}

list_change! {
    /// One change to a timeline.
    TimelineChange of TimelineItem
}

/// The changes to a page of a channel: new messages, edits, deletions, reactions, deliveries and expiry. The first ones insert
/// all that it has.
///
/// The page is read again whenever the home changes, so keep it to what a screen needs.
#[derive(uniffi::Object)]
pub struct Timeline {
    list: LiveList<ampoule::Timeline>,
    with_unreadable: bool,
}

#[uniffi::export(async_runtime = "tokio")]
impl Channel {
    /// A page of history that tells of its changes. The last page follows the end of the channel.
    #[uniffi::method(default(with_unreadable = false))]
    pub async fn timeline(&self, page: Page, with_unreadable: bool) -> Result<Timeline> {
        let page = page.checked(with_unreadable)?;
        let list = LiveList::new(self.0.timeline(page.clone()).await?, page);
        Ok(Timeline { list, with_unreadable })
    }
}

#[uniffi::export(async_runtime = "tokio")]
impl Timeline {
    /// The page as the changes that were taken so far have left it.
    pub fn items(&self) -> Vec<TimelineItem> {
        Mirror::mirror(self.list.items())
    }

    /// Shows another page, such as a longer one. That comes as its next changes.
    pub fn set_page(&self, page: Page) -> Result<()> {
        self.list.set_extent(page.checked(self.with_unreadable)?);
        Ok(())
    }

    /// Waits until there is something to take. It is false at the end.
    pub async fn ready(&self) -> Result<bool> {
        Ok(self.list.ready().await)
    }

    /// The next item, if it has arrived.
    pub fn take(&self) -> Result<Option<Vec<TimelineChange>>> {
        self.list.take().map(Mirror::mirror)
    }
}

impl Source for ampoule::Timeline {
    type Item = ampoule::TimelineItem;
    type Extent = ampoule::Page;

    fn items(&self) -> &[Self::Item] {
        self.items()
    }

    fn set_extent(&mut self, page: ampoule::Page) {
        self.set_page(page);
    }

    async fn changes(&mut self) -> ampoule::Result<Changes<Self>> {
        self.changes().await
    }
}

impl Mirror<ampoule::TimelineItem> for TimelineItem {
    fn mirror(item: ampoule::TimelineItem) -> Self {
        match item {
            ampoule::TimelineItem::Message(it) => Self::Message { message: Mirror::mirror(it) },
            ampoule::TimelineItem::Change(it) => Self::Change { change: Mirror::mirror(it) },
            _ => Self::Other,
        }
    }
}

impl Mirror<ChangeKind> for Change {
    fn mirror(kind: ChangeKind) -> Self {
        match kind {
            ChangeKind::Founded => Self::Founded,
            ChangeKind::Added(identity, role) => Self::Added { identity, role },
            ChangeKind::RoleChanged(identity, role) => Self::RoleChanged { identity, role },
            ChangeKind::Removed(identity) => Self::Removed { identity },
            ChangeKind::Left => Self::Left,
            ChangeKind::Title(title) => Self::Title { title },
            ChangeKind::Description(description) => Self::Description { description },
            ChangeKind::Picture(picture) => Self::Picture { picture: Mirror::mirror(picture) },
            _ => Self::Other,
        }
    }
}
