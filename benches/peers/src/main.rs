//! Runs the same work on Ampoule and on its peers, and prints the ratios.
//!
//! Every time is the best of five rounds on one thread, and every plaintext is checked.

mod peers;
#[path = "../../engine/workload.rs"]
mod workload;

use std::time::{Duration, Instant};

use ampoule_amp::Batching;
use ampoule_journal::{Fact, Kind, Policy};

use workload::{Crowd, MESSAGE, Replica};

const ROUNDS: usize = 5;
const SENDERS: usize = 10;
const CATCH_UP: usize = 100_000;

/// How many messages a round of the other work has: five roots' worth, with their bumps.
const MESSAGES: usize = 20_480;

fn main() {
    println!("| peer | seal | open | bytes added |\n|---|---|---|---|");
    let (mut peer_seal, mut peer_open) = (f64::MAX, f64::MAX);
    for (name, peer) in peers::PEERS {
        let runs: Vec<_> = (0..ROUNDS).map(|_| peer(SENDERS, MESSAGES)).collect();
        let seal = each(runs.iter().map(|run| run.seal), MESSAGES);
        let open = each(runs.iter().map(|run| run.open), MESSAGES);
        println!(
            "| {name} | {seal:.1} µs | {open:.1} µs | {} |",
            runs[0].bytes / MESSAGES - MESSAGE.len()
        );
        (peer_seal, peer_open) = (peer_seal.min(seal), peer_open.min(open));
    }

    println!("\n| work | Ampoule | against the fastest peer |\n|---|---|---|");
    let row =
        |work: &str, own: f64, peer: f64| println!("| {work} | {own:.2} µs | {:.2}× |", peer / own);
    row("catch up on 100,000 singly sent messages", catch_up(), peer_open);
    let (batched, single) = (exchange(64), exchange(1));
    row("seal, 64 at a time", batched.seal, peer_seal);
    row("open, 64 at a time", batched.open, peer_open);
    row("seal one live message", single.seal, peer_seal);
    row("open one live message", single.open, peer_open);

    println!(
        "\n| bytes added to a message | by its fact | with all control facts |\n|---|---|---|"
    );
    for (way, it) in [("singly sent", single), ("64 at a time", batched)] {
        println!("| {way} | {:.1} | {:.1} |", it.fact_bytes, it.all_bytes);
    }

    let [small, large] = one_more_fact();
    println!("\n| reduce one more fact after 1,000 | after 1,000,000 | ratio |\n|---|---|---|");
    println!("| {small:.1} µs | {large:.1} µs | {:.2} |", large / small);
}

/// Microseconds and bytes per message.
struct Exchange {
    seal: f64,
    open: f64,
    fact_bytes: f64,
    all_bytes: f64,
}

/// The best of some times, in microseconds for each of `count` things.
fn each(times: impl Iterator<Item = Duration>, count: usize) -> f64 {
    times.min().unwrap().as_secs_f64() * 1e6 / count as f64
}

fn timed(work: impl FnOnce()) -> Duration {
    let start = Instant::now();
    work();
    start.elapsed()
}

fn catch_up() -> f64 {
    let mut crowd = Crowd::new(SENDERS, Policy::default());
    crowd.converse(CATCH_UP);
    let round = |_| {
        let mut reader = crowd.reader();
        let time = timed(|| reader.receive(&crowd.log));
        assert_eq!(reader.opened, CATCH_UP);
        time
    };
    each((0..ROUNDS).map(round), CATCH_UP)
}

/// One of eleven members seals `batch` messages at a time. Another opens each fact as it comes.
fn exchange(batch: usize) -> Exchange {
    let (mut seals, mut opens, mut entries) = (Vec::new(), Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        let mut crowd = Crowd::new(SENDERS, Policy::default());
        let (mut reader, sender) = (crowd.reader(), &mut crowd.senders[0]);
        reader.receive(&crowd.log);
        let before = sender.facts.head();
        seals.push(timed(|| {
            (0..MESSAGES / batch).for_each(|_| sender.seal(batch, Batching::Together))
        }));
        entries = sender.entries_after(before);
        opens.push(timed(|| entries.chunks(1).for_each(|entry| reader.receive(entry))));
        assert_eq!(reader.opened, MESSAGES);
    }
    let added = |counts: fn(&[u8]) -> bool| {
        let bytes: usize = entries.iter().filter(|entry| counts(entry)).map(Vec::len).sum();
        bytes as f64 / MESSAGES as f64 - MESSAGE.len() as f64
    };
    Exchange {
        seal: each(seals.into_iter(), MESSAGES),
        open: each(opens.into_iter(), MESSAGES),
        fact_bytes: added(|entry| Fact::decode(entry).unwrap().kind == Kind::MESSAGE),
        all_bytes: added(|_| true),
    }
}

/// Each further fact is merged alone, so this includes its signature check.
fn one_more_fact() -> [f64; 2] {
    const FURTHER: usize = 40;
    let mut crowd = Crowd::new(1, Policy::default());
    crowd.converse(1_000_000 + ROUNDS * FURTHER);
    [1_000, 1_000_000].map(|len| {
        let mut replica = Replica::new(crowd.group);
        replica.merge(&crowd.log[..len]);
        let rounds = crowd.log[len..].chunks(FURTHER).take(ROUNDS);
        let time = each(
            rounds.map(|facts| timed(|| facts.chunks(1).for_each(|it| replica.merge(it)))),
            FURTHER,
        );
        assert!(replica.reducer.is_founded());
        time
    })
}
