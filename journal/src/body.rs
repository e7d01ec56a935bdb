//! The bodies of control facts. Each is a MessagePack array of its fields, in order.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::id::fixed_bytes;
use crate::{
    AgreementKey, ChannelId, Commitment, DeviceCard, Epoch, Fact, FactId, Generation, GroupId,
    Kind, Malformed, MemberCard, Policy, PublicKey, SeatId, Signed, SigningKey, Suite, Tip, Window,
};

/// The deepest body nests five arrays.
const MAX_DEPTH: usize = 8;

macro_rules! bodies {
    ($($(#[$doc:meta])* $kind:ident => $variant:ident($body:ty),)*) => {
        /// What a control fact says.
        #[derive(Clone, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum Body {
            $($(#[$doc])* $variant($body),)*
            /// A kind that this release does not know. It links its chain and does nothing else.
            Unknown(Kind, Vec<u8>),
        }

        impl Body {
            /// Reads the body of a control fact.
            pub fn decode(fact: &Fact<'_>) -> Result<Self, Malformed> {
                match fact.kind {
                    $(Kind::$kind => canonical(fact.body).map(Self::$variant),)*
                    other => Ok(Self::Unknown(other, fact.body.to_vec())),
                }
            }

            fn encode(&self) -> Result<(Kind, Vec<u8>), Malformed> {
                match self {
                    $(Self::$variant(body) => Ok((Kind::$kind, encode(body)?)),)*
                    Self::Unknown(kind, bytes) => Ok((*kind, bytes.clone())),
                }
            }
        }
    };
}

bodies! {
    /// Founds the group.
    GENESIS => Genesis(Genesis),
    /// Adds a member.
    GRANT => Grant(Grant),
    /// Gives a seat, under the author's grant, to the author's device or one that it certified.
    LINK => Link(DeviceLink),
    /// Removes a member or a device.
    REMOVAL => Removal(Removal),
    /// Leaves.
    LEAVE => Leave(Leave),
    /// Changes the policy.
    POLICY => Policy(PolicyChange),
    /// Carries wraps for the root that follows it in its chain.
    WRAPS => Wraps(Wraps),
    /// Starts a context epoch.
    ROOT => Root(Root),
    /// Answers a root with a fresh agreement key.
    ACK => Ack(Ack),
    /// Creates a channel, or restates its name.
    CHANNEL => Channel(Channel),
    /// Anchors a channel's ratchet.
    CHECKPOINT => Checkpoint(Checkpoint),
    /// Proposes a bump.
    PROPOSAL => Proposal(Proposal),
    /// Votes for a bump.
    VOTE => Vote(Vote),
    /// Commits a bump.
    COMMIT => Commit(Commit),
}

impl Body {
    /// Writes this as the control fact of `seat` that follows `after`.
    pub fn sign(
        &self,
        group: GroupId,
        seat: SeatId,
        after: Option<Tip>,
        key: &SigningKey,
    ) -> Result<Signed, Malformed> {
        let (kind, body) = self.encode()?;
        Fact::sign(group, kind, seat, after, &body, key)
    }

    /// The facts that it names, and that must be there before it can be judged.
    pub fn prerequisites(&self) -> Vec<FactId> {
        match self {
            Self::Genesis(_) | Self::Link(_) | Self::Leave(_) | Self::Unknown(..) => Vec::new(),
            Self::Grant(grant) => grant.after.clone(),
            Self::Removal(removal) => {
                let tips = removal.cut.iter().flat_map(|cut| &cut.control).map(|tip| tip.id);
                let grant = if let Target::Grant(id) = removal.target { Some(id) } else { None };
                tips.chain(grant).collect()
            }
            Self::Policy(change) => vec![change.after],
            Self::Wraps(wraps) => wraps.seats.iter().map(|wrap| wrap.key).collect(),
            Self::Root(root) => root.parent.into_iter().collect(),
            Self::Ack(ack) => ack.root.into_iter().collect(),
            Self::Channel(channel) => vec![channel.root],
            Self::Checkpoint(point) => {
                [point.root].into_iter().chain(point.proposal).chain(point.predecessor).collect()
            }
            Self::Proposal(bump) => [bump.checkpoint].into_iter().chain(bump.commit).collect(),
            Self::Vote(vote) => vec![vote.proposal],
            Self::Commit(commit) => [&[commit.proposal, commit.root], &commit.votes[..]].concat(),
        }
    }
}

/// The first fact. Its author is [`SeatId::NOBODY`], and the first of `devices` signs it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Genesis {
    /// The founder, an admin of depth 0.
    pub member: MemberCard,
    /// The founder's devices.
    pub devices: Vec<DeviceCard>,
    /// The first policy.
    pub policy: Policy,
    /// Commits to the group's name and to the key that turns channel names into ids.
    pub name: Commitment,
}

/// What a member may do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Role {
    /// Reads.
    Reader,
    /// Also sends and creates channels.
    Writer,
    /// Also adds, removes and sets the policy.
    Admin,
}

impl std::fmt::Display for Role {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(match self {
            Self::Reader => "reader",
            Self::Writer => "writer",
            Self::Admin => "admin",
        })
    }
}

