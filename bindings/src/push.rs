//! Being woken by Web Push, and knowing what to show then.

use std::sync::Arc;

use ampoule::{ChannelId, GroupId};

use crate::convert::{mirrored, record};
use crate::error::Result;
use crate::home::Home;
use crate::message::Message;
use crate::node::Node;

/// Where a push service takes messages for one device, and the keys to encrypt them to.
#[derive(uniffi::Object)]
pub struct PushSubscription(ampoule::PushSubscription);

record! {
    /// Something to show the user after a push.
    PushNotification from Notification {
        /// The conversation's id.
        group: GroupId,
        /// Its title.
        title: String,
        /// Whether it is a direct conversation.
        is_direct: bool,
        /// The message's channel.
        channel: ChannelId,
        /// An unread message of another member. There is none for an invitation.
        message: Option<Message>,
        /// Who has added this member, if it is an invitation that waits.
        invited_by: Option<String>,
    }
}

#[uniffi::export]
impl PushSubscription {
    /// From the three values that a push service gives. The last two are in base64url.
    #[uniffi::constructor]
    pub fn new(endpoint: &str, p256dh: &str, auth: &str) -> Result<Self> {
        Ok(Self(ampoule::PushSubscription::new(endpoint, p256dh, auth)?))
    }

    /// The URL of the push resource.
    pub fn endpoint(&self) -> String {
        self.0.endpoint().to_owned()
    }
}

#[uniffi::export(async_runtime = "tokio")]
impl Node {
    /// The relay's public VAPID key in base64url, which a push service asks for. The first call syncs.
    pub async fn push_key(&self) -> Result<String> {
        mirrored(self.inner.push_key().await)
    }

    /// Has the relay wake this device when a message comes that it has not fetched, or ends that. The relay hears of it with
    /// the next sync.
    pub async fn set_push_subscription(
        &self,
        subscription: Option<Arc<PushSubscription>>,
    ) -> Result<()> {
        mirrored(self.inner.set_push_subscription(subscription.map(|it| it.0.clone())).await)
    }

    /// This device's subscription. It is gone after a notice that the relay has ended it.
    pub async fn push_subscription(&self) -> Result<Option<Arc<PushSubscription>>> {
        Ok(self.inner.push_subscription().await?.map(|it| Arc::new(PushSubscription(it))))
    }

    /// Syncs, and returns the unread messages and the invitations that have come since the last such call by any process,
    /// but for those of muted conversations. There are at most 100, oldest first.
    pub async fn notifications(&self) -> Result<Vec<PushNotification>> {
        mirrored(self.inner.notifications().await)
    }
}

/// Turns a push into what is to be shown, in a process that has no node, such as a notification extension. It opens the home
/// with little memory, and closes it again.
#[uniffi::export(async_runtime = "tokio")]
pub async fn receive_push(home: &Home) -> Result<Vec<PushNotification>> {
    mirrored(ampoule::Node::receive_push(&home.0).await)
}
