//! Verifying a whole repository as it streams in, and proofs about one record.

use std::io::Read;

use foldhash::{HashMap, HashSet};

use crate::car::{Blocks, Reader};
use crate::cid::Digest;
use crate::tree::{Tree, Walker, walk};
use crate::{Cid, Commit, Error, Path, Result};

/// The most blocks in an export, since each leaves its digest in memory. This is room for about six million records.
const MAX_BLOCKS: usize = 8 << 20;

/// The most bytes of nodes that arrive before they are needed. This is room for the same six million
/// records, in the worst order.
const MAX_EARLY_LEN: usize = 768 << 20;

/// A repository whose blocks and tree have been checked. Its commit is still to be
/// [verified](Commit::verify).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Export {
    /// Its commit.
    pub commit: Commit,
    /// How many records it has.
    pub records: u64,
}

/// What an export holds. None of it counts until the whole is read and its commit verified.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Part<'a> {
    /// A block, in the order of the CAR.
    Block(Cid, &'a [u8]),
    /// A record's path and CID, in the order of paths. Its block has come before.
    Record(&'a str, Cid),
}

/// What a repository has at one path, or that it has nothing there. Its commit is still to be
/// [verified](Commit::verify).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Proof {
    /// The commit that it holds for.
    pub commit: Commit,
    /// The record's block.
    pub record: Option<Vec<u8>>,
}

struct Incoming<'v, R> {
    car: Reader<R>,
    visit: &'v mut dyn FnMut(Part<'_>),
    seen: HashSet<Digest>,
    /// Blocks that may be nodes or the commit, and that came before they were asked for.
    early: HashMap<Digest, Vec<u8>>,
    early_len: usize,
    blocks: usize,
    records: u64,
}

impl Export {
    /// Reads a CAR with its blocks in any order. If they are in pre-order, it keeps only 32 bytes of each block.
    pub fn read(car: impl Read, mut visit: impl FnMut(Part<'_>)) -> Result<Self> {
        let (seen, early, early_len, blocks, records) = Default::default();
        let (car, visit) = (Reader::new(car)?, &mut visit);
        let mut incoming = Incoming { car, visit, seen, early, early_len, blocks, records };
        let commit = Commit::from_bytes(&incoming.node(incoming.car.root)?)?;
        walk(commit.data(), &mut incoming)?;
        while incoming.advance(None)?.is_some() {}
        Ok(Self { commit, records: incoming.records })
    }
}

impl Proof {
    /// Reads a CAR with a commit, the nodes on the way to `path`, and the record if there is one.
    pub fn read(car: &[u8], path: &Path) -> Result<Self> {
        let blocks = Blocks::read(car)?;
        let (commit, source) = (blocks.commit()?, |cid| Ok(blocks.get(cid).map(<[u8]>::to_vec)));
        let found =
            Tree::partial(commit.data(), &source, is_path)?.get(path.as_str().as_bytes())?;
        let record = found.map(|cid| blocks.need(cid).map(<[u8]>::to_vec)).transpose()?;
        Ok(Self { commit, record })
    }
}

impl<R: Read> Incoming<'_, R> {
    /// Reads one more block, if there is one, and returns it if it is the one `wanted`.
    fn advance(&mut self, wanted: Option<Digest>) -> Result<Option<Option<Vec<u8>>>> {
        let root = self.car.root;
        let Some((digest, cid, block)) = self.car.next()? else { return Ok(None) };
        self.blocks += 1;
        if self.blocks > MAX_BLOCKS || self.early_len > MAX_EARLY_LEN {
            return Err(Error::TooLarge("the export"));
        }
        let Some(digest) = digest.filter(|digest| self.seen.insert(*digest)) else {
            return Ok(Some(None));
        };
        (self.visit)(Part::Block(cid, block));
        if wanted == Some(digest) {
            return Ok(Some(Some(block.to_vec())));
        } else if block.starts_with(b"\xa2\x61e") || cid == root {
            self.early_len += block.len();
            self.early.insert(digest, block.to_vec());
        }
        Ok(Some(None))
    }
}

impl<R: Read> Walker for Incoming<'_, R> {
    fn node(&mut self, cid: Cid) -> Result<Vec<u8>> {
        let digest = cid.digest().ok_or_else(|| Error::missing(cid))?;
        if let Some(block) = self.early.remove(&digest) {
            self.early_len -= block.len();
            return Ok(block);
        } else if self.seen.contains(&digest) {
            // The block was read and is not kept: it has been used as a node already, or does not start as a node does.
            return Err(Error::Malformed("a tree node"));
        }
        loop {
            if let Some(block) = self.advance(Some(digest))?.ok_or_else(|| Error::missing(cid))? {
                return Ok(block);
            }
        }
    }

    fn record(&mut self, key: &[u8], cid: Cid) -> Result<()> {
        let path = Path::check(key)?;
        while cid.digest().is_none_or(|digest| !self.seen.contains(&digest)) {
            self.advance(None)?.ok_or_else(|| Error::missing(cid))?;
        }
        (self.visit)(Part::Record(path, cid));
        self.records += 1;
        Ok(())
    }
}

pub(crate) fn is_path(key: &[u8]) -> Result<()> {
    Path::check(key).map(drop)
}
