//! The way down: guard, reduce, seal, log (AMP §7.2).

use std::collections::BTreeSet;
use std::sync::Arc;

use ampoule_journal::{
    Body, Channel, ChannelId, Generation, MAX_PLAINTEXT_LEN, MessageId, MessagesBuilder, NONCE_LEN,
    Place, PublicKey, Role, SeatId, Store, StoreError, Verdict,
};
use ampoule_reduce::{Anchor, MessageOrder, RootRank};
use serde::{Deserialize, Serialize};

use super::{Env, Participant};
use crate::{Delivery, Error, Status, names};

/// A message to seal.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Outgoing<'a> {
    /// Random. Sealing a message again under the same id makes a copy, not a second message.
    pub id: MessageId,
    /// At most [`MAX_PLAINTEXT_LEN`] bytes.
    #[serde(with = "serde_bytes")]
    pub plaintext: &'a [u8],
}

/// How messages are packed into facts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Batching {
    /// As many to a fact and a signature as fit.
    #[default]
    Together,
    /// Each in a fact of its own.
    OneByOne,
}

/// The leading messages that one call sealed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Run {
    /// How many. Fewer than were given means that the flow budget is used up for this hour.
    pub count: usize,
    /// Where the last of their facts lies.
    pub last: Place,
    /// The lowest root they were sealed under.
    pub root: RootRank,
}

/// Whom messages are sealed for.
pub(super) enum Audience<'a> {
    All,
    /// Those of `devices` that have a seat. `root` keeps the root that is written for them.
    Only {
        devices: &'a BTreeSet<PublicKey>,
        root: &'a mut Option<RootRank>,
    },
}

impl Participant {
    /// Seals `messages` now, writing first whatever root, bump or checkpoint the state calls for.
    /// Returns `None` if there are none, or if the flow budget has no room for the first.
    ///
    /// Merge what your peer has before you call this (AMP §4.2). [`enqueue`](Self::enqueue) and
    /// [`flush`](Self::flush) make that easy for a device that is sometimes offline.
    pub fn seal<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        channel: ChannelId,
        messages: &[Outgoing<'_>],
        batching: Batching,
    ) -> Result<Option<Run>, Error> {
        self.seal_for(env, Audience::All, channel, messages, batching)
    }

    pub(super) fn seal_for<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        mut audience: Audience<'_>,
        channel: ChannelId,
        messages: &[Outgoing<'_>],
        batching: Batching,
    ) -> Result<Option<Run>, Error> {
        let seat = self.seat_as(Role::Writer)?;
        if messages.iter().any(|message| message.plaintext.len() > MAX_PLAINTEXT_LEN) {
            return Err(Error::TooLarge { limit: MAX_PLAINTEXT_LEN as u64 });
        }
        let budget = self.reducer.policy().flow_budget;
        let mut room = self.local.flow.room(budget, env.seconds());
        // A message that was queued under a larger budget gets an hour to itself, or it would never go.
        if Some(room) == budget {
            room = room.max(messages.first().map_or(0, |first| first.plaintext.len() as u64));
        }
        let affordable = messages.iter().take_while(|message| {
            room.checked_sub(message.plaintext.len() as u64).map(|left| room = left).is_some()
        });
        let (mut rest, mut run) = (&messages[..affordable.count()], None::<Run>);

        while !rest.is_empty() {
            let anchor = match &mut audience {
                Audience::All => self.prepare(env, seat, channel)?,
                Audience::Only { devices, root } => {
                    let narrow = self.narrow_root(env, seat, devices, **root)?;
                    self.current_checkpoint(env, seat, channel, *root.insert(narrow))?
                }
            };
            let first = self.reducer.channel(channel).map(|tally| tally.current_gen());
            let first = first.unwrap_or_default();
            let most = if batching == Batching::OneByOne { 1 } else { rest.len() };
            let in_window =
                |(at, _): &(u64, _)| anchor.window.in_dual(anchor.base_gen, Generation(*at));
            let candidates = (first.0..u64::MAX).zip(&rest[..most]).take_while(in_window);
            let count = MessagesBuilder::capacity(candidates.map(|(_, m)| m.plaintext.len()));
            let (batch, later) = rest.split_at(count);
            let last = self.seal_fact(env, seat, &anchor, first, batch)?;
            self.local.flow.spend(budget, total_len(batch) as u64, env.seconds());
            run = Some(Run { count, last, root: anchor.root }.after(run));
            rest = later;
        }
        Ok(run)
    }

