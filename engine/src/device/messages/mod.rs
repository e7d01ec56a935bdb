//! Sending, reading history by page, and following events.

mod files;

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, SystemTime};

use ampoule_amp::{Batching, Outgoing};
use ampoule_journal::{ChannelId, GroupId, MessageId, SeatId};

use crate::device::groups::Groups;
use crate::device::groups::retention::expiry_cutoff;
use crate::history::content::Pieces;
use crate::history::news::{self, ENTRY_LEN, StoredEvent};
use crate::history::{Found, Partition, Reader, SortKey, content};
use crate::index::log_of;
use crate::message::Section;
use crate::table::{Direction, take};
use crate::{Content, Error, ErrorKind, Event, Message, Page, Position, Result, Status};

/// A page ends once it holds this many bytes.
const PAGE_LEN: usize = 16 * 1024 * 1024;

/// What a message counts for in a page, beside its content.
const MESSAGE_LEN: usize = 256;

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

    /// The messages that no peer has confirmed yet, oldest first.
    pub fn outbox(&mut self, group: GroupId) -> Result<Vec<MessageId>> {
        self.groups.with_participant(group, |participant, env| participant.unconfirmed(env))
    }

    /// Puts messages in the outbox, and returns their ids.
    pub fn send(
        &mut self,
        group: GroupId,
        channel: ChannelId,
        contents: Vec<Content>,
        batching: Batching,
    ) -> Result<Vec<MessageId>> {
        let encoded = contents.into_iter().map(|content| Pieces::of(&content)?.collect());
        let encoded = encoded.collect::<Result<Vec<Vec<_>>>>()?;
        self.groups.update_group(group, |participant, env| {
            let ids = participant.draw_ids(encoded.len(), env.rng);
            let pieces = ids.iter().zip(&encoded).flat_map(|(&id, pieces)| {
                pieces.iter().map(move |plaintext| Outgoing { id, plaintext })
            });
            participant.enqueue_with_ids(env, channel, &pieces.collect::<Vec<_>>(), batching)?;
            Ok(ids)
        })
    }

    /// A page of a channel: its placed messages, then those whose channel is not known yet, and then
    /// this device's failed and queued ones.
    pub fn history(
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
        for section in sections.into_iter().skip(start.unwrap_or(0)) {
            let from = (direction, from.take());
            let partition = match section {
                _ if room.is_full() => break,
                Section::Placed => Partition::new(log_of(group), Some(channel)),
                Section::Unplaced if page.all => Partition::new(log_of(group), None),
                Section::Unplaced => continue,
                Section::Queued => {
                    messages.extend(self.unsent(group, channel, from, &mut room)?);
                    continue;
                }
            };
            let mut found = Vec::new();
            self.reader(group)?.scan(partition, from, |one| {
                if page.all || one.content.is_some() {
                    room.take(one.content.as_ref());
                    found.push(one);
                }
                !room.is_full()
            })?;
            messages.extend(self.complete_messages(group, section, found)?);
        }
        if page.backward {
            messages.reverse();
        }
        Ok(messages)
    }

    /// The number of the latest event.
    pub fn latest_event(&mut self) -> Result<u64> {
        news::latest(&self.groups.cx.tables.history)
    }

    /// Some of the events past `cursor`, which it moves on, with their numbers. It returns none only at the
    /// end. Messages are left out unless `messages` is set.
    pub fn events(&mut self, cursor: &mut u64, messages: bool) -> Result<Vec<(u64, Event)>> {
        if *cursor > self.latest_event()? {
            let message = "the cursor is past this home's last event, so it is of another home, or \
                           of this one before it was restored; start again from 0";
            return Err(ErrorKind::InvalidInput.because(message));
        }
        let (mut events, mut room) = (Vec::new(), Room { messages: 4096, bytes: PAGE_LEN });
        while !room.is_full()
            && let Some((last, news)) = news::next(&self.groups.cx.tables.history, *cursor)?
        {
            let before = last.saturating_sub(news.count());
            *cursor = before.max(*cursor);
            let event =
                match news {
                    StoredEvent::Messages(group, channel, entries) if messages => {
                        let (partition, mut found) =
                            (Partition::new(log_of(group), Some(channel)), Vec::new());
                        let mut reader = self.reader(group)?;
                        for mut entry in entries.chunks(ENTRY_LEN).skip((*cursor - before) as usize)
                        {
                            let (sort_key, [code]) =
                                (SortKey(take(&mut entry)?), take(&mut entry)?);
                            let one = reader.announced(partition, sort_key, code)?;
                            *cursor += 1;
                            found.extend(
                                one.inspect(|one| room.take(one.content.as_ref()))
                                    .map(|one| (*cursor, one)),
                            );
                            if room.is_full() {
                                break;
                            }
                        }
                        let (numbers, found): (Vec<_>, _) = found.into_iter().unzip();
                        let completed =
                            self.complete_messages(group, Section::Placed, found)?.into_iter();
                        events.extend(numbers.into_iter().zip(
                            completed.map(|message| Event::Message { group, channel, message }),
                        ));
                        continue;
                    }
                    StoredEvent::Messages(..) => None,
                    StoredEvent::Group(group) => Some(Event::GroupChanged { group }),
                    StoredEvent::Notice(notice) => Some(Event::Notice(notice)),
                };
            events.extend(event.inspect(|_| room.take(None)).map(|event| (last, event)));
            *cursor = last;
        }
        Ok(events)
    }

    pub(crate) fn reader(&mut self, group: GroupId) -> Result<Reader<'_, 't>> {
        self.groups.view(group)?;
        let (log, state) = (log_of(group), &*self.groups.state);
        let held = state.participants.get(&log).zip(self.groups.cx.secrets.shredders.get(&log));
        let (participant, shredder) = held.ok_or_else(|| Error::damaged("a storage key"))?;
        let cutoff =
            expiry_cutoff(participant.reducer().policy().keep_messages, self.groups.cx.seconds());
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
        let mut senders = BTreeMap::<SeatId, String>::new();
        let complete_messages = |Found { sort_key, mut status, mut reason, content, received }| {
            if status == Status::Withdrawn
                && !self.groups.view(group)?.0.reducer().holds_cut(sort_key.seat())
            {
                let why = "it waits for a later fact of its removed sender, which shows whether the cut keeps it";
                (status, reason) = (Status::Waiting, Some(why.to_owned()));
            }
            let sender = match senders.get(&sort_key.seat()) {
                Some(sender) => sender.clone(),
                None => {
                    let sender = self.groups.author(group, sort_key.seat())?.unwrap_or_default();
                    senders.entry(sort_key.seat()).or_insert(sender).clone()
                }
            };
            let received = SystemTime::UNIX_EPOCH + Duration::from_secs(received);
            let position = Position(section, sort_key.0.to_vec());
            Ok(Message { id: sort_key.id(), sender, status, reason, content, received, position })
        };
        found.into_iter().map(complete_messages).collect()
    }

    /// Those of `ids` under which a channel's history has a message of this member.
    fn own_in_history(
        &mut self,
        group: GroupId,
        channel: ChannelId,
        ids: Vec<MessageId>,
    ) -> Result<BTreeSet<MessageId>> {
        let (member, mut found) =
            (self.groups.cx.secrets.keyring.member().authority, BTreeSet::new());
        let seat = self
            .groups
            .view(group)?
            .0
            .reducer()
            .roster()
            .seats_of(member)
            .next()
            .map(|seat| seat.id);
        let Some(seat) = seat.filter(|_| !ids.is_empty()) else { return Ok(found) };
        let (partition, mut reader) =
            (Partition::new(log_of(group), Some(channel)), self.reader(group)?);
        for id in ids {
            found.extend(reader.counterpart(partition, SortKey::naming(seat, id))?.map(|_| id));
        }
        Ok(found)
    }

    /// This device's failed and queued messages. The position of one is its id, which starts with a running count.
    fn unsent(
        &mut self,
        group: GroupId,
        channel: ChannelId,
        (direction, from): (Direction, Option<&[u8]>),
        room: &mut Room,
    ) -> Result<Vec<Message>> {
        let mut unsent: Vec<(MessageId, Status, Vec<u8>, usize)> = Vec::new();
        let wanted = |id: MessageId| match (direction, from) {
            (_, None) => true,
            (Direction::Forward, Some(from)) => &id.as_bytes()[..] > from,
            (Direction::Backward, Some(from)) => &id.as_bytes()[..] < from,
        };
        let mut take = |status, Outgoing { id, plaintext }: Outgoing<'_>| match (
            content::split(plaintext),
            unsent.last_mut(),
        ) {
            ((None | Some((0, _)), slice), _) if wanted(id) => {
                unsent.push((id, status, slice.to_vec(), slice.len()))
            }
            ((Some(_), slice), Some((last, _, start, len))) if *last == id => {
                *len += slice.len();
                if content::needs_rest(start, *len) {
                    start.extend(slice);
                }
            }
            _ => {}
        };
        self.groups.with_participant(group, |participant, env| {
            participant.failed(env, channel, |piece| take(Status::Failed, piece))?;
            participant.queued(env, channel, |piece| take(Status::Queued, piece))
        })?;
        // A copy of this device may have sent a message that has failed here.
        let failed = unsent.iter().filter(|it| it.1 == Status::Failed).map(|it| it.0);
        let sent = self.own_in_history(group, channel, failed.collect())?;
        unsent.retain(|it| !sent.contains(&it.0));
        if direction == Direction::Backward {
            unsent.reverse();
        }
        let (sender, received) = (self.groups.directory().whoami().name, self.groups.cx.tables.now);
        let messages = unsent.into_iter().map_while(|(id, status, start, len)| {
            let content = content::decode(start, len).ok();
            (!room.is_full()).then(|| room.take(content.as_ref()))?;
            let (sender, position) =
                (sender.clone(), Position(Section::Queued, id.as_bytes().to_vec()));
            let reason = (status == Status::Failed)
                .then(|| "this device lost its seat before the message was sent".to_owned());
            Some(Message { id, sender, status, reason, content, received, position })
        });
        Ok(messages.collect())
    }
}

impl Room {
    fn is_full(&self) -> bool {
        self.messages == 0 || self.bytes == 0
    }

    fn take(&mut self, content: Option<&Content>) {
        self.messages = self.messages.saturating_sub(1);
        self.bytes = self.bytes.saturating_sub(MESSAGE_LEN + content.map_or(0, Content::len));
    }
}
