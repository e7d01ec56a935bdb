//! The targets that take real homes, the real command and a relay on loopback.

use std::ops::Range;
use std::time::Instant;

use ampoule::{Batching, Channel, Event, Node, Page, Policy, Role};

use crate::Run;
use crate::site::{Site, block_on, text};
use crate::table::Goal::{Faster, Within};

const SENDERS: usize = 10;

/// How many messages a sender writes before the next one's turn.
const TURN: usize = 200;

/// Syncing a backlog.
pub fn backlog(run: &mut Run) {
    block_on(catch_up(run));
}

/// The time and memory of commands in a large home.
pub fn history(run: &mut Run) {
    block_on(million(run));
}

/// From `send` to the event. On the way are three commits, and the signatures of the fact and of two frames.
pub fn latency(run: &mut Run) {
    let mut times = block_on(async {
        let site = Site::new();
        let nodes = team(&site, &["ana", "bo"]).await;
        let (channel, mut events) = (general(&nodes[0]).await, nodes[1].events().await.unwrap());
        let mut times = Vec::new();
        for number in 0..run.size(500, 20) {
            let start = Instant::now();
            channel.send(text(number)).await.unwrap();
            let message = loop {
                if let Event::Message { message, .. } = events.next().await.unwrap() {
                    break message;
                }
            };
            times.push(start.elapsed());
            assert_eq!(message.text(), Some(&*text(number)));
            tokio::time::sleep(std::time::Duration::from_millis(10)).await;
        }
        times
    });
    times.sort();
    let (median, floors) = (times[times.len() / 2].as_secs_f64(), &run.floors);
    let sum = 3.0 * (floors.commit + floors.sign + floors.verify);
    run.table.compare(
        (11, "from `send` to the event elsewhere, median"),
        median,
        ("its commits and signatures", sum),
        None,
        Within(2.5),
    );
}

async fn catch_up(run: &mut Run) {
    let (site, count) = (Site::new(), run.size(100_000, 2_000));
    let names: Vec<_> = (0..SENDERS + run.size(3, 1)).map(|number| format!("m{number}")).collect();
    let mut senders = team(&site, &names.iter().map(String::as_str).collect::<Vec<_>>()).await;
    for reader in senders.split_off(SENDERS) {
        reader.close().await.unwrap();
    }
    for sender in &senders {
        sender.disconnect().await;
    }
    for (start, sender) in (0..count).step_by(TURN).zip(senders.iter().cycle()) {
        send(sender, start..start + TURN).await;
        sender.disconnect().await;
    }
    drop(senders);
    let (mut best, mut durable) = (f64::MAX, f64::MAX);
    for reader in &names[SENDERS..] {
        run.peers.exchange(run.size(20_480, 128));
        durable = durable.min(run.peers.durable(run.size(20_480, 128)));
        best = best.min(site.run(reader, &["sync"]).seconds / count as f64);
        compare(&site, reader, count).await;
    }
    let floor = run.floors.hash + run.floors.cipher;
    run.table.compare(
        (4, "`sync` of a backlog to disk, for each message"),
        best,
        run.peers.fastest()[1],
        Some(floor),
        Faster(4.0),
    );
    let against = ("mls-rs on SQLite", durable);
    run.table.compare((4, "the same against a peer that stores"), best, against, None, Faster(4.0));
}

async fn million(run: &mut Run) {
    let (counts, sites) = ([1_000, run.size(1_000_000, 4_000)], [Site::new(), Site::new()]);
    let mut synced = 0.0;
    for (site, count) in sites.iter().zip(counts) {
        let [ana, bo] = team(site, &["ana", "bo"]).await.try_into().ok().unwrap();
        bo.close().await.unwrap();
        for start in (0..count).step_by(50_000) {
            send(&ana, start..count.min(start + 50_000)).await;
        }
        ana.close().await.unwrap();
        synced = site.run("bo", &["sync"]).mebibytes;
        compare(site, "bo", count).await;
    }
    let recovered =
        sites[1].run("new", &["recover", "--kit", "bo.kit", "--keep-devices"]).mebibytes;
    compare(&sites[1], "new", counts[1]).await;
    run.table.limit((7, "peak memory of `sync`, for a million"), synced, 256.0, "MiB");
    run.table.limit((7, "peak memory of `recover`"), recovered, 256.0, "MiB");
    lists(run, &sites, counts).await;
    let commands = [
        ("send", &["send", "team", "hello"][..]),
        ("read --last 20", &["read", "team", "--last", "20"]),
        ("status", &["status", "team"]),
    ];
    for (name, args) in commands {
        let [small, large] =
            sites.each_ref().map(|site| site.best(2 * run.rounds(), "bo", args).seconds);
        run.table.compare(
            (6, &format!("`{name}` in a home of a million")),
            large,
            ("in one of 1,000", small),
            None,
            Within(2.0),
        );
    }
}

/// The two lists of a messenger's first screen, in homes of which no message has been marked as read.
async fn lists(run: &mut Run, sites: &[Site; 2], counts: [usize; 2]) {
    let mut best = [[f64::MAX; 2]; 2];
    for (size, (site, count)) in sites.iter().zip(counts).enumerate() {
        let node = Node::open(site.path("bo")).await.unwrap();
        let channel = general(&node).await;
        for _ in 0..20 * run.rounds() {
            let start = Instant::now();
            let list = node.conversation_list(20).await.unwrap();
            let listed = start.elapsed();
            let timeline = channel.timeline(Page::last(50)).await.unwrap();
            for (best, time) in best.iter_mut().zip([listed, start.elapsed() - listed]) {
                best[size] = best[size].min(time.as_secs_f64());
            }
            assert_eq!((list.items()[0].unread, timeline.items().len()), (count as u64, 50));
        }
        node.close().await.unwrap();
    }
    let names =
        ["the conversations, with a million unread", "a timeline's page of 50 among a million"];
    for (name, [small, large]) in names.into_iter().zip(best) {
        run.table.compare((6, name), large, ("with 1,000", small), None, Within(2.0));
    }
}

/// Nodes that are connected, and all in the group `team`.
pub async fn team(site: &Site, names: &[&str]) -> Vec<Node> {
    let mut nodes = Vec::new();
    for name in names {
        nodes.push(site.join(name).await);
    }
    nodes[0].sync().await.unwrap();
    let group = nodes[0].create_group("team", Policy::default()).await.unwrap();
    group.add(names[1..].iter().copied(), Role::Writer).await.unwrap();
    for node in &nodes {
        node.sync().await.unwrap();
    }
    nodes
}

pub async fn general(node: &Node) -> Channel {
    node.group("team").await.unwrap().general()
}

pub async fn send(node: &Node, numbers: Range<usize>) {
    let texts = numbers.map(text);
    general(node).await.send_all(texts, Batching::OneByOne).await.unwrap();
    node.sync().await.unwrap();
}

/// A home must hold exactly the first `count` messages, in order.
async fn compare(site: &Site, home: &str, count: usize) {
    let node = Node::open(site.path(home)).await.unwrap();
    let (channel, mut page, mut read) = (general(&node).await, Page::first(10_000), 0);
    while let messages @ [.., last] = &channel.history(page).await.unwrap()[..] {
        assert!(
            messages
                .iter()
                .zip(read..)
                .all(|(message, number)| message.text() == Some(&text(number)))
        );
        (page, read) = (Page::after(last.position.clone(), 10_000), read + messages.len());
    }
    assert_eq!(read, count);
    node.close().await.unwrap();
}
