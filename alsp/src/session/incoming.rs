//! Entries from the peer, and its acknowledgements of ours.

use super::request::unauthorized;
use super::{Context, Session};
use crate::account::WORK_PER_ENTRY;
use crate::error::Halt;
use crate::message::{Entries, extension};
use crate::pack::Array;
use crate::{Access, Code, Entry, Event, Fault, LogId, Source, Standing, logs};

/// The most that one session stores for a peer whose key is not known yet: the directory entries of
/// about 2,000 newcomers.
const MAX_UNVOUCHED: usize = 8 * 1024 * 1024;

impl Session {
    pub(super) fn take_entries(
        &mut self,
        cx: &mut Context<'_>,
        mut header: Entries,
        entries: Array<'_>,
    ) -> Result<(), Halt> {
        let log = header.log;
        let channel = self.channels.get(&log).ok_or_else(|| unauthorized(log))?;
        let access = cx.host.access(log, self.known_peer()?, channel.key.as_ref())?;
        if !matches!(access, Access::Full | Access::Supply) {
            let granted = channel.granted;
            if let Access::Only(places) = access {
                self.charge(cx, WORK_PER_ENTRY * places.len() as u64)?;
            }
            if granted {
                // The access is revoked on the sending path, in `serve`, because the peer may first
                // have to be sent the entries that removed it.
                self.touch(log);
                return Ok(());
            }
            let channel = self.channel(cx, log)?;
            (channel.asking, channel.asked) = (0, None);
            return if channel.answers.is_empty() { Err(unauthorized(log).into()) } else { Ok(()) };
        }

        let (mut sound, mut flaw) = (Vec::new(), None);
        for entry in entries.iter().map(Entry::from_wire) {
            match entry {
                Ok(entry) => sound.push(entry),
                Err(why) => flaw = Some(why),
            }
        }
        let full = channel.full || !self.store(cx, log, &sound)?;
        if let Some(why) = flaw {
            self.fail(
                cx,
                Code::ProtocolViolation.about(log, format!("an entry is skipped: {why}")),
            );
        }
        if header.closed {
            self.take_denial(cx, log);
            return Ok(());
        }

        let (resumes, acknowledges) = (self.uses(extension::RESUME), self.uses(extension::ACK));
        let peer_place = header.head.filter(|_| header.more == Some(true)).map(|head| head.place);
        let lead = match peer_place {
            Some(place) => place.saturating_sub(cx.host.logs().head(log)?.place),
            None => 0,
        };
        let (now, channel) = (cx.host.now(), self.channel(cx, log)?);
        if full {
            // Nothing past what was refused may count as held.
            (channel.full, channel.awaited) = (true, 0);
            (header.head, header.position) = (None, None);
        }
        if header.more == Some(false) && channel.asking > 0 {
            (channel.asking, channel.asked) = (channel.asking - 1, Some(now));
        }
        channel.lead = if channel.asking > 0 && !full { channel.lead.max(lead) } else { 0 };
        if let Some((head, position)) = header.head.zip(header.position).filter(|_| resumes) {
            channel.awaited = head.place.saturating_sub(position);
        }
        if header.wants_ack && acknowledges {
            channel.owed_ack = channel.owed_ack.max(header.position);
        }
        let stored = header.stored.filter(|_| acknowledges).map(|place| place.min(channel.told));
        channel.unacknowledged.take_if(|place| Some(*place) <= stored);
        self.repair(cx, log)?;
        if self.is_caught_up(log) {
            cx.emit(Event::CaughtUp(log));
        }
        if let Some(head) = header.head {
            self.update_bookmark(cx, log, |bookmark| {
                if head.place > bookmark.known.place {
                    bookmark.known = head;
                }
                bookmark.got = bookmark.got.max(header.position.unwrap_or(0).min(head.place));
            })?;
        }
        stored.map_or(Ok(()), |place| self.confirm(cx, log, place))
    }

