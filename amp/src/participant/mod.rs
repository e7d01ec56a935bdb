//! One device's part in one group: its state, and the single path by which it writes facts.

mod acks;
mod annotations;
mod bumps;
mod clones;
mod erasure;
mod grace;
mod guard;
mod membership;
mod outbox;
mod post_quantum;
mod receive;
mod recovery;
mod removals;
mod roles;
mod roots;
mod send;
mod sharing;
mod upkeep;

use std::collections::{BTreeMap, BTreeSet};
use std::time::SystemTime;

use ampoule_journal::{
    Body, ChannelId, Commitment, FactId, GroupId, MessageId, NoteKey, Role, SeatId, SigningKey,
    Store, StoreError, Tip,
};
use ampoule_reduce::{Reducer, RootRank, Seat};
use rand_core::CryptoRng;
use serde::{Deserialize, Serialize};

pub use membership::Founding;
pub(crate) use post_quantum::peek_secret;
pub use post_quantum::{Protection, has_secret_wrap};
pub use send::{Batching, Outgoing, Run};

use crate::keyring::seconds;
use crate::names::Names;
use crate::{BaseKey, Delivery, Error, GENERAL, Keyring, Notice, Status};

const LOCAL: NoteKey = NoteKey(b'p', [0; 32]);

/// The most notices kept between two calls of [`Participant::take_notices`]. Every refused entry
/// stays in the log with its reason, so dropping further ones loses nothing.
const MAX_NOTICES: usize = 64;

/// All that a participant borrows from its caller for one call.
pub struct Env<'a, S> {
    /// The group's log and indexes. The same on every call.
    pub store: &'a mut S,
    /// The device's secrets.
    pub keys: &'a mut Keyring,
    /// A source whose state is never saved or restored, such as the operating system's.
    pub rng: &'a mut dyn CryptoRng,
    /// The time. It decides when keys are replaced and erased, never what a fact means.
    pub now: SystemTime,
    /// Takes each message, own ones included. What it stores must be committed with `store`.
    pub inbox: &'a mut dyn FnMut(Delivery<'_>) -> Result<(), StoreError>,
}

/// One device's part in one group.
pub struct Participant {
    reducer: Reducer,
    local: Local,
    /// The last saved form of `local`.
    saved: Vec<u8>,
    /// This copy's seats, live or not, the most powerful first.
    seats: Vec<SeatId>,
    /// Caches a positive answer of `fits`: the top root, and the `grace_floor` with which it was found fit for sending.
    /// It holds only until membership, policy or keys change.
    fitting: Option<(RootRank, Option<RootRank>)>,
    /// The base key of each checkpoint lately used, or why there is none.
    base_keys: BTreeMap<FactId, Result<BaseKey, Status>>,
    xwing: post_quantum::KeyIndex,
    secrets: post_quantum::SecretCache,
    needs_upkeep: bool,
    /// The channel whose pending bump the last send has checked, so that the next send need not. A control fact clears it.
    witnessed: Option<ChannelId>,
    has_deferred_ack: bool,
    notices: Vec<Notice>,
    failures: Vec<(ChannelId, MessageId)>,
    /// None unless the caller [watches](Self::watch_control) control facts.
    control: Option<Vec<ampoule_reduce::ControlChange>>,
    /// This device's messages that the merge under way has voided by lowering its role.
    displaced: Vec<roles::Displaced>,
}

/// What this device knows that facts do not say. It holds no key to any message.
#[derive(Default, Serialize, Deserialize)]
struct Local {
    /// When this device first had the group.
    since: u64,
    name_commitment: Option<Commitment>,
    names: Option<Names>,
    /// Fresh seats that this copy of the device linked for itself.
    adopted: BTreeSet<SeatId>,
    /// Own seats under which another copy has written.
    cloned: BTreeSet<SeatId>,
    /// Those of them that this copy has moved from.
    abandoned: BTreeSet<SeatId>,
    /// The last root whose wraps were recomputed, and whether they matched.
    checked: Option<(RootRank, bool)>,
    reissue: Vec<FactId>,
    alarm: guard::Alarm,
    flow: guard::Flow,
    acks: guard::Meter,
    outbox: outbox::Outbox,
    #[serde(default)]
    catch_ups: grace::CatchUps,
    #[serde(default)]
    last_ack: Option<u64>,
    #[serde(default)]
    minor_acks: guard::Meter,
    /// The abandoned seats that stay live for the other copy, and since when.
    #[serde(default)]
    leaving: BTreeMap<SeatId, u64>,
    #[serde(default)]
    secret: post_quantum::SecretRecord,
    /// Whether this device has seen `required` hold, and has seen no admin state `preferred` since.
    #[serde(default)]
    keeps_requirement: bool,
}

/// It leaves out the names, and the key that they are hashed under.
impl std::fmt::Debug for Participant {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Participant({})", self.group())
    }
}

impl Participant {
    /// The sorts of [`NoteKey`] that do not follow from the log: what this device knows, and its outbox.
    pub const LOCAL_NOTES: &[u8] = &[LOCAL.0, outbox::BATCH];

