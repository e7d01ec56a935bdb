//! A group: its channels, details, policy and keys.

use std::sync::Arc;
use std::time::Duration;

use ampoule::{ChannelId, FactId, GroupId, MessageId, Suite, Window};

use crate::channel::Channel;
use crate::convert::{Mirror, TimeSpan, mirrored, plain_enum, record, unsigned};
use crate::error::{Result, invalid};
use crate::members::Member;
use crate::node::Node;
use crate::settings::Picture;

/// A group on a node. It goes on working after a renewal.
#[derive(uniffi::Object)]
pub struct Group(pub(crate) ampoule::Group);

record! {
    /// A group that this device is or was in.
    GroupInfo {
        /// Its id.
        id: GroupId,
        /// Its name on this device. Until the name is known, that is the id.
        name: String,
        /// Whether this device still has a seat. If not, its history can still be read.
        seated: bool,
    }
}

record! {
    /// The details that a group's members share.
    GroupDetails {
        /// One line of at most 1 KiB. Unlike the group's name, it can change.
        title: Option<String>,
        /// A text of at most 8 KiB.
        description: Option<String>,
        /// Its picture.
        picture: Option<Picture>,
    }
}

/// What a group's admins have decided. A field that is left out takes its default. Times count in whole seconds.
#[derive(Clone, uniffi::Record)]
pub struct Policy {
    /// How long devices keep a message's content. By default, for ever.
    #[uniffi(default = None)]
    pub keep_messages: Option<TimeSpan>,
    /// Whether a member's kit and its passphrase open the group's history.
    #[uniffi(default = true)]
    pub recoverable: bool,
    /// How late a message may arrive and still be read. With more, a stolen device has more old keys. By default, 14 days.
    #[uniffi(default = None)]
    pub horizon: Option<TimeSpan>,
    /// The age at which the group's secret is replaced. By default, 7 days.
    #[uniffi(default = None)]
    pub rekey_every: Option<TimeSpan>,
    /// How many bytes a device may send in an hour. By default, any number.
    #[uniffi(default = None)]
    pub flow_budget: Option<i64>,
    /// The ratchet's skip window, from 16 to 65,536. By default, 1,024.
    #[uniffi(default = None)]
    pub skip_window: Option<i32>,
    /// The cipher of messages. By default, AES-256-GCM.
    #[uniffi(default = None)]
    pub suite: Option<Suite>,
}

plain_enum! {
    /// The cipher that seals messages.
    Suite {
        /// AES-256-GCM, the faster one wherever the processor has AES instructions.
        Aes256Gcm,
        /// ChaCha20-Poly1305.
        ChaCha20Poly1305,
    }
}

record! {
    /// A group's state.
    GroupStatus {
        /// The same on every device that has the same facts.
        state_hash: String,
        /// The policy in force.
        policy: Policy,
        /// The members, most senior first.
        members: Vec<Member>,
        /// The channels: `general`, then the others by name.
        channels: Vec<ChannelStatus>,
        /// How many messages of this device no peer has confirmed yet.
        outbox: i64,
        /// The members whose facts show that other facts are missing on this device.
        missing: Vec<String>,
        /// Whether it is post-quantum, and who holds it back.
        post_quantum: PostQuantum,
    }
}

record! {
    /// A channel in a group's state.
    ChannelStatus {
        /// Its id.
        id: ChannelId,
        /// Its name. Until that is known, its id.
        name: String,
        /// Its ratchet's skip window.
        skip_window: i32,
    }
}

record! {
    /// Whether what is sealed in a group stays secret from a quantum computer, and who holds that back.
    PostQuantum {
        /// Whether new messages are sealed under post-quantum roots.
        is_active: bool,
        /// Whether an admin has required post-quantum roots. Devices and kits without a post-quantum key then cannot read.
        is_required: bool,
        /// The members who have a device without a post-quantum key.
        classical_devices: Vec<String>,
        /// The members whose kits have none.
        classical_kits: Vec<String>,
    }
}

