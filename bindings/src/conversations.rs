//! The list of conversations.

use std::time::SystemTime;

use ampoule::{ChannelId, GroupId, ListChange};

use crate::convert::{Mirror, mirrored, record, unsigned};
use crate::error::Result;
use crate::live_list::{Changes, LiveList, Source, list_change};
use crate::message::Message;
use crate::node::Node;

record! {
    /// A group, as a list of conversations shows it.
    Conversation {
        /// The group's id.
        id: GroupId,
        /// The group's name on this device.
        name: String,
        /// What to call it: the other side's identity if it is direct, and otherwise its title, or else its name.
        title: String,
        /// The other side's identity, if it is a direct conversation.
        direct: Option<String>,
        /// The ids by which events may name it.
        merged: Vec<GroupId>,
        /// Who added this member, if the group waits for its consent. Nothing of it can be read until then.
        invited_by: Option<String>,
        /// Whether this device is still in the group.
        seated: bool,
        /// How many messages of other members have not been marked as read, in all its channels.
        unread: i64,
        /// The last message of the channel with the latest activity.
        last_message: Option<Message>,
        /// The channel of that message.
        last_channel: Option<ChannelId>,
        /// When its latest message was sent, or else when this device entered the group.
        last_at: SystemTime,
        /// Whether this member has muted it.
        muted: bool,
    }
}

list_change! {
    /// One change to a list of conversations.
    ConversationChange of Conversation
}

/// The changes to the conversations with the latest activity. The first ones insert all that there are.
#[derive(uniffi::Object)]
pub struct ConversationList(LiveList<ampoule::ConversationList>);

#[uniffi::export(async_runtime = "tokio")]
impl Node {
    /// The conversations with the latest activity, the latest first.
    #[uniffi::method(default(limit = 100))]
    pub async fn conversations(&self, limit: i32) -> Result<Vec<Conversation>> {
        mirrored(self.inner.conversations(unsigned("a limit", limit)?).await)
    }

    /// The conversations as a list that tells of its changes, whichever process on the home makes them.
    #[uniffi::method(default(limit = 100))]
    pub async fn conversation_list(&self, limit: i32) -> Result<ConversationList> {
        let limit = unsigned("a limit", limit)?;
        Ok(ConversationList(LiveList::new(self.inner.conversation_list(limit).await?, limit)))
    }
}

#[uniffi::export(async_runtime = "tokio")]
impl ConversationList {
    /// The list as the changes that were taken so far have left it.
    pub fn items(&self) -> Vec<Conversation> {
        Mirror::mirror(self.0.items())
    }

    /// Makes the list longer or shorter. That comes as its next changes.
    pub fn set_limit(&self, limit: i32) -> Result<()> {
        self.0.set_extent(unsigned("a limit", limit)?);
        Ok(())
    }

    /// Waits until there is something to take. It is false at the end.
    pub async fn ready(&self) -> Result<bool> {
        Ok(self.0.ready().await)
    }

    /// The next item, if it has arrived.
    pub fn take(&self) -> Result<Option<Vec<ConversationChange>>> {
        self.0.take().map(Mirror::mirror)
    }
}

impl Source for ampoule::ConversationList {
    type Item = ampoule::Conversation;
    type Extent = usize;

    fn items(&self) -> &[Self::Item] {
        self.items()
    }

    fn set_extent(&mut self, limit: usize) {
        self.set_limit(limit);
    }

    async fn changes(&mut self) -> ampoule::Result<Changes<Self>> {
        self.changes().await
    }
}
