//! Checking that the relay shows everyone the same keys.

use super::Node;
use crate::{Result, Transparency};

impl Node {
    /// What this device's checks of key transparency have found so far. As it syncs, it checks its own
    /// record and those of the people it adds, and compares commits with the members of its groups. Each
    /// finding is also a [notice](crate::NoticeKind::Transparency).
    pub async fn transparency(&self) -> Result<Transparency> {
        self.query(|tx| tx.transparency().report()).await
    }

    /// Checks this member's record and those of `identities` at the relay now, and tells every group
    /// which commit the relay has shown.
    pub async fn audit(
        &self,
        identities: impl IntoIterator<Item = impl Into<String>>,
    ) -> Result<Transparency> {
        let names =
            identities.into_iter().map(|name| crate::name::checked("an identity's", &name.into()));
        let names = names.collect::<Result<Vec<_>>>()?;
        self.command(move |tx| tx.transparency().doubt_records(&names)).await?;
        self.sync().await?;
        self.command(|tx| tx.transparency().tell_all_groups()).await?;
        self.sync().await?;
        self.transparency().await
    }

    /// Forgets the discrepancies found so far, such as those that a restored relay explains.
    pub async fn dismiss_discrepancies(&self) -> Result<()> {
        self.command(|tx| tx.transparency().dismiss_discrepancies()).await
    }
}
