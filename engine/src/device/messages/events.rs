//! Turning stored events into those that an app sees.

use std::collections::BTreeSet;

use ampoule_journal::{ChannelId, GroupId};

use super::{Messages, PAGE_LEN, Room};
use crate::history::news::{self, ENTRY_LEN, StoredEvent};
use crate::history::{Announced, SortKey};
use crate::position::Section;
use crate::table::take;
use crate::{ErrorKind, Event, Result};

impl Messages<'_, '_> {
    /// The number of the latest event.
    pub fn latest_event(&mut self) -> Result<u64> {
        news::latest(&self.groups.cx.tables.history)
    }

    /// Some of the events past `cursor`, which it moves on, with their numbers. It returns none only at the
    /// end. Messages and the outbox are left out unless `messages` is set.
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
            let (done, recovered) =
                ((*cursor - before) as usize, matches!(news, StoredEvent::Recovered(..)));
            let messages = match &news {
                StoredEvent::Messages(group, ..) => {
                    messages && !self.groups.is_blocked(crate::index::log_of(*group))?
                }
                _ => messages,
            };
            let event = match news {
                StoredEvent::Messages(group, channel, entries)
                | StoredEvent::Recovered(group, channel, entries)
                    if messages =>
                {
                    let entries = entries.get(done * ENTRY_LEN..).unwrap_or_default();
                    events.extend(self.message_events(
                        (group, channel),
                        (entries, recovered),
                        cursor,
                        &mut room,
                    )?);
                    continue;
                }
                StoredEvent::Outbox(group, channel, delivery, ids) if messages => {
                    for (number, id) in (before + 1..).zip(ids).skip(done) {
                        room.take(None);
                        events.push((number, Event::Outbox { group, channel, id, delivery }));
                    }
                    None
                }
                StoredEvent::Messages(..)
                | StoredEvent::Recovered(..)
                | StoredEvent::Outbox(..) => None,
                StoredEvent::Group(group) => Some(Event::GroupChanged { group }),
                StoredEvent::Receipt(group, channel) => {
                    messages.then_some(Event::Receipt { group, channel })
                }
                StoredEvent::Expired(group, second) => {
                    let before = std::time::UNIX_EPOCH + std::time::Duration::from_secs(second);
                    Some(Event::Expired { group, before })
                }
                StoredEvent::Invited(group, identity, member) => Some(Event::Invited {
                    group,
                    by: self.groups.directory().label(&identity, member)?,
                }),
                StoredEvent::DeviceLinked(device) => Some(Event::DeviceLinked { device }),
                StoredEvent::DeviceRemoved => Some(Event::DeviceRemoved),
                StoredEvent::Void(_) => None,
                StoredEvent::Forgotten(group) => Some(Event::GroupForgotten { group }),
                StoredEvent::Renewed(group, successor) => {
                    Some(Event::GroupRenewed { group, successor })
                }
                StoredEvent::Settings => Some(Event::SettingsChanged),
                StoredEvent::Notice(notice) => Some(Event::Notice(notice)),
            };
            events.extend(event.inspect(|_| room.take(None)).map(|event| (last, event)));
            *cursor = last;
        }
        Ok(events)
    }

    /// The events for a run of announced messages that starts just past `cursor`, as many as there is room for.
    fn message_events(
        &mut self,
        (group, channel): (GroupId, ChannelId),
        (entries, recovered): (&[u8], bool),
        cursor: &mut u64,
        room: &mut Room,
    ) -> Result<Vec<(u64, Event)>> {
        let mut timeline = self.timeline(group, Some(channel))?;
        let (mut labels, mut found, mut changed) = (Vec::new(), Vec::new(), BTreeSet::new());
        for mut entry in entries.chunks(ENTRY_LEN) {
            let (sort_key, [code]) = (SortKey(take(&mut entry)?), take(&mut entry)?);
            let (is_change, one) = match timeline.announced(sort_key, code)? {
                Some(Announced::Message(one)) => (false, Some(*one)),
                // A post is read as it is now, so one event tells of all its changes in this run.
                Some(Announced::Change(post)) if changed.insert(post) => {
                    (true, timeline.named(post)?)
                }
                _ => (false, None),
            };
            *cursor += 1;
            if let Some(one) = one {
                room.take(Some(&one));
                labels.push((*cursor, is_change));
                found.push(one);
            }
            if room.is_full() {
                break;
            }
        }
        let event = |((number, is_change), message)| match is_change {
            true => (number, Event::MessageChanged { group, channel, message }),
            false => (number, Event::Message { group, channel, message, recovered }),
        };
        Ok(labels
            .into_iter()
            .zip(self.complete_messages(group, Section::Placed, found)?)
            .map(event)
            .collect())
    }
}
