//! Handles on a group and on one of its channels.

use super::Node;
use crate::engine::Turn;
use crate::{
    Batching, ChannelId, Content, Error, FactInfo, GroupId, GroupInfo, GroupStatus, Message,
    MessageId, Page, Policy, Result, Role, Window,
};

/// A group on a [`Node`].
#[derive(Clone)]
pub struct Group {
    node: Node,
    id: GroupId,
    name: String,
}

/// A channel of a [`Group`].
#[derive(Clone)]
pub struct Channel {
    group: Group,
    id: ChannelId,
    name: String,
}

impl Group {
    pub(super) fn new(node: &Node, info: GroupInfo) -> Self {
        Self { node: node.clone(), id: info.id, name: info.name }
    }

    /// Its id, which is the same everywhere.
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
        Ok(self.handle(self.command(move |turn, id| turn.find_channel(id, &name)).await?))
    }

    /// Creates a channel. Members who create the same name at the same time create the same channel.
    pub async fn create_channel(&self, name: &str) -> Result<Channel> {
        let name = name.to_owned();
        Ok(self.handle(self.command(move |turn, id| turn.create_channel(id, &name)).await?))
    }

    /// Adds identities from the directory, or raises their role. They read what is sealed from now on.
    /// Returns those for whom it changed anything.
    pub async fn add<I: IntoIterator<Item: Into<String>>>(
        &self,
        identities: I,
        role: Role,
    ) -> Result<Vec<String>> {
        let identities: Vec<_> = identities.into_iter().map(Into::into).collect();
        self.command(move |turn, id| turn.add(id, &identities, role)).await
    }

    /// Removes members whom this one outranks. Sync first: what they wrote that this device does not
    /// hold is withdrawn everywhere.
    pub async fn remove<I: IntoIterator<Item: Into<String>>>(&self, identities: I) -> Result<()> {
        let identities: Vec<_> = identities.into_iter().map(Into::into).collect();
        self.command(move |turn, id| turn.remove(id, &identities)).await
    }

    /// Leaves, with all of this member's devices. History stays readable here. It fails while the
    /// flow budget holds messages back.
    pub async fn leave(&self) -> Result<()> {
        self.command(|turn, id| turn.leave(id)).await
    }

    /// Writes a new root.
    pub async fn rekey(&self) -> Result<()> {
        self.command(|turn, id| turn.rekey(id, false)).await
    }

    /// Makes an emergency bump. If this member is an admin, every device also erases the older roots
    /// as soon as it has caught up. A stolen device is healed only by removing it.
    pub async fn report_compromise(&self) -> Result<()> {
        self.command(|turn, id| turn.rekey(id, true)).await
    }

    /// Changes the policy in force, and returns the result. Only an admin may change anything.
    pub async fn change_policy(
        &self,
        change: impl FnOnce(&mut Policy) + Send + 'static,
    ) -> Result<Policy> {
        self.command(|turn, id| turn.change_policy(id, change)).await
    }

    /// The reduced state.
    pub async fn status(&self) -> Result<GroupStatus> {
        self.command(|turn, id| turn.status(id)).await
    }

    /// This device's messages that no peer has confirmed yet, oldest first.
    pub async fn outbox(&self) -> Result<Vec<MessageId>> {
        self.command(|turn, id| turn.outbox(id)).await
    }

    /// The state as it was when the fact with this id, or start of an id, arrived here. It replays
    /// the log up to there.
    pub async fn status_at(&self, fact: &str) -> Result<GroupStatus> {
        let (group, fact) = (self.id, fact.to_owned());
        self.node.0.driver.call(move |device| device.status_at(group, &fact)).await
    }

    /// Up to `limit` of the facts past the [place](FactInfo::place) `after`. Only an empty page is the end.
    pub async fn journal(&self, after: u64, limit: usize) -> Result<Vec<FactInfo>> {
        self.command(move |turn, id| turn.facts(id, after, limit)).await
    }

    fn handle(&self, (id, name): (ChannelId, String)) -> Channel {
        Channel { group: self.clone(), id, name }
    }

    async fn command<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Turn<'_, '_>, GroupId) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let id = self.id;
        self.node.command(move |turn| work(turn, id)).await
    }
}

impl Channel {
    /// Its id, which is the same everywhere.
    pub fn id(&self) -> ChannelId {
        self.id
    }

    /// Its name, or its id if that is not known yet.
    pub fn name(&self) -> &str {
        &self.name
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
        self.group.command(move |turn, id| turn.send(id, channel, contents, batching)).await
    }

    /// A page of history. This device's queued messages come last.
    pub async fn history(&self, page: Page) -> Result<Vec<Message>> {
        let channel = self.id;
        self.group.command(move |turn, id| turn.history(id, channel, &page)).await
    }

    /// Gives this channel a skip window of its own, or with `None` returns it to the policy's.
    pub async fn set_skip_window(&self, window: Option<Window>) -> Result<()> {
        let channel = self.id;
        self.group.command(move |turn, id| turn.override_window(id, channel, window)).await
    }
}
