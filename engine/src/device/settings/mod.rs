//! What a member's devices agree on: read marks, blocks, mutes, answers to invitations, verified fingerprints, names of groups,
//! its profile and its choices.
//!
//! The settings are a map in which the highest version of each key wins. Each device has the whole map, and
//! [`own_group`] carries it to the others.

mod choices;
mod own_group;

use std::collections::BTreeSet;

use ampoule_journal::{ChannelId, GroupId, SeatId};
use ampoule_reduce::Seat;
pub(crate) use choices::Answer;
pub(crate) use own_group::is_own_group;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::context::Stage;
use super::groups::{Authored, Groups};
use super::messages::Messages;
use crate::history::news::StoredEvent;
use crate::history::raise_mark;
use crate::index::log_of;
use crate::table::{encode, take};
use crate::{Result, millis};

/// A setting's key to its [`Row`].
const SETTING: &[u8] = b"~s";
/// The key of each setting that the current group of own devices lacks.
const UNSENT: &[u8] = b"~u";

/// How far a version may lie above the time in milliseconds. No wrong clock comes near it. Since the bound rises, a
/// stolen device cannot write a version that nothing can follow.
const MAX_VERSION_LEAD: u64 = 1 << 62;

// The first byte of a setting's key, in the order in which a device link carries them. Others are kept and passed on.
const ASK: u8 = b'a';
const BLOCK: u8 = b'b';
const FINGERPRINT: u8 = b'f';
const MUTE: u8 = b'm';
const NAME: u8 = b'n';
const PROFILE: u8 = b'p';
const RECEIPTS: u8 = b'r';
const ANSWER: u8 = b's';
const MARK: u8 = b'w';

/// What this member's devices agree on.
pub struct Settings<'a, 't> {
    groups: Groups<'a, 't>,
}

/// A key with a value, as it travels.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Setting {
    key: ByteBuf,
    /// The time of the change in milliseconds, unless that is no more than the last version. For a read mark it is
    /// the generation. The value breaks ties.
    version: u64,
    value: ByteBuf,
}

#[derive(Serialize, Deserialize)]
struct Row {
    version: u64,
    value: ByteBuf,
    /// The group of own devices in which this version was last seen.
    held_by: Option<GroupId>,
}

impl<'a, 't> Settings<'a, 't> {
    pub(crate) fn new(groups: Groups<'a, 't>) -> Self {
        Self { groups }
    }

    /// Takes settings from a fact in a group of own devices.
    pub(crate) fn receive(
        &mut self,
        group: GroupId,
        (author, fact): (&Seat, Authored),
        settings: Vec<Setting>,
    ) -> Result<()> {
        let counts = author.member == self.groups.cx.member()
            && is_own_group(self.groups.view(group)?.0.reducer(), author.member)
            && self.groups.is_effective(group, fact)?;
        if counts { self.merge_from(author, settings, Some(group)) } else { Ok(()) }
    }

    /// A device that has been removed may still have a seat, so its settings count only if the directory lists it. A
    /// recovery takes them all, since the devices that wrote them may be gone.
    fn merge_from(
        &mut self,
        author: &Seat,
        mut settings: Vec<Setting>,
        held_by: Option<GroupId>,
    ) -> Result<()> {
        if author.key != self.groups.cx.device() {
            let highest = MAX_VERSION_LEAD.saturating_add(millis(self.groups.cx.tables.now));
            settings.retain(|setting| setting.version <= highest);
        }
        let counts = self.groups.cx.profile.stage != Stage::Ready
            || self.groups.directory().own_devices()?.iter().any(|it| it.key == author.key);
        if counts { self.merge(settings, held_by) } else { Ok(()) }
    }

    /// Keeps and applies those of `settings` that win.
    pub(crate) fn merge(&mut self, settings: Vec<Setting>, held_by: Option<GroupId>) -> Result<()> {
        let is_sent = held_by.is_some() && held_by == self.current_group()?;
        let (mut marked, mut is_news) = (BTreeSet::new(), false);
        for Setting { key, version, value } in settings {
            let known = self.row(&key)?.map(|row| (row.version, row.value));
            let order = known.map(|(known, held)| (version, &value).cmp(&(known, &held)));
            if order.is_some_and(|order| order.is_lt()) {
                continue;
            }
            let (meta, unsent) = (&mut self.groups.cx.tables.meta, [UNSENT, &key].concat());
            meta.save(&[SETTING, &key].concat(), &Row { version, value, held_by })?;
            if is_sent {
                meta.remove(&unsent)?
            } else {
                meta.save(&unsent, &())?
            }
            match key.split_first().filter(|_| order.is_none_or(|order| order.is_gt())) {
                Some((&MARK, of)) => marked.extend(self.apply_mark(of, version)?),
                Some((&FINGERPRINT, _)) => self.apply_fingerprint(&key)?,
                Some((&NAME, _)) => self.groups.state.due.names = true,
                Some((&sort, _)) => {
                    is_news = true;
                    self.apply_choice(sort)?;
                }
                None => {}
            }
        }
        self.groups.state.due.settings |= !is_sent;
        for (group, channel) in marked {
            if self.groups.group_of(log_of(group)) == Some(group) {
                Messages::new(self.groups.reborrow()).recount_unread(group, channel)?;
            }
        }
        if is_news { self.groups.cx.publish(StoredEvent::Settings) } else { Ok(()) }
    }

