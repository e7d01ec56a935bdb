//! A node of the tree: its encoding, and all that can be checked of it where it stands.

use serde::Deserialize;
use sha2::{Digest, Sha256};

use crate::cbor::Encoder;
use crate::{Cid, Error, Result, TreeFault, cbor};

/// The greatest height. Finding a key with a greater one takes 2^50 hashes.
const MAX_HEIGHT: u8 = 24;

/// The most entries in a node. An honest node has four on average, and this many with a chance of 2^-212.
const MAX_WIDTH: usize = 512;

const MAX_KEY_LEN: usize = 1024;

/// Keys and values, with a subtree before, between and after them.
#[derive(Debug)]
pub(crate) struct Node {
    pub(super) height: u8,
    pub(super) entries: Vec<(Vec<u8>, Cid)>,
    /// One more than there are entries.
    pub(super) children: Vec<Option<Child>>,
}

#[derive(Debug)]
pub(super) enum Child {
    Closed(Cid),
    Open(Box<Node>),
    /// It has been checked, and not changed since.
    Checked(Cid, Box<Node>),
}

/// The height and the range of keys that a node's ancestors require of it. The default, for the root, requires nothing.
#[derive(Clone, Copy, Default)]
pub(super) struct Place<'a> {
    pub(super) height: Option<u8>,
    above: Option<&'a [u8]>,
    below: Option<&'a [u8]>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Stored<'a> {
    #[serde(borrow)]
    e: Vec<Entry<'a>>,
    #[serde(deserialize_with = "cbor::nullable")]
    l: Option<Cid>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Entry<'a> {
    #[serde(with = "serde_bytes")]
    k: &'a [u8],
    p: usize,
    #[serde(deserialize_with = "cbor::nullable")]
    t: Option<Cid>,
    v: Cid,
}

impl Node {
    /// A node with no entries, which only fills the level `height` above `child`.
    pub(super) fn above(height: u8, child: Option<Child>) -> Self {
        Self { height, entries: Vec::new(), children: vec![child] }
    }

    pub(super) fn decode(block: &[u8], place: Place<'_>) -> Result<Self> {
        let stored: Stored<'_> = cbor::decode(block, "a tree node")?;
        if stored.e.len() > MAX_WIDTH {
            return Err(TreeFault::TooWide.into());
        } else if stored.shortest_len() != block.len() {
            return Err(Error::Malformed("a tree node"));
        }
        let Stored { e, l } = stored;
        let links = || [l].into_iter().chain(e.iter().map(|entry| entry.t));
        if !links().flatten().all(|link| link.is_structural()) {
            return Err(Error::Malformed("a link to a tree node"));
        }
        let (mut entries, mut height) =
            (Vec::<(Vec<u8>, Cid)>::with_capacity(e.len()), place.height);
        for entry in &e {
            let before = entries.last().map_or(&[][..], |(key, _)| key);
            let key = [before.get(..entry.p).ok_or(TreeFault::Prefix)?, entry.k].concat();
            let own = height_of(&key)?;
            if *key <= *before
                || place.above >= Some(&key)
                || place.below.is_some_and(|it| *it <= *key)
            {
                return Err(TreeFault::Order.into());
            } else if common_prefix(before, &key) != entry.p {
                return Err(TreeFault::Prefix.into());
            } else if *height.get_or_insert(own) != own {
                return Err(TreeFault::Height.into());
            }
            entries.push((key, entry.v));
        }
        // Only the root of the empty tree has neither an entry nor a subtree.
        if entries.is_empty() && l.is_some() != height.is_some() {
            return Err(TreeFault::EmptyNode.into());
        } else if height == Some(0) && links().any(|link| link.is_some()) {
            return Err(TreeFault::TooDeep.into());
        }
        let children = links().map(|link| link.map(Child::Closed)).collect();
        Ok(Self { height: height.unwrap_or(0), entries, children })
    }

