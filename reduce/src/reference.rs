//! The reduction as a definition: slow, from scratch, and short enough to check by eye.
//!
//! It shares the rules of validity with [`Reducer`](crate::Reducer), and nothing else: no batches,
//! no waiting, no tallies, no order of evaluation. Tests compare the two.

use std::cell::RefCell;
use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use ampoule_journal::{
    BumpId, Candidate, ChainKind, ChannelId, Epoch, Fact, FactId, Generation, GroupId, Kind,
    Messages, Place, SeatId, Target, Tip,
};

use crate::record::{Anchor, Bump, Detail, FactRecord};
use crate::roster::{Action, MAX_LIVE_SEATS, Roster, Seat};
use crate::rules::{self, Known};
use crate::state::{self, ChannelEpochState, GroupState, MessageOrder, PendingBump, SeatSummary};

/// What a set of facts reduces to.
#[derive(Debug)]
#[non_exhaustive]
pub struct Reduced {
    /// The state.
    pub state: GroupState,
    /// The effective messages of all channels, in order.
    pub messages: BTreeSet<(ChannelId, MessageOrder)>,
}

#[derive(Default)]
struct Facts<'a> {
    authentic: BTreeMap<FactId, Candidate<'a>>,
    judged: BTreeMap<FactId, Arc<FactRecord>>,
    messages: BTreeMap<FactId, (Arc<Anchor>, Messages<'a>)>,
    roster: Roster,
    /// Answers of `stands`, which is recursive.
    memo: RefCell<BTreeMap<FactId, bool>>,
}

/// Reduces the entries of `group`'s log. It takes time at least quadratic in their number.
pub fn reduce<'a>(group: GroupId, entries: impl IntoIterator<Item = &'a [u8]>) -> Reduced {
    let decoded = entries.into_iter().filter_map(|entry| Fact::decode(entry).ok());
    let all: Vec<_> =
        decoded.map(|fact| Candidate { place: Place(0), id: fact.id(group), fact }).collect();
    let mut facts = Facts::default();
    while all.iter().filter(|candidate| facts.learn(group, candidate)).count() > 0 {}
    facts.sum_up(group)
}

