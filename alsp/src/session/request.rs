//! Opening a log between two sides: requests, their proofs, and where each side starts.

use std::collections::VecDeque;
use std::time::{Duration, SystemTime};

use ampoule_jose::PublicKey;

use super::outgoing::{Answer, Page};
use super::proof::Binding;
use super::{Context, Session, Side};
use crate::compare::Comparison;
use crate::error::Halt;
use crate::message::{Message, Request, Stamp, extension};
use crate::pack::Array;
use crate::{
    Access, Bookmark, Code, Entry, EntryKey, Event, Fault, LogId, Source, Standing, logs, time,
};

/// How often a peer that does not push is asked again.
pub(super) const POLL_INTERVAL: Duration = Duration::from_secs(30);

/// The most logs open in one session, and the most unanswered requests for one of them.
const MAX_CHANNELS: usize = 65_536;
const MAX_ANSWERS: usize = 16;

/// A log with no more entries than this is exchanged whole, which is cheaper than comparing it.
const SMALL_LOG: u64 = 16;

/// How long a plain listener is given to ask for a log in return, after it has answered.
const RETURN_TIME: Duration = Duration::from_secs(3);

/// The most bytes in one turn of a comparison.
const TURN_LEN: usize = 256 * 1024;

/// One log in one session.
#[derive(Debug)]
pub(super) struct Channel {
    /// This side's requests that have not been answered in full.
    pub(super) asking: u32,
    /// When this side last asked, or was last answered.
    pub(super) asked: Option<SystemTime>,
    /// How many entries the peer has that it has not sent yet, by its own word.
    pub(super) awaited: u64,
    /// Whether a request of the peer's has been accepted, and the key that it proved.
    pub(super) granted: bool,
    pub(super) key: Option<PublicKey>,
    pub(super) answers: VecDeque<Answer>,
    pub(super) comparison: Option<Comparison>,
    /// The place up to which the peer has been served, if it is to be pushed what follows.
    pub(super) cursor: Option<u64>,
    /// The last position told to the peer, and the last of those that await its acknowledgement.
    pub(super) told: u64,
    pub(super) unacknowledged: Option<u64>,
    /// The last place reported as stored there.
    pub(super) confirmed: u64,
    /// The peer's position that this side has yet to acknowledge.
    pub(super) owed_ack: Option<u64>,
    pub(super) source: Source,
    /// The round of the bookmark that this session keeps up, if it keeps one.
    pub(super) round: Option<u64>,
}

impl Session {
    pub(crate) fn subscribe(&mut self, cx: &mut Context<'_>, log: LogId) -> Result<(), Halt> {
        if self.peer().is_none() || self.channels.get(&log).is_some_and(|it| it.asked.is_some()) {
            return Ok(());
        }
        let mut request = Request { log, ..Request::default() };
        if let Side::Dialler { thorough, .. } = self.side
            && self.uses(extension::RESUME)
        {
            // A comparison that was cut short leaves one direction at 0, and is made again.
            let bookmark = cx.host.logs().bookmark(self.peer_thumbprint, log)?.unwrap_or_default();
            let resumable =
                bookmark.got.min(bookmark.gave) > 0 || cx.host.logs().head(log)?.place <= SMALL_LOG;
            request.resume = (resumable && !thorough).then_some((bookmark.known, bookmark.got));
            self.keep_bookmark(cx, log, bookmark)?;
        }
        self.ask(cx, request)
    }

    /// Asks a peer that does not push for each log again, if that was last done `interval` ago.
    pub(super) fn poll(&mut self, cx: &mut Context<'_>, interval: Duration) -> Result<(), Halt> {
        let now = cx.host.now();
        let due = |it: &Channel| {
            it.asking == 0 && it.asked.is_some_and(|at| time::between(now, at) >= interval)
        };
        let polled = self.channels.iter().take_while(|_| !self.push).filter(|(_, it)| due(it));
        for log in polled.map(|(log, _)| *log).collect::<Vec<_>>() {
            self.ask(cx, Request { log, ..Request::default() })?;
        }
        Ok(())
    }