    /// Encodes it and the open nodes below it. `visit` gets each, children first.
    pub(super) fn seal(&self, visit: &mut dyn FnMut(Cid, Vec<u8>)) -> Result<Cid> {
        if self.entries.len() > MAX_WIDTH {
            return Err(TreeFault::TooWide.into());
        }
        let mut link = |at: usize| match &self.children[at] {
            Some(Child::Open(node)) => node.seal(visit).map(Some),
            Some(Child::Closed(cid) | Child::Checked(cid, _)) => Ok(Some(*cid)),
            None => Ok(None),
        };
        let (left, mut before) = (link(0)?, &[][..]);
        let mut out = Encoder::new(128 * self.entries.len() + 64);
        out.map(2).text("e").array(self.entries.len());
        for (at, (key, value)) in self.entries.iter().enumerate() {
            let p = common_prefix(std::mem::replace(&mut before, key), key);
            out.map(4).text("k").bytes(&key[p..]).text("p").number(p);
            out.text("t").link(link(at + 1)?.as_ref()).text("v").link(Some(value));
        }
        out.text("l").link(left.as_ref());
        let block = out.finish();
        let cid = Cid::of(&block);
        visit(cid, block);
        Ok(cid)
    }

    /// The entry that has `key`, or the subtree that spans it.
    pub(super) fn find(&self, key: &[u8]) -> Result<usize, usize> {
        self.entries.binary_search_by(|(held, _)| held.as_slice().cmp(key))
    }

    /// A node with nothing in or below it is left out of the tree.
    pub(super) fn into_child(self) -> Option<Child> {
        let is_void = self.entries.is_empty() && self.children[0].is_none();
        (!is_void).then(|| Child::Open(Box::new(self)))
    }
}

impl Stored<'_> {
    /// The length of the node's shortest encoding. The CBOR library accepts keys of indefinite length,
    /// which would give a node a second encoding. That one is longer, so comparing lengths detects it.
    fn shortest_len(&self) -> usize {
        let head =
            |number: usize| [0, 24, 256, 65_536, 65_536].iter().filter(|it| number >= **it).count();
        let bytes = |len: usize| head(len) + len;
        let link = |cid: Option<Cid>| cid.map_or(1, |cid| 2 + bytes(cid.as_link().len()));
        let entry = |it: &Entry<'_>| {
            1 + 4 * 2 + bytes(it.k.len()) + head(it.p) + link(it.t) + link(Some(it.v))
        };
        1 + 2 * 2 + head(self.e.len()) + self.e.iter().map(entry).sum::<usize>() + link(self.l)
    }
}

impl<'a> Place<'a> {
    /// The place of the child at index `at` of a node that has this place, `height` and `entries`.
    pub(super) fn within(self, height: u8, entries: &'a [(Vec<u8>, Cid)], at: usize) -> Self {
        let key = |at: usize| entries.get(at).map(|(key, _)| key.as_slice());
        Self {
            height: Some(height.saturating_sub(1)),
            above: at.checked_sub(1).and_then(key).or(self.above),
            below: key(at).or(self.below),
        }
    }

    /// The place of any child of a node of this height. It has no bounds, so the tree's order must be
    /// known to be sound.
    pub(super) fn under(height: u8) -> Self {
        Self::default().within(height, &[], 0)
    }
}

/// A key's height: half the number of leading zero bits in its hash.
#[doc(hidden)]
pub fn height_of(key: &[u8]) -> Result<u8> {
    if key.len() > MAX_KEY_LEN {
        return Err(Error::TooLarge("a key of the tree"));
    }
    let hash = Sha256::digest(key);
    let height = u64::from_be_bytes(std::array::from_fn(|at| hash[at])).leading_zeros() as u8 / 2;
    if height > MAX_HEIGHT { Err(TreeFault::TooDeep.into()) } else { Ok(height) }
}

/// How many leading bytes two keys share.
#[doc(hidden)]
pub fn common_prefix(a: &[u8], b: &[u8]) -> usize {
    a.iter().zip(b).take_while(|(a, b)| a == b).count()
}
