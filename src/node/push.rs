//! Being woken by Web Push, and knowing what to show then.

use super::{Group, Node, Place};
use crate::engine::Device;
use crate::shell::blocking;
use crate::{ErrorKind, Home, Notification, PushSubscription, Remedy, Result};

/// The size of the database's cache in a process that only takes a push.
const BRIEF_CACHE_LEN: usize = 1024 * 1024;

impl Node {
    /// The relay's public VAPID key in base64url, which a push service asks for when it makes a subscription. The first call syncs.
    pub async fn push_key(&self) -> Result<String> {
        if let Some(key) = self.command(|tx| tx.push().key()).await? {
            return Ok(key);
        }
        self.sync_messages().await?;
        let key = self.command(|tx| tx.push().key()).await?;
        key.ok_or_else(|| {
            ErrorKind::Refused.because("the relay sends no pushes; ask the operator to upgrade it")
        })
    }

    /// Has the relay wake this device through `subscription` when a message comes that it has not fetched, or with `None` no
    /// longer. The relay hears of it with the next sync.
    pub async fn set_push_subscription(
        &self,
        subscription: Option<PushSubscription>,
    ) -> Result<()> {
        self.command(|tx| tx.push().subscribe(subscription)).await
    }

    /// That subscription. It is gone after a notice of the kind [`PushEnded`](crate::NoticeKind::PushEnded).
    pub async fn push_subscription(&self) -> Result<Option<PushSubscription>> {
        self.query(|tx| tx.push().subscription()).await
    }

    /// Syncs, and returns what is to be shown: the unread messages and the invitations that have come since the last such call
    /// by any process, but for those of muted conversations. There are at most 100, oldest first.
    ///
    /// If the sync fails, it still returns what another process has fetched, and fails only if there is nothing.
    pub async fn notifications(&self) -> Result<Vec<Notification>> {
        let synced = self.sync_over(Default::default()).await;
        match self.command(|tx| tx.push().take_notifications()).await? {
            none if none.is_empty() => synced.map(|_| none),
            some => Ok(some),
        }
    }

    /// Turns a push into what is to be shown, in a process that has no node, such as a notification extension. It opens the home
    /// with little memory, gets the [`notifications`](Self::notifications), and closes it again.
    pub async fn receive_push(home: impl Into<Home>) -> Result<Vec<Notification>> {
        let mut folder = home.into().folder().await?;
        folder.cache_len = BRIEF_CACHE_LEN;
        let platform = folder.existing().map_err(|error| error.with_remedy(Remedy::Join))?;
        let node =
            Self::start(blocking(|| Device::open(platform)).await?, Place::Brief(&folder)).await?;
        let notifications = node.notifications().await;
        // The notifications have been taken, and must not be lost to a failure in tidying up.
        let _ = node.close().await;
        notifications
    }
}

impl Group {
    /// Whether this member has muted it.
    pub async fn is_muted(&self) -> Result<bool> {
        self.query(|tx, id| tx.settings().is_muted(id)).await
    }

    /// Mutes it on all of this member's devices, or ends that. Its messages then wake no device and make no notifications. They
    /// still arrive, and count as unread.
    pub async fn set_muted(&self, is_muted: bool) -> Result<()> {
        self.command(move |tx, id| tx.settings().set_muted(id, is_muted)).await
    }
}
