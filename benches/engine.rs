//! The key schedule, sealing, opening, reduction and catch-up, in memory on one thread.

#![allow(clippy::unwrap_used, missing_docs, reason = "a benchmark, with criterion's macros")]

#[allow(dead_code, reason = "shared with the command line")]
#[path = "../src/bin/ampoule/bench/workload.rs"]
mod workload;

use std::hint::black_box;
use std::time::Duration;

use ampoule_amp::{Batching, RootSecret};
use ampoule_journal::{ChannelId, Epoch, Generation, GroupId, Policy, SeatId, Secret, Suite};
use criterion::{BatchSize, Criterion, Throughput, criterion_group, criterion_main};

use workload::{Crowd, Replica};

const SUITES: [(&str, Suite); 2] =
    [("aes256", Suite::Aes256Gcm), ("chacha20", Suite::ChaCha20Poly1305)];
const WAYS: [(&str, usize); 2] = [("live", 1), ("64 at a time", 64)];

fn crowd(senders: usize, suite: Suite) -> Crowd {
    let mut policy = Policy::default();
    policy.suite = suite;
    Crowd::new(senders + 1, policy, 256).unwrap()
}

/// Under `cargo test`, each benchmark runs once, and small.
fn backlog() -> usize {
    if std::env::args().any(|arg| arg == "--bench") { 100_000 } else { 2_000 }
}

fn key_derivation(c: &mut Criterion) {
    let root = RootSecret(Secret::filled(|bytes| bytes.fill(1)));
    let (group, seat) = (GroupId::from_bytes([2; 32]), SeatId::from_bytes([3; 32]));
    let base_key =
        |epoch| root.base_key(Suite::default(), group, ChannelId::general(group), Epoch(epoch));
    c.bench_function("derive/base key", |b| b.iter(|| base_key(black_box(7))));
    let key = base_key(7);
    c.bench_function("derive/message key", |b| {
        b.iter(|| key.message_key(Generation(black_box(9)), seat))
    });
}

/// Each sample starts a group of its own, so that memory stays bounded.
fn seal_and_open(c: &mut Criterion) {
    for (suite_name, suite) in SUITES {
        for (way, count) in WAYS {
            let mut group = c.benchmark_group(format!("{suite_name}/{way}"));
            group.throughput(Throughput::Elements(count as u64));
            group.bench_function("seal", |b| {
                let mut crowd = crowd(10, suite);
                b.iter(|| crowd.senders[0].seal(count, Batching::Together).unwrap());
            });
            group.bench_function("open", |b| {
                b.iter_custom(|rounds| {
                    let mut crowd = crowd(10, suite);
                    let mut reader = crowd.reader().unwrap();
                    reader.receive(&crowd.log).unwrap();
                    crowd.exchange(&mut reader, rounds as usize * count, count).unwrap()[1]
                });
            });
        }
    }
}

fn reduction(c: &mut Criterion) {
    let mut group = c.benchmark_group("reduce");
    group.sample_size(20).measurement_time(Duration::from_secs(2));
    for len in [1_000, backlog()] {
        let mut crowd = crowd(1, Suite::default());
        crowd.converse(len + 256).unwrap();
        let (journal, further) = crowd.log.split_at(len);
        group.throughput(Throughput::Elements(256)).bench_function(
            format!("one more fact after {len}"),
            |b| {
                let prepare = || {
                    let mut replica = Replica::new(crowd.group);
                    replica.merge(journal).unwrap();
                    replica
                };
                let one_at_a_time = |replica: &mut Replica| {
                    further[..256].chunks(1).for_each(|it| replica.merge(it).unwrap())
                };
                b.iter_batched_ref(prepare, one_at_a_time, BatchSize::PerIteration);
            },
        );
        group.throughput(Throughput::Elements(len as u64)).bench_function(
            format!("replay {len} facts"),
            |b| {
                b.iter_with_large_drop(|| {
                    let mut replica = Replica::new(crowd.group);
                    replica.merge(journal).unwrap();
                    (replica.reducer.state().hash(), replica)
                });
            },
        );
    }
}

fn catch_up(c: &mut Criterion) {
    let messages = backlog();
    let mut crowd = crowd(10, Suite::default());
    crowd.converse(messages).unwrap();
    let mut group = c.benchmark_group("catch up");
    group.sample_size(10).throughput(Throughput::Elements(messages as u64));
    group.bench_function(format!("{messages} singly sent by 10 senders"), |b| {
        let read = |reader: &mut workload::Member| {
            reader.receive(&crowd.log).unwrap();
            assert_eq!(reader.opened.len(), messages);
        };
        b.iter_batched_ref(|| crowd.reader().unwrap(), read, BatchSize::PerIteration);
    });
}

criterion_group!(benches, key_derivation, seal_and_open, reduction, catch_up);
criterion_main!(benches);
