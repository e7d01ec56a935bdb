//! One device with one group.

use std::time::{Duration, SystemTime};

use ampoule_amp::{Batching, Delivery, Env, Keyring, Participant, Status, XWingCard};
use ampoule_journal::{ChannelId, FactSet, GroupId, Place, Policy, Role, SigningKey};
use ampoule_reduce::ChannelEpochState;
use rand::SeedableRng;
use rand::rngs::StdRng;

pub struct Device {
    pub keys: Keyring,
    pub facts: FactSet,
    pub participant: Participant,
    pub now: SystemTime,
    /// Each delivery's generation, status and text.
    pub inbox: Vec<(u64, Status, String)>,
    rng: StdRng,
}

impl Device {
    /// A founder and `writers` further members, who all have the whole log.
    pub fn group(writers: u64, policy: Policy) -> Vec<Self> {
        let (founder, rng) = (keyring(0), &mut StdRng::seed_from_u64(99));
        let founding = Participant::found(&founder, "team", policy, &[], rng).unwrap();
        let group = founding.group();
        let mut devices = vec![Self::new(founder, group, 0)];
        devices.extend((1..=writers).map(|number| Self::new(keyring(number), group, number)));
        let cards: Vec<_> = devices[1..]
            .iter()
            .map(|it| (it.keys.member().clone(), vec![it.keys.card()]))
            .collect();
        devices[0].act(|participant, env| {
            *participant = founding.start(env).unwrap();
            participant.add(env, &cards, Role::Writer).unwrap();
        });
        let log = devices[0].log();
        devices[1..].iter_mut().for_each(|device| device.receive(&log));
        devices
    }

    /// The same with X-Wing keys for every device and kit. Only the first `active` members get a device here.
    pub fn post_quantum_group(writers: u64, active: u64, policy: Policy) -> Vec<Self> {
        let ((founder, cards), rng) = (post_quantum_keyring(0), &mut StdRng::seed_from_u64(99));
        let founding = Participant::found(&founder, "team", policy, &[], rng).unwrap();
        let (group, founding) =
            (founding.group(), founding.with_xwing_cards(cards.into_iter().skip(1)));
        let mut devices = vec![Self::new(founder, group, 0)];
        devices[0].act(|participant, env| *participant = founding.start(env).unwrap());
        let others = devices[0].add_post_quantum(1..=writers);
        devices.extend(
            others.into_iter().zip(1..active).map(|(keys, seed)| Self::new(keys, group, seed)),
        );
        let log = devices[0].log();
        devices[1..].iter_mut().for_each(|device| device.receive(&log));
        devices
    }

    /// Adds the members with these numbers as writers, and returns their keyrings.
    pub fn add_post_quantum(&mut self, numbers: impl IntoIterator<Item = u64>) -> Vec<Keyring> {
        let (keyrings, cards): (Vec<_>, Vec<_>) =
            numbers.into_iter().map(post_quantum_keyring).unzip();
        self.act(|participant, env| participant.state_xwing_cards(env, cards.as_flattened()))
            .unwrap();
        self.add(&keyrings);
        keyrings
    }

    pub fn add(&mut self, keyrings: &[Keyring]) {
        let members: Vec<_> =
            keyrings.iter().map(|it| (it.member().clone(), vec![it.card()])).collect();
        self.act(|participant, env| participant.add(env, &members, Role::Writer)).unwrap();
    }

    /// Gives each device all facts, and has it do its upkeep. Then it does so again.
    pub fn exchange(devices: &mut [Self]) {
        for _ in 0..2 {
            let log: Vec<_> = devices.iter().flat_map(Self::log).collect();
            for device in devices.iter_mut() {
                device.receive(&log);
                device.act(|participant, env| participant.upkeep(env)).unwrap();
            }
        }
    }

    pub fn new(mut keys: Keyring, group: GroupId, seed: u64) -> Self {
        let (mut facts, mut rng) = (FactSet::new(), StdRng::seed_from_u64(1000 + seed));
        let now = SystemTime::UNIX_EPOCH + Duration::from_secs(1_800_000_000);
        let env = &mut Env {
            store: &mut facts,
            keys: &mut keys,
            rng: &mut rng,
            now,
            inbox: &mut |_| Ok(()),
        };
        let participant = Participant::load(env, group).unwrap();
        Self { keys, facts, participant, now, inbox: Vec::new(), rng }
    }

    pub fn act<T>(&mut self, work: impl FnOnce(&mut Participant, &mut Env<'_, FactSet>) -> T) -> T {
        let Self { keys, facts, participant, now, inbox, rng } = self;
        let inbox = &mut |it: Delivery<'_>| {
            let text = String::from_utf8_lossy(it.plaintext.unwrap_or_default()).into_owned();
            inbox.push((it.order.generation.0, it.status(), text));
            Ok(())
        };
        work(participant, &mut Env { store: facts, keys, rng, now: *now, inbox })
    }

    pub fn send(&mut self, texts: &[&str], batching: Batching) {
        self.act(|participant, env| {
            let general = ChannelId::general(participant.group());
            participant
                .enqueue(env, general, texts.iter().map(|text| text.as_bytes()), batching)
                .unwrap();
            participant.flush(env, usize::MAX).unwrap();
        });
    }

    pub fn receive(&mut self, log: &[Vec<u8>]) {
        let new = self.facts.union(log.iter().map(Vec::as_slice));
        self.act(|participant, env| participant.receive(env, &new)).unwrap();
    }

    pub fn log(&self) -> Vec<Vec<u8>> {
        self.facts.after(Place(0)).map(<[u8]>::to_vec).collect()
    }

    pub fn general(&self) -> ChannelEpochState {
        self.participant.reducer().state().channels[0].1
    }

    pub fn context_epoch(&self) -> u64 {
        self.participant.reducer().top_root().unwrap().epoch.0
    }
}

pub fn authority(number: u64) -> SigningKey {
    SigningKey::generate(&mut StdRng::seed_from_u64(number))
}

/// A member's first device, with its card and that of the kit.
fn post_quantum_keyring(number: u64) -> (Keyring, [XWingCard; 2]) {
    let mut keys = keyring(number);
    keys.enable_post_quantum(&mut StdRng::seed_from_u64(5000 + number));
    let cards = [keys.xwing_card().unwrap(), XWingCard::of_kit(&authority(number))];
    (keys, cards)
}

pub fn keyring(number: u64) -> Keyring {
    let rng = &mut StdRng::seed_from_u64(number);
    Keyring::first_device(&format!("m{number}"), &SigningKey::generate(rng), rng)
}
