//! Who is in a group.

use ampoule::{MemberId, Role};

use crate::convert::{mirrored, plain_enum, record};
use crate::error::Result;
use crate::group::Group;
use crate::settings::MemberProfile;

plain_enum! {
    /// What a member may do.
    Role {
        /// Reads.
        Reader,
        /// Also sends and creates channels.
        Writer,
        /// Also adds, removes and sets the policy.
        Admin,
    }
}

record! {
    /// A member of a group.
    Member {
        /// Its identity, written as a message's sender is.
        identity: String,
        /// Its role.
        role: Role,
        /// Its id.
        id: MemberId,
    }
}

record! {
    /// A member of a group, with its profile.
    ProfiledMember {
        /// Its identity, written as a message's sender is.
        identity: String,
        /// Its id.
        id: MemberId,
        /// Its profile, which is empty unless it has set one.
        profile: MemberProfile,
    }
}

#[uniffi::export(async_runtime = "tokio")]
impl Group {
    /// Its members, most senior first.
    pub async fn members(&self) -> Result<Vec<Member>> {
        mirrored(self.0.status().await.map(|status| status.members))
    }

    /// Its members, each with its display name and picture.
    pub async fn profiles(&self) -> Result<Vec<ProfiledMember>> {
        mirrored(self.0.profiles().await)
    }

    /// Adds identities, or raises their role, and returns those for whom that has changed anything. Meeting someone for the
    /// first time takes the relay.
    pub async fn add(&self, identities: Vec<String>, role: Role) -> Result<Vec<String>> {
        mirrored(self.0.add(identities, role).await)
    }

    /// Removes members whom this member outranks. Sync first: anything they wrote that this device does not hold is withdrawn
    /// everywhere.
    pub async fn remove(&self, identities: Vec<String>) -> Result<()> {
        mirrored(self.0.remove(identities).await)
    }

    /// Raises or lowers a member's role, and returns whether that has changed it.
    pub async fn set_role(&self, identity: &str, role: Role) -> Result<bool> {
        mirrored(self.0.set_role(identity, role).await)
    }

    /// Leaves the group, with all of this member's devices. History stays readable here.
    pub async fn leave(&self) -> Result<()> {
        mirrored(self.0.leave().await)
    }

    /// Whether this member is the only admin, and others would stay if it left. Offer to hand the group over then.
    pub async fn is_last_admin(&self) -> Result<bool> {
        mirrored(self.0.is_last_admin().await)
    }

    /// Makes a member an admin and leaves, both or neither.
    pub async fn hand_over(&self, identity: &str) -> Result<()> {
        mirrored(self.0.hand_over(identity).await)
    }

    /// The members who have a device that cannot show edits, deletions, reactions and attachments.
    pub async fn outdated_members(&self) -> Result<Vec<String>> {
        mirrored(self.0.outdated_members().await)
    }
}
