//! Who should read what, by the story alone.

use std::collections::{BTreeMap, BTreeSet};

use ampoule::{ChannelId, FactId, MessageId};

/// What the story has promised, kept without looking at any journal.
#[derive(Default)]
pub struct Model {
    pub sent: Vec<Sent>,
    /// The devices that were in the group when the network was last whole.
    pub settled: BTreeSet<usize>,
    /// Members that somebody has tried to remove, or that have left, or whose grant may be void.
    pub shaken: BTreeSet<String>,
    /// Devices that were removed, restored from a copy, or used dishonestly.
    pub unreliable: BTreeSet<usize>,
    /// Removals by the founder's first device, which nothing here can void, and that were not undone.
    pub bans: Vec<Ban>,
    /// Whether keys may rightly have been erased before a message arrived.
    pub may_expire: bool,
    /// Each linked device's linker.
    pub linkers: BTreeMap<usize, usize>,
    /// Linked devices that have never finished a sync, and so lapse after a long wait.
    pub unheard: BTreeSet<usize>,
    /// Every fact that has been seen anywhere, even if a restore has lost it since.
    pub seen: BTreeSet<Vec<u8>>,
}

pub struct Sent {
    pub id: MessageId,
    pub sender: usize,
    pub channel: ChannelId,
    pub text: String,
    /// The devices that were surely members in its sender's eyes.
    pub audience: BTreeSet<usize>,
    /// The bans that its sender had seen.
    pub despite: Vec<FactId>,
    /// Whether a restore may have taken it out of the outbox.
    pub forgotten: bool,
}

pub struct Ban {
    pub removal: FactId,
    pub member: String,
    /// One device with those it links, or else all the member's.
    pub device: Option<usize>,
    /// How many messages had been sent by then.
    pub after: usize,
}

impl Model {
    /// A device, and those it has linked, directly or not.
    pub fn family(&self, phone: usize) -> Vec<usize> {
        let lineage =
            |it: usize| std::iter::successors(Some(it), |it| self.linkers.get(it).copied());
        (0..=self.linkers.keys().max().map_or(phone, |last| phone.max(*last)))
            .filter(|it| lineage(*it).any(|ancestor| ancestor == phone))
            .collect()
    }
}
