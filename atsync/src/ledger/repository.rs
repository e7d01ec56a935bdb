//! Writing to a repository, and exporting all or part of it.

use std::collections::BTreeMap;
use std::io::Write;
use std::ops::{Deref, DerefMut};
use std::time::SystemTime;

use super::{Account, COMMIT, Ledger, NODE, RECORD, Shelf, ShelfMut, account_row, row};
use crate::car::{MAX_BLOCK_LEN, Writer};
use crate::diff::{MAX_BLOCKS_LEN, MAX_OPS, MAX_RECORD_LEN};
use crate::tree::{Tree, Walker, walk};
use crate::{
    Body, Cid, Commit, Did, Diff, Error, Hosting, Op, Path, Record, Result, SigningKey, Tid,
};

struct Outgoing<'a, S, W> {
    ledger: &'a Ledger<S>,
    did: &'a Did,
    car: Writer<W>,
}

impl<S: Deref<Target: Shelf>> Ledger<S> {
    /// A record.
    pub fn record(&self, did: &Did, path: &Path) -> Result<Option<Record>> {
        Ok(self.shelf.get(&row(RECORD, did, path.as_str().as_bytes()))?.map(Record))
    }

    /// Writes a whole repository as a CAR in pre-order.
    pub fn export(&self, did: &Did, to: impl Write) -> Result<()> {
        let head = self.head(did)?;
        let mut outgoing = Outgoing { ledger: self, did, car: Writer::new(to, &head)? };
        walk(head.data(), &mut outgoing)?;
        outgoing.car.finish().map(drop)
    }

    /// A CAR that [proves](crate::Proof) what is at `path`, or that nothing is.
    pub fn prove(&self, did: &Did, path: &Path) -> Result<Vec<u8>> {
        let (head, source) = (self.head(did)?, |cid| self.node(did, cid));
        let (mut tree, mut blocks) = (Tree::open(head.data(), &source)?, Vec::new());
        tree.get(path.as_str().as_bytes())?;
        tree.seal(&mut |cid, block| blocks.push((cid, block)))?;
        let mut car = Writer::new(Vec::new(), &head)?;
        blocks.iter().rev().try_for_each(|(cid, block)| car.block(*cid, block))?;
        self.record(did, path)?.iter().try_for_each(|it| car.block(it.cid(), it.as_bytes()))?;
        car.finish()
    }

    /// In a [chained](Self::chained) repository, the first commit after the revision `after`. With
    /// `None`, the very first.
    pub fn next_commit(&self, did: &Did, after: Option<Tid>) -> Result<Option<Commit>> {
        let after = after.map_or(Vec::new(), |rev| rev.0.to_be_bytes().to_vec());
        let found = self.shelf.next(&row(COMMIT, did, &[]), &after)?;
        found.map(|(_, block)| Commit::from_bytes(&block)).transpose()
    }

    fn node(&self, did: &Did, cid: Cid) -> Result<Option<Vec<u8>>> {
        self.shelf.get(&node_row(did, cid))
    }
}

