//! Lists that keep themselves up to date: the conversations, and the timeline of a channel.

use ampoule_engine::{DeviceTransaction, ListItem, Snapshot};
use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

use super::{Channel, Node};
use crate::{Conversation, ListChange, Page, Result, TimelineItem};

/// The conversations with the latest activity, and their changes.
///
/// ```no_run
/// # async fn example(node: ampoule::Node) -> ampoule::Result<()> {
/// let mut list = node.conversation_list(50).await?;
/// let mut shown = list.items().to_vec();
/// loop {
///     for change in list.changes().await? {
///         change.apply(&mut shown);
///     }
/// }
/// # }
/// ```
pub struct ConversationList {
    list: LiveList<Conversation>,
    limit: usize,
}

/// A page of a channel, and its changes: new messages, edits, deletions, reactions, deliveries and expiry.
///
/// The page is read again whenever the home changes, so keep it to what a screen needs, and move it as the user scrolls.
pub struct Timeline {
    list: LiveList<TimelineItem>,
    channel: Channel,
    page: Page,
}

struct LiveList<T> {
    node: Node,
    changed: watch::Receiver<()>,
    items: Vec<T>,
    /// When the list has to be read again even if the home has not changed.
    due: Option<Instant>,
}

impl Node {
    /// The `limit` conversations with the latest activity, the latest first.
    pub async fn conversations(&self, limit: usize) -> Result<Vec<Conversation>> {
        Ok(self.query(move |tx| tx.messages().conversations(limit)).await?.items)
    }

    /// The same, as a list that tells of its changes, whichever process on the home makes them.
    pub async fn conversation_list(&self, limit: usize) -> Result<ConversationList> {
        let mut list = LiveList::new(self);
        list.refresh(move |tx| tx.messages().conversations(limit)).await?;
        Ok(ConversationList { list, limit })
    }
}

impl Channel {
    /// A page of history that tells of its changes. With [`Page::last`] it follows the end of the channel.
    pub async fn timeline(&self, page: Page) -> Result<Timeline> {
        let mut list = LiveList::new(self.group().node());
        list.refresh(reading(self, &page)).await?;
        Ok(Timeline { list, channel: self.clone(), page })
    }
}

impl ConversationList {
    /// The list as the changes so far have left it.
    pub fn items(&self) -> &[Conversation] {
        &self.list.items
    }

    /// Waits until the list changes. It fails once the node is closed. Dropping the future loses nothing.
    pub async fn changes(&mut self) -> Result<Vec<ListChange<Conversation>>> {
        let limit = self.limit;
        self.list.changes(move |tx| tx.messages().conversations(limit)).await
    }

    /// Makes the list longer or shorter. That comes as its next changes.
    pub fn set_limit(&mut self, limit: usize) {
        (self.limit, self.list.due) = (limit, Some(Instant::now()));
    }
}

impl Timeline {
    /// The messages as the changes so far have left them, in the channel's order.
    pub fn items(&self) -> &[TimelineItem] {
        &self.list.items
    }

    /// Waits until the page changes. It fails once the node is closed. Dropping the future loses nothing.
    pub async fn changes(&mut self) -> Result<Vec<ListChange<TimelineItem>>> {
        self.list.changes(reading(&self.channel, &self.page)).await
    }

    /// Shows another page, such as a longer one. That comes as its next changes.
    pub fn set_page(&mut self, page: Page) {
        (self.page, self.list.due) = (page, Some(Instant::now()));
    }
}

impl<T: ListItem + Send + 'static> LiveList<T> {
    fn new(node: &Node) -> Self {
        let mut changed = node.0.driver.changed();
        changed.mark_unchanged();
        Self { node: node.clone(), changed, items: Vec::new(), due: None }
    }

    async fn changes(
        &mut self,
        read: impl FnOnce(&mut DeviceTransaction<'_, '_>) -> Result<Snapshot<T>>
        + Clone
        + Send
        + 'static,
    ) -> Result<Vec<ListChange<T>>> {
        loop {
            // If the node has closed, reading says so.
            match self.due {
                Some(due) => drop(timeout_at(due, self.changed.changed()).await),
                None => drop(self.changed.changed().await),
            }
            let changes = self.refresh(read.clone()).await?;
            if !changes.is_empty() {
                return Ok(changes);
            }
        }
    }

    async fn refresh(
        &mut self,
        read: impl FnOnce(&mut DeviceTransaction<'_, '_>) -> Result<Snapshot<T>> + Send + 'static,
    ) -> Result<Vec<ListChange<T>>> {
        // If this future is dropped, the next one must not wait.
        self.due = Some(Instant::now());
        let snapshot = self.node.query(read).await?;
        let changes = snapshot.changes_since(&self.items);
        self.due = snapshot.expires_in.and_then(|delay| Instant::now().checked_add(delay));
        self.items = snapshot.items;
        Ok(changes)
    }
}

fn reading(
    channel: &Channel,
    page: &Page,
) -> impl FnOnce(&mut DeviceTransaction<'_, '_>) -> Result<Snapshot<TimelineItem>> + Clone + Send + use<>
{
    let (group, channel, page) = (channel.group().id(), channel.id(), page.clone());
    move |tx| tx.messages().snapshot(group, channel, &page)
}
