//! How many roots two additions and 60 messages cause among connected devices.
//!
//! Each device is a real participant, 50 to 450 ms from a relay that puts all facts in one order. It acts on the
//! relay's log as that was one delay ago, and its facts arrive one delay later. So that 1,500 of them fit in memory, a
//! device keeps only its keys and local notes, and starts from the relay's store whenever it acts.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use ampoule_amp::{Batching, Env, Keyring, Outgoing, Participant, XWingCard};
use ampoule_journal::{ChannelId, Fact, FactSet, GroupId, Kind, Policy, Role, Store};
use bytes::Bytes;

use rand::rngs::{StdRng, SysRng};
use rand::{RngExt, SeedableRng};
use rand_core::UnwrapErr;
use rayon::prelude::*;

use crate::Run;
use crate::overlay::{LOCAL, Overlay};
use crate::workload::{Member, Result, keyring};

const DAY: u64 = 24 * 60 * 60 * 1000;
const MESSAGES: u64 = 60;

type Entries = Vec<Bytes>;

struct Device {
    keys: Keyring,
    xwing_cards: Vec<XWingCard>,
    local: Option<Vec<u8>>,
    /// In milliseconds, as all times here.
    delay: u64,
    /// Its own facts that the relay does not have yet.
    in_flight: Entries,
}

enum Event {
    /// A device catches up, and adds this one.
    Add(usize),
    Send,
    CatchUp,
    /// So many of a device's facts reach the relay.
    Arrive(usize),
}

struct Network {
    group: GroupId,
    devices: Vec<Device>,
    /// It has no seat, and keeps the indexes that a participant needs.
    relay: Member,
    /// By the relay's time and then the order of planning, each with its device.
    events: BTreeMap<(u64, usize), (usize, Event)>,
    planned: usize,
}

pub fn run(run: &mut Run) {
    for size in [30, run.size(1_500, 70)] {
        let work = format!("two additions and 60 messages among {size} connected devices");
        run.table.limit((14, &work), roots_written(size).unwrap() as f64, 4.0, "roots");
    }
}

fn roots_written(size: usize) -> Result<usize> {
    let mut rng = StdRng::seed_from_u64(1);
    let mut network = Network::found(size, &mut rng)?;
    network.settle()?;

    // It is a day later, so every device will acknowledge the next root.
    let (start, before) = (2 * DAY, network.count(Kind::ROOT));
    network.plan(start, 0, Event::Add(size));
    network.plan(start + 1000, 0, Event::Add(size + 1));
    for number in 0..MESSAGES {
        let sender = rng.random_range(0..size);
        network.plan(start - 1000, sender, Event::CatchUp);
        network.plan(start + 1000 + 500 * number, sender, Event::Send);
    }
    network.settle()?;

    assert_eq!(network.count(Kind::MESSAGE) as u64, MESSAGES);
    let roots = network.count(Kind::ROOT);
    let has_all = |it: &Device| it.keys.roots(network.group).count() >= roots - 1;
    assert!(network.devices[..size].iter().all(has_all));
    Ok(roots - before)
}

impl Network {
    /// A group of `size` devices, with two more outside it.
    fn found(size: usize, rng: &mut StdRng) -> Result<Self> {
        let device = |number| {
            let (xwing_cards, keys) = keyring(&format!("m{number}"));
            Device {
                keys,
                xwing_cards,
                local: None,
                delay: rng.random_range(50..=450),
                in_flight: Vec::new(),
            }
        };
        let mut devices: Vec<_> = (0..size + 2).map(device).collect();
        let cards: Vec<_> = devices[1..size].iter().map(Device::cards).collect();
        let xwing_cards: Vec<_> =
            devices[..size].iter().flat_map(|it| it.xwing_cards.clone()).collect();
        let founding = Participant::found(&devices[0].keys, "g", Policy::default(), &[], rng)?;
        let (group, mut store) = (founding.group(), FactSet::new());
        devices[0].with_env(&mut store, 0, |env| {
            let mut founder = founding.start(env)?;
            founder.state_xwing_cards(env, &xwing_cards)?;
            founder.add(env, &cards, Role::Writer)?;
            founder.save(env.store)
        })?;
        devices[0].local = store.note(LOCAL)?;
        devices[0].in_flight =
            store.after(Default::default()).map(Bytes::copy_from_slice).collect();
        let arrival = Event::Arrive(devices[0].in_flight.len());
        let relay = Member::new(keyring("relay").1, group, crate::workload::Text::new(0)?)?;
        let mut network = Self { group, devices, relay, events: BTreeMap::new(), planned: 0 };
        network.plan(1000, 0, arrival);
        Ok(network)
    }

    /// Has something happen on a device at the true time `at`.
    fn plan(&mut self, at: u64, device: usize, event: Event) {
        let delay = self.devices[device].delay;
        let at = if matches!(event, Event::Arrive(_)) { at + delay } else { at - delay };
        self.planned += 1;
        self.events.insert((at, self.planned), (device, event));
    }

