//! Entries for the peer: answers and pushes, a page at a time, as fast as it takes them.

use std::collections::VecDeque;

use rmp::encode::ByteBuf;

use super::{Context, Session, Side};
use crate::compare::KeyRange;
use crate::error::Halt;
use crate::frame::MAX_FRAME_OVERHEAD;
use crate::message::{Entries, Message, extension};
use crate::pack::Array;
use crate::{Access, Code, Entry, LogId, Logs, StoreError, logs};

/// Pages double in size from the first to the largest.
pub(super) const FIRST_PAGE_LEN: usize = 32 * 1024;
pub(super) const MAX_PAGE_LEN: usize = 1024 * 1024;

/// The most index rows read for one page.
const PAGE_KEYS: usize = 4096;

/// What is left of the answer to one request.
#[derive(Debug)]
pub(super) enum Answer {
    /// All that follows the cursor, in the order it arrived here.
    Tail,
    /// The entries in these ranges, up to the place `snapshot`, except those written by the node
    /// `exclude`.
    Ranges { ranges: VecDeque<KeyRange>, snapshot: u64, exclude: Option<String> },
    /// The entries at these places, after which the log is closed to the peer.
    Only(VecDeque<u64>),
}

/// The entries of one frame.
pub(super) struct Page {
    bytes: ByteBuf,
    count: u32,
    /// A page is full at this length, unless it is empty.
    target: usize,
    /// An entry that is longer than this cannot be sent at all.
    limit: usize,
    skipped: u32,
}

impl Session {
    pub(crate) fn transmit(&mut self, cx: &mut Context<'_>, window: usize) -> Result<(), Halt> {
        while self.in_flight < MAX_PAGE_LEN
            && let Some(log) = self.wanted.pop_front()
        {
            self.subscribe(cx, log)?;
        }
        // Logs take turns, so that a long catch-up of one holds up no other.
        while !self.ready.is_empty() && self.in_flight < window {
            let mut turn = Vec::from_iter(std::mem::take(&mut self.ready));
            let served = turn.partition_point(|log| Some(*log) <= self.served_last);
            turn.rotate_left(served);
            for log in turn {
                let has_room = self.in_flight < window;
                if has_room {
                    self.served_last = Some(log);
                }
                if !has_room || self.serve(cx, log, window)? {
                    self.ready.insert(log);
                }
            }
        }
        let serving = |log| {
            self.channels
                .get(log)
                .is_some_and(|it| it.comparison.is_some() || !it.answers.is_empty())
        };
        if self.ready.is_empty()
            && !self.busy.iter().any(serving)
            && let Some(id) = self.barrier_owed.take()
        {
            self.send(cx, Message::BarrierReached(id));
        }
        Ok(())
    }

    /// Sends at most one page of `log`. Returns whether there may be more.
    fn serve(&mut self, cx: &mut Context<'_>, log: LogId, window: usize) -> Result<bool, Halt> {
        let Some(channel) = self.channels.get(&log) else { return Ok(false) };
        if channel.granted {
            match cx.host.access(log, self.known_peer()?, channel.key.as_ref())? {
                Access::Full => {}
                Access::Supply if channel.asking > 0 || channel.awaited > 0 => return Ok(false),
                Access::Supply => {
                    let fault = self.deny(cx, log);
                    self.fail(cx, fault);
                    return Ok(false);
                }
                Access::Only(places) => return self.revoke(cx, log, places),
                Access::Denied => return self.revoke(cx, log, Vec::new()),
            }
        }
        let sent =
            channel.comparison.is_none() && self.send_page(cx, log, self.page_len.min(window))?;
        if !sent && let Some(channel) = self.channels.get(&log) {
            // What lies between the last entry sent and the cursor came from the peer itself.
            let held = channel
                .cursor
                .filter(|_| channel.unacknowledged.is_none() && self.wants_acks(log, cx));
            if self.is_quiet(channel, cx.host.now()) {
                self.busy.remove(&log);
            }
            held.map_or(Ok(()), |place| self.confirm(cx, log, place))?;
        }
        Ok(sent)
    }

