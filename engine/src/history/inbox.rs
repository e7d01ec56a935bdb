//! Stores what a participant delivers, and announces it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::SystemTime;

use ampoule_alsp::LogId;
use ampoule_amp::{self as amp, Delivery};
use ampoule_journal::{ChannelId, GroupId, Place, Secret, Verdict};
use ampoule_reduce::Roster;

use super::relations::Indexer;
use super::sharing::{KeptKey, SharedRow};
use super::shredder::{ContentCipher, Shredder};
use super::unread::{Arrivals, UnreadCounter};
use super::{Name, Partition, Resolved, Row, SortKey, Summary, content, news};
use crate::index::log_of;
use crate::table::{Direction, Table, decode, encode, take};
use crate::{Error, MemberId, MessageRef, Result, seconds};

/// Why messages are being delivered.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mode {
    Live,
    /// They come for the first time, to a device that is recovering with the kit.
    Recovery,
    /// The log is being replayed, so any message may have a row already.
    Replay,
    /// The same with the kit or with shared history, which open more than this device could.
    Backfill,
}

impl Mode {
    fn is_replay(self) -> bool {
        matches!(self, Self::Replay | Self::Backfill)
    }
}

pub(crate) struct Inbox<'a, 't> {
    mode: Mode,
    table: &'a mut Table<'t>,
    cipher: ContentCipher<'a>,
    group: GroupId,
    /// This device's member.
    own: MemberId,
    log: LogId,
    now: SystemTime,
    /// The lowest epoch of a root whose messages' keys are kept, if the group shares its history.
    pub(crate) keeps_keys_from: Option<u64>,
    /// The channel last delivered to.
    partition: Option<(ChannelId, Partition)>,
    /// Messages with several rows, to be resolved once all deliveries are in.
    unresolved: BTreeSet<(ChannelId, Name)>,
    announced: BTreeMap<ChannelId, Vec<u8>>,
    delivered: BTreeMap<ChannelId, Delivered>,
    /// The first and the last second under which content has been stored, if any has.
    stored: Option<(u64, u64)>,
    /// The general channel, and the place and first generation of each new fact in it.
    general: (ChannelId, Vec<(Place, u64)>),
    boxed: Vec<u8>,
    row: Vec<u8>,
}

/// The messages of a channel that the index of relations and the count of unread messages are still to hear of.
#[derive(Default)]
pub(super) struct Delivered {
    /// Those that are known to change no other message.
    pub(super) posts: Vec<MessageRef>,
    pub(super) others: BTreeSet<MessageRef>,
    arrivals: Arrivals,
}

impl<'a, 't> Inbox<'a, 't> {
    pub(crate) fn new(
        table: &'a mut Table<'t>,
        shredder: &'a Shredder,
        (group, own): (GroupId, MemberId),
        now: SystemTime,
        mode: Mode,
    ) -> Self {
        let (cipher, log) = (ContentCipher::new(shredder), log_of(group));
        let (partition, unresolved, announced, delivered, stored, boxed, row) = Default::default();
        Self {
            mode,
            table,
            cipher,
            group,
            own,
            log,
            now,
            keeps_keys_from: None,
            partition,
            unresolved,
            announced,
            delivered,
            stored,
            general: (ChannelId::general(group), Vec::new()),
            boxed,
            row,
        }
    }

