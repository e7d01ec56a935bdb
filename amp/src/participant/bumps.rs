//! Checkpoints and channel epoch bumps: proposing, voting and committing (AMP §5, §6).

use std::sync::Arc;

use ampoule_journal::{
    Body, Cause, ChannelId, Checkpoint, Commit, Epoch, Proposal, Role, SeatId, Store, StoreError,
    Vote, Window,
};
use ampoule_reduce::{Anchor, ChannelTally, RootRank, quorum};

use super::{Env, Participant};
use crate::{Error, Notice};

impl Participant {
    /// Gives one channel a skip window of its own, or with `None` returns it to the policy's
    /// (AMP §4.1).
    pub fn override_window<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        channel: ChannelId,
        window: Option<Window>,
    ) -> Result<(), Error> {
        let seat = self.seat_as(Role::Admin)?;
        // Under a new root this checkpoint outranks all others, wherever the ratchet stands.
        self.rekey(env, Cause::Routine)?;
        let root = self.usable_root(env, seat, channel)?;
        self.write_checkpoint(env, seat, channel, root, window).map(drop)
    }

    /// The checkpoint to seal the next message under, after any routine bump that is due.
    pub(super) fn usable_checkpoint<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        seat: SeatId,
        channel: ChannelId,
        root: RootRank,
    ) -> Result<Arc<Anchor>, Error> {
        if let Some(tally) = self.reducer.channel(channel)
            && let Some(at) = tally.canonical().cloned()
            && tally.pending_bump().is_none()
            && at.chan_epoch == tally.chan_epoch()
            && at.window.is_spaced(at.base_gen, tally.current_gen())
            && at.window.reaches(at.base_gen, tally.current_gen())
            && self.root_info(env.store, at.root.id)?.recipient(seat).is_some()
        {
            self.propose(env, seat, &at, Cause::Routine)?;
        }
        self.current_checkpoint(env, seat, channel, root)
    }

    /// Proposes an emergency bump in every channel that has none pending. With `only`, other channels are left
    /// alone.
    pub(super) fn bump_channels<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        root: RootRank,
        cause: Cause,
        only: Option<ChannelId>,
    ) -> Result<(), Error> {
        let Ok(seat) = self.seat_as(Role::Writer) else { return Ok(()) };
        let stable = self.reducer.channels().filter(|(id, tally)| {
            tally.pending_bump().is_none() && only.is_none_or(|only| only == *id)
        });
        for channel in stable.map(|(id, _)| id).collect::<Vec<_>>() {
            let at = self.current_checkpoint(env, seat, channel, root)?;
            self.propose(env, seat, &at, cause)?;
        }
        Ok(())
    }

    /// Votes for the channel's pending bump if this member is a witness, and commits it if the votes are there.
    /// Only witnesses and senders commit, so that the devices of a large group do not all commit at once.
    pub(super) fn witness<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        channel: ChannelId,
        sending: bool,
    ) -> Result<(), Error> {
        let pending = self.reducer.channel(channel).and_then(ChannelTally::pending_bump).copied();
        let seat = self.seat().map(|seat| (seat.id, seat.member));
        let (Some(bump), Some(top), Some((seat, member))) =
            (pending, self.reducer.top_root(), seat)
        else {
            return Ok(());
        };
        let root = self.root_info(env.store, top.id)?;
        let (is_witness, needed) = (root.witnesses.contains(&member), quorum(root.witnesses.len()));
        if !is_witness && !sending {
            return Ok(());
        }
        if is_witness
            && self.reducer.votes(&bump, &[member]).is_empty()
            && self.reducer.votes(&bump, &root.witnesses).len() < needed
        {
            self.write(env, seat, Body::Vote(Vote { proposal: bump.proposal }))?;
        }
        let mut votes = self.reducer.votes(&bump, &root.witnesses);
        if votes.len() >= needed {
            votes.truncate(needed);
            let commit = Commit { proposal: bump.proposal, root: top.id, votes };
            self.write(env, seat, Body::Commit(commit))?;
        }
        Ok(())
    }

    fn propose<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        seat: SeatId,
        at: &Anchor,
        cause: Cause,
    ) -> Result<(), Error> {
        let tally = self.reducer.channel(at.channel).cloned().unwrap_or_default();
        let (generation, commit) = (tally.current_gen(), tally.commit());
        self.write(
            env,
            seat,
            Body::Proposal(Proposal { checkpoint: at.id, generation, cause, commit }),
        )?;
        self.witness(env, at.channel, true)
    }

    /// The canonical checkpoint if it is sound, under `root`, in the latest epoch and with the
    /// ratchet still in window A. Otherwise a new one.
    pub(super) fn current_checkpoint<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        seat: SeatId,
        channel: ChannelId,
        root: RootRank,
    ) -> Result<Arc<Anchor>, Error> {
        let tally = self.reducer.channel(channel).cloned().unwrap_or_default();
        let overriding = tally.frontier().filter(|at| at.overrides).map(|at| at.window);
        let window = overriding.unwrap_or(self.reducer.policy().window());
        let current = |at: &&Arc<Anchor>| {
            (at.root, at.chan_epoch, at.window) == (root, sending_epoch(&tally), window)
                && at.window.in_a(at.base_gen, tally.current_gen())
        };
        if let Some(at) = tally.canonical().filter(current) {
            self.derive_base_key(env, at)?;
            if self.base_keys.get(&at.id).is_some_and(Result::is_ok) {
                return Ok(at.clone());
            }
            self.trigger(Notice::WrongCommitment(at.id));
        }
        self.write_checkpoint(env, seat, channel, root, overriding)
    }

    fn write_checkpoint<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        seat: SeatId,
        channel: ChannelId,
        root: RootRank,
        overriding: Option<Window>,
    ) -> Result<Arc<Anchor>, Error> {
        let missing = || StoreError::new("the top root or its new checkpoint is missing");
        let tally = self.reducer.channel(channel).cloned().unwrap_or_default();
        let (group, chan_epoch) = (self.group(), sending_epoch(&tally));
        let suite = self.root_info(env.store, root.id)?.suite;
        let secret = env.keys.root_secret(group, root).ok_or_else(missing)?;
        let checkpoint = Checkpoint {
            channel,
            root: root.id,
            chan_epoch,
            proposal: tally.latest_bump().map(|bump| bump.proposal),
            predecessor: tally.frontier().map(|at| at.id),
            base_gen: tally.current_gen(),
            window: overriding.unwrap_or(self.reducer.policy().window()),
            ck_commitment: secret.base_key(suite, group, channel, chan_epoch).commitment(),
            overrides: overriding.is_some(),
        };
        let tip = self.write(env, seat, Body::Checkpoint(checkpoint))?;
        let anchor = self.reducer.checkpoint(env.store, tip.id)?.ok_or_else(missing)?;
        self.derive_base_key(env, &anchor)?;
        Ok(anchor)
    }
}

/// A sender uses a proposed epoch at once, without waiting for its commit (AMP §5.4).
fn sending_epoch(tally: &ChannelTally) -> Epoch {
    tally.latest_bump().map_or(Epoch(0), |bump| bump.new)
}
