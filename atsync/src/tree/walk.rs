//! Visiting a whole tree in pre-order, which checks all of it and holds one path at a time.

use super::node::{Child, Node, Place};
use crate::{Cid, Result};

pub(crate) trait Walker {
    fn node(&mut self, cid: Cid) -> Result<Vec<u8>>;

    fn record(&mut self, key: &[u8], cid: Cid) -> Result<()>;
}

pub(crate) fn walk(root: Cid, walker: &mut impl Walker) -> Result<()> {
    descend(root, Place::default(), walker)
}

/// Each step down lowers the height and narrows the range of keys. So the recursion ends, and meets no node twice.
fn descend(cid: Cid, place: Place<'_>, walker: &mut impl Walker) -> Result<()> {
    let node = Node::decode(&walker.node(cid)?, place)?;
    for (at, child) in node.children.iter().enumerate() {
        if let Some(Child::Closed(child)) = child {
            descend(*child, place.within(node.height, &node.entries, at), walker)?;
        }
        if let Some((key, value)) = node.entries.get(at) {
            walker.record(key, *value)?;
        }
    }
    Ok(())
}
