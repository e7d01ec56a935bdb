//! What the list of conversations and a timeline have in common.

use std::sync::Mutex;

use ampoule::ListChange;
use tokio::sync::watch;

use crate::error::Result;
use crate::stream::{Feed, lock};

/// One of the library's lists that tell of their changes.
pub(crate) trait Source: Send + 'static {
    type Item: Clone + Send + 'static;
    /// What says which part of the whole it shows.
    type Extent: Clone + Send + Sync + 'static;

    fn items(&self) -> &[Self::Item];
    fn set_extent(&mut self, extent: Self::Extent);
    fn changes(&mut self) -> impl Future<Output = ampoule::Result<Changes<Self>>> + Send;
}

pub(crate) type Changes<S> = Vec<ListChange<<S as Source>::Item>>;

/// A list as a stream of changes, of which the first insert all that it has.
pub(crate) struct LiveList<S: Source> {
    feed: Feed<Changes<S>>,
    /// The list as the changes that were taken have left it. The source may be ahead of that.
    items: Mutex<Vec<S::Item>>,
    extent: watch::Sender<S::Extent>,
}

impl<S: Source> LiveList<S> {
    pub(crate) fn new(source: S, extent: S::Extent) -> Self {
        let (extent, extents) = watch::channel(extent);
        let first = insertions(source.items());
        let feed = Feed::new((source, extents), |(mut source, mut extents)| async {
            (next_changes(&mut source, &mut extents).await.map(Some), (source, extents))
        });
        let feed = feed.starting_with(first);
        Self { feed, items: Mutex::default(), extent }
    }

    pub(crate) fn items(&self) -> Vec<S::Item> {
        lock(&self.items).clone()
    }

    pub(crate) fn set_extent(&self, extent: S::Extent) {
        self.extent.send_replace(extent);
    }

    pub(crate) async fn ready(&self) -> bool {
        self.feed.ready().await
    }

    pub(crate) fn take(&self) -> Result<Option<Changes<S>>> {
        self.feed.take_with(|changes| {
            let mut items = lock(&self.items);
            changes.iter().cloned().for_each(|change| change.apply(&mut items));
            changes
        })
    }
}

/// Declares the changes of a list of `$item`. UniFFI has no generic types.
macro_rules! list_change {
    ($(#[$meta:meta])* $name:ident of $item:ident) => {
        $(#[$meta])*
        /// Its index counts in the list as the changes before it have left it.
        #[derive(uniffi::Enum)]
        pub enum $name {
            /// An item is new, or has moved.
            Insert {
                /// Its index.
                index: i32,
                /// The item.
                item: $item,
            },
            /// An item has changed.
            Update {
                /// Its index.
                index: i32,
                /// The item as it is now.
                item: $item,
            },
            /// An item is gone, or is about to be inserted elsewhere.
            Remove {
                /// Its index.
                index: i32,
            },
        }

        impl Mirror<ListChange<ampoule::$item>> for $name {
            fn mirror(change: ListChange<ampoule::$item>) -> Self {
                match change {
                    ListChange::Insert(at, item) => {
                        Self::Insert { index: Mirror::mirror(at), item: Mirror::mirror(item) }
                    }
                    ListChange::Update(at, item) => {
                        Self::Update { index: Mirror::mirror(at), item: Mirror::mirror(item) }
                    }
                    ListChange::Remove(at) => Self::Remove { index: Mirror::mirror(at) },
                }
            }
        }
    };
}

pub(crate) use list_change;

fn insertions<T: Clone>(items: &[T]) -> Vec<ListChange<T>> {
    items.iter().cloned().enumerate().map(|(at, item)| ListChange::Insert(at, item)).collect()
}

async fn next_changes<S: Source>(
    source: &mut S,
    extents: &mut watch::Receiver<S::Extent>,
) -> Result<Changes<S>> {
    loop {
        tokio::select! {
            changes = source.changes() => return Ok(changes?),
            Ok(()) = extents.changed() => source.set_extent(extents.borrow_and_update().clone()),
        }
    }
}
