//! What a merge reports to the layer above.

use std::collections::BTreeSet;
use std::sync::Arc;

use ampoule_journal::{FactId, Kind, Malformed, Place, Reason, SeatId, StoreError, Verdict};

use crate::Anchor;

/// All that one [`merge`](crate::Reducer::merge) changed.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Changes<'a> {
    /// Authentic message facts that are new or have a new verdict. Each is here once.
    pub messages: Vec<MessageChange<'a>>,
    /// Control facts that turned out valid, void or not, each after its prerequisites.
    pub control: Vec<ControlChange>,
    /// Entries that count nowhere, and why.
    pub refused: Vec<(Place, Reason)>,
    /// Seats of which a fact is newly held.
    pub authors: BTreeSet<SeatId>,
    /// Seats newly seen to have forked a chain.
    pub forked: BTreeSet<SeatId>,
    /// Removals that were effective before this merge and are void after it.
    pub voided_removals: Vec<FactId>,
    /// Whether the merge added a valid membership fact to the roster.
    pub roster: bool,
}

/// A message fact and what is now known of it.
#[derive(Debug)]
#[non_exhaustive]
pub struct MessageChange<'a> {
    /// Where it lies.
    pub place: Place,
    /// Its id.
    pub id: FactId,
    /// Who wrote it.
    pub seat: SeatId,
    /// Its verdict now.
    pub verdict: Verdict,
    /// Its verdict before this merge, if it was held.
    pub was: Option<Verdict>,
    /// Its checkpoint, if that is here and valid.
    pub anchor: Option<Arc<Anchor>>,
    /// Its body, if it was among the merged entries. Otherwise it is in the log.
    pub body: Option<&'a [u8]>,
}

/// A valid control fact.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct ControlChange {
    /// Where it lies.
    pub place: Place,
    /// Its id.
    pub id: FactId,
    /// Its kind.
    pub kind: Kind,
}

/// Why a fact was not written. Unless the store failed, nothing has changed.
#[derive(Debug)]
pub enum WriteError {
    /// It would not have been valid.
    Invalid(Reason),
    /// The store failed.
    Store(StoreError),
}

impl std::fmt::Display for WriteError {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Invalid(reason) => write!(f, "the fact would be refused: {reason}"),
            Self::Store(error) => error.fmt(f),
        }
    }
}

impl std::error::Error for WriteError {}

impl From<StoreError> for WriteError {
    fn from(error: StoreError) -> Self {
        Self::Store(error)
    }
}

impl From<Malformed> for WriteError {
    fn from(why: Malformed) -> Self {
        Self::Invalid(why.into())
    }
}

impl Changes<'_> {
    /// Folds the changes of each message fact into its first one.
    pub(crate) fn fold_messages(&mut self) {
        let mut first = foldhash::HashMap::default();
        let mut folded: Vec<MessageChange<'_>> = Vec::with_capacity(self.messages.len());
        for change in self.messages.drain(..) {
            let index = *first.entry(change.place).or_insert(folded.len());
            match folded.get_mut(index) {
                Some(held) => (held.verdict, held.anchor) = (change.verdict, change.anchor),
                None => folded.push(change),
            }
        }
        folded.retain(|change| change.was != Some(change.verdict));
        self.messages = folded;
    }
}