impl<'a> Facts<'a> {
    /// Authenticates or judges one fact if it can. Returns whether that taught anything.
    fn learn(&mut self, group: GroupId, candidate: &Candidate<'a>) -> bool {
        let Candidate { id, fact, .. } = *candidate;
        if !self.authentic.contains_key(&id) {
            let key = match fact.kind {
                Kind::GENESIS => rules::founding_key(group, candidate).ok(),
                _ => self.roster.seat(fact.seat).map(|seat| seat.key),
            };
            let names_it = |other: &Candidate<'_>| {
                (other.fact.seat, other.fact.kind.chain(), other.fact.after())
                    == (fact.seat, fact.kind.chain(), Some(candidate.tip()))
            };
            let authentic = key.is_some_and(|key| {
                fact.is_signed_by(id, &key) || self.authentic.values().any(names_it)
            });
            return authentic && self.authentic.insert(id, *candidate).is_none();
        }
        if self.judged.contains_key(&id) || self.messages.contains_key(&id) {
            return false;
        }
        let (roster, judged) = (&self.roster, &self.judged);
        let known = &mut Known { roster, records: &mut |id| Ok(judged.get(&id).cloned()) };
        if fact.kind == Kind::MESSAGE {
            let valid = Messages::decode(fact.body).ok().and_then(|messages| {
                let anchor = known.anchor(messages.checkpoint).ok()?;
                rules::sender(known, roster.seat(fact.seat)?, &anchor).ok()?;
                rules::generations(&anchor, &messages).ok()?;
                Some((anchor, messages))
            });
            return valid.is_some_and(|valid| self.messages.insert(id, valid).is_none());
        }
        let Ok(judged) = rules::control(known, candidate) else { return false };
        self.judged.insert(id, Arc::new(judged.record));
        if let Ok(Some(entry)) = judged.outcome {
            self.roster.add(id, fact.seat, judged.before, entry);
        }
        true
    }

    /// A fact stands if the fact that made its seat does, and every cut on that seat keeps it.
    fn stands(&self, id: FactId) -> bool {
        if let Some(known) = self.memo.borrow().get(&id) {
            return *known;
        }
        let fact = &self.authentic[&id];
        let stands = self.roster.seat(fact.fact.seat).is_none_or(|seat| {
            self.stands(seat.origin) && self.cuts(seat).all(|removal| self.keeps(removal, fact))
        });
        self.memo.borrow_mut().insert(id, stands);
        stands
    }

    /// The removals that reach `seat` and stand.
    fn cuts(&self, seat: &Seat) -> impl Iterator<Item = FactId> {
        self.roster.acts.keys().copied().filter(move |&id| {
            let reaches = |(by, target)| self.roster.reaches(by, target, Some(id), seat);
            self.roster.removal(id).is_some_and(reaches) && self.stands(id)
        })
    }

    fn keeps(&self, removal: FactId, of: &Candidate<'_>) -> bool {
        let (seat, chain) = (of.fact.seat, of.fact.kind.chain());
        let Some(cut) = self.roster.cut(removal, seat) else { return false };
        let tips = if chain == ChainKind::Control { &cut.tips.control } else { &cut.tips.messages };
        let before = |tip: &Tip| {
            let held = self.authentic.get(&tip.id)?;
            let same = (held.fact.seat, held.fact.kind.chain(), held.tip()) == (seat, chain, *tip);
            held.fact.after().filter(|_| same)
        };
        tips.iter().any(|tip| std::iter::successors(Some(*tip), before).any(|at| at == of.tip()))
    }

    fn is_present(&self, seat: &Seat) -> bool {
        let left = self.roster.acts.iter().any(|(id, act)| {
            let Action::Leave { whole_grant, .. } = act.action else { return false };
            let same_grant = self.roster.author_of(*id).is_some_and(|by| by.grant == seat.grant);
            (act.author == seat.id || (whole_grant && same_grant)) && self.stands(*id)
        });
        self.stands(seat.origin) && self.cuts(seat).next().is_none() && !left
    }

    /// The device seats of a grant that were made by facts that stand.
    fn devices(&self, grant: FactId) -> impl Iterator<Item = &Seat> {
        self.roster
            .seats()
            .filter(move |s| s.grant == grant && !s.is_authority() && self.stands(s.origin))
    }

    fn is_retired(&self, seat: &Seat) -> bool {
        self.devices(seat.grant).any(|fellow| fellow.era > seat.era)
    }

    /// Whether the member has removed or retired the device of `seat` under another of its grants.
    /// If the device has no seat under that grant, the nearest device above it in its path that has
    /// one is checked instead.
    fn is_banished(&self, seat: &Seat) -> bool {
        let of_device = |id| matches!(self.roster.removal(id), Some((_, Target::Device { .. })));
        let others =
            self.roster.seats().filter(|s| s.member == seat.member && s.grant != seat.grant);
        others.map(|other| other.grant).any(|grant| {
            let nearest = seat.path.iter().rfind(|key| self.devices(grant).any(|s| s.key == **key));
            let mut seats = self.devices(grant).filter(|s| Some(&s.key) == nearest);
            seats.any(|s| self.is_retired(s) || self.cuts(s).any(of_device))
        })
    }

    fn is_live(&self, seat: &Seat) -> bool {
        let current = |s: &Seat| self.is_present(s) && !self.is_retired(s) && !self.is_banished(s);
        let ahead =
            self.devices(seat.grant).filter(|s| s.precedence() < seat.precedence() && current(s));
        !seat.is_authority() && current(seat) && ahead.count() < MAX_LIVE_SEATS
    }

    fn sum_up(&self, group: GroupId) -> Reduced {
        // What each effective fact is, and what it rests on.
        let (mut roots, mut policies, mut channels) = (Vec::new(), Vec::new(), BTreeSet::new());
        let mut anchors: Vec<(&Anchor, Generation)> = Vec::new();
        let (mut bumps, mut commits): (Vec<Bump>, Vec<Bump>) = Default::default();
        for (_, record) in self.judged.iter().filter(|(id, _)| self.stands(**id)) {
            match &record.detail {
                Detail::Policy { rank, policy } => policies.push((rank, policy)),
                Detail::Root(root) => roots.push(root.rank),
                Detail::Ack { root, .. } => roots.extend(root),
                Detail::Channel { channel, root } => {
                    channels.insert(*channel);
                    roots.push(*root);
                }
                Detail::Checkpoint(anchor) => anchors.push((anchor, anchor.base_gen)),
                Detail::Proposal { bump, at } => {
                    anchors.push((at, at.base_gen));
                    bumps.push(*bump);
                }
                Detail::Vote { bump, .. } => bumps.push(*bump),
                Detail::Commit(bump) => commits.push(*bump),
                Detail::Inert | Detail::Act | Detail::Wraps { .. } => {}
            }
        }
        let mut messages = BTreeSet::new();
        for (&fact, (anchor, sealed)) in self.messages.iter().filter(|(id, _)| self.stands(**id)) {
            anchors.push((anchor, sealed.end));
            let seat = self.authentic[&fact].fact.seat;
            messages.extend(sealed.iter().map(|one| {
                (
                    anchor.channel,
                    MessageOrder { generation: one.generation, seat, id: one.id, fact },
                )
            }));
        }
        roots.extend(anchors.iter().map(|(anchor, _)| anchor.root));
        bumps.extend(anchors.iter().filter_map(|(anchor, _)| anchor.bump).chain(commits.clone()));
        channels.extend(anchors.iter().map(|(anchor, _)| anchor.channel));
        channels.extend(bumps.iter().map(|bump| bump.channel));
        channels.extend(policies.first().map(|_| ChannelId::general(group)));
        let policy = policies.iter().max_by_key(|(rank, _)| rank).map(|(_, p)| (*p).clone());
        let policy = policy.unwrap_or_default();

        let channels = channels.into_iter().map(|channel| {
            let anchors = || anchors.iter().filter(|(anchor, _)| anchor.channel == channel);
            let latest =
                |bumps: &[Bump]| bumps.iter().filter(|b| b.channel == channel).map(|b| b.new).max();
            let proposed = latest(&bumps).unwrap_or_default();
            let chan_epoch =
                Epoch(proposed.0.saturating_sub(1)).max(latest(&commits).unwrap_or_default());
            let canonical = (anchors().map(|(anchor, _)| anchor))
                .max_by_key(|a| (a.chan_epoch, a.root, a.base_gen, Reverse(a.id)));
            let state = ChannelEpochState {
                chan_epoch,
                pending_bump: (proposed > chan_epoch).then(|| PendingBump {
                    parent_epoch: chan_epoch,
                    new_epoch: proposed,
                    bump_id: BumpId::new(group, channel, chan_epoch),
                }),
                last_checkpoint_gen: canonical.map(|a| a.base_gen).unwrap_or_default(),
                current_gen: anchors().map(|(_, end)| *end).max().unwrap_or_default(),
                skip_window: canonical
                    .filter(|a| a.overrides)
                    .map_or(policy.window(), |a| a.window),
                checkpoint: canonical.map(|a| a.id),
            };
            (channel, state)
        });
        let summary = |seat: SeatId, live| {
            let written = || messages.iter().filter(move |(_, at)| at.seat == seat);
            let last = written().map(|(_, at)| self.authentic[&at.fact].tip()).max();
            SeatSummary { seat, live, messages: written().count() as u64, last }
        };
        let seats = self.roster.seats().map(|seat| summary(seat.id, self.is_live(seat)));
        let authorities = self.roster.seats().filter(|s| s.is_authority() && self.is_present(s));
        let state = GroupState {
            group,
            root: roots.into_iter().max(),
            members: state::members(
                authorities.filter_map(|s| self.roster.grant(s.grant)).collect(),
            ),
            seats: seats.filter(|seat| seat.live || seat.last.is_some()).collect(),
            channels: channels.collect(),
            policy,
        };
        Reduced { state, messages }
    }
}
