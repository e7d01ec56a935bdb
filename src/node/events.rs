//! The stream of a home's events.

use std::collections::VecDeque;

use tokio::sync::watch;

use super::Node;
use crate::{Event, Result};

/// Every [`Event`] from some point on, in order, whichever process on the home caused it.
///
/// Events are stored, and read from the home as they are asked for. So a slow reader holds nothing up and
/// loses none. A message whose status has changed again before it is read comes once, with the later one.
///
/// ```no_run
/// # async fn example(node: ampoule::Node) -> ampoule::Result<()> {
/// node.connect();
/// let mut events = node.events().await?;
/// loop {
///     match events.next().await? {
///         ampoule::Event::Message { message, .. } => println!("{}: {:?}", message.sender, message.text()),
///         ampoule::Event::Notice(notice) => eprintln!("{notice}"),
///         _ => {}
///     }
/// }
/// # }
/// ```
pub struct Events {
    node: Node,
    changed: watch::Receiver<()>,
    /// The number of the last event that was fetched. `cursor` is that of the last event that was returned.
    read: u64,
    cursor: u64,
    messages: bool,
    fetched: VecDeque<(u64, Event)>,
}

impl Node {
    /// The events from now on. They come only while some process on this home is connected or syncs.
    pub async fn events(&self) -> Result<Events> {
        Ok(self.events_after(self.query(|tx| tx.messages().latest_event()).await?))
    }

    /// The events past an earlier reader's [cursor](Events::cursor) on this home. With 0, all of the home's events. If
    /// `cursor` is past the home's latest event, reading fails with [`InvalidInput`](crate::ErrorKind::InvalidInput).
    pub fn events_after(&self, cursor: u64) -> Events {
        let (node, changed) = (self.clone(), self.0.driver.changed());
        Events { node, changed, read: cursor, cursor, messages: true, fetched: VecDeque::new() }
    }
}

impl Events {
    /// How far this stream has been read. Keep it to [go on](Node::events_after) after a restart.
    pub fn cursor(&self) -> u64 {
        self.cursor
    }

    /// Leaves messages and the outbox out, and so spares reading them.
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
            let (mut cursor, messages) = (self.read, self.messages);
            let fetch = (self.node.0.driver)
                .read(move |device| Ok((device.events(&mut cursor, messages)?, cursor)));
            let (events, cursor) = fetch.await?;
            (self.fetched, self.read) = (events.into(), cursor);
        }
        let (number, event) = self.fetched.pop_front().unzip();
        self.cursor = number.unwrap_or(self.read);
        Ok(event)
    }
}
