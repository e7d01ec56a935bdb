//! What large post-quantum groups cost: a month in the life of one, and single steps at three sizes.
//!
//! In that month each device is a real participant that syncs once a day. So that 1,500 of them fit in memory, a device
//! keeps only its keys and its local note, and starts each day from the admin's store as it was the evening before.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::time::{Duration, SystemTime};

use ampoule_amp::{Batching, Delivery, Env, Keyring, Outgoing, Participant};
use ampoule_journal::{
    Cause, ChannelId, Fact, FactSet, GroupId, Kind, Place, Policy, Role, SigningKey, Store,
};
use bytes::Bytes;
use rand::rngs::SysRng;
use rand_core::UnwrapErr;
use rayon::prelude::*;

use crate::Run;
use crate::chart::{digits, time};
use crate::memory::crowd;
use crate::overlay::{LOCAL, Overlay};
use crate::workload::{Result, keyring, place, timed};

/// The days before those that count, in which each device publishes its first key. The 30 after them have one new group
/// secret, and one new X-Wing key of each device.
const WARM_UP: u64 = 7;
const DAYS: u64 = 30;
const CHANGES_PER_WEEK: u64 = 10;

/// How many devices send on each day, and how many messages each.
const SENDERS: usize = 10;
const MESSAGES: usize = 20;

struct Device {
    keys: Keyring,
    local: Option<Vec<u8>>,
}

struct Group {
    admin: Participant,
    admins_keys: Keyring,
    store: FactSet,
    /// The devices of each other member, the longest in the group first.
    members: Vec<Vec<Device>>,
    added: usize,
    read: usize,
}

pub fn run(run: &mut Run) {
    let members = run.size(1_000, 50);
    let weekly = month(members).unwrap();
    let work =
        format!("a week of {members} members with {} devices, besides messages", members * 3 / 2);
    run.table.limit((15, &work), weekly.values().sum(), 13.0, "MB");
    let parts: Vec<_> =
        weekly.iter().map(|(kind, size)| format!("{kind} {}", digits(*size))).collect();
    let table = &mut format!("\nThat week in MB: {}.\n\n", parts.join(", "));
    table.push_str("| members | a newcomer's download | its time | a root | writing it | a root with a new secret | writing it | a sender's check of it |\n");
    table.push_str("|---|---|---|---|---|---|---|---|\n");
    for members in if run.is_full { &[100, 1_000, 10_000][..] } else { &[70] } {
        writeln!(table, "| {members} | {} |", steps(*members).unwrap().join(" | ")).unwrap();
    }
    run.table.appendix += table;
}

/// The megabytes of each kind of fact but messages, for a week.
fn month(members: usize) -> Result<BTreeMap<String, f64>> {
    let (mut group, mut start) = (Group::found()?, Place(0));
    for day in 0..WARM_UP + DAYS {
        if day == WARM_UP {
            start = group.store.head();
        }
        group.save()?;
        let evening = group.store.clone();
        if day == 0 {
            group.add(day, members - 1)?;
        }
        for _ in day * CHANGES_PER_WEEK / 7..(day + 1) * CHANGES_PER_WEEK / 7 {
            group.add(day, 1)?;
            let gone = group.members.remove(0)[0].keys.member().authority;
            group.act(day, |it, env| {
                it.remove(env, gone).and_then(|()| it.rekey(env, Cause::Routine))
            })?;
        }
        group.sync_all(day, &evening)?;
    }
    assert_eq!(group.read, (WARM_UP + DAYS) as usize * SENDERS * MESSAGES);
    let mut weekly = BTreeMap::new();
    for entry in group.store.after(start) {
        let kind = Fact::decode(entry)?.kind;
        if kind != Kind::MESSAGE {
            *weekly.entry(kind.to_string()).or_default() +=
                entry.len() as f64 / 1e6 * 7.0 / DAYS as f64;
        }
    }
    assert!(weekly.contains_key("xwing-key") && weekly.contains_key("group-secret"));
    Ok(weekly)
}

/// The sizes and times of the steps that grow with a group, whose members have one device each.
fn steps(members: usize) -> Result<Vec<String>> {
    let size = |entries: &[Bytes]| {
        format!("{} MB", digits(entries.iter().map(Bytes::len).sum::<usize>() as f64 / 1e6))
    };
    let (one_core, mut crowd) =
        (rayon::ThreadPoolBuilder::new().num_threads(1).build().unwrap(), crowd(members));
    crowd.turn(1, |_| Ok(()))?;
    one_core.install(|| {
        let mut reader = crowd.reader()?;
        let mut cells =
            vec![size(&crowd.log), time(timed(|| reader.receive(&crowd.log))?.as_secs_f64())];
        for cause in [Cause::Routine, Cause::Compromised] {
            let start = crowd.log.len();
            let taken =
                crowd.turn(0, |admin| timed(|| admin.act(|it, env| it.rekey(env, cause))))?;
            cells.extend([size(&crowd.log[start..]), time(taken.as_secs_f64())]);
        }
        let top = crowd.senders[0].participant.reducer().top_root();
        let checked = crowd.turn(1, |sender| timed(|| sender.seal(1, Batching::Together)))?;
        assert_eq!(crowd.senders[1].participant.reducer().top_root(), top);
        cells.push(time(checked.as_secs_f64()));
        Ok(cells)
    })
}

