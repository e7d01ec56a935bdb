//! What a node says of itself and of its groups.

use ampoule_journal::{ChannelId, FactId, GroupId, Policy, Role, SeatId};

/// A member, as this device knows it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Identity {
    /// Its name in the directory.
    pub name: String,
    /// 160 bits of the hash of its authority key. Compare it by some other way than the relay.
    pub fingerprint: String,
    /// Whether that has been done on this device.
    pub verified: bool,
}

/// One of this member's devices.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DeviceInfo {
    /// Its id: the start of its key.
    pub id: String,
    /// Whether it is this one.
    pub current: bool,
    /// The device that linked it, unless the kit did.
    pub linked_by: Option<String>,
    /// Whether its link has not been used yet.
    pub pending: bool,
    /// Whether it has logged out, and waits to be removed.
    pub logged_out: bool,
}

/// A group that this device is or was in.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct GroupInfo {
    /// Its id.
    pub id: GroupId,
    /// Its name on this device. Until the name is known, that is the id.
    pub name: String,
    /// Whether this device still has a seat. If not, its history can still be read.
    pub seated: bool,
}

/// A group's reduced state.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct GroupStatus {
    /// The same on every device that has the same facts.
    pub state_hash: String,
    /// The epoch of the top root.
    pub context_epoch: u64,
    /// The policy in force.
    pub policy: Policy,
    /// The members, most senior first.
    pub members: Vec<Member>,
    /// The channels: `general`, then the others by name.
    pub channels: Vec<ChannelStatus>,
    /// How many messages of this device no peer has confirmed yet. A large message counts once for
    /// each of its pieces.
    pub outbox: u64,
    /// The members whose facts show that other facts are missing on this device.
    pub missing: Vec<String>,
    /// Whether it is post-quantum, and who holds it back.
    pub post_quantum: PostQuantum,
}

/// Whether what is sealed in a group stays secret from a quantum computer, and who holds that back.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PostQuantum {
    /// Whether new messages are sealed under post-quantum roots.
    pub is_active: bool,
    /// Whether an admin has required post-quantum roots. Devices and kits without a post-quantum key then cannot read.
    pub is_required: bool,
    /// The members who have a device without a post-quantum key. It gets one when it is upgraded, and syncs.
    pub classical_devices: Vec<String>,
    /// The members whose kits have none, if the group is recoverable. `Node::upgrade_kit` publishes it.
    pub classical_kits: Vec<String>,
}

/// A member of a group.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Member {
    /// Its identity, written as in [`Message::sender`](crate::Message::sender).
    pub identity: String,
    /// Its highest role.
    pub role: Role,
    /// Its id, as in [`Message::sender_id`](crate::Message::sender_id).
    pub id: crate::MemberId,
}

/// Where a channel's ratchet stands.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ChannelStatus {
    /// Its id.
    pub id: ChannelId,
    /// Its name. Until that is known, its id.
    pub name: String,
    /// The latest committed epoch.
    pub chan_epoch: u64,
    /// The id of the bump to the next epoch, if one awaits its commit.
    pub pending_bump: Option<String>,
    /// One past the highest generation used.
    pub current_gen: u64,
    /// Where the canonical checkpoint's windows start.
    pub last_checkpoint_gen: u64,
    /// The channel's window, W. A checkpoint covers its own generation and the next 2W.
    pub skip_window: u32,
}

/// An entry of a group's journal.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FactInfo {
    /// Where it lies in this device's log, from 1.
    pub place: u64,
    /// Its id, or the hash of an entry that is no fact.
    pub id: FactId,
    /// Its kind, such as `grant` or `message`. An entry that is no fact is `malformed`.
    pub kind: String,
    /// The seat that it names as its author. All zeros if it names none.
    pub seat: SeatId,
    /// That seat's member, if the fact is authentic.
    pub author: Option<String>,
    /// What it says, for people. It has nothing of a message's content.
    pub summary: String,
    /// Whether it lies past a cut.
    pub void: bool,
    /// Why it does not count, if it is refused or waits.
    pub problem: Option<String>,
    /// The [id](DeviceInfo::id) of the device that wrote it, if it is authentic and no kit wrote it.
    pub device: Option<String>,
}

/// What a relay has moved to another store, and read back from there.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Moved {
    /// How many logs.
    pub logs: u64,
    /// How many entries in all.
    pub entries: u64,
}

/// What an import has done.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Imported {
    /// Entries that were new here.
    pub entries_received: u64,
    /// How many attachments it has taken whole.
    pub attachments: u64,
    /// What was wrong with the bundle, if anything. All that was intact has been merged.
    pub damage: Option<String>,
}

/// What a check of a home has found.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Checked {
    /// How many entries were replayed.
    pub entries: u64,
    /// What was wrong, for people. A sound home has none.
    pub problems: Vec<String>,
}

/// What a recovery has brought back.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Recovered {
    /// The groups in which the new device has a seat.
    pub groups: u64,
    /// The messages that it can read.
    pub messages: u64,
    /// The names of the groups whose policy keeps history from kits.
    pub without_history: Vec<String>,
    /// Whether the old devices are still to be cut off, which the first sync does.
    pub cut_pending: bool,
    /// Whether the relay was reached. If not, groups that are newer than the bundle are missing.
    pub synced: bool,
    /// What was wrong with the bundle, if anything. All that was intact has been recovered.
    pub damage: Option<String>,
}

/// What a collection has done.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Collected {
    /// Roots and agreement keys erased.
    pub secrets_erased: u64,
    /// Messages whose expired content was deleted.
    pub messages_expired: u64,
    /// Roots replaced because they sealed expired content.
    pub roots_retired: u64,
    /// By how many bytes the home's files have shrunk.
    pub bytes_freed: u64,
}

/// An ASCP channel as the directory has it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct AscpInfo {
    /// Its UUID.
    pub id: String,
    /// Its name on this device.
    pub name: String,
    /// Who changes its members and its keys.
    pub owner: String,
    /// Whether its envelopes are encrypted.
    pub encrypted: bool,
    /// Its present members, with the owner.
    pub members: Vec<String>,
    /// How many keyframes it has had.
    pub keyframes: usize,
}

/// One entry of an ASCP channel.
#[derive(Clone)]
#[non_exhaustive]
pub struct Post {
    /// The identity whose certificate signed it, if that is verified. The sequence may name another.
    pub author: Option<String>,
    /// The sequence as it was signed, if it can be delivered.
    pub text: Option<String>,
    /// Why the post cannot be delivered. If it has a `text`, this says what is wrong with it all the same.
    pub problem: Option<String>,
    /// Whether it lacks only a key or a certificate, and is delivered once that arrives.
    pub waiting: bool,
}

/// It gives only the length of the text.
impl std::fmt::Debug for Post {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        (f.debug_struct("Post").field("author", &self.author))
            .field("len", &self.text.as_ref().map(String::len))
            .field("problem", &self.problem)
            .finish_non_exhaustive()
    }
}
