//! The Merkle Search Tree. Subtrees stay bare CIDs until an operation must look inside.

mod node;
mod walk;

use std::mem::{replace, take};

pub use node::{common_prefix, height_of};
pub(crate) use walk::{Walker, walk};

use crate::{Cid, Error, Result};
use node::{Child, Node, Place};

/// The root of the empty tree.
const EMPTY: &[u8] = b"\xa2\x61e\x80\x61l\xf6";

/// Fetches the block of a node that is so far known only by its CID.
pub type Source<'s> = &'s dyn Fn(Cid) -> Result<Option<Vec<u8>>>;

/// A map from keys to CIDs, whose shape follows from its keys alone. After an error, drop it.
pub struct Tree<'s> {
    root: Node,
    nodes: Nodes<'s>,
}

struct Nodes<'s> {
    source: Source<'s>,
    opened: Vec<Cid>,
}

impl<'s> Tree<'s> {
    /// The root of the empty tree.
    pub fn empty() -> Cid {
        Cid::of(EMPTY)
    }

    /// A tree whose nodes are trusted to be in order, and are fetched as they are needed.
    pub fn open(root: Cid, source: Source<'s>) -> Result<Self> {
        let mut nodes = Nodes { source, opened: Vec::new() };
        let root = match root == Self::empty() {
            true => Node::above(0, None),
            false => nodes.fetch(root, Place::default())?,
        };
        Ok(Self { root, nodes })
    }

    /// As much of a tree as `source` has, all of it checked. `check` sees each key.
    pub fn partial(root: Cid, source: Source<'s>, check: fn(&[u8]) -> Result<()>) -> Result<Self> {
        let mut tree = Self::open(root, source)?;
        tree.nodes.unfold(&mut tree.root, Place::default(), check).map(|()| tree)
    }

    /// The value of a key. It opens the nodes that prove the answer: for a key that is absent, down to the
    /// leaves, since the reference verifier looks there too.
    pub fn get(&mut self, key: &[u8]) -> Result<Option<Cid>> {
        let mut node = &mut self.root;
        loop {
            let (at, above) = match node.find(key) {
                Ok(at) => return Ok(Some(node.entries[at].1)),
                Err(at) => (at, node.height),
            };
            let Some(child) = self.nodes.enter(&mut node.children[at], above)? else {
                return Ok(None);
            };
            node = child;
        }
    }

    /// Sets a key, and returns what it had.
    pub fn insert(&mut self, key: &[u8], value: Cid) -> Result<Option<Cid>> {
        let height = height_of(key)?;
        while self.root.height < height {
            let lower = replace(&mut self.root, Node::above(0, None));
            self.root = Node::above(lower.height + 1, lower.into_child());
        }
        self.nodes.insert(&mut self.root, (key, height), value)
    }

    /// Removes a key, and returns what it had.
    pub fn remove(&mut self, key: &[u8]) -> Result<Option<Cid>> {
        self.nodes.remove(&mut self.root, (key, height_of(key)?))
    }

    /// Opens the nodes on the way to a key, or to where it would be, and to its neighbours. Those are
    /// all the nodes that undoing a change to the key can touch.
    pub fn cover(&mut self, key: &[u8]) -> Result<()> {
        for after in [false, true] {
            let mut next = Some(&mut self.root);
            while let Some(node) = next {
                let at = node.find(key).map_or_else(|at| at, |at| at + usize::from(after));
                next = self.nodes.enter(&mut node.children[at], node.height)?;
            }
        }
        Ok(())
    }

    /// The root's CID. `visit` gets every node that an operation has opened or changed, children first.
    pub fn seal(&mut self, visit: &mut dyn FnMut(Cid, Vec<u8>)) -> Result<Cid> {
        while self.root.entries.is_empty() {
            let (child, height) = (self.root.children[0].take(), self.root.height);
            match child {
                // A diff need not include the previous root node.
                Some(Child::Closed(cid)) if (self.nodes.source)(cid)?.is_none() => {
                    self.root.children[0] = child;
                    return Ok(cid);
                }
                Some(child) => self.root = self.nodes.unbox(child, height)?,
                None => break,
            }
        }
        self.root.seal(visit)
    }

    /// The nodes that have been fetched. Those that [`seal`](Self::seal) does not visit have left the tree.
    pub(crate) fn take_opened(&mut self) -> Vec<Cid> {
        take(&mut self.nodes.opened)
    }
}

