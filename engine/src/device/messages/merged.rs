//! Reading a conversation as an app sees it: its groups as one, and changes among the messages.
//!
//! A thread is one channel of one group. A channel has several if its group has been renewed, or if it is the general
//! channel of a direct conversation that both sides have founded.

use ampoule_journal::{ChannelId, GroupId};

use super::Messages;
use super::conversations::stored_since;
use crate::device::changes::ChangeLog;
use crate::history::SortKey;
use crate::position::Section;
use crate::store::Direction;
use crate::{Message, MessageRef, Page, Result, Snapshot, TimelineItem};

type Thread = (GroupId, ChannelId);

impl Messages<'_, '_> {
    /// A page of a channel: its placed messages, then those whose channel is not known yet, and then
    /// this device's failed and queued ones.
    pub fn history(
        &mut self,
        group: GroupId,
        channel: ChannelId,
        page: &Page,
    ) -> Result<Vec<Message>> {
        match self.threads(group, channel)[..] {
            [(group, channel)] => self.page_of(group, channel, page),
            ref threads => {
                let items = self.items(threads, page, false)?.into_iter();
                Ok(items.filter_map(|item| item.message().cloned()).collect())
            }
        }
    }

    /// A page of a channel as [`history`](Self::history) gives it, with the changes to the group among its messages.
    pub fn snapshot(
        &mut self,
        group: GroupId,
        channel: ChannelId,
        page: &Page,
    ) -> Result<Snapshot<TimelineItem>> {
        let threads = self.threads(group, channel);
        let is_general =
            threads.last().is_some_and(|(group, channel)| *channel == ChannelId::general(*group));
        let items = self.items(&threads, page, is_general)?;
        let oldest = items.iter().filter_map(TimelineItem::message).filter_map(stored_since).min();
        let expiries = threads.iter().filter_map(|(group, _)| self.time_to_expiry(*group, oldest));
        Ok(Snapshot { expires_in: expiries.min(), items })
    }

    /// The message of a channel that has this name, readable or not.
    pub fn message(
        &mut self,
        group: GroupId,
        channel: ChannelId,
        name: MessageRef,
    ) -> Result<Option<Message>> {
        let (group, channel) = self.holder(group, channel, name)?;
        self.message_in(group, channel, name)
    }

    /// The group and the channel that take a channel's new messages.
    pub fn destination(&self, group: GroupId, channel: ChannelId) -> (GroupId, ChannelId) {
        self.threads(group, channel).pop().unwrap_or((group, channel))
    }

    /// The thread that has a message, or else the last.
    pub(crate) fn holder(
        &mut self,
        group: GroupId,
        channel: ChannelId,
        name: MessageRef,
    ) -> Result<Thread> {
        let mut threads = self.threads(group, channel);
        let last = threads.pop().unwrap_or((group, channel));
        for (group, channel) in threads {
            if self.message_in(group, channel, name)?.is_some() {
                return Ok((group, channel));
            }
        }
        Ok(last)
    }

    /// The threads that show as this channel, in the order in which they are shown.
    pub fn threads(&self, group: GroupId, channel: ChannelId) -> Vec<(GroupId, ChannelId)> {
        match self.groups.direct_groups(group).filter(|_| channel == ChannelId::general(group)) {
            Some(groups) => {
                groups.into_iter().map(|group| (group, ChannelId::general(group))).collect()
            }
            None => self.groups.channels_of(group, channel),
        }
    }

    /// A page that may run from one thread into the next. Only the last thread's changes are shown.
    fn items(
        &mut self,
        threads: &[Thread],
        page: &Page,
        with_changes: bool,
    ) -> Result<Vec<TimelineItem>> {
        let (last, mut page, mut items) = (threads.len() - 1, page.clone(), Vec::new());
        let order: Vec<_> = match (self.thread_at(threads, &page)?, page.backward) {
            (start, true) => (0..=start.unwrap_or(last)).rev().collect(),
            (start, false) => (start.unwrap_or(0)..=last).collect(),
        };
        for at in order {
            let (mut more, is_exhausted) =
                self.items_of(threads[at], &page, with_changes && at == last)?;
            (page.from, page.limit) = (None, page.limit - more.len());
            items.append(&mut more);
            if !is_exhausted {
                break;
            }
        }
        if page.backward {
            items.reverse();
        }
        Ok(items)
    }

    /// Which thread the page starts in, if it starts at a position. Seats are unique to their groups.
    fn thread_at(&mut self, threads: &[Thread], page: &Page) -> Result<Option<usize>> {
        let Some(from) = &page.from else { return Ok(None) };
        let seat = from.1[..].try_into().ok().map(|key| SortKey(key).seat());
        for (at, (group, channel)) in threads.iter().enumerate() {
            let is_from =
                |it: &crate::history::Stored| it.sort_key.id().as_bytes()[..] == from.1[..];
            if from.0 == Section::Queued && self.unsent(*group, *channel)?.iter().any(is_from) {
                return Ok(Some(at));
            }
            let roster = self.groups.view(*group)?.0.reducer().roster();
            if seat.is_some_and(|seat| roster.seat(seat).is_some()) {
                return Ok(Some(at));
            }
        }
        Ok(Some(threads.len() - 1))
    }

    /// A thread's items in the direction of the page, and whether the thread has no further ones.
    fn items_of(
        &mut self,
        (group, channel): Thread,
        page: &Page,
        with_changes: bool,
    ) -> Result<(Vec<TimelineItem>, bool)> {
        let mut items: Vec<_> =
            self.page_of(group, channel, page)?.into_iter().map(TimelineItem::Message).collect();
        let end = if page.backward { items.first() } else { items.last() }
            .map(|it| it.position().clone());
        // A page of large messages ends before its limit.
        let rest = Page { from: end.clone(), limit: 1, ..page.clone() };
        let is_exhausted = items.len() < page.limit
            && (end.is_none() || self.page_of(group, channel, &rest)?.is_empty());
        let from = match (&page.from, page.backward) {
            (Some(from), _) if from.0 == Section::Placed => Some(Some(&from.1[..])),
            (Some(_), false) => None,
            _ => Some(None),
        };
        if let Some(from) = from.filter(|_| with_changes) {
            let direction = if page.backward { Direction::Backward } else { Direction::Forward };
            let changes = ChangeLog::new(self.groups.reborrow()).page(
                group,
                (direction, from),
                page.limit,
            )?;
            items.extend(changes.into_iter().map(TimelineItem::Change));
            items.sort_by(|one, other| one.position().cmp(other.position()));
        }
        if page.backward {
            items.reverse();
        }
        let past_end =
            items.iter().position(|it| !is_exhausted && Some(it.position()) == end.as_ref());
        let len = past_end.map_or(page.limit, |end| page.limit.min(end + 1));
        let is_exhausted = is_exhausted && items.len() < page.limit;
        items.truncate(len);
        Ok((items, is_exhausted))
    }
}
