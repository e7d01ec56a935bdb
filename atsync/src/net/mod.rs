//! The protocol on sockets and files: a [`Host`] that serves a ledger, a [`Follower`] that verifies a stream,
//! and a [`Relay`] that is both.

mod account;
mod budget;
mod client;
mod follower;
mod host;
mod progress;
mod relay;
mod resolver;
mod resync;
mod routes;
mod store;
mod subscription;
mod upstream;

pub use account::{Event, Ignored, Outcome};
pub use budget::{Limits, Rate};
pub use client::{Client, Lookup, Origin};
pub use follower::{FollowOptions, Follower, Start};
pub use host::{Host, HostOptions, Published};
pub use relay::Relay;
pub use resolver::Resolver;
pub use store::Store;

use crate::{Error, Result};

/// A task that ends when this is dropped.
type Task<T = ()> = tokio_util::task::AbortOnDropHandle<T>;

fn spawn<T: Send + 'static>(work: impl Future<Output = T> + Send + 'static) -> Task<T> {
    Task::new(tokio::spawn(work))
}

async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(Error::storage)?
}
