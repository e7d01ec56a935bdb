//! What one seat has written: its chains, and its share of the group's position.

use std::collections::BTreeMap;
use std::sync::Arc;

use ampoule_journal::{AgreementKey, Chain, ChainKind, ChannelId, Epoch, FactId, Messages, Tip};
use serde::{Deserialize, Serialize};

use crate::record::{Anchor, Detail, RootRank};
use crate::tally::Tally;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct SeatLog {
    pub(crate) control: Chain,
    pub(crate) messages: Chain,
    /// The highest control fact that is not waiting.
    pub(crate) judged: Option<Tip>,
    /// Message facts that its cuts keep and that are not held.
    pub(crate) gaps: Vec<Tip>,
    /// How many of its message facts wait for a checkpoint.
    pub(crate) waiting: u64,
    pub(crate) share: Share,
    #[serde(skip)]
    pub(crate) unsaved: bool,
}

/// What a seat's effective facts add up to. It is counted again from nothing when the seat's cuts
/// change what is kept.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Share {
    pub(crate) tally: Tally,
    pub(crate) ack: Option<Acknowledged>,
    /// Its latest vote in each channel, with the epoch that the bump leaves.
    pub(crate) votes: BTreeMap<ChannelId, (Epoch, FactId)>,
    pub(crate) message_count: u64,
    pub(crate) last_message: Option<Tip>,
}

/// A seat's latest effective acknowledgement.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Acknowledged {
    /// The acknowledgement itself.
    pub at: Tip,
    /// The root it names.
    pub root: Option<RootRank>,
    /// The seat's current agreement key.
    pub key: AgreementKey,
    /// The seat's last message fact at the time.
    pub tip: Option<Tip>,
}

impl SeatLog {
    pub(crate) fn chain(&mut self, kind: ChainKind) -> &mut Chain {
        match kind {
            ChainKind::Control => &mut self.control,
            ChainKind::Message => &mut self.messages,
        }
    }
}

impl Share {
    pub(crate) fn count_control(&mut self, at: Tip, detail: &Detail) {
        self.tally.count_control(at.id, detail);
        match *detail {
            Detail::Ack { root, key, tip } if self.ack.is_none_or(|held| at > held.at) => {
                self.ack = Some(Acknowledged { at, root, key, tip });
            }
            Detail::Vote { bump, .. } => {
                let vote = (bump.parent, at.id);
                let held = self.votes.entry(bump.channel).or_insert(vote);
                *held = vote.max(*held);
            }
            _ => {}
        }
    }

    pub(crate) fn count_messages(
        &mut self,
        at: Tip,
        anchor: &Arc<Anchor>,
        messages: &Messages<'_>,
    ) {
        self.tally.count_messages(anchor, messages.end, messages.count());
        self.message_count += messages.count();
        self.last_message = self.last_message.max(Some(at));
    }
}
