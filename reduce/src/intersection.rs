//! Intersects a seat's cuts in one walk down its chain, however many cuts there are.

use std::collections::{BTreeMap, BTreeSet};

/// For each fact that the walk has yet to reach, the cuts that keep it.
pub(crate) struct CutIntersection<K> {
    cuts: usize,
    wanted: BTreeMap<K, BTreeSet<usize>>,
}

impl<K: Ord> CutIntersection<K> {
    /// Starts from the tips of each cut. With no cuts, every fact is kept. If any cut has no tips,
    /// no fact is kept.
    pub(crate) fn new(cuts: impl IntoIterator<Item = impl IntoIterator<Item = K>>) -> Self {
        let mut intersection = Self { cuts: 0, wanted: BTreeMap::new() };
        for tips in cuts {
            for tip in tips {
                intersection.wanted.entry(tip).or_default().insert(intersection.cuts);
            }
            intersection.cuts += 1;
        }
        intersection
    }

    /// Whether every cut keeps `fact`. All the facts that follow it must have been visited.
    pub(crate) fn visit(&mut self, fact: &K, before: Option<K>) -> bool {
        let Some(mut cuts) = self.wanted.remove(fact) else { return self.cuts == 0 };
        let kept = cuts.len() == self.cuts;
        if let Some(others) = before.map(|before| self.wanted.entry(before).or_default()) {
            // The smaller set moves, so a cut moves at most a logarithmic number of times.
            if others.len() < cuts.len() {
                std::mem::swap(others, &mut cuts);
            }
            others.extend(cuts);
        }
        kept
    }

    /// The facts that some cut keeps and that the walk has not met.
    pub(crate) fn missing(self) -> Vec<K> {
        self.wanted.into_keys().collect()
    }
}