/// Adds a member with a seat for each of its devices.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Grant {
    /// Who is added.
    pub member: MemberCard,
    /// Its devices.
    pub devices: Vec<DeviceCard>,
    /// Its role.
    pub role: Role,
    /// The removals of this member that the grant comes after, and so is exempt from. Any other
    /// removal of the member applies to this grant too, if its author outranks the grant.
    pub after: Vec<FactId>,
}

/// Gives a seat to a device.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DeviceLink {
    /// The device.
    pub device: DeviceCard,
    /// The new seat's era. It must be the author's own, unless the author is the authority key. In
    /// a recovery that key names a later era, and the grant's seats of earlier eras then receive no
    /// new roots.
    pub era: u64,
}

/// Takes seats out of the group, and says how much of what they wrote stands.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Removal {
    /// Whom it removes.
    pub target: Target,
    /// For each removed seat, the last facts that still count. If a removed seat is not listed, all
    /// its facts are void.
    pub cut: Vec<SeatCut>,
}

/// Whom a removal removes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Target {
    /// The grants of this member that the author outranks.
    Member(PublicKey),
    /// One grant, if the author outranks it. This is used after a member leaves, because it does
    /// not affect a later grant that adds the member back.
    Grant(FactId),
    /// A device under the author's own grant, with the devices it linked.
    Device {
        /// The device.
        device: PublicKey,
        /// Devices that it linked, directly or not, and that stay in the group. The devices that
        /// they linked stay too.
        kept: Vec<PublicKey>,
    },
    /// The devices under the author's own grant that belong to an earlier era than the author.
    Predecessors,
}

/// The tips of one removed seat. What is neither a tip nor an ancestor of one is void.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SeatCut {
    /// The seat.
    pub seat: SeatId,
    /// Tips of its control chain. They are prerequisites of the removal.
    pub control: Vec<Tip>,
    /// Tips of its message chain. They are not prerequisites of the removal.
    pub messages: Vec<Tip>,
}

/// Takes the author out of the recipients. It cuts nothing.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Leave {
    /// Whether the member leaves with all the grant's seats, or only the author's seat does.
    pub whole_grant: bool,
    /// The author's last message fact.
    pub tip: Option<Tip>,
}

/// Replaces the policy.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PolicyChange {
    /// The policy fact it replaces, or the first fact.
    pub after: FactId,
    /// The whole new policy.
    pub policy: Policy,
}

fixed_bytes!(
    /// A root's secret sealed with HPKE: the encapsulated key, the ciphertext and the tag.
    Wrap,
    80
);

/// Some of a root's wraps.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Wraps {
    /// Wraps to seats. Together they fix the root's recipients.
    pub seats: Vec<SeatWrap>,
    /// Wraps to members' recovery keys.
    pub recovery: Vec<RecoveryWrap>,
}

/// A root wrapped to a seat.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SeatWrap {
    /// The recipient.
    pub seat: SeatId,
    /// The fact that gave the agreement key: the seat's origin, or an acknowledgement of it.
    pub key: FactId,
    /// The sealed secret.
    pub wrap: Wrap,
}

