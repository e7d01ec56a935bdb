//! Three relays and 50 devices, while relays are killed and the database crashes.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use ampoule::{Delivery, Event, Events, KitFile, Node, Page, Policy, Role};
use futures_util::future::join_all;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::time::sleep;

use crate::relays::Fleet;

const DEVICES: usize = 50;
const GROUP: usize = 10;

/// Every third of these also crashes the database.
const KILLS: usize = 9;

#[test]
fn every_message_is_read_once_by_every_member_and_all_states_agree() {
    let (mut fleet, runtime) = (Fleet::new(3), tokio::runtime::Runtime::new().unwrap());
    let nodes = runtime.block_on(gather(&fleet));
    let (going, urls) = (Arc::new(AtomicBool::new(true)), [0, 1, 2].map(|first| fleet.urls(first)));
    let talk = |(number, node): (usize, &Node)| {
        runtime.spawn(talk(node.clone(), number, urls.clone(), going.clone()))
    };
    let talkers: Vec<_> = nodes.iter().enumerate().map(talk).collect();

    let stored = |fleet: &Fleet| {
        fleet.cluster.sql("SELECT sum(place) FROM ampoule_logs").parse::<u64>().unwrap()
    };
    for kill in 0..KILLS {
        // Each blow falls on a fleet that has shown that it works again.
        let before = stored(&fleet);
        crate::site::eventually(|| stored(&fleet) > before + 2 * DEVICES as u64);
        fleet.relays[kill % 3] = None;
        if kill % 3 == 1 {
            fleet.cluster.crash();
            fleet.cluster.start();
        }
        std::thread::sleep(Duration::from_millis(500));
        fleet.start(kill % 3);
    }
    going.store(false, Ordering::Relaxed);

    runtime.block_on(async {
        let mut talkers: Vec<_> = join_all(talkers).await.into_iter().map(Result::unwrap).collect();
        for (nodes, talkers) in nodes.chunks(GROUP).zip(talkers.chunks_mut(GROUP)) {
            settle(nodes).await;
            let mut sent: Vec<_> = talkers.iter().flat_map(|(sent, _)| sent.clone()).collect();
            sent.sort();
            let mut orders = BTreeSet::new();
            for (node, (own, events)) in nodes.iter().zip(talkers) {
                let (mut heard, mut steps) = (Vec::new(), BTreeMap::<_, Vec<_>>::new());
                while let Some(event) = events.try_next().await.unwrap() {
                    match event {
                        Event::Message { message, .. } => {
                            heard.push(message.text().unwrap().to_owned())
                        }
                        Event::Outbox { id, delivery, .. } => {
                            steps.entry(id).or_default().push(delivery)
                        }
                        other => panic!("{other:?}"),
                    }
                }
                assert_eq!(steps.len(), own.len());
                for (id, steps) in steps {
                    assert_eq!(steps, [Delivery::Queued, Delivery::Sent], "{id}");
                }
                let channel = node.group("team").await.unwrap().general();
                let history =
                    channel.history(Page::first(usize::MAX).with_unreadable(true)).await.unwrap();
                let mut read: Vec<_> =
                    history.iter().map(|it| it.text().unwrap().to_owned()).collect();
                orders.insert(read.clone());
                heard.sort();
                read.sort();
                assert!(
                    heard == sent && read == sent,
                    "{} heard and {} read of {}",
                    heard.len(),
                    read.len(),
                    sent.len()
                );
            }
            assert!(orders.len() == 1 && sent.len() > KILLS * GROUP);
        }
    });
    assert_eq!(fleet.site.json("relay", &["check"])["ok"], true);
}

/// Every ten are in a group `team`.
async fn gather(fleet: &Fleet) -> Vec<Node> {
    let (site, mut nodes) = (&fleet.site, Vec::new());
    for number in 0..DEVICES {
        let (name, kit) =
            (format!("d{number}"), KitFile::new(site.path(&format!("{number}.kit")), "passphrase"));
        nodes.push(
            Node::join(site.path(&name), &site.invite(&name).parse().unwrap(), Some(&kit))
                .await
                .unwrap(),
        );
    }
    for nodes in nodes.chunks(GROUP) {
        nodes[0].sync().await.unwrap();
        let group = nodes[0].create_group("team", Policy::default()).await.unwrap();
        group.add(nodes[1..].iter().map(|node| &node.identity().name), Role::Writer).await.unwrap();
        settle(nodes).await;
    }
    nodes
}

/// Sends about twice a second, and now and then hops to another relay. Returns what it has sent, and its events.
async fn talk(
    node: Node,
    number: usize,
    urls: [Vec<String>; 3],
    going: Arc<AtomicBool>,
) -> (Vec<String>, Events) {
    let (mut rng, mut sent) = (StdRng::seed_from_u64(number as u64), Vec::new());
    let (events, channel) =
        (node.events().await.unwrap(), node.group("team").await.unwrap().general());
    while going.load(Ordering::Relaxed) {
        if sent.is_empty() || rng.random_ratio(1, 6) {
            node.set_relays(&urls[rng.random_range(0..3)]).await.unwrap();
            node.disconnect().await;
            node.connect();
        }
        sent.push(format!("{number}.{}", sent.len()));
        channel.send(sent.last().unwrap().clone()).await.unwrap();
        sleep(Duration::from_millis(rng.random_range(0..1000))).await;
    }
    node.disconnect().await;
    (sent, events)
}

/// Syncs a group's devices until they have one state and nothing more to say.
async fn settle(nodes: &[Node]) {
    for _ in 0..20 {
        let (mut moved, mut hashes) = (0, BTreeSet::new());
        for node in nodes {
            let traffic = node.sync().await.unwrap();
            node.disconnect().await;
            let status = node.group("team").await.unwrap().status().await.unwrap();
            moved += traffic.entries_received + traffic.entries_sent + status.outbox as u64;
            hashes.insert(status.state_hash);
        }
        if moved == 0 {
            return assert_eq!(hashes.len(), 1);
        }
    }
    panic!("the devices never stop writing");
}
