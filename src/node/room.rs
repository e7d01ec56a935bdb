//! Giving room back to the file system, which has to work when there is none left.

use super::{Group, Node};
use crate::engine::Device;
use crate::{Collected, Result};

impl Node {
    /// Collects and erases what is due, now, and gives the free room back to the file system. Other processes on the home
    /// wait meanwhile. An open node also erases by itself.
    pub async fn collect(&self) -> Result<Collected> {
        let (mut collected, bytes_freed) = self.free_room(Device::collect).await?;
        collected.bytes_freed = bytes_freed;
        Ok(collected)
    }

    /// Runs `work` and then a compaction, with the home's reserve lent to them. Also returns the bytes that this frees.
    async fn free_room<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Device) -> Result<T> + Send + 'static,
    ) -> Result<(T, u64)> {
        let folder = self.0.folder.clone();
        let shrink = self.0.driver.call(move |device| {
            let room = || folder.as_ref().map_or(0, |folder| folder.room_of_database());
            let (before, _lent) = (room(), folder.as_ref().map(|folder| folder.lend_reserve()));
            folder.iter().for_each(|folder| drop(std::fs::remove_file(folder.damaged())));
            let value = work(device)?;
            device.compact().map(|()| (value, before.saturating_sub(room())))
        });
        // Trimming comes first too, since it may be all that frees room.
        let trimmed = self.0.transfers.trim(true).await.unwrap_or(0);
        let (value, freed) = shrink.await?;
        Ok((value, trimmed + freed + self.0.transfers.trim(true).await?))
    }
}

impl Group {
    /// Deletes all that this device has of a group that it is no longer in: its log, history, events, keys and
    /// attachments. Returns by how many bytes the home has shrunk. This member's other devices keep their copies.
    pub async fn forget(self) -> Result<u64> {
        let group = self.id();
        Ok(self.node().free_room(move |device| device.forget(group)).await?.1)
    }
}
