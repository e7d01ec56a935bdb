//! The stream of a home's events.

use std::collections::VecDeque;

use tokio::sync::watch;

use super::Node;
use crate::{Event, Result};

/// Every [`Event`] since this was made, in order, whichever process on the home caused it.
///
/// Events are read from the home as they are asked for, so a slow reader holds nothing up.
pub struct Events {
    node: Node,
    changed: watch::Receiver<()>,
    cursor: u64,
    messages: bool,
    fetched: VecDeque<Event>,
}

impl Node {
    /// The events from now on. They come only while some process on this home is connected or syncs.
    pub async fn events(&self) -> Result<Events> {
        let (changed, cursor) =
            (self.0.driver.changed(), self.command(|turn| turn.latest_event()).await?);
        Ok(Events { node: self.clone(), changed, cursor, messages: true, fetched: VecDeque::new() })
    }
}

impl Events {
    /// Leaves messages out, and so spares reading them.
    #[must_use]
    pub fn without_messages(self) -> Self {
        Self { messages: false, ..self }
    }

    /// Waits for the next event. It fails once the node is closed. Dropping the future loses nothing.
    pub async fn next(&mut self) -> Result<Event> {
        loop {
            self.changed.mark_unchanged();
            if let Some(event) = self.try_next().await? {
                return Ok(event);
            }
            // If the node has closed, the next attempt says so.
            let _ = self.changed.changed().await;
        }
    }

    /// The next event, if it has happened already.
    pub async fn try_next(&mut self) -> Result<Option<Event>> {
        if self.fetched.is_empty() {
            let (mut cursor, messages) = (self.cursor, self.messages);
            let fetch =
                self.node.command(move |turn| Ok((turn.events(&mut cursor, messages)?, cursor)));
            let (events, cursor) = fetch.await?;
            (self.fetched, self.cursor) = (events.into(), cursor);
        }
        Ok(self.fetched.pop_front())
    }
}
