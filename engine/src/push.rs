//! Web Push: what a device tells its relay, and what an app shows once it has been woken.

use std::collections::BTreeSet;

use ampoule_alsp::LogId;
use ampoule_jose::{Curve, PublicKey, base64url};
use ampoule_journal::{ChannelId, GroupId};
use serde::{Deserialize, Serialize};

use crate::{ErrorKind, Message, Result};

/// Takes nothing, and gives [`State`].
pub(crate) const STATE: &str = "ampoule.push-state.1";

/// Takes a [`Registration`], or nil to delete the device's.
pub(crate) const REGISTER: &str = "ampoule.push-register.1";

/// Takes the number of entries that the device has been sent in this session, and says that it has stored them.
pub(crate) const RECEIVED: &str = "ampoule.push-received.1";

const MAX_ENDPOINT_LEN: usize = 2048;

/// The most muted logs that a relay is told of.
pub(crate) const MAX_MUTED: usize = 4096;

/// Where a push service takes messages for one device (RFC 8030), and the keys to encrypt them to (RFC 8291).
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize, zeroize::ZeroizeOnDrop)]
pub struct PushSubscription {
    endpoint: String,
    #[serde(with = "serde_bytes")]
    key: Vec<u8>,
    #[serde(with = "serde_bytes")]
    auth: [u8; 16],
}

/// Something to show the user after a push.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Notification {
    /// The conversation's [id](crate::Conversation::id).
    pub group: GroupId,
    /// Its [title](crate::Conversation::title).
    pub title: String,
    /// Whether it is a direct conversation.
    pub is_direct: bool,
    /// The message's channel.
    pub channel: ChannelId,
    /// An unread message of another member. There is none for an invitation.
    pub message: Option<Message>,
    /// Who has added this member, if it is an invitation that waits.
    pub invited_by: Option<String>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Registration {
    pub(crate) subscription: PushSubscription,
    pub(crate) muted: BTreeSet<LogId>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct State {
    /// The relay's public VAPID key (RFC 8292), in base64url.
    pub(crate) key: String,
    /// The [digest](Registration::digest) of the registration that it has.
    pub(crate) digest: Option<u64>,
    /// Whether that one's endpoint no longer exists, or is one that the relay does not use.
    pub(crate) is_gone: bool,
}

impl PushSubscription {
    /// From the three values that a browser or a UnifiedPush distributor gives. The last two are in base64url.
    pub fn new(endpoint: &str, p256dh: &str, auth: &str) -> Result<Self> {
        let decode = |text: &str| {
            base64url::decode(
                text.trim().trim_end_matches('=').replace('+', "-").replace('/', "_").as_str(),
            )
            .unwrap_or_default()
        };
        let auth =
            decode(auth).try_into().map_err(|_| invalid("`auth` is not 16 bytes in base64url"))?;
        let subscription = Self { endpoint: endpoint.trim().to_owned(), key: decode(p256dh), auth };
        subscription.check().map(|()| subscription)
    }

    /// The URL of the push resource.
    pub fn endpoint(&self) -> &str {
        &self.endpoint
    }

    /// The device's public key, as an uncompressed point, and its authentication secret.
    #[doc(hidden)]
    pub fn keys(&self) -> (&[u8], &[u8; 16]) {
        (&self.key, &self.auth)
    }

    pub(crate) fn check(&self) -> Result<()> {
        let rest = ["https://", "http://"]
            .into_iter()
            .find_map(|scheme| self.endpoint.strip_prefix(scheme));
        if self.endpoint.len() > MAX_ENDPOINT_LEN
            || !rest
                .is_some_and(|it| !it.is_empty() && it.bytes().all(|byte| byte.is_ascii_graphic()))
        {
            Err(invalid("its endpoint is not an https:// URL of at most 2,048 characters"))
        } else if self.key.len() != 65 || PublicKey::from_bytes(Curve::P256, &self.key).is_err() {
            Err(invalid("`p256dh` is not an uncompressed P-256 key in base64url"))
        } else {
            Ok(())
        }
    }
}

/// It leaves the endpoint out, since whoever knows that may be able to wake the device.
impl std::fmt::Debug for PushSubscription {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("PushSubscription")
    }
}

impl Registration {
    pub(crate) fn digest(&self) -> Result<u64> {
        let hash = blake3::hash(&crate::table::encode(self)?);
        Ok(u64::from_be_bytes(std::array::from_fn(|at| hash.as_bytes()[at])))
    }
}

fn invalid(why: &str) -> crate::Error {
    ErrorKind::InvalidInput.because(format!("the push subscription cannot be used: {why}"))
}
