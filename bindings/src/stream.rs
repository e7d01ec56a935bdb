//! Streams that lose nothing when their reader is cancelled.
//!
//! An `async fn next` would: the other language may cancel its task after the Rust future has finished, and the item is then
//! freed unread. So each stream has two methods. `ready` waits and hands nothing over, and `take` hands over and does not
//! wait. Each package makes its own kind of iterator of the two.

use std::collections::VecDeque;
use std::sync::{Mutex, MutexGuard, PoisonError};

use futures_util::stream::{BoxStream, unfold};
use futures_util::{FutureExt, StreamExt};
use tokio::sync::broadcast::{self, error::RecvError};

use crate::error::{Result, closed};

/// The most items that one wait collects. A wait costs the other language far more than a `take` does.
const MAX_BATCH_LEN: usize = 256;

/// How many reports wait for a slow reader, before the oldest are dropped.
pub(crate) const REPORT_BACKLOG: usize = 64;

/// The state of a stream.
pub(crate) struct Feed<T> {
    source: tokio::sync::Mutex<BoxStream<'static, Result<T>>>,
    arrived: Mutex<VecDeque<Result<T>>>,
}

impl<T: Send + 'static> Feed<T> {
    /// A stream that calls `step` for each item, until that gives `None`. It goes on after an error.
    pub(crate) fn new<S, F>(state: S, mut step: impl FnMut(S) -> F + Send + 'static) -> Self
    where
        S: Send + 'static,
        F: Future<Output = (Result<Option<T>>, S)> + Send + 'static,
    {
        let items = unfold(state, move |state| {
            step(state).map(|(item, state)| item.transpose().map(|item| (item, state)))
        });
        Self { source: items.fuse().boxed().into(), arrived: Mutex::default() }
    }

    /// The reports of a broadcast channel, of which a slow reader misses some. If they are about a node, reading fails once
    /// that is closed. Otherwise they end with their sender.
    pub(crate) fn reports(reports: broadcast::Receiver<T>, node: Option<ampoule::Node>) -> Self
    where
        T: Clone,
    {
        Self::new((reports, node), |(mut reports, node)| async {
            let next = async {
                loop {
                    match reports.recv().await {
                        Err(RecvError::Lagged(_)) => {}
                        received => return received.ok(),
                    }
                }
            };
            let report = match &node {
                Some(node) => while_open(node, next).await,
                None => Ok(next.await),
            };
            (report, (reports, node))
        })
    }

    /// Puts an item first, which can be taken without a wait.
    pub(crate) fn starting_with(self, item: T) -> Self {
        self.arrived().push_front(Ok(item));
        self
    }

    pub(crate) async fn ready(&self) -> bool {
        let mut source = self.source.lock().await;
        if !self.arrived().is_empty() {
            return true;
        }
        let mut next = source.next().await;
        let mut arrived = self.arrived();
        while let Some(item) = next.take() {
            let goes_on = item.is_ok() && arrived.len() + 1 < MAX_BATCH_LEN;
            arrived.push_back(item);
            if goes_on {
                next = source.next().now_or_never().flatten();
            }
        }
        !arrived.is_empty()
    }

    /// Takes the next item through `note`. Concurrent readers run that one after the other, in the items' order.
    pub(crate) fn take_with<U>(&self, note: impl FnOnce(T) -> U) -> Result<Option<U>> {
        let mut arrived = self.arrived();
        arrived.pop_front().map(|item| item.map(note)).transpose()
    }

    fn arrived(&self) -> MutexGuard<'_, VecDeque<Result<T>>> {
        lock(&self.arrived)
    }
}

/// Declares a stream that has no methods but its two.
macro_rules! stream {
    ($(#[$meta:meta])* $name:ident of $item:ty) => {
        $(#[$meta])*
        #[derive(uniffi::Object)]
        pub struct $name(pub(crate) $crate::stream::Feed<$item>);

        #[uniffi::export(async_runtime = "tokio")]
        impl $name {
            /// Waits until there is something to take. It is false at the end.
            pub async fn ready(&self) -> Result<bool> {
                Ok(self.0.ready().await)
            }

            /// The next item, if it has arrived.
            pub fn take(&self) -> Result<Option<$item>> {
                self.0.take_with(|item| item)
            }
        }
    };
}

pub(crate) use stream;

/// Waits for `work`, and fails if the node is closed first.
pub(crate) async fn while_open<T>(
    node: &ampoule::Node,
    work: impl Future<Output = T>,
) -> Result<T> {
    tokio::select! {
        biased;
        () = node.closed() => Err(closed("home")),
        value = work => Ok(value),
    }
}

pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