    pub(super) fn take_request(
        &mut self,
        cx: &mut Context<'_>,
        request: Request<'_>,
        stamp: Stamp<'_>,
        opening: Array<'_>,
    ) -> Result<(), Halt> {
        let log = request.log;
        let (access, key) = self.admit(cx, request, stamp, opening)?;
        let channel = self.channel(cx, log)?;
        if channel.answers.len() >= MAX_ANSWERS {
            return Err(Code::LimitExceeded
                .fatal("too many unanswered requests for one channel")
                .into());
        }
        if let Access::Only(places) = access {
            channel.answers.push_back(Answer::Only(places.into()));
            return Ok(self.charge(cx, super::WORK_BURST / 1000)?);
        }
        let repeated = std::mem::replace(&mut channel.granted, true);
        channel.key = key;
        if !repeated && self.uses(extension::RESUME) {
            return self.resume(cx, request);
        }

        if let Some(theirs) = request.digest.filter(|_| access == Access::Full) {
            let (own, work) = logs::digest(cx.host.logs(), log, request.from_lamport)?;
            self.charge(cx, 10 * work)?;
            if own != theirs {
                self.fail(
                    cx,
                    Code::HashMismatch.about(log, "the logs differ below `from_lamport`"),
                );
            }
        }
        let end = request
            .to_lamport
            .and_then(|last| last.checked_add(1))
            .map_or(EntryKey::END, EntryKey::first_at);
        let (snapshot, push) = (cx.host.logs().head(log)?.place, self.push);
        let channel = self.channel(cx, log)?;
        let (ranges, exclude) = (
            [(EntryKey::first_at(request.from_lamport), end)].into(),
            request.exclude.map(Into::into),
        );
        channel.answers.push_back(Answer::Ranges { ranges, snapshot, exclude });
        channel.cursor = channel.cursor.or(push.then_some(snapshot));
        // A device asks in return before it answers, since that is its proof. The relay asks after.
        if cx.host.access_key(log)?.is_some() { self.ask_in_return(cx, log) } else { Ok(()) }
    }

    pub(super) fn ask_in_return(&mut self, cx: &mut Context<'_>, log: LogId) -> Result<(), Halt> {
        let subscribed = |it: &Channel| it.asking > 0 || (self.push && it.asked.is_some());
        if matches!(self.side, Side::Dialler { .. })
            || self.channels.get(&log).is_none_or(subscribed)
        {
            return Ok(());
        }
        self.ask(cx, Request { log, ..Request::default() })
    }

    pub(super) fn take_turn(
        &mut self,
        cx: &mut Context<'_>,
        log: LogId,
        theirs: &[u8],
    ) -> Result<(), Halt> {
        // The comparison may have ended with a denial that crossed this message.
        let Some(mut comparison) = self.channels.get_mut(&log).and_then(|it| it.comparison.take())
        else {
            return Ok(());
        };
        let turn = comparison.answer(cx.host.logs(), theirs, TURN_LEN.min(self.limit / 4))?;
        self.charge(cx, std::mem::take(&mut comparison.work))?;
        if let Some(turn) = &turn {
            self.send(cx, Message::Compare(log, &turn.encode()));
        }
        let channel = self.channel(cx, log)?;
        if turn.is_some_and(|turn| turn.expects_answer()) {
            channel.comparison = Some(comparison);
        } else {
            let Comparison { mut owed, snapshot, .. } = comparison;
            owed.sort_unstable();
            channel.answers.push_back(Answer::Ranges {
                ranges: owed.into(),
                snapshot,
                exclude: None,
            });
            channel.cursor = Some(snapshot);
        }
        Ok(())
    }

    pub(super) fn take_denial(&mut self, cx: &mut Context<'_>, log: LogId) {
        if self.channels.contains_key(&log) {
            self.forget(cx, log);
            cx.emit(Event::Denied(log));
        }
    }

    pub(super) fn forget(&mut self, cx: &mut Context<'_>, log: LogId) {
        self.channels.remove(&log);
        self.ready.remove(&log);
        self.busy.remove(&log);
        if cx
            .shared
            .readers
            .get_mut(&log)
            .is_some_and(|readers| readers.remove(&cx.id) && readers.is_empty())
        {
            cx.shared.readers.remove(&log);
        }
    }

