//! Each target of `docs/performance.md`, beside the peers and the floor that the primitives set.
//!
//! ```text
//! cargo bench --bench targets              all, in about an hour; it also draws target/tmp/performance.svg
//! cargo bench --bench targets -- home      one part: ratchet, removal, storm, large, resync, sync, home, latency, attachments, disk, phone, load, stores, at, scale or growth
//! cargo test --bench targets               all, once and small
//! ```

#![allow(clippy::unwrap_used, clippy::panic, reason = "a benchmark")]

mod at;
mod attachments;
#[path = "../../src/bin/ampoule/bench/chart.rs"]
mod chart;
#[expect(dead_code, reason = "the tests of stores use the rest")]
#[path = "../../tests/stores/cluster.rs"]
mod cluster;
mod disk;
mod floors;
mod growth;
mod homes;
mod large;
mod load;
mod load_device;
mod memory;
mod memory_log;
mod overlay;
mod peers;
mod phone;
mod resync;
mod scale;
mod site;
mod stores;
mod storm;
mod table;
#[path = "../../src/bin/ampoule/bench/workload.rs"]
mod workload;

use floors::Floors;
use peers::Peers;
use table::Table;

/// The bytes of every message.
const LEN: usize = 256;

type Part = fn(&mut Run);

/// What all parts share.
struct Run {
    is_full: bool,
    floors: Floors,
    peers: Peers,
    table: Table,
}

impl Run {
    /// `full`, or in a small run `small`.
    fn size(&self, full: usize, small: usize) -> usize {
        if self.is_full { full } else { small }
    }

    fn rounds(&self) -> usize {
        self.size(5, 1)
    }
}

fn main() {
    let (flags, wanted): (Vec<_>, Vec<_>) =
        std::env::args().skip(1).partition(|arg| arg.starts_with('-'));
    let is_full = flags.iter().any(|flag| flag == "--bench");
    let run = &mut Run {
        is_full,
        peers: Peers::new(is_full),
        floors: Floors::measure(),
        table: Table::default(),
    };
    let parts: [(&str, Part); 16] = [
        ("ratchet", memory::ratchet),
        ("removal", memory::removal),
        ("storm", storm::run),
        ("large", large::run),
        ("resync", resync::run),
        ("sync", homes::backlog),
        ("home", homes::history),
        ("latency", homes::latency),
        ("attachments", attachments::run),
        ("disk", disk::run),
        ("phone", phone::run),
        ("load", load::run),
        ("stores", stores::run),
        ("at", at::run),
        ("scale", scale::run),
        ("growth", growth::run),
    ];
    for (name, part) in parts {
        if wanted.is_empty() || wanted.iter().any(|it| it == name) {
            eprintln!("{name}…");
            part(run);
        }
    }
    println!("{}\n{}\n{}", run.table, run.peers, run.floors);
    if is_full && wanted.is_empty() {
        std::fs::write(concat!(env!("CARGO_TARGET_TMPDIR"), "/performance.svg"), run.table.chart())
            .unwrap();
    }
}
