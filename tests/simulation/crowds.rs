//! Large groups of connected devices, each at its own distance from the relay, and what a change costs them.

use std::collections::BTreeSet;

use ampoule::{Policy, Role};
use ampoule_journal::{Fact, Kind};
use rand::RngExt;

use crate::team::Team;
use crate::world::{DAY, World};

/// Above this many seats a device acknowledges at most once a day.
const LARGE_GROUP: usize = 64;

/// What a wrap to a seat and one to its member's recovery key take in a root.
const ROOT_LEN_PER_MEMBER: usize = 151 + 117;

/// What a wrap of the group secret takes, and an X-Wing card.
const SECRET_WRAP_LEN: usize = 1200;
const XWING_CARD_LEN: usize = 1344;
/// More than a fact with one X-Wing key takes.
const XWING_KEY_FACT_LEN: usize = 1400;

/// More than any acknowledgement or fact with one short message takes, and most other facts.
const SMALL_FACT_LEN: usize = 330;
/// What its envelope and padding add to a short message.
const ENVELOPE_LEN: usize = 120;
/// More than a sighting takes.
const SIGHTING_LEN: usize = 400;

/// A group in which every device stays connected. Two more devices are in the organisation.
struct Crowd {
    team: Team,
    size: usize,
    /// How many entries of the founder's log have been accounted for.
    counted: usize,
    sent: usize,
    /// The devices that have sent since then.
    senders: BTreeSet<usize>,
    /// How many X-Wing keys the last change has brought. The next root wraps its secret to them.
    unwrapped: usize,
}

/// What a change has added to the log.
#[derive(Debug)]
struct Cost {
    roots: usize,
    acknowledgements: usize,
    sightings: usize,
    messages: usize,
    /// The bytes of `group-secret` facts, counted in wraps, and the X-Wing keys and cards.
    secret_wraps: usize,
    xwing_keys: usize,
    /// How many devices have sent messages.
    senders: usize,
    /// Facts of all other kinds than those of X-Wing, and their bytes.
    facts: usize,
    bytes: usize,
}

impl Crowd {
    fn new(size: usize, seed: u64) -> Self {
        let mut world = World::new(seed);
        let names: Vec<_> = (0..size + 2).map(|member| format!("m{member}")).collect();
        for name in &names {
            world.join(name);
        }
        world.sync(0);
        let group =
            world.command(0, |tx| tx.membership().create_group("g", Policy::default())).unwrap().id;
        world.command(0, |tx| tx.membership().add(group, &names[1..2], Role::Admin)).unwrap();
        world.command(0, |tx| tx.membership().add(group, &names[2..size], Role::Writer)).unwrap();
        for phone in 0..size + 2 {
            let latency = world.rng.random_range(50..=450);
            world.network.latencies.insert(phone, latency);
        }
        let mut crowd = Self {
            team: Team { world, group },
            size,
            counted: 0,
            sent: 0,
            senders: BTreeSet::new(),
            unwrapped: size,
        };
        crowd.next_day();
        crowd
    }

    fn next_day(&mut self) {
        self.team.world.converge();
        self.team.world.wait(DAY);
        self.team.world.converge();
        self.cost();
    }

    /// Has devices from `0..senders` send two messages a second.
    fn chat(&mut self, count: usize, senders: usize) {
        for _ in 0..count {
            let sender = self.team.world.rng.random_range(0..senders);
            self.team.queue(sender, &[format!("text {}", self.sent)]);
            self.sent += 1;
            self.senders.insert(sender);
            self.team.world.run(500);
        }
    }

    /// Two members are added a second apart, and then 60 messages are sent in 30 s.
    fn add_two_and_chat(&mut self, admins: [usize; 2]) -> Cost {
        self.team.add(admins[0], &format!("m{}", self.size), Role::Writer);
        self.team.world.run(1000);
        self.team.add(admins[1], &format!("m{}", self.size + 1), Role::Writer);
        self.chat(60, self.size);
        self.cost()
    }

    /// What has been written since the last call, once all is calm.
    fn cost(&mut self) -> Cost {
        self.team.world.converge();
        let log = self.team.world.log_of(0, self.team.group);
        let new = &log[std::mem::replace(&mut self.counted, log.len())..];
        let count = |kind| new.iter().filter(|it| Fact::decode(it).unwrap().kind == kind).count();
        let of = |kind| {
            let found: Vec<_> =
                new.iter().filter(|it| Fact::decode(it).unwrap().kind == kind).collect();
            (found.len(), found.iter().map(|it| it.len()).sum::<usize>())
        };
        let [secrets, cards, keys] =
            [Kind::GROUP_SECRET, Kind::XWING_CARDS, Kind::XWING_KEY].map(of);
        assert!(keys.1 <= keys.0 * XWING_KEY_FACT_LEN, "{keys:?}");
        let (secret_wraps, xwing_keys) =
            (secrets.1.div_ceil(SECRET_WRAP_LEN), keys.0 + cards.1.div_ceil(XWING_CARD_LEN));
        let facts = new.len() - secrets.0 - cards.0 - keys.0;
        let bytes = new.iter().map(Vec::len).sum::<usize>() - secrets.1 - cards.1 - keys.1;
        let [roots, acknowledgements, sightings, messages] =
            [Kind::ROOT, Kind::ACK, Kind::SIGHTING, Kind::MESSAGE].map(count);
        let senders = std::mem::take(&mut self.senders).len();
        Cost {
            roots,
            acknowledgements,
            sightings,
            messages,
            secret_wraps,
            xwing_keys,
            senders,
            facts,
            bytes,
        }
    }

