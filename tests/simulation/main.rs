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
mod disk;
mod faults;
mod ledger;
mod mallory;
mod promises;
mod rogue;
mod scenario;
mod team;
mod world;

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Mutex;

use scenario::Scenario;

const DEFAULT_SEEDS: Range<u64> = 0..200;

#[test]
fn seeds_keep_every_promise() {
    let seeds =
        std::env::var("AMPOULE_SEEDS").map_or(DEFAULT_SEEDS, |text| match text.split_once("..") {
            Some((start, end)) => start.parse().unwrap()..end.parse().unwrap(),
            None => text.parse().map(|seed| seed..seed + 1).unwrap(),
        });
    assert!(!seeds.is_empty());
    let (left, failed) = (Mutex::new(seeds), Mutex::new(None));
    let next = || left.lock().unwrap().next().filter(|_| failed.lock().unwrap().is_none());
    let play = |seed| {
        let mut scenario = Scenario::new(seed);
        if catch_unwind(AssertUnwindSafe(|| scenario.play())).is_err() {
            failed.lock().unwrap().get_or_insert((seed, scenario.world.trace.join("\n")));
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().map_or(1, Into::into) {
            scope.spawn(|| std::iter::from_fn(next).for_each(play));
        }
    });
    if let Some((seed, trace)) = failed.into_inner().unwrap() {
        panic!("{trace}\nseed {seed} fails; replay it with AMPOULE_SEEDS={seed}");
    }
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
