//! Reading history by page or by name.

mod conversations;
mod delivery;
mod events;
mod files;
mod merged;
mod moving;
mod search;
mod sending;
mod unsent;

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, SystemTime};

use ampoule_journal::{ChannelId, GroupId, MessageId, SeatId};
pub use search::{SearchCursor, SearchHit};

use crate::device::groups::Groups;
use crate::device::groups::retention::expiry_cutoff;
use crate::history::{Found, Partition, Reader, Stored, Timeline};
use crate::index::log_of;
use crate::position::Section;
use crate::table::Direction;
use crate::{
    ErrorKind, MemberId, Message, MessageRef, Page, Position, Reaction, Result, Status, name,
};

/// A page ends once it holds this many bytes.
const PAGE_LEN: usize = 16 * 1024 * 1024;

/// What a message counts for in a page, beside its content.
const MESSAGE_LEN: usize = 256;
/// What each of its mentions and each member who has reacted counts for.
const MEMBER_LEN: usize = 128;

/// The room left in a page.
struct Room {
    messages: usize,
    bytes: usize,
}

/// A device's outbox, history and events.
pub struct Messages<'a, 't> {
    groups: Groups<'a, 't>,
}

impl<'a, 't> Messages<'a, 't> {
    pub(crate) fn new(groups: Groups<'a, 't>) -> Self {
        Self { groups }
    }

    /// The messages that no peer has confirmed yet, oldest first, and then those that wait for their upload.
    pub fn outbox(&mut self, group: GroupId) -> Result<Vec<MessageId>> {
        let mut ids =
            self.groups.with_participant(group, |participant, env| participant.unconfirmed(env))?;
        ids.extend(self.groups.attachments().waiting_ids(group)?);
        Ok(ids)
    }

    /// Like [`history`](Self::history), for one journal alone.
    pub fn page_of(
        &mut self,
        group: GroupId,
        channel: ChannelId,
        page: &Page,
    ) -> Result<Vec<Message>> {
        let mut sections = vec![Section::Placed, Section::Unplaced, Section::Queued];
        let direction = if page.backward { Direction::Backward } else { Direction::Forward };
        if page.backward {
            sections.reverse();
        }
        let start =
            page.from.as_ref().and_then(|from| sections.iter().position(|it| *it == from.0));
        let mut from = page.from.as_ref().map(|from| from.1.as_slice());
        let (mut messages, mut room) = (Vec::new(), Room { messages: page.limit, bytes: PAGE_LEN });
        let mut unsent = self.unsent(group, channel)?;
        for section in sections.into_iter().skip(start.unwrap_or(0)) {
            let from = from.take();
            let of = match section {
                _ if room.is_full() => break,
                Section::Unplaced if !page.all => continue,
                Section::Unplaced => None,
                Section::Placed | Section::Queued => Some(channel),
            };
            let (mut timeline, mut found) =
                (self.timeline(group, of)?.with_queued(&unsent), Vec::new());
            let mut visit = |one: Found| {
                if page.all || one.content.is_some() {
                    room.take(Some(&one));
                    found.push(one);
                }
                !room.is_full()
            };
            if section == Section::Queued {
                // The position of an unsent message is its id, which starts with a running count.
                let is_wanted = |id: &[u8]| {
                    from.is_none_or(|from| if page.backward { id < from } else { id > from })
                };
                let is_listed =
                    |it: &mut Stored| !it.is_relation() && is_wanted(it.sort_key.id().as_bytes());
                let mut listed: Vec<_> = unsent.extract_if(.., is_listed).collect();
                if page.backward {
                    listed.reverse();
                }
                for stored in listed {
                    if !timeline.show(stored)?.is_none_or(&mut visit) {
                        break;
                    }
                }
            } else {
                timeline.scan((direction, from), visit)?;
            }
            messages.extend(self.complete_messages(group, section, found)?);
        }
        if page.backward {
            messages.reverse();
        }
        Ok(messages)
    }

