//! What the messenger shows, and how that follows the node.

use std::collections::HashSet;

use ampoule::{
    Channel, ChannelId, Event, Events, GroupId, Member, Message, MessageId, Node, Page, Position,
    Result,
};

use crate::advice::{explain, explain_notice};

/// How many messages are loaded at a time, which is more than any screen has lines.
const PAGE: usize = 200;

/// The most events between two drawings.
const BURST: usize = 10_000;

pub struct Chat {
    node: Node,
    pub channels: Vec<Channel>,
    pub current: usize,
    pub unread: HashSet<(GroupId, ChannelId)>,
    pub members: Vec<Member>,
    pub messages: Vec<Message>,
    /// The first message below the screen. `None` while the screen shows the newest message.
    pub below: Option<Position>,
    pub unconfirmed: HashSet<MessageId>,
    pub draft: String,
    pub notice: Option<String>,
    pub is_online: bool,
}

impl Chat {
    pub async fn load(node: &Node) -> Result<Self> {
        let (channels, current, unread, members, messages, below) = Default::default();
        let (node, (unconfirmed, draft, notice, is_online)) = (node.clone(), Default::default());
        let mut chat = Self {
            node,
            channels,
            current,
            unread,
            members,
            messages,
            below,
            unconfirmed,
            draft,
            notice,
            is_online,
        };
        chat.list().await?;
        chat.step(0).await.map(|()| chat)
    }

    pub fn identity(&self) -> &str {
        &self.node.identity().name
    }

    pub fn channel(&self) -> Option<&Channel> {
        self.channels.get(self.current)
    }

    pub async fn open(&mut self, target: &str) -> Result<()> {
        let (group, channel) = target.split_once('/').unwrap_or((target, "general"));
        let wanted = key(&self.node.group(group).await?.channel(channel).await?);
        self.list().await?;
        self.current = self.channels.iter().position(|it| key(it) == wanted).unwrap_or(0);
        self.step(0).await
    }

    /// Moves by `by` channels in the list, and shows the newest message there.
    pub async fn step(&mut self, by: isize) -> Result<()> {
        self.current =
            (self.current as isize + by).rem_euclid(self.channels.len().max(1) as isize) as usize;
        (self.below, self.notice) = (None, None);
        self.count_members().await?;
        self.refresh().await
    }

    /// Scrolls by `by` messages. A negative number scrolls back.
    pub async fn scroll(&mut self, by: isize) -> Result<()> {
        let (Some(channel), count) = (self.channel(), by.unsigned_abs()) else { return Ok(()) };
        if by < 0 {
            let hidden = self.messages.get(self.messages.len().saturating_sub(count).max(1));
            self.below = hidden.map(|it| it.position.clone()).or(self.below.take());
        } else if let Some(below) = self.below.clone() {
            let later = channel.history(Page::after(below, count).with_unreadable(true)).await?;
            self.below = later.get(count - 1).map(|it| it.position.clone());
        }
        self.refresh().await
    }

    /// Sends the draft. A message that is refused stays in the draft.
    pub async fn send(&mut self) -> Result<()> {
        let Some(channel) = self.channel().filter(|_| !self.draft.trim().is_empty()) else {
            return Ok(());
        };
        match channel.send(self.draft.as_str()).await {
            Ok(_) => (self.draft, self.below, self.notice) = Default::default(),
            Err(why) if why.is_of_home() => return Err(why),
            Err(why) => self.notice = Some(explain(&why)),
        }
        self.refresh().await
    }

    /// Takes an event, and those that are waiting behind it.
    pub async fn absorb(&mut self, first: Event, events: &mut Events) -> Result<()> {
        let (mut next, mut left, mut regrouped) = (Some(first), BURST, false);
        while let Some(event) = next.take() {
            match event {
                Event::Message { group, channel, .. } => _ = self.unread.insert((group, channel)),
                Event::MessageChanged { .. } => {}
                Event::Notice(notice) => self.notice = Some(explain_notice(&notice)),
                _ => regrouped = true,
            }
            left -= 1;
            if left > 0 {
                next = events.try_next().await?;
            }
        }
        if regrouped {
            self.list().await?;
            self.count_members().await?;
        }
        self.refresh().await
    }

    pub async fn refresh(&mut self) -> Result<()> {
        let Some(channel) = self.channel().cloned() else { return Ok(()) };
        // The outbox is read last, so that no message shows as sent before it is.
        let page = self.below.clone().map_or(Page::last(PAGE), |below| Page::before(below, PAGE));
        self.messages = channel.history(page.with_unreadable(true)).await?;
        self.unconfirmed = channel.group().outbox().await?.into_iter().collect();
        if self.below.is_none() {
            self.unread.remove(&key(&channel));
        }
        Ok(())
    }

    async fn count_members(&mut self) -> Result<()> {
        if let Some(channel) = self.channel() {
            self.members = channel.group().status().await?.members;
        }
        Ok(())
    }

    async fn list(&mut self) -> Result<()> {
        let (current, mut channels) = (self.channel().map(key), Vec::new());
        for group in self.node.groups().await? {
            channels.extend(self.node.group(&group.id.to_string()).await?.channels().await?);
        }
        self.current = channels.iter().position(|it| Some(key(it)) == current).unwrap_or(0);
        self.channels = channels;
        Ok(())
    }
}

pub fn key(channel: &Channel) -> (GroupId, ChannelId) {
    (channel.group().id(), channel.id())
}
