//! Any order, batching, duplication and restarts give the state of the from-scratch reducer.

use std::collections::{BTreeMap, BTreeSet};

use ampoule_journal::*;
use ampoule_reduce::reference;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};

use crate::script::{Replica, Script, W, Writer};

const STEPS: usize = 70;

/// Writes facts that are mostly plausible for some earlier view of the group, and sometimes not.
struct Fuzzer {
    script: Script,
    /// Every state that a seat's chains have been in, for forks and stale cuts.
    history: Vec<(usize, Writer)>,
    roots: Vec<(FactId, u64)>,
    checkpoints: Vec<(FactId, Checkpoint)>,
    proposals: Vec<(FactId, Checkpoint)>,
}

impl Fuzzer {
    fn journal(seed: u64) -> Script {
        let (history, roots, checkpoints, proposals) = Default::default();
        let mut fuzzer = Self { script: Script::new(seed), history, roots, checkpoints, proposals };
        for step in 0..STEPS {
            let by = if step < 2 { 0 } else { fuzzer.seat() };
            fuzzer.history.push((by, fuzzer.script.seats[by].clone()));
            match if step < 3 { 0 } else { fuzzer.below(10) } {
                0..3 => fuzzer.membership(by, step < 3),
                _ => fuzzer.ratchet(by),
            };
        }
        fuzzer.script
    }

    fn membership(&mut self, by: usize, early: bool) -> Option<FactId> {
        let other = self.seat();
        match if early { 0 } else { self.below(14) } {
            0..4 => {
                let name = format!("m{}", self.below(5));
                let role = [Role::Admin, Role::Admin, Role::Writer, Role::Reader][self.below(4)];
                let after = self.some(Kind::REMOVAL).into_iter().collect::<Vec<_>>();
                self.script.grant(by, &name, role, &after);
                None
            }
            4 => {
                let by = if self.below(2) == 0 { by } else { self.script.authority_seat(by) };
                let era = self.below(2) as u64;
                self.script.link(by, era);
                None
            }
            5..10 => {
                let theirs = &self.script.seats[other];
                let (grant, device, name) =
                    (theirs.origin, theirs.key.public(), theirs.name.clone());
                let target = match self.below(6) {
                    0 => Target::Grant(grant),
                    1 => Target::Device { device, kept: Vec::new() },
                    2 => Target::Predecessors,
                    _ => Target::Member(self.script.authority(other).public()),
                };
                let seats = (0..self.script.seats.len())
                    .filter(|seat| self.script.seats[*seat].name == name);
                let cut = seats
                    .collect::<Vec<_>>()
                    .into_iter()
                    .filter_map(|seat| self.cut(seat))
                    .collect();
                Some(self.script.write(by, Body::Removal(Removal { target, cut })))
            }
            10 => {
                let leave =
                    Leave { whole_grant: self.below(2) == 0, tip: self.script.seats[by].messages };
                Some(self.script.write(by, Body::Leave(leave)))
            }
            11 => {
                let mut policy = Policy::default();
                policy.skip_window = Window::new(16 + self.below(50) as u32);
                let after = self.some(Kind::POLICY).unwrap_or(self.script.group.genesis());
                Some(self.script.write(by, Body::Policy(PolicyChange { after, policy })))
            }
            12 => {
                let (seat, earlier) = self.history.choose(&mut self.script.rng)?.clone();
                self.script.seats[seat] = earlier;
                None
            }
            _ => Some(self.script.write(by, Body::Unknown(Kind(200), vec![1, 2, 3]))),
        }
    }