    /// The state of a log in this session, which is made if need be and looked at before long.
    pub(super) fn channel(
        &mut self,
        cx: &mut Context<'_>,
        log: LogId,
    ) -> Result<&mut Channel, Fault> {
        if self.channels.len() >= MAX_CHANNELS && !self.channels.contains_key(&log) {
            return Err(Code::LimitExceeded.fatal("too many channels in one session"));
        }
        self.touch(log);
        Ok(self.channels.entry(log).or_insert_with(|| {
            cx.shared.readers.entry(log).or_default().insert(cx.id);
            Channel::new(Source::derive(&[self.nonce.as_bytes()]))
        }))
    }

    pub(crate) fn touch(&mut self, log: LogId) {
        self.ready.insert(log);
        self.busy.insert(log);
    }

    pub(crate) fn is_caught_up(&self, log: LogId) -> bool {
        self.channels.get(&log).is_some_and(Channel::is_caught_up)
    }

    pub(crate) fn is_catching_up(&self, log: LogId) -> bool {
        self.channels.get(&log).is_some_and(|it| it.asking > 0 || it.awaited > 0)
    }

    pub(crate) fn is_taker(&self, log: LogId) -> bool {
        self.channels.get(&log).is_some_and(|it| it.is_caught_up() && it.granted)
            && self.in_flight < super::outgoing::MAX_PAGE_LEN
    }

    /// Whether nothing more is expected of either side for this log.
    pub(super) fn is_quiet(&self, channel: &Channel, now: SystemTime) -> bool {
        let awaits_return = matches!(self.side, Side::Dialler { .. })
            && !self.uses(extension::RESUME)
            && !channel.granted
            && channel.asked.is_some_and(|at| time::between(now, at) < RETURN_TIME);
        (channel.asking, channel.awaited) == (0, 0)
            && channel.comparison.is_none()
            && channel.unacknowledged.is_none()
            && !awaits_return
    }

    /// Changes the bookmark of `log`, unless another session has begun a new round of it.
    pub(super) fn update_bookmark(
        &self,
        cx: &mut Context<'_>,
        log: LogId,
        change: impl FnOnce(&mut Bookmark),
    ) -> Result<(), Halt> {
        let Some(round) = self.channels.get(&log).and_then(|it| it.round) else { return Ok(()) };
        let held = cx.host.logs().bookmark(self.peer_thumbprint, log)?.unwrap_or_default();
        let mut bookmark = held;
        change(&mut bookmark);
        if held.round == round && bookmark != held {
            cx.host.logs().set_bookmark(self.peer_thumbprint, log, bookmark)?;
        }
        Ok(())
    }

    /// Checks a request's proof, and opens the log here if the request may do that.
    fn admit(
        &mut self,
        cx: &mut Context<'_>,
        request: Request<'_>,
        stamp: Stamp<'_>,
        opening: Array<'_>,
    ) -> Result<(Access, Option<PublicKey>), Halt> {
        let (log, peer) = (request.log, self.known_peer()?.clone());
        let mut key = None;
        if let Some(proof) = request.credentials {
            let listed = cx.host.listed_key(log)?;
            let likely: Vec<_> = listed.iter().chain([&peer.key]).collect();
            let binding = Binding { log, nonce: &self.nonce, timestamp: stamp.timestamp };
            key = Some(
                binding.check(proof, &likely, cx.host.now()).ok_or_else(|| unauthorized(log))?,
            );
        }
        let mut access = cx.host.access(log, &peer, key.as_ref())?;
        if let (Access::Denied, Some(key), Some(Ok(first))) =
            (&access, &key, opening.iter().next().map(Entry::from_wire))
            && cx.host.may_open(log, &peer, key, &first.payload)?
        {
            self.store(cx, log, &[first])?;
            access = cx.host.access(log, &peer, Some(key))?;
        }
        if access == Access::Denied {
            self.take_denial(cx, log);
            return Err(unauthorized(log).into());
        }
        Ok((access, key))
    }

