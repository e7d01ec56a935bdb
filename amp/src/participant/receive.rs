//! The way up: reduce, open, deliver (AMP §8).

use std::mem::take;

use ampoule_journal::{Body, Fact, Kind, Messages, Place, Reason, Store, StoreError, Verdict};
use ampoule_reduce::{Anchor, Changes, ControlChange, MessageChange, MessageOrder};
use zeroize::Zeroizing;

use super::removals::freed_grants;
use super::{Env, Participant};
use crate::delivery::Opener;
use crate::names::Names;
use crate::{Delivery, Error, Notice, Rejection, Status};

/// How many checkpoints' base keys are kept at hand. Deriving one again takes about a microsecond.
const MAX_BASE_KEYS: usize = 256;

impl Participant {
    /// Takes entries that came from elsewhere, and that the caller has added to the log.
    ///
    /// Call [`upkeep`](Self::upkeep) once there are no more to take.
    pub fn receive<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        entries: &[(Place, &[u8])],
    ) -> Result<(), Error> {
        let senders = self.sending_seats();
        let mut changes = self.reducer.merge(env.store, entries)?;
        let authors = take(&mut changes.authors);
        self.absorb(env, changes)?;
        self.fail_outbox_if_ousted(env, &senders)?;
        self.requeue_displaced(env)?;
        for seat in self.seats.clone() {
            if authors.contains(&seat) && self.local.cloned.insert(seat) {
                self.notify(Notice::Cloned(seat));
                self.needs_upkeep = true;
            }
        }
        Ok(())
    }

    /// Takes entries that this device has had before, to rebuild a store from which all but the
    /// [`LOCAL_NOTES`](Self::LOCAL_NOTES) has been deleted. Every message is delivered again, and
    /// nothing is reported or triggered again.
    pub fn replay<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        entries: &[(Place, &[u8])],
    ) -> Result<(), Error> {
        let changes = self.reducer.merge(env.store, entries)?;
        let local = &mut self.local;
        let kept = (take(&mut local.alarm), take(&mut local.flow), take(&mut local.reissue));
        let post_quantum = (local.secret, local.keeps_requirement);
        self.absorb(env, changes)?;
        (self.local.alarm, self.local.flow, self.local.reissue) = kept;
        (self.local.secret, self.local.keeps_requirement) = post_quantum;
        self.notices.clear();
        self.displaced.clear();
        Ok(())
    }

    /// Acts on what a merge or a write has changed.
    pub(super) fn absorb<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        changes: Changes<'_>,
    ) -> Result<(), Error> {
        if changes.roster {
            self.find_seats(env.keys);
        }
        for change in &changes.control {
            self.absorb_control(env, change)?;
        }
        self.needs_upkeep |= changes.control.iter().any(|change| !change.kind.is_apps());
        if let Some(control) = &mut self.control {
            control.extend(changes.control);
        }
        for (place, reason) in changes.refused {
            self.notify(Notice::Refused(place, reason));
        }
        for seat in changes.forked {
            // A fork of the authority key's seat is no alarm: every recovery from a stale bundle causes one, and no root
            // is wrapped to that seat.
            let roster = self.reducer.roster();
            if roster.is_uncut(seat) && roster.seat(seat).is_some_and(|it| !it.is_authority()) {
                self.trigger(Notice::Forked(seat));
            }
        }
        for removal in changes.voided_removals {
            if !freed_grants(self.reducer.roster(), removal).is_empty() {
                self.notify(Notice::RemovalVoided(removal));
                self.local.reissue.push(removal);
            }
        }
        let mut plaintext = Zeroizing::new(Vec::new());
        changes.messages.iter().try_for_each(|change| self.deliver(env, change, &mut plaintext))
    }

    /// Reports an automatic trigger, and makes the top root unfit for the next sender.
    pub(super) fn trigger(&mut self, notice: Notice) {
        self.notify(notice);
        self.local.alarm.raise(self.reducer.top_root());
    }

    /// Makes sure that `base_keys` has the key of `anchor`, or the reason why not.
    pub(super) fn derive_base_key<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        anchor: &Anchor,
    ) -> Result<(), Error> {
        if self.base_keys.contains_key(&anchor.id) {
            return Ok(());
        }
        let (group, root) = (self.group(), self.root_info(env.store, anchor.root.id)?);
        let key = match env.keys.root(group, anchor.root).map(|held| &held.secret) {
            Some(Some(secret)) => {
                Some(secret.base_key(root.suite, group, anchor.channel, anchor.chan_epoch))
                    .filter(|key| key.commitment() == anchor.ck_commitment)
                    .ok_or(Status::Rejected(Rejection::WrongCommitment))
            }
            Some(None) => Err(Status::Rejected(Rejection::BadRoot)),
            None if self.seats.iter().any(|seat| root.recipient(*seat).is_some()) => {
                Err(Status::Expired)
            }
            None => Err(Status::BeforeJoin),
        };
        if self.base_keys.len() >= MAX_BASE_KEYS {
            self.base_keys.clear();
        }
        self.base_keys.insert(anchor.id, key);
        Ok(())
    }

    fn absorb_control<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        change: &ControlChange,
    ) -> Result<(), Error> {
        self.witnessed = None;
        let is_of_a_channel =
            matches!(change.kind, Kind::CHECKPOINT | Kind::PROPOSAL | Kind::VOTE | Kind::COMMIT);
        if !is_of_a_channel && !change.kind.is_apps() {
            self.fitting = None;
        }
        self.index_post_quantum(env.store, change)?;
        if !matches!(change.kind, Kind::GENESIS | Kind::ROOT | Kind::CHANNEL) {
            return Ok(());
        }
        let (root, sealed) = match Body::decode(&Fact::decode(&env.store.entry(change.place)?)?)? {
            Body::Root(root) => {
                self.open_root(env, change.id)?;
                (change.id, root.names)
            }
            Body::Channel(channel) => (channel.root, channel.names),
            Body::Genesis(genesis) => {
                self.local.name_commitment = Some(genesis.name);
                return Ok(());
            }
            _ => return Ok(()),
        };
        let (group, rank) = (self.group(), self.root_info(env.store, root)?.rank);
        if let Some(secret) = env.keys.root_secret(group, rank)
            && let Some(commitment) = self.local.name_commitment
        {
            Names::learn(
                &mut self.local.names,
                (&self.reducer, commitment),
                (rank, secret),
                &sealed,
            );
        }
        Ok(())
    }

    fn deliver<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        change: &MessageChange<'_>,
        buffer: &mut Vec<u8>,
    ) -> Result<(), Error> {
        let MessageChange { place, id: fact, seat, verdict, was, .. } = *change;
        let entry;
        let body = match change.body {
            Some(body) => body,
            None => {
                entry = env.store.entry(place)?;
                Fact::decode(&entry)?.body
            }
        };
        // A body that does not decode names no message. It has been reported as refused.
        let Ok(messages) = Messages::decode(body) else { return Ok(()) };
        let member = self.reducer.roster().seat(seat).map(|seat| seat.member);
        let member = member.ok_or_else(|| StoreError::new("a message's seat is missing"))?;

        let anchor = change.anchor.as_deref();
        let valid = anchor.filter(|_| matches!(verdict, Verdict::Effective | Verdict::Void));
        let mut is_post_quantum = false;
        if let Some(anchor) = valid {
            self.derive_base_key(env, anchor)?;
            is_post_quantum = self.is_post_quantum(env.store, anchor.root.id)?;
        }
        let key = valid.and_then(|anchor| self.base_keys.get(&anchor.id));
        let opener = key
            .and_then(|key| key.as_ref().ok())
            .zip(valid)
            .map(|(key, anchor)| (Opener::Derived(key), anchor.root.epoch));
        let (mut bytes, mut failures) = (0, 0);
        let is_displaced = (was, verdict) == (Some(Verdict::Effective), Verdict::Void)
            && self.is_lowered_to_writer(seat);
        for sealed in messages.iter() {
            let opened = match key {
                Some(Ok(key)) if key.open(messages.checkpoint, seat, &sealed, buffer) => {
                    Status::Read
                }
                Some(Ok(_)) => Status::Rejected(Rejection::Tampered),
                Some(Err(status)) => *status,
                None => Status::of(verdict, Status::Expired),
            };
            let plaintext = (opened == Status::Read).then_some(buffer.as_slice());
            bytes += plaintext.map_or(0, |text| text.len() as u64);
            failures += u32::from(opened == Status::Rejected(Rejection::Tampered));
            let order = MessageOrder { generation: sealed.generation, seat, id: sealed.id, fact };
            let channel = anchor.map(|anchor| anchor.channel);
            if is_displaced && let Some((channel, plaintext)) = channel.zip(plaintext) {
                let plaintext = Zeroizing::new(plaintext.to_vec());
                self.displaced.push(super::roles::Displaced { channel, id: sealed.id, plaintext });
            }
            (env.inbox)(Delivery {
                channel,
                order,
                member,
                place,
                verdict,
                was,
                opened,
                plaintext,
                is_post_quantum,
                opener,
            })?;
        }

        // A void fact triggers nothing, nor does one under a root that is already replaced.
        let wrong_key = matches!(key, Some(Err(Status::Rejected(Rejection::WrongCommitment))));
        let out_of_window = verdict == Verdict::Rejected(Reason::OutOfWindow);
        if let Some(anchor) = anchor
            && (failures > 0 || wrong_key || out_of_window)
            && self.reducer.roster().is_uncut(seat)
            && self.reducer.top_root() == Some(anchor.root)
        {
            if wrong_key {
                self.trigger(Notice::WrongCommitment(anchor.id));
            } else if out_of_window {
                self.trigger(Notice::ImpossibleGeneration(seat));
            } else if (0..failures).any(|_| self.local.alarm.count_failure(anchor.root)) {
                self.trigger(Notice::RepeatedFailures(seat));
            }
        }
        if let Some(budget) = self.reducer.policy().flow_budget
            && verdict == Verdict::Effective
            && self.local.flow.is_exceeded((seat, bytes), budget, (self.local.since, env.seconds()))
        {
            self.notify(Notice::OverBudget(seat));
        }
        Ok(())
    }
}
