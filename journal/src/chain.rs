//! What a replica holds of one hash chain, in constant space.

use serde::{Deserialize, Serialize};

use crate::{Candidate, ChainKind, Link, SeatId, Store, StoreError, Tip};

/// A summary of the authentic facts held of one chain. The facts themselves are in a [`Store`].
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Chain {
    top: Option<Tip>,
    /// Every position below this one is held.
    unbroken: u64,
    forked: bool,
}

impl Chain {
    /// The highest fact held.
    pub fn top(&self) -> Option<Tip> {
        self.top
    }

    /// Whether the facts held prove that the seat wrote two histories.
    pub fn is_forked(&self) -> bool {
        self.forked
    }

    /// Whether the facts held are exactly [`top`](Self::top) and its ancestors.
    pub fn is_linear(&self) -> bool {
        !self.forked && self.unbroken == self.top.map_or(0, |top| top.seq + 1)
    }

    /// Whether every fact up to `tip` is certainly held.
    pub fn holds(&self, tip: Option<Tip>) -> bool {
        tip.is_none_or(|tip| !self.forked && tip.seq < self.unbroken)
    }

    /// The held fact with the id of `candidate`, if there is one.
    pub fn find(
        &self,
        store: &impl Store,
        candidate: &Candidate<'_>,
    ) -> Result<Option<Link>, StoreError> {
        let links = self.at(store, candidate, candidate.fact.seq)?;
        Ok(links.into_iter().find(|link| link.tip.id == candidate.id))
    }

    /// Whether a held fact names `candidate` as `prev`, which makes it authentic.
    pub fn vouches_for(
        &self,
        store: &impl Store,
        candidate: &Candidate<'_>,
    ) -> Result<bool, StoreError> {
        let links = self.at(store, candidate, candidate.fact.seq + 1)?;
        Ok(links.iter().any(|link| link.prev == Some(candidate.id)))
    }

    /// Counts an authentic fact that is not yet in `store`. Returns whether its `prev` is missing.
    pub fn admit(
        &mut self,
        store: &impl Store,
        candidate: &Candidate<'_>,
    ) -> Result<bool, StoreError> {
        let Candidate { id, fact, .. } = candidate;
        let mut orphan = false;
        if fact.after() != self.top {
            let below = match fact.after() {
                Some(tip) => self.at(store, candidate, tip.seq)?,
                None => Vec::new(),
            };
            let above = self.at(store, candidate, fact.seq + 1)?;
            orphan = fact.prev.is_some_and(|prev| below.iter().all(|link| link.tip.id != prev));
            self.forked |= !self.at(store, candidate, fact.seq)?.is_empty()
                || (orphan && !below.is_empty())
                || above.iter().any(|link| link.prev != Some(*id));
        }
        self.top = self.top.max(Some(candidate.tip()));
        if fact.seq == self.unbroken {
            self.unbroken += 1;
            while !self.at(store, candidate, self.unbroken)?.is_empty() {
                self.unbroken += 1;
            }
        }
        Ok(orphan)
    }

    /// Visits a chain's held facts from the highest down, until `visit` returns `false`.
    pub fn walk<S: Store>(
        store: &mut S,
        seat: SeatId,
        chain: ChainKind,
        mut visit: impl FnMut(&mut S, Link) -> Result<bool, StoreError>,
    ) -> Result<(), StoreError> {
        const PAGE: usize = 1024;
        let mut below = None;
        loop {
            let page = store.links_below(seat, chain, below, PAGE)?;
            let Some(last) = page.last() else { return Ok(()) };
            below = Some(last.tip);
            for link in page {
                if !visit(store, link)? {
                    return Ok(());
                }
            }
        }
    }

    fn at(
        &self,
        store: &impl Store,
        of: &Candidate<'_>,
        seq: u64,
    ) -> Result<Vec<Link>, StoreError> {
        if self.top.is_none_or(|top| seq > top.seq) {
            return Ok(Vec::new());
        }
        store.links_at(of.fact.seat, of.fact.kind.chain(), seq)
    }
}