    /// The message of a channel that has this name, readable or not.
    fn message_in(
        &mut self,
        group: GroupId,
        channel: ChannelId,
        name: MessageRef,
    ) -> Result<Option<Message>> {
        let (section, found) = self.found_in(group, channel, name)?;
        Ok(self.complete_messages(group, section, Vec::from_iter(found))?.pop())
    }

    /// The same message before it gets its names, and the part of the channel that it is in.
    pub(crate) fn found_in(
        &mut self,
        group: GroupId,
        channel: ChannelId,
        name: MessageRef,
    ) -> Result<(Section, Option<Found>)> {
        let (unsent, is_own) = (self.unsent(group, channel)?, name.sender == self.own_id());
        let mut timeline = self.timeline(group, Some(channel))?.with_queued(&unsent);
        Ok(match unsent.into_iter().find(|it| is_own && it.sort_key.id() == name.id) {
            Some(stored) => (Section::Queued, timeline.show(stored)?),
            None => (Section::Placed, timeline.named(name)?),
        })
    }

    /// The one message of a channel that `text` names: by its id, the start of that, or its [`MessageRef`].
    pub fn find_message(
        &mut self,
        group: GroupId,
        channel: ChannelId,
        text: &str,
    ) -> Result<Message> {
        let digits = text.trim().to_ascii_lowercase();
        let mut names = BTreeSet::from_iter(digits.parse::<MessageRef>().ok());
        let starts = id_starts(&digits).unwrap_or_default();
        for (group, channel) in
            self.threads(group, channel).into_iter().filter(|_| !starts.is_empty())
        {
            let found = self.timeline(group, Some(channel))?.starting_with(&starts)?;
            names.extend(
                self.complete_messages(group, Section::Placed, found)?
                    .iter()
                    .map(Message::reference),
            );
            let (sender, unsent) = (self.own_id(), self.unsent(group, channel)?);
            let ids = unsent.iter().filter(|it| !it.is_relation()).map(|it| it.sort_key.id());
            names.extend(
                ids.filter(|id| id.to_string().starts_with(&digits))
                    .map(|id| MessageRef { sender, id }),
            );
        }
        let (shown, mut names) = (name::printable(text), names.into_iter());
        let found = match (names.next(), names.next()) {
            (Some(first), Some(second)) => {
                let message = format!(
                    "`{shown}` names several messages, among them {first} and {second}; give one in full"
                );
                return Err(ErrorKind::InvalidInput.because(message).about(text));
            }
            (Some(only), None) => self.message(group, channel, only)?,
            (None, _) => None,
        };
        found.ok_or_else(|| {
            ErrorKind::UnknownMessage
                .because(format!("the channel has no message `{shown}`"))
                .about(text)
        })
    }

    /// Without a channel, that of the group's messages whose channel cannot be told.
    pub(crate) fn timeline(
        &mut self,
        group: GroupId,
        channel: Option<ChannelId>,
    ) -> Result<Timeline<'_, 't>> {
        Timeline::new(self.reader(group)?, Partition::new(log_of(group), channel))
    }

    fn own_id(&self) -> MemberId {
        self.groups.cx.secrets.keyring.member().authority
    }

    pub(crate) fn reader(&mut self, group: GroupId) -> Result<Reader<'_, 't>> {
        self.groups.view(group)?;
        let (log, state) = (log_of(group), &*self.groups.state);
        let (participant, shredder) = state.with_storage_keys(self.groups.cx.secrets, log)?;
        let inherited =
            state.records.get(&log).filter(|it| it.renewal.successor.is_some()).map(|it| it.keep);
        let cutoff = expiry_cutoff(
            inherited.unwrap_or_else(|| participant.reducer().policy().keep_messages),
            self.groups.cx.seconds(),
        );
        Ok(Reader::new(
            &self.groups.cx.tables.history,
            participant.reducer().roster(),
            shredder,
            cutoff,
        ))
    }

