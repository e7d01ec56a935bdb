//! Each channel's latest message and its count of unread ones, kept up to date so that listing them reads no history.
//!
//! A message is unread if it is a readable post of another member, and lies past the read mark of its seat. Marks go by
//! seat because a late message may take a place before ones that have been read.
//!
//! | row | key | value |
//! |---|---|---|
//! | `a` | group, channel | its [`Activity`] |
//! | `u` | partition, block | a [`Tally`] of the unread messages in a block, which is 256 generations |
//! | `w` | partition, seat | the read mark: the last generation of that seat that has been read |
//!
//! A new post adds one to its block. After anything less usual, such as a deletion or a cut, its block is counted again.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::time::SystemTime;

use ampoule_journal::{ChannelId, GroupId, MessageId, SeatId};
use ampoule_reduce::Roster;
use serde::{Deserialize, Serialize};

use super::relations::{Kind, Relation};
use super::{Partition, Reader, Shredder, SortKey, Timeline, news, sort_keys};
use crate::index::log_of;
use crate::table::{Table, take};
use crate::{MemberId, MessageRef, Result, Status, millis};

const ACTIVITY: &[u8] = b"a";

/// The most rows of one block that are counted again. Honest senders put a few on each generation.
const MAX_BLOCK_ROWS: usize = 16 * 1024;

/// What the sort keys of a block start with: a generation without its last byte.
type Block = [u8; 7];

/// What a list of conversations needs to know of a channel.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Activity {
    /// When its latest post was sent, in milliseconds, and the number of the latest event then, which breaks ties.
    pub(crate) at: (u64, u64),
    /// The last post in the channel's order that has been readable here.
    pub(crate) latest: Option<SortKey>,
    /// The post that this device queued last.
    pub(crate) queued: Option<MessageId>,
    pub(crate) unread: u64,
    /// No unread message was received before this second.
    pub(crate) oldest: Option<u64>,
}

/// What has arrived in a channel, as far as it bears on its activity.
#[derive(Default)]
pub(super) struct Arrivals {
    /// The last of the posts that are new and readable.
    latest: Option<(SortKey, MessageRef)>,
    /// Those of them that other members have sent, each with the second in which it was received.
    from_others: Vec<(SortKey, u64)>,
    /// The messages that have to be looked at.
    pub(super) unsure: BTreeSet<MessageRef>,
}

/// The unread messages of a block.
#[derive(Default, Serialize, Deserialize)]
struct Tally {
    count: u64,
    /// The second in which the first of them was received.
    oldest: Option<u64>,
    /// The last generation of each seat among them.
    tops: BTreeMap<SeatId, u64>,
}

/// Keeps the rows of one channel.
pub(crate) struct UnreadCounter<'a, 't> {
    table: &'a mut Table<'t>,
    roster: &'a Roster,
    shredder: &'a Shredder,
    own: MemberId,
    channel: (GroupId, ChannelId),
    partition: Partition,
    /// The read marks that have been looked up.
    marks: BTreeMap<SeatId, Option<u64>>,
}

impl Activity {
    /// That of each channel that has any, in all groups.
    pub(crate) fn all(table: &Table<'_>) -> Result<Vec<(GroupId, ChannelId, Self)>> {
        let row = |(key, activity): (Vec<u8>, Self)| {
            let key = &mut &key[..];
            Ok((GroupId::from_bytes(take(key)?), ChannelId::from_bytes(take(key)?), activity))
        };
        table.list(ACTIVITY)?.into_iter().map(row).collect()
    }

    /// Notes that this device has just queued a post.
    pub(crate) fn note_queued(
        table: &mut Table<'_>,
        channel: (GroupId, ChannelId),
        id: MessageId,
        now: SystemTime,
    ) -> Result<()> {
        let at = (millis(now), news::latest(table)?);
        Self { at, queued: Some(id), ..Self::load(table, channel)? }.save(table, channel)
    }

    fn load(table: &Table<'_>, channel: (GroupId, ChannelId)) -> Result<Self> {
        Ok(table.load(&Self::key(channel))?.unwrap_or_default())
    }

    fn save(&self, table: &mut Table<'_>, channel: (GroupId, ChannelId)) -> Result<()> {
        table.save(&Self::key(channel), self)
    }

    fn key((group, channel): (GroupId, ChannelId)) -> Vec<u8> {
        [ACTIVITY, group.as_bytes(), channel.as_bytes()].concat()
    }
}

impl Arrivals {
    /// Notes a post that is new and readable.
    pub(super) fn add_post(&mut self, at: SortKey, post: MessageRef, received: u64, own: MemberId) {
        if self.latest.is_none_or(|(latest, _)| latest < at) {
            self.latest = Some((at, post));
        }
        if post.sender != own {
            self.from_others.push((at, received));
        }
    }
}

