//! Forward secrecy: erasing roots, and the agreement keys that could unwrap them again.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, SystemTime};

use ampoule_journal::{AgreementKey, Cause, Role, SeatId, Store};
use ampoule_reduce::RootRank;

use super::{Env, Participant};
use crate::Error;
use crate::keyring::{GroupKeys, HeldKey, HeldRoot, is_over, seconds, start_of_wait};

/// The most roots of one group that wait for the horizon, so that a flood of them cannot swell the key
/// file. That many carry 16 million messages at the default window.
const MAX_HELD_ROOTS: usize = 4096;

/// What is to become of a secret.
#[derive(Clone, Copy, PartialEq)]
enum Fate {
    Current,
    /// Superseded, but something may still arrive that needs it. It goes at the horizon.
    Waiting,
    Spent,
}

impl Participant {
    /// Erases each root and agreement key that is superseded, if every seat is past it or the
    /// horizon has passed. Returns how many secrets went.
    ///
    /// Call it only when all deliveries so far are committed, and not in the middle of a catch-up.
    pub fn erase<S: Store>(&mut self, env: &mut Env<'_, S>) -> Result<usize, Error> {
        self.erase_until(env, env.now)
    }

    /// Like [`erase`](Self::erase), for a clock that may be ahead. Only a horizon that had passed by `sure` counts.
    #[doc(hidden)]
    pub fn erase_until<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        sure: SystemTime,
    ) -> Result<usize, Error> {
        let (group, now, horizon) = (self.group(), env.seconds(), self.reducer.policy().horizon);
        let Some(mut held) = env.keys.group(group).cloned() else { return Ok(0) };
        let (before, mut changed) = (held.roots.len() + held.keys.len(), false);
        let mut keep = |fate: Fate, superseded: &mut Option<u64>| {
            let since = Some(start_of_wait(*superseded, now)).filter(|_| fate != Fate::Current);
            changed |= std::mem::replace(superseded, since) != since;
            fate != Fate::Spent && !is_over(since, horizon, now.min(seconds(sure)))
        };
        let mut awaited = None;
        let (revoked_roots, revoked_keys) = self.revoked_void_roots(env.store, &held)?;
        for (rank, mut root) in std::mem::take(&mut held.roots) {
            let is_revoked = revoked_roots.contains(&rank);
            let fate = if is_revoked { Fate::Spent } else { self.fate_of_root(env.store, rank)? };
            if keep(fate, &mut root.superseded) {
                awaited = awaited.or((fate == Fate::Waiting).then_some(rank));
                held.roots.insert(rank, root);
            }
        }
        self.shed(env.store, &mut held.roots)?;
        for mut key in std::mem::take(&mut held.keys) {
            let is_revoked = revoked_keys.contains(&key.key.public);
            let fate =
                if is_revoked { Fate::Spent } else { self.fate_of_key(env.store, &key, awaited)? };
            if keep(fate, &mut key.superseded) {
                held.keys.push(key);
            }
        }
        let erased = before - held.roots.len() - held.keys.len();
        if changed || erased > 0 {
            *env.keys.group_mut(group) = held;
            self.base_keys.clear();
            self.secrets = Default::default();
        }
        let revoking = self.reducer.revoking_root();
        Ok(erased + revoking.map_or(0, |root| env.keys.revoke_prekeys(group, root, env.rng)))
    }

    /// Replaces the top root if it has carried messages and was first seen before `time`, so that it
    /// can be erased in its turn. Returns whether it did.
    pub fn retire_root<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        time: SystemTime,
    ) -> Result<bool, Error> {
        let held = self.reducer.top_root().and_then(|top| env.keys.root(self.group(), top));
        let due = held.is_some_and(|held| held.first_seen <= seconds(time))
            && self.reducer.carried() > 0
            && self.seat().is_some();
        if due {
            self.rekey(env, Cause::Routine)?;
        }
        Ok(due)
    }

    /// In a group that keeps messages for a limited time, replaces a root that no sender has come to replace.
    ///
    /// That is left to the root's author, and an hour later to the admins, so that not every device does it at once.
    pub(super) fn retire_idle_root<S: Store>(&mut self, env: &mut Env<'_, S>) -> Result<(), Error> {
        let policy = self.reducer.policy();
        let (Some(keep), Some(top)) = (policy.keep_messages, self.reducer.top_root()) else {
            return Ok(());
        };
        let author = self.root_info(env.store, top.id)?.author;
        let wait = match self.seat() {
            Some(seat) if seat.id == author => 0,
            Some(seat) if seat.role == Role::Admin => 60 * 60,
            _ => return Ok(()),
        };
        let age = Duration::from_secs(keep.max(policy.rekey_every).saturating_add(wait));
        let time = env.now.checked_sub(age);
        time.map_or(Ok(()), |time| self.retire_root(env, time).map(drop))
    }

    /// Whether an admin has declared a compromise above `root`.
    pub(super) fn is_revoked(&self, root: Option<RootRank>) -> bool {
        root.is_some() && self.reducer.revoking_root() > root
    }

    /// The void roots that a compromise revokes although they outrank the root that declared it, and this device's
    /// agreement keys that open them. They are those that this device saw no later than the last such declaring root.
    ///
    /// A new root need not outrank a void one, so only the time of arrival shows which came first. A void root is left out
    /// while a key that opens it is still current, so that a later call can still find that key through the root.
    fn revoked_void_roots(
        &mut self,
        store: &impl Store,
        held: &GroupKeys,
    ) -> Result<(Vec<RootRank>, Vec<AgreementKey>), Error> {
        let (top, mut roots, mut keys) = (self.reducer.top_root(), Vec::new(), Vec::new());
        let revoking = self.reducer.revoking_root().and_then(|rank| held.roots.get(&rank));
        let Some(revoking) = revoking else { return Ok((roots, keys)) };
        for (rank, root) in &held.roots {
            if Some(*rank) > top
                && root.first_seen <= revoking.first_seen
                && let Some(root) = self.reducer.root(store, rank.id)?
            {
                let opens = |own: &&HeldKey| {
                    root.recipient(own.seat).is_some_and(|to| to.key == own.key.public)
                };
                if !held.keys.iter().filter(opens).any(|own| self.is_current(own)) {
                    roots.push(*rank);
                    keys.extend(held.keys.iter().filter(opens).map(|own| own.key.public));
                }
            }
        }
        Ok((roots, keys))
    }

    /// Drops roots beyond [`MAX_HELD_ROOTS`]: first those of removed seats, which must not be able to
    /// crowd out the others, and then the lowest. The top one stays.
    fn shed(
        &mut self,
        store: &impl Store,
        roots: &mut BTreeMap<RootRank, HeldRoot>,
    ) -> Result<(), Error> {
        let excess = roots.len().saturating_sub(MAX_HELD_ROOTS);
        if excess == 0 {
            return Ok(());
        }
        let (top, mut order) = (self.reducer.top_root(), Vec::new());
        for &rank in roots.keys().filter(|rank| Some(**rank) != top) {
            let root = self.reducer.root(store, rank.id)?;
            order
                .push((root.is_some_and(|root| self.reducer.roster().is_uncut(root.author)), rank));
        }
        order.sort_unstable();
        for (_, rank) in order.iter().take(excess) {
            roots.remove(rank);
        }
        Ok(())
    }

    fn fate_of_root(&mut self, store: &impl Store, rank: RootRank) -> Result<Fate, Error> {
        let top = self.reducer.top_root();
        if top == Some(rank) && self.seat().is_some() {
            return Ok(Fate::Current);
        }
        // A crash can leave a secret whose fact was never committed. The horizon takes it.
        let root = self.reducer.root(store, rank.id)?.filter(|_| top > Some(rank));
        let spent = root.is_some_and(|root| {
            self.is_revoked(Some(rank))
                || root.recipients.iter().all(|to| self.is_past_root(to.seat, rank))
        });
        Ok(if spent { Fate::Spent } else { Fate::Waiting })
    }

    /// Whether `seat` is done with `root`: this device has every effective message that the seat has sealed under it, and
    /// the seat will seal no more that count.
    fn is_past_root(&self, seat: SeatId, root: RootRank) -> bool {
        let (reducer, roster) = (&self.reducer, self.reducer.roster());
        if reducer.has_waiting(seat) {
            return false;
        } else if !roster.is_uncut(seat) {
            return reducer.holds_cut(seat);
        }
        // A seat that is given up because it was cloned has a second writer, whose tip nobody knows.
        let left = roster.seat(seat).is_some_and(|it| roster.has_left(it.grant));
        let moved_on = reducer.acknowledged(seat).filter(|ack| ack.root > Some(root));
        moved_on.is_some_and(|ack| reducer.holds(seat, ack.tip))
            || (left && roster.has_parted(seat) && reducer.holds(seat, roster.parting_tip(seat)))
    }

    /// Decides whether the agreement key `held` is current, must wait, or can be erased. `awaited` is the lowest
    /// root that some seat is not past.
    fn fate_of_key(
        &mut self,
        store: &impl Store,
        held: &HeldKey,
        awaited: Option<RootRank>,
    ) -> Result<Fate, Error> {
        if self.is_current(held) {
            return Ok(Fate::Current);
        }
        if self.is_revoked(held.opens) {
            return Ok(Fate::Spent);
        }
        // A root names the facts that gave its keys. So a seat that has acknowledged a root wrapped
        // to a later key has seen that key, and will not wrap to this one again.
        let acknowledged = |seat: SeatId| self.reducer.acknowledged(seat).and_then(|ack| ack.root);
        let roots = self.reducer.roster().live_seats().map(|seat| acknowledged(seat.id));
        let roots = roots.collect::<Option<BTreeSet<_>>>();
        let Some(mut roots) = roots.filter(|roots| !roots.is_empty()) else {
            return Ok(Fate::Waiting);
        };
        // Some seat is not past `awaited`, and what it has yet to deliver may depend on a root that has not arrived.
        // So keep this key unless `awaited` too is wrapped to a later one.
        if let Some(rank) = awaited
            && self.reducer.root(store, rank.id)?.is_some()
        {
            roots.insert(rank);
        }
        for root in roots {
            let root = self.root_info(store, root.id)?;
            if root.recipient(held.seat).is_none_or(|to| to.key_seq <= held.seq) {
                return Ok(Fate::Waiting);
            }
        }
        Ok(Fate::Spent)
    }

    /// Whether this is the key that new roots for a live seat are wrapped to.
    fn is_current(&self, held: &HeldKey) -> bool {
        self.reducer.agreement_key(held.seat).is_some_and(|(key, _)| key == held.key.public)
            && self.live_seats().any(|seat| seat.id == held.seat)
    }
}
