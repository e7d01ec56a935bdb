//! The outbox: messages are stored when they are sent, and sealed only when a peer can take them.

mod batch;
mod cancel;
mod failed;
mod mend;
mod resend;

use std::collections::BTreeSet;

use ampoule_journal::{
    ChannelId, MAX_PLAINTEXT_LEN, MessageId, MessagesBuilder, Place, PublicKey, Role, Store,
    StoreError,
};
use ampoule_reduce::RootRank;
use rand_core::CryptoRng;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

pub(super) use batch::BATCH;
use batch::{OutboxBatch, decode, key, load};

use super::send::Audience;
use super::{Batching, Env, Outgoing, Participant};
use crate::Error;

/// Batches are numbered, and `first <= unsealed <= end`.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Outbox {
    first: u64,
    /// The first batch that has a message left to seal.
    unsealed: u64,
    end: u64,
    /// Messages that no peer has confirmed.
    len: u64,
    /// How many ids have been drawn, modulo 2^32.
    drawn: u32,
    /// The current run of this device's own routine roots: the root just below the run, and the time at which this
    /// device wrote the first of the run. Every higher root belongs to the run.
    pub(super) own_run: Option<(RootRank, u64)>,
    resends: Vec<resend::PendingResend>,
    #[serde(default)]
    failed: failed::Failed,
}

impl Participant {
    /// Draws message ids: a running count in 4 bytes, then 12 random ones. The count keeps one
    /// sender's ids together in a receiver's index; the random part keeps a clone's apart.
    pub fn draw_ids(&mut self, count: usize, rng: &mut dyn CryptoRng) -> Vec<MessageId> {
        let mut ids = vec![[0; 16]; count];
        rng.fill_bytes(ids.as_flattened_mut());
        for id in &mut ids {
            self.local.outbox.drawn = self.local.outbox.drawn.wrapping_add(1);
            id[..4].copy_from_slice(&self.local.outbox.drawn.to_be_bytes());
        }
        ids.into_iter().map(MessageId::from_bytes).collect()
    }

