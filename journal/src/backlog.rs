//! Lets a chain vouch for its facts across the pages of a backlog that arrives in any order.

use std::cmp::Reverse;

use foldhash::HashMap;

use crate::{Fact, Kind, Place, SeatId, Store, StoreError};

/// How many entries are read back at a time. They take at most 48 MiB, and usually about 1 MiB.
const PAGE: usize = 2048;

/// Sets aside the message facts of a catch-up that come out of turn, and gives them back in the order of their chains.
///
/// A [`Batch`](crate::Batch) checks one signature for each run of a chain, and a page of a shuffled backlog has no runs.
/// So [`screen`](Self::screen) each page before you merge it. When the peer has no more, or when you are tired of waiting,
/// merge each [`next_page`](Self::next_page). That costs about one check for each page, as a backlog in order does.
///
/// It takes 48 bytes for each fact that is set aside, and is not stored. So empty it before you commit the entries.
#[derive(Debug, Default)]
pub struct Backlog {
    /// The position that would continue each seat's run.
    next: HashMap<SeatId, u64>,
    set_aside: Vec<(SeatId, u64, Place)>,
    is_sorted: bool,
}

impl Backlog {
    /// Returns the entries of `page` that are to be merged now. Of a backlog in order, those are all.
    pub fn screen<'a>(&mut self, page: &[(Place, &'a [u8])]) -> Vec<(Place, &'a [u8])> {
        page.iter().copied().filter(|(place, entry)| !self.sets_aside(*place, entry)).collect()
    }

    /// Some of the entries that were set aside, read from `store`. There are none once all have been given.
    pub fn next_page(&mut self, store: &impl Store) -> Result<Vec<(Place, Vec<u8>)>, StoreError> {
        if !std::mem::replace(&mut self.is_sorted, true) {
            self.set_aside.sort_unstable_by_key(|fact| Reverse(*fact));
        }
        let page = self.set_aside.drain(self.set_aside.len().saturating_sub(PAGE)..).rev();
        page.map(|(.., place)| Ok((place, store.entry(place)?))).collect()
    }

    fn sets_aside(&mut self, place: Place, entry: &[u8]) -> bool {
        let Ok(Fact { kind: Kind::MESSAGE, seat, seq, .. }) = Fact::decode(entry) else {
            return false;
        };
        let next = self.next.entry(seat).or_insert(seq);
        if *next == seq {
            *next += 1;
            return false;
        }
        self.set_aside.push((seat, seq, place));
        self.is_sorted = false;
        true
    }
}
