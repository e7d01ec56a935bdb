//! The `summary` extension: opening all logs that have not changed at once, for a few bytes each at most.
//!
//! The dialler sends a fingerprint for each range of the logs that it believes level. The listener compares it with that of
//! the logs which it would offer in that range. If the two agree, both sides open those logs as if they had resumed them.
//! The logs of a range that differs are summarised again one by one, and those that still differ are asked for as usual.

use std::collections::{BTreeMap, BTreeSet};

use super::{Context, Session, Side};
use crate::account::WORK_PER_ENTRY;
use crate::error::Halt;
use crate::message::{Message, extension};
use crate::{Bookmark, Code, Event, LogId, Mark, time};

const FINGERPRINT_LEN: usize = 12;

/// A range is its first log, its last log and its fingerprint.
const RANGE_LEN: usize = 16 + 16 + FINGERPRINT_LEN;

/// Up to this many logs are summarised one by one from the start, which saves a round trip.
const FEW_LOGS: usize = 32;

/// The most unchanged logs that one session compares in full because their bookmarks are old. So that work is spread over
/// many syncs.
const MAX_OVERDUE: usize = 4;

#[derive(Debug, Default)]
pub(super) struct Summary {
    /// Whether the exchange is over. There is at most one in a session.
    is_over: bool,
    /// The listener's: the logs that it has held back from offering.
    offered: BTreeSet<LogId>,
    /// The dialler's: the logs that await an answer with their bookmarks, and how many of them each range has.
    pending: BTreeMap<LogId, Bookmark>,
    range_len: usize,
}

impl Summary {
    pub(super) fn is_waiting(&self) -> bool {
        self.range_len > 0
    }

    pub(super) fn awaits(&self, log: LogId) -> bool {
        self.pending.contains_key(&log)
    }
}

impl Session {
    /// Asks for `logs`, by a summary as far as that is possible.
    pub(crate) fn subscribe_all(
        &mut self,
        cx: &mut Context<'_>,
        logs: &[LogId],
    ) -> Result<(), Halt> {
        let Side::Dialler { thorough, .. } = self.side else { return Ok(()) };
        if !self.uses(extension::SUMMARY) || self.summary.is_over || self.summary.is_waiting() {
            return logs.iter().try_for_each(|log| self.subscribe(cx, *log));
        }
        let mut level = Vec::new();
        for &log in logs {
            let (store, may_resume) =
                (cx.host.logs(), self.uses(extension::RESUME) && !thorough && !self.has_asked(log));
            match store.bookmark(self.peer_thumbprint, log)? {
                Some(bookmark) if may_resume && bookmark.is_level(store.last_place(log)?) => {
                    level.push((log, bookmark))
                }
                _ => self.subscribe(cx, log)?,
            }
        }
        let now = time::seconds(cx.host.now());
        level.sort_by_key(|(_, bookmark)| (bookmark.is_fresh(now), bookmark.compared));
        let overdue =
            level.iter().take(MAX_OVERDUE).take_while(|(_, it)| !it.is_fresh(now)).count();
        level.drain(..overdue).try_for_each(|(log, _)| self.subscribe(cx, log))?;
        self.summary.pending = level.into_iter().collect();
        let count = self.summary.pending.len();
        self.summarise(cx, if count <= FEW_LOGS { 1 } else { count.isqrt() })
    }

    /// Keeps a listener's offer until the summary has shown which of these logs the dialler lacks. Returns whether it has.
    pub(super) fn hold_offer(&mut self, logs: &[LogId]) -> bool {
        let holds = self.uses(extension::SUMMARY)
            && !self.summary.is_over
            && matches!(self.side, Side::Listener { .. });
        self.summary.offered.extend(logs.iter().filter(|_| holds));
        holds
    }

