//! Handles on a group and on one of its channels.

use std::io::{Read, Write};
use std::path::Path;

use super::Node;
use super::guest::{self, Guest};
use crate::engine::DeviceTransaction;
use crate::shell::files;
use crate::{
    Batching, ChannelId, Content, Draft, Error, FactInfo, GroupId, GroupInfo, GroupStatus, Message,
    MessageId, MessageRef, Page, Policy, Result, Role, Window,
};

/// A group on a [`Node`].
///
/// ```no_run
/// use ampoule::{Policy, Role};
///
/// # async fn example(node: ampoule::Node) -> ampoule::Result<()> {
/// let mut policy = Policy::default();
/// policy.keep_messages = Some(30 * 24 * 60 * 60);
/// let team = node.create_group("team", policy).await?;
/// team.add(["bo", "cy"], Role::Writer).await?;
/// team.create_channel("release").await?.send("It ships on Friday.").await?;
/// team.remove(["cy"]).await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct Group {
    node: Node,
    id: GroupId,
    name: String,
}

/// A channel of a [`Group`].
///
/// ```no_run
/// use ampoule::Page;
///
/// # async fn example(channel: ampoule::Channel) -> ampoule::Result<()> {
/// // All of its history, from the newest page back.
/// let mut page = channel.history(Page::last(50)).await?;
/// while let Some(oldest) = page.first() {
///     page = channel.history(Page::before(oldest.position.clone(), 50)).await?;
/// }
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct Channel {
    group: Group,
    id: ChannelId,
    name: String,
}

impl Group {
    pub(super) fn new(node: &Node, info: GroupInfo) -> Self {
        Self { node: node.clone(), id: info.id, name: info.name }
    }

    pub(super) fn node(&self) -> &Node {
        &self.node
    }

    /// Its id, which is the same everywhere. After a [renewal](Self::propose_renewal) a new handle has a new one, and both
    /// work.
    pub fn id(&self) -> GroupId {
        self.id
    }

    /// Its name on this device.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The channel that every group starts with.
    pub fn general(&self) -> Channel {
        self.handle((ChannelId::general(self.id), ampoule_amp::GENERAL.to_owned()))
    }

    /// The channel with this name or id.
    pub async fn channel(&self, name: &str) -> Result<Channel> {
        let name = name.to_owned();
        Ok(self.handle(self.query(move |tx, id| tx.inspector().find_channel(id, &name)).await?))
    }

    /// Its channels: `general`, then the others by name.
    pub async fn channels(&self) -> Result<Vec<Channel>> {
        Ok(self
            .status()
            .await?
            .channels
            .into_iter()
            .map(|it| self.handle((it.id, it.name)))
            .collect())
    }

    /// Creates a channel. Members who create the same name at the same time create the same channel.
    pub async fn create_channel(&self, name: &str) -> Result<Channel> {
        let name = name.to_owned();
        Ok(self
            .handle(self.command(move |tx, id| tx.membership().create_channel(id, &name)).await?))
    }

    /// Adds identities from the directory, or raises their role. They can read what is sealed from now
    /// on, and earlier messages if the group [shares](Self::shares_history) them. Returns the identities that were added or whose role was raised.
    pub async fn add<I: IntoIterator<Item: Into<String>>>(
        &self,
        identities: I,
        role: Role,
    ) -> Result<Vec<String>> {
        let identities: Vec<_> = identities.into_iter().map(Into::into).collect();
        self.node.meet(&identities).await?;
        self.command(move |tx, id| tx.membership().add(id, &identities, role)).await
    }

    /// Removes members whom this member outranks. Sync first: anything they wrote that this device does
    /// not hold is withdrawn everywhere.
    pub async fn remove<I: IntoIterator<Item: Into<String>>>(&self, identities: I) -> Result<()> {
        let identities: Vec<_> = identities.into_iter().map(Into::into).collect();
        self.command(move |tx, id| tx.membership().remove(id, &identities)).await
    }