    /// Creates a channel, or finds the one that has this name already.
    pub fn create_channel<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        name: &str,
    ) -> Result<ChannelId, Error> {
        let seat = self.seat_as(Role::Writer)?;
        let names = self.local.names.as_ref().ok_or(Error::NamesUnknown)?;
        let channel = names.id_of(self.group(), names::checked(name)?);
        if self.reducer.channel(channel).is_none() {
            let root = self.usable_root(env, seat, channel)?;
            self.state_name(env, seat, channel, name, root)?;
        }
        Ok(channel)
    }

    /// States the group's name if the top root lacks it, as it does when its author has never learnt it.
    #[doc(hidden)]
    pub fn restate_group_name<S: Store>(&mut self, env: &mut Env<'_, S>) -> Result<(), Error> {
        let (general, top) = (ChannelId::general(self.group()), self.reducer.top_root());
        let names = self.local.names.as_ref();
        if names.zip(top).is_some_and(|(names, top)| names.is_unstated(general, top))
            && let Ok(seat) = self.seat_as(Role::Writer)
            && let Some(root) = self.private_root(env)?
        {
            self.state_name(env, seat, general, names::GENERAL, root)?;
        }
        Ok(())
    }

    /// Reduce-before-send: brings root, name, epoch and checkpoint up to the present state.
    fn prepare<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        seat: SeatId,
        channel: ChannelId,
    ) -> Result<Arc<Anchor>, Error> {
        let root = self.usable_root(env, seat, channel)?;
        if let Some(names) = self.local.names.as_ref().filter(|n| n.is_unstated(channel, root))
            && let Some(name) = names.name_of(channel).map(str::to_owned)
        {
            self.state_name(env, seat, channel, &name, root)?;
        }
        if self.needs_upkeep && self.witnessed != Some(channel) {
            self.witness(env, channel, true)?;
            self.witnessed = Some(channel);
        }
        let anchor = self.usable_checkpoint(env, seat, channel, root)?;
        // The canonical checkpoint may just have turned out to commit to the wrong key.
        match self.answer_alarm(env, seat, channel)? {
            Some(root) => self.usable_checkpoint(env, seat, channel, root),
            None => Ok(anchor),
        }
    }

    fn state_name<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        seat: SeatId,
        channel: ChannelId,
        name: &str,
        root: RootRank,
    ) -> Result<(), Error> {
        let names = self.local.names.as_ref().ok_or(Error::NamesUnknown)?;
        let secret = env.keys.root_secret(self.group(), root).ok_or(Error::NoSeat)?;
        let names = names.seal(self.group(), [name], secret, env.rng)?;
        self.write(env, seat, Body::Channel(Channel { channel, root: root.id, names })).map(drop)
    }

    fn seal_fact<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        seat: SeatId,
        anchor: &Anchor,
        first: Generation,
        batch: &[Outgoing<'_>],
    ) -> Result<Place, Error> {
        let missing = || StoreError::new("a checkpoint's key or a new fact is missing");
        self.derive_base_key(env, anchor)?;
        let Some(Ok(key)) = self.base_keys.get(&anchor.id) else { return Err(missing().into()) };
        let mut nonces = vec![[0; NONCE_LEN]; batch.len()];
        env.rng.fill_bytes(nonces.as_flattened_mut());
        let numbered = || (first.0..).map(Generation).zip(batch);

        let mut body = MessagesBuilder::new(anchor.id, first, batch.len(), total_len(batch));
        for ((at, message), nonce) in numbered().zip(&nonces) {
            let seal =
                |buffer: &mut [u8]| key.seal(anchor.id, seat, (at, message.id), nonce, buffer);
            body.push(message.id, nonce, message.plaintext, seal)?;
        }
        let (tip, mut changes) =
            self.reducer.write_messages(env.store, seat, &body.finish(), env.keys.device())?;
        let own = changes.messages.iter().position(|change| change.id == tip.id);
        let place = changes.messages.remove(own.ok_or_else(missing)?).place;
        self.absorb(env, changes)?;

        let member = env.keys.member().authority;
        let is_post_quantum = self.is_post_quantum(env.store, anchor.root.id)?;
        let key = self.base_keys.get(&anchor.id).and_then(|key| key.as_ref().ok());
        let opener = key.map(|key| (crate::delivery::Opener::Derived(key), anchor.root.epoch));
        for (generation, message) in numbered() {
            (env.inbox)(Delivery {
                channel: Some(anchor.channel),
                order: MessageOrder { generation, seat, id: message.id, fact: tip.id },
                member,
                place,
                verdict: Verdict::Effective,
                was: None,
                opened: Status::Read,
                plaintext: Some(message.plaintext),
                is_post_quantum,
                opener,
            })?;
        }
        Ok(place)
    }
}

impl Run {
    pub(super) fn after(self, before: Option<Self>) -> Self {
        before.map_or(self, |before| Self {
            count: before.count + self.count,
            root: before.root,
            ..self
        })
    }
}

fn total_len(messages: &[Outgoing<'_>]) -> usize {
    messages.iter().map(|message| message.plaintext.len()).sum()
}