impl Tally {
    fn add(&mut self, at: SortKey, received: u64) {
        self.count += 1;
        self.oldest = earlier(self.oldest, Some(received));
        let top = self.tops.entry(at.seat()).or_default();
        *top = at.generation().max(*top);
    }
}

impl<'a, 't> UnreadCounter<'a, 't> {
    pub(crate) fn new(
        table: &'a mut Table<'t>,
        (roster, shredder): (&'a Roster, &'a Shredder),
        own: MemberId,
        channel: (GroupId, ChannelId),
    ) -> Self {
        let partition = Partition::new(log_of(channel.0), Some(channel.1));
        Self { table, roster, shredder, own, channel, partition, marks: BTreeMap::new() }
    }

    /// The channel's activity, once the messages received before `cutoff` are out of its count.
    pub(crate) fn activity(&mut self, cutoff: u64, sure_cutoff: u64) -> Result<Activity> {
        let mut activity = self.drop_expired(sure_cutoff)?;
        // What only seems to have expired, after a jump of the clock, is left out and stays in the tallies.
        if activity.oldest.is_some_and(|oldest| oldest < cutoff) {
            (activity.unread, activity.oldest) = (0, None);
            for (block, _) in self.tallies()? {
                let tally = self.count(block, cutoff)?;
                (activity.unread, activity.oldest) =
                    (activity.unread + tally.count, earlier(activity.oldest, tally.oldest));
            }
        }
        Ok(activity)
    }

    fn drop_expired(&mut self, cutoff: u64) -> Result<Activity> {
        let mut activity = Activity::load(self.table, self.channel)?;
        let has_expired = |oldest: Option<u64>| oldest.is_some_and(|oldest| oldest < cutoff);
        if has_expired(activity.oldest) {
            activity.oldest = None;
            for (block, mut tally) in self.tallies()? {
                if has_expired(tally.oldest) {
                    tally = self.count(block, cutoff)?;
                }
                self.store(&mut activity, block, &tally)?;
            }
            activity.save(self.table, self.channel)?;
        }
        Ok(activity)
    }

    /// Marks all that is readable now as read, and returns the marks that this has raised.
    pub(crate) fn mark_read(&mut self) -> Result<BTreeMap<SeatId, u64>> {
        let activity = Activity::load(self.table, self.channel)?;
        if activity.unread == 0 {
            return Ok(BTreeMap::new());
        }
        // Blocks are in order, so each seat ends with its highest.
        let tops: BTreeMap<_, _> =
            self.tallies()?.into_iter().flat_map(|(_, it)| it.tops).collect();
        for (seat, top) in &tops {
            raise_mark(self.table, self.channel, *seat, *top)?;
        }
        self.marks.clear();
        self.table.clear(&self.partition.key(b'u', &[]), |_| true)?;
        Activity { unread: 0, oldest: None, ..activity }.save(self.table, self.channel)?;
        Ok(tops)
    }

    /// Counts the unread messages again, after [`raise_mark`].
    pub(crate) fn recount(&mut self) -> Result<()> {
        let mut activity = Activity::load(self.table, self.channel)?;
        if activity.unread == 0 {
            return Ok(());
        }
        for (block, _) in self.tallies()? {
            let tally = self.count(block, 0)?;
            self.store(&mut activity, block, &tally)?;
        }
        activity.save(self.table, self.channel)
    }

    /// Takes in what has just arrived. The index of relations must have it already.
    pub(super) fn update(&mut self, arrivals: &Arrivals, now: SystemTime) -> Result<()> {
        if arrivals.latest.is_none() && arrivals.unsure.is_empty() {
            return Ok(());
        }
        let mut activity = Activity::load(self.table, self.channel)?;
        let mut tallies = BTreeMap::new();
        for &(at, received) in &arrivals.from_others {
            if self.is_past_mark(at)? {
                let tally = match tallies.entry(block_of(at)) {
                    Entry::Occupied(held) => held.into_mut(),
                    Entry::Vacant(vacant) => vacant.insert(self.tally(block_of(at))?),
                };
                tally.add(at, received);
            }
        }
        // `find_stale` reads the stored tallies, so store these first. One may count a post that is shown at another copy.
        for (block, tally) in &tallies {
            self.store(&mut activity, *block, tally)?;
        }
        let (mut stale, mut posts) = (BTreeSet::new(), Vec::from_iter(arrivals.latest));
        for &message in &arrivals.unsure {
            match Relation::load(self.table, self.partition, message)? {
                Some(Relation { kind: Kind::Deletion, target, .. }) => {
                    self.find_stale(target, &mut stale)?;
                }
                Some(_) => {}
                None => posts.extend(self.find_stale(message, &mut stale)?.map(|at| (at, message))),
            }
        }
        for block in stale {
            let tally = self.count(block, 0)?;
            self.store(&mut activity, block, &tally)?;
        }
        self.advance(&mut activity, posts, now)?;
        activity.save(self.table, self.channel)
    }