    /// Raises or lowers a member's role, and returns whether that has changed it. Only a more senior admin can lower an
    /// admin. Nothing that this device holds of the member's is withdrawn. What the member sent meanwhile is sealed
    /// again if it may still write, and is withdrawn otherwise.
    pub async fn set_role(&self, identity: &str, role: Role) -> Result<bool> {
        let identity = identity.to_owned();
        self.command(move |tx, id| tx.membership().set_role(id, &identity, role)).await
    }

    /// The groups that show as one conversation with this one, itself included. There are several after a renewal, and
    /// if both sides founded a direct conversation at once.
    pub async fn merged(&self) -> Result<Vec<GroupId>> {
        self.query(|tx, id| Ok(tx.groups().merged_with(id))).await
    }

    /// Leaves the group, with all of this member's devices. History stays readable here. It fails while
    /// messages are still queued because there is no peer to take them or the flow budget is used up.
    pub async fn leave(&self) -> Result<()> {
        self.command(|tx, id| tx.membership().leave(id)).await
    }

    /// Writes a new root.
    pub async fn rekey(&self) -> Result<()> {
        self.command(|tx, id| tx.membership().rekey(id, false)).await
    }

    /// Makes an emergency bump. If this member is an admin, every device also erases the older roots as
    /// soon as it has caught up. This does not lock a stolen device out: only removing that device does.
    pub async fn report_compromise(&self) -> Result<()> {
        self.command(|tx, id| tx.membership().rekey(id, true)).await
    }

    /// The policy in force.
    pub async fn policy(&self) -> Result<Policy> {
        self.change_policy(|_| ()).await
    }

    /// Changes the policy in force, and returns the result. Only an admin may change anything.
    pub async fn change_policy(
        &self,
        change: impl FnOnce(&mut Policy) + Send + 'static,
    ) -> Result<Policy> {
        self.command(|tx, id| {
            guest::change(change, |change| tx.membership().change_policy(id, change))
        })
        .await
    }

    /// The reduced state.
    pub async fn status(&self) -> Result<GroupStatus> {
        self.query(|tx, id| tx.inspector().status(id)).await
    }

    /// This device's messages that no peer has confirmed yet, oldest first.
    pub async fn outbox(&self) -> Result<Vec<MessageId>> {
        self.query(|tx, id| tx.messages().outbox(id)).await
    }

    /// Marks all that can be read now as read, in all its channels.
    pub async fn mark_read(&self) -> Result<()> {
        self.command(|tx, id| tx.messages().mark_read(id, None)).await
    }

    /// The members who have a device that cannot show edits, deletions and reactions, or has not said yet that it can.
    /// While there are any, a message is sent as its bare text, without its time, what it answers or whom it mentions.
    pub async fn outdated_members(&self) -> Result<Vec<String>> {
        self.query(|tx, id| tx.groups().outdated_members(id)).await
    }

    /// The state as it was when the fact with this id, or start of an id, arrived here. It replays
    /// the log up to there.
    pub async fn status_at(&self, fact: &str) -> Result<GroupStatus> {
        let (group, fact) = (self.id, fact.to_owned());
        self.node
            .0
            .driver
            .call(move |device| {
                let current = device.command(|tx| Ok(tx.groups().current(group)))?;
                device.status_at(current, &fact)
            })
            .await
    }

    /// Up to `limit` of the facts past the [place](FactInfo::place) `after`. Only an empty page is the end.
    pub async fn journal(&self, after: u64, limit: usize) -> Result<Vec<FactInfo>> {
        self.query(move |tx, id| tx.inspector().facts(id, after, limit)).await
    }

    fn handle(&self, (id, name): (ChannelId, String)) -> Channel {
        Channel { group: self.clone(), id, name }
    }

    pub(super) async fn command<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut DeviceTransaction<'_, '_>, GroupId) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.node.command(in_current(self.id, work)).await
    }

    pub(super) async fn query<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut DeviceTransaction<'_, '_>, GroupId) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.node.query(in_current(self.id, work)).await
    }
}

impl Channel {
    /// Its group.
    pub fn group(&self) -> &Group {
        &self.group
    }

    /// Its id, which is the same everywhere.
    pub fn id(&self) -> ChannelId {
        self.id
    }

