//! The JSON of each value that goes to a page. The package's `types.ts` declares the same.

use std::time::Duration;

use ampoule_alsp::Traffic;
use ampoule_engine::drill::{Drill, GroupDrill, Loss, LossReason, LostMessage};
use ampoule_engine::*;
use ampoule_journal::{ChannelId, FactId, GroupId, MessageId, Policy, Role};

use crate::json::{ToJson, names, object, records, texts};
use crate::lists::ListUpdate;

/// How far a long operation has come.
pub(crate) struct Progress {
    pub(crate) phase: &'static str,
    pub(crate) done: u64,
    pub(crate) total: u64,
}

/// How far the transfer of one attachment has come.
pub(crate) struct Transfer {
    pub(crate) kind: &'static str,
    pub(crate) group: GroupId,
    pub(crate) channel: ChannelId,
    pub(crate) message: MessageRef,
    pub(crate) done: u64,
    pub(crate) total: u64,
}

/// An event with its cursor.
pub(crate) struct Numbered(pub(crate) u64, pub(crate) Event);

/// A channel's id and name.
pub(crate) struct Named(pub(crate) (ChannelId, String));

texts!(ChannelId, FactId, GroupId, Link, MemberId, MessageId, MessageRef, Position);
names!(Delivery, DiscrepancyKind, ErrorKind, LossReason, NoticeKind, Remedy, Role, Status);

records! {
    Attachment { name, size, media_type, caption, thumbnail }
    CacheSettings { capacity, fetch_below }
    ChannelStatus { id, name }
    Collected { secrets_erased, messages_expired, roots_retired }
    Conversation {
        id, name, title, direct, merged, invited_by, seated, unread, last_message, last_channel, last_at, muted
    }
    DeviceInfo { id, current, linked_by, pending, logged_out }
    FactInfo { place, id, kind, author, device, summary, void, problem }
    GroupChange { fact, by, by_id, kind, received, position }
    GroupDetails { title, description, picture }
    GroupDrill { id, name, facts, messages, losses }
    GroupInfo { id, name, seated }
    GroupStatus { state_hash, policy, members, channels, outbox, missing, post_quantum }
    Identity { name, fingerprint, verified }
    Imported { entries_received, attachments, damage }
    Invitation { group, name, by, direct, received }
    Logout { device, completed_by, needs_kit }
    LostMessage { channel, sender, id }
    Member { identity, role, id }
    MemberProfile { display_name, picture }
    Notification { group, title, is_direct, channel, message, invited_by }
    PostQuantum { is_active, is_required, classical_devices, classical_kits }
    ProfiledMember { identity, id, profile }
    Progress { phase, done, total }
    Reaction { emoji, by }
    Receipt { identity, id, message }
    Recovered { groups, messages, without_history, cut_pending, synced, damage }
    Renewal { successor, proposer, members, left_out, approvals, post_quantum }
    SearchHit { group, channel, message }
    Traffic { entries_received, entries_sent, bytes_received, bytes_sent }
    Transfer { kind, group, channel, message, done, total }
    Transparency { did, revision, commit, discrepancies }
    Typing { group, channel, identity, id }
}

/// Writes a type as the object that an expression makes of it.
macro_rules! shapes {
    ($($type:ty => |$it:ident| { $($fields:tt)* })*) => {$(
        impl ToJson for $type {
            fn write(&self, out: &mut String) {
                let $it = self;
                object!($($fields)*).write(out);
            }
        }
    )*};
}

shapes! {
    Discrepancy => |it| { kind: it.kind, text: it.to_string(), found: it.found, evidence: it.evidence }
    Drill => |it| {
        is_ok: it.is_ok(), messages: it.messages(), missing: it.missing(), groups: it.groups, source: it.source,
        damage: it.damage, started: it.started, duration: it.duration, html: it.to_html(),
    }
    Error => |it| { kind: it.kind(), text: it.to_string(), subject: it.subject(), remedies: it.remedies() }
    Loss => |it| { reason: it.reason, count: it.count, text: it.to_string(), examples: it.examples }
    Named => |it| { id: it.0.0, name: it.0.1 }
    Numbered => |it| { cursor: it.0, event: it.1 }
    Picture => |it| { media_type: it.media_type(), data: it.bytes() }
    Policy => |it| {
        keep_messages: it.keep_messages.map(Duration::from_secs), recoverable: it.recoverable,
        horizon: Duration::from_secs(it.horizon), rekey_every: Duration::from_secs(it.rekey_every),
        flow_budget: it.flow_budget,
    }
    Message => |it| {
        id: it.id, reference: it.reference(), sender: it.sender, sender_id: it.sender_id, status: it.status,
        reason: it.reason, text: it.text(), attachment: it.attachment(), custom: it.content.as_ref().and_then(custom),
        file: it.content.as_ref().and_then(file), sent_at: it.sent_at, received: it.received, position: it.position,
        reply_to: it.reply_to, mentions: it.mentions, edited: it.edited, reactions: it.reactions, deleted_by: it.deleted_by,
        delivery: it.delivery, post_quantum: it.post_quantum, lacks_required_protection: it.lacks_required_protection,
    }
}