impl Nodes<'_> {
    fn insert(
        &mut self,
        node: &mut Node,
        (key, height): (&[u8], u8),
        value: Cid,
    ) -> Result<Option<Cid>> {
        let at = match node.find(key) {
            Ok(at) => return Ok(Some(replace(&mut node.entries[at].1, value))),
            Err(at) => at,
        };
        let child = node.children[at].take();
        if node.height == height {
            let halves = self.split(child, node.height, key)?;
            node.children.splice(at..=at, halves);
            node.entries.insert(at, (key.to_vec(), value));
            return Ok(None);
        }
        let mut child = match child {
            Some(child) => self.unbox(child, node.height)?,
            None => Node::above(node.height - 1, None),
        };
        let held = self.insert(&mut child, (key, height), value)?;
        node.children[at] = child.into_child();
        Ok(held)
    }

    fn remove(&mut self, node: &mut Node, (key, height): (&[u8], u8)) -> Result<Option<Cid>> {
        match node.find(key) {
            Ok(at) => {
                let (left, right) = (node.children[at].take(), node.children.remove(at + 1));
                node.children[at] = self.join(left, right, node.height)?;
                Ok(Some(node.entries.remove(at).1))
            }
            Err(_) if node.height <= height => Ok(None),
            Err(at) => {
                let Some(child) = node.children[at].take() else { return Ok(None) };
                let mut child = self.unbox(child, node.height)?;
                let held = self.remove(&mut child, (key, height))?;
                node.children[at] = child.into_child();
                Ok(held)
            }
        }
    }

    /// The parts of a subtree before and after a key that belongs above it.
    fn split(&mut self, child: Option<Child>, above: u8, key: &[u8]) -> Result<[Option<Child>; 2]> {
        let Some(child) = child else { return Ok([None, None]) };
        let mut left = self.unbox(child, above)?;
        let (Ok(at) | Err(at)) = left.find(key);
        let (entries, mut children) = (left.entries.split_off(at), left.children.split_off(at));
        let [before, after] = self.split(children[0].take(), left.height, key)?;
        left.children.push(before);
        children[0] = after;
        let right = Node { height: left.height, entries, children };
        Ok([left.into_child(), right.into_child()])
    }

    fn join(
        &mut self,
        left: Option<Child>,
        right: Option<Child>,
        above: u8,
    ) -> Result<Option<Child>> {
        let (mut left, mut right) = match (left, right) {
            (Some(left), Some(right)) => (self.unbox(left, above)?, self.unbox(right, above)?),
            (left, right) => return Ok(left.or(right)),
        };
        let (before, after) = (left.children.pop().flatten(), right.children[0].take());
        right.children[0] = self.join(before, after, left.height)?;
        left.entries.append(&mut right.entries);
        left.children.append(&mut right.children);
        Ok(left.into_child())
    }

    fn unfold(
        &mut self,
        node: &mut Node,
        place: Place<'_>,
        check: fn(&[u8]) -> Result<()>,
    ) -> Result<()> {
        node.entries.iter().try_for_each(|(key, _)| check(key))?;
        for (at, child) in node.children.iter_mut().enumerate() {
            if let Some(Child::Closed(cid)) = *child
                && let Some(block) = (self.source)(cid)?
            {
                let place = place.within(node.height, &node.entries, at);
                let mut opened = Node::decode(&block, place)?;
                self.unfold(&mut opened, place, check)?;
                *child = Some(Child::Checked(cid, Box::new(opened)));
            }
        }
        Ok(())
    }

    fn enter<'n>(
        &mut self,
        child: &'n mut Option<Child>,
        above: u8,
    ) -> Result<Option<&'n mut Node>> {
        if let Some(Child::Closed(cid)) = *child {
            *child = self.fetch(cid, Place::under(above))?.into_child();
        }
        Ok(if let Some(Child::Open(node) | Child::Checked(_, node)) = child {
            Some(node)
        } else {
            None
        })
    }

    fn unbox(&mut self, child: Child, above: u8) -> Result<Node> {
        match child {
            Child::Open(node) | Child::Checked(_, node) => Ok(*node),
            Child::Closed(cid) => self.fetch(cid, Place::under(above)),
        }
    }

    fn fetch(&mut self, cid: Cid, place: Place<'_>) -> Result<Node> {
        self.opened.push(cid);
        Node::decode(&(self.source)(cid)?.ok_or_else(|| Error::missing(cid))?, place)
    }
}
