//! Bad networks: a link between a device and its relay that delays, throttles and freezes.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use ampoule::Node;

use crate::site::Site;

/// 64 kbit/s.
const SLOW_BYTE: Duration = Duration::from_micros(125);

#[derive(Default)]
struct Link {
    /// In each direction.
    delay: Duration,
    byte_time: Duration,
    /// How many more bytes pass. A connection that runs into the end of them stays open, and never carries another.
    budget: AtomicU64,
    connections: AtomicU64,
}

impl Link {
    /// Puts it between the device in `home` and the relay.
    fn install(self, site: &Site, home: &str) -> Arc<Self> {
        let (link, listener) = (Arc::new(self), TcpListener::bind("127.0.0.1:0").unwrap());
        link.thaw();
        let url = format!("wss://{}", listener.local_addr().unwrap());
        site.ok(home, &["--offline", "relays", &url]);
        let (shared, relay) = (link.clone(), site.address.clone());
        thread::spawn(move || {
            for near in listener.incoming().map(Result::unwrap) {
                let Ok(far) = TcpStream::connect(&relay) else { return };
                shared.connections.fetch_add(1, Relaxed);
                shared.clone().carry(near.try_clone().unwrap(), far.try_clone().unwrap());
                shared.clone().carry(far, near);
            }
        });
        link
    }

    fn freeze_after(&self, bytes: u64) {
        self.budget.store(bytes, Relaxed);
    }

    fn thaw(&self) {
        self.freeze_after(u64::MAX);
    }

    /// It takes bytes as fast as they come, so the sender cannot tell how many are still on their way.
    fn carry(self: Arc<Self>, mut from: TcpStream, mut to: TcpStream) {
        let (queue, queued) = mpsc::channel();
        thread::spawn(move || {
            let mut packet = [0; 1400];
            while let Ok(len @ 1..) = from.read(&mut packet) {
                let _ = queue.send((Instant::now(), packet[..len].to_vec()));
            }
        });
        thread::spawn(move || {
            to.set_nodelay(true).unwrap();
            for (sent, packet) in queued {
                let on_the_line = self.byte_time * packet.len() as u32;
                thread::sleep(self.delay.saturating_sub(sent.elapsed()) + on_the_line);
                let spend = |left: u64| Some(left.saturating_sub(packet.len() as u64));
                if self.budget.fetch_update(Relaxed, Relaxed, spend) == Ok(0) {
                    return std::mem::forget(to);
                }
                let _ = to.write_all(&packet);
            }
            let _ = to.shutdown(Shutdown::Write);
        });
    }
}

#[test]
fn a_sync_gets_through_at_a_round_trip_of_three_seconds() {
    let site = Site::with_team(&["ana", "bo"]);
    site.ok("ana", &["--offline", "send", "team", "from orbit"]);
    let link = Link { delay: Duration::from_millis(1500), ..Link::default() }.install(&site, "ana");
    site.ok("ana", &["sync"]);
    assert_eq!(link.connections.load(Relaxed), 1);
    assert_eq!(site.texts("bo", "team"), ["from orbit"]);
}

#[test]
fn a_link_that_freezes_after_connecting_holds_a_command_for_a_quarter_of_a_minute() {
    let site = Site::with_team(&["ana", "bo"]);
    let link = Link::default().install(&site, "ana");
    link.freeze_after(6000);
    let start = Instant::now();
    let warning = site.warnings("ana", &["send", "team", "kept"]);
    assert!(warning.contains("the connection was lost"), "{warning}");
    assert!((12..25).contains(&start.elapsed().as_secs()), "{:?}", start.elapsed());
    link.thaw();
    site.ok("ana", &["sync"]);
    assert_eq!(site.texts("bo", "team"), ["kept"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_app_that_says_the_network_has_changed_does_not_wait_for_a_dead_connection() {
    let site = Site::with_team(&["ana", "bo"]);
    let link = Link::default().install(&site, "ana");
    let node = Node::open(site.path("ana")).await.unwrap();
    let mut connectivity = node.connectivity();
    node.connect();
    assert!(connectivity.changed().await);

    link.freeze_after(0);
    node.group("team").await.unwrap().general().send("on the move").await.unwrap();
    let mut sync = std::pin::pin!(node.sync());
    assert!(tokio::time::timeout(Duration::from_secs(1), &mut sync).await.is_err());
    link.thaw();
    node.network_changed();
    tokio::time::timeout(Duration::from_secs(8), sync).await.unwrap().unwrap();
    assert_eq!(link.connections.load(Relaxed), 2);
    assert_eq!(site.texts("bo", "team"), ["on the move"]);
}

#[test]
#[ignore = "it waits for three minutes"]
fn in_real_time_a_follower_is_back_within_15_seconds_of_an_outage_of_150() {
    let site = Site::with_team(&["ana", "bo"]);
    site.ok("ana", &["send", "team", "before"]);
    let link = Link::default().install(&site, "bo");
    let follower = site.spawn("bo", &["read", "team", "--follow"]);
    assert!(follower.line().contains("before"));
    link.freeze_after(0);
    site.ok("ana", &["send", "team", "meanwhile"]);
    thread::sleep(Duration::from_secs(150));
    link.thaw();
    let start = Instant::now();
    assert!(follower.line().contains("meanwhile"));
    println!("back after {:?}", start.elapsed());
    assert!(start.elapsed() < Duration::from_secs(15));
}

/// Has `ana` send 1.5 MB with `flag`, and `bo` save it, of whom one is on a link of 64 kbit/s that must not break.
fn crosses_a_slow_link(flag: &str, slow_home: &str, connections: u64) {
    let site = Site::with_team(&["ana", "bo"]);
    site.ok("bo", &["sync"]);
    site.write_noise("large", 1_500_000);
    let link = Link { byte_time: SLOW_BYTE, ..Link::default() }.install(&site, slow_home);
    let (start, sent) = (Instant::now(), site.json("ana", &["send", "team", flag, "large"]));

    match flag {
        "--attach" => site.downloads("bo", sent["id"].as_str().unwrap(), "large", &[]),
        _ => {
            site.ok("bo", &["read", "team", "--save-files", "saved"]);
            assert_eq!(site.hash("saved/large"), site.hash("large"));
        }
    }
    assert!(start.elapsed() > 1_500_000 * SLOW_BYTE);
    assert_eq!(link.connections.load(Relaxed), connections);
}

#[test]
#[ignore = "it waits for three minutes"]
fn in_real_time_a_file_and_an_attachment_cross_a_link_of_64_kbit_either_way() {
    thread::scope(|scope| {
        for home in ["ana", "bo"] {
            scope.spawn(move || crosses_a_slow_link("--file", home, 1));
            scope.spawn(move || crosses_a_slow_link("--attach", home, 2));
        }
    });
}