    fn settle(&mut self) -> Result {
        while let Some(((now, _), (device, event))) = self.events.pop_first() {
            let (group, newcomer) = match event {
                Event::Arrive(count) => {
                    self.arrive(now, device, count)?;
                    continue;
                }
                Event::Add(newcomer) => (
                    self.group,
                    Some((
                        self.devices[newcomer].cards(),
                        self.devices[newcomer].xwing_cards.clone(),
                    )),
                ),
                Event::Send | Event::CatchUp => (self.group, None),
            };
            self.relay.participant.save(&mut self.relay.facts)?;
            let count =
                self.devices[device].act(group, &self.relay.facts, now, &[], |it, env| {
                    if let Some((cards, xwing_cards)) = newcomer {
                        it.state_xwing_cards(env, &xwing_cards)?;
                        it.add(env, &[cards], Role::Writer)?;
                    } else if matches!(event, Event::Send) {
                        let message =
                            Outgoing { id: it.draw_ids(1, env.rng)[0], plaintext: b"hello" };
                        it.seal(env, ChannelId::general(group), &[message], Batching::Together)?;
                    }
                    Ok(())
                })?;
            self.upload(now, device, count);
        }
        Ok(())
    }

    /// Stores a device's next facts. If they end in a root, every other device answers it.
    fn arrive(&mut self, now: u64, author: usize, count: usize) -> Result {
        let mut entries: Entries = self.devices[author].in_flight.drain(..count).collect();
        let start = entries.iter().rposition(|it| kind(it) == Kind::GRANT).map_or(0, |at| at + 1);
        let rest = entries.split_off(start);
        self.merge(&entries)?;
        if rest.iter().any(|entry| kind(entry) == Kind::ROOT) {
            self.relay.participant.save(&mut self.relay.facts)?;
            let Self { group, devices, relay: Member { facts: store, .. }, .. } = self;
            let others = devices.par_iter_mut().enumerate().filter(|(number, _)| *number != author);
            let answers: Result<Vec<_>> = others
                .map(|(number, it)| Ok((number, it.act(*group, store, now, &rest, |_, _| Ok(()))?)))
                .collect();
            answers?.into_iter().for_each(|(device, count)| self.upload(now, device, count));
        }
        self.merge(&rest)
    }

    /// Sends off the facts that a device wrote when it saw the relay's log as of `now`.
    fn upload(&mut self, now: u64, device: usize, count: usize) {
        if count > 0 {
            self.plan(now + self.devices[device].delay, device, Event::Arrive(count));
        }
    }

    fn merge(&mut self, entries: &[Bytes]) -> Result {
        self.relay.receive(entries)?;
        assert_eq!(self.relay.participant.take_notices(), []);
        Ok(())
    }

    fn count(&self, wanted: Kind) -> usize {
        self.relay.facts.after(Default::default()).filter(|entry| kind(entry) == wanted).count()
    }
}

impl Device {
    /// Starts from `relay`, takes `new`, does its upkeep and then `work`. Returns how many facts it wrote.
    fn act(
        &mut self,
        group: GroupId,
        relay: &FactSet,
        now: u64,
        new: &[Bytes],
        work: impl FnOnce(&mut Participant, &mut Env<'_, Overlay<'_>>) -> Result,
    ) -> Result<usize> {
        let (mut store, own) = (Overlay::new(relay, self.local.take()), self.in_flight.clone());
        self.with_env(&mut store, now, |env| {
            let mut participant = Participant::load(env, group)?;
            let (own, new) = (env.store.place(&own), env.store.place(new));
            participant.replay(env, &own)?;
            participant.receive(env, &new)?;
            participant.note_catch_up(env.now);
            participant.upkeep(env)?;
            work(&mut participant, env)?;
            participant.save(env.store)
        })?;
        self.local = store.note(LOCAL)?;
        self.in_flight.extend(store.added(own.len() + new.len()));
        Ok(self.in_flight.len() - own.len())
    }

    fn with_env<S, T>(
        &mut self,
        store: &mut S,
        now: u64,
        work: impl FnOnce(&mut Env<'_, S>) -> T,
    ) -> T {
        let now = SystemTime::UNIX_EPOCH + Duration::from_millis(now);
        let (keys, rng) = (&mut self.keys, &mut UnwrapErr(SysRng));
        work(&mut Env { store, keys, rng, now, inbox: &mut |_| Ok(()) })
    }

    fn cards(&self) -> (ampoule_journal::MemberCard, Vec<ampoule_journal::DeviceCard>) {
        (self.keys.member().clone(), vec![self.keys.card()])
    }
}

fn kind(entry: &[u8]) -> Kind {
    Fact::decode(entry).unwrap().kind
}
