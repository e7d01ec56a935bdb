//! What a replica holds of one hash chain, in constant space.

use serde::{Deserialize, Serialize};

use crate::{Candidate, ChainKind, Link, NoteKey, SeatId, Store, StoreError, Tip};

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

    /// Whether some position below the top is not held.
    pub fn has_hole(&self) -> bool {
        self.unbroken != self.top.map_or(0, |top| top.seq + 1)
    }

    /// Whether the facts held are exactly [`top`](Self::top) and its ancestors.
    pub fn is_linear(&self) -> bool {
        !self.forked && !self.has_hole()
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
        self.held(store, candidate, candidate.tip())
    }

    /// Whether a held fact names `candidate`, which is not held, as `prev`. That makes it authentic.
    pub fn vouches_for(
        &self,
        store: &impl Store,
        candidate: &Candidate<'_>,
    ) -> Result<bool, StoreError> {
        let below_top = self.top.is_some_and(|top| candidate.fact.seq < top.seq);
        Ok(below_top && store.note(voucher(candidate, candidate.tip()))?.is_some())
    }

    /// Adds to this summary an authentic fact that is not yet in `store`. Returns whether the
    /// fact's `prev` is missing.
    ///
    /// It looks up single facts only, so that it costs the same however often a chain has forked.
    pub fn admit(
        &mut self,
        store: &mut impl Store,
        candidate: &Candidate<'_>,
    ) -> Result<bool, StoreError> {
        let Candidate { id, fact, .. } = candidate;
        let mut orphan = false;
        if fact.after() != self.top {
            if let Some(before) = fact.after()
                && self.held(store, candidate, before)?.is_none()
            {
                orphan = true;
                self.forked |= self.at(store, candidate, before.seq)?.is_some();
                store.put_note(voucher(candidate, before), &[])?;
            }
            self.forked |= self.at(store, candidate, fact.seq)?.is_some()
                || self
                    .at(store, candidate, fact.seq + 1)?
                    .is_some_and(|link| link.prev != Some(*id));
        }
        self.top = self.top.max(Some(candidate.tip()));
        if fact.seq == self.unbroken {
            self.unbroken += 1;
            while self.at(store, candidate, self.unbroken)?.is_some() {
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

    fn held(
        &self,
        store: &impl Store,
        of: &Candidate<'_>,
        tip: Tip,
    ) -> Result<Option<Link>, StoreError> {
        if Some(tip) > self.top {
            Ok(None)
        } else {
            store.link(of.fact.seat, of.fact.kind.chain(), tip)
        }
    }

    fn at(
        &self,
        store: &impl Store,
        of: &Candidate<'_>,
        seq: u64,
    ) -> Result<Option<Link>, StoreError> {
        if self.top.is_none_or(|top| seq > top.seq) {
            return Ok(None);
        }
        store.link_at(of.fact.seat, of.fact.kind.chain(), seq)
    }
}

/// The key of the note which records that an authentic fact in the same chain as `of` names
/// `missing` as its `prev`.
fn voucher(of: &Candidate<'_>, missing: Tip) -> NoteKey {
    let (seat, chain) = (of.fact.seat, [of.fact.kind.chain() as u8]);
    let parts: [&[u8]; 4] =
        [seat.as_bytes(), &chain, &missing.seq.to_be_bytes(), missing.id.as_bytes()];
    NoteKey(b'v', blake3::hash(&parts.concat()).into())
}
