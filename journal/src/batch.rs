//! Authenticates many facts with one signature check per chain.

use std::cmp::Reverse;

use foldhash::HashMap;

use crate::fact::IdKey;
use crate::{ChainKind, Fact, FactId, GroupId, Kind, Malformed, Place, PublicKey, SeatId, Tip};

/// Log entries that arrived together, decoded and hashed once.
pub struct Batch<'a> {
    candidates: Vec<Candidate<'a>>,
    malformed: Vec<(Place, Malformed)>,
    authentic: Vec<bool>,
    /// The candidates of each chain that has not been checked yet.
    unchecked: HashMap<(SeatId, ChainKind), Vec<usize>>,
}

/// A well-formed fact that may or may not be authentic.
#[derive(Clone, Copy, Debug)]
pub struct Candidate<'a> {
    /// Where it lies in the log.
    pub place: Place,
    /// Its id.
    pub id: FactId,
    /// The fact.
    pub fact: Fact<'a>,
}

impl Candidate<'_> {
    /// Its point in its chain.
    pub fn tip(&self) -> Tip {
        Tip { seq: self.fact.seq, id: self.id }
    }
}

impl<'a> Batch<'a> {
    /// Decodes entries of `group`'s log.
    pub fn new(group: GroupId, entries: impl IntoIterator<Item = (Place, &'a [u8])>) -> Self {
        let key = IdKey::new(group);
        let entries = entries.into_iter();
        let mut candidates = Vec::with_capacity(entries.size_hint().0);
        let mut malformed = Vec::new();
        for (place, bytes) in entries {
            match Fact::decode(bytes) {
                Ok(fact) => candidates.push(Candidate { place, id: fact.id_under(&key), fact }),
                Err(why) => malformed.push((place, why)),
            }
        }
        let (mut unchecked, mut start) = (HashMap::<_, Vec<usize>>::default(), 0);
        for run in
            candidates.chunk_by(|a, b| (a.fact.seat, a.fact.kind) == (b.fact.seat, b.fact.kind))
        {
            let Fact { seat, kind, .. } = run[0].fact;
            // A first fact has no seat, so it neither vouches nor is vouched for.
            if kind != Kind::GENESIS {
                unchecked.entry((seat, kind.chain())).or_default().extend(start..start + run.len());
            }
            start += run.len();
        }
        Self { authentic: vec![false; candidates.len()], candidates, malformed, unchecked }
    }

    /// The well-formed fact at `index`, counted in the order given.
    pub fn get(&self, index: usize) -> Option<&Candidate<'a>> {
        self.candidates.get(index)
    }

    /// The entries that are not facts.
    pub fn malformed(&self) -> &[(Place, Malformed)] {
        &self.malformed
    }

    /// Whether the fact at `index` is authentic on the evidence of this batch alone.
    /// `key` must be the key of its seat.
    pub fn is_authentic(&mut self, index: usize, key: &PublicKey) -> bool {
        let Some(Candidate { fact, .. }) = self.candidates.get(index) else { return false };
        if !self.authentic[index]
            && let Some(chain) = self.unchecked.remove(&(fact.seat, fact.kind.chain()))
        {
            self.check_chain(chain, key);
        }
        self.authentic[index]
    }

    /// Walks a chain from its end, so that each authentic fact vouches for the one before it.
    fn check_chain(&mut self, mut chain: Vec<usize>, key: &PublicKey) {
        let candidates = &self.candidates;
        chain.sort_unstable_by_key(|&index| Reverse(candidates[index].fact.seq));
        // What the level above names, sorted. Without a fork that is one fact.
        let (mut vouched, mut next) = (Vec::new(), Vec::new());
        for level in chain.chunk_by(|&a, &b| candidates[a].fact.seq == candidates[b].fact.seq) {
            for &index in level {
                let candidate = &candidates[index];
                if vouched.binary_search(&candidate.tip()).is_ok()
                    || candidate.fact.is_signed_by(candidate.id, key)
                {
                    self.authentic[index] = true;
                    next.extend(candidate.fact.after());
                }
            }
            next.sort_unstable();
            std::mem::swap(&mut vouched, &mut next);
            next.clear();
        }
    }
}
