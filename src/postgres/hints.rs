//! LISTEN and NOTIFY. A hint only makes a relay look sooner; without any it looks once a second.

use std::future::poll_fn;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::{sleep, timeout};
use tokio_postgres::AsyncMessage;

use super::CONNECT_TIME;
use super::address::Address;
use super::session::Step;

/// How long to wait before listening again.
const PAUSE: Duration = Duration::from_secs(1);

pub(crate) struct Hints {
    pub(super) address: Address,
    /// The payload of this relay's own notifications, which are ignored.
    pub(super) own: String,
}

impl Hints {
    /// Calls `look` after other relays' commits, for ever. Commits that come while `look` runs share one further call.
    pub(crate) async fn follow<F: Future<Output = ()>>(self, look: impl Fn() -> F) {
        let heard = Notify::new();
        let listen = async {
            loop {
                self.listen(&heard).await;
                sleep(PAUSE).await;
            }
        };
        let answer = async {
            loop {
                heard.notified().await;
                look().await;
            }
        };
        tokio::join!(listen, answer);
    }

    async fn listen(&self, heard: &Notify) {
        let connect = self.address.connect();
        let Ok(Ok((client, mut connection))) = timeout(CONNECT_TIME, connect).await else { return };
        let receive = async {
            while let Some(Ok(message)) = poll_fn(|cx| connection.poll_message(cx)).await {
                if matches!(message, AsyncMessage::Notification(it) if it.payload() != self.own) {
                    heard.notify_one();
                }
            }
        };
        tokio::select! {
            () = receive => {}
            Err(_) = client.batch_execute("LISTEN ampoule") => {}
        }
    }
}

pub(super) fn notify(name: &str) -> Step {
    Step::new("SELECT pg_notify('ampoule', $1)").with(name.to_owned())
}