struct Custom<'a> {
    media_type: &'a str,
    data: &'a [u8],
    fallback: &'a str,
}

struct File<'a> {
    name: &'a str,
    size: u64,
}

records! {
    Custom<'_> { media_type, data, fallback }
    File<'_> { name, size }
}

/// Writes each variant as an object whose `type` names it. One that is not listed has the type `other`.
macro_rules! variants {
    ($type:ty { $($pattern:pat => $name:literal { $($fields:tt)* })* }) => {
        impl ToJson for $type {
            fn write(&self, out: &mut String) {
                match self {
                    $($pattern => object!(type: $name, $($fields)*).write(out),)*
                    _ => object!(type: "other").write(out),
                }
            }
        }
    };
}

variants!(Event {
    Self::Message { group, channel, message, recovered, .. } => "message" { group, channel, message, recovered }
    Self::MessageChanged { group, channel, message, .. } => "messageChanged" { group, channel, message }
    Self::Outbox { group, channel, id, delivery, .. } => "outbox" { group, channel, id, delivery }
    Self::GroupChanged { group, .. } => "groupChanged" { group }
    Self::Receipt { group, channel, .. } => "receipt" { group, channel }
    Self::Expired { group, before, .. } => "expired" { group, before }
    Self::Invited { group, by, .. } => "invited" { group, by }
    Self::DeviceLinked { device, .. } => "deviceLinked" { device }
    Self::SettingsChanged => "settingsChanged" {}
    Self::Notice(it) => "notice" {
        kind: it.kind, text: it.to_string(), group: it.group, remedy: it.remedy, subject: it.subject
    }
    Self::GroupForgotten { group, .. } => "groupForgotten" { group }
    Self::GroupRenewed { group, successor, .. } => "groupRenewed" { group, successor }
    Self::DeviceRemoved => "deviceRemoved" {}
});

variants!(TimelineItem {
    Self::Message(message) => "message" { message }
    Self::Change(change) => "change" { change }
});

variants!(ChangeKind {
    Self::Founded => "founded" {}
    Self::Added(identity, role) => "added" { identity, role }
    Self::RoleChanged(identity, role) => "roleChanged" { identity, role }
    Self::Removed(identity) => "removed" { identity }
    Self::Left => "left" {}
    Self::Title(title) => "title" { title }
    Self::Description(description) => "description" { description }
    Self::Picture(picture) => "picture" { picture }
});

impl<T: ToJson> ToJson for ListChange<T> {
    fn write(&self, out: &mut String) {
        match self {
            Self::Insert(index, item) => object!(type: "insert", index, item).write(out),
            Self::Update(index, item) => object!(type: "update", index, item).write(out),
            Self::Remove(index) => object!(type: "remove", index).write(out),
        }
    }
}

impl<T: ToJson> ToJson for ListUpdate<T> {
    fn write(&self, out: &mut String) {
        let Self { token, is_whole, changes, expires_in } = self;
        object!(token, is_whole, changes, expires_in).write(out);
    }
}

fn custom(content: &Content) -> Option<Custom<'_>> {
    match content {
        Content::Custom { media_type, data, fallback, .. } => {
            Some(Custom { media_type, data, fallback })
        }
        Content::Bytes(data) => {
            Some(Custom { media_type: "application/octet-stream", data, fallback: "" })
        }
        _ => None,
    }
}

fn file(content: &Content) -> Option<File<'_>> {
    if let Content::File { name, size, .. } = content {
        Some(File { name, size: *size })
    } else {
        None
    }
}
