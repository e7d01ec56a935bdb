//! Finds the difference between two copies of a log. The bytes exchanged depend mainly on the size
//! of the difference.
//!
//! The sides take turns. Each describes ranges of entry keys by a fingerprint; a range that differs
//! is split 32 ways, until it is small enough to list. Fingerprints are keyed hashes of the whole
//! range, under a key made of both session nonces, so no writer can choose entries that cancel out.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::error::Halt;
use crate::{Code, EntryKey, LogId, Logs, StoreError};

/// Into how many parts a range that differs is split, and the most entries that are listed instead.
const FAN_OUT: u64 = 32;
const LIST_LEN: u64 = 48;

/// Enough turns for 2^64 entries.
const MAX_TURNS: u8 = 16;

/// The most separate ranges in `owed`, which then take 1.3 MB. A log with fewer entries than this
/// gets a lower limit. Past the limit, neighbouring ranges are joined.
const MAX_OWED: u64 = 16 * 1024;

const FINGERPRINT_LEN: usize = 16;
const TAG_LEN: usize = 12;

/// Keys from the first up to, but not including, the second.
pub(crate) type KeyRange = (EntryKey, EntryKey);

/// One side of a comparison.
#[derive(Debug)]
pub(crate) struct Comparison {
    log: LogId,
    key: [u8; 32],
    /// Entries past this place came later, and are left to the push that follows.
    pub(crate) snapshot: u64,
    /// The ranges that the peer has turned out to lack.
    pub(crate) owed: Vec<KeyRange>,
    /// How many keys have been read since this was last taken.
    pub(crate) work: u64,
    turns: u8,
}

/// What one side says in its turn.
#[derive(Debug, Default)]
pub(crate) struct Round {
    spans: Vec<Span>,
    len: usize,
}

/// One range of a turn, which starts where the range before it ends. The fields are the Lamport
/// time of its end, the hash of its end without trailing zeros, what is said of the range (a
/// constant below), and the data for that.
#[derive(Debug, Serialize, Deserialize)]
struct Span(
    u64,
    #[serde(with = "serde_bytes")] Vec<u8>,
    u8,
    #[serde(with = "serde_bytes")] Vec<u8>,
);

/// Nothing is left to do here.
const SETTLED: u8 = 0;
/// The sender's fingerprint.
const FINGERPRINT: u8 = 1;
/// A tag for each of the sender's entries.
const LIST: u8 = 2;
/// The tags from the peer's `LIST` whose entries the sender lacks.
const WANT: u8 = 3;
/// Both sides send all they have, since the turn has no room to say more.
const ALL: u8 = 4;

impl Comparison {
    pub(crate) fn new(log: LogId, key: [u8; 32], snapshot: u64) -> Self {
        Self { log, key, snapshot, owed: Vec::new(), work: 0, turns: 0 }
    }

    /// The first turn.
    pub(crate) fn open(&mut self, logs: &dyn Logs) -> Result<Round, StoreError> {
        let mut turn = Round::default();
        self.describe(logs, (EntryKey::first_at(0), EntryKey::END), self.snapshot, &mut turn)?;
        Ok(turn)
    }

    /// Processes the peer's turn. Returns this side's next turn, of about `room` bytes at most, or
    /// `None` if the peer's turn expects no answer.
    pub(crate) fn answer(
        &mut self,
        logs: &dyn Logs,
        theirs: &[u8],
        room: usize,
    ) -> Result<Option<Round>, Halt> {
        let violation =
            || Code::ProtocolViolation.fatal("a comparison is malformed or does not end");
        let spans: Vec<Span> = rmp_serde::from_slice(theirs).map_err(|_| violation())?;
        self.turns =
            Some(self.turns + 1).filter(|turns| *turns <= MAX_TURNS).ok_or_else(violation)?;
        let (mut start, mut turn) = (EntryKey::first_at(0), Round::default());
        for Span(lamport, prefix, says, data) in &spans {
            let mut end = EntryKey::first_at(*lamport);
            end.hash.get_mut(..prefix.len()).ok_or_else(violation)?.copy_from_slice(prefix);
            let range = Some((start, end)).filter(|_| start < end).ok_or_else(violation)?;
            let tags = || data.as_chunks::<TAG_LEN>().0.iter().copied().collect::<BTreeSet<_>>();
            match *says {
                SETTLED => {}
                FINGERPRINT => self.check(logs, range, data, room, &mut turn)?,
                LIST => {
                    let mut lacked = tags();
                    self.owe(logs, range, |tag| !lacked.remove(tag))?;
                    if !lacked.is_empty() {
                        turn.say(end, WANT, lacked.into_iter().flatten().collect());
                    }
                }
                WANT => {
                    let wanted = tags();
                    self.owe(logs, range, |tag| wanted.contains(tag))?;
                }
                ALL => self.owed.push(range),
                _ => return Err(violation().into()),
            }
            turn.settle_up_to(end);
            self.coarsen();
            (start, self.work) = (end, self.work + 1);
        }
        Ok(Round { spans, len: 0 }.expects_answer().then_some(turn))
    }

    /// Joins neighbours until the ranges owed are few enough. The peer then gets some entries that it has.
    fn coarsen(&mut self) {
        while self.owed.len() as u64 > self.snapshot.clamp(LIST_LEN, MAX_OWED) {
            self.owed.sort_unstable();
            let join = |pair: &[KeyRange]| (pair[0].0, pair[0].1.max(pair[pair.len() - 1].1));
            self.owed = self.owed.chunks(2).map(join).collect();
        }
    }

