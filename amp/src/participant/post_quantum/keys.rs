//! The X-Wing keys of a group's seats and kits: publishing, replacing and finding them.
//!
//! An X-Wing key always goes with an agreement key. A seat's first comes in an [`XWingCard`], as a kit's does. Later
//! ones come in a fact of their own, and hold from the seat's next acknowledgement on. So a root that is wrapped to an
//! agreement key which its seat still holds is also wrapped to an X-Wing key which it still holds.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use ampoule_journal::{
    AgreementKey, Fact, Kind, MemberCard, NoteKey, Place, PublicKey, Role, SeatId, Store,
};
use ampoule_reduce::{Reducer, Seat};

use super::{Env, MONTH, Participant};
use crate::keyring::{HeldKey, KeyPair};
use crate::xwing::{KEY_LEN, XWingId, XWingKey};
use crate::{Error, Keyring, XWingCard};

/// As many as fit in a fact.
const CARDS_PER_FACT: usize = 18;

/// How many of a seat's latest keys are indexed. A root that is wrapped to an earlier one does not fit.
const KEYS_PER_SEAT: usize = 8;

/// A seat's keys, each with its position in the seat's chain, in that order.
type SeatKeys = Vec<(u64, XWingId)>;

/// Finds X-Wing keys in a store's notes, and remembers what it has found.
#[derive(Default)]
pub(in crate::participant) struct KeyIndex {
    cards: BTreeMap<(PublicKey, AgreementKey), Option<XWingId>>,
    seats: BTreeMap<SeatId, SeatKeys>,
}

impl Participant {
    /// Puts cards in the journal. Call it just before [adding](Self::add) or [linking](Self::link) their owners, so that no
    /// device can see a seat without its key.
    pub fn state_xwing_cards<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        cards: &[XWingCard],
    ) -> Result<(), Error> {
        self.write_cards(env, self.seat_as(Role::Reader)?, cards)
    }

    /// Whether the journal has the card of this member's kit.
    pub fn has_kit_card(&mut self, store: &impl Store, member: &MemberCard) -> Result<bool, Error> {
        Ok(self.xwing.by_card(store, member.authority, member.recovery)?.is_some())
    }

    pub(in crate::participant) fn write_cards<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        seat: SeatId,
        cards: &[XWingCard],
    ) -> Result<(), Error> {
        cards.chunks(CARDS_PER_FACT).try_for_each(|cards| {
            let body: Vec<_> = cards.iter().flat_map(XWingCard::to_bytes).collect();
            self.write_post_quantum(env, seat, Kind::XWING_CARDS, &body)
        })
    }

    /// Whether one of this device's seats needs a new X-Wing key soon: this device does not hold the one that the journal
    /// has for it, or that one is from before a compromise.
    pub(in crate::participant) fn lacks_xwing_key<S: Store>(
        &mut self,
        env: &Env<'_, S>,
        seat: SeatId,
    ) -> Result<bool, Error> {
        if !env.keys.is_post_quantum() {
            return Ok(false);
        }
        let published = self.published_key(env.store, seat)?;
        Ok(!env.keys.xwing_keys(self.group()).any(|key| Some(key.id) == published)
            || self
                .held_key(env.keys, seat)
                .is_some_and(|held| held.xwing_after < self.reducer.revoking_root()))
    }

    /// The second at which the X-Wing key of one of this device's seats has been in use for a month.
    pub(in crate::participant) fn xwing_expiry(&self, keys: &Keyring, seat: SeatId) -> Option<u64> {
        Some(self.held_key(keys, seat)?.xwing_since?.saturating_add(MONTH))
    }

    /// The key for an acknowledgement that is about to be written. The seat keeps its X-Wing key unless that is a
    /// prekey's, has been in use for a month, or is from before a compromise. A new one is published here.
    pub(in crate::participant) fn next_key<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        seat: SeatId,
    ) -> Result<HeldKey, Error> {
        let (now, published) = (env.seconds(), self.published_key(env.store, seat)?);
        let xwing_after = self.reducer.revoking_root();
        let kept = self.held_key(env.keys, seat).and_then(|held| {
            let since = held.xwing_since.unwrap_or(now);
            let is_usable = since.abs_diff(now) < MONTH && held.xwing_after >= xwing_after;
            Some((
                held.key.xwing.clone().filter(|key| is_usable && Some(key.id) == published)?,
                since,
            ))
        });
        if let Some((xwing, since)) = kept {
            let mut key = KeyPair::classical(env.rng);
            key.xwing = Some(xwing);
            return Ok(HeldKey {
                xwing_since: Some(since),
                xwing_after,
                ..HeldKey::new(key, seat, None)
            });
        }
        let key = env.keys.generate_key(env.rng);
        if let Some(xwing) = &key.xwing {
            self.write_post_quantum(env, seat, Kind::XWING_KEY, &*xwing.public().0)?;
        }
        Ok(HeldKey { xwing_after, ..HeldKey::new(key, seat, None) })
    }

    pub(in crate::participant) fn published_key(
        &mut self,
        store: &impl Store,
        seat: SeatId,
    ) -> Result<Option<XWingId>, Error> {
        let seat = self.reducer.roster().seat(seat);
        seat.map_or(Ok(None), |seat| self.xwing.current(store, &self.reducer, seat))
    }

    /// The current agreement key of one of this device's seats, unless that is a prekey or is not held here.
    fn held_key<'a>(&self, keys: &'a Keyring, seat: SeatId) -> Option<&'a HeldKey> {
        let (current, _) = self.reducer.agreement_key(seat)?;
        keys.group(self.group())?.keys.iter().rfind(|held| held.key.public == current)
    }
}

