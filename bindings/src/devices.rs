//! A member's own devices.

use std::sync::Arc;

use crate::convert::{mirrored, record};
use crate::error::Result;
use crate::kit::{Kit, given};
use crate::node::Node;

record! {
    /// One of this member's devices.
    DeviceInfo {
        /// Its id.
        id: String,
        /// Whether it is this one.
        current: bool,
        /// The device that linked it, unless the kit did.
        linked_by: Option<String>,
        /// Whether its link has not been used yet.
        pending: bool,
        /// Whether it has logged out, and waits to be removed.
        logged_out: bool,
    }
}

#[uniffi::export(async_runtime = "tokio")]
impl Node {
    /// This member's devices.
    pub async fn devices(&self) -> Result<Vec<DeviceInfo>> {
        mirrored(self.inner.devices().await)
    }

    /// Makes a secret link with which a further device joins. It works once this node has synced, and for 24 hours.
    ///
    /// With history, the new device also gets all that this one can read now. With the kit, it stands directly beneath the
    /// kit, which is the way on when links nest too deep.
    #[uniffi::method(default(with_history = false, kit = None))]
    pub async fn link_device(&self, with_history: bool, kit: Option<Arc<Kit>>) -> Result<String> {
        let link = match (given(&kit), with_history) {
            (Some(kit), _) => self.inner.link_device_with_kit(kit, with_history).await?,
            (None, true) => self.inner.link_device_with_history().await?,
            (None, false) => self.inner.link_device().await?,
        };
        Ok(link.to_string())
    }

    /// Removes a device from the directory and from every group. The devices that it linked go too, but for this one and
    /// those to keep. Removing one that this device did not link needs the kit.
    #[uniffi::method(default(keep = [], kit = None))]
    pub async fn remove_device(
        &self,
        device: &str,
        keep: Vec<String>,
        kit: Option<Arc<Kit>>,
    ) -> Result<()> {
        mirrored(self.inner.remove_device(device, &keep, given(&kit)).await)
    }

    /// Removes a stolen device, and voids what it wrote in one group after a fact of that group's journal. Sync first.
    /// Returns the members whom the thief had removed, and who are back.
    #[uniffi::method(default(keep = [], kit = None))]
    pub async fn remove_device_as_of(
        &self,
        device: &str,
        fact: &str,
        keep: Vec<String>,
        kit: Option<Arc<Kit>>,
    ) -> Result<Vec<String>> {
        mirrored(self.inner.remove_device_as_of(device, &keep, given(&kit), fact).await)
    }
}
