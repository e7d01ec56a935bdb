//! The work that the benchmarks share: groups in memory, on the real protocol crates.

use std::time::SystemTime;

use ampoule_amp::{Batching, Delivery, Env, Keyring, Outgoing, Participant};
use ampoule_journal::{ChannelId, FactSet, GroupId, Place, Policy, Role, SigningKey};
use ampoule_reduce::Reducer;
use rand::rngs::SysRng;
use rand_core::UnwrapErr;

pub const MESSAGE: &[u8; 256] = &[b'x'; 256];

/// How many entries are merged at a time in a catch-up: what one page of ALSP holds.
pub const PAGE: usize = 2048;

/// How many messages a sender writes before the next one's turn.
const TURN: usize = 10;

/// A device with one group.
pub struct Member {
    pub keys: Keyring,
    pub facts: FactSet,
    pub participant: Participant,
    /// How many plaintexts it has been delivered intact.
    pub opened: usize,
}

/// Senders in one group, a reader that has been away since it was added, and the group's log.
pub struct Crowd {
    pub group: GroupId,
    pub senders: Vec<Member>,
    pub reader: Keyring,
    pub log: Vec<Vec<u8>>,
    /// How much of `log` each sender has.
    seen: Vec<usize>,
}

impl Member {
    pub fn new(mut keys: Keyring, group: GroupId) -> Self {
        let mut facts = FactSet::new();
        let participant =
            with_env(&mut facts, &mut keys, &mut 0, |env| Participant::load(env, group));
        Self { keys, facts, participant: participant.unwrap(), opened: 0 }
    }

    pub fn act<T>(&mut self, work: impl FnOnce(&mut Participant, &mut Env<'_, FactSet>) -> T) -> T {
        with_env(&mut self.facts, &mut self.keys, &mut self.opened, |env| {
            work(&mut self.participant, env)
        })
    }

    /// Stores, authenticates, reduces and opens.
    pub fn receive(&mut self, entries: &[Vec<u8>]) {
        for page in entries.chunks(PAGE) {
            let placed: Vec<_> =
                page.iter().map(|entry| (self.facts.push(entry), &entry[..])).collect();
            self.act(|participant, env| participant.receive(env, &placed)).unwrap();
        }
    }

    /// Draws ids for `count` messages and seals them, with whatever root, bump or checkpoint is due.
    pub fn seal(&mut self, count: usize, batching: Batching) {
        self.act(|participant, env| {
            let ids = participant.draw_ids(count, env.rng).into_iter();
            let messages: Vec<_> = ids.map(|id| Outgoing { id, plaintext: MESSAGE }).collect();
            participant
                .seal(env, ChannelId::general(participant.group()), &messages, batching)
                .unwrap();
        });
    }

    /// What it has written or received past `place`.
    pub fn entries_after(&self, place: Place) -> Vec<Vec<u8>> {
        self.facts.after(place).map(<[u8]>::to_vec).collect()
    }
}

impl Crowd {
    pub fn new(senders: usize, policy: Policy) -> Self {
        let rng = &mut UnwrapErr(SysRng);
        let mut device = |name: usize| {
            Keyring::first_device(&format!("m{name}"), &SigningKey::generate(rng), rng)
        };
        let (mut keys, reader): (Vec<_>, _) =
            ((0..senders).map(&mut device).collect(), device(senders));
        let founding = Participant::found(&keys[0], "bench", policy, &[], rng).unwrap();
        let group = founding.group();
        let cards: Vec<_> = keys[1..]
            .iter()
            .chain([&reader])
            .map(|it| (it.member().clone(), vec![it.card()]))
            .collect();

        let mut senders: Vec<_> = keys.drain(..).map(|keys| Member::new(keys, group)).collect();
        senders[0].act(|participant, env| {
            *participant = founding.start(env).unwrap();
            participant.add(env, &cards, Role::Writer).unwrap();
        });
        let log = senders[0].entries_after(Place(0));
        let seen =
            (0..senders.len()).map(|sender| if sender == 0 { log.len() } else { 0 }).collect();
        Self { group, senders, reader, log, seen }
    }

    /// The senders take turns until `count` more messages are sent singly. Each first catches up,
    /// acknowledges and votes, so the log has all the control facts of a real conversation.
    pub fn converse(&mut self, count: usize) {
        for (turn, start) in (0..count).step_by(TURN).enumerate() {
            let index = turn % self.senders.len();
            let sender = &mut self.senders[index];
            sender.receive(&self.log[self.seen[index]..]);
            let before = sender.facts.head();
            sender.act(|participant, env| participant.upkeep(env)).unwrap();
            sender.seal(TURN.min(count - start), Batching::OneByOne);
            self.log.extend(sender.entries_after(before));
            self.seen[index] = self.log.len();
        }
    }

    /// The reader, with nothing merged yet.
    pub fn reader(&self) -> Member {
        Member::new(self.reader.clone(), self.group)
    }
}

/// A reducer part of the way through a log.
pub struct Replica {
    pub reducer: Reducer,
    facts: FactSet,
}

impl Replica {
    pub fn new(group: GroupId) -> Self {
        Self { reducer: Reducer::new(group), facts: FactSet::new() }
    }

    pub fn merge(&mut self, entries: &[Vec<u8>]) {
        for page in entries.chunks(PAGE) {
            let placed: Vec<_> =
                page.iter().map(|entry| (self.facts.push(entry), &entry[..])).collect();
            assert!(self.reducer.merge(&mut self.facts, &placed).unwrap().refused.is_empty());
        }
    }
}

fn with_env<T>(
    store: &mut FactSet,
    keys: &mut Keyring,
    opened: &mut usize,
    work: impl FnOnce(&mut Env<'_, FactSet>) -> T,
) -> T {
    let inbox = &mut |delivery: Delivery<'_>| {
        *opened += usize::from(delivery.plaintext == Some(MESSAGE));
        Ok(())
    };
    work(&mut Env { store, keys, rng: &mut UnwrapErr(SysRng), now: SystemTime::now(), inbox })
}