    /// Puts messages in the outbox, and returns the ids it drew for them.
    pub fn enqueue<'a, S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        channel: ChannelId,
        plaintexts: impl IntoIterator<Item = &'a [u8], IntoIter: ExactSizeIterator>,
        batching: Batching,
    ) -> Result<Vec<MessageId>, Error> {
        let plaintexts = plaintexts.into_iter();
        let ids = self.draw_ids(plaintexts.len(), env.rng);
        let messages =
            ids.iter().zip(plaintexts).map(|(&id, plaintext)| Outgoing { id, plaintext });
        self.enqueue_with_ids(env, channel, &messages.collect::<Vec<_>>(), batching)?;
        Ok(ids)
    }

    /// Puts messages in the outbox under ids that the caller drew. The pieces of a message that is
    /// too large for one fact share an id.
    pub fn enqueue_with_ids<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        channel: ChannelId,
        messages: &[Outgoing<'_>],
        batching: Batching,
    ) -> Result<(), Error> {
        self.seat_as(Role::Writer)?;
        let budget = self.reducer.policy().flow_budget;
        let limit = budget.unwrap_or(u64::MAX).min(MAX_PLAINTEXT_LEN as u64);
        if messages.iter().any(|message| message.plaintext.len() as u64 > limit) {
            return Err(Error::TooLarge { limit });
        }
        self.push_batches(env, (channel, batching), messages, false)
    }

    /// Puts messages back in the outbox that have been sealed before, and so are in history already.
    pub(super) fn requeue<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        channel: ChannelId,
        messages: &[Outgoing<'_>],
    ) -> Result<(), Error> {
        self.push_batches(env, (channel, Batching::Together), messages, true)
    }

    fn push_batches<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        (channel, batching): (ChannelId, Batching),
        mut messages: &[Outgoing<'_>],
        are_delivered: bool,
    ) -> Result<(), Error> {
        while !messages.is_empty() {
            let count = MessagesBuilder::capacity(messages.iter().map(|m| m.plaintext.len()));
            let (batch, rest) = messages.split_at(count);
            let mut batch = OutboxBatch::new(channel, batch, batching, env, self.group())?;
            batch.delivered = if are_delivered { count } else { 0 };
            self.local.outbox.push(env.store, &batch)?;
            messages = rest;
        }
        Ok(())
    }

    /// Seals up to `facts` facts' worth of the outbox, and says whether there is more to seal now.
    /// Call it only after merging what the peer has. Messages that the guard chain holds back stay.
    pub fn flush<S: Store>(&mut self, env: &mut Env<'_, S>, facts: usize) -> Result<bool, Error> {
        self.flush_as(env, facts, |_| None)
    }

    /// The same, but it seals what `convert` makes of a plaintext, if that is anything. The outbox keeps the original. So
    /// the caller can choose a message's form at each sealing, for the devices that have a seat then.
    #[doc(hidden)]
    pub fn flush_as<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        facts: usize,
        convert: impl Fn(&[u8]) -> Option<Vec<u8>>,
    ) -> Result<bool, Error> {
        self.flush_without(env, facts, convert, &[])
    }

    /// The same, under a root that is wrapped to no device and no kit of the `excluded` members. It is for members who
    /// cannot be removed in this journal, and costs two roots for each call.
    #[doc(hidden)]
    pub fn flush_without<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        facts: usize,
        convert: impl Fn(&[u8]) -> Option<Vec<u8>>,
        excluded: &[PublicKey],
    ) -> Result<bool, Error> {
        let (roster, mut narrow) = (self.reducer.roster(), None);
        let is_excluded = |member| excluded.contains(&member);
        let narrows =
            !excluded.is_empty() && roster.active_grants().any(|grant| is_excluded(grant.member));
        let included = narrows.then(|| {
            roster.live_seats().filter(|it| !is_excluded(it.member)).map(|it| it.key).collect()
        });
        let more = self.seal_batches(env, facts, convert, (included, &mut narrow))?;
        // A root that is wrapped to only some devices must not stay the top root, since the
        // witnesses and the names of the group and its channels come from the top root.
        if narrow.is_some() {
            self.fitting_root(env, self.seat_as(Role::Writer)?)?;
        }
        Ok(more)
    }

    fn seal_batches<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        facts: usize,
        convert: impl Fn(&[u8]) -> Option<Vec<u8>>,
        (included, narrow): (Option<BTreeSet<PublicKey>>, &mut Option<RootRank>),
    ) -> Result<bool, Error> {
        for _ in 0..facts {
            let number = self.local.outbox.unsealed;
            if number == self.local.outbox.end || self.seat_as(Role::Writer).is_err() {
                return Ok(false);
            }
            let mut batch = load(env.store, key(number))?;
            let list = batch.unbox(env, self.group())?;
            let messages = decode(&list)?;
            let rest = messages.get(batch.sealed()..).unwrap_or_default();
            let both =
                batch.only.as_ref().zip(included.as_ref()).map(|(only, included)| only & included);
            let audience = match both.as_ref().or(batch.only.as_ref()).or(included.as_ref()) {
                Some(devices) => Audience::Only { devices, root: narrow },
                None => Audience::All,
            };
            let converted: Vec<_> =
                rest.iter().map(|it| convert(it.plaintext).map(Zeroizing::new)).collect();
            let forms = rest.iter().zip(&converted).map(|(original, converted)| Outgoing {
                id: original.id,
                plaintext: converted.as_ref().map_or(original.plaintext, |it| &it[..]),
            });
            let forms: Vec<_> = forms.collect();
            if let Some(run) =
                self.seal_for(env, audience, batch.channel, &forms, batch.batching)?
            {
                let earlier = batch.extend(run, env.seconds());
                if let Some(devices) = &batch.only {
                    self.keep_for_resend(env, &batch, devices.clone(), &rest[..run.count])?;
                } else {
                    for (root, part) in earlier {
                        let devices = self.devices_of(env.store, root)?;
                        self.keep_for_resend(
                            env,
                            &batch,
                            devices,
                            messages.get(part).unwrap_or_default(),
                        )?;
                    }
                }
                env.store.save(key(number), &batch)?;
            }
            if batch.sealed() < batch.count {
                return Ok(false);
            }
            self.local.outbox.unsealed += 1;
        }
        Ok(self.local.outbox.unsealed < self.local.outbox.end)
    }

    /// The messages that [`confirm`](Self::confirm) would drop the last piece of, oldest first.
    #[doc(hidden)]
    pub fn confirmable<S: Store>(
        &self,
        env: &mut Env<'_, S>,
        through: Place,
    ) -> Result<Vec<(ChannelId, MessageId)>, Error> {
        let mut messages = Vec::new();
        for number in self.local.outbox.first..self.local.outbox.end {
            let batch = load(env.store, key(number))?;
            let count =
                batch.run.as_ref().filter(|run| run.last <= through).map_or(0, |run| run.count);
            if count == 0 && messages.is_empty() {
                break;
            }
            let list = batch.unbox(env, self.group())?;
            let mut pieces =
                decode(&list)?.into_iter().skip(batch.confirmed).map(|it| (batch.channel, it.id));
            messages.extend(pieces.by_ref().take(count));
            if let Some(next) = pieces.next() {
                messages.retain(|message| *message != next);
                break;
            }
        }
        messages.dedup();
        Ok(messages)
    }

    /// Drops the messages whose facts lie at or before `through`, which a peer has stored durably.
    pub fn confirm(&mut self, store: &mut impl Store, through: Place) -> Result<(), Error> {
        let outbox = &mut self.local.outbox;
        while outbox.first < outbox.end {
            let mut batch = load(store, key(outbox.first))?;
            let Some(run) = batch.run.take_if(|run| run.last <= through) else { break };
            batch.confirmed += run.count;
            outbox.len -= run.count as u64;
            if batch.confirmed < batch.count {
                store.save(key(outbox.first), &batch)?;
                break;
            }
            store.remove_note(key(outbox.first))?;
            outbox.first += 1;
            outbox.unsealed = outbox.unsealed.max(outbox.first);
        }
        Ok(())
    }

    /// Has [`flush`](Self::flush) seal again what is unconfirmed and under a root that others may be
    /// unable to open by now. Call it once per connection, after merging. A move from a shared seat does it too.
    pub fn reseal_stale<S: Store>(&mut self, env: &mut Env<'_, S>) -> Result<(), Error> {
        self.reseal(env.store, Some(env.seconds()))
    }

    /// The same for all that is unconfirmed, for when the log has lost entries.
    pub fn reseal_all(&mut self, store: &mut impl Store) -> Result<(), Error> {
        self.reseal(store, None)
    }

    /// Updates `own_run` for the new root `rank`. If that is a routine root of this device, `replaces` is the top
    /// root that it replaces.
    pub(super) fn note_root(&mut self, rank: RootRank, replaces: Option<RootRank>, now: u64) {
        self.local.outbox.own_run = match replaces {
            Some(top) => self.own_run(now).or(Some((top, now))),
            None => self.own_run(now).filter(|(lowest, _)| rank <= *lowest),
        };
    }

    /// The outbox's `own_run`, unless it began half a horizon ago or more. So a run ends well before any device's
    /// horizon can pass.
    fn own_run(&self, now: u64) -> Option<(RootRank, u64)> {
        let horizon = self.reducer.policy().horizon;
        self.local.outbox.own_run.filter(|(_, since)| since.abs_diff(now) < horizon / 2)
    }

    /// Marks unconfirmed batches to be sealed again: those whose root is stale at `now`, or all if `now` is `None`.
    fn reseal(&mut self, store: &mut impl Store, now: Option<u64>) -> Result<(), Error> {
        let mut judged = None::<(RootRank, bool)>;
        for number in self.local.outbox.first..self.local.outbox.end {
            let mut batch = load(store, key(number))?;
            let Some(run) = batch.run.take() else { continue };
            let stale = match (judged.filter(|(root, _)| *root == run.root), now) {
                (Some((_, stale)), _) => stale,
                (None, Some(now)) => self.is_stale(store, run.root, now)?,
                (None, None) => true,
            };
            judged = Some((run.root, stale));
            if stale {
                store.save(key(number), &batch)?;
                self.local.outbox.unsealed = self.local.outbox.unsealed.min(number);
            }
        }
        Ok(())
    }

    /// Whether a recipient may have erased `root`, or the agreement key that it is wrapped to.
    ///
    /// The roots of this device's `own_run` do not count as stale merely because it has replaced them. Nobody erases them
    /// before this device's messages have arrived, and a seat that has acknowledged one of them had its key recently.
    /// Otherwise a long upload on a poor connection would start over each time it used up a root.
    fn is_stale(&mut self, store: &impl Store, root: RootRank, now: u64) -> Result<bool, Error> {
        let own = self.own_run(now).map(|(lowest, _)| lowest);
        let is_recent = Some(root) >= own.or(self.reducer.top_root());
        let Some(info) = self.reducer.root(store, root.id)?.filter(|_| is_recent) else {
            return Ok(true);
        };
        let has_answered = |seat| {
            let answered = self.reducer.acknowledged(seat).and_then(|ack| ack.root);
            answered >= Some(root) || (own.is_some() && answered > own)
        };
        Ok(info.recipients.iter().any(|to| {
            self.reducer.roster().is_live(to.seat)
                && self.has_replaced_key(to)
                && !has_answered(to.seat)
        }))
    }

    /// How many messages no peer has confirmed yet, sealed or not.
    pub fn outbox_len(&self) -> u64 {
        self.local.outbox.len
    }

    /// The ids of those messages.
    pub fn unconfirmed<S: Store>(&self, env: &mut Env<'_, S>) -> Result<Vec<MessageId>, Error> {
        self.unconfirmed_in(env, |_| true)
    }

    /// Those of `ids` that are unconfirmed. It decrypts only the parts of the outbox that may hold one.
    #[doc(hidden)]
    pub fn unconfirmed_among<S: Store>(
        &self,
        env: &mut Env<'_, S>,
        ids: &BTreeSet<MessageId>,
    ) -> Result<BTreeSet<MessageId>, Error> {
        let may_hold = |batch: &OutboxBatch| {
            batch.ids.as_ref().is_none_or(|held| {
                ids.range(held.start()..).next().is_some_and(|id| id <= held.end())
            })
        };
        Ok(self.unconfirmed_in(env, may_hold)?.into_iter().filter(|id| ids.contains(id)).collect())
    }

    fn unconfirmed_in<S: Store>(
        &self,
        env: &mut Env<'_, S>,
        is_wanted: impl Fn(&OutboxBatch) -> bool,
    ) -> Result<Vec<MessageId>, Error> {
        let mut ids = Vec::new();
        for number in self.local.outbox.first..self.local.outbox.end {
            let batch = load(env.store, key(number))?;
            if is_wanted(&batch) {
                let list = batch.unbox(env, self.group())?;
                ids.extend(decode(&list)?.iter().skip(batch.confirmed).map(|message| message.id));
            }
        }
        // The pieces of a large message share an id.
        ids.dedup();
        Ok(ids)
    }

    /// Whether [`flush`](Self::flush) has messages left to seal.
    pub fn has_unsealed(&self) -> bool {
        self.local.outbox.unsealed < self.local.outbox.end
    }

    /// Visits the messages for `channel` that have never been sealed, oldest first.
    pub fn queued<S: Store>(
        &self,
        env: &mut Env<'_, S>,
        channel: ChannelId,
        mut visit: impl FnMut(Outgoing<'_>),
    ) -> Result<(), Error> {
        for number in self.local.outbox.unsealed..self.local.outbox.end {
            let batch = load(env.store, key(number))?;
            if batch.channel == channel {
                let list = batch.unbox(env, self.group())?;
                decode(&list)?.into_iter().skip(batch.delivered).for_each(&mut visit);
            }
        }
        Ok(())
    }

    /// If the outbox is empty, erases its key, and with it what the disk may still have of the
    /// messages that passed through.
    pub fn shred_outbox<S>(&mut self, env: &mut Env<'_, S>) {
        let outbox = &self.local.outbox;
        if outbox.len == 0
            && outbox.failed.0.is_empty()
            && !outbox.resends.iter().any(|resend| self.is_awaited(resend, env.seconds()))
            && env.keys.group(self.group()).is_some_and(|keys| keys.outbox.is_some())
        {
            env.keys.group_mut(self.group()).outbox = None;
        }
    }
}

impl Outbox {
    fn push(&mut self, store: &mut impl Store, batch: &OutboxBatch) -> Result<(), StoreError> {
        store.save(key(self.end), batch)?;
        self.end += 1;
        self.len += batch.count as u64;
        Ok(())
    }
}
