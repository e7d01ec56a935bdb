//! Several hosts' streams, verified and served as one.

use std::net::SocketAddr;
use std::time::SystemTime;

use tokio::task::JoinSet;

use super::{Event, FollowOptions, Follower, Host, HostOptions, Origin, Outcome, Store, blocking};
use crate::{Error, Ledger, Result};

/// Several hosts' streams, verified and served as one. Dropping it stops the relay.
///
/// It keeps no repository, and redirects requests for one to the upstream that brought its latest commit.
/// That upstream also decides the account's status, unless one is [set](Ledger::set_hosting) in the store.
pub struct Relay {
    host: Host,
    upstreams: JoinSet<Error>,
}

impl Relay {
    /// Follows each of `upstreams`, and serves at `listen`. The backfill window holds `window_len` bytes.
    pub async fn start(
        (listen, serving): (&str, HostOptions),
        (upstreams, following): (&[Origin], FollowOptions),
        store: Store,
        window_len: u64,
    ) -> Result<Self> {
        let mut relay = Self {
            host: Host::start(listen, store.clone(), serving).await?,
            upstreams: JoinSet::new(),
        };
        for upstream in upstreams {
            let options = FollowOptions { patient: true, ..following.clone() };
            let mut follower = Follower::start(upstream.clone(), store.clone(), options).await?;
            let (origin, store) = (upstream.to_string(), store.clone());
            relay.upstreams.spawn(async move {
                loop {
                    // A message is durable here before the follower takes it as handled.
                    let passed = async {
                        pass_on(follower.next().await?, &origin, &store, window_len).await
                    };
                    if let Err(why) = passed.await {
                        tracing::error!("{origin} is no longer followed: {why}");
                        return why;
                    }
                }
            });
        }
        Ok(relay)
    }

    /// The address that it listens on.
    pub fn address(&self) -> SocketAddr {
        self.host.address()
    }

    /// Waits until no upstream can be followed any more, and says why the last could not.
    pub async fn failure(&mut self) -> Error {
        let mut last = Error::Unreachable("there is no upstream".to_owned());
        while let Some(ended) = self.upstreams.join_next().await {
            last = ended.unwrap_or_else(Error::storage);
        }
        last
    }
}

async fn pass_on(event: Event, origin: &str, store: &Store, window_len: u64) -> Result<()> {
    let Event { label, outcome, message, commit } = event;
    match (outcome, message) {
        (Outcome::Accepted | Outcome::Resynced(_), Some(message)) => {
            let (origin, store) = (origin.to_owned(), store.clone());
            let forward = move |shelf: &mut dyn crate::ShelfMut| {
                let mut ledger = Ledger::new(shelf).with_window(window_len);
                ledger.forward(
                    (&origin, &message.did),
                    message.body,
                    commit.as_deref(),
                    SystemTime::now(),
                )
            };
            blocking(move || store.write(forward)).await?;
        }
        (Outcome::Rejected(why), _) => {
            tracing::info!(seq = label.seq, "a message from {origin} is rejected: {why}")
        }
        _ => {}
    }
    Ok(())
}