    pub(crate) fn take(&mut self, delivery: &Delivery<'_>) -> Result<()> {
        let sort_key = SortKey::new(&delivery.order);
        let unplaced = || Partition::new(self.log, None).key(b'm', &[&sort_key.0]);
        let Some(channel) = delivery.channel else {
            let key = unplaced();
            let summary = Summary { received: 0, ..self.summarise(delivery, sort_key)? };
            return self.put(key, summary, false);
        };
        if delivery.was.is_some() {
            self.table.remove(&unplaced())?;
        }
        let (general, facts) = &mut self.general;
        let is_new_fact =
            delivery.was.is_none() && facts.last().is_none_or(|(last, _)| *last != delivery.place);
        if channel == *general && is_new_fact {
            facts.push((delivery.place, sort_key.generation()));
        }
        let partition = self.partition(channel);
        let name = sort_key.name(delivery.member);
        let seen = self.table.replace(&partition.key(b's', &[&name]), &sort_key.0)?;
        let surely_new = !self.mode.is_replay()
            && delivery.was.is_none()
            && seen.is_none()
            && delivery.plaintext.is_some();
        let before =
            if surely_new { None } else { self.table.get(&partition.key(b'm', &[&sort_key.0]))? };
        let before = before.as_deref().and_then(|row| decode::<Row<'_>>(row).ok());
        let summary = match before.as_ref().filter(|row| self.outlives(row, sort_key, delivery)) {
            Some(row) => {
                self.boxed = row.boxed.to_vec();
                Summary { void: delivery.verdict == Verdict::Void, stray: false, ..row.summary }
            }
            None => self.summarise(delivery, sort_key)?,
        };

        if self.keeps_keys_from.is_some()
            && !self.boxed.is_empty()
            && let Some((epoch, key)) = delivery.message_key()
        {
            self.keep_key((channel, sort_key), (epoch.0, &key), summary.received)?;
        }
        let is_news = before.is_none_or(|row| row.summary.status() != summary.status());
        let (message, delivered) = (
            MessageRef { sender: delivery.member, id: sort_key.id() },
            self.delivered.entry(channel).or_default(),
        );
        let is_new_post = seen.is_none() && delivery.plaintext.is_some_and(content::is_post);
        if is_new_post {
            delivered.posts.push(message);
        } else {
            delivered.others.insert(message);
        }
        let is_readable = summary.status() == amp::Status::Read;
        if is_new_post && is_readable && !self.mode.is_replay() {
            delivered.arrivals.add_post(sort_key, message, summary.received, self.own);
        } else if is_readable || seen.is_some() {
            delivered.arrivals.unsure.insert(message);
        }
        self.enter(channel, (sort_key, name), summary, seen, is_news)
    }

    /// Gives a message that this device could not open the text that its linking device had. It does nothing unless the
    /// log has that message, in that channel.
    pub(crate) fn fill(
        &mut self,
        channel: ChannelId,
        sender: MemberId,
        shared: SharedRow,
    ) -> Result<()> {
        let SharedRow { sort_key, received, piece, text, key } = shared;
        let (partition, received) = (self.partition(channel), received.min(seconds(self.now)));
        let Some(bytes) = self.table.get(&partition.key(b'm', &[&sort_key.0]))? else {
            return Ok(());
        };
        let before = decode::<Row<'_>>(&bytes)?.summary;
        if !matches!(before.opened, amp::Status::BeforeJoin | amp::Status::Expired)
            || !self.cipher.shredder.has(received)
        {
            return Ok(());
        }
        self.boxed = text;
        self.seal(sort_key, received)?;
        key.map_or(Ok(()), |(epoch, key)| {
            self.keep_key((channel, sort_key), (epoch, &key), received)
        })?;
        let (name, message) = (sort_key.name(sender), MessageRef { sender, id: sort_key.id() });
        let delivered = self.delivered.entry(channel).or_default();
        delivered.others.insert(message);
        delivered.arrivals.unsure.insert(message);
        let seen = self.table.replace(&partition.key(b's', &[&name]), &sort_key.0)?;
        let summary = Summary { opened: amp::Status::Read, received, piece, ..before };
        self.enter(channel, (sort_key, name), summary, seen, true)
    }

    /// Indexes the rows of a channel that a replay has not met, since the log has lost their facts.
    /// They may be all that is left of a message, and a copy that comes later must still show once.
    pub(crate) fn adopt(&mut self, channel: ChannelId, roster: &Roster) -> Result<()> {
        let (partition, mut strays) = (self.partition(channel), Vec::new());
        self.table.scan(&partition.key(b'm', &[]), (Direction::Forward, None), |mut key, _| {
            let sort_key = SortKey(take(&mut key)?);
            let Some(seat) = roster.seat(sort_key.seat()) else { return Ok(true) };
            let name = sort_key.name(seat.member);
            let is_listed = |sort| {
                Ok::<_, Error>(
                    self.table.get(&partition.key(sort, &[&name, &sort_key.0]))?.is_some(),
                )
            };
            let is_single =
                self.table.get(&partition.key(b's', &[&name]))?.is_some_and(|it| it == sort_key.0);
            if !is_single && !is_listed(b'c')? && !is_listed(b'v')? {
                strays.push((sort_key, name));
                let message = MessageRef { sender: seat.member, id: sort_key.id() };
                self.delivered.entry(channel).or_default().others.insert(message);
            }
            Ok(true)
        })?;
        for (sort_key, name) in strays {
            let bytes = self.table.get(&partition.key(b'm', &[&sort_key.0]))?.unwrap_or_default();
            let Ok(row) = decode::<Row<'_>>(&bytes) else { continue };
            self.boxed = row.boxed.to_vec();
            let seen = self.table.replace(&partition.key(b's', &[&name]), &sort_key.0)?;
            self.enter(
                channel,
                (sort_key, name),
                Summary { stray: true, ..row.summary },
                seen,
                false,
            )?;
        }
        Ok(())
    }

    /// The place and the first generation of each new fact of the general channel.
    pub(crate) fn take_general_facts(&mut self) -> Vec<(Place, u64)> {
        std::mem::take(&mut self.general.1)
    }

    /// Announces what has changed, and returns the first and the last second under which content was stored.
    pub(crate) fn finish(mut self, roster: &Roster) -> Result<Option<(u64, u64)>> {
        for (channel, name) in std::mem::take(&mut self.unresolved) {
            let partition = self.partition(channel);
            let Some(resolved) = Resolved::of(self.table, partition, &name)? else { continue };
            let before = self.table.replace(&partition.key(b's', &[&name]), &[resolved.code()])?;
            if before != Some(vec![resolved.code()]) {
                self.announce(channel, &resolved);
            }
        }
        for (channel, entries) in self.announced.iter().filter(|_| self.mode != Mode::Replay) {
            let recovered = matches!(self.mode, Mode::Recovery | Mode::Backfill);
            news::add_messages(self.table, (self.group, *channel), entries, recovered)?;
        }
        let shredder = self.cipher.shredder;
        for (channel, mut delivered) in self.delivered {
            let deleted = Indexer::new(self.table, roster, shredder, self.group, channel)
                .update(&delivered)?;
            delivered.arrivals.unsure.extend(deleted);
            UnreadCounter::new(self.table, (roster, shredder), self.own, (self.group, channel))
                .update(&delivered.arrivals, self.now)?;
        }
        Ok(self.stored)
    }

    /// Writes a row with the content in `boxed`, and indexes it. `seen` is what its `s` row held
    /// before that was set to its sort key.
    fn enter(
        &mut self,
        channel: ChannelId,
        (sort_key, name): (SortKey, Name),
        summary: Summary,
        seen: Option<Vec<u8>>,
        is_news: bool,
    ) -> Result<()> {
        let partition = self.partition(channel);
        let (key, seen) =
            (partition.key(b'm', &[&sort_key.0]), seen.filter(|seen| *seen != sort_key.0));
        if seen.is_none() && summary.piece.is_none() {
            if is_news {
                self.announce(channel, &Resolved::single(sort_key, &summary));
            }
            return self.put(key, summary, false);
        }
        self.put(key, summary, true)?;
        self.list(partition, &name, sort_key, &summary)?;
        let announced = match seen.as_deref() {
            None => u8::MAX,
            Some(&[announced]) => announced,
            Some(mut first) => self.share(partition, &name, SortKey(take(&mut first)?))?,
        };
        self.unresolved.insert((channel, name));
        self.table.put(partition.key(b's', &[&name]), [announced])
    }

    /// Lists a copy with those that count or with those that do not.
    fn list(
        &mut self,
        partition: Partition,
        name: &Name,
        sort_key: SortKey,
        summary: &Summary,
    ) -> Result<()> {
        let [sort, other] = if summary.counts() { *b"cv" } else { *b"vc" };
        self.table.remove(&partition.key(other, &[name, &sort_key.0]))?;
        self.table.save(&partition.key(sort, &[name, &sort_key.0]), summary)
    }

    /// Whether to keep the content and status in `row` when its message is delivered again. They are usually kept: a cut
    /// changes only the verdict, and the message's root may be erased by now, so that it would not open again.
    fn outlives(&mut self, row: &Row<'_>, sort_key: SortKey, delivery: &Delivery<'_>) -> bool {
        match row.summary.opened {
            amp::Status::Read if !self.cipher.shredder.has(row.summary.received) => true,
            amp::Status::Read if !row.boxed.is_empty() => {
                self.cipher.open(sort_key, row, &mut Vec::new())
            }
            amp::Status::Waiting(_) => false,
            // This includes text that a deletion has erased. If the deletion stands, it is erased again after a backfill.
            _ => self.mode != Mode::Backfill || delivery.plaintext.is_none(),
        }
    }

    /// Describes a delivery, and leaves its encrypted content in `boxed`.
    fn summarise(&mut self, delivery: &Delivery<'_>, sort_key: SortKey) -> Result<Summary> {
        // What the kit or a shared key opens counts from its sender's time, so that no expired text comes back.
        let (now, by_kit) =
            (seconds(self.now), matches!(self.mode, Mode::Recovery | Mode::Backfill));
        let claimed = delivery.plaintext.filter(|_| by_kit).and_then(content::claimed_second);
        let claimed =
            claimed.into_iter().chain(delivery.shared_key().map(|key| key.received)).min();
        let received =
            self.cipher.shredder.usable(claimed.map_or(now, |it| it.clamp(1, now.max(1))));
        let (piece, plain) = content::split(delivery.plaintext.unwrap_or_default());
        let piece = piece.map(|(index, count)| (index, count, plain.len() as u32));
        self.boxed.clear();
        if delivery.plaintext.is_some() {
            self.boxed.extend_from_slice(plain);
            self.seal(sort_key, received)?;
        }
        let void = delivery.verdict == Verdict::Void;
        let (opened, post_quantum) = (delivery.opened, delivery.is_post_quantum);
        Ok(Summary { opened, void, stray: false, received, piece, post_quantum })
    }

    /// Encrypts `boxed` in place.
    fn seal(&mut self, sort_key: SortKey, received: u64) -> Result<()> {
        let (first, last) = self.stored.unwrap_or((received, received));
        self.stored = Some((first.min(received), last.max(received)));
        self.cipher.seal(sort_key, received, &mut self.boxed)
    }

    fn keep_key(
        &mut self,
        (channel, sort_key): (ChannelId, SortKey),
        (epoch, key): (u64, &Secret),
        received: u64,
    ) -> Result<()> {
        if self.keeps_keys_from.is_none_or(|from| epoch < from)
            || !self.cipher.shredder.has(received)
        {
            return Ok(());
        }
        KeptKey::store(
            self.table,
            &mut self.cipher,
            (self.log, channel, sort_key),
            (epoch, key, received),
        )
    }

    fn put(&mut self, key: Vec<u8>, summary: Summary, shared: bool) -> Result<()> {
        self.row.clear();
        let row = Row { summary, shared, boxed: &self.boxed };
        rmp_serde::encode::write(&mut self.row, &row).map_err(Error::storage)?;
        self.table.put(key, &self.row[..])
    }

    /// Marks a row that has had its id to itself as one of several, and returns its status's code.
    fn share(&mut self, partition: Partition, name: &Name, sort_key: SortKey) -> Result<u8> {
        let key = partition.key(b'm', &[&sort_key.0]);
        let bytes = self.table.get(&key)?.ok_or_else(|| Error::damaged("a message"))?;
        let row = Row { shared: true, ..decode(&bytes)? };
        self.table.put(key, encode(&row)?)?;
        self.list(partition, name, sort_key, &row.summary)?;
        Ok(Resolved::single(sort_key, &row.summary).code())
    }

    fn announce(&mut self, channel: ChannelId, resolved: &Resolved) {
        let entries = self.announced.entry(channel).or_default();
        entries.extend(resolved.sort_key.0);
        entries.push(resolved.code());
    }

    fn partition(&mut self, channel: ChannelId) -> Partition {
        let held = self.partition.filter(|(held, _)| *held == channel);
        self.partition
            .insert(held.unwrap_or_else(|| (channel, Partition::new(self.log, Some(channel)))))
            .1
    }
}
