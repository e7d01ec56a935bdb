//! Verifying a diff against its operations, by undoing them (§4.1.2).

use foldhash::HashSet;

use crate::car::Blocks;
use crate::export::is_path;
use crate::tree::Tree;
use crate::{Cid, Commit, Error, Path, Result, Tid};

/// The limits of a `#commit` (§4.4.2).
pub(crate) const MAX_OPS: usize = 200;
pub(crate) const MAX_BLOCKS_LEN: usize = 2_000_000;
pub(crate) const MAX_RECORD_LEN: usize = 1_000_000;

/// What a `#commit` says has changed. Nothing in it is authentic until it is verified.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Diff {
    /// The new commit's CID.
    pub commit: Cid,
    /// Its revision.
    pub rev: Tid,
    /// The revision before it.
    pub since: Option<Tid>,
    /// The root of the tree before it.
    pub prev_data: Cid,
    /// The records that have changed.
    pub ops: Vec<Op>,
    /// A CAR with the commit, the new records, and the nodes that undoing the operations needs.
    pub blocks: Vec<u8>,
}

/// One record's creation, update or deletion.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Op {
    /// The record's path.
    pub path: Path,
    /// The record's CID now, or `None` if it was deleted.
    pub cid: Option<Cid>,
    /// The record's CID before, or `None` if it was created.
    pub prev: Option<Cid>,
}

impl Diff {
    /// Whether it applies to the repository at this revision and tree. Some hosts leave `since` null.
    pub(crate) fn follows(&self, rev: Tid, data: Cid) -> bool {
        self.prev_data == data && self.since.is_none_or(|since| since == rev)
    }

    /// For each operation, the block of its new record.
    pub fn records(&self) -> Result<Vec<Option<&[u8]>>> {
        let blocks = Blocks::read(&self.blocks)?;
        self.ops.iter().map(|op| op.cid.map(|cid| blocks.need(cid)).transpose()).collect()
    }

    /// Steps 2 and 3 of §4.5. Returns the commit, whose signature is not checked.
    pub(crate) fn verify(&self) -> Result<Commit> {
        let blocks = Blocks::read(&self.blocks)?;
        let commit = blocks.commit()?;
        if commit.cid() != self.commit {
            return Err(Error::Mismatch("commit"));
        }
        for cid in self.ops.iter().filter_map(|op| op.cid) {
            if blocks.need(cid)?.len() > MAX_RECORD_LEN {
                return Err(Error::TooLarge("a record"));
            }
        }
        let root = if self.ops.is_empty() && blocks.get(commit.data()).is_none() {
            commit.data()
        } else {
            let source = |cid| Ok(blocks.get(cid).map(<[u8]>::to_vec));
            self.invert(&mut Tree::partial(commit.data(), &source, is_path)?)?
        };
        if root != self.prev_data {
            return Err(Error::Inversion("undoing the operations does not give `prevData`"));
        }
        Ok(commit)
    }

    fn invert(&self, tree: &mut Tree<'_>) -> Result<Cid> {
        let mut paths = HashSet::default();
        if !self.ops.iter().all(|op| paths.insert(&op.path)) {
            return Err(Error::Inversion("a path has two operations"));
        }
        // Deleted keys are restored first. That only splits nodes, and needs no node that a join would not need too.
        let (deleted, others): (Vec<_>, Vec<_>) = self.ops.iter().partition(|op| op.cid.is_none());
        for op in deleted.into_iter().chain(others) {
            let key = op.path.as_str().as_bytes();
            let held = match op.prev {
                Some(prev) => tree.insert(key, prev)?,
                None => tree.remove(key)?,
            };
            if held != op.cid {
                return Err(Error::Inversion("the tree does not have what an operation says"));
            }
        }
        tree.seal(&mut |_, _| ())
    }
}
