//! What it costs to resync two logs of 1,000,000 entries that differ in 10 scattered ones.

#![allow(clippy::unwrap_used, reason = "a benchmark")]

#[allow(dead_code, reason = "shared with the tests")]
#[path = "../tests/alsp/pair.rs"]
mod pair;

use std::time::Instant;

use pair::Pair;

const ENTRIES: u64 = 1_000_000;
const DIFFERENT: u64 = 10;

/// A singly sent message of 256 bytes.
const FACT_LEN: usize = 485;

fn main() {
    let mut pair = Pair::new([true; 2]);
    for _ in 0..100 {
        pair.sides[1].write((0..ENTRIES / 100).map(|number| number.to_string()));
    }
    pair.sync(false);
    println!("| resync | bytes | round trips | time |\n|---|---|---|---|");
    for (way, thorough) in [("from a bookmark", false), ("by comparing", true)] {
        pair.connect([None; 2], thorough);
        for number in 0..DIFFERENT {
            let time = 1234 + number * ENTRIES / DIFFERENT;
            pair.sides[number as usize % 2].slip_in(time, &[thorough.into(); FACT_LEN]);
        }
        let start = Instant::now();
        pair.request();
        pair.pump();
        println!("| {way} | {} | {} | {:.0?} |", pair.bytes(), pair.round_trips, start.elapsed());
        assert!(pair.sides[0].endpoint.is_settled(pair.id));
    }
    let entries = pair.sides[0].entries();
    assert!(entries.len() as u64 == ENTRIES + 2 * DIFFERENT && entries == pair.sides[1].entries());
}
