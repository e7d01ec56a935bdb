//! Handing a group on: to another admin, or to a new journal.

use super::{Group, KitFile};
use crate::{GroupId, Renewal, Result};

impl Group {
    /// Proposes a successor: a new journal with the same name, policy and channels, and with the members who are still
    /// in the organisation. This member is its founder. Sync first.
    ///
    /// That hands the group over, gets rid of a founder who has gone, or leaves a large log behind. Nobody follows until
    /// it is [approved](Self::approve_renewal). Without `force` it fails if [some devices](Self::outdated_members)
    /// would stay behind.
    ///
    /// ```no_run
    /// # async fn example(team: ampoule::Group, founders_kit: ampoule::KitFile) -> ampoule::Result<()> {
    /// let renewal = team.propose_renewal(false).await?;
    /// team.approve_renewal(renewal.successor, Some(&founders_kit)).await?;
    /// team.general().send("The same handles go on working.").await?;
    /// # Ok(())
    /// # }
    /// ```
    pub async fn propose_renewal(&self, force: bool) -> Result<Renewal> {
        self.command(move |tx, id| tx.renewals().propose(id, force)).await
    }

    /// Proposes a successor and approves it with the founder's kit, so that every device follows.
    pub async fn renew(&self, kit: &KitFile, force: bool) -> Result<Renewal> {
        let (_, authority) = kit.unlock().await?;
        self.command(move |tx, id| tx.renewals().renew(id, &authority, force)).await
    }

    /// The successors that have been proposed. Show the user their founders and members before approving one.
    pub async fn renewals(&self) -> Result<Vec<Renewal>> {
        self.query(|tx, id| tx.renewals().proposed(id)).await
    }

    /// Approves a successor, which this member's devices then follow for good.
    ///
    /// The others follow by themselves if `kit` is the founder's. If the founder has left or is no longer in the
    /// organisation, they do once more than half of the most senior admins have approved.
    pub async fn approve_renewal(&self, successor: GroupId, kit: Option<&KitFile>) -> Result<()> {
        let authority = match kit {
            Some(kit) => Some(kit.unlock().await?.1),
            None => None,
        };
        self.command(move |tx, id| tx.renewals().approve(id, successor, authority.as_ref())).await
    }

    /// Whether this member is the only admin, and others would stay if it left. Ask before [leaving](Self::leave) then.
    pub async fn is_last_admin(&self) -> Result<bool> {
        self.query(|tx, id| tx.inspector().is_last_admin(id)).await
    }

    /// Makes a member an admin and leaves, both or neither.
    pub async fn hand_over(&self, identity: &str) -> Result<()> {
        let identity = identity.to_owned();
        self.command(move |tx, id| tx.membership().hand_over(id, &identity)).await
    }
}
