//! What a participant tells its caller: messages with their status, and notices.

use ampoule_journal::{
    ChannelId, Epoch, FactId, Generation, Place, PublicKey, Reason, SeatId, Secret, Verdict,
};
use ampoule_reduce::MessageOrder;
use serde::{Deserialize, Serialize};

use crate::BaseKey;

/// A message that is new to this device, or whose fact has a new verdict.
///
/// A message can be sealed more than once. Its copies have the same `member` and `order.id`. Show
/// it once, at the lowest `order` among the copies whose fact is effective.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub struct Delivery<'a> {
    /// Its channel. Unknown while its checkpoint is missing, or if that is not valid.
    pub channel: Option<ChannelId>,
    /// Its place in the channel.
    pub order: MessageOrder,
    /// The authority key of its sender.
    pub member: PublicKey,
    /// Where its fact lies in the log.
    pub place: Place,
    /// The verdict on its fact. Every replica with the same facts has the same.
    pub verdict: Verdict,
    /// The verdict that it was last delivered with.
    pub was: Option<Verdict>,
    /// Its status if its fact is effective. This depends on the keys held here.
    pub opened: Status,
    /// Its plaintext, if it opened. A void message has one too, because the removal that voided it
    /// may itself become void later. Show it only if [`status`](Self::status) is [`Status::Read`].
    pub plaintext: Option<&'a [u8]>,
    /// Whether its root is post-quantum.
    pub is_post_quantum: bool,
    /// What has opened it, and the epoch of its root.
    pub(crate) opener: Option<(Opener<'a>, Epoch)>,
}

/// Where a message's key has come from.
#[derive(Clone, Copy)]
pub(crate) enum Opener<'a> {
    Derived(&'a BaseKey),
    Shared(&'a SharedKey),
}

/// The key of one message, which one member passes to another. It opens no other message.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SharedKey {
    /// The message's generation.
    pub generation: Generation,
    /// Its key.
    pub key: Secret,
    /// The second from which the member who passes it on counts the message's age.
    pub received: u64,
}

/// What a device can say of a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Status {
    /// It is here and readable.
    Read,
    /// It is in this device's outbox, not yet sealed.
    Queued,
    /// It waits for the fact named.
    Waiting(FactId),
    /// It was not sealed for this device.
    BeforeJoin,
    /// Its key is no longer on this device (AMP §12.4, §12.5). The recovery kit may have it.
    Expired,
    /// Its sender was removed, and it lies past the cut.
    Withdrawn,
    /// It is not a valid message.
    Rejected(Rejection),
}

/// Why a message is rejected.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[non_exhaustive]
pub enum Rejection {
    /// Its fact is not valid.
    #[error(transparent)]
    Invalid(Reason),
    /// AMP §12.3.
    #[error("it fails authentication under its key")]
    Tampered,
    /// Its checkpoint commits to another base key than its root gives.
    #[error("its checkpoint commits to the wrong key")]
    WrongCommitment,
    /// The wrap of its root to this device does not open.
    #[error("its root does not open")]
    BadRoot,
}

/// Something that a user or an operator should hear of.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[non_exhaustive]
pub enum Notice {
    /// An entry of the log counts nowhere.
    #[error("entry {0} of the log is refused: {1}")]
    Refused(Place, Reason),
    /// A seat wrote two histories. The next sender replaces the root.
    #[error("seat {0:.8} wrote two histories, as a device does that is restored from a copy")]
    Forked(SeatId),
    /// A checkpoint commits to the wrong key. The next sender replaces the root.
    #[error("checkpoint {0:.8} commits to the wrong key")]
    WrongCommitment(FactId),
    /// A seat keeps sending messages that do not open. The next sender replaces the root.
    #[error("messages of seat {0:.8} repeatedly fail authentication")]
    RepeatedFailures(SeatId),
    /// A seat used a generation outside its windows. The next sender replaces the root.
    #[error("seat {0:.8} used an impossible generation")]
    ImpossibleGeneration(SeatId),
    /// A root has a wrap that does not open. No message is sealed under it here.
    #[error("root {0:.8} does not open for all its recipients")]
    BadRoot(FactId),
    /// Another copy of this device wrote under its seat. This copy moves to a fresh one.
    #[error(
        "this device was restored or cloned: another copy of it has written under seat {0:.8}. Each \
         copy takes a seat of its own, and goes on reading"
    )]
    Cloned(SeatId),
    /// A cut voided a removal. An admin's device issues it again.
    #[error("removal {0:.8} is void, since its author was removed first")]
    RemovalVoided(FactId),
    /// A seat sent more than the policy's flow budget. Its messages are delivered all the same.
    #[error("seat {0:.8} exceeds the flow budget")]
    OverBudget(SeatId),
    /// This device lost its seat while messages were queued. See [`Participant::failed`](crate::Participant::failed).
    #[error("queued messages were not sent, because this device lost its seat first")]
    SendFailed,
}

impl Notice {
    /// The other seat that it is about, if it names one.
    pub fn seat(&self) -> Option<SeatId> {
        match *self {
            Self::Forked(seat)
            | Self::RepeatedFailures(seat)
            | Self::ImpossibleGeneration(seat)
            | Self::OverBudget(seat) => Some(seat),
            _ => None,
        }
    }
}

impl Delivery<'_> {
    /// If it opened, the epoch of its root and its own key, which opens no other message.
    pub fn message_key(&self) -> Option<(Epoch, Secret)> {
        let (opener, epoch) = self.opener.filter(|_| self.plaintext.is_some())?;
        let MessageOrder { generation, seat, .. } = self.order;
        Some(match opener {
            Opener::Derived(base) => {
                (epoch, Secret::filled(|key| *key = *base.message_key(generation, seat)))
            }
            Opener::Shared(shared) => (epoch, shared.key.clone()),
        })
    }

    /// The key that has opened it, if a member has passed that on.
    pub fn shared_key(&self) -> Option<&SharedKey> {
        if let Some((Opener::Shared(shared), _)) = self.opener { Some(shared) } else { None }
    }

    /// Its status now.
    pub fn status(&self) -> Status {
        Status::of(self.verdict, self.opened)
    }
}

impl Status {
    /// The status of a message whose fact has `verdict`, and whose opening gave `opened`.
    pub fn of(verdict: Verdict, opened: Self) -> Self {
        match verdict {
            Verdict::Effective => opened,
            Verdict::Void => Self::Withdrawn,
            Verdict::Waiting(on) => Self::Waiting(on),
            Verdict::Rejected(reason) => Self::Rejected(Rejection::Invalid(reason)),
        }
    }

    /// Its name in one word, such as `read` or `before-join`.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Queued => "queued",
            Self::Waiting(_) => "waiting",
            Self::BeforeJoin => "before-join",
            Self::Expired => "expired",
            Self::Withdrawn => "withdrawn",
            Self::Rejected(_) => "rejected",
        }
    }
}