record! {
    /// An entry of a group's journal.
    FactInfo {
        /// Where it lies in this device's log, from 1.
        place: i64,
        /// Its id.
        id: FactId,
        /// Its kind, such as `grant` or `message`.
        kind: String,
        /// The member who wrote it, if it is authentic.
        author: Option<String>,
        /// The device that wrote it, if it is authentic and no kit wrote it.
        device: Option<String>,
        /// What it says, for people. It has nothing of a message's content.
        summary: String,
        /// Whether it lies past its author's removal.
        void: bool,
        /// Why it does not count, if it is refused or waits.
        problem: Option<String>,
    }
}

#[uniffi::export(async_runtime = "tokio")]
impl Node {
    /// Founds a group, with the channel `general`. If the name is taken here, it gets a suffix.
    #[uniffi::method(default(policy = None))]
    pub async fn create_group(&self, name: &str, policy: Option<Policy>) -> Result<Group> {
        let policy = policy.map(Policy::checked).transpose()?.unwrap_or_default();
        Ok(Group(self.inner.create_group(name, policy).await?))
    }

    /// Finds the direct conversation with an identity, or founds it. An invitation to one from that identity is accepted.
    pub async fn direct(&self, identity: &str) -> Result<Group> {
        Ok(Group(self.inner.direct(identity).await?))
    }

    /// The groups that this device is or was in.
    pub async fn groups(&self) -> Result<Vec<GroupInfo>> {
        mirrored(self.inner.groups().await)
    }

    /// The group with this name or id.
    pub async fn group(&self, name: &str) -> Result<Group> {
        Ok(Group(self.inner.group(name).await?))
    }
}

#[uniffi::export(async_runtime = "tokio")]
impl Group {
    /// Its id.
    pub fn id(&self) -> GroupId {
        self.0.id()
    }

    /// Its name on this device.
    pub fn name(&self) -> String {
        self.0.name().to_owned()
    }

    /// The channel that every group starts with.
    pub fn general(&self) -> Channel {
        Channel(self.0.general())
    }

    /// The channel with this name or id.
    pub async fn channel(&self, name: &str) -> Result<Channel> {
        Ok(Channel(self.0.channel(name).await?))
    }

    /// Its channels: `general`, then the others by name.
    pub async fn channels(&self) -> Result<Vec<Arc<Channel>>> {
        Ok(self.0.channels().await?.into_iter().map(Channel).map(Arc::new).collect())
    }

    /// Creates a channel. Members who create the same name at the same time create the same channel.
    pub async fn create_channel(&self, name: &str) -> Result<Channel> {
        Ok(Channel(self.0.create_channel(name).await?))
    }

    /// The ids by which events may name this group. There are several after a renewal, and if both sides founded a direct
    /// conversation at once.
    pub async fn merged(&self) -> Result<Vec<GroupId>> {
        mirrored(self.0.merged().await)
    }

    /// Its title, description and picture.
    pub async fn details(&self) -> Result<GroupDetails> {
        mirrored(self.0.details().await)
    }

    /// Sets or clears its title, as admins and writers may.
    pub async fn set_title(&self, title: Option<String>) -> Result<GroupDetails> {
        mirrored(self.0.change_details(|details| details.title = title).await)
    }

    /// Sets or clears its description, as admins and writers may.
    pub async fn set_description(&self, description: Option<String>) -> Result<GroupDetails> {
        mirrored(self.0.change_details(|details| details.description = description).await)
    }

    /// Sets or clears its picture, as admins and writers may.
    pub async fn set_picture(&self, picture: Option<Picture>) -> Result<GroupDetails> {
        let picture = picture.map(Picture::checked).transpose()?;
        mirrored(self.0.change_details(|details| details.picture = picture).await)
    }

    /// The policy in force.
    pub async fn policy(&self) -> Result<Policy> {
        mirrored(self.0.policy().await)
    }

    /// Replaces the whole policy, as an admin may. A field that is left out goes back to its default, so start from the
    /// policy in force.
    pub async fn replace_policy(&self, policy: Policy) -> Result<()> {
        let policy = policy.checked()?;
        mirrored(self.0.change_policy(move |it| *it = policy).await.map(drop))
    }

    /// Whether whoever adds a member also lets it read earlier messages.
    pub async fn shares_history(&self) -> Result<bool> {
        mirrored(self.0.shares_history().await)
    }