    pub(super) fn take_summary(&mut self, cx: &mut Context<'_>, ranges: &[u8]) -> Result<(), Halt> {
        let (ranges, rest) = ranges.as_chunks::<RANGE_LEN>();
        let bounds = |range: &[u8; RANGE_LEN]| {
            [0, 16].map(|at| LogId::from_bytes(std::array::from_fn(|byte| range[at + byte])))
        };
        let is_ordered = ranges.iter().map(bounds).all(|[first, last]| first <= last)
            && ranges.windows(2).all(|pair| bounds(&pair[0])[1] < bounds(&pair[1])[0]);
        if !rest.is_empty()
            || !is_ordered
            || self.summary.is_over
            || matches!(self.side, Side::Dialler { .. })
        {
            return Err(Code::ProtocolViolation
                .fatal("the summary is malformed or out of turn")
                .into());
        }
        let (mut matches, mut is_last) = (Vec::new(), true);
        for range in ranges {
            let ([first, last], mut heads) = (bounds(range), Vec::new());
            for log in self
                .summary
                .offered
                .range(first..=last)
                .filter(|log| !self.channels.contains_key(log))
            {
                heads.push((*log, cx.host.logs().head(*log)?));
            }
            self.charge(cx, WORK_PER_ENTRY * heads.len() as u64)?;
            let agrees = range.ends_with(&self.fingerprint(heads.iter().copied()));
            matches.push(u8::from(agrees));
            is_last &= agrees || first == last;
            heads
                .into_iter()
                .filter(|_| agrees)
                .try_for_each(|(log, head)| self.open_level(cx, log, head.place).map(drop))?;
        }
        if is_last {
            self.summary.is_over = true;
            let mut others = Vec::from_iter(std::mem::take(&mut self.summary.offered));
            others.retain(|log| !self.channels.contains_key(log));
            self.offer(cx, &others)?;
        }
        self.send(cx, Message::SummaryReply(&matches));
        Ok(())
    }

    pub(super) fn take_summary_reply(
        &mut self,
        cx: &mut Context<'_>,
        matches: &[u8],
    ) -> Result<(), Halt> {
        let range_len = std::mem::take(&mut self.summary.range_len);
        let pending = Vec::from_iter(std::mem::take(&mut self.summary.pending));
        if range_len == 0 || matches.len() != pending.len().div_ceil(range_len) {
            return Err(Code::ProtocolViolation.fatal("the reply fits no summary").into());
        }
        let (mut unchanged, mut is_last) = (Vec::new(), true);
        for (range, agrees) in pending.chunks(range_len).zip(matches) {
            if *agrees == 0 {
                self.summary.pending.extend(range.iter().copied());
                is_last &= range.len() == 1;
                continue;
            }
            for &(log, bookmark) in range {
                let source = self.source_of(bookmark);
                let channel = self.open_level(cx, log, bookmark.gave)?;
                (channel.source, channel.round) = (source, Some(bookmark.round));
                // It may have grown here since the summary was sent.
                if cx.host.logs().last_place(log)? > bookmark.gave {
                    self.touch(log);
                }
                unchanged.push(log);
            }
        }
        cx.emit(Event::Unchanged(unchanged));
        if !is_last {
            return self.summarise(cx, 1);
        }
        self.summary.is_over = true;
        std::mem::take(&mut self.summary.pending)
            .into_keys()
            .try_for_each(|log| self.subscribe(cx, log))
    }

    /// Sends the summary of the pending logs. Those for which the frame has no room are asked for as usual.
    fn summarise(&mut self, cx: &mut Context<'_>, range_len: usize) -> Result<(), Halt> {
        while self.summary.pending.len() > self.limit / 2 / RANGE_LEN * range_len
            && let Some((log, _)) = self.summary.pending.pop_last()
        {
            self.subscribe(cx, log)?;
        }
        let heads: Vec<_> = self.summary.pending.iter().map(|(log, it)| (*log, it.known)).collect();
        let mut ranges = Vec::new();
        for range in heads.chunks(range_len) {
            ranges.extend(
                [range.first(), range.last()]
                    .into_iter()
                    .flatten()
                    .flat_map(|(log, _)| log.as_bytes()),
            );
            ranges.extend(self.fingerprint(range.iter().copied()));
        }
        self.summary.range_len = range_len;
        self.send(cx, Message::Summary(&ranges));
        Ok(())
    }

    fn fingerprint(&self, heads: impl Iterator<Item = (LogId, Mark)>) -> [u8; FINGERPRINT_LEN] {
        let mut hasher = blake3::Hasher::new_keyed(&self.session_key("ampoule 1 summary key"));
        for (log, head) in heads {
            hasher.update(log.as_bytes()).update(&head.place.to_be_bytes()).update(&head.hash);
        }
        let mut fingerprint = [0; FINGERPRINT_LEN];
        hasher.finalize_xof().fill(&mut fingerprint);
        fingerprint
    }
}
