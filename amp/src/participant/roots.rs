//! Roots: opening them, deciding whether the top one fits, and writing a new one.

use std::collections::BTreeSet;
use std::sync::Arc;

use ampoule_journal::{
    AgreementKey, Body, Cause, ChannelId, Epoch, FactId, PublicKey, Reason, RecoveryWrap, Root,
    SeatId, SeatWrap, Secret, Store, StoreError, Wrap, Wraps,
};
use ampoule_reduce::{MAX_RECIPIENTS, Recipient, RootInfo, RootRank, Seat};

use super::post_quantum::Recipients;
use super::{Env, Participant};
use crate::keyring::HeldRoot;
use crate::wrap::{self, Binding};
use crate::{Error, Notice, RootSecret};

/// A root carries this many windows of messages before it is replaced, unless `MESSAGES_PER_SEAT` allows more.
const WINDOWS_PER_ROOT: u64 = 4;

/// A root carries this many messages per seat if that is more than `WINDOWS_PER_ROOT` allows, so that wraps stay a
/// small share of the work.
const MESSAGES_PER_SEAT: u64 = 16;

/// As many as fit in a fact, at 151 bytes to a seat and 117 to a recovery key.
const WRAPS_PER_FACT: usize = 160;

impl Participant {
    /// Writes a new root.
    ///
    /// With any cause but [`Cause::Routine`] this is an emergency bump (AMP §5.3): each channel also
    /// leaves its epoch, unless a bump is pending there already. If an admin gives
    /// [`Cause::Compromised`], every device erases the older roots as soon as it has caught up.
    pub fn rekey<S: Store>(&mut self, env: &mut Env<'_, S>, cause: Cause) -> Result<(), Error> {
        let seat = self.seat().ok_or(Error::NoSeat)?.id;
        let root = self.write_root(env, seat, cause)?;
        if cause != Cause::Routine {
            self.bump_channels(env, root, cause, None)?;
        }
        Ok(())
    }

