//! One consumer's stream. It is read from the ledger at the consumer's pace, so a slow one costs no memory.

use std::time::Duration;

use futures_util::{Sink, SinkExt, StreamExt};
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::time::timeout;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::protocol::{Role, WebSocketConfig};

use super::host::Site;
use crate::{Error, Frame, Result, Window};

pub(super) const PING_INTERVAL: Duration = Duration::from_secs(20);

/// A peer that has not been heard for this long is gone.
pub(super) const SILENCE: Duration = Duration::from_secs(90);

const PAGE_LEN: usize = 1024 * 1024;

pub(super) struct Subscription {
    pub(super) upgrade: OnUpgrade,
    pub(super) cursor: Option<u64>,
    /// The stream's window when the request came.
    pub(super) window: Window,
}

pub(super) async fn serve(
    site: &Site,
    Subscription { upgrade, cursor, window }: Subscription,
) -> Result<()> {
    let stream = TokioIo::new(upgrade.await.map_err(lost)?);
    let limit = Some(64 * 1024);
    let config = WebSocketConfig::default().max_message_size(limit).max_frame_size(limit);
    let (mut sink, mut source) =
        WebSocketStream::from_raw_socket(stream, Role::Server, Some(config)).await.split();
    // What a consumer sends is ignored, but shows that it is there.
    let listen = async {
        while let Ok(Some(Ok(_))) = timeout(SILENCE.max(2 * site.patience), source.next()).await {}
    };
    let speak = async {
        let error = Frame::Error(feed(site, &mut sink, cursor, window).await?.to_owned());
        let farewell = async {
            sink.send(Message::binary(error.encode()?)).await.and(sink.close().await).map_err(lost)
        };
        timeout(SILENCE, farewell).await.map_err(lost)??;
        // Closing a socket with unread bytes would reset it, and could lose the error.
        tokio::time::sleep(Duration::from_secs(5)).await;
        Ok(())
    };
    tokio::select! {
        () = listen => Ok(()),
        spoken = speak => spoken,
    }
}

/// Handles the cursor as §4.3 says, and then sends the live stream. Returns the name of the error that ends it.
async fn feed(
    site: &Site,
    sink: &mut (impl Sink<Message, Error: ToString> + Unpin),
    cursor: Option<u64>,
    window: Window,
) -> Result<&'static str> {
    let mut pending = Vec::new();
    let mut sent = match cursor {
        None => window.latest,
        Some(cursor) if cursor > window.latest => return Ok("FutureCursor"),
        Some(cursor) if (1..=window.dropped).contains(&cursor) => {
            pending.push(Message::binary(Frame::Info("OutdatedCursor".to_owned()).encode()?));
            window.dropped
        }
        Some(cursor) => cursor.saturating_sub(1).max(window.dropped),
    };
    let (mut changes, mut pings) = (site.published.changes(), tokio::time::interval(PING_INTERVAL));
    pings.reset();
    changes.mark_changed();
    loop {
        for message in pending.drain(..) {
            match timeout(site.patience, sink.send(message)).await {
                Ok(written) => written.map_err(lost)?,
                Err(_) => return Ok("ConsumerTooSlow"),
            }
        }
        tokio::select! {
            biased;
            _ = pings.tick() => pending.push(Message::Ping(Default::default())),
            changed = changes.changed() => changed.map_err(lost)?,
        }
        let page = site.look(move |ledger| {
            let mut cursor = sent;
            Ok((ledger.window()?, ledger.frames(&mut cursor, PAGE_LEN)?, cursor))
        });
        let (window, frames, cursor) = page.await?;
        if sent < window.dropped {
            return Ok("ConsumerTooSlow");
        } else if cursor < window.latest {
            changes.mark_changed();
        }
        pending.extend(frames.into_iter().map(Message::binary));
        sent = cursor;
    }
}

pub(super) fn lost(why: impl ToString) -> Error {
    Error::Unreachable(format!("the connection failed: {}", why.to_string()))
}
