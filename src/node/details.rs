//! A group's title, description and picture, its members' profiles, and read receipts.

use super::{Channel, Group, Node, guest};
use crate::{GroupDetails, MemberProfile, ProfiledMember, Receipt, Result};

impl Group {
    /// Its title, description and picture, as its members share them. A late joiner has them too.
    pub async fn details(&self) -> Result<GroupDetails> {
        self.query(|tx, id| tx.details().of_group(id)).await
    }

    /// Changes them, as admins and writers may, and returns the result. A blank text clears its field. If two members
    /// change one field at once, all devices pick the same.
    pub async fn change_details(
        &self,
        change: impl FnOnce(&mut GroupDetails) + Send + 'static,
    ) -> Result<GroupDetails> {
        self.command(|tx, id| guest::change(change, |change| tx.details().change(id, change))).await
    }

    /// Its members, each with its display name and picture.
    pub async fn profiles(&self) -> Result<Vec<ProfiledMember>> {
        self.query(|tx, id| tx.details().profiles(id)).await
    }
}

impl Channel {
    /// How far the other members have read it, for those who [send receipts](Node::set_sends_receipts).
    pub async fn receipts(&self) -> Result<Vec<Receipt>> {
        let channel = self.id();
        self.group()
            .query(move |tx, id| {
                let (group, channel) = tx.messages().destination(id, channel);
                tx.details().receipts(group, channel)
            })
            .await
    }
}

impl Node {
    /// This member's display name and picture.
    pub async fn profile(&self) -> Result<MemberProfile> {
        self.query(|tx| tx.settings().profile()).await
    }

    /// Changes them in all of this member's groups, and returns the result.
    pub async fn change_profile(
        &self,
        change: impl FnOnce(&mut MemberProfile) + Send + 'static,
    ) -> Result<MemberProfile> {
        self.command(|tx| guest::change(change, |change| tx.settings().change_profile(change)))
            .await
    }
}
