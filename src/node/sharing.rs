//! History for linked devices and new members.

use super::{Group, KitFile, Node};
use crate::{Link, Result};

impl Node {
    /// Like [`link_device`](Self::link_device), but the new device also gets all that this one can read now. That is
    /// encrypted for it, and left at the relay by the next sync, so this device need not stay online. The node does
    /// nothing else while it reads its history.
    pub async fn link_device_with_history(&self) -> Result<Link> {
        let cache = self.0.transfers.cache.clone();
        self.command(move |tx| tx.devices().link_device_with(None, Some(&cache))).await
    }

    /// Links a device directly beneath the kit, with or without history. It is the way on when links nest too deep. Only
    /// the kit can remove such a device, so a link that goes unused stays listed until then.
    pub async fn link_device_with_kit(&self, kit: &KitFile, with_history: bool) -> Result<Link> {
        let ((_, authority), cache) =
            (kit.unlock().await?, with_history.then(|| self.0.transfers.cache.clone()));
        self.command(move |tx| tx.devices().link_device_with(Some(&authority), cache.as_ref()))
            .await
    }
}

impl Group {
    /// Whether whoever adds a member also lets it read earlier messages.
    pub async fn shares_history(&self) -> Result<bool> {
        self.query(|tx, id| tx.sharing().shares_history(id)).await
    }

    /// Turns that on or off, as an admin may. It takes effect at the next sync, and only messages that are sent after
    /// that are ever shared. A newcomer gets none that is deleted, withdrawn or expired.
    pub async fn set_shares_history(&self, shares: bool) -> Result<()> {
        self.command(move |tx, id| tx.sharing().set_shares_history(id, shares)).await
    }
}
