//! Keys for stored content, one for each second, that can be erased for any span of time.
//!
//! redb never overwrites in place, so deleting a row leaves its bytes in the file. Erasing its key
//! does not. The keys are the leaves of a binary hash tree, of which only the roots of the subtrees
//! without an erased leaf are kept: at most 40 for each end of an erased span.

use std::ops::Range;

use ampoule_amp::Cipher;
use ampoule_journal::{Secret, Suite};
use rand_core::CryptoRng;
use serde::{Deserialize, Serialize};

use super::{Row, SortKey};
use crate::{Error, Result};

/// 2^40 seconds are 34,000 years.
const HEIGHT: u8 = 40;
const LAST_SECOND: u64 = (1 << HEIGHT) - 1;

/// Subtrees that together cover the seconds that still have a key, the earliest last.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Shredder(Vec<Subtree>);

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Subtree {
    start: u64,
    height: u8,
    secret: Secret,
}

/// A shredder, and the lock that was last asked of it.
pub(super) struct ContentCipher<'a> {
    pub(super) shredder: &'a Shredder,
    last: Option<(u64, Lock)>,
}

/// The keys of one second.
struct Lock {
    cipher: Cipher,
    nonce_key: Secret,
}

impl Shredder {
    pub(crate) fn generate(rng: &mut dyn CryptoRng) -> Self {
        Self(vec![Subtree { start: 0, height: HEIGHT, secret: Secret::generate(rng) }])
    }

    /// Whether no key has been erased.
    pub(crate) fn is_whole(&self) -> bool {
        self.0.first().is_some_and(|tree| tree.height == HEIGHT)
    }

    /// Erases the keys of `seconds`, and returns whether it had any. The very last second keeps its key.
    pub(crate) fn shred(&mut self, seconds: Range<u64>) -> bool {
        let (end, mut kept, mut erased) = (seconds.end.min(LAST_SECOND), Vec::new(), false);
        while let Some(tree) = self.0.pop_if(|earliest| earliest.start < end) {
            if tree.end() <= seconds.start {
                kept.push(tree);
            } else if seconds.start <= tree.start && tree.end() <= end {
                erased = true;
            } else {
                self.0.extend([tree.child(1), tree.child(0)]);
            }
        }
        self.0.extend(kept.into_iter().rev());
        erased
    }

    /// The first second from `now` on that has a key. Content that arrives is stored under it, even if the
    /// clock is off.
    pub(crate) fn usable(&self, now: u64) -> u64 {
        let tree = self.0.iter().rev().find(|tree| now < tree.end());
        tree.map_or(LAST_SECOND, |tree| now.max(tree.start))
    }

    /// Whether the key of `second` is still here.
    pub(super) fn has(&self, second: u64) -> bool {
        self.usable(second) == second
    }

    fn key(&self, second: u64) -> Option<Secret> {
        let mut tree = self.0.iter().find(|tree| tree.holds(second))?.clone();
        while tree.height > 0 {
            tree = tree.child((second >> (tree.height - 1)) & 1);
        }
        Some(tree.secret)
    }
}

impl Subtree {
    fn end(&self) -> u64 {
        self.start + (1 << self.height)
    }

    fn holds(&self, second: u64) -> bool {
        second.checked_sub(self.start).is_some_and(|offset| offset >> self.height == 0)
    }

    fn child(&self, side: u64) -> Self {
        let height = self.height - 1;
        let secret = derive(&self.secret, side as u8);
        Self { start: self.start + (side << height), height, secret }
    }
}

impl<'a> ContentCipher<'a> {
    pub(super) fn new(shredder: &'a Shredder) -> Self {
        Self { shredder, last: None }
    }

    /// Appends a row's content to `out`. Returns whether it is intact and its key is still here.
    pub(super) fn open(&mut self, sort_key: SortKey, row: &Row<'_>, out: &mut Vec<u8>) -> bool {
        let start = out.len();
        row.boxed.split_last_chunk().is_some_and(|(encrypted, tag)| {
            out.extend_from_slice(encrypted);
            let lock = self.lock(row.summary.received);
            lock.is_some_and(|it| it.cipher.open(&it.nonce(sort_key), &[], &mut out[start..], tag))
        })
    }

    /// Encrypts the content of `sort_key` in place, and appends its tag.
    pub(super) fn seal(
        &mut self,
        sort_key: SortKey,
        second: u64,
        content: &mut Vec<u8>,
    ) -> Result<()> {
        let lock = self.lock(second).ok_or_else(|| Error::damaged("a storage key"))?;
        let tag = lock.cipher.seal(&lock.nonce(sort_key), &[], content).map_err(Error::storage)?;
        content.extend(tag);
        Ok(())
    }

