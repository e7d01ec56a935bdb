//! The state of each log in a session.

use std::collections::VecDeque;
use std::time::{Duration, SystemTime};

use ampoule_jose::PublicKey;

use super::outgoing::Answer;
use super::{Context, Session, Side};
use crate::compare::Comparison;
use crate::message::extension;
use crate::{Code, Event, Fault, LogId, Source, time};

/// The most logs open in one session.
pub(super) const MAX_CHANNELS: usize = 65_536;

/// How long a listener without the `resume` extension is given to ask for a log in return, after it
/// has answered.
const RETURN_TIME: Duration = Duration::from_secs(3);

/// One log in one session.
#[derive(Debug)]
pub(super) struct Channel {
    /// This side's requests that have not been answered in full.
    pub(super) asking: u32,
    /// When this side last asked, or was last answered.
    pub(super) asked: Option<SystemTime>,
    /// How many entries the peer has that it has not sent yet, by its own word.
    pub(super) awaited: u64,
    /// The most by which the peer's log has been longer than this side's, while they are compared. Until that is
    /// done, the peer does not say how many entries are to come.
    pub(super) lead: u64,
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
    /// Whether this side has no room for the peer's entries, and whether the peer has none for ours.
    pub(super) full: bool,
    muted: bool,
    /// Whether a digest has been sent, and whether the log is to be asked for again since it differed.
    pub(super) checking: bool,
    pub(super) repairing: bool,
}

impl Session {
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

    /// The state of `log` in this session, which is created if there is none. This also marks the
    /// log as ready and busy, so that the next `transmit` looks at it.
    pub(super) fn channel(
        &mut self,
        cx: &mut Context<'_>,
        log: LogId,
    ) -> Result<&mut Channel, Fault> {
        self.touch(log);
        self.untouched_channel(cx, log)
    }

    /// Opens `log` both ways with nothing to exchange, the peer having this side's up to `place`. The session key stands for a
    /// proof. As for any open log, the host is asked about access before each entry is sent or stored.
    pub(super) fn open_level(
        &mut self,
        cx: &mut Context<'_>,
        log: LogId,
        place: u64,
    ) -> Result<&mut Channel, Fault> {
        let (key, now) = (self.known_peer()?.key.clone(), cx.host.now());
        let channel = self.untouched_channel(cx, log)?;
        (channel.granted, channel.key, channel.asked) = (true, Some(key), Some(now));
        (channel.cursor, channel.told, channel.confirmed) = (Some(place), place, place);
        Ok(channel)
    }

    fn untouched_channel(
        &mut self,
        cx: &mut Context<'_>,
        log: LogId,
    ) -> Result<&mut Channel, Fault> {
        if self.channels.len() >= MAX_CHANNELS && !self.channels.contains_key(&log) {
            return Err(Code::LimitExceeded.fatal("too many channels in one session"));
        }
        Ok(self.channels.entry(log).or_insert_with(|| {
            cx.shared.readers.entry(log).or_default().insert(cx.id);
            Channel::new(Source::derive(&[self.nonce.as_bytes()]))
        }))
    }

    pub(crate) fn touch(&mut self, log: LogId) {
        self.ready.insert(log);
        self.busy.insert(log);
    }

    pub(crate) fn has_asked(&self, log: LogId) -> bool {
        self.channels.get(&log).is_some_and(|it| it.asked.is_some())
    }

    pub(crate) fn is_caught_up(&self, log: LogId) -> bool {
        self.channels.get(&log).is_some_and(Channel::is_caught_up)
    }

    pub(crate) fn is_level(&self, log: LogId) -> bool {
        self.is_caught_up(log) && !self.busy.contains(&log)
    }

    pub(crate) fn is_catching_up(&self, log: LogId) -> bool {
        self.channels.get(&log).is_some_and(|it| it.asking > 0 || it.awaited > 0)
    }

    pub(crate) fn awaited(&self, log: LogId) -> u64 {
        self.channels.get(&log).map_or(0, |it| it.awaited.max(it.lead))
    }

    pub(crate) fn is_taker(&self, log: LogId) -> bool {
        self.channels.get(&log).is_some_and(|it| it.is_caught_up() && it.granted && !it.muted)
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

    /// Stops sending a log for which the peer has no room. Each of the peer's open requests still
    /// gets a final, empty response.
    pub(super) fn mute(&mut self, log: LogId, now: SystemTime) {
        let Some(channel) = self.channels.get_mut(&log) else { return };
        self.health.muted.get_or_insert(now);
        (channel.muted, channel.cursor, channel.unacknowledged) = (true, None, None);
        let nothing = || Answer::Ranges { ranges: VecDeque::new(), snapshot: 0, exclude: None };
        channel.answers.iter_mut().for_each(|answer| *answer = nothing());
        self.touch(log);
    }
}

impl Channel {
    fn new(source: Source) -> Self {
        Self {
            asking: 0,
            asked: None,
            awaited: 0,
            lead: 0,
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
            full: false,
            muted: false,
            checking: false,
            repairing: false,
        }
    }

    pub(super) fn is_caught_up(&self) -> bool {
        self.asked.is_some() && (self.asking, self.awaited) == (0, 0)
    }

    pub(super) fn start_after(&mut self, place: u64) {
        (self.cursor, self.told) = (Some(place), place);
        self.answers.push_back(Answer::Tail);
    }
}
