//! What is remembered of a control fact, for the facts that will name it.

use std::cmp::{Ordering, Reverse};
use std::sync::Arc;

use ampoule_journal::{
    AgreementKey, Cause, ChannelId, Commitment, Epoch, FactId, Generation, NoteKey, Policy,
    PublicKey, SeatId, Store, StoreError, Suite, Tip, Window,
};
use foldhash::HashMap;
use serde::{Deserialize, Serialize};

/// How much the cache holds, counting a record as 1 and each recipient in it as 1 more.
const CACHE_WEIGHT: usize = 16 * 1024;

/// A judged control fact. It depends only on the fact and on the facts that it names.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct FactRecord {
    pub(crate) seat: SeatId,
    pub(crate) seq: u64,
    pub(crate) prev: Option<FactId>,
    /// The nearest membership fact among this one and its ancestors.
    pub(crate) last_act: Option<FactId>,
    pub(crate) detail: Detail,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Detail {
    /// Rejected or of an unknown kind. It only links its chain.
    Inert,
    /// A grant, link, removal or leave. The roster has the rest.
    Act,
    Policy {
        rank: PolicyRank,
        policy: Policy,
    },
    Wraps {
        seats: Vec<Recipient>,
        recovery: Vec<AgreementKey>,
    },
    Root(Arc<RootInfo>),
    Ack {
        root: Option<RootRank>,
        key: AgreementKey,
        tip: Option<Tip>,
    },
    Channel {
        channel: ChannelId,
        root: RootRank,
    },
    Checkpoint(Arc<Anchor>),
    Proposal {
        bump: Bump,
        at: Arc<Anchor>,
    },
    Vote {
        bump: Bump,
        member: PublicKey,
    },
    Commit(Bump),
}

/// Of concurrent policies the greatest wins: most predecessors, then least depth, then lowest id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct PolicyRank {
    pub(crate) predecessors: u64,
    pub(crate) depth: Reverse<u32>,
    pub(crate) id: Reverse<FactId>,
}

/// A root's place in the order of roots: the highest epoch is greatest, then the lowest id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct RootRank {
    /// Its context epoch.
    pub epoch: Epoch,
    /// The root fact.
    pub id: FactId,
}

/// A valid root.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RootInfo {
    /// Its epoch and id.
    pub rank: RootRank,
    /// The root it follows.
    pub parent: Option<FactId>,
    /// Who wrote it.
    pub author: SeatId,
    /// The cipher of its messages.
    pub suite: Suite,
    /// Why it was made.
    pub cause: Cause,
    /// Whether an admin made it on a confirmed compromise, which ends the horizon of lower roots.
    pub revokes: bool,
    /// Commits to the secret.
    pub commitment: Commitment,
    /// The seats it is wrapped to, ordered by id.
    pub recipients: Vec<Recipient>,
    /// The recovery keys it is wrapped to, ordered.
    pub recovery: Vec<AgreementKey>,
    /// The members who vote on bumps: the most senior among the recipients.
    pub witnesses: Vec<PublicKey>,
    /// The facts that hold its wraps.
    pub wraps: Vec<FactId>,
}

/// A seat that a root is wrapped to.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Recipient {
    /// The seat.
    pub seat: SeatId,
    /// The agreement key used.
    pub key: AgreementKey,
    /// The position of the acknowledgement that gave that key. None for the seat's first key.
    pub key_seq: Option<u64>,
}

/// A valid checkpoint: all that is needed to judge and to open a message that names it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Anchor {
    /// The checkpoint fact.
    pub id: FactId,
    /// Its channel.
    pub channel: ChannelId,
    /// Its root.
    pub root: RootRank,
    /// Its channel epoch.
    pub chan_epoch: Epoch,
    /// The bump that leads to that epoch.
    pub bump: Option<Bump>,
    /// The first generation that the checkpoint covers: AMP's G.
    pub base_gen: Generation,
    /// The skip window: AMP's W.
    pub window: Window,
    /// Whether W overrides the policy.
    pub overrides: bool,
    /// Commits to the base key.
    pub ck_commitment: Commitment,
}

/// A valid proposal to move a channel from `parent` to the next epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Bump {
    /// The proposal fact.
    pub proposal: FactId,
    /// The channel.
    pub channel: ChannelId,
    /// The epoch it leaves.
    pub parent: Epoch,
    /// The epoch it enters.
    pub new: Epoch,
    /// The commit of the bump into `parent`.
    pub parent_commit: Option<FactId>,
}

/// Records by id, read through a cache of bounded size.
#[derive(Clone, Debug, Default)]
pub(crate) struct Records {
    cache: HashMap<FactId, Arc<FactRecord>>,
    weight: usize,
}

impl Ord for RootRank {
    fn cmp(&self, other: &Self) -> Ordering {
        self.epoch.cmp(&other.epoch).then_with(|| other.id.cmp(&self.id))
    }
}

impl PartialOrd for RootRank {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl RootInfo {
    /// How the root is wrapped to `seat`, if it is.
    pub fn recipient(&self, seat: SeatId) -> Option<&Recipient> {
        let index = self.recipients.binary_search_by(|recipient| recipient.seat.cmp(&seat));
        self.recipients.get(index.ok()?)
    }
}

impl Anchor {
    /// The greatest is canonical: latest epoch, highest root, highest `base_gen`, lowest id.
    pub(crate) fn rank(&self) -> impl Ord + use<> {
        (self.chan_epoch, self.root, self.base_gen, Reverse(self.id))
    }
}

impl Bump {
    pub(crate) fn is_same_step(&self, other: &Self) -> bool {
        (self.channel, self.parent) == (other.channel, other.parent)
    }
}

impl Records {
    pub(crate) fn get(
        &mut self,
        store: &impl Store,
        id: FactId,
    ) -> Result<Option<Arc<FactRecord>>, StoreError> {
        if let Some(record) = self.cache.get(&id) {
            return Ok(Some(record.clone()));
        }
        Ok(store.load(key(id))?.map(|record| self.cache(id, record)))
    }

    /// Like [`get`](Self::get), but leaves the cache as it is.
    pub(crate) fn peek(
        &self,
        store: &impl Store,
        id: FactId,
    ) -> Result<Option<Arc<FactRecord>>, StoreError> {
        match self.cache.get(&id) {
            Some(record) => Ok(Some(record.clone())),
            None => store.load(key(id)),
        }
    }

    pub(crate) fn put(
        &mut self,
        store: &mut impl Store,
        id: FactId,
        record: FactRecord,
    ) -> Result<Arc<FactRecord>, StoreError> {
        store.save(key(id), &record)?;
        Ok(self.cache(id, record))
    }

    fn cache(&mut self, id: FactId, record: FactRecord) -> Arc<FactRecord> {
        if self.weight > CACHE_WEIGHT {
            *self = Self::default();
        }
        self.weight += 1 + match &record.detail {
            Detail::Wraps { seats, recovery } => seats.len() + recovery.len(),
            Detail::Root(root) => root.recipients.len() + root.recovery.len(),
            _ => 0,
        };
        let record = Arc::new(record);
        self.cache.insert(id, record.clone());
        record
    }
}

fn key(id: FactId) -> NoteKey {
    NoteKey(b'f', *id.as_bytes())
}