    /// Starts both directions from the dialler's bookmark, or else from a comparison.
    fn resume(&mut self, cx: &mut Context<'_>, request: Request<'_>) -> Result<(), Halt> {
        let (log, logs) = (request.log, cx.host.logs());
        let mut comparison = Comparison::new(log, self.comparison_key(), logs.head(log)?.place);
        let bookmark = logs.bookmark(self.peer_thumbprint, log)?.unwrap_or_default();
        match (self.side, request.resume, request.ranges) {
            (Side::Listener { .. }, Some((known, after)), _)
                if after <= known.place && logs.holds(log, known)? =>
            {
                self.channel(cx, log)?.start_after(after);
                self.ask_in_return(cx, log)
            }
            (Side::Listener { .. }, ..) => {
                let ranges = comparison.open(logs)?.encode();
                self.charge(cx, std::mem::take(&mut comparison.work))?;
                self.channel(cx, log)?.comparison = Some(comparison);
                self.ask(cx, Request { log, ranges: Some(&ranges), ..Request::default() })
            }
            (Side::Dialler { .. }, _, None) => {
                let channel = self.channel(cx, log)?;
                channel.start_after(if channel.round == Some(bookmark.round) {
                    bookmark.gave
                } else {
                    0
                });
                Ok(())
            }
            (Side::Dialler { .. }, _, Some(ranges)) => {
                let fresh = Bookmark { round: bookmark.round + 1, ..Bookmark::default() };
                logs.set_bookmark(self.peer_thumbprint, log, fresh)?;
                self.keep_bookmark(cx, log, fresh)?;
                self.channel(cx, log)?.comparison = Some(comparison);
                self.take_turn(cx, log, ranges)
            }
        }
    }

    fn keep_bookmark(
        &mut self,
        cx: &mut Context<'_>,
        log: LogId,
        bookmark: Bookmark,
    ) -> Result<(), Fault> {
        let source = Source::derive(&[&self.peer_thumbprint.0, &bookmark.round.to_be_bytes()]);
        let channel = self.channel(cx, log)?;
        (channel.source, channel.round) = (source, Some(bookmark.round));
        Ok(())
    }

    fn ask(&mut self, cx: &mut Context<'_>, request: Request<'_>) -> Result<(), Halt> {
        let (log, now) = (request.log, cx.host.now());
        let nonce = self.peer_nonce.as_deref().unwrap_or_default();
        let binding = Binding { log, nonce, timestamp: &time::format(now) };
        let credentials = cx.host.access_key(log)?.map(|key| binding.prove(&key));

        let mut opening = Page::new(self.limit / 2, self.limit / 2);
        if self.uses(extension::OFFER)
            && self.known_peer()?.standing == Standing::Relay
            && let Some(place) = cx.host.opening(log)?
        {
            logs::visit_places(cx.host.logs(), log, &[place], &mut |entry| opening.add(&entry))?;
        }
        let channel = self.channel(cx, log)?;
        (channel.asking, channel.asked) = (channel.asking + 1, Some(now));
        let request = Request { credentials: credentials.as_deref(), ..request };
        self.send_with(cx, Message::Request(request), opening.entries());
        Ok(())
    }

    fn comparison_key(&self) -> [u8; 32] {
        let mut nonces = [self.nonce.as_str(), self.peer_nonce.as_deref().unwrap_or_default()];
        nonces.sort_unstable();
        blake3::derive_key("ampoule 1 comparison key", nonces.concat().as_bytes())
    }
}

impl Channel {
    fn new(source: Source) -> Self {
        Self {
            asking: 0,
            asked: None,
            awaited: 0,
            granted: false,
            key: None,
            answers: VecDeque::new(),
            comparison: None,
            cursor: None,
            told: 0,
            unacknowledged: None,
            confirmed: 0,
            owed_ack: None,
            source,
            round: None,
        }
    }

    pub(super) fn is_caught_up(&self) -> bool {
        self.asked.is_some() && (self.asking, self.awaited) == (0, 0)
    }

    fn start_after(&mut self, place: u64) {
        (self.cursor, self.told) = (Some(place), place);
        self.answers.push_back(Answer::Tail);
    }
}

/// The same for an unknown log as for a wrong proof, so that a refusal tells nothing.
pub(super) fn unauthorized(log: LogId) -> Fault {
    Code::Unauthorized.about(log, "the channel credentials are invalid, or the channel is unknown")
}