/// A root wrapped to a recovery key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RecoveryWrap {
    /// The recovery key.
    pub key: AgreementKey,
    /// The sealed secret.
    pub wrap: Wrap,
}

/// Why a root or a bump was made (AMP §5.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Cause {
    /// Schedule, volume or a change of members.
    Routine,
    /// An automatic trigger.
    Suspicious,
    /// A user's signal.
    Compromised,
}

/// AMP's context epoch bump: a new secret for the seats that its wraps name.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Root {
    /// The top root that its author knew.
    pub parent: Option<FactId>,
    /// The parent's epoch plus one; 0 without a parent.
    pub epoch: Epoch,
    /// The cipher of its messages.
    pub suite: Suite,
    /// Why it was made.
    pub cause: Cause,
    /// Commits to the secret.
    pub commitment: Commitment,
    /// How many facts just before it in its chain hold its wraps.
    pub wraps: u16,
    /// The names that its author knew, encrypted under it.
    #[serde(with = "serde_bytes")]
    pub names: Vec<u8>,
}

/// Says that the author has moved on to a root, and replaces its agreement key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ack {
    /// The highest root that the author has opened, if any.
    pub root: Option<FactId>,
    /// Where later roots are to be wrapped.
    pub key: AgreementKey,
    /// The author's last message fact. Nothing after it uses a lower root.
    pub tip: Option<Tip>,
}

/// Creates a channel, or restates its name under a later root.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Channel {
    /// The channel.
    pub channel: ChannelId,
    /// The root that `names` is encrypted under.
    pub root: FactId,
    /// The channel's name and the group's.
    #[serde(with = "serde_bytes")]
    pub names: Vec<u8>,
}

/// AMP's `ChannelCheckpoint` (§3.1).
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Checkpoint {
    /// The channel.
    pub channel: ChannelId,
    /// The root that its base key comes from.
    pub root: FactId,
    /// The channel epoch.
    pub chan_epoch: Epoch,
    /// The proposal that leads to that epoch. None in epoch 0.
    pub proposal: Option<FactId>,
    /// A checkpoint whose windows reach `base_gen`. None if `base_gen` is 0.
    pub predecessor: Option<FactId>,
    /// The first generation that the checkpoint covers: AMP's G.
    pub base_gen: Generation,
    /// The skip window: AMP's W.
    pub window: Window,
    /// Commits to the base key.
    pub ck_commitment: Commitment,
    /// Whether `window` overrides the policy for this channel (AMP §4.1).
    pub overrides: bool,
}

/// AMP's `ProposedChannelEpochBump` (§3.2). Its channel and parent epoch are its checkpoint's.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Proposal {
    /// The checkpoint it was made at.
    pub checkpoint: FactId,
    /// The generation it was made at.
    pub generation: Generation,
    /// Anything but [`Cause::Routine`] waives the spacing rule.
    pub cause: Cause,
    /// The commit of the parent epoch. None in epoch 0. Requiring it ensures that only one bump is
    /// ever pending.
    pub commit: Option<FactId>,
}

/// A witness's vote. It counts for the bump, whichever of its proposals it names.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Vote {
    /// A proposal of the bump.
    pub proposal: FactId,
}

/// AMP's `CommittedChannelEpochBump` (§3.2).
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Commit {
    /// A proposal of the bump.
    pub proposal: FactId,
    /// The root whose witnesses voted.
    pub root: FactId,
    /// Votes of 2f+1 of them.
    pub votes: Vec<FactId>,
}

fn encode<T: Serialize>(body: &T) -> Result<Vec<u8>, Malformed> {
    rmp_serde::to_vec(body).map_err(|_| Malformed::Encoding)
}

/// The decoder is lenient, so only what encodes back to the same bytes is accepted.
fn canonical<T: Serialize + DeserializeOwned>(bytes: &[u8]) -> Result<T, Malformed> {
    let mut decoder = rmp_serde::Deserializer::from_read_ref(bytes);
    decoder.set_max_depth(MAX_DEPTH);
    let body = T::deserialize(&mut decoder).map_err(|_| Malformed::Encoding)?;
    if encode(&body)? == bytes { Ok(body) } else { Err(Malformed::Encoding) }
}