    /// Encrypts the key of the message at `sort_key`.
    pub(super) fn seal_key(
        &mut self,
        sort_key: SortKey,
        second: u64,
        key: &Secret,
    ) -> Result<Vec<u8>> {
        let lock = self.lock(second).ok_or_else(|| Error::damaged("a storage key"))?;
        let mut boxed = *key.expose();
        let tag =
            lock.cipher.seal(&lock.key_nonce(sort_key), &[], &mut boxed).map_err(Error::storage)?;
        Ok([&boxed[..], &tag].concat())
    }

    /// Opens that again, unless the second's key is erased.
    pub(super) fn open_key(
        &mut self,
        sort_key: SortKey,
        second: u64,
        boxed: &[u8],
    ) -> Option<Secret> {
        let ((encrypted, tag), lock) = (boxed.split_first_chunk()?, self.lock(second)?);
        let (tag, mut is_intact) = (tag.try_into().ok()?, false);
        let key = Secret::filled(|key| {
            *key = *encrypted;
            is_intact = lock.cipher.open(&lock.key_nonce(sort_key), &[], key, tag);
        });
        is_intact.then_some(key)
    }

    /// None if the second's key is erased.
    fn lock(&mut self, second: u64) -> Option<&Lock> {
        if self.last.as_ref().is_none_or(|(held, _)| *held != second) {
            let key = self.shredder.key(second)?;
            let cipher = Cipher::new(Suite::Aes256Gcm, derive(&key, 0).expose());
            self.last = Some((second, Lock { cipher, nonce_key: derive(&key, 1) }));
        }
        self.last.as_ref().map(|(_, lock)| lock)
    }
}

impl Lock {
    /// The nonce for the content at `sort_key`. A sort key always has the same content, so repeating its nonce is
    /// harmless. Senders choose sort keys, so the hash is keyed to keep them from finding two with one nonce.
    fn nonce(&self, sort_key: SortKey) -> [u8; 12] {
        self.hash(&sort_key.0)
    }

    /// The nonce for the key of that content.
    fn key_nonce(&self, sort_key: SortKey) -> [u8; 12] {
        self.hash(&[&sort_key.0[..], b"key"].concat())
    }

    fn hash(&self, input: &[u8]) -> [u8; 12] {
        let hash = blake3::keyed_hash(self.nonce_key.expose(), input);
        std::array::from_fn(|at| hash.as_bytes()[at])
    }
}

fn derive(secret: &Secret, label: u8) -> Secret {
    Secret::filled(|bytes| *bytes = *blake3::keyed_hash(secret.expose(), &[label]).as_bytes())
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    #[test]
    fn spots_that_differ_in_any_byte_have_different_keystreams() {
        let shredder = Shredder::generate(&mut rand::rngs::StdRng::seed_from_u64(1));
        let mut cipher = ContentCipher::new(&shredder);
        let streams = (0..=SortKey::LEN).map(|changed| {
            let (sort_key, mut zeros) =
                (SortKey(std::array::from_fn(|at| u8::from(at == changed))), vec![0; 16]);
            cipher.seal(sort_key, 7, &mut zeros).unwrap();
            zeros
        });
        assert_eq!(streams.collect::<std::collections::BTreeSet<_>>().len(), SortKey::LEN + 1);
    }

    #[test]
    fn shredding_erases_exactly_the_earlier_seconds() {
        let whole = Shredder::generate(&mut rand::rngs::StdRng::seed_from_u64(1));
        let mut shredder = whole.clone();
        for floor in [1, 2, 1_798_000_000, 1_798_000_001, 1 << 31, LAST_SECOND - 1] {
            assert!(shredder.shred(0..floor) && !shredder.shred(0..floor));
            assert_eq!(shredder.usable(0), floor);
            assert!(shredder.0.len() <= HEIGHT.into());
            assert_eq!(shredder.key(floor - 1), None);
            for second in [floor, floor + 1, LAST_SECOND] {
                assert_eq!(shredder.key(second), Some(whole.key(second).unwrap()));
            }
            assert_ne!(shredder.key(floor), shredder.key(floor + 1));
        }
    }

    #[test]
    fn shredding_a_span_leaves_the_seconds_on_both_sides() {
        let whole = Shredder::generate(&mut rand::rngs::StdRng::seed_from_u64(1));
        let (mut shredder, spans) = (whole.clone(), [70..71, 13..64, 90..129, 60..66]);
        spans.iter().for_each(|span| assert!(shredder.shred(span.clone())));
        for second in 0..200 {
            let is_kept = |second: &u64| !spans.iter().any(|span| span.contains(second));
            assert_eq!(shredder.key(second), whole.key(second).filter(|_| is_kept(&second)));
            assert_eq!(Some(shredder.usable(second)), (second..).find(is_kept));
        }
    }
}
