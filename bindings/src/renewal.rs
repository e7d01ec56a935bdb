//! Moving a group to a new journal.

use std::sync::Arc;

use ampoule::GroupId;

use crate::convert::{mirrored, record};
use crate::error::Result;
use crate::group::{Group, PostQuantum};
use crate::kit::{Kit, given};
use crate::members::Member;

record! {
    /// A successor that a member has proposed for a group.
    Renewal {
        /// The id that the group would have.
        successor: GroupId,
        /// Who has proposed it. That member is its founder, whom nobody can remove.
        proposer: String,
        /// Its members. All admins but the founder are of one rank.
        members: Vec<Member>,
        /// The present members that it lacks.
        left_out: Vec<String>,
        /// The members who have approved it.
        approvals: Vec<String>,
        /// Whether it is post-quantum, and requires that.
        post_quantum: PostQuantum,
    }
}

#[uniffi::export(async_runtime = "tokio")]
impl Group {
    /// Proposes a successor, of which this member is the founder. Nobody follows until it is approved. Unless it is forced,
    /// it fails if some devices would stay behind.
    #[uniffi::method(default(force = false))]
    pub async fn propose_renewal(&self, force: bool) -> Result<Renewal> {
        mirrored(self.0.propose_renewal(force).await)
    }

    /// Proposes a successor and approves it with the founder's kit, so that every device follows.
    #[uniffi::method(default(force = false))]
    pub async fn renew(&self, kit: &Kit, force: bool) -> Result<Renewal> {
        mirrored(self.0.renew(&kit.0, force).await)
    }

    /// The successors that have been proposed. Show the user their founders and members before approving one.
    pub async fn renewals(&self) -> Result<Vec<Renewal>> {
        mirrored(self.0.renewals().await)
    }

    /// Approves a successor, which this member's devices then follow for good. With the founder's kit, all others do too.
    #[uniffi::method(default(kit = None))]
    pub async fn approve_renewal(&self, successor: GroupId, kit: Option<Arc<Kit>>) -> Result<()> {
        mirrored(self.0.approve_renewal(successor, given(&kit)).await)
    }
}