    /// Makes the last of `posts` that can be shown the latest, if it follows the one that is.
    fn advance(
        &self,
        activity: &mut Activity,
        mut posts: Vec<(SortKey, MessageRef)>,
        now: SystemTime,
    ) -> Result<()> {
        posts.retain(|(at, _)| Some(*at) > activity.latest);
        posts.sort_unstable();
        while let Some((at, post)) = posts.pop() {
            let found = self.timeline(0)?.named(post)?;
            if let Some(found) =
                found.filter(|it| matches!(it.status, Status::Read | Status::Deleted))
            {
                // Arrival is stored to the second, which would not order the posts of one catch-up.
                let arrival =
                    millis(now).min(found.received.saturating_mul(1000).saturating_add(999));
                let sent = found.sent_at.map_or(arrival, |claim| claim.0.min(arrival));
                // A backdated post does not move its channel down, and a clock that was ahead does not hold it up.
                let before = activity.at.0.min(millis(now));
                activity.at = (sent.max(before), news::latest(self.table)?);
                activity.latest = Some(at);
                break;
            }
        }
        Ok(())
    }

    /// Adds the blocks to `stale` in which `post` may be counted, or may have been. Returns where it is shown.
    fn find_stale(
        &mut self,
        post: MessageRef,
        stale: &mut BTreeSet<Block>,
    ) -> Result<Option<SortKey>> {
        let shown =
            Reader::new(self.table, self.roster, self.shredder, 0).place(self.partition, post)?;
        if post.sender == self.own {
            return Ok(shown);
        }
        if let Some(at) = shown
            && self.is_past_mark(at)?
        {
            stale.insert(block_of(at));
        }
        // It may have been shown at another of its copies or pieces.
        let others = sort_keys(self.table, self.partition, post)?.into_iter();
        let others: BTreeSet<_> = others.filter(|at| Some(*at) != shown).map(block_of).collect();
        for block in others {
            if !stale.contains(&block) && self.tally(block)?.count > 0 {
                stale.insert(block);
            }
        }
        Ok(shown)
    }

    fn count(&mut self, block: Block, cutoff: u64) -> Result<Tally> {
        let (mut readable, mut tally) = (Vec::new(), Tally::default());
        self.timeline(cutoff)?.scan_block(&block, MAX_BLOCK_ROWS, |found| {
            readable.extend(found.content.map(|_| (found.sort_key, found.received)));
        })?;
        for (at, received) in readable {
            let is_own = self.roster.seat(at.seat()).is_some_and(|seat| seat.member == self.own);
            if !is_own && self.is_past_mark(at)? {
                tally.add(at, received);
            }
        }
        Ok(tally)
    }

    /// Replaces a block's tally, and corrects the channel's count.
    fn store(&mut self, activity: &mut Activity, block: Block, tally: &Tally) -> Result<()> {
        let (key, before) = (self.partition.key(b'u', &[&block]), self.tally(block)?.count);
        activity.unread = activity.unread.saturating_sub(before) + tally.count;
        activity.oldest = earlier(activity.oldest, tally.oldest);
        match (before, tally.count) {
            (0, 0) => Ok(()),
            (_, 0) => self.table.remove(&key),
            _ => self.table.save(&key, tally),
        }
    }

    fn is_past_mark(&mut self, at: SortKey) -> Result<bool> {
        let mark = match self.marks.entry(at.seat()) {
            Entry::Occupied(held) => *held.get(),
            Entry::Vacant(vacant) => {
                *vacant.insert(self.table.load(&self.partition.key(b'w', &[at.seat().as_bytes()]))?)
            }
        };
        Ok(Some(at.generation()) > mark)
    }

    fn tally(&self, block: Block) -> Result<Tally> {
        Ok(self.table.load(&self.partition.key(b'u', &[&block]))?.unwrap_or_default())
    }

    fn tallies(&self) -> Result<Vec<(Block, Tally)>> {
        let rows = self.table.list(&self.partition.key(b'u', &[]))?.into_iter();
        rows.map(|(block, tally)| Ok((take(&mut &block[..])?, tally))).collect()
    }

    fn timeline(&self, cutoff: u64) -> Result<Timeline<'_, 't>> {
        Timeline::new(Reader::new(self.table, self.roster, self.shredder, cutoff), self.partition)
    }
}

/// Notes that a seat's messages have been read up to `generation`. They need not have arrived.
pub(crate) fn raise_mark(
    table: &mut Table<'_>,
    (group, channel): (GroupId, ChannelId),
    seat: SeatId,
    generation: u64,
) -> Result<()> {
    let key = Partition::new(log_of(group), Some(channel)).key(b'w', &[seat.as_bytes()]);
    if table.load(&key)? < Some(generation) { table.save(&key, &generation) } else { Ok(()) }
}

fn block_of(at: SortKey) -> Block {
    at.part(0)
}

fn earlier(a: Option<u64>, b: Option<u64>) -> Option<u64> {
    a.into_iter().chain(b).min()
}
