//! The state that replicas agree on, its hash, and the order of messages.

use std::collections::BTreeMap;
use std::fmt;

use ampoule_journal::{
    BumpId, ChannelId, Epoch, FactId, Generation, GroupId, MessageId, Policy, PublicKey, Role,
    SeatId, Tip, Window,
};
use serde::Serialize;

use crate::record::RootRank;
use crate::reducer::Reducer;
use crate::roster::Grant;

/// A group as its facts describe it.
///
/// Acknowledgements and votes that commit nothing are left out, so reading a group does not
/// change its state.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct GroupState {
    /// The group.
    pub group: GroupId,
    /// The policy in force.
    pub policy: Policy,
    /// The top root.
    pub root: Option<RootRank>,
    /// The members, most senior first.
    pub members: Vec<MemberState>,
    /// The seats that are live or have effective messages, ordered by id.
    pub seats: Vec<SeatSummary>,
    /// The channels, ordered by id.
    pub channels: Vec<(ChannelId, ChannelEpochState)>,
}

/// A member with a grant in force.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct MemberState {
    /// Its authority key.
    pub member: PublicKey,
    /// Its name in its most senior grant.
    pub identity: String,
    /// The highest role among its grants.
    pub role: Role,
}

/// A seat, and the effective messages that it has written.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct SeatSummary {
    /// The seat.
    pub seat: SeatId,
    /// Whether it is a recipient of new roots.
    pub live: bool,
    /// How many messages.
    pub messages: u64,
    /// Its last effective message fact. That fact's id covers the ones before it in the chain.
    pub last: Option<Tip>,
}

/// AMP §4.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct ChannelEpochState {
    /// The latest committed epoch.
    pub chan_epoch: Epoch,
    /// The bump that awaits its commit.
    pub pending_bump: Option<PendingBump>,
    /// The `base_gen` of the canonical checkpoint.
    pub last_checkpoint_gen: Generation,
    /// One past the highest generation used.
    pub current_gen: Generation,
    /// The canonical checkpoint's override, else the policy's, else the default (AMP §4.1).
    pub skip_window: Window,
    /// The canonical checkpoint.
    pub checkpoint: Option<FactId>,
}

/// AMP §4.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct PendingBump {
    /// The epoch it leaves.
    pub parent_epoch: Epoch,
    /// The epoch it enters, which senders already use.
    pub new_epoch: Epoch,
    /// Its id.
    pub bump_id: BumpId,
}

/// A message's place in its channel. Every replica sorts by this.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct MessageOrder {
    /// First by generation.
    pub generation: Generation,
    /// Then by seat.
    pub seat: SeatId,
    /// Then by id.
    pub id: MessageId,
    /// And last by fact, which matters only if a seat repeats itself.
    pub fact: FactId,
}

/// The hash of a [`GroupState`]. It prints as hex.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct StateHash(blake3::Hash);

impl GroupState {
    /// The domain-separated BLAKE3 hash of the state as MessagePack.
    pub fn hash(&self) -> StateHash {
        let mut hasher = blake3::Hasher::new_derive_key("ampoule 1 state hash");
        // A hasher takes any write, and every field here can be encoded.
        let _ = rmp_serde::encode::write(&mut hasher, self);
        StateHash(hasher.finalize())
    }
}

impl Reducer {
    /// The present state. It costs time in seats and channels, not in facts.
    pub fn state(&self) -> GroupState {
        let policy = self.policy();
        let seats = self.roster.seats().filter_map(|seat| {
            let share = self.seats.get(&seat.id).map(|log| &log.share);
            let (messages, last) = share.map_or((0, None), |s| (s.message_count, s.last_message));
            let live = self.roster.is_live(seat.id);
            (live || messages > 0).then_some(SeatSummary { seat: seat.id, live, messages, last })
        });
        let channels = self.channels().map(|(id, tally)| {
            let canonical = tally.canonical();
            let overriding = canonical.filter(|anchor| anchor.overrides);
            let state = ChannelEpochState {
                chan_epoch: tally.chan_epoch(),
                pending_bump: tally.pending_bump().map(|bump| PendingBump {
                    parent_epoch: bump.parent,
                    new_epoch: bump.new,
                    bump_id: BumpId::new(self.group, id, bump.parent),
                }),
                last_checkpoint_gen: canonical.map_or(Generation(0), |anchor| anchor.base_gen),
                current_gen: tally.current_gen(),
                skip_window: overriding.map_or(policy.window(), |anchor| anchor.window),
                checkpoint: canonical.map(|anchor| anchor.id),
            };
            (id, state)
        });
        GroupState {
            group: self.group,
            root: self.top_root(),
            members: members(self.roster.active_grants().collect()),
            seats: seats.collect(),
            channels: channels.collect(),
            policy,
        }
    }
}

pub(crate) fn members(mut grants: Vec<&Grant>) -> Vec<MemberState> {
    grants.sort_unstable_by_key(|grant| grant.seniority());
    let (mut members, mut index) = (Vec::<MemberState>::new(), BTreeMap::new());
    for Grant { member, identity, role, .. } in grants {
        let at = *index.entry(*member).or_insert(members.len());
        match members.get_mut(at) {
            Some(held) => held.role = held.role.max(*role),
            None => {
                members.push(MemberState {
                    member: *member,
                    identity: identity.clone(),
                    role: *role,
                });
            }
        }
    }
    members
}

impl fmt::Display for StateHash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0.to_hex())
    }
}