impl<S: DerefMut<Target: ShelfMut>> Ledger<S> {
    /// Sets or deletes records in one commit, and makes the account if need be. Of two writes to one
    /// path the later counts. A change that is too large for a `#commit` is announced by a `#sync`.
    /// With no writes it signs the same tree again, which is needed after a change of key.
    pub fn write(
        &mut self,
        (did, key): (&Did, &SigningKey),
        writes: impl IntoIterator<Item = (Path, Option<Record>)>,
        now: SystemTime,
    ) -> Result<Commit> {
        let (writes, known): (BTreeMap<_, _>, _) =
            (writes.into_iter().collect(), self.account(did)?);
        let mut account = known.clone().unwrap_or_else(Account::new);
        let longest = writes.values().flatten().map(|it| it.as_bytes().len()).max().unwrap_or(0);
        if !account.hosting().active || account.origin.is_some() {
            return Err(Error::Inactive(account.hosting().clone()));
        } else if longest > MAX_BLOCK_LEN - 36 {
            return Err(Error::TooLarge("a record"));
        }
        let head = account.head()?;
        let (since, prev_data) =
            (head.as_ref().map(Commit::rev), head.as_ref().map_or_else(Tree::empty, Commit::data));
        let Change { data, ops, nodes, opened } = self.apply(did, prev_data, &writes)?;
        let prev = head.filter(|_| self.is_chained).map(|head| head.cid());
        let commit = Commit::sign(did.clone(), Tid::next(since, now), data, prev, key)?;

        let mut car = Writer::new(Vec::new(), &commit)?;
        for gone in opened.into_iter().filter(|cid| !nodes.contains_key(cid)) {
            self.shelf.put(&node_row(did, gone), None)?;
        }
        let is_small = ops.len() <= MAX_OPS && longest <= MAX_RECORD_LEN;
        for (cid, block) in &nodes {
            self.shelf.put(&node_row(did, *cid), Some(block))?;
            if is_small {
                car.block(*cid, block)?;
            }
        }
        for op in &ops {
            let block = writes.get(&op.path).and_then(Option::as_ref).map(Record::as_bytes);
            self.shelf.put(&row(RECORD, did, op.path.as_str().as_bytes()), block)?;
            if let Some((cid, block)) = op.cid.zip(block).filter(|_| is_small) {
                car.block(cid, block)?;
            }
        }
        if self.is_chained {
            self.shelf
                .put(&row(COMMIT, did, &commit.rev().0.to_be_bytes()), Some(commit.as_bytes()))?;
        }
        account.head = Some(commit.as_bytes().to_vec().into());
        self.save(&account_row(did), &account)?;

        if known.is_none() {
            self.announce_identity(did, now)?;
            self.emit(did, Body::Account(Hosting::ACTIVE), now)?;
        }
        let (rev, blocks) = (commit.rev(), car.finish()?);
        let body = match is_small && blocks.len() <= MAX_BLOCKS_LEN {
            true => Body::Commit(Box::new(Diff {
                commit: commit.cid(),
                rev,
                since,
                prev_data,
                ops,
                blocks,
            })),
            false => Body::sync(&commit)?,
        };
        self.emit(did, body, now).map(|()| commit)
    }

    fn apply(
        &self,
        did: &Did,
        root: Cid,
        writes: &BTreeMap<Path, Option<Record>>,
    ) -> Result<Change> {
        let source = |cid| self.node(did, cid);
        let (mut tree, mut ops, mut nodes) =
            (Tree::open(root, &source)?, Vec::new(), BTreeMap::new());
        for (path, record) in writes {
            let (key, cid) = (path.as_str().as_bytes(), record.as_ref().map(Record::cid));
            let prev = match cid {
                Some(cid) => tree.insert(key, cid)?,
                None => tree.remove(key)?,
            };
            ops.extend((cid != prev).then(|| Op { path: path.clone(), cid, prev }));
        }
        ops.iter().try_for_each(|op| tree.cover(op.path.as_str().as_bytes()))?;
        let data = tree.seal(&mut |cid, block| drop(nodes.insert(cid, block)))?;
        Ok(Change { data, ops, nodes, opened: tree.take_opened() })
    }
}

/// What writes do to a tree.
struct Change {
    data: Cid,
    ops: Vec<Op>,
    /// The new nodes, and those that inversion needs.
    nodes: BTreeMap<Cid, Vec<u8>>,
    opened: Vec<Cid>,
}

impl<S: Deref<Target: Shelf>, W: Write> Walker for Outgoing<'_, S, W> {
    fn node(&mut self, cid: Cid) -> Result<Vec<u8>> {
        let block = self.ledger.node(self.did, cid)?.ok_or_else(|| Error::missing(cid))?;
        self.car.block(cid, &block).map(|()| block)
    }

    fn record(&mut self, key: &[u8], cid: Cid) -> Result<()> {
        let block = self.ledger.shelf.get(&row(RECORD, self.did, key))?;
        self.car.block(cid, &block.ok_or_else(|| Error::missing(cid))?)
    }
}

fn node_row(did: &Did, cid: Cid) -> Vec<u8> {
    row(NODE, did, &cid.digest().unwrap_or_default())
}
