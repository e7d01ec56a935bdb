//! What the messenger shows: the list of conversations, the one that is open, and the drafts.

use std::collections::BTreeMap;
use std::time::Instant;

use ampoule::engine::ListItem;
use ampoule::{
    Channel, ChannelId, Conversation, ConversationList, Event, Events, GroupId, Node, Page,
    Receipt, Result, Timeline, TimelineItem, TimelineKey, Typing,
};
use tui_input::Input;

/// The most conversations that the list shows.
const MAX_CONVERSATIONS: usize = 500;
/// How many items a timeline starts with, and grows by when the selection nears its top.
const PAGE_LEN: usize = 200;

/// A conversation and one of its channels.
pub type Place = (GroupId, ChannelId);

pub struct Chat {
    pub node: Node,
    pub identity: String,
    pub list: ConversationList,
    pub open: Option<Open>,
    /// Each place has its own. The one without a place is for commands while there is no conversation.
    pub drafts: BTreeMap<Option<Place>, Input>,
    /// Who is typing in the open channel, and since when.
    pub typists: BTreeMap<String, Instant>,
    /// An error or a notice, which is shown until the next key.
    pub remark: Option<String>,
    pub panel: Option<Panel>,
    /// The files that are being attached or saved. Each ends with a remark.
    pub file_tasks: tokio::task::JoinSet<crate::output::Outcome<String>>,
    pub is_online: bool,
    pub is_done: bool,
}

/// The conversation that is open. An invitation has no channel and no timeline.
pub struct Open {
    place: Place,
    channel: Option<Channel>,
    pub timeline: Option<Timeline>,
    page_len: usize,
    /// Without a selection, the view follows the end.
    selection: Option<TimelineKey>,
    /// The group's other channels, each with its count of unread messages.
    pub channels: Vec<(Channel, u64)>,
    /// Each member's identity and role, and its display name.
    pub members: Vec<(String, Option<String>)>,
    pub receipts: Vec<Receipt>,
    /// Whether it is an invitation that has been accepted. The list lacks such a group until it has been fetched.
    pub is_accepted: bool,
}

/// Text that is shown in place of the messages.
pub struct Panel {
    pub title: String,
    pub lines: Vec<String>,
}

impl Chat {
    pub async fn load(node: &Node) -> Result<Self> {
        let list = node.conversation_list(MAX_CONVERSATIONS).await?;
        let (open, drafts, typists, remark, panel, file_tasks, is_online, is_done) =
            Default::default();
        let (node, identity) = (node.clone(), node.identity().name.clone());
        Ok(Self {
            node,
            identity,
            list,
            open,
            drafts,
            typists,
            remark,
            panel,
            file_tasks,
            is_online,
            is_done,
        })
    }

    pub fn place(&self) -> Option<Place> {
        self.open.as_ref().map(|open| open.place)
    }

    pub fn channel(&self) -> Option<&Channel> {
        self.open.as_ref()?.channel.as_ref()
    }

    pub fn conversation(&self) -> Option<&Conversation> {
        let (group, _) = self.place()?;
        self.list.items().iter().find(|conversation| conversation.merged.contains(&group))
    }

    pub fn is_joining(&self) -> bool {
        self.open.as_ref().is_some_and(|open| open.is_accepted)
    }

    pub fn items(&self) -> &[TimelineItem] {
        self.open.as_ref().and_then(|open| open.timeline.as_ref()).map_or(&[], Timeline::items)
    }

    /// The index of the selected item.
    pub fn selected(&self) -> Option<usize> {
        let selection = self.open.as_ref()?.selection?;
        self.items().iter().rposition(|item| item.key() == selection)
    }

    pub fn draft(&self) -> &str {
        self.drafts.get(&self.place()).map_or("", Input::value)
    }

    pub fn draft_mut(&mut self) -> &mut Input {
        self.drafts.entry(self.place()).or_default()
    }

    pub async fn open_target(&mut self, target: &str) -> Result<()> {
        let (group, channel) = target.split_once('/').unwrap_or((target, "general"));
        self.open_channel(self.node.group(group).await?.channel(channel).await?).await
    }

    pub async fn open_channel(&mut self, channel: Channel) -> Result<()> {
        let timeline = Some(channel.timeline(Page::last(PAGE_LEN)).await?);
        self.show(Open {
            timeline,
            ..Open::new((channel.group().id(), channel.id()), Some(channel))
        });
        self.read_group().await?;
        self.follow_timeline().await
    }

    /// Opens a later or an earlier line of the list, which has the open group's channels under it.
    pub async fn step(&mut self, by: isize) -> Result<()> {
        let (open, mut places) = (self.conversation().map(|it| it.id), Vec::new());
        for conversation in self.list.items() {
            let group = self
                .place()
                .filter(|_| open == Some(conversation.id))
                .map_or(conversation.id, |it| it.0);
            places.push((group, ChannelId::general(group)));
            let channels = self
                .open
                .iter()
                .flat_map(|it| &it.channels)
                .filter(|_| open == Some(conversation.id));
            places.extend(channels.map(|(channel, _)| (group, channel.id())));
        }
        let at = places.iter().position(|place| Some(*place) == self.place());
        let next =
            at.map_or(Some(0), |at| (at as isize + by).checked_rem_euclid(places.len() as isize));
        match next.and_then(|next| places.get(next as usize)) {
            Some(&place) => self.open_place(place).await,
            None => Ok(()),
        }
    }

