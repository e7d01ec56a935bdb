//! Consent, blocks, receipts and the profile: choices that hold on all of a member's devices.

use std::time::SystemTime;

use ampoule::GroupId;

use crate::convert::{Mirror, mirrored, record};
use crate::error::Result;
use crate::node::Node;

record! {
    /// A group that waits for this member's consent.
    Invitation {
        /// Its id.
        group: GroupId,
        /// The name that its founder gave it, or its id if that is not known.
        name: String,
        /// Who added this member.
        by: String,
        /// Whether it says that it is a direct conversation.
        direct: bool,
        /// When this device learnt of it.
        received: SystemTime,
    }
}

record! {
    /// How a member presents itself. Show it beside the member's identity, never in its place.
    MemberProfile {
        /// One line of at most 256 bytes.
        display_name: Option<String>,
        /// Its picture.
        picture: Option<Picture>,
    }
}

/// A small image. Its bytes are not checked, so decode them as untrusted input.
#[derive(Clone, uniffi::Record)]
pub struct Picture {
    /// Its media type, such as `image/jpeg`.
    pub media_type: String,
    /// The image, of at most 20 KiB.
    pub data: Vec<u8>,
}

#[uniffi::export(async_runtime = "tokio")]
impl Node {
    /// Whether being added to a group needs this member's consent.
    pub async fn asks_before_joining(&self) -> Result<bool> {
        mirrored(self.inner.asks_before_joining().await)
    }

    /// Chooses whether being added to a group needs consent. Turning it off accepts the invitations that wait.
    pub async fn set_asks_before_joining(&self, asks: bool) -> Result<()> {
        mirrored(self.inner.set_asks_before_joining(asks).await)
    }

    /// The invitations that wait for an answer.
    pub async fn invitations(&self) -> Result<Vec<Invitation>> {
        mirrored(self.inner.invitations().await)
    }

    /// Accepts the invitation with this name or id. The group can be used after the next sync.
    pub async fn accept(&self, group: &str) -> Result<Invitation> {
        mirrored(self.inner.accept(group).await)
    }

    /// Declines the invitation with this name or id. Nobody is told, and it can be accepted later.
    pub async fn decline(&self, group: &str) -> Result<Invitation> {
        mirrored(self.inner.decline(group).await)
    }

    /// Ignores an identity's invitations, and hides the direct conversation with it. It is not told. Returns its name as the
    /// directory has it.
    pub async fn block(&self, identity: &str) -> Result<String> {
        mirrored(self.inner.block(identity).await)
    }

    /// Lifts a block, and returns whether there was one.
    pub async fn unblock(&self, identity: &str) -> Result<bool> {
        mirrored(self.inner.unblock(identity).await)
    }

    /// The identities that this member has blocked.
    pub async fn blocked(&self) -> Result<Vec<String>> {
        mirrored(self.inner.blocked().await)
    }

    /// Whether marking a channel as read tells its members so. At first it does not.
    pub async fn sends_receipts(&self) -> Result<bool> {
        mirrored(self.inner.sends_receipts().await)
    }

    /// Chooses whether marking a channel as read tells its members so.
    pub async fn set_sends_receipts(&self, sends: bool) -> Result<()> {
        mirrored(self.inner.set_sends_receipts(sends).await)
    }

    /// This member's display name and picture.
    pub async fn profile(&self) -> Result<MemberProfile> {
        mirrored(self.inner.profile().await)
    }

    /// Sets or clears this member's display name, in all its groups.
    pub async fn set_display_name(&self, name: Option<String>) -> Result<MemberProfile> {
        mirrored(self.inner.change_profile(|profile| profile.display_name = name).await)
    }

    /// Sets or clears this member's picture, in all its groups.
    pub async fn set_picture(&self, picture: Option<Picture>) -> Result<MemberProfile> {
        let picture = picture.map(Picture::checked).transpose()?;
        mirrored(self.inner.change_profile(|profile| profile.picture = picture).await)
    }
}

impl Picture {
    pub(crate) fn checked(self) -> ampoule::Result<ampoule::Picture> {
        ampoule::Picture::new(&self.media_type, self.data)
    }
}

impl Mirror<ampoule::Picture> for Picture {
    fn mirror(picture: ampoule::Picture) -> Self {
        Self { media_type: picture.media_type().to_owned(), data: picture.bytes().to_vec() }
    }
}
