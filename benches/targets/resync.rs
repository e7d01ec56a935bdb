//! Two logs that differ in 10 scattered entries. All frames after the handshake count, the entries too.

#[allow(dead_code, reason = "shared with ALSP's tests")]
#[path = "../../alsp/tests/alsp/pair.rs"]
mod pair;

use pair::Pair;

use crate::Run;

const DIFFERENT: u64 = 10;

/// A singly sent message.
const FACT_LEN: usize = 485;

pub fn run(run: &mut Run) {
    let (entries, mut pair) = (run.size(1_000_000, 10_000) as u64, Pair::new([true; 2]));
    for _ in 0..100 {
        pair.sides[1].write((0..entries / 100).map(|number| number.to_string()));
    }
    pair.sync(false);
    for (work, thorough) in [
        ("resync a million entries from a bookmark", false),
        ("the same with no memory of the peer", true),
    ] {
        pair.connect([None; 2], thorough);
        for number in 0..DIFFERENT {
            pair.sides[number as usize % 2]
                .slip_in(123 + number * entries / DIFFERENT, &[thorough.into(); FACT_LEN]);
        }
        pair.request();
        pair.pump();
        assert!(pair.sides[0].endpoint.is_settled(pair.id));
        run.table.limit((8, work), pair.bytes() as f64 / 1000.0, 50.0, "KB");
        run.table.limit((8, "its round trips"), pair.round_trips as f64, 5.0, "round trips");
    }
    let held = pair.sides[0].entries();
    assert!(held.len() as u64 == entries + 2 * DIFFERENT && held == pair.sides[1].entries());
}