    /// Ends the session, because the peer has lost its access to `log`. With the `store_ack`
    /// extension, the peer is first told how much of its log was stored, and is sent the entries at
    /// `places`, which show why it lost access. If those do not fit in one page, it gets the rest
    /// when it asks again.
    fn revoke(&mut self, cx: &mut Context<'_>, log: LogId, places: Vec<u64>) -> Result<bool, Halt> {
        let mut page = self.page(self.page_len);
        logs::visit_places(cx.host.logs(), log, &places, &mut |entry| page.add(&entry))?;
        let stored = self.channels.get(&log).and_then(|it| it.owed_ack);
        if self.uses(extension::ACK) {
            let head = Some(cx.host.logs().head(log)?);
            self.send_with(
                cx,
                Message::Entries(Entries { log, stored, head, ..Entries::default() }),
                page.entries(),
            );
        }
        let fault =
            Code::ReAuthRequired.fatal("the key of a channel proof is no longer in the manifest");
        Err(crate::Fault { log: Some(log), ..fault }.into())
    }

    fn send_page(&mut self, cx: &mut Context<'_>, log: LogId, len: usize) -> Result<bool, Halt> {
        let (mut page, resumes, wants_acks) =
            (self.page(len), self.uses(extension::RESUME), self.wants_acks(log, cx));
        let (Some(channel), logs) = (self.channels.get_mut(&log), &*cx.host.logs()) else {
            return Ok(false);
        };
        let head = logs.head(log)?;
        let mut header = Entries { log, stored: channel.owed_ack.take(), ..Entries::default() };
        let mut work = 0;
        match channel.answers.front_mut() {
            Some(Answer::Ranges { ranges, snapshot, exclude }) => {
                work = page.fill_from_ranges(logs, log, ranges, *snapshot, exclude.as_deref())?;
                header.more = Some(!ranges.is_empty());
                header.position = channel.cursor.filter(|_| ranges.is_empty());
            }
            Some(Answer::Only(places)) => {
                let mut taken = 0;
                logs::visit_places(logs, log, places.make_contiguous(), &mut |entry| {
                    page.add(&entry).then(|| taken += 1).is_some()
                })?;
                places.drain(..taken);
                (header.more, header.closed) =
                    (Some(taken > 0 && !places.is_empty()), resumes && places.is_empty());
            }
            answer => {
                if let Some(cursor) = channel.cursor.as_mut().filter(|cursor| **cursor < head.place)
                {
                    let after = std::mem::replace(cursor, head.place);
                    logs.scan(log, after, Some(channel.source), &mut |place, entry| {
                        let added = place <= head.place && page.add(&entry);
                        *cursor = if added { head.place } else { place - 1 };
                        added
                    })?;
                }
                header.more = answer.map(|_| channel.cursor < Some(head.place));
                header.position = channel.cursor;
                // Only the dialler keeps a bookmark, so only a listener sends a frame just to
                // report that its position has moved.
                let moved = resumes
                    && matches!(self.side, Side::Listener { .. })
                    && channel.cursor > Some(channel.told);
                if header.more.is_none()
                    && header.stored.is_none()
                    && page.count + page.skipped == 0
                    && !moved
                {
                    return Ok(false);
                }
            }
        }
        if header.more == Some(false) {
            channel.answers.pop_front();
        }
        channel.told = channel.told.max(header.position.unwrap_or(0));
        if wants_acks && header.position.is_some() && (page.count > 0 || work > 0) {
            (header.wants_ack, channel.unacknowledged) = (true, header.position);
        }
        let (granted, finished) =
            (channel.granted, header.more == Some(false) && channel.answers.is_empty());
        header.head = Some(head).filter(|_| resumes && granted);
        header.position =
            header.position.filter(|_| self.uses(extension::RESUME) || self.uses(extension::ACK));

        if page.skipped > 0 {
            let reason = format!(
                "{} entries do not fit your `max_alsp_length`, and are skipped",
                page.skipped
            );
            self.fail(cx, Code::PayloadTooLarge.about(log, reason));
        }
        self.send_with(cx, Message::Entries(header), page.entries());
        if page.bytes.as_vec().len() > FIRST_PAGE_LEN / 2 {
            self.update_bookmark(cx, log, |bookmark| bookmark.ahead = true)?;
        }
        self.traffic.entries_sent += u64::from(page.count);
        if 2 * page.bytes.as_vec().len() > self.page_len {
            self.page_len = MAX_PAGE_LEN.min(2 * self.page_len);
        }
        self.charge(cx, work.saturating_sub(page.count.into()))?;
        match (finished, granted) {
            (true, true) => self.ask_in_return(cx, log)?,
            (true, false) => self.forget(cx, log),
            (false, _) => {}
        }
        Ok(true)
    }