impl KeyIndex {
    /// The key that goes with a seat's current agreement key.
    pub(super) fn current(
        &mut self,
        store: &impl Store,
        reducer: &Reducer,
        seat: &Seat,
    ) -> Result<Option<XWingId>, Error> {
        self.as_of(store, seat, reducer.acknowledged(seat.id).map(|ack| ack.at.seq))
    }

    /// The key that goes with the agreement key of the acknowledgement at `seq`, or without one with the seat's first.
    pub(super) fn as_of(
        &mut self,
        store: &impl Store,
        seat: &Seat,
        seq: Option<u64>,
    ) -> Result<Option<XWingId>, Error> {
        if let Some(seq) = seq
            && let Some((_, id)) = self.of_seat(store, seat.id)?.iter().rfind(|(at, _)| *at < seq)
        {
            return Ok(Some(*id));
        }
        seat.prekey.map_or(Ok(None), |prekey| self.by_card(store, seat.key, prekey))
    }

    /// The key that `owner` has signed for an agreement key. Of several it is the one with the lowest id.
    pub(super) fn by_card(
        &mut self,
        store: &impl Store,
        owner: PublicKey,
        key: AgreementKey,
    ) -> Result<Option<XWingId>, Error> {
        Ok(match self.cards.entry((owner, key)) {
            Entry::Occupied(known) => *known.get(),
            Entry::Vacant(vacant) => *vacant.insert(store.load(card_note(owner, key))?),
        })
    }

    pub(super) fn add_cards(
        &mut self,
        store: &mut impl Store,
        place: Place,
        body: &[u8],
    ) -> Result<(), Error> {
        for (at, bytes) in body.chunks(XWingCard::LEN).enumerate() {
            let Some(card) = XWingCard::from_bytes(bytes) else { continue };
            let (id, note) = (card.key.id(), card_note(card.owner, card.agreement_key));
            store.save(key_note(id), &(place, at * XWingCard::LEN))?;
            if store.load::<XWingId>(note)?.is_none_or(|known| id < known) {
                store.save(note, &id)?;
                self.cards.remove(&(card.owner, card.agreement_key));
            }
        }
        Ok(())
    }

    pub(super) fn add_seat_key(
        &mut self,
        store: &mut impl Store,
        place: Place,
        (seat, seq): (SeatId, u64),
        body: &[u8],
    ) -> Result<(), Error> {
        let key = XWingKey::read(body).filter(|key| body.len() == KEY_LEN && key.is_valid());
        let Some(id) = key.map(|key| key.id()) else { return Ok(()) };
        store.save(key_note(id), &(place, 0))?;
        let keys = self.of_seat(store, seat)?;
        keys.push((seq, id));
        keys.sort_unstable();
        keys.drain(..keys.len().saturating_sub(KEYS_PER_SEAT));
        Ok(store.save(seat_note(seat), keys)?)
    }

    fn of_seat(&mut self, store: &impl Store, seat: SeatId) -> Result<&mut SeatKeys, Error> {
        Ok(match self.seats.entry(seat) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(vacant) => {
                vacant.insert(store.load(seat_note(seat))?.unwrap_or_default())
            }
        })
    }
}

/// Reads keys back from the log. None if one is not there.
pub(super) fn read_keys(
    store: &impl Store,
    ids: impl Iterator<Item = XWingId>,
) -> Result<Option<Vec<XWingKey>>, Error> {
    let read = |id| {
        let Some((place, offset)) = store.load::<(Place, usize)>(key_note(id))? else {
            return Ok(None);
        };
        let entry = store.entry(place)?;
        Ok(Fact::decode(&entry)?.body.get(1 + offset..).and_then(XWingKey::read))
    };
    ids.map(read).collect()
}

/// Holds the place of a fact that has the key, and where the key starts after that fact's format byte.
fn key_note(id: XWingId) -> NoteKey {
    NoteKey(b'x', id.0)
}

fn card_note(owner: PublicKey, key: AgreementKey) -> NoteKey {
    NoteKey(b'c', blake3::hash(&[&owner.as_bytes()[..], key.as_bytes()].concat()).into())
}

fn seat_note(seat: SeatId) -> NoteKey {
    NoteKey(b'k', *seat.as_bytes())
}
