//! One session: the checks that every message passes, and the way every message leaves.

mod channel;
mod handshake;
mod health;
mod incoming;
mod offset;
mod outgoing;
mod proof;
mod request;
mod resume;
mod summary;
mod timers;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use ampoule_jose::{PublicKey, Thumbprint};
use rand_core::CryptoRng;

use crate::account::{Account, WORK_PER_SIGNATURE};
use crate::endpoint::Shared;
use crate::error::Halt;
use crate::frame::{Frame, MAX_FRAME_LEN, MIN_FRAME_LEN};
use crate::message::{Message, Stamp, extension};
use crate::pack::{Array, Fields};
use crate::{
    Closed, Code, ConnectionId, Event, Fault, Host, Local, LogId, Output, Peer, Traffic,
    UnsignedFrame, time,
};
use channel::Channel;
use handshake::Phase;
pub(crate) use handshake::is_bundle;
use health::Health;
use summary::Summary;

/// How long a handshake may take, and how long if a person has to log in for it.
const HANDSHAKE_TIME: Duration = Duration::from_secs(20);
const LOGIN_TIME: Duration = Duration::from_secs(300);

/// The most by which one session raises the Lamport counter, so that no peer can exhaust it.
const MAX_CLOCK_RISE: u64 = 1 << 32;

/// The most bytes that may be queued for a peer which does not read. Sending of entries pauses long
/// before this limit.
const MAX_UNSENT: usize = 32 * 1024 * 1024;

/// The most ids in one `channel_offer`, which then fits the smallest frame.
const OFFER_LEN: usize = 512;

/// All that a session borrows for one call.
pub(crate) struct Context<'a> {
    pub(crate) host: &'a mut dyn Host,
    pub(crate) id: ConnectionId,
    pub(crate) shared: &'a mut Shared,
    pub(crate) max_sessions: usize,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Side {
    Dialler { binding: Option<[u8; 32]>, verified: bool, thorough: bool },
    Listener { binding: Option<[u8; 32]> },
}

#[derive(Debug)]
pub(crate) struct Session {
    local: Arc<Local>,
    side: Side,
    phase: Phase,
    started: SystemTime,
    /// How many seconds this side's clock is ahead of the listener's, if it follows that.
    clock_lead: Option<i64>,
    nonce: String,
    peer_nonce: Option<String>,
    /// Known from its first message on, and proved once `phase` is open.
    peer: Option<Peer>,
    peer_thumbprint: Thumbprint,
    peer_kid: Option<String>,
    /// Another `kid` that the host has resolved to the peer's key. That is too slow to do for each frame.
    resolved_kid: Option<String>,
    /// The `hello` whose claim the host is still judging.
    held: Option<Vec<u8>>,
    /// The longest frame that the peer takes.
    limit: usize,
    push: bool,
    extensions: Vec<&'static str>,

    channels: BTreeMap<LogId, Channel>,
    /// Logs that are to be asked for once the peer has read what is on its way.
    wanted: VecDeque<LogId>,
    summary: Summary,
    /// Channels that may have something to send.
    ready: BTreeSet<LogId>,
    /// The log that was served last. The next turn starts after it.
    served_last: Option<LogId>,
    /// Channels that keep the session from being settled.
    busy: BTreeSet<LogId>,
    /// The last barrier sent, the last that the peer has reached, and the peer's unanswered one.
    barrier_sent: u64,
    barrier_reached: u64,
    barrier_owed: Option<u64>,

    clock_ceiling: u64,
    /// The highest `lamport_max` that either side has told the other, and when this side last did.
    clock_told: (u64, SystemTime),
    /// What work is charged to while the peer has no account.
    allowance: Account,
    /// How many bytes have been stored for a peer that nobody vouches for yet.
    unvouched: usize,
    health: Health,
    /// The size of the next page. It starts small, so that a poor link makes progress too.
    page_len: usize,
    in_flight: usize,
    traffic: Traffic,
}

