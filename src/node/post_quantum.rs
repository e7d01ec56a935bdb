//! Post-quantum confidentiality: whether a group has it, requiring it, and bringing an earlier kit along.

use super::{Group, KitFile, Node};
use crate::{PostQuantum, Result};

impl Node {
    /// Publishes the post-quantum key of a kit that the first release has made. The kit's file stays as it is. Returns false
    /// if the key was published already, as that of any later kit is.
    pub async fn upgrade_kit(&self, kit: &KitFile) -> Result<bool> {
        let (_, authority) = kit.unlock().await?;
        self.command(move |tx| tx.recovery().upgrade_kit(&authority)).await
    }
}

impl Group {
    /// Whether the group is post-quantum, and who holds it back.
    pub async fn post_quantum(&self) -> Result<PostQuantum> {
        self.query(|tx, id| tx.groups().post_quantum(id)).await
    }

    /// Requires post-quantum keys, as an admin may, or goes back to preferring them. Where they are required, adding a
    /// member without them fails, and nothing is sealed for a seat that lacks one.
    ///
    /// Requiring them fails with [`NotYet`](crate::ErrorKind::NotYet) while a member lacks one.
    pub async fn set_requires_post_quantum(&self, is_required: bool) -> Result<()> {
        self.command(move |tx, id| tx.groups().require_post_quantum(id, is_required)).await
    }
}
