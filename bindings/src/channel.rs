//! A channel: sending, changing and reading its messages.

use ampoule::{Batching, ChannelId, Draft, GroupId, MemberId, MessageId, MessageRef};

use crate::convert::{Mirror, mirrored, record};
use crate::error::Result;
use crate::group::Group;
use crate::message::{CustomContent, Message, Page};
use crate::node::Node;
use crate::stream::{Feed, stream, while_open};

/// A channel of a group.
#[derive(uniffi::Object)]
pub struct Channel(pub(crate) ampoule::Channel);

record! {
    /// How far a member says that it has read a channel.
    Receipt {
        /// The reader's identity.
        identity: String,
        /// The reader's id.
        id: MemberId,
        /// The last message that it has read.
        message: MessageRef,
    }
}

record! {
    /// Another member is typing. Show that for six seconds, unless its message arrives first.
    Typing {
        /// The group.
        group: GroupId,
        /// The channel.
        channel: ChannelId,
        /// Its identity.
        identity: String,
        /// Its id.
        id: MemberId,
    }
}

stream! {
    /// The typing notices that arrive while a node is connected. A reader that falls behind misses some.
    TypingNotices of Typing
}

#[uniffi::export(async_runtime = "tokio")]
impl Node {
    /// The channel that an event names.
    pub async fn channel(&self, group: GroupId, channel: ChannelId) -> Result<Channel> {
        Ok(Channel(self.inner.channel(group, channel).await?))
    }

    /// The typing notices from now on.
    pub fn typing(&self) -> TypingNotices {
        let state = (self.inner.clone(), self.inner.typing());
        TypingNotices(Feed::new(state, |(node, mut notices)| async {
            (while_open(&node, notices.next()).await.map(Mirror::mirror), (node, notices))
        }))
    }
}

#[uniffi::export(async_runtime = "tokio")]
impl Channel {
    /// Its group.
    pub fn group(&self) -> Group {
        Group(self.0.group().clone())
    }

    /// Its id.
    pub fn id(&self) -> ChannelId {
        self.0.id()
    }

    /// Its name, or its id if that is not known yet.
    pub fn name(&self) -> String {
        self.0.name().to_owned()
    }

    /// Puts a text of up to 1 MiB in the outbox, where it survives a crash. It goes out as soon as a peer can take it.
    #[uniffi::method(default(reply_to = None, mentions = []))]
    pub async fn send(
        &self,
        text: String,
        reply_to: Option<MessageRef>,
        mentions: Vec<MemberId>,
    ) -> Result<MessageRef> {
        mirrored(self.0.post(draft(text, reply_to, mentions)).await)
    }

    /// Sends content of the app's own type.
    #[uniffi::method(default(reply_to = None, mentions = []))]
    pub async fn send_custom(
        &self,
        content: CustomContent,
        reply_to: Option<MessageRef>,
        mentions: Vec<MemberId>,
    ) -> Result<MessageRef> {
        mirrored(self.0.post(draft(content, reply_to, mentions)).await)
    }

    /// Sends several texts, all or none. They keep their order, and share facts and signatures unless they go one by one.
    #[uniffi::method(default(one_by_one = false))]
    pub async fn send_all(&self, texts: Vec<String>, one_by_one: bool) -> Result<Vec<MessageId>> {
        let batching = if one_by_one { Batching::OneByOne } else { Batching::Together };
        mirrored(self.0.send_all(texts, batching).await)
    }

    /// Replaces the text or caption, and the mentions, of one of this member's messages.
    #[uniffi::method(default(mentions = []))]
    pub async fn edit(
        &self,
        message: MessageRef,
        text: String,
        mentions: Vec<MemberId>,
    ) -> Result<()> {
        mirrored(self.0.edit(message, draft(text, None, mentions)).await)
    }

    /// Replaces one of this member's messages with content of the app's own type.
    #[uniffi::method(default(mentions = []))]
    pub async fn edit_custom(
        &self,
        message: MessageRef,
        content: CustomContent,
        mentions: Vec<MemberId>,
    ) -> Result<()> {
        mirrored(self.0.edit(message, draft(content, None, mentions)).await)
    }

    /// Deletes one of this member's messages, or anyone's if this member is an admin. One that is queued is cancelled.
    pub async fn delete(&self, message: MessageRef) -> Result<()> {
        mirrored(self.0.delete(message).await)
    }

    /// Reacts to a message with an emoji, or any other text of 1 to 64 bytes without spaces.
    pub async fn react(&self, message: MessageRef, emoji: &str) -> Result<()> {
        mirrored(self.0.react(message, emoji).await)
    }

    /// Takes a reaction back.
    pub async fn remove_reaction(&self, message: MessageRef, emoji: &str) -> Result<()> {
        mirrored(self.0.remove_reaction(message, emoji).await)
    }

    /// Takes a queued message out of the outbox, so that it is never sent.
    pub async fn cancel(&self, message: MessageRef) -> Result<()> {
        mirrored(self.0.cancel(message.id).await)
    }

    /// Tells the members who are online that this one is typing. Call it at every key: it sends at most one notice in three
    /// seconds.
    pub async fn send_typing(&self) -> Result<()> {
        mirrored(self.0.send_typing().await)
    }

    /// A page of history, with edits, deletions and reactions applied. This device's queued messages come last. Those that
    /// cannot be shown are left out, unless they are asked for.
    #[uniffi::method(default(with_unreadable = false))]
    pub async fn history(&self, page: Page, with_unreadable: bool) -> Result<Vec<Message>> {
        mirrored(self.0.history(page.checked(with_unreadable)?).await)
    }

    /// The message with this reference, readable or not, if this device knows of it.
    pub async fn message(&self, message: MessageRef) -> Result<Option<Message>> {
        mirrored(self.0.message(message).await)
    }

    /// The one message that a user's text names: by its id, by the start of that, or by its reference.
    pub async fn find_message(&self, text: &str) -> Result<Message> {
        mirrored(self.0.find_message(text).await)
    }

    /// How many of its messages are unread.
    pub async fn unread(&self) -> Result<i64> {
        mirrored(self.0.unread().await)
    }

    /// Marks all that can be read now as read, on all of this member's devices.
    pub async fn mark_read(&self) -> Result<()> {
        mirrored(self.0.mark_read().await)
    }

    /// How far the other members have read it, for those who send receipts.
    pub async fn receipts(&self) -> Result<Vec<Receipt>> {
        mirrored(self.0.receipts().await)
    }

    /// The ids by which events may name this channel. There are several after a renewal, and if both sides founded a direct
    /// conversation at once.
    pub async fn merged(&self) -> Result<Vec<ChannelId>> {
        Ok(self.0.merged().await?.into_iter().map(|(_, channel)| channel).collect())
    }
}

fn draft(
    content: impl Into<ampoule::Content>,
    reply_to: Option<MessageRef>,
    mentions: Vec<MemberId>,
) -> Draft {
    let draft = mentions.into_iter().fold(Draft::new(content), Draft::mention);
    reply_to.into_iter().fold(draft, Draft::reply_to)
}
