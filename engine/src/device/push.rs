//! A device's push subscription, and the notifications that follow a push.

use std::collections::BTreeMap;

use ampoule_journal::{ChannelId, GroupId};
use serde::{Deserialize, Serialize};

use super::groups::Groups;
use super::{Consent, Details, Messages};
use crate::index::log_of;
use crate::push::{MAX_MUTED, Registration};
use crate::{
    Event, Message, Notice, NoticeKind, Notification, PushSubscription, Remedy, Result, Status,
};

const PUSH: &[u8] = b"!push";

/// The most events that are looked at for notifications, counted from the latest, and the most notifications at a time.
const MAX_EVENTS: u64 = 1000;
const MAX_NOTIFICATIONS: usize = 100;

/// A device's part in Web Push.
pub struct Push<'a, 't> {
    groups: Groups<'a, 't>,
}

/// This device's stored state of push. The row is made when push is first used.
#[derive(Default, Serialize, Deserialize)]
struct Row {
    subscription: Option<PushSubscription>,
    /// The relay's VAPID key, once that has been asked for.
    key: Option<String>,
    /// The last event that notifications have covered.
    cursor: u64,
}

impl<'a, 't> Push<'a, 't> {
    pub(crate) fn new(groups: Groups<'a, 't>) -> Self {
        Self { groups }
    }

    /// The relay's VAPID key. If there is none yet, the next sync asks for it.
    pub fn key(&mut self) -> Result<Option<String>> {
        self.change(|row| row.key.clone())
    }

    /// The subscription that the relay has, or is given at the next sync.
    pub fn subscription(&self) -> Result<Option<PushSubscription>> {
        Ok(self.row()?.and_then(|row| row.subscription))
    }

    /// Replaces or deletes it.
    pub fn subscribe(&mut self, subscription: Option<PushSubscription>) -> Result<()> {
        self.change(|row| row.subscription = subscription)
    }

    /// What has arrived since the last call, is still unread and is not muted, oldest first.
    pub fn take_notifications(&mut self) -> Result<Vec<Notification>> {
        let latest = self.messages().latest_event()?;
        let mut cursor = self
            .change(|row| std::mem::replace(&mut row.cursor, latest))?
            .clamp(latest.saturating_sub(MAX_EVENTS), latest);
        let mut events = Vec::new();
        while let page = self.messages().events(&mut cursor, true)?
            && !page.is_empty()
        {
            events.extend(page.into_iter().map(|(_, event)| event));
        }
        let (mut notifications, mut unread) = (Vec::new(), BTreeMap::new());
        for event in events.into_iter().rev() {
            match event {
                _ if notifications.len() == MAX_NOTIFICATIONS => break,
                Event::Message { group, channel, message, recovered: false }
                    if self.is_news(group, &message)? =>
                {
                    // A channel's unread messages are its last arrivals.
                    let count = self.messages().unread(group, channel)?;
                    let shown = unread.entry((group, channel)).or_insert(0);
                    *shown += 1;
                    if *shown <= count {
                        notifications.push(self.about_message(group, channel, message)?);
                    }
                }
                Event::Invited { group, .. } => notifications.extend(self.about_invitation(group)?),
                _ => {}
            }
        }
        notifications.reverse();
        Ok(notifications)
    }

    /// What the relay should have. The outer `None` means that push has never been used here.
    pub(crate) fn registration(&mut self) -> Result<Option<Option<Registration>>> {
        let Some(Row { subscription, .. }) = self.row()? else { return Ok(None) };
        let Some(subscription) = subscription else { return Ok(Some(None)) };
        let mut muted = Vec::new();
        for group in self.groups.settings().muted()? {
            let current = self.groups.current(group);
            muted.extend(self.groups.merged_with(current).into_iter().map(log_of));
        }
        if !self.groups.settings().blocked()?.is_empty() {
            for log in self.groups.state.records.keys().copied().collect::<Vec<_>>() {
                muted.extend(self.groups.is_blocked(log)?.then_some(log));
            }
        }
        Ok(Some(Some(Registration {
            subscription,
            muted: muted.into_iter().take(MAX_MUTED).collect(),
        })))
    }

    pub(crate) fn note_key(&mut self, key: String) -> Result<()> {
        self.change(|row| row.key = Some(key))
    }

    /// Drops a subscription that the relay cannot use, and tells the app.
    pub(crate) fn note_gone(&mut self) -> Result<()> {
        self.subscribe(None)?;
        let text =
            "the push subscription has expired, or its address is one that the relay does not use";
        self.groups.cx.add_notice(
            Notice::new(NoticeKind::PushEnded, None, text).with_remedy(Remedy::Subscribe),
        )
    }

    fn is_news(&mut self, group: GroupId, message: &Message) -> Result<bool> {
        Ok(message.status == Status::Read
            && message.sender_id != self.groups.cx.member()
            && !self.groups.settings().is_muted(group)?)
    }

    fn about_message(
        &mut self,
        group: GroupId,
        channel: ChannelId,
        message: Message,
    ) -> Result<Notification> {
        let (group, channel) = self.messages().destination(group, channel);
        let is_direct = self.groups.direct_groups(group).is_some();
        let title = match is_direct {
            true => message.sender.clone(),
            false => Details::new(self.groups.reborrow())
                .title(group)?
                .map_or_else(|| self.groups.group_info(group).map(|it| it.name), Ok)?,
        };
        Ok(Notification {
            group,
            title,
            is_direct,
            channel,
            message: Some(message),
            invited_by: None,
        })
    }

    fn about_invitation(&mut self, group: GroupId) -> Result<Option<Notification>> {
        let waiting = Consent::new(self.groups.reborrow())
            .invitations()?
            .into_iter()
            .find(|it| it.group == group);
        Ok(waiting.map(crate::Conversation::from).map(|it| Notification {
            group,
            title: it.title,
            is_direct: it.direct.is_some(),
            channel: ChannelId::general(group),
            message: None,
            invited_by: it.invited_by,
        }))
    }

    fn row(&self) -> Result<Option<Row>> {
        self.groups.cx.tables.meta.load(PUSH)
    }

    fn change<T>(&mut self, change: impl FnOnce(&mut Row) -> T) -> Result<T> {
        let fresh = Row { cursor: self.messages().latest_event()?, ..Row::default() };
        let mut row = self.row()?.unwrap_or(fresh);
        let value = change(&mut row);
        self.groups.state.due.push = true;
        self.groups.cx.tables.meta.save(PUSH, &row).map(|()| value)
    }

    fn messages(&mut self) -> Messages<'_, 't> {
        Messages::new(self.groups.reborrow())
    }
}