    /// Stores the peer's `entries`, as far as the host allows. Returns `false` if the host refused
    /// some, and has then told the peer.
    pub(super) fn store(
        &mut self,
        cx: &mut Context<'_>,
        log: LogId,
        entries: &[Entry<'_>],
    ) -> Result<bool, Halt> {
        if entries.is_empty() {
            return Ok(true);
        }
        let provisional = self.known_peer()?.standing == Standing::Provisional;
        if provisional && self.unvouched > MAX_UNVOUCHED {
            return Err(Code::LimitExceeded.fatal("it has sent much, and not who it is").into());
        }
        let (mut rest, mut refusal) = (entries, self.find_room(cx, log, entries)?.err());
        while refusal.is_none() && !rest.is_empty() {
            match cx.host.admit(log, self.known_peer()?, rest)? {
                Ok(count) => {
                    let (admitted, later) = rest.split_at(count.clamp(1, rest.len()));
                    self.append(cx, log, admitted)?;
                    rest = later;
                }
                Err(fault) => refusal = Some(fault),
            }
        }
        match refusal {
            None => Ok(true),
            Some(fault) if fault.disconnect => Err(fault.into()),
            Some(fault) => {
                self.fail(cx, Fault { log: Some(log), ..fault });
                Ok(false)
            }
        }
    }

    fn append(
        &mut self,
        cx: &mut Context<'_>,
        log: LogId,
        entries: &[Entry<'_>],
    ) -> Result<(), Halt> {
        let provisional = self.known_peer()?.standing == Standing::Provisional;
        let source = self
            .channels
            .get(&log)
            .map_or(Source::derive(&[self.nonce.as_bytes()]), |it| it.source);
        let places = cx.host.logs().append(log, source, entries)?;
        self.traffic.entries_taken += entries.len() as u64;
        let new =
            || places.iter().zip(entries).filter_map(|(place, entry)| Some(((*place)?, entry)));
        if let Some(latest) = new().map(|(_, entry)| entry.lamport).max() {
            cx.host.logs().raise_clock(latest.min(self.clock_ceiling));
            let payloads: Vec<_> = new().map(|(place, entry)| (place, &*entry.payload)).collect();
            self.traffic.entries_received += payloads.len() as u64;
            let len = new().map(|(_, entry)| entry.max_wire_len()).sum();
            self.unvouched += if provisional { len } else { 0 };
            cx.host.added(log, self.known_peer()?, len)?;
            cx.shared.touched.insert(log);
            cx.host.stored(log, &payloads)?;
        }
        Ok(())
    }

    /// Asks the host whether there is room for `entries`. A peer without extensions sends all that
    /// it has in each session, so entries that are already held must not count. Finding those takes
    /// a lookup for each entry, so it is done only if there is no room for them all.
    fn find_room(
        &self,
        cx: &mut Context<'_>,
        log: LogId,
        entries: &[Entry<'_>],
    ) -> Result<Result<(), Fault>, Halt> {
        let (peer, mut len) = (self.known_peer()?, 0);
        if cx.host.has_room(log, peer, entries.iter().map(Entry::max_wire_len).sum())?.is_ok() {
            return Ok(Ok(()));
        }
        for entry in entries {
            len +=
                if logs::contains(cx.host.logs(), log, entry)? { 0 } else { entry.max_wire_len() };
        }
        Ok(if len == 0 { Ok(()) } else { cx.host.has_room(log, peer, len)? })
    }

    /// Notes that the peer has this side's log up to `place`.
    pub(super) fn confirm(
        &mut self,
        cx: &mut Context<'_>,
        log: LogId,
        place: u64,
    ) -> Result<(), Halt> {
        let Some(channel) = self.channels.get_mut(&log).filter(|it| place > it.confirmed) else {
            return Ok(());
        };
        channel.confirmed = place;
        let awaits_more = channel.unacknowledged.is_some();
        cx.emit(Event::Stored(log, place));
        self.update_bookmark(cx, log, |bookmark| {
            bookmark.gave = bookmark.gave.max(place);
            bookmark.ahead &= awaits_more;
        })
    }
}
