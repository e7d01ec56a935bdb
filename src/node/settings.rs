//! Consent, blocks and receipts: choices that hold on all of a member's devices, and come back with its kit.

use super::Node;
use crate::{Invitation, Result};

impl Node {
    /// Whether being added to a group needs this member's consent. At first it does not.
    pub async fn asks_before_joining(&self) -> Result<bool> {
        self.query(|tx| tx.settings().asks_before_joining()).await
    }

    /// Chooses that. Of a group that waits, only the invitation is fetched from the relay. Turning it off accepts
    /// those that wait.
    pub async fn set_asks_before_joining(&self, asks: bool) -> Result<()> {
        self.command(move |tx| tx.settings().set_asks_before_joining(asks)).await
    }

    /// The invitations that wait for an answer.
    pub async fn invitations(&self) -> Result<Vec<Invitation>> {
        self.query(|tx| tx.consent().invitations()).await
    }

    /// Accepts the invitation with this name or id. The group can be used after the next [`sync`](Self::sync).
    pub async fn accept(&self, group: &str) -> Result<Invitation> {
        let group = group.to_owned();
        self.command(move |tx| tx.consent().answer(&group, true)).await
    }

    /// Declines it. Nobody is told, and the group's members still see this one in their roster. It can be accepted later.
    pub async fn decline(&self, group: &str) -> Result<Invitation> {
        let group = group.to_owned();
        self.command(move |tx| tx.consent().answer(&group, false)).await
    }

    /// Blocks an identity: its invitations are ignored, and the direct conversation with it is hidden and not fetched.
    /// It is not told. What it writes in other groups is still shown. Returns its name as the directory has it.
    pub async fn block(&self, identity: &str) -> Result<String> {
        self.meet(&[identity]).await?;
        let identity = identity.to_owned();
        self.command(move |tx| tx.settings().block(&identity)).await
    }

    /// Lifts a block, and returns whether there was one.
    pub async fn unblock(&self, identity: &str) -> Result<bool> {
        let identity = identity.to_owned();
        self.command(move |tx| tx.settings().unblock(&identity)).await
    }

    /// The identities that this member has blocked.
    pub async fn blocked(&self) -> Result<Vec<String>> {
        self.query(|tx| tx.settings().blocked()).await
    }

    /// Whether marking a channel as read tells its members so. At first it does not.
    pub async fn sends_receipts(&self) -> Result<bool> {
        self.query(|tx| tx.settings().sends_receipts()).await
    }

    /// Chooses whether marking a channel as read tells its members so.
    pub async fn set_sends_receipts(&self, sends: bool) -> Result<()> {
        self.command(move |tx| tx.settings().set_sends_receipts(sends)).await
    }
}