    fn ratchet(&mut self, by: usize) -> Option<FactId> {
        let choice = if self.roots.is_empty() { 0 } else { self.below(16) };
        let choice = if self.checkpoints.is_empty() { choice.min(2) } else { choice };
        let (rolls, offset) =
            ([9; 3].map(|end| self.below(end)), self.below(2 * W as usize + 4) as u64);
        let (root, point) = (recent(&self.roots, rolls[0]), recent(&self.checkpoints, rolls[1]));
        let proposal = recent(&self.proposals, rolls[2]);
        let body = match choice {
            0..2 => {
                let devices = (0..self.script.seats.len())
                    .filter(|it| !self.script.seats[*it].lineage.is_empty());
                let valid = self.script.replica().reducer;
                let to: Vec<_> = devices
                    .filter(|it| valid.roster().seat(self.script.seats[*it].id).is_some())
                    .collect();
                let epoch = root.map_or(0, |(_, epoch)| epoch + 1);
                let id = self.script.root(by, root.map(|(id, _)| id), epoch, &to);
                let usable = self.is_valid(id);
                self.roots.extend(usable.then_some((id, epoch)));
                return Some(id);
            }
            2..5 => {
                let mut new = self.script.first_checkpoint(root?.0);
                if let Some((id, before)) = point.filter(|_| self.below(6) > 0) {
                    let base_gen = Generation(before.base_gen.0 + offset);
                    new = Checkpoint { root: new.root, predecessor: Some(id), base_gen, ..before };
                    if let Some((id, at)) = proposal.filter(|(_, at)| at.channel == new.channel) {
                        (new.proposal, new.chan_epoch) = (Some(id), Epoch(at.chan_epoch.0 + 1));
                    }
                } else if self.below(3) == 0 {
                    (new.channel, new.overrides) =
                        (ChannelId::from_bytes([7; 32]), self.below(2) == 0);
                }
                let id = self.script.write(by, Body::Checkpoint(new.clone()));
                let usable = self.is_valid(id);
                self.checkpoints.extend(usable.then_some((id, new)));
                return Some(id);
            }
            5..7 => {
                let ((checkpoint, at), commit) = (point?, self.last(Kind::COMMIT));
                let (generation, commit) =
                    (Generation(at.base_gen.0 + offset), commit.filter(|_| at.chan_epoch.0 > 0));
                let proposal = Proposal { checkpoint, generation, cause: Cause::Routine, commit };
                let id = self.script.write(by, Body::Proposal(proposal));
                let usable = self.is_valid(id);
                self.proposals.extend(usable.then_some((id, at)));
                return Some(id);
            }
            7..9 => Body::Vote(Vote { proposal: proposal?.0 }),
            9 => {
                let (proposal, voters) = (proposal?.0, 1 + self.below(4));
                let voters =
                    (0..voters.min(self.script.seats.len())).collect::<Vec<_>>().into_iter();
                let votes =
                    voters.map(|voter| self.script.write(voter, Body::Vote(Vote { proposal })));
                Body::Commit(Commit { proposal, root: root?.0, votes: votes.collect() })
            }
            10 => {
                let key = AgreementSecret::generate(&mut self.script.rng).public();
                Body::Ack(Ack {
                    root: root.map(|(id, _)| id),
                    key,
                    tip: self.script.seats[by].messages,
                })
            }
            _ => {
                let ((id, at), count) = (point?, 1 + self.below(3));
                return Some(self.script.message(by, id, at.base_gen.0 + offset, count));
            }
        };
        Some(self.script.write(by, body))
    }

    /// The tips of `seat` now, or as they once were, or none.
    fn cut(&mut self, seat: usize) -> Option<SeatCut> {
        let earlier: Vec<_> =
            self.history.iter().filter(|(it, _)| *it == seat).map(|(_, it)| it).collect();
        let Writer { id, control, messages, .. } = match self.script.rng.random_range(0..5) {
            0 => return None,
            1 | 2 => earlier.choose(&mut self.script.rng).copied()?,
            _ => &self.script.seats[seat],
        };
        Some(SeatCut {
            seat: *id,
            control: Vec::from_iter(*control),
            messages: Vec::from_iter(*messages),
        })
    }

    /// Most facts build on valid ones, so that journals get deep.
    fn is_valid(&mut self, id: FactId) -> bool {
        let Replica { mut reducer, facts, .. } = self.script.replica();
        let proposed =
            reducer.channels().any(|(_, it)| it.latest_bump().is_some_and(|it| it.proposal == id));
        let anchored = reducer.checkpoint(&facts, id).unwrap().is_some();
        proposed || anchored || reducer.root(&facts, id).unwrap().is_some() || self.below(10) == 0
    }

