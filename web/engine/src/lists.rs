//! What the worker remembers of the pages' lists and searches between two calls.
//!
//! A page may close without a word, so only the latest few are kept. One that asks for a forgotten list gets it whole.

use std::any::Any;
use std::collections::VecDeque;
use std::time::Duration;

use ampoule_engine::{ListChange, ListItem, Snapshot};

/// Far more than the tabs of one browser have open.
const MAX_KEPT: usize = 64;

/// Each is kept under the token that was last given out for it.
#[derive(Default)]
pub(crate) struct Lists(VecDeque<(String, Box<dyn Any>)>);

/// How a list differs from the one that a page has.
pub(crate) struct ListUpdate<T> {
    /// What the page gives with its next call.
    pub(crate) token: String,
    /// Whether the changes start from an empty list.
    pub(crate) is_whole: bool,
    pub(crate) changes: Vec<ListChange<T>>,
    pub(crate) expires_in: Option<Duration>,
}

impl Lists {
    pub(crate) fn update<T: ListItem + 'static>(
        &mut self,
        token: &str,
        snapshot: Snapshot<T>,
    ) -> ListUpdate<T> {
        let old: Option<Vec<T>> = self.take(token);
        let changes = snapshot.changes_since(old.as_deref().unwrap_or_default());
        let (is_whole, expires_in) = (old.is_none(), snapshot.expires_in);
        ListUpdate { token: self.keep(snapshot.items), is_whole, changes, expires_in }
    }

    pub(crate) fn keep(&mut self, state: impl Any) -> String {
        let token = format!("{:x}", crate::host::rng().next_u64());
        self.0.truncate(MAX_KEPT - 1);
        self.0.push_front((token.clone(), Box::new(state)));
        token
    }

    pub(crate) fn take<T: Any>(&mut self, token: &str) -> Option<T> {
        let (_, state) = self.0.remove(self.0.iter().position(|(it, _)| it == token)?)?;
        state.downcast().ok().map(|state| *state)
    }
}