impl Group {
    fn found() -> Result<Self> {
        let ((cards, mut admins_keys), mut store) = (keyring("admin"), FactSet::new());
        let founding =
            Participant::found(&admins_keys, "g", Policy::default(), &[], &mut UnwrapErr(SysRng))?;
        let admin = with_env((&mut store, &mut admins_keys), 0, &mut 0, |env| {
            founding.with_xwing_cards(cards).start(env)
        })?;
        Ok(Self { admin, admins_keys, store, members: Vec::new(), added: 0, read: 0 })
    }

    /// Adds members under one root. Every second one has two devices.
    fn add(&mut self, day: u64, count: usize) -> Result {
        let (rng, mut cards, mut members) = (&mut UnwrapErr(SysRng), Vec::new(), Vec::new());
        for number in self.added..self.added + count {
            let (own, first) = keyring(&format!("m{number}"));
            let second = (number % 2 == 0).then(|| {
                let key = SigningKey::generate(rng);
                let mut second =
                    Keyring::new(first.member().clone(), first.certify(key.public()), key, rng);
                second.enable_post_quantum(rng);
                second
            });
            cards.extend(own.into_iter().chain(second.as_ref().and_then(Keyring::xwing_card)));
            let devices: Vec<_> = [first]
                .into_iter()
                .chain(second)
                .map(|keys| Device { keys, local: None })
                .collect();
            members.push((
                devices[0].keys.member().clone(),
                devices.iter().map(|it| it.keys.card()).collect(),
            ));
            self.members.push(devices);
        }
        self.added += count;
        self.act(day, |it, env| {
            it.state_xwing_cards(env, &cards).and_then(|()| it.add(env, &members, Role::Writer))
        })
    }

    /// Each device takes the day's changes, does its upkeep and perhaps sends. The admin then takes what they wrote.
    fn sync_all(&mut self, day: u64, evening: &FactSet) -> Result {
        let changes: Vec<_> =
            self.store.after(evening.head()).map(Bytes::copy_from_slice).collect();
        let (group, devices) =
            (self.admin.group(), Vec::from_iter(self.members.iter_mut().flatten()));
        let count = devices.len();
        let sends = |number: usize| (number + day as usize * SENDERS) % count < SENDERS;
        let written = devices
            .into_par_iter()
            .enumerate()
            .map(|(number, it)| it.sync((group, day), evening, &changes, sends(number)));
        let written = written.collect::<Result<Vec<_>>>()?.concat();
        let placed = place(&mut self.store, &written);
        self.act(day, |it, env| it.receive(env, &placed).and_then(|()| it.upkeep(env)))?;
        assert_eq!(self.admin.take_notices(), []);
        Ok(())
    }

    fn act(
        &mut self,
        day: u64,
        work: impl FnOnce(&mut Participant, &mut Env<'_, FactSet>) -> Result,
    ) -> Result {
        with_env((&mut self.store, &mut self.admins_keys), day, &mut self.read, |env| {
            work(&mut self.admin, env)
        })
    }

    fn save(&mut self) -> Result {
        self.admin.save(&mut self.store)
    }
}

impl Device {
    /// Returns the facts that it writes.
    fn sync(
        &mut self,
        (group, day): (GroupId, u64),
        base: &FactSet,
        changes: &[Bytes],
        sends: bool,
    ) -> Result<Vec<Bytes>> {
        let mut store = Overlay::new(base, self.local.take());
        let placed = store.place(changes);
        with_env((&mut store, &mut self.keys), day, &mut 0, |env| {
            let mut participant = Participant::load(env, group)?;
            participant.receive(env, &placed)?;
            participant.note_catch_up(env.now);
            participant.upkeep(env)?;
            let top = participant.reducer().top_root();
            assert!(env.keys.roots(group).any(|(rank, _)| Some(rank) == top));
            let ids = participant.draw_ids(if sends { MESSAGES } else { 0 }, env.rng);
            let messages: Vec<_> =
                ids.into_iter().map(|id| Outgoing { id, plaintext: b"hello" }).collect();
            participant.seal(env, ChannelId::general(group), &messages, Batching::OneByOne)?;
            participant.save(env.store)
        })?;
        self.local = store.note(LOCAL)?;
        Ok(store.added(changes.len()))
    }
}

/// `read` counts the messages that open under post-quantum roots.
fn with_env<S, T>(
    (store, keys): (&mut S, &mut Keyring),
    day: u64,
    read: &mut usize,
    work: impl FnOnce(&mut Env<'_, S>) -> T,
) -> T {
    let now = SystemTime::UNIX_EPOCH + Duration::from_secs((21_000 + day) * 24 * 60 * 60);
    let inbox = &mut |it: Delivery<'_>| {
        *read += usize::from(it.plaintext.is_some() && it.is_post_quantum);
        Ok(())
    };
    work(&mut Env { store, keys, rng: &mut UnwrapErr(SysRng), now, inbox })
}