    /// Its name, or its id if that is not known yet.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The channels that show as this one, itself included, as [events](crate::Event::Message) name them.
    pub async fn merged(&self) -> Result<Vec<(GroupId, ChannelId)>> {
        let channel = self.id;
        self.group.query(move |tx, id| Ok(tx.messages().threads(id, channel))).await
    }

    /// Puts a message in the outbox. It is sealed and sent as soon as a peer can take it.
    pub async fn send(&self, content: impl Into<Content>) -> Result<MessageId> {
        let ids = self.send_all([content.into()], Batching::Together).await?;
        ids.first().copied().ok_or_else(|| Error::damaged("the outbox"))
    }

    /// The same for several messages, all or none. They keep their order.
    pub async fn send_all(
        &self,
        contents: impl IntoIterator<Item = impl Into<Content>>,
        batching: Batching,
    ) -> Result<Vec<MessageId>> {
        let (channel, contents) = (self.id, contents.into_iter().map(Into::into).collect());
        self.group.command(move |tx, id| tx.messages().send(id, channel, contents, batching)).await
    }

    /// Puts a message in the outbox that may answer another or mention members, and returns its name.
    ///
    /// ```no_run
    /// # async fn example(channel: ampoule::Channel, question: ampoule::Message) -> ampoule::Result<()> {
    /// let draft = ampoule::Draft::new("On Fiday.").reply_to(question.reference()).mention(question.sender_id);
    /// let answer = channel.post(draft).await?;
    /// channel.edit(answer, "On Friday.").await?;
    /// channel.react(question.reference(), "👍").await?;
    /// # Ok(())
    /// # }
    /// ```
    pub async fn post(&self, draft: impl Into<Draft>) -> Result<MessageRef> {
        let (channel, draft) = (self.id, draft.into());
        self.group.command(move |tx, id| tx.messages().post(id, channel, draft)).await
    }

    /// Replaces the content and the mentions of one of this member's messages. Of several edits, the last in the
    /// channel's order is shown.
    pub async fn edit(&self, message: MessageRef, draft: impl Into<Draft>) -> Result<()> {
        let (channel, draft) = (self.id, draft.into());
        self.group.command(move |tx, id| tx.messages().edit(id, channel, message, draft)).await
    }

    /// Deletes one of this member's messages, or anyone's if this member is an admin. One that is still queued is
    /// [cancelled](Self::cancel). [Outdated members](Group::outdated_members) go on seeing it.
    pub async fn delete(&self, message: MessageRef) -> Result<()> {
        let channel = self.id;
        self.group.command(move |tx, id| tx.messages().delete(id, channel, message)).await
    }

    /// Reacts to a message with an emoji, or any other text of 1 to 64 bytes without spaces.
    pub async fn react(&self, message: MessageRef, emoji: &str) -> Result<()> {
        let (channel, emoji) = (self.id, emoji.to_owned());
        self.group
            .command(move |tx, id| tx.messages().react(id, channel, message, &emoji, false))
            .await
    }

    /// Takes a reaction back, whichever of this member's devices has added it.
    pub async fn remove_reaction(&self, message: MessageRef, emoji: &str) -> Result<()> {
        let (channel, emoji) = (self.id, emoji.to_owned());
        self.group
            .command(move |tx, id| tx.messages().react(id, channel, message, &emoji, true))
            .await
    }

    /// Takes a [queued](crate::Status::Queued) message out of the outbox, so that it is never sent.
    pub async fn cancel(&self, message: MessageId) -> Result<()> {
        let channel = self.id;
        self.group.command(move |tx, id| tx.messages().cancel(id, channel, message)).await
    }

    /// How many of its messages are [unread](crate::Conversation::unread).
    pub async fn unread(&self) -> Result<u64> {
        let channel = self.id;
        self.group.query(move |tx, id| tx.messages().unread(id, channel)).await
    }

    /// Marks all that can be read now as read. A message that comes later is unread, whatever place it takes.
    pub async fn mark_read(&self) -> Result<()> {
        let channel = self.id;
        self.group.command(move |tx, id| tx.messages().mark_read(id, Some(channel))).await
    }