impl Session {
    pub(crate) fn new(
        local: Arc<Local>,
        side: Side,
        clock_lead: Option<i64>,
        now: SystemTime,
        rng: &mut dyn CryptoRng,
    ) -> Self {
        let mut nonce = [0; 16];
        rng.fill_bytes(&mut nonce);
        Self {
            local,
            side,
            phase: Phase::Start,
            started: now,
            clock_lead: clock_lead.filter(|_| side.has_verified_listener()),
            nonce: hex::encode(nonce),
            peer_nonce: None,
            peer: None,
            peer_thumbprint: Thumbprint([0; 32]),
            peer_kid: None,
            resolved_kid: None,
            held: None,
            limit: MIN_FRAME_LEN,
            push: false,
            extensions: Vec::new(),
            channels: BTreeMap::new(),
            wanted: VecDeque::new(),
            summary: Summary::default(),
            ready: BTreeSet::new(),
            served_last: None,
            busy: BTreeSet::new(),
            barrier_sent: 0,
            barrier_reached: 0,
            barrier_owed: None,
            clock_ceiling: 0,
            clock_told: (0, now),
            allowance: Account::new(now),
            unvouched: 0,
            health: Health::new(now, 0),
            page_len: outgoing::FIRST_PAGE_LEN,
            in_flight: 0,
            traffic: Traffic::default(),
        }
    }

    pub(crate) fn peer(&self) -> Option<&Peer> {
        self.peer.as_ref().filter(|_| self.phase == Phase::Open)
    }

    pub(crate) fn traffic(&self) -> Traffic {
        let awaited =
            self.busy.iter().filter_map(|log| self.channels.get(log)).map(|it| it.awaited);
        Traffic { entries_awaited: awaited.fold(0, u64::saturating_add), ..self.traffic }
    }

    pub(crate) fn is_settled(&self) -> bool {
        self.phase == Phase::Open
            && self.wanted.is_empty()
            && !self.summary.is_waiting()
            && self.busy.is_empty()
            && self.barrier_reached == self.barrier_sent
    }

    /// Takes a frame. `signer` is the key under which its signature has been found valid, if it has been checked.
    pub(crate) fn receive(
        &mut self,
        cx: &mut Context<'_>,
        bytes: &[u8],
        signer: Option<&PublicKey>,
    ) -> Result<(), Halt> {
        self.traffic.bytes_received += bytes.len() as u64;
        if bytes.len() > if self.phase == Phase::Open { MAX_FRAME_LEN } else { MIN_FRAME_LEN } {
            return Err(Self::oversized().into());
        }
        self.charge(cx, WORK_PER_SIGNATURE)?;
        let frame = Frame::decode(bytes)?;
        if self.phase != Phase::Open {
            return self.shake(cx, &frame, bytes);
        }
        frame.check_kind()?;
        let payload = if signer == Some(&self.known_peer()?.key) {
            self.check_header(cx, &frame, false).map(|()| frame.jws.unverified_payload())?
        } else {
            self.verify(cx, &frame, false)?
        };
        let fields = read_fields(payload)?;
        let bad = |why| {
            Code::ProtocolViolation
                .about(fields.required::<LogId>("channel_id").ok(), format!("{why}"))
        };
        let message = Message::decode(&fields).map_err(bad)?;
        if let Message::Error(fault) = message {
            return self.take_error(cx, fault);
        }
        let stamp = Stamp::decode(&fields).map_err(bad)?;
        check_time(self.wire_time(cx.host.now()), stamp.timestamp, time::LOOSE)?;
        if message.extension().is_some_and(|name| !self.uses(name)) {
            return Err(Code::ProtocolViolation
                .about(None, "that extension was not agreed")
                .into());
        }
        let digest = self.payload_digest(frame.entries);
        if self.uses(extension::DIGEST) && stamp.payload_digest != digest.as_ref().map(|it| &it[..])
        {
            return Err(Code::InvalidAuth
                .fatal("the entries are not those that were signed")
                .into());
        }
        self.hear_clock(cx, stamp.lamport_max.unwrap_or(0));

        match message {
            Message::Request(request) => {
                return self.take_request(cx, request, stamp, frame.entries);
            }
            Message::Entries(header) => return self.take_entries(cx, header, frame.entries),
            Message::Compare(log, ranges) => return self.take_turn(cx, log, ranges),
            Message::Summary(ranges) => return self.take_summary(cx, ranges),
            Message::SummaryReply(matches) => return self.take_summary_reply(cx, matches),
            Message::Clock if frame.entries.len > 0 => {
                return Err(bad(crate::pack::Malformed("channel_id")).into());
            }
            Message::Clock | Message::Error(_) => {}
            Message::Offer(logs) => cx.emit(Event::Offered(logs)),
            Message::Barrier(id) => self.barrier_owed = Some(id),
            Message::BarrierReached(id) => self.barrier_reached = id.min(self.barrier_sent),
            Message::Call(method, body) => {
                let reply = cx.host.answer(self.known_peer()?, method, body)?;
                self.charge(cx, reply.as_ref().map_or(0, Vec::len) as u64)?;
                self.send(cx, Message::Reply(method, reply.as_deref()));
            }
            Message::Reply(method, body) => {
                cx.emit(Event::Replied(method.to_owned(), body.map(<[u8]>::to_vec)))
            }
            Message::AuthRequest(_) | Message::AuthChallenge(_) | Message::Hello(_) => {
                return Err(Code::ProtocolViolation.fatal("the handshake is over").into());
            }
        }
        Ok(())
    }

