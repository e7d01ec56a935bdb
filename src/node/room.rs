//! Giving room back to the file system, which has to work when there is none left.

use super::{Group, Node};
use crate::engine::Device;
use crate::shell::Folder;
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
        let (folder, transfers) = (self.0.folder.clone(), &self.0.transfers);
        let room = || -> Result<u64> {
            let cached = transfers.cache.list()?.iter().map(|file| file.len).sum::<u64>();
            Ok(cached + self.0.folder.as_ref().map_or(0, Folder::room_of_databases))
        };
        let before = room()?;
        // On a full disk, deleting cached files first may free the room that `work` needs.
        let _ = transfers.trim(true).await;
        let shrink = self.0.driver.call(move |device| {
            let _lent = folder.as_ref().map(Folder::lend_reserve);
            folder.iter().for_each(|folder| drop(std::fs::remove_file(folder.damaged())));
            let value = work(device)?;
            device.compact().map(|()| value)
        });
        let value = shrink.await?;
        transfers.trim(true).await?;
        Ok((value, before.saturating_sub(room()?)))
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
