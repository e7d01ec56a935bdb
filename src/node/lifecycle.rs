//! A node's life on a phone: going to the background, coming back, and logging out.

use std::time::Duration;

use super::Node;
use crate::shell::blocking;
use crate::{ErrorKind, Logout, Remedy, Result};

impl Node {
    /// Lets go of every socket and file lock. Call it before the system suspends the app.
    ///
    /// All handles stay valid. Until [`resume`](Self::resume), their calls wait, and so do syncs and transfers that were under
    /// way. Only [`close`](Self::close) works meanwhile.
    pub async fn suspend(&self) -> Result<()> {
        self.0.is_suspended.send_replace(true);
        self.servers().values_mut().for_each(|serving| *serving = None);
        self.0.driver.suspend().await
    }

    /// Opens the home again, takes in what other processes have done, and connects and [serves](Self::serve) as before.
    pub async fn resume(&self) -> Result<()> {
        self.0.driver.resume();
        self.0.is_suspended.send_if_modified(std::mem::take);
        let stopped: Vec<_> =
            self.servers().extract_if(.., |_, serving| serving.is_none()).collect();
        for (address, _) in stopped {
            self.serve(&address.to_string()).await?;
        }
        self.query(|_| Ok(())).await
    }

    /// Changes the home's [patience](crate::Home::patience). Any thread may call it.
    pub fn set_patience(&self, patience: Duration) {
        self.0.folder.iter().for_each(|folder| folder.patience.set(patience));
    }

    /// Whether this device is known to have been [removed](crate::Event::DeviceRemoved).
    pub async fn is_removed(&self) -> Result<bool> {
        self.query(|tx| Ok(tx.devices().is_removed())).await
    }

    /// Sends what is queued, takes this device out of the organisation, closes the node and wipes its home.
    ///
    /// It needs the relay. If it fails, nothing is wiped. Call it again, since the device may be unable to send by then. [`Home::wipe`](crate::Home::wipe)
    /// works without the relay.
    pub async fn log_out(&self) -> Result<Logout> {
        self.sync_unless_removed().await?;
        let logout = self.command(|tx| tx.devices().log_out()).await?;
        self.sync_unless_removed().await?;
        self.command(|tx| tx.devices().check_logout_taken()).await?;
        // Erasing is of no use now, and so neither is its failure.
        let _ = self.clone().close().await;
        let folder = self.0.folder.clone();
        blocking(move || folder.map_or(Ok(()), |folder| folder.wipe())).await?;
        Ok(logout)
    }

    async fn sync_unless_removed(&self) -> Result<()> {
        match self.sync().await {
            Err(error) if error.kind() == ErrorKind::UnknownDevice && self.is_removed().await? => {
                Ok(())
            }
            synced => synced.map(drop).map_err(|error| error.with_remedy(Remedy::WipeHome)),
        }
    }
}