    /// A change may cost `roots` roots, `rounds` acknowledgements from each device, a sighting of the published
    /// directory from each sender, `others` small facts, and `keys` X-Wing keys. In a large group a root brings no new
    /// group secret unless every seat may replace its key, and otherwise only wraps to keys that are new.
    #[track_caller]
    fn assert_within(
        &mut self,
        change: &str,
        cost: &Cost,
        [roots, rounds, others, keys]: [usize; 4],
    ) {
        println!("{change} among {} devices: {cost:?}", self.size);
        let seats = self.size + 2;
        // Each root brings its facts of wraps, and a checkpoint from each of a few senders that race.
        let rest = others + roots * (1 + 2 * seats.div_ceil(160) + 4);
        let bytes = (cost.acknowledgements + rest) * SMALL_FACT_LEN
            + cost.messages * ENVELOPE_LEN
            + cost.sightings * SIGHTING_LEN
            + roots * seats * ROOT_LEN_PER_MEMBER;
        assert!(cost.roots <= roots && cost.acknowledgements <= rounds * seats + 4, "{cost:?}");
        let has_new_secrets = self.size <= LARGE_GROUP || keys >= self.size;
        let wraps =
            if has_new_secrets { roots * (2 * seats + 2) } else { self.unwrapped + roots * 3 };
        assert!(cost.secret_wraps <= wraps && cost.xwing_keys <= keys, "{cost:?}");
        self.unwrapped = cost.xwing_keys;
        assert!(cost.sightings <= cost.senders, "{cost:?}");
        let is_within = cost.facts - cost.acknowledgements - cost.sightings <= rest;
        assert!(is_within && cost.bytes <= bytes, "{cost:?}: {rest}, {bytes}");
    }

    #[track_caller]
    fn assert_all_read_all(&mut self, devices: usize) {
        let state = self.team.status(0).state_hash;
        for phone in 0..devices {
            let outcome = (self.team.texts(phone).len(), self.team.status(phone).state_hash);
            assert_eq!(outcome, (self.sent, state.clone()), "on device {phone}");
        }
    }
}

fn changes_stay_within_their_budgets(size: usize) {
    let mut crowd = Crowd::new(size, 1);
    let cost = crowd.add_two_and_chat([0, 0]);
    crowd.assert_within("two additions and 60 messages", &cost, [4, 2, 60 + 8, 7]);
    crowd.assert_all_read_all(size);

    // The devices of a large group have acknowledged today already.
    let rounds = usize::from(size <= LARGE_GROUP);
    let staying = size - 1;
    crowd.team.remove(0, &format!("m{staying}"));
    crowd.chat(10, staying);
    let cost = crowd.cost();
    crowd.assert_within("a removal and 10 messages", &cost, [3, 3 * rounds, 10 + 4, 0]);

    crowd.team.world.command(0, |tx| tx.membership().rekey(crowd.team.group, true)).unwrap();
    let cost = crowd.cost();
    crowd.assert_within("a compromise", &cost, [1, 1, 20, size + 2]);
    assert_eq!(cost.acknowledgements, size + 1);

    // The first sender after a compromise wraps a new group secret to the new X-Wing keys.
    crowd.next_day();
    crowd.chat(1, staying);
    let cost = crowd.cost();
    crowd.assert_within("a message after that", &cost, [1, 1, 1 + 4, size]);

    crowd.chat(10, staying);
    let cost = crowd.cost();
    crowd.assert_within("10 messages", &cost, [0, 0, 10 + 4, 0]);
    crowd.assert_all_read_all(staying);
}

#[test]
fn changes_among_30_devices_stay_within_their_budgets() {
    changes_stay_within_their_budgets(30);
}

/// `AMPOULE_CROWD` gives another size.
#[test]
fn changes_in_a_large_group_stay_within_their_budgets() {
    let size = std::env::var("AMPOULE_CROWD").map(|size| size.parse().unwrap());
    changes_stay_within_their_budgets(size.unwrap_or(LARGE_GROUP + 6));
}

#[test]
fn additions_by_two_admins_start_no_storm_of_roots() {
    for seed in 2..5 {
        let mut crowd = Crowd::new(30, seed);
        let cost = crowd.add_two_and_chat([0, 1]);
        crowd.assert_within("two admins' additions and 60 messages", &cost, [4, 4, 60 + 8, 7]);
        crowd.assert_all_read_all(30);
    }
}