    /// Past the last item, the selection ends.
    pub async fn move_selection(&mut self, by: isize) -> Result<()> {
        let len = self.items().len();
        let at = self.selected().unwrap_or(len).saturating_add_signed(by);
        let selection = self.items().get(at).map(ListItem::key);
        let Some(open) = &mut self.open else { return Ok(()) };
        open.selection = selection;
        if let Some(channel) =
            open.channel.as_ref().filter(|_| at < PAGE_LEN / 4 && len >= open.page_len)
        {
            open.page_len += PAGE_LEN;
            open.timeline = Some(channel.timeline(Page::last(open.page_len)).await?);
        }
        self.follow_timeline().await
    }

    /// Opens a group once it has been accepted, and the first conversation if the open one has gone.
    pub async fn follow_list(&mut self) -> Result<()> {
        match self.conversation().map(|it| it.invited_by.is_some()).zip(self.place()) {
            Some((false, place)) if self.channel().is_none() => self.open_place(place).await,
            Some(_) => self.count_channels().await,
            None if self.is_joining() => Ok(()),
            // The list may not have a group yet that has just been founded.
            None if self.channel().is_some() && self.node.blocked().await?.is_empty() => Ok(()),
            None => {
                self.open = None;
                self.step(0).await
            }
        }
    }

    /// Marks the open channel as read if its end is in view.
    pub async fn follow_timeline(&mut self) -> Result<()> {
        if let Some(last) =
            self.items().last().and_then(TimelineItem::message).map(|it| it.sender.clone())
        {
            self.typists.remove(&last);
        }
        match self.channel().filter(|_| self.selected().is_none() && self.panel.is_none()) {
            Some(channel) => channel.mark_read().await,
            None => Ok(()),
        }
    }

    /// Takes `first` and the events that have come with it.
    pub async fn absorb(&mut self, first: Event, events: &mut Events) -> Result<()> {
        let (mut next, mut is_stale) = (Some(first), false);
        while let Some(event) = next {
            match event {
                Event::Notice(notice) => self.remark = Some(crate::advice::explain_notice(&notice)),
                Event::GroupRenewed { group, .. } => self.follow_renewal(group).await?,
                Event::DeviceLinked { device, .. } => {
                    self.remark = Some(format!("your device {device} has been linked"))
                }
                Event::GroupChanged { .. } | Event::Receipt { .. } => is_stale = true,
                _ => {}
            }
            next = events.try_next().await?;
        }
        if is_stale { self.read_group().await } else { Ok(()) }
    }

    pub fn note_typing(&mut self, typing: Typing) {
        let is_direct =
            |it: &Conversation| it.direct.is_some() && it.merged.contains(&typing.group);
        if self.place() == Some((typing.group, typing.channel))
            || self.conversation().is_some_and(is_direct)
        {
            self.typists.insert(typing.identity, Instant::now());
        }
    }

    pub fn forget_typists(&mut self) {
        self.typists.retain(|_, since| since.elapsed() < Typing::LIFETIME);
    }

    /// Opens the same channel under its new ids, with its draft.
    async fn follow_renewal(&mut self, renewed: GroupId) -> Result<()> {
        let Some(place) = self.place().filter(|(group, _)| *group == renewed) else {
            return Ok(());
        };
        self.open_place(place).await?;
        if let Some(draft) = self.drafts.remove(&Some(place)) {
            self.drafts.insert(self.place(), draft);
        }
        Ok(())
    }

    async fn open_place(&mut self, place @ (group, channel): Place) -> Result<()> {
        if self.list.items().iter().any(|it| it.id == group && it.invited_by.is_some()) {
            self.show(Open::new(place, None));
            return Ok(());
        }
        self.open_channel(self.node.channel(group, channel).await?).await
    }

    fn show(&mut self, open: Open) {
        (self.open, self.panel) = (Some(open), None);
        self.typists.clear();
    }

    async fn read_group(&mut self) -> Result<()> {
        let Some((channel, open)) = self.channel().cloned().zip(self.open.as_mut()) else {
            return Ok(());
        };
        let group = channel.group();
        let (status, profiles) = (group.status().await?, group.profiles().await?);
        let mut names: BTreeMap<_, _> = profiles
            .into_iter()
            .filter_map(|it| Some((it.identity, it.profile.display_name?)))
            .collect();
        let members = status.members.into_iter().map(|member| {
            let role = format!("{:?}", member.role).to_lowercase();
            (format!("{} ({role})", member.identity), names.remove(&member.identity))
        });
        (open.members, open.receipts) = (members.collect(), channel.receipts().await?);
        let others =
            group.channels().await?.into_iter().filter(|it| it.id() != group.general().id());
        open.channels = others.map(|channel| (channel, 0)).collect();
        self.count_channels().await
    }

    async fn count_channels(&mut self) -> Result<()> {
        for (channel, unread) in self.open.iter_mut().flat_map(|open| &mut open.channels) {
            *unread = channel.unread().await?;
        }
        Ok(())
    }
}

impl Open {
    fn new(place: Place, channel: Option<Channel>) -> Self {
        let (timeline, selection, channels, members, receipts) = Default::default();
        Self {
            place,
            channel,
            timeline,
            page_len: PAGE_LEN,
            selection,
            channels,
            members,
            receipts,
            is_accepted: false,
        }
    }
}
