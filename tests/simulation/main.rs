//! The real engine on a virtual network, clock and disk.
//!
//! `scenario` plays one seed of random events, and `promises` checks the outcome. `cases` and `faults`
//! use the same world for stories that are worth a name.
//!
//! ```text
//! AMPOULE_SEEDS=0..10000 cargo test --release --test simulation seeds
//! AMPOULE_SEEDS=4711 cargo test --test simulation seeds -- --nocapture
//! ```

#![allow(clippy::unwrap_used, clippy::panic, reason = "test support")]

mod bundle;
mod cases;
mod conversations;
mod crowds;
mod dialling;
mod disk;
mod faults;
mod ledger;
mod mallory;
mod membership;
mod network;
mod promises;
mod rogue;
mod scenario;
mod team;
mod transfers;
mod watch;
mod world;

use std::collections::BTreeMap;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Mutex;

use promises::Obligations;
use scenario::Scenario;

const DEFAULT_SEEDS: Range<u64> = 0..200;

/// The largest share of obligations that documented limits may excuse, in a run of at least so many seeds.
const MAX_PERCENT_EXCUSED: f64 = 2.0;
const MIN_SEEDS_FOR_A_SHARE: usize = 100;

/// It stops at the first seed that fails, unless `AMPOULE_KEEP_GOING` is set. A single seed also prints its log.
#[test]
fn seeds_keep_every_promise() {
    let seeds =
        std::env::var("AMPOULE_SEEDS").map_or(DEFAULT_SEEDS, |text| match text.split_once("..") {
            Some((start, end)) => start.parse().unwrap()..end.parse().unwrap(),
            None => text.parse().map(|seed| seed..seed + 1).unwrap(),
        });
    let (count, keeps_going) =
        (seeds.clone().count(), std::env::var_os("AMPOULE_KEEP_GOING").is_some());
    assert!(count > 0);
    let (left, failed) = (Mutex::new(seeds), Mutex::new(BTreeMap::new()));
    let obligations = Mutex::new(Obligations::default());
    let next =
        || left.lock().unwrap().next().filter(|_| keeps_going || failed.lock().unwrap().is_empty());
    let play = |seed| {
        let mut scenario = Scenario::new(seed);
        match catch_unwind(AssertUnwindSafe(|| scenario.play())) {
            Ok(()) => obligations.lock().unwrap().add(&scenario.obligations),
            Err(why) => {
                let why = why
                    .downcast_ref::<String>()
                    .map(String::as_str)
                    .or(why.downcast_ref().copied());
                println!("seed {seed} fails: {}", why.unwrap_or("?"));
                if count == 1 {
                    scenario.world.print_log();
                }
                failed.lock().unwrap().insert(seed, scenario.world.trace.join("\n"));
            }
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().map_or(1, Into::into) {
            scope.spawn(|| std::iter::from_fn(next).for_each(play));
        }
    });
    let obligations = obligations.into_inner().unwrap();
    println!("{obligations}");
    if let Some((seed, trace)) = failed.into_inner().unwrap().pop_first() {
        panic!("{trace}\nreplay it with AMPOULE_SEEDS={seed}");
    }
    assert!(count < MIN_SEEDS_FOR_A_SHARE || obligations.percent_excused() <= MAX_PERCENT_EXCUSED);
}

#[test]
fn a_seed_replays_exactly() {
    let [first, again, other] = [7, 7, 8].map(|seed| {
        let mut scenario = Scenario::new(seed);
        scenario.play();
        (scenario.world.log_of(0, scenario.group), scenario.world.trace)
    });
    assert!(first == again && first.0 != other.0 && first.1 != other.1);
}
