//! Searching history.

use std::collections::VecDeque;

use ampoule_engine::SearchCursor;

use super::{Channel, Group, Node};
use crate::{ChannelId, GroupId, Result, SearchHit};

/// The messages that contain a text, whatever its case or Unicode form, the newest first.
///
/// It looks at texts as they are shown, at files' names and at fallback texts. History is read as hits are asked for, a
/// little at a time, so a search holds up no other call and its memory does not grow with history. The hits of one
/// channel come in the reverse of its order, and channels are interleaved by [`sent_at`](crate::Message::sent_at).
///
/// ```no_run
/// # async fn example(node: ampoule::Node) -> ampoule::Result<()> {
/// let mut search = node.search("friday").await?;
/// while let Some(hit) = search.next().await? {
///     println!("{}: {:?}", hit.message.sender, hit.message.text());
/// }
/// # Ok(())
/// # }
/// ```
#[derive(Debug)]
pub struct Search {
    node: Node,
    cursor: SearchCursor,
    found: VecDeque<SearchHit>,
}

impl Node {
    /// Searches all groups for a text of up to 1,024 bytes.
    pub async fn search(&self, text: &str) -> Result<Search> {
        Search::new(self, text, None).await
    }
}

impl Group {
    /// Searches all its channels.
    pub async fn search(&self, text: &str) -> Result<Search> {
        Search::new(self.node(), text, Some((self.id(), None))).await
    }
}

impl Channel {
    /// Searches this channel.
    pub async fn search(&self, text: &str) -> Result<Search> {
        Search::new(self.group().node(), text, Some((self.group().id(), Some(self.id())))).await
    }
}

impl Search {
    /// The next hit, if there is one. Dropping the future loses nothing.
    pub async fn next(&mut self) -> Result<Option<SearchHit>> {
        while self.found.is_empty() && !self.cursor.is_done() {
            let mut cursor = self.cursor.clone();
            let step =
                self.node.query(move |tx| Ok((tx.messages().search_on(&mut cursor)?, cursor)));
            let (found, cursor) = step.await?;
            (self.found, self.cursor) = (found.into(), cursor);
        }
        Ok(self.found.pop_front())
    }

    async fn new(
        node: &Node,
        text: &str,
        within: Option<(GroupId, Option<ChannelId>)>,
    ) -> Result<Self> {
        let text = text.to_owned();
        let cursor = node.query(move |tx| tx.messages().search(&text, within)).await?;
        Ok(Self { node: node.clone(), cursor, found: VecDeque::new() })
    }
}