    /// The root for the next fact of `channel`.
    pub(super) fn usable_root<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        seat: SeatId,
        channel: ChannelId,
    ) -> Result<RootRank, Error> {
        match self.answer_alarm(env, seat, channel)? {
            Some(root) => Ok(root),
            None => self.fitting_root(env, seat),
        }
    }

    /// The top root if it fits, and otherwise a new one.
    pub(super) fn fitting_root<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        seat: SeatId,
    ) -> Result<RootRank, Error> {
        match self.reducer.top_root() {
            Some(top) if self.fits(env, top)? => Ok(top),
            _ => self.write_root(env, seat, Cause::Routine),
        }
    }

    /// A root for just `author` and the live seats of `devices`: `last` if it is one, or a new one.
    pub(super) fn narrow_root<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        author: SeatId,
        devices: &BTreeSet<PublicKey>,
        last: Option<RootRank>,
    ) -> Result<RootRank, Error> {
        let chosen = |seat: &Seat| seat.id == author || devices.contains(&seat.key);
        if let Some(last) = last {
            let root = self.root_info(env.store, last.id)?;
            if root
                .recipients
                .iter()
                .map(|to| to.seat)
                .eq(self.recipients(env, Some(&chosen))?.seats)
            {
                return Ok(last);
            }
        }
        self.write_root_for(env, author, Cause::Routine, Some(&chosen))
    }

    /// Makes an emergency bump if a trigger calls for one, and returns its root.
    ///
    /// Only `channel` leaves its epoch. The new root protects the other channels, and a member who can raise the
    /// alarm can also create any number of channels.
    pub(super) fn answer_alarm<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        seat: SeatId,
        channel: ChannelId,
    ) -> Result<Option<RootRank>, Error> {
        if !self.local.alarm.fire(self.reducer.top_root(), env.seconds()) {
            return Ok(None);
        }
        let root = self.write_root(env, seat, Cause::Suspicious)?;
        self.bump_channels(env, root, Cause::Suspicious, Some(channel))?;
        Ok(Some(root))
    }

    /// Unwraps a root that has just become valid, if it is wrapped to a key of this device.
    pub(super) fn open_root<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        id: FactId,
    ) -> Result<(), Error> {
        let (group, root) = (self.group(), self.root_info(env.store, id)?);
        self.note_root(root.rank, None, env.seconds());
        self.index_root(env, &root)?;
        let own = self.seats.iter().filter_map(|seat| root.recipient(*seat)).map(|to| to.key);
        let recovery = Some(env.keys.member().recovery).filter(|key| root.recovery.contains(key));
        let keys: Vec<_> =
            own.chain(recovery).filter(|key| env.keys.secret_of(group, key).is_some()).collect();
        for key in &keys {
            env.keys.note_use(group, key, root.rank, self.reducer.policy().horizon);
        }
        if keys.is_empty() || env.keys.root_secret(group, root.rank).is_some() {
            return Ok(());
        }
        let (binding, wraps) =
            (self.binding(env, &root)?, self.wraps(env.store, &root, |key| keys.contains(key))?);
        let secret = wraps.iter().find_map(|(key, _, sealed)| {
            let key = env.keys.secret_of(group, key).filter(|_| keys.contains(key))?;
            wrap::open(sealed, binding.as_ref()?, key).filter(|secret| {
                secret.commitment(group, root.author, root.parent) == root.commitment
            })
        });
        if secret.is_none() && self.reducer.roster().is_uncut(root.author) {
            self.notify(Notice::BadRoot(id));
        }
        let held = HeldRoot { secret, first_seen: env.seconds(), superseded: None };
        env.keys.group_mut(group).roots.insert(root.rank, held);
        Ok(())
    }

    pub(super) fn root_info(
        &mut self,
        store: &impl Store,
        id: FactId,
    ) -> Result<Arc<RootInfo>, Error> {
        Ok(self
            .reducer
            .root(store, id)?
            .ok_or_else(|| StoreError::new("a root's record is missing"))?)
    }

    /// Whether the root `top` can still be used for sending. This one rule handles joins, removals, partitions and
    /// scheduled rekeys.
    fn fits<S: Store>(&mut self, env: &mut Env<'_, S>, top: RootRank) -> Result<bool, Error> {
        let (policy, root) = (self.reducer.policy(), self.root_info(env.store, top.id)?);
        let Some(HeldRoot { secret: Some(secret), first_seen, .. }) =
            env.keys.root(self.group(), top)
        else {
            return Ok(false);
        };
        if self.is_used_up(&root) || first_seen.abs_diff(env.seconds()) >= policy.rekey_every {
            return Ok(false);
        }
        let floor = self.grace_floor(env.seconds());
        if self.fitting == Some((top, floor)) {
            return Ok(true);
        }
        let wanted = self.recipients(env, None)?;
        let fits = self.reducer.roster().is_live(root.author)
            && root.suite == policy.suite
            && root.recipients.iter().map(|to| to.seat).eq(wanted.seats)
            && root.recovery.iter().eq(&wanted.recovery)
            && self.is_post_quantum(env.store, top.id)? == wanted.xwing.is_some()
            && !self.has_revoked_secret(env.store, top.id)?
            && self.has_usable_keys(env.store, &root, floor)?
            && self.opens_for_all(env, &root, secret)?;
        self.fitting = fits.then_some((top, floor));
        Ok(fits)
    }

    /// Whether the top root has carried as many messages as it may.
    pub(super) fn is_used_up(&self, top: &RootInfo) -> bool {
        let window = u64::from(self.reducer.policy().window().get());
        self.reducer.carried()
            >= (MESSAGES_PER_SEAT * top.recipients.len() as u64).max(WINDOWS_PER_ROOT * window)
    }

    /// Whether each recipient has acknowledged `root`, or still has the key that it is wrapped to.
    fn has_usable_keys(
        &mut self,
        store: &impl Store,
        root: &RootInfo,
        grace_floor: Option<RootRank>,
    ) -> Result<bool, Error> {
        for to in &root.recipients {
            if !self.has_acknowledged(to.seat, root.rank) && self.has_replaced_key(to) {
                let Some(floor) = grace_floor else { return Ok(false) };
                if !self.is_in_grace(store, to, floor)? {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }

    pub(super) fn has_replaced_key(&self, recipient: &Recipient) -> bool {
        self.reducer.agreement_key(recipient.seat).is_none_or(|(key, _)| key != recipient.key)
    }

    /// Whether the wraps of `root` are correct. Once per root, it recomputes all but those to seats that have acknowledged
    /// the root, and all those of its group secret. Otherwise a member could write a bad wrap for a victim, and everyone else would send what the victim
    /// cannot read.
    fn opens_for_all<S: Store>(
        &mut self,
        env: &Env<'_, S>,
        root: &RootInfo,
        secret: &RootSecret,
    ) -> Result<bool, Error> {
        if let Some((_, sound)) = self.local.checked.filter(|(rank, _)| *rank == root.rank) {
            return Ok(sound);
        }
        let Some(binding) = self.binding(env, root)? else { return Ok(false) };
        let is_secret_sound = match self.group_secret(env, root.rank.id)? {
            Some(secret) => self.secret_opens_for_all(env.store, root, &secret)?,
            None => Some(true),
        };
        let Some(is_secret_sound) = is_secret_sound else { return Ok(false) };
        let mut wraps = self.wraps(env.store, root, |_| true)?;
        wraps.retain(|(_, seat, _)| {
            !seat.is_some_and(|seat| self.has_acknowledged(seat, root.rank))
        });
        let (keys, given): (Vec<_>, _) =
            wraps.into_iter().map(|(key, _, wrap)| (key, wrap)).unzip();
        let sound = is_secret_sound && wrap::seal_all(secret, &binding, &keys) == Some(given);
        if !sound {
            self.notify(Notice::BadRoot(root.rank.id));
        }
        self.local.checked = Some((root.rank, sound));
        Ok(sound)
    }

    /// None if `root` is post-quantum, and this device cannot unwrap its group secret.
    fn binding<S: Store>(
        &mut self,
        env: &Env<'_, S>,
        root: &RootInfo,
    ) -> Result<Option<Binding>, Error> {
        if !self.is_post_quantum(env.store, root.rank.id)? {
            return Ok(Some(Binding::new(root.commitment, None)));
        }
        Ok(self
            .group_secret(env, root.rank.id)?
            .map(|secret| Binding::new(root.commitment, Some(&secret))))
    }

    fn write_root<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        author: SeatId,
        cause: Cause,
    ) -> Result<RootRank, Error> {
        self.write_root_for(env, author, cause, None)
    }

    /// Writes a new root. With `chosen`, it is wrapped only to the seats that this picks, and to their members'
    /// recovery keys.
    fn write_root_for<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        author: SeatId,
        cause: Cause,
        chosen: Option<&dyn Fn(&Seat) -> bool>,
    ) -> Result<RootRank, Error> {
        // The root would leave out a seat without an X-Wing key, and its author must be a recipient. So publish one first.
        if env.keys.is_post_quantum()
            && self.published_key(env.store, author)?.is_none()
            && self.requires_post_quantum(env.store)?
        {
            self.write_ack(
                env,
                author,
                self.reducer.acknowledged(author).and_then(|ack| ack.root),
            )?;
        }
        let (group, top) = (self.group(), self.reducer.top_root());
        let roster = self.reducer.roster();
        if roster.live_seats().count().max(roster.active_grants().count()) > MAX_RECIPIENTS {
            return Err(Error::TooManySeats);
        }
        let parent = top.map(|top| top.id);
        let epoch = top.map_or(Some(Epoch(0)), |top| top.epoch.checked_add(1));
        let epoch = epoch.ok_or(Error::Invalid(Reason::EpochMismatch))?;
        let secret = RootSecret(Secret::generate(env.rng));
        let commitment = secret.commitment(group, author, parent);

        let Recipients { seats, recovery, xwing } = self.recipients(env, chosen)?;
        let prepared = xwing.map(|keys| self.prepare_secret(env, cause, keys)).transpose()?;
        let binding = Binding::new(commitment, prepared.as_ref().map(|it| &it.secret));
        let seats = seats.into_iter().map(|seat| Some((seat, self.reducer.agreement_key(seat)?)));
        let seats = seats.collect::<Option<Vec<_>>>().ok_or(Error::NoSeat)?;
        let keys: Vec<_> = seats.iter().map(|(_, (public, _))| *public).chain(recovery).collect();
        let sealed =
            wrap::seal_all(&secret, &binding, &keys).ok_or(Error::Invalid(Reason::BadKey))?;
        let mut facts = vec![Wraps::default(); keys.len().div_ceil(WRAPS_PER_FACT)];
        for (at, (key, wrap)) in keys.into_iter().zip(sealed).enumerate() {
            let fact = &mut facts[at / WRAPS_PER_FACT];
            match seats.get(at) {
                Some(&(seat, (_, key))) => fact.seats.push(SeatWrap { seat, key, wrap }),
                None => fact.recovery.push(RecoveryWrap { key, wrap }),
            }
        }
        let wraps = facts.len().try_into().map_err(|_| Error::Invalid(Reason::OutOfRange))?;
        prepared.map_or(Ok(()), |prepared| self.write_secret(env, author, prepared))?;
        for fact in facts {
            self.write(env, author, Body::Wraps(fact))?;
        }

        let names = self.local.names.as_ref().map(|names| {
            let channels = self.reducer.channels().filter_map(|(id, _)| names.name_of(id));
            names.seal(group, channels, &secret, env.rng)
        });
        let (suite, names) = (self.reducer.policy().suite, names.transpose()?.unwrap_or_default());
        let body = Body::Root(Root { parent, epoch, suite, cause, commitment, wraps, names });
        let (tip, changes) = self.reducer.write(env.store, author, &body, env.keys.device())?;
        let rank = RootRank { epoch, id: tip.id };
        let held = HeldRoot { secret: Some(secret), first_seen: env.seconds(), superseded: None };
        env.keys.group_mut(group).roots.insert(rank, held);
        self.local.checked = Some((rank, true));
        let run = self.local.outbox.own_run;
        self.absorb(env, changes)?;
        self.local.outbox.own_run = run;
        self.trust_own_secret(env.store, rank.id)?;
        self.note_root(rank, top.filter(|_| cause == Cause::Routine), env.seconds());
        Ok(rank)
    }

    fn has_acknowledged(&self, seat: SeatId, root: RootRank) -> bool {
        self.reducer.acknowledged(seat).is_some_and(|ack| ack.root == Some(root))
    }

    /// Reads a root's wraps back from the log, each with its key and, unless it is for recovery,
    /// its seat. Facts that have none to a `wanted` key are left out.
    fn wraps(
        &mut self,
        store: &impl Store,
        root: &RootInfo,
        wanted: impl Fn(&AgreementKey) -> bool,
    ) -> Result<Vec<(AgreementKey, Option<SeatId>, Wrap)>, Error> {
        let mut all = Vec::new();
        for id in &root.wraps {
            if !self.reducer.wraps_to(store, *id, &wanted)? {
                continue;
            }
            let Some(Body::Wraps(wraps)) = self.reducer.body(store, *id)? else {
                return Err(StoreError::new("a root's wraps are missing").into());
            };
            let to_seat =
                |to: SeatWrap| Some((root.recipient(to.seat)?.key, Some(to.seat), to.wrap));
            all.extend(wraps.seats.into_iter().filter_map(to_seat));
            all.extend(wraps.recovery.into_iter().map(|to| (to.key, None, to.wrap)));
        }
        Ok(all)
    }
}