    pub(crate) fn offer(&mut self, cx: &mut Context<'_>, logs: &[LogId]) -> Result<(), Halt> {
        if self.hold_offer(logs) {
            return Ok(());
        }
        for logs in
            logs.chunks(OFFER_LEN).filter(|_| self.uses(extension::OFFER)).collect::<Vec<_>>()
        {
            self.send(cx, Message::Offer(logs.to_vec()));
        }
        Ok(())
    }

    pub(crate) fn call(
        &mut self,
        cx: &mut Context<'_>,
        method: &str,
        body: &[u8],
    ) -> Result<(), Halt> {
        if self.uses(extension::CALL) {
            self.send(cx, Message::Call(method, body));
        }
        Ok(())
    }

    pub(crate) fn barrier(&mut self, cx: &mut Context<'_>) -> Result<(), Halt> {
        if self.uses(extension::BARRIER) {
            self.barrier_sent += 1;
            self.send(cx, Message::Barrier(self.barrier_sent));
        }
        self.poll(cx, Duration::ZERO)
    }

    pub(crate) fn sent(&mut self, cx: &mut Context<'_>, len: usize) -> Result<(), Halt> {
        let len = len.min(self.in_flight);
        self.in_flight -= len;
        cx.shared.in_flight -= len;
        Ok(())
    }

    /// Tells the peer of its fault, if its nonce is known. Returns how the session ends, if it does.
    pub(crate) fn fail(&mut self, cx: &mut Context<'_>, mut fault: Fault) -> Option<Closed> {
        fault.disconnect |= self.phase != Phase::Open;
        tracing::debug!(
            connection = cx.id.0,
            code = fault.code.name(),
            reason = fault.reason,
            "refusing"
        );
        *cx.shared.totals.refusals.entry(fault.code).or_default() += 1;
        if self.peer_nonce.is_some() {
            self.send(cx, Message::Error(fault.clone()));
        }
        fault.disconnect.then_some(Closed::Refusing(fault))
    }

    /// The frame that tells the peer of this side's failure. It needs no storage.
    pub(crate) fn last_words(&self, now: SystemTime) -> Option<UnsignedFrame> {
        let error = Message::Error(Code::InternalError.fatal("its storage has failed"));
        self.peer_nonce.is_some().then(|| self.frame(error, now, None, Array::default()))
    }

    pub(crate) fn overflow(&self) -> Option<Closed> {
        (self.in_flight > MAX_UNSENT)
            .then(|| Closed::Refusing(Code::LimitExceeded.fatal("it does not read")))
    }

    pub(crate) fn end(&mut self, cx: &mut Context<'_>, closed: Closed) {
        for log in self.channels.keys().copied().collect::<Vec<_>>() {
            self.forget(cx, log);
        }
        if let Some(account) = self.account(cx.shared) {
            account.sessions -= 1;
        }
        cx.shared.totals.traffic += self.traffic;
        cx.shared.in_flight -= self.in_flight;
        cx.shared.outputs.push_back((cx.id, Output::Close));
        cx.emit(Event::Closed(closed, self.traffic()));
    }

    pub(crate) fn oversized() -> Fault {
        Code::PayloadTooLarge.fatal("a message may have 32 KiB until `hello`, and 2 MiB after it")
    }

    fn take_error(&mut self, cx: &mut Context<'_>, fault: Fault) -> Result<(), Halt> {
        match fault.log {
            _ if fault.disconnect => return Err(Halt::Closed(Closed::Refused(fault))),
            Some(log) if fault.code == Code::Unauthorized => self.take_denial(cx, log),
            Some(log) if fault.code == Code::HashMismatch => {
                cx.emit(Event::Reported(fault));
                return self.take_mismatch(cx, log);
            }
            log => {
                if let Some(log) = log.filter(|_| fault.code == Code::LimitExceeded) {
                    self.mute(log, cx.host.now());
                }
                cx.emit(Event::Reported(fault));
            }
        }
        Ok(())
    }

