//! The list of conversations, and read marks.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use ampoule_journal::{ChannelId, GroupId};

use super::Messages;
use crate::device::groups::retention::expiry_cutoff;
use crate::history::{Activity, UnreadCounter};
use crate::index::log_of;
use crate::position::Section;
use crate::{
    Consent, Conversation, Details, GroupInfo, MemberId, Message, MessageRef, Result, Snapshot,
    Status,
};

/// A conversation before its groups are loaded.
struct Entry {
    /// The group that takes its new messages.
    info: GroupInfo,
    peer: Option<MemberId>,
    entered: u64,
    /// Its channels with any activity, each with the time of that, the latest first.
    threads: Vec<((u64, u64), (GroupId, ChannelId))>,
}

impl Entry {
    fn at(&self) -> (u64, u64) {
        self.threads.first().map_or((self.entered.saturating_mul(1000), 0), |(at, _)| *at)
    }
}

impl<'t> Messages<'_, 't> {
    /// The first `limit` conversations, the one with the latest activity first. Invitations that wait are among them.
    pub fn conversations(&mut self, limit: usize) -> Result<Snapshot<Conversation>> {
        let mut entries = self.entries()?;
        let invitations = Consent::new(self.groups.reborrow()).invitations()?;
        entries.retain(|entry| invitations.iter().all(|it| it.group != entry.info.id));
        let (mut items, mut expiries) = (Vec::new(), Vec::new());
        for entry in entries {
            if items.len() == limit {
                break;
            } else if !self.groups.is_blocked(log_of(entry.info.id))? {
                items.push(self.conversation(entry, &mut expiries)?);
            }
        }
        items.extend(invitations.into_iter().map(Conversation::from));
        items.sort_by_key(|conversation| Reverse(conversation.last_at));
        items.truncate(limit);
        Ok(Snapshot { items, expires_in: expiries.into_iter().min() })
    }

    /// How many messages of a channel are unread.
    pub fn unread(&mut self, group: GroupId, channel: ChannelId) -> Result<u64> {
        let threads = self.threads(group, channel).into_iter();
        threads.map(|(group, channel)| Ok(self.activity(group, channel)?.unread)).sum()
    }

    /// Marks what is readable now as read on all of this member's devices, in one channel or in all of a group's. If the
    /// member sends receipts, the others are told.
    pub fn mark_read(&mut self, group: GroupId, channel: Option<ChannelId>) -> Result<()> {
        let mut threads = channel.map_or_else(Vec::new, |channel| self.threads(group, channel));
        for group in self.groups.merged_with(group).into_iter().filter(|_| channel.is_none()) {
            threads
                .extend(self.groups.view(group)?.0.reducer().channels().map(|(id, _)| (group, id)));
        }
        for thread @ (group, channel) in threads {
            let marks = self.unread_counter(group, channel)?.mark_read()?;
            if marks.is_empty() {
                continue;
            }
            self.groups.state.due.gather(self.groups.cx.seconds());
            self.groups.settings().share_marks(thread, marks)?;
            if self.groups.settings().sends_receipts()?
                && let Some(latest) = self.activity(group, channel)?.latest
                && let Some(message) = self.reader(group)?.reference(latest)
            {
                Details::new(self.groups.reborrow())
                    .queue_receipt(thread, (latest.generation(), message))?;
            }
        }
        Ok(())
    }

    /// Marks all of a group as read, and tells no other device.
    pub(crate) fn mark_all_read_here(&mut self, group: GroupId) -> Result<()> {
        let channels: Vec<_> =
            self.groups.view(group)?.0.reducer().channels().map(|(id, _)| id).collect();
        channels
            .into_iter()
            .try_for_each(|it| self.unread_counter(group, it)?.mark_read().map(drop))
    }

    /// Counts a channel's unread messages again, after another device has marked some as read.
    pub(crate) fn recount_unread(&mut self, group: GroupId, channel: ChannelId) -> Result<()> {
        self.unread_counter(group, channel)?.recount()
    }

    /// One entry for each conversation, the one with the latest activity first. It loads no group.
    fn entries(&mut self) -> Result<Vec<Entry>> {
        let mut channels = BTreeMap::<_, Vec<_>>::new();
        for (group, channel, activity) in Activity::all(&self.groups.cx.tables.history)? {
            channels.entry(group).or_default().push((activity.at, (group, channel)));
        }
        let (mut entries, mut direct) = (Vec::<Entry>::new(), BTreeMap::new());
        for info in self.groups.list() {
            let Some(record) = self.groups.state.records.get(&log_of(info.id)) else { continue };
            let (peer, mut threads) = (record.peer.as_ref().map(|it| it.id), Vec::new());
            for journal in self.groups.journals_of(info.id) {
                threads.extend(channels.remove(&journal).unwrap_or_default());
            }
            // A group's name comes with a root. If the founding device is lost before it uploads one, the group stays empty.
            if record.name.is_none() && threads.is_empty() {
                continue;
            }
            let place = peer.map(|peer| *direct.entry(peer).or_insert(entries.len()));
            match place.and_then(|place| entries.get_mut(place)) {
                Some(entry) => {
                    entry.threads.extend(threads);
                    let held = self.groups.state.records.get(&log_of(entry.info.id));
                    if held.is_some_and(|held| held.precedence() < record.precedence()) {
                        entry.info = info;
                    }
                }
                None => entries.push(Entry { info, peer, entered: record.entered, threads }),
            }
        }
        entries.iter_mut().for_each(|entry| entry.threads.sort_unstable_by_key(|it| Reverse(*it)));
        // Of groups that tie, the one that this device learnt of last comes first.
        entries.reverse();
        entries.sort_by_key(|entry| Reverse(entry.at()));
        Ok(entries)
    }

    /// Fills an entry in, and adds to `expiries` how long it is until a message that it shows or counts expires.
    fn conversation(&mut self, entry: Entry, expiries: &mut Vec<Duration>) -> Result<Conversation> {
        let last_at = SystemTime::UNIX_EPOCH + Duration::from_millis(entry.at().0);
        let (GroupInfo { id, name, seated, .. }, mut unread, mut last) = (entry.info, 0, None);
        for (_, (group, channel)) in entry.threads {
            // A cut may have voided the channel.
            if self.groups.view(group)?.0.reducer().channel(channel).is_none() {
                continue;
            }
            let activity = self.activity(group, channel)?;
            unread += activity.unread;
            expiries.extend(self.time_to_expiry(group, activity.oldest));
            if last.is_none()
                && let Some(message) = self.last_message(group, channel, &activity)?
            {
                expiries.extend(self.time_to_expiry(group, stored_since(&message)));
                last = Some((self.destination(group, channel).1, message));
            }
        }
        let (last_channel, last_message) = last.unzip();
        let direct = entry.peer.map(|peer| self.groups.member_label(id, peer)).transpose()?;
        // The other side of a direct conversation must not be able to give it the title of someone else.
        let title = match &direct {
            Some(peer) => peer.clone(),
            None => Details::new(self.groups.reborrow()).title(id)?.unwrap_or_else(|| name.clone()),
        };
        let merged = self.groups.merged_with(id);
        Ok(Conversation {
            id,
            name,
            title,
            direct,
            merged,
            invited_by: None,
            seated,
            unread,
            last_message,
            last_channel,
            last_at,
            muted: self.groups.settings().is_muted(id)?,
        })
    }

    fn last_message(
        &mut self,
        group: GroupId,
        channel: ChannelId,
        activity: &Activity,
    ) -> Result<Option<Message>> {
        if let Some(id) = activity.queued.filter(|_| self.has_outbox(group))
            && let Some(message) =
                self.message_in(group, channel, MessageRef { sender: self.own_id(), id })?
            && message.status == Status::Queued
        {
            return Ok(Some(message));
        }
        let Some(at) = activity.latest else { return Ok(None) };
        match self.reader(group)?.reference(at) {
            Some(name) => self.message_in(group, channel, name),
            None => Ok(None),
        }
    }

    fn activity(&mut self, group: GroupId, channel: ChannelId) -> Result<Activity> {
        let (keep, now) = (self.keep(group), self.groups.cx.seconds());
        let sure = if keep.is_some() { self.groups.confirmed_time()? } else { now };
        self.unread_counter(group, channel)?
            .activity(expiry_cutoff(keep, now), expiry_cutoff(keep, sure))
    }

    fn unread_counter(
        &mut self,
        group: GroupId,
        channel: ChannelId,
    ) -> Result<UnreadCounter<'_, 't>> {
        self.groups.view(group)?;
        let (log, own, cx) = (log_of(group), self.own_id(), &mut self.groups.cx);
        let (participant, shredder) = self.groups.state.with_storage_keys(cx.secrets, log)?;
        let roster = participant.reducer().roster();
        Ok(UnreadCounter::new(&mut cx.tables.history, (roster, shredder), own, (group, channel)))
    }

    /// How long until a message that was received in this second expires.
    pub(super) fn time_to_expiry(&self, group: GroupId, received: Option<u64>) -> Option<Duration> {
        let due = received?.saturating_add(self.keep(group)?);
        Some(Duration::from_secs(due.saturating_sub(self.groups.cx.seconds()).max(1)))
    }

    fn keep(&self, group: GroupId) -> Option<u64> {
        self.groups.state.records.get(&log_of(group))?.keep
    }
}

/// The second in which a message was received, if it has content that can expire.
pub(super) fn stored_since(message: &Message) -> Option<u64> {
    (message.content.is_some() && message.position.0 != Section::Queued)
        .then(|| crate::seconds(message.received))
}