    /// As many settings as fit in `room` bytes, for a device that is being linked. It can read no earlier message,
    /// so it needs no read marks.
    pub(crate) fn for_link(&self, mut room: usize) -> Result<Vec<Setting>> {
        let mut settings = Vec::new();
        for sort in [ASK, BLOCK, FINGERPRINT, MUTE, NAME, PROFILE, RECEIPTS] {
            for (rest, Row { version, value, .. }) in self.rows(&[sort])? {
                let setting = Setting { key: key(sort, &rest).into(), version, value };
                if let Some(left) = room.checked_sub(setting.max_len()) {
                    room = left;
                    settings.push(setting);
                }
            }
        }
        Ok(settings)
    }

    /// Passes on read marks that this device has raised.
    pub(crate) fn share_marks(
        &mut self,
        (group, channel): (GroupId, ChannelId),
        marks: impl IntoIterator<Item = (SeatId, u64)>,
    ) -> Result<()> {
        let settings = marks.into_iter().map(|(seat, version)| {
            let of = [&group.as_bytes()[..], channel.as_bytes(), seat.as_bytes()].concat();
            Setting { key: key(MARK, &of).into(), version, value: ByteBuf::new() }
        });
        self.merge(settings.collect(), None)
    }

    /// The name that a group has on another of this member's devices, if it has had to be told from another there.
    pub(crate) fn name_of(&self, group: GroupId) -> Result<Option<String>> {
        self.get(&key(NAME, group.as_bytes()))
    }

    /// All those names.
    pub(crate) fn names(&self) -> Result<Vec<String>> {
        self.values(NAME)
    }

    pub(crate) fn share_name(&mut self, group: GroupId, name: &str) -> Result<()> {
        if self.name_of(group)?.is_some() {
            Ok(())
        } else {
            self.set(key(NAME, group.as_bytes()), &name)
        }
    }

    fn apply_mark(
        &mut self,
        mut of: &[u8],
        generation: u64,
    ) -> Result<Option<(GroupId, ChannelId)>> {
        let (Ok(group), Ok(channel), Ok(seat)) = (take(&mut of), take(&mut of), take(&mut of))
        else {
            return Ok(None);
        };
        let channel = (GroupId::from_bytes(group), ChannelId::from_bytes(channel));
        raise_mark(
            &mut self.groups.cx.tables.history,
            channel,
            SeatId::from_bytes(seat),
            generation,
        )?;
        Ok(Some(channel))
    }

    fn get<T: DeserializeOwned>(&self, key: &[u8]) -> Result<Option<T>> {
        Ok(self.row(key)?.and_then(|row| rmp_serde::from_slice(&row.value).ok()))
    }

    fn values<T: DeserializeOwned>(&self, sort: u8) -> Result<Vec<T>> {
        let rows = self.rows(&[sort])?.into_iter();
        Ok(rows.filter_map(|(_, row)| rmp_serde::from_slice(&row.value).ok()).collect())
    }

    fn set(&mut self, key: Vec<u8>, value: &impl Serialize) -> Result<()> {
        let (value, known) = (ByteBuf::from(encode(value)?), self.row(&key)?);
        if known.as_ref().is_some_and(|row| row.value == value) {
            return Ok(());
        }
        let next = known.map_or(0, |row| row.version.saturating_add(1));
        let version = next.max(millis(self.groups.cx.tables.now));
        self.groups.state.due.stop_gathering();
        self.merge(vec![Setting { key: key.into(), version, value }], None)
    }

    fn row(&self, key: &[u8]) -> Result<Option<Row>> {
        self.groups.cx.tables.meta.load(&[SETTING, key].concat())
    }

    /// The settings whose keys start with `start`, each with the rest of its key.
    fn rows(&self, start: &[u8]) -> Result<Vec<(Vec<u8>, Row)>> {
        self.groups.cx.tables.meta.list(&[SETTING, start].concat())
    }
}

impl Setting {
    /// The most bytes that it takes when it is encoded.
    fn max_len(&self) -> usize {
        self.key.len() + self.value.len() + 16
    }
}

fn key(sort: u8, rest: &[u8]) -> Vec<u8> {
    [&[sort], rest].concat()
}