    fn check(
        &mut self,
        logs: &dyn Logs,
        range: KeyRange,
        theirs: &[u8],
        room: usize,
        turn: &mut Round,
    ) -> Result<(), StoreError> {
        let (mut hasher, mut count) = (self.hasher(), 0);
        self.each(logs, range, |key| {
            hasher.update(&key.hash);
            count += 1;
        })?;
        if hasher.finalize().as_bytes()[..FINGERPRINT_LEN] == *theirs {
            Ok(())
        } else if turn.len < room {
            self.describe(logs, range, count, turn)
        } else {
            self.owed.push(range);
            turn.say(range.1, ALL, Vec::new());
            Ok(())
        }
    }

    /// Lists a range of `count` entries, or splits it.
    fn describe(
        &mut self,
        logs: &dyn Logs,
        range: KeyRange,
        count: u64,
        turn: &mut Round,
    ) -> Result<(), StoreError> {
        if count <= LIST_LEN {
            let (key, mut tags) = (self.key, Vec::new());
            self.each(logs, range, |entry| tags.extend(tag(&key, entry)))?;
            turn.say(range.1, LIST, tags);
            return Ok(());
        }
        let (mut hasher, mut taken, mut last) = (self.hasher(), 0, range.0);
        let mut close = |hasher: &mut blake3::Hasher, end| {
            turn.say(end, FINGERPRINT, hasher.finalize().as_bytes()[..FINGERPRINT_LEN].to_vec());
            hasher.reset();
        };
        self.each(logs, range, |key| {
            if taken == count.div_ceil(FAN_OUT) {
                close(&mut hasher, bound(last, key));
                taken = 0;
            }
            hasher.update(&key.hash);
            (taken, last) = (taken + 1, key);
        })?;
        close(&mut hasher, range.1);
        Ok(())
    }

    /// Notes the entries of `range` that the peer lacks. Neighbours make one range.
    fn owe(
        &mut self,
        logs: &dyn Logs,
        range: KeyRange,
        mut lacks: impl FnMut(&[u8; TAG_LEN]) -> bool,
    ) -> Result<(), StoreError> {
        let (key, mut run, mut owed) = (self.key, None, Vec::new());
        self.each(logs, range, |entry| match lacks(&tag(&key, entry)) {
            true => run = run.or(Some(entry)),
            false => owed.extend(run.take().map(|start| (start, entry))),
        })?;
        self.owed.extend(owed.into_iter().chain(run.map(|start| (start, range.1))));
        Ok(())
    }

    fn each(
        &mut self,
        logs: &dyn Logs,
        (start, end): KeyRange,
        mut visit: impl FnMut(EntryKey),
    ) -> Result<(), StoreError> {
        logs.keys(self.log, start, &mut |key, place| {
            self.work += 1;
            if key < end && place <= self.snapshot {
                visit(key);
            }
            key < end
        })
    }

    fn hasher(&self) -> blake3::Hasher {
        blake3::Hasher::new_keyed(&self.key)
    }
}

impl Round {
    pub(crate) fn expects_answer(&self) -> bool {
        self.spans.iter().any(|Span(_, _, says, _)| matches!(*says, FINGERPRINT | LIST))
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        // Writing these types to a vector cannot fail.
        rmp_serde::to_vec(&self.spans).unwrap_or_default()
    }

    fn say(&mut self, end: EntryKey, says: u8, data: Vec<u8>) {
        self.len += 16 + data.len();
        self.spans.push(Span(end.lamport, trimmed(&end.hash).to_vec(), says, data));
    }

    fn settle_up_to(&mut self, end: EntryKey) {
        let ends_there = |span: &Span| span.0 == end.lamport && span.1 == trimmed(&end.hash);
        if !self.spans.last().is_some_and(ends_there) {
            if self.spans.pop_if(|span| span.2 == SETTLED).is_some() {
                self.len -= 16;
            }
            self.say(end, SETTLED, Vec::new());
        }
    }
}

fn tag(key: &[u8; 32], of: EntryKey) -> [u8; TAG_LEN] {
    let hash = blake3::keyed_hash(key, &of.hash);
    std::array::from_fn(|at| hash.as_bytes()[at])
}

/// The shortest key above `before` that is not above `after`.
fn bound(before: EntryKey, after: EntryKey) -> EntryKey {
    let mut bound = EntryKey::first_at(after.lamport);
    for (at, byte) in after.hash.into_iter().enumerate() {
        if bound <= before {
            bound.hash[at] = byte;
        }
    }
    bound
}

fn trimmed(hash: &[u8]) -> &[u8] {
    &hash[..hash.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1)]
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::RedbLogs;

    #[test]
    fn a_peer_cannot_make_a_comparison_hold_more_ranges_than_the_log_has_entries() {
        let backend = redb::backends::InMemoryBackend::new();
        let database = redb::Builder::new().create_with_backend(backend).unwrap();
        let transaction = database.begin_write().unwrap();
        let (mut comparison, mut turn) =
            (Comparison::new(LogId::nil(), [0; 32], 100), Round::default());
        (1..=50_000).for_each(|end| turn.say(EntryKey::first_at(end), ALL, Vec::new()));
        assert!(
            comparison.answer(&RedbLogs::open(&transaction).unwrap(), &turn.encode(), 0).is_ok()
        );
        let owed = &comparison.owed;
        assert!(owed.len() <= 100 && owed.windows(2).all(|pair| pair[0].1 == pair[1].0));
        assert_eq!((owed[0].0.lamport, owed[owed.len() - 1].1.lamport), (0, 50_000));
    }
}
