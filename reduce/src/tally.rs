//! What the effective facts add up to: the top root, the policy and the position of each channel.
//!
//! Every field is a maximum, but for the count of the top root's messages, which is a sum. So facts can be counted in
//! any order, and the group's tally is the join of its seats' tallies. Counting a fact also counts the root, checkpoint
//! and bump that it rests on, even if those are void. So a cut never takes back what an honest device has built upon.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;

use ampoule_journal::{ChannelId, Epoch, FactId, Generation, Policy};
use serde::{Deserialize, Serialize};

use crate::record::{Anchor, Bump, Detail, PolicyRank, RootRank};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Tally {
    pub(crate) top_root: Option<RootRank>,
    /// The highest root that an admin made on a confirmed compromise.
    pub(crate) revoking_root: Option<RootRank>,
    /// The highest root that has carried messages, and how many.
    pub(crate) carried: Option<(RootRank, u64)>,
    pub(crate) policy: Option<(PolicyRank, Policy)>,
    pub(crate) channels: BTreeMap<ChannelId, ChannelTally>,
}

/// The facts that a channel's next facts have to name.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ChannelTally {
    frontier: Option<(Generation, Arc<Anchor>)>,
    canonical: Option<Arc<Anchor>>,
    proposed: Option<Bump>,
    committed: Option<(Epoch, Reverse<FactId>)>,
}

impl ChannelTally {
    /// One past the highest generation used.
    pub fn current_gen(&self) -> Generation {
        self.frontier.as_ref().map_or(Generation(0), |(at, _)| *at)
    }

    /// A checkpoint that reaches [`current_gen`](Self::current_gen): the next one's predecessor.
    pub fn frontier(&self) -> Option<&Arc<Anchor>> {
        self.frontier.as_ref().map(|(_, anchor)| anchor)
    }

    /// The canonical checkpoint of the latest epoch that has one.
    pub fn canonical(&self) -> Option<&Arc<Anchor>> {
        self.canonical.as_ref()
    }

    /// The latest bump, committed or not. Senders use the epoch it leads to (AMP §5.4).
    pub fn latest_bump(&self) -> Option<&Bump> {
        self.proposed.as_ref()
    }

    /// The latest bump, if it is not committed yet.
    pub fn pending_bump(&self) -> Option<&Bump> {
        self.latest_bump().filter(|bump| bump.new > self.chan_epoch())
    }

    /// The latest committed epoch.
    pub fn chan_epoch(&self) -> Epoch {
        self.committed.map_or(Epoch(0), |(epoch, _)| epoch)
    }

    /// The fact that committed [`chan_epoch`](Self::chan_epoch).
    pub fn commit(&self) -> Option<FactId> {
        self.committed.map(|(_, Reverse(id))| id)
    }

    fn count_anchor(&mut self, anchor: &Arc<Anchor>, reached: Generation) {
        let further =
            |(at, held): &(Generation, Arc<Anchor>)| (reached, anchor.rank()) > (*at, held.rank());
        if self.frontier.as_ref().is_none_or(further) {
            self.frontier = Some((reached, anchor.clone()));
        }
        if self.canonical.as_ref().is_none_or(|held| anchor.rank() > held.rank()) {
            self.canonical = Some(anchor.clone());
        }
        if let Some(bump) = &anchor.bump {
            self.count_bump(bump);
        }
    }

    fn count_bump(&mut self, bump: &Bump) {
        let rank = |bump: &Bump| (bump.new, Reverse(bump.proposal));
        if self.proposed.as_ref().is_none_or(|held| rank(bump) > rank(held)) {
            self.proposed = Some(*bump);
        }
        self.committed =
            self.committed.max(bump.parent_commit.map(|id| (bump.parent, Reverse(id))));
    }
}

impl Tally {
    pub(crate) fn count_control(&mut self, id: FactId, detail: &Detail) {
        match detail {
            Detail::Inert | Detail::Act | Detail::Wraps { .. } => {}
            Detail::Policy { rank, policy } => self.count_policy(*rank, policy),
            Detail::Root(root) => {
                self.count_root(Some(root.rank));
                self.revoking_root = self.revoking_root.max(root.revokes.then_some(root.rank));
            }
            Detail::Ack { root, .. } => self.count_root(*root),
            Detail::Channel { channel, root } => {
                self.count_root(Some(*root));
                self.channel(*channel);
            }
            Detail::Checkpoint(anchor) => self.count_anchor(anchor, anchor.base_gen),
            Detail::Proposal { bump, at } => {
                self.count_anchor(at, at.base_gen);
                self.channel(bump.channel).count_bump(bump);
            }
            Detail::Vote { bump, .. } => self.channel(bump.channel).count_bump(bump),
            Detail::Commit(bump) => {
                let channel = self.channel(bump.channel);
                channel.count_bump(bump);
                channel.committed = channel.committed.max(Some((bump.new, Reverse(id))));
            }
        }
    }

    pub(crate) fn count_messages(&mut self, anchor: &Arc<Anchor>, end: Generation, count: u64) {
        self.count_carried(anchor.root, count);
        match self.channels.get_mut(&anchor.channel).and_then(|tally| tally.frontier.as_mut()) {
            // All else that this checkpoint brings has been counted already.
            Some((at, held)) if held.id == anchor.id => *at = end.max(*at),
            _ => self.count_anchor(anchor, end),
        }
    }

    pub(crate) fn join(&mut self, other: &Self) {
        self.count_root(other.top_root);
        self.revoking_root = self.revoking_root.max(other.revoking_root);
        if let Some((root, count)) = other.carried {
            self.count_carried(root, count);
        }
        if let Some((rank, policy)) = &other.policy {
            self.count_policy(*rank, policy);
        }
        for (id, theirs) in &other.channels {
            let ours = self.channel(*id);
            if let Some((at, anchor)) = &theirs.frontier {
                ours.count_anchor(anchor, *at);
            }
            if let Some(anchor) = &theirs.canonical {
                ours.count_anchor(anchor, anchor.base_gen);
            }
            if let Some(bump) = &theirs.proposed {
                ours.count_bump(bump);
            }
            ours.committed = ours.committed.max(theirs.committed);
        }
    }

    pub(crate) fn channel(&mut self, id: ChannelId) -> &mut ChannelTally {
        self.channels.entry(id).or_default()
    }

    fn count_root(&mut self, root: Option<RootRank>) {
        self.top_root = self.top_root.max(root);
    }

    fn count_anchor(&mut self, anchor: &Arc<Anchor>, reached: Generation) {
        self.count_root(Some(anchor.root));
        self.channel(anchor.channel).count_anchor(anchor, reached);
    }

    fn count_policy(&mut self, rank: PolicyRank, policy: &Policy) {
        if self.policy.as_ref().is_none_or(|(held, _)| rank > *held) {
            self.policy = Some((rank, policy.clone()));
        }
    }

    fn count_carried(&mut self, root: RootRank, count: u64) {
        match &mut self.carried {
            Some((held, total)) if *held == root => *total += count,
            Some((held, _)) if *held > root => {}
            _ => self.carried = Some((root, count)),
        }
    }
}