    /// The message with this name, readable or not, if this device knows of it.
    pub async fn message(&self, message: MessageRef) -> Result<Option<Message>> {
        let channel = self.id;
        self.group.query(move |tx, id| tx.messages().message(id, channel, message)).await
    }

    /// The one message that a user's text names: by its id, by the start of that, or as a [`MessageRef`].
    pub async fn find_message(&self, text: &str) -> Result<Message> {
        let (channel, text) = (self.id, text.to_owned());
        self.group.query(move |tx, id| tx.messages().find_message(id, channel, &text)).await
    }

    /// Puts a file in the outbox, all or nothing. `data` must have exactly `size` bytes, at most
    /// [`MAX_FILE_LEN`](crate::MAX_FILE_LEN). The node does nothing else while it reads them, so give a file
    /// or memory, and no socket.
    ///
    /// ```no_run
    /// # async fn example(channel: ampoule::Channel) -> Result<(), Box<dyn std::error::Error>> {
    /// let file = std::fs::File::open("plan.pdf")?;
    /// channel.send_file("plan.pdf", file.metadata()?.len(), file).await?;
    ///
    /// for message in channel.history(ampoule::Page::last(1)).await? {
    ///     channel.read_file(&message, std::fs::File::create_new("copy.pdf")?).await?;
    /// }
    /// # Ok(())
    /// # }
    /// ```
    pub async fn send_file(
        &self,
        name: &str,
        size: u64,
        data: impl Read + Send + 'static,
    ) -> Result<MessageId> {
        let (channel, name) = (self.id, name.to_owned());
        self.group
            .command(move |tx, id| tx.messages().send_file(id, channel, (&name, size), Guest(data)))
            .await
    }

    /// Writes the data of one of this channel's [files](Content::File) to `to`, and gives that back. The node
    /// does nothing else meanwhile.
    pub async fn read_file<W: Write + Send + 'static>(
        &self,
        message: &Message,
        mut to: W,
    ) -> Result<W> {
        let (channel, message) = (self.id, message.clone());
        self.group
            .query(move |tx, id| {
                tx.messages().read_file(id, channel, &message, &mut Guest(&mut to)).map(|()| to)
            })
            .await
    }

    /// The same into a new private file, which appears whole or not at all. Nothing is overwritten.
    pub async fn save_file(&self, message: &Message, path: impl AsRef<Path>) -> Result<()> {
        files::create_with(path.as_ref().to_owned(), |draft| self.read_file(message, draft)).await
    }

    /// A page of history, with edits, deletions and reactions applied. This device's queued messages come last.
    pub async fn history(&self, page: Page) -> Result<Vec<Message>> {
        let channel = self.id;
        self.group.query(move |tx, id| tx.messages().history(id, channel, &page)).await
    }

    /// Gives this channel a skip window of its own, or with `None` returns it to the policy's.
    pub async fn set_skip_window(&self, window: Option<Window>) -> Result<()> {
        let channel = self.id;
        self.group
            .command(move |tx, id| {
                let (id, channel) = tx.messages().destination(id, channel);
                tx.membership().override_window(id, channel, window)
            })
            .await
    }
}

impl Node {
    /// Finds the direct conversation with an identity, or founds it. It works offline: if both sides found one at once,
    /// the two show as one. An invitation to one from that identity is accepted.
    pub async fn direct(&self, identity: &str) -> Result<Group> {
        self.meet(&[identity]).await?;
        let identity = identity.to_owned();
        Ok(Group::new(self, self.command(move |tx| tx.membership().direct(&identity)).await?))
    }

    /// The channel that an [event](crate::Event::Message) names.
    pub async fn channel(&self, group: GroupId, channel: ChannelId) -> Result<Channel> {
        self.group(&group.to_string()).await?.channel(&channel.to_string()).await
    }
}

/// Gives `work` the id of the journal that a group has now.
fn in_current<T>(
    group: GroupId,
    work: impl FnOnce(&mut DeviceTransaction<'_, '_>, GroupId) -> Result<T>,
) -> impl FnOnce(&mut DeviceTransaction<'_, '_>) -> Result<T> {
    move |tx| {
        let current = tx.groups().current(group);
        work(tx, current)
    }
}