    /// Whether to ask the peer to acknowledge entries of `log`. A dialler needs that for its
    /// bookmark, and a device for its outbox. A listening relay has neither.
    fn wants_acks(&self, log: LogId, cx: &mut Context<'_>) -> bool {
        let has_outbox =
            |cx: &mut Context<'_>| cx.host.access_key(log).is_ok_and(|key| key.is_some());
        self.uses(extension::ACK) && (matches!(self.side, Side::Dialler { .. }) || has_outbox(cx))
    }

    fn page(&self, target: usize) -> Page {
        let limit = self.limit - MAX_FRAME_OVERHEAD;
        Page::new(target.min(limit), limit)
    }
}

impl Page {
    pub(super) fn new(target: usize, limit: usize) -> Self {
        Self { bytes: ByteBuf::new(), count: 0, target, limit, skipped: 0 }
    }

    /// Adds or skips `entry`, unless the page is full.
    pub(super) fn add(&mut self, entry: &Entry<'_>) -> bool {
        let len = entry.max_wire_len();
        if len > self.limit {
            self.skipped += 1;
        } else if self.count > 0 && self.bytes.as_vec().len() + len > self.target {
            return false;
        } else {
            entry.to_wire(&mut self.bytes);
            self.count += 1;
        }
        true
    }

    pub(super) fn entries(&self) -> Array<'_> {
        Array { len: self.count, items: self.bytes.as_slice() }
    }

    /// Takes entries off the front of `ranges`, and returns how many index rows that took.
    fn fill_from_ranges(
        &mut self,
        logs: &dyn Logs,
        log: LogId,
        ranges: &mut VecDeque<KeyRange>,
        snapshot: u64,
        exclude: Option<&str>,
    ) -> Result<u64, StoreError> {
        // A few more keys than the page can hold, if its entries are as small as facts get.
        let (most, mut work) = (PAGE_KEYS.min(self.target / 256), 1);
        while work <= most
            && let Some((start, end)) = ranges.pop_front()
        {
            let (mut keys, mut next) = (Vec::new(), None);
            logs.keys(log, start, &mut |key, place| {
                work += 1;
                next = Some(key).filter(|key| *key < end && work > most);
                keys.extend(
                    Some((key, place)).filter(|_| key < end && next.is_none() && place <= snapshot),
                );
                key < end && next.is_none()
            })?;
            let (places, mut taken) = (keys.iter().map(|(_, place)| *place).collect::<Vec<_>>(), 0);
            logs::visit_places(logs, log, &places, &mut |entry| {
                (Some(entry.node_id) == exclude || self.add(&entry)).then(|| taken += 1).is_some()
            })?;
            if let Some(next) = keys.get(taken).map(|(key, _)| *key).or(next) {
                ranges.push_front((next, end));
                break;
            }
        }
        self.sort();
        Ok(work as u64)
    }

    /// Puts the entries in ALSP's canonical order. The index agrees with that order on Lamport
    /// times, but orders entries with the same time by hash.
    fn sort(&mut self) {
        let mut entries: Vec<_> =
            self.entries().iter().filter_map(|map| Entry::from_wire(map).ok()).collect();
        if !entries.is_sorted() {
            entries.sort_unstable();
            let mut sorted = ByteBuf::with_capacity(self.bytes.as_vec().len());
            entries.iter().for_each(|entry| entry.to_wire(&mut sorted));
            self.bytes = sorted;
        }
    }
}
