//! Giving a relay the facts that this device's seat rests on, when it refuses a log for lack of them.
//!
//! A relay that was restored from a backup may lack the whole log, and its founder may have gone. The facts travel with
//! the requests for the log, a window at a time, until the relay knows the seat.

use ampoule_alsp::LogId;
use ampoule_journal::{ChainKind, Fact, GroupId, Kind, Store};
use serde::{Deserialize, Serialize};

use super::Groups;
use crate::Result;

/// As many facts as a request takes besides a card, and as many bytes as are sure to fit.
const MAX_FACTS: usize = 255;
const MAX_LEN: usize = 512 * 1024;

/// How far the facts have been offered.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Offer {
    /// How many come before the present window.
    start: usize,
    /// Whether the present window is the last, and has not helped either.
    is_exhausted: bool,
}

impl Groups<'_, '_> {
    /// The place of the fact that made this device's seat. If the seat's X-Wing card comes after that fact, the two are
    /// offered together, and so only once the relay has refused a request.
    pub(crate) fn offered_opening(&mut self, log: LogId) -> Result<Option<u64>> {
        let Some(group) = self.group_of(log) else { return Ok(None) };
        if !self.is_seat_unknown(log) && self.trailing_card(group)?.is_some() {
            return Ok(None);
        }
        let (participant, store) = self.view(group)?;
        let Some(origin) = participant.seat().map(|seat| seat.origin) else { return Ok(None) };
        Ok(participant.reducer().place(&store, origin)?.map(|place| place.0))
    }

    /// The places of the further facts to offer with the next request. There are none until the relay has refused one.
    pub(crate) fn offered_prerequisites(&mut self, log: LogId) -> Result<Vec<u64>> {
        let (mut places, group) =
            (self.window(log)?.0, self.group_of(log).filter(|_| self.is_seat_unknown(log)));
        places.extend(group.map(|group| self.trailing_card(group)).transpose()?.flatten());
        Ok(places)
    }

    /// Notes that the relay has refused a log in which this device has a seat. Returns whether there is more to offer.
    pub(crate) fn advance_offer(&mut self, log: LogId) -> Result<bool> {
        let ((window, is_last), mut has_more) = (self.window(log)?, true);
        self.record(log, |record| {
            if !std::mem::replace(&mut record.is_seat_unknown, true) {
                record.offer = Offer::default();
            } else if is_last {
                (record.offer.is_exhausted, has_more) = (true, false);
            } else {
                record.offer.start += window.len();
            }
        })?;
        Ok(has_more)
    }

    /// Starts the offers over that have ended in vain. Call it once for each connection.
    pub(crate) fn restart_offers(&mut self) -> Result<()> {
        let exhausted = self.state.records.iter().filter(|(_, record)| record.offer.is_exhausted);
        let logs: Vec<_> = exhausted.map(|(log, _)| *log).collect();
        logs.into_iter()
            .try_for_each(|log| self.record(log, |record| record.offer = Offer::default()))
    }

    /// Where the X-Wing card of a recovered seat lies. Whoever saw the seat without it would step the group down.
    fn trailing_card(&mut self, group: GroupId) -> Result<Option<u64>> {
        let (participant, store) = self.view(group)?;
        let roster = participant.reducer().roster();
        let seat = participant
            .seat()
            .filter(|it| roster.author_of(it.origin).is_some_and(|by| by.is_authority()));
        let first =
            seat.map(|seat| store.link_at(seat.id, ChainKind::Control, 0)).transpose()?.flatten();
        let Some(place) = first.map(|link| link.place) else { return Ok(None) };
        Ok(Fact::decode(&store.entry(place)?)
            .is_ok_and(|it| it.kind == Kind::XWING_CARDS)
            .then_some(place.0))
    }

    fn is_seat_unknown(&self, log: LogId) -> bool {
        self.state.records.get(&log).is_some_and(|record| record.is_seat_unknown)
    }

    /// The present window, and whether it is the last.
    fn window(&mut self, log: LogId) -> Result<(Vec<u64>, bool)> {
        let record = self.state.records.get(&log).filter(|record| record.is_seat_unknown);
        let Some((group, start)) = record.and_then(|it| Some((it.id?, it.offer.start))) else {
            return Ok((Vec::new(), true));
        };
        let (participant, store) = self.view(group)?;
        let origin = participant.seat().map(|seat| seat.origin);
        let places = participant.reducer().closure(&store, Vec::from_iter(origin))?;
        let (mut window, mut len) = (Vec::new(), 0);
        for place in places.iter().skip(start).take(MAX_FACTS) {
            len += self.cx.tables.logs.payload(log, place.0)?.len();
            window.push(place.0);
            if len >= MAX_LEN {
                break;
            }
        }
        let is_last = start + window.len() >= places.len();
        Ok((window, is_last))
    }
}
