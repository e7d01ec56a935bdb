//! What the story has done that no log shows.

use std::collections::{BTreeMap, BTreeSet};

use ampoule::{ChannelId, MessageId};
use ampoule_amp::Keyring;
use ampoule_journal::SeatId;

#[derive(Default)]
pub struct Model {
    pub sent: Vec<Sent>,
    pub relations: BTreeMap<MessageId, Relation>,
    /// Each linked device's linker.
    pub linkers: BTreeMap<usize, usize>,
    /// The seats that were live when the network was last whole, so that the relay knows of them.
    pub settled: BTreeSet<SeatId>,
    /// For each recovered device, the entries that it had while the kit was lent to it.
    pub recovered_from: BTreeMap<usize, BTreeSet<usize>>,
    /// For each device that was restored from a copy, the secrets that it had until then.
    pub lost_keyrings: BTreeMap<usize, Vec<Keyring>>,
    /// The messages that were forged in the name of an honest device.
    pub forged: Vec<MessageId>,
    /// The members that have asked for a device of theirs to be removed, by name or by a recovery.
    pub removers: BTreeSet<String>,
    /// Whether some members may have joined without X-Wing keys.
    pub is_mixed: bool,
}

/// A message for which `send` has returned.
pub struct Sent {
    pub id: MessageId,
    pub sender: usize,
    pub channel: ChannelId,
    pub text: String,
    /// The live seats with which its sender could write, by the sender's own log.
    pub seats: Vec<SeatId>,
    /// How many entries that log had.
    pub log_len: usize,
    /// Whether its sender was restored from a copy that is older than the message.
    pub forgotten: bool,
}

/// An edit, a deletion or a reaction that has been queued.
pub struct Relation {
    pub sender: usize,
    /// Its place in [`Model::sent`].
    pub target: usize,
    pub effect: Effect,
}

#[derive(Debug, PartialEq)]
pub enum Effect {
    Edit(String),
    Delete,
    React,
}

impl Sent {
    pub fn label(&self) -> &str {
        self.text.trim_end()
    }
}
