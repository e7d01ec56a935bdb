//! A node that fetches of the directory only the people that it meets.

use super::Node;
use crate::Result;

impl Node {
    /// Whether this device fetches the directory [on demand](crate::Home::directory_on_demand).
    pub async fn has_directory_on_demand(&self) -> Result<bool> {
        self.query(|tx| Ok(tx.directory().is_on_demand())).await
    }

    /// Ends that: it fetches the whole directory now, and keeps it.
    pub async fn fetch_whole_directory(&self) -> Result<()> {
        self.command(|tx| tx.directory().set_on_demand(false)).await?;
        self.network_changed();
        self.sync_over(Default::default()).await.map(drop)
    }

    /// Fetches those of `names` that this device has not met, which takes the relay.
    pub(crate) async fn meet(&self, names: &[impl AsRef<str>]) -> Result<()> {
        let names: Vec<_> = names.iter().map(|name| name.as_ref().to_owned()).collect();
        let names = self.query(move |tx| tx.directory().unfetched(&names)).await?;
        if !names.is_empty() {
            self.command(move |tx| tx.directory().want(&names)).await?;
            self.sync_over(Default::default()).await?;
        }
        Ok(())
    }
}