    fn hear_clock(&mut self, cx: &mut Context<'_>, time: u64) {
        self.clock_told.0 = self.clock_told.0.max(time);
        cx.host.logs().raise_clock(time.min(self.clock_ceiling));
    }

    fn charge(&mut self, cx: &mut Context<'_>, work: u64) -> Result<(), Fault> {
        if self.account(cx.shared).unwrap_or(&mut self.allowance).charge(work, cx.host.now()) {
            Ok(())
        } else {
            Err(Code::LimitExceeded.fatal("too many requests; slow down"))
        }
    }

    fn account<'s>(&self, shared: &'s mut Shared) -> Option<&'s mut Account> {
        shared.accounts.get_mut(self.peer.as_ref()?.account.as_ref()?)
    }

    fn uses(&self, extension: &str) -> bool {
        self.extensions.contains(&extension)
    }

    fn known_peer(&self) -> Result<&Peer, Fault> {
        self.peer.as_ref().ok_or_else(|| Code::ProtocolViolation.fatal("a message is out of turn"))
    }

    fn payload_digest(&self, entries: Array<'_>) -> Option<[u8; 32]> {
        (self.uses(extension::DIGEST) && entries.len > 0)
            .then(|| blake3::hash(entries.items).into())
    }

    fn send(&mut self, cx: &mut Context<'_>, message: Message<'_>) {
        self.send_with(cx, message, Array::default());
    }

    fn send_with(&mut self, cx: &mut Context<'_>, message: Message<'_>, entries: Array<'_>) {
        self.send_at(cx, cx.host.now(), message, entries);
    }

    fn send_at(
        &mut self,
        cx: &mut Context<'_>,
        now: SystemTime,
        message: Message<'_>,
        entries: Array<'_>,
    ) {
        let lamport_max = message.has_clock().then(|| cx.host.logs().clock());
        if let Some(time) = lamport_max {
            self.clock_told = (self.clock_told.0.max(time), now);
        }
        let frame = self.frame(message, now, lamport_max, entries);
        let len = frame.bytes.len();
        self.traffic.bytes_sent += len as u64;
        self.in_flight += len;
        cx.shared.in_flight += len;
        let output = if cx.shared.offloads_signatures {
            Output::Unsigned(frame)
        } else {
            Output::Frame(frame.sign())
        };
        cx.shared.outputs.push_back((cx.id, output));
    }

    fn frame(
        &self,
        message: Message<'_>,
        now: SystemTime,
        lamport_max: Option<u64>,
        entries: Array<'_>,
    ) -> UnsignedFrame {
        let (nonce, authenticating) = match &message {
            Message::AuthRequest(_) => (&self.nonce, true),
            other => {
                let claims = matches!(other, Message::Hello(hello) if is_bundle(hello.auth_cert));
                (self.peer_nonce.as_ref().unwrap_or(&self.nonce), claims)
            }
        };
        let (timestamp, digest) =
            (&time::format(self.wire_time(now)), self.payload_digest(entries));
        let message = message.encode(Stamp {
            timestamp,
            lamport_max,
            payload_digest: digest.as_ref().map(|it| &it[..]),
        });
        Frame::encode(&self.local, nonce, authenticating, &message, entries)
    }
}

impl Context<'_> {
    fn emit(&mut self, event: Event) {
        self.shared.events.push_back((self.id, event));
    }
}

fn read_fields(payload: &[u8]) -> Result<Fields<'_>, Fault> {
    Fields::read(payload)
        .ok_or_else(|| Code::ProtocolViolation.fatal("the message is not one MessagePack map"))
}

fn check_time(now: SystemTime, timestamp: &str, skew: Duration) -> Result<(), Fault> {
    let time = time::parse(timestamp)
        .ok_or_else(|| Code::ProtocolViolation.about(None, "`timestamp` is malformed"))?;
    match time::between(time, now) {
        off if off <= skew => Ok(()),
        off => Err(Code::StaleTimestamp
            .fatal(format!("the clocks differ by {} seconds; set them right", off.as_secs()))),
    }
}