    /// Turns the sharing of history on or off, as an admin may. Only messages that are sent after the next sync are shared.
    pub async fn set_shares_history(&self, shares: bool) -> Result<()> {
        mirrored(self.0.set_shares_history(shares).await)
    }

    /// Whether it is post-quantum, and who holds it back.
    pub async fn post_quantum(&self) -> Result<PostQuantum> {
        mirrored(self.0.post_quantum().await)
    }

    /// Requires post-quantum keys of every member, as an admin may, or goes back to preferring them.
    pub async fn set_requires_post_quantum(&self, is_required: bool) -> Result<()> {
        mirrored(self.0.set_requires_post_quantum(is_required).await)
    }

    /// Replaces the group's secret now.
    pub async fn rekey(&self) -> Result<()> {
        mirrored(self.0.rekey().await)
    }

    /// Replaces the group's secret, and if this member is an admin has every device erase the older ones. This does not lock a stolen device
    /// out: only removing that device does.
    pub async fn report_compromise(&self) -> Result<()> {
        mirrored(self.0.report_compromise().await)
    }

    /// Whether this member has muted it.
    pub async fn is_muted(&self) -> Result<bool> {
        mirrored(self.0.is_muted().await)
    }

    /// Mutes it on all of this member's devices, or ends that. Its messages then wake no device, and still count as unread.
    pub async fn set_muted(&self, is_muted: bool) -> Result<()> {
        mirrored(self.0.set_muted(is_muted).await)
    }

    /// Marks all that can be read now as read, in all its channels.
    pub async fn mark_read(&self) -> Result<()> {
        mirrored(self.0.mark_read().await)
    }

    /// This device's messages that no peer has confirmed yet, oldest first.
    pub async fn outbox(&self) -> Result<Vec<MessageId>> {
        mirrored(self.0.outbox().await)
    }

    /// Its state.
    pub async fn status(&self) -> Result<GroupStatus> {
        mirrored(self.0.status().await)
    }

    /// Its state as it was when the fact with this id, or start of an id, arrived here. It replays the log up to there.
    pub async fn status_at(&self, fact: &str) -> Result<GroupStatus> {
        mirrored(self.0.status_at(fact).await)
    }

    /// Some of the facts past a place. Only an empty page is the end.
    #[uniffi::method(default(after = 0, limit = 100))]
    pub async fn journal(&self, after: i64, limit: i32) -> Result<Vec<FactInfo>> {
        mirrored(self.0.journal(unsigned("a place", after)?, unsigned("a limit", limit)?).await)
    }

    /// Deletes all that this device has of a group that it is no longer in. Returns by how many bytes the home has shrunk.
    pub async fn forget(&self) -> Result<i64> {
        mirrored(self.0.clone().forget().await)
    }
}

impl Policy {
    fn checked(self) -> Result<ampoule::Policy> {
        let window = |size| {
            let window = Window::new(unsigned("a skip window", size)?);
            window.ok_or_else(|| invalid("a skip window is from 16 to 65,536"))
        };
        let mut policy = ampoule::Policy::default();
        policy.keep_messages = self.keep_messages.map(|time| time.0.as_secs());
        policy.recoverable = self.recoverable;
        policy.horizon = self.horizon.map_or(policy.horizon, |time| time.0.as_secs());
        policy.rekey_every = self.rekey_every.map_or(policy.rekey_every, |time| time.0.as_secs());
        policy.flow_budget = self.flow_budget.map(|it| unsigned("a budget", it)).transpose()?;
        policy.skip_window = self.skip_window.map(window).transpose()?;
        policy.suite = self.suite.unwrap_or(policy.suite);
        Ok(policy)
    }
}

impl Mirror<ampoule::Policy> for Policy {
    fn mirror(policy: ampoule::Policy) -> Self {
        let time = |seconds| TimeSpan(Duration::from_secs(seconds));
        Self {
            keep_messages: policy.keep_messages.map(time),
            recoverable: policy.recoverable,
            horizon: Some(time(policy.horizon)),
            rekey_every: Some(time(policy.rekey_every)),
            flow_budget: Mirror::mirror(policy.flow_budget),
            skip_window: Mirror::mirror(policy.skip_window.map(Window::get)),
            suite: Some(policy.suite),
        }
    }
}
