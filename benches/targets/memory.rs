//! The targets that are measured in memory. Rounds alternate with the peers', and the best counts.

use std::time::SystemTime;

use ampoule_journal::{Cause, Fact, Kind, Policy};
use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;

use crate::table::Goal::{Faster, Within};
use crate::workload::{Crowd, Replica, Text, timed};
use crate::{LEN, Run};

/// Ten senders and a reader.
const MEMBERS: usize = 11;

pub fn crowd(members: usize) -> Crowd {
    Crowd::new(members, Policy::default(), LEN).unwrap()
}

/// Catching up, sealing, opening, reducing and the bytes added, on one thread.
pub fn ratchet(run: &mut Run) {
    // Five roots' worth, with their bumps.
    let (backlog, count) = (run.size(100_000, 2_000), run.size(20_480, 128));
    let mut talked = crowd(MEMBERS);
    talked.converse(backlog).unwrap();
    let (mut disordered, mut shuffled) = (talked.log.clone(), f64::MAX);
    disordered.shuffle(&mut StdRng::seed_from_u64(1));
    let padded = Text::new(LEN).unwrap().write(SystemTime::now()).len() as f64;
    let one_thread = rayon::ThreadPoolBuilder::new().num_threads(1).build().unwrap();
    let (mut catch_up, mut times, mut added) = (f64::MAX, [[f64::MAX; 2]; 2], [0.0; 2]);
    for _ in 0..run.rounds() {
        run.peers.exchange(count);
        one_thread.install(|| {
            let mut reader = talked.reader().unwrap();
            catch_up = catch_up
                .min(timed(|| reader.receive(&talked.log)).unwrap().as_secs_f64() / backlog as f64);
            reader.expect(backlog).unwrap();
            let mut reader = talked.reader().unwrap();
            shuffled = shuffled.min(
                timed(|| reader.receive_shuffled(&disordered)).unwrap().as_secs_f64()
                    / backlog as f64,
            );
            reader.expect(backlog).unwrap();
            for (way, batch) in [64, 1].into_iter().enumerate() {
                let mut crowd = crowd(MEMBERS);
                let mut reader = crowd.reader().unwrap();
                reader.receive(&crowd.log).unwrap();
                let taken = crowd.exchange(&mut reader, count, batch).unwrap();
                times[way] = [0, 1]
                    .map(|side| times[way][side].min(taken[side].as_secs_f64() / count as f64));
                let facts = crowd
                    .log
                    .iter()
                    .filter(|entry| Fact::decode(entry).unwrap().kind == Kind::MESSAGE);
                added[way] =
                    facts.map(|entry| entry.len()).sum::<usize>() as f64 / count as f64 - padded;
            }
        });
    }
    let [small, large] = one_more_fact(run);
    let Run { table, peers, floors, .. } = run;
    let ([seal, open], [[batched, _], [live_seal, live_open]]) = (peers.fastest(), times);
    let least = floors.hash + floors.cipher;
    table.compare(
        (1, "catch up on a backlog, for each message"),
        catch_up,
        open,
        Some(least),
        Faster(20.0),
    );
    table.compare((1, "the same, shuffled"), shuffled, open, Some(least), Faster(5.0));
    let share = floors.hash * (padded + added[0]) / (padded + added[1])
        + floors.cipher
        + floors.sign / 64.0;
    table.compare((2, "seal, 64 at a time"), batched, seal, Some(share), Faster(8.0));
    table.compare(
        (3, "seal one live message"),
        live_seal,
        seal,
        Some(least + floors.sign),
        Faster(1.3),
    );
    table.compare(
        (3, "open one live message"),
        live_open,
        open,
        Some(least + floors.verify),
        Faster(1.05),
    );
    table.compare(
        (5, "reduce one more fact after a million"),
        large,
        ("after 1,000", small),
        Some(floors.hash + floors.verify),
        Within(1.5),
    );
    table.limit((9, "added to a message, singly sent"), added[1], 240.0, "bytes");
    table.limit((9, "added to a message, 64 at a time"), added[0], 60.0, "bytes");
}

/// Removing a member, on all cores. Each round has a new group, as mls-rs's does.
pub fn removal(run: &mut Run) {
    let (members, mut own, mut peer) = (run.size(1_000, 80), [f64::MAX; 2], [f64::MAX; 2]);
    for _ in 0..run.rounds() {
        let (theirs, ours) = (run.peers.removal(members), remove_one(&mut crowd(members)));
        (peer, own) =
            ([0, 1].map(|at| peer[at].min(theirs[at])), [0, 1].map(|at| own[at].min(ours[at])));
    }
    let cores = std::thread::available_parallelism().unwrap().get();
    let Run { table, floors, .. } = run;
    let wraps = floors.wrap * (2 * members) as f64 / cores as f64;
    table.compare(
        (10, "remove one of 1,000 members and rekey"),
        own[0],
        ("mls-rs", peer[0]),
        Some(wraps),
        Within(1.2),
    );
    table.compare(
        (10, "read that"),
        own[1],
        ("mls-rs", peer[1]),
        Some(floors.wrap + floors.verify),
        Within(1.0),
    );
}

/// The seconds to remove the last member and write a root, and the seconds that the reader takes for that.
pub fn remove_one(crowd: &mut Crowd) -> [f64; 2] {
    let (mut reader, gone) =
        (crowd.reader().unwrap(), crowd.others.pop().unwrap().member().authority);
    reader.receive(&crowd.log).unwrap();
    let start = crowd.log.len();
    let write = crowd.turn(0, |admin| {
        timed(|| {
            admin.act(|it, env| it.remove(env, gone).and_then(|()| it.rekey(env, Cause::Routine)))
        })
    });
    let read = timed(|| reader.receive(&crowd.log[start..]));
    assert_eq!(
        reader.participant.reducer().roster().live_seats().count(),
        crowd.senders.len() + crowd.others.len()
    );
    crowd.exchange(&mut reader, 1, 1).unwrap();
    [write, read].map(|time| time.unwrap().as_secs_f64())
}

/// Each further fact is merged alone, so this includes its signature check.
fn one_more_fact(run: &Run) -> [f64; 2] {
    const FURTHER: usize = 40;
    let (lens, mut crowd) = ([1_000, run.size(1_000_000, 2_000)], crowd(2));
    crowd.converse(lens[1] + run.rounds() * FURTHER).unwrap();
    let mut replicas = lens.map(|len| {
        let mut replica = Replica::new(crowd.group);
        replica.merge(&crowd.log[..len]).map(|()| (replica, len, f64::MAX)).unwrap()
    });
    for round in 0..run.rounds() {
        for (replica, len, best) in &mut replicas {
            let facts = &crowd.log[*len + round * FURTHER..][..FURTHER];
            *best = best.min(
                timed(|| facts.chunks(1).try_for_each(|it| replica.merge(it)))
                    .unwrap()
                    .as_secs_f64(),
            );
        }
    }
    replicas.map(|(.., best)| best / FURTHER as f64)
}
