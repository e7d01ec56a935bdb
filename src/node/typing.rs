//! Typing notices.

use tokio::sync::broadcast::{self, error::RecvError};

use super::{Channel, Node};
use crate::Typing;

/// The typing notices that arrive while a node is connected to its relay. They are stored nowhere, so a reader that
/// falls behind misses some.
pub struct TypingNotices(broadcast::Receiver<Typing>);

impl Node {
    /// The typing notices from now on.
    pub fn typing(&self) -> TypingNotices {
        TypingNotices(self.0.driver.typing())
    }
}

impl Channel {
    /// Tells the members who are online that this one is typing. Call it at every key: it sends at most one notice in
    /// three seconds. It does nothing while the node is offline, or if the group needs a new root first.
    pub async fn send_typing(&self) -> crate::Result<()> {
        let (group, channel) = (self.group().id(), self.id());
        self.group().node().0.driver.call(move |device| device.send_typing(group, channel)).await
    }
}

impl TypingNotices {
    /// Waits for the next one. It is `None` once the node has closed. Dropping the future loses nothing.
    pub async fn next(&mut self) -> Option<Typing> {
        loop {
            match self.0.recv().await {
                Ok(typing) => return Some(typing),
                Err(RecvError::Lagged(_)) => {}
                Err(RecvError::Closed) => return None,
            }
        }
    }
}