    fn some(&mut self, kind: Kind) -> Option<FactId> {
        let ids: Vec<_> =
            self.script.written.iter().filter(|it| it.0 == kind).map(|it| it.1).collect();
        ids.choose(&mut self.script.rng).copied().filter(|_| self.below(3) > 0)
    }

    fn last(&self, kind: Kind) -> Option<FactId> {
        self.script.written.iter().rfind(|it| it.0 == kind).map(|it| it.1)
    }

    fn seat(&mut self) -> usize {
        self.below(self.script.seats.len())
    }

    fn below(&mut self, end: usize) -> usize {
        self.script.rng.random_range(0..end)
    }
}

/// Usually the last item.
fn recent<T: Clone>(items: &[T], roll: usize) -> Option<T> {
    items.iter().rev().nth(roll.saturating_sub(6)).or(items.last()).cloned()
}

/// The log as a bad network would bring it: some entries missing, repeated, or with a byte changed.
fn mangled(log: &[Vec<u8>], rng: &mut rand::rngs::StdRng) -> Vec<Vec<u8>> {
    let lossy = rng.random_bool(0.3);
    let mut entries = Vec::new();
    for entry in log {
        let copies =
            if lossy && rng.random_bool(0.03) { 0 } else { 1 + usize::from(rng.random_bool(0.2)) };
        entries.extend(std::iter::repeat_n(entry.clone(), copies));
        if rng.random_bool(0.15) {
            let mut altered = entry.clone();
            let at = if rng.random() { entry.len() - 1 } else { rng.random_range(0..entry.len()) };
            altered[at] ^= 1 << rng.random_range(0..8);
            entries.push(altered);
        }
    }
    entries
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 128,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        max_shrink_iters: 0,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_order_and_duplication_gives_the_reference_state(seed: u64) {
        let (script, rng) = (Fuzzer::journal(seed), &mut rand::rngs::StdRng::seed_from_u64(seed));
        let mut entries = mangled(&script.log, rng);
        let expected = reference::reduce(script.group, entries.iter().map(Vec::as_slice));
        let effective: BTreeSet<_> = expected.messages.iter().map(|(_, order)| order.fact).collect();
        for most in [usize::MAX, 1, 1, 5, 30] {
            let (mut replica, mut verdicts, mut rest) = (Replica::new(script.group), BTreeMap::new(), &entries[..]);
            while !rest.is_empty() {
                let batch = rest.split_off(..rng.random_range(1..=most).min(rest.len())).unwrap();
                verdicts.extend(replica.merge(batch));
                if rng.random_bool(0.1) {
                    replica.restart();
                }
            }
            prop_assert_eq!(&replica.reducer.state(), &expected.state);
            prop_assert_eq!(replica.reducer.state().hash(), expected.state.hash());
            verdicts.retain(|_, verdict| *verdict == Verdict::Effective);
            prop_assert_eq!(&verdicts.into_keys().collect::<BTreeSet<_>>(), &effective);
            entries.shuffle(rng);
        }
    }
}

/// Without this, the property could hold only because the journals are dull.
#[test]
fn random_journals_reach_every_verdict_and_committed_bumps() {
    let (mut verdicts, mut committed) = (Vec::new(), 0);
    for seed in 0..40 {
        let script = Fuzzer::journal(seed);
        let mut replica = Replica::new(script.group);
        verdicts.extend(replica.merge(&script.log).into_iter().map(|(_, verdict)| verdict));
        committed +=
            replica.reducer.channels().filter(|(_, channel)| channel.chan_epoch().0 > 0).count();
    }
    let count = |wanted: fn(&Verdict) -> bool| verdicts.iter().filter(|it| wanted(it)).count();
    assert!(count(|it| *it == Verdict::Effective) > 50);
    assert!(count(|it| *it == Verdict::Void) > 10);
    assert!(count(|it| matches!(it, Verdict::Rejected(_))) > 10);
    assert!(committed > 2, "{committed}");
}
