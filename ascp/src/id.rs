//! Ids that are derived from their declarations, so that another signer's declaration of the same id ranks lower.
//!
//! Such an id is a UUID of version 7 whose last 62 bits are a hash of its first 64, its signer and its node.

use sha2::{Digest, Sha256};
use uuid::Uuid;

use crate::Node;

/// `random`, with its last 62 bits replaced by that hash.
pub(crate) fn derive(random: Uuid, signer: Uuid, node: &Node) -> Uuid {
    let mut bytes = random.into_bytes();
    let hash = Sha256::new().chain_update(&bytes[..8]).chain_update(signer);
    let hash = hash.chain_update(format!("{}\0{}\0{}", node.kind, node.label, node.payload));
    bytes[8..].copy_from_slice(&hash.finalize()[..8]);
    uuid::Builder::from_bytes(bytes).with_variant(uuid::Variant::RFC4122).into_uuid()
}

pub(crate) fn is_of(id: Uuid, signer: Uuid, node: &Node) -> bool {
    derive(id, signer, node) == id
}
