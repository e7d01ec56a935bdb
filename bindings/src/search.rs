//! Searching history.

use ampoule::{ChannelId, GroupId};

use crate::channel::Channel;
use crate::convert::{mirrored, record};
use crate::error::Result;
use crate::group::Group;
use crate::message::Message;
use crate::node::Node;
use crate::stream::{Feed, stream};

record! {
    /// A message that a search has found.
    SearchHit {
        /// Its group.
        group: GroupId,
        /// Its channel.
        channel: ChannelId,
        /// The message.
        message: Message,
    }
}

stream! {
    /// The messages that contain a text, whatever its case, the newest first. History is read as hits are asked for.
    Search of SearchHit
}

#[uniffi::export(async_runtime = "tokio")]
impl Node {
    /// Searches all groups for a text of up to 1,024 bytes.
    pub async fn search(&self, text: &str) -> Result<Search> {
        Ok(Search::new(self.inner.search(text).await?))
    }
}

#[uniffi::export(async_runtime = "tokio")]
impl Group {
    /// Searches all its channels.
    pub async fn search(&self, text: &str) -> Result<Search> {
        Ok(Search::new(self.0.search(text).await?))
    }
}

#[uniffi::export(async_runtime = "tokio")]
impl Channel {
    /// Searches this channel.
    pub async fn search(&self, text: &str) -> Result<Search> {
        Ok(Search::new(self.0.search(text).await?))
    }
}

impl Search {
    fn new(search: ampoule::Search) -> Self {
        Self(Feed::new(search, |mut search| async { (mirrored(search.next().await), search) }))
    }
}