    /// Gives messages their senders' names.
    pub(crate) fn complete_messages(
        &mut self,
        group: GroupId,
        section: Section,
        found: Vec<Found>,
    ) -> Result<Vec<Message>> {
        let mut senders = BTreeMap::<SeatId, (String, MemberId)>::new();
        let (participant, store) = self.groups.view(group)?;
        let is_required =
            found.iter().any(|it| !it.post_quantum) && participant.requires_post_quantum(&store)?;
        let mut messages = Vec::with_capacity(found.len());
        for found in found {
            let sent_at = SystemTime::UNIX_EPOCH + Duration::from_millis(found.time_shown().0);
            let Found {
                sort_key,
                mut status,
                mut reason,
                content,
                received,
                reply_to,
                mentions,
                is_edited,
                reactions,
                deleted_by,
                post_quantum,
                ..
            } = found;
            let (seat, id) = (sort_key.seat(), sort_key.id());
            if status == Status::Withdrawn && !self.groups.view(group)?.0.reducer().holds_cut(seat)
            {
                let why = "it waits for a later fact of its removed sender, which shows whether the cut keeps it";
                (status, reason) = (Status::Waiting, Some(why.to_owned()));
            }
            let (sender, sender_id) = match senders.entry(seat) {
                Entry::Occupied(known) => known.get().clone(),
                Entry::Vacant(vacant) => vacant.insert(self.sender(group, seat)?).clone(),
            };
            let mut label = |member| self.groups.member_label(group, member);
            let deleted_by = deleted_by.map(&mut label).transpose()?;
            let reactions = reactions.into_iter().map(|it| {
                let by = it.by.into_iter().map(&mut label).collect::<Result<_>>()?;
                Ok(Reaction { emoji: it.emoji.as_str().to_owned(), by })
            });
            let position =
                if section == Section::Queued { &id.as_bytes()[..] } else { &sort_key.0 };
            messages.push(Message {
                id,
                sender,
                status,
                reason,
                content,
                received: SystemTime::UNIX_EPOCH + Duration::from_secs(received),
                position: Position(section, position.to_vec()),
                sender_id,
                sent_at,
                reply_to,
                mentions,
                edited: is_edited,
                reactions: reactions.collect::<Result<_>>()?,
                deleted_by,
                delivery: None,
                post_quantum,
                lacks_required_protection: is_required && status == Status::Read && !post_quantum,
            });
        }
        self.fill_in_deliveries(group, &mut messages)?;
        Ok(messages)
    }

    /// The name and the id of a seat's member. Both are blank if the log has lost that seat.
    fn sender(&mut self, group: GroupId, seat: SeatId) -> Result<(String, MemberId)> {
        let member =
            self.groups.view(group)?.0.reducer().roster().seat(seat).map(|seat| seat.member);
        Ok((
            self.groups.author(group, seat)?.unwrap_or_default(),
            member.unwrap_or(MemberId::from_bytes([0; 32])),
        ))
    }
}

impl Room {
    fn is_full(&self) -> bool {
        self.messages == 0 || self.bytes == 0
    }

    fn take(&mut self, message: Option<&Found>) {
        let len = |message: &Found| {
            let members = message.mentions.len()
                + message.reactions.iter().map(|it| it.by.len()).sum::<usize>();
            message.content.as_ref().map_or(0, crate::Content::len) + members * MEMBER_LEN
        };
        self.messages = self.messages.saturating_sub(1);
        self.bytes = self.bytes.saturating_sub(MESSAGE_LEN + message.map_or(0, len));
    }
}

/// The whole bytes that an id may start with if it starts with these hex digits.
fn id_starts(digits: &str) -> Option<Vec<Vec<u8>>> {
    match digits.len() {
        0 | 33.. => None,
        len if len % 2 == 0 => Some(vec![hex::decode(digits).ok()?]),
        _ => (0..16).map(|last| hex::decode(format!("{digits}{last:x}")).ok()).collect(),
    }
}