    /// Picks up from the last [`save`](Self::save), or starts on a group that is new here.
    pub fn load<S: Store>(env: &mut Env<'_, S>, group: GroupId) -> Result<Self, Error> {
        let fresh = || Local { since: env.seconds(), ..Local::default() };
        let mut participant = Self {
            reducer: Reducer::load(env.store, group)?,
            local: env.store.load(LOCAL)?.unwrap_or_else(fresh),
            saved: env.store.note(LOCAL)?.unwrap_or_default(),
            seats: Vec::new(),
            fitting: None,
            base_keys: BTreeMap::new(),
            xwing: Default::default(),
            secrets: Default::default(),
            needs_upkeep: true,
            witnessed: None,
            has_deferred_ack: false,
            notices: Vec::new(),
            failures: Vec::new(),
            control: None,
            displaced: Vec::new(),
        };
        participant.find_seats(env.keys);
        Ok(participant)
    }

    /// Writes what has changed to `store`. Call it before each commit.
    pub fn save(&mut self, store: &mut impl Store) -> Result<(), Error> {
        let local = rmp_serde::to_vec(&self.local).map_err(StoreError::new)?;
        if local != self.saved {
            store.put_note(LOCAL, &local)?;
            self.saved = local;
        }
        Ok(self.reducer.save(store)?)
    }

    /// The group.
    pub fn group(&self) -> GroupId {
        self.reducer.group()
    }

    /// The reduced state.
    pub fn reducer(&self) -> &Reducer {
        &self.reducer
    }

    /// The live seat that this device writes with.
    pub fn seat(&self) -> Option<&Seat> {
        self.live_seats().next()
    }

    /// The group's name, once a root that this device can open has stated it.
    pub fn name(&self) -> Option<&str> {
        self.local.names.as_ref().map(|names| names.group.as_str())
    }

    /// A channel's name, likewise.
    pub fn channel_name(&self, channel: ChannelId) -> Option<&str> {
        let general = (channel == ChannelId::general(self.group())).then_some(GENERAL);
        general.or_else(|| self.local.names.as_ref()?.name_of(channel))
    }

    /// The notices since the last call.
    pub fn take_notices(&mut self) -> Vec<Notice> {
        std::mem::take(&mut self.notices)
    }

    /// The messages that have left the outbox unconfirmed since the last call, because this device lost its seat.
    pub fn take_failures(&mut self) -> Vec<(ChannelId, MessageId)> {
        self.failures.dedup();
        std::mem::take(&mut self.failures)
    }

    fn live_seats(&self) -> impl Iterator<Item = &Seat> {
        let roster = self.reducer.roster();
        let usable = |id: &&SeatId| roster.is_live(**id) && !self.local.abandoned.contains(id);
        self.seats.iter().filter(usable).filter_map(|id| roster.seat(*id))
    }

    /// The first link of the guard chain: a live seat with at least this role.
    fn seat_as(&self, role: Role) -> Result<SeatId, Error> {
        match (self.seat().ok_or(Error::NoSeat)?, role) {
            (seat, _) if seat.role >= role => Ok(seat.id),
            (_, Role::Admin) => Err(Error::NotAnAdmin),
            _ => Err(Error::NotAWriter),
        }
    }

    /// Lists this copy's seats in `seats`, the most powerful first. A seat that the device linked for itself
    /// belongs only to the copy that linked it.
    fn find_seats(&mut self, keys: &Keyring) {
        let (roster, device) = (self.reducer.roster(), keys.device().public());
        let mut seats: Vec<_> = (roster.seats_of(keys.member().authority))
            .filter(|seat| seat.key == device)
            .filter(|seat| {
                let self_linked = seat.origin != seat.grant
                    && roster.author_of(seat.origin).is_some_and(|by| by.key == device);
                !self_linked || self.local.adopted.contains(&seat.id)
            })
            .collect();
        seats.sort_by_key(|seat| (std::cmp::Reverse(seat.role), seat.precedence()));
        self.seats = seats.into_iter().map(|seat| seat.id).collect();
    }

    fn write<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        seat: SeatId,
        body: Body,
    ) -> Result<Tip, Error> {
        self.write_as(env, seat, body, None)
    }

    /// `authority` signs in place of the device, for the authority key's own seat.
    fn write_as<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        seat: SeatId,
        body: Body,
        authority: Option<&SigningKey>,
    ) -> Result<Tip, Error> {
        let (tip, changes) =
            self.reducer.write(env.store, seat, &body, authority.unwrap_or(env.keys.device()))?;
        self.absorb(env, changes)?;
        Ok(tip)
    }

    fn notify(&mut self, notice: Notice) {
        if self.notices.len() < MAX_NOTICES && !self.notices.contains(&notice) {
            self.notices.push(notice);
        }
    }
}

impl<S> Env<'_, S> {
    fn seconds(&self) -> u64 {
        seconds(self.now)
    }
}
