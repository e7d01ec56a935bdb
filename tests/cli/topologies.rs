//! Other ways for entries than through one relay on a sound network.

use std::io::{self, Read};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;

use crate::site::{Running, Site, eventually};

fn url(of: &Running) -> String {
    format!("wss://{}", of.address())
}

fn start_mirror(site: &Site, name: &str) -> (Running, String) {
    let link = site.ok("relay", &["mirror", "invite", name]);
    let mirror = site.spawn(name, &["relay", "--listen", "127.0.0.1:0", "--mirror", link.trim()]);
    let url = url(&mirror);
    (mirror, url)
}

/// What `home` shows after a sync with `peer` alone.
fn texts_from(site: &Site, home: &str, peer: &str, group: &str) -> Vec<String> {
    site.ok(home, &["sync", "--peer", peer]);
    site.column(home, &["read", group, "--offline"], "text")
}

#[test]
fn a_third_device_carries_entries_between_two_that_never_meet() {
    let mut site = Site::with_team(&["ana", "bo", "cy"]);
    site.join("stranger");
    ["bo", "cy", "ana"].iter().for_each(|home| drop(site.ok(home, &["sync"])));
    site.relay = None;
    site.ok("ana", &["send", "team", "there", "--offline"]);
    let serving = ["ana", "cy"]
        .map(|home| site.spawn(home, &["serve", "--listen", "127.0.0.1:0", "--offline"]));
    let [ana, cy] = serving.each_ref().map(url);
    site.ok("bo", &["sync", "--peer", &ana]);
    site.ok("bo", &["sync", "--peer", &cy]);
    site.ok("cy", &["send", "team", "and back", "--offline"]);
    site.ok("bo", &["sync", "--peer", &cy]);
    site.ok("bo", &["sync", "--peer", &ana]);
    for home in ["ana", "cy"] {
        assert_eq!(
            site.column(home, &["read", "team", "--offline"], "text"),
            ["there", "and back"]
        );
    }
    site.ok("stranger", &["sync", "--peer", &ana]);
    assert_eq!(site.ok("stranger", &["group", "list", "--all", "--offline"]), "");
}

#[test]
fn a_full_sync_compares_the_logs_and_carries_only_what_is_missing() {
    let site = Site::with_team(&["ana", "bo"]);
    site.write("lines", (0..500).map(|number| format!("{number}\n")).collect::<String>());
    site.ok("ana", &["send", "team", "--one-by-one", "--lines", "lines"]);
    let sync = |args: &[&str], field: &str| site.json("bo", args)[field].as_u64().unwrap();
    assert!(sync(&["sync"], "entries_received") >= 500);

    let (resumed, compared) =
        (sync(&["sync"], "bytes_sent"), sync(&["sync", "--full"], "bytes_sent"));
    assert!(compared > resumed + 500, "{compared} bytes beside {resumed}");
    site.ok("ana", &["send", "team", "one more"]);
    assert!((1..10).contains(&sync(&["sync", "--full"], "entries_received")));
    assert_eq!(site.column("bo", &["read", "team", "--offline"], "text").len(), 501);
}

#[test]
fn a_mirror_carries_old_and_new_groups_both_ways_and_outlives_its_relay() {
    let mut site = Site::with_team(&["ana", "bo"]);
    site.write("lines", (0..500).map(|number| format!("{number}\n")).collect::<String>());
    site.ok("ana", &["send", "team", "--one-by-one", "--lines", "lines"]);
    site.ok("bo", &["group", "list"]);
    let (_mirror, mirror) = start_mirror(&site, "east");
    site.ok("ana", &["send", "team", "down"]);
    eventually(|| texts_from(&site, "bo", &mirror, "team").len() == 501);

    site.relay = None;
    for command in
        [&["group", "create", "new"][..], &["group", "add", "new", "ana"], &["send", "new", "up"]]
    {
        site.ok("bo", &[command, &["--offline"]].concat());
    }
    site.ok("bo", &["sync", "--peer", &mirror]);
    site.start_relay();
    eventually(|| site.ok("ana", &["group", "list"]).contains("new"));
    eventually(|| site.texts("ana", "new") == ["up"]);

    site.ok("ana", &["group", "remove", "team", "bo"]);
    site.ok("ana", &["send", "team", "not for bo"]);
    eventually(|| {
        site.ok("bo", &["sync", "--peer", &mirror]);
        site.ok("bo", &["group", "list", "--offline"]) == "new\n"
    });
    assert_eq!(site.texts("bo", "team").len(), 501);
    assert!(["east", "relay"].iter().all(|home| site.json(home, &["check"])["ok"] == true));
}

#[test]
fn a_mirror_enrols_nobody_and_gets_nothing_once_it_is_removed() {
    let site = Site::with_team(&["ana", "bo"]);
    let (running, mirror) = start_mirror(&site, "east");
    site.fails("east", &["invite", "cy"], "this is a mirror's home");
    site.fails("relay", &["invite", "urn:ampoule:relay:west"], "are the relays'");
    site.fails("relay", &["mirror", "invite", "East"], "has had that name");
    let link = site.ok("relay", &["mirror", "invite", "west"]);
    site.fails("cy", &["join", link.trim(), "--kit", "cy.kit"], "is for a mirror");
    let start = ["relay", "--listen", "127.0.0.1:0", "--mirror"];
    site.fails("east", &[&start[..], &[link.trim()]].concat(), "another relay's");
    site.fails("west", &[&start[..], &[&site.invite("cy")]].concat(), "not a mirror's");
    assert!(!site.path("west").exists());
    assert_eq!(site.column("relay", &["mirror", "list"], "mirror"), ["east"]);

    // A later start needs no link.
    site.ok("bo", &["sync"]);
    drop(running);
    let again = site.spawn("east", &["relay", "--listen", mirror.trim_start_matches("wss://")]);
    assert_eq!(url(&again), mirror);
    site.ok("ana", &["send", "team", "mirrored"]);
    eventually(|| texts_from(&site, "bo", &mirror, "team") == ["mirrored"]);

    site.ok("relay", &["mirror", "remove", "east"]);
    site.fails("relay", &["mirror", "remove", "east"], "no mirror");
    site.ok("ana", &["send", "team", "not mirrored"]);
    site.fails("ana", &["sync", "--peer", &mirror], "not in this organisation's directory");
    assert_eq!(texts_from(&site, "bo", &mirror, "team"), ["mirrored"]);
}

/// Forwards to `to`, and breaks each connection once `budget` bytes have passed one way. Returns its
/// address, and the count of all bytes that it has passed.
fn flaky_link(to: String, budget: Arc<AtomicU64>) -> (String, Arc<AtomicU64>) {
    let (listener, total) =
        (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::new(AtomicU64::new(0)));
    let result = (listener.local_addr().unwrap().to_string(), total.clone());
    thread::spawn(move || {
        for near in listener.incoming().map(Result::unwrap) {
            let (far, budget) = (TcpStream::connect(&to).unwrap(), budget.load(Relaxed));
            for (from, to) in [(&near, &far), (&far, &near)] {
                let (from, mut to, total) =
                    (from.try_clone().unwrap(), to.try_clone().unwrap(), total.clone());
                thread::spawn(move || {
                    let mut from = from.take(budget);
                    let _ = io::copy(&mut from, &mut to);
                    total.fetch_add(budget - from.limit(), Relaxed);
                    let _ = to.shutdown(Shutdown::Write);
                    io::copy(from.get_mut(), &mut io::sink())
                });
            }
        }
    });
    result
}

#[test]
fn a_long_sync_gets_through_a_link_that_keeps_breaking_at_odd_bytes() {
    const MESSAGES: usize = 8000;
    let (mut site, budget) = (Site::new(&[]), Arc::new(AtomicU64::new(u64::MAX)));
    let (link, total) = flaky_link(site.address.clone(), budget.clone());
    site.start_relay_with(&["--public-url", &format!("wss://{link}")]);
    ["ana", "bo"].iter().for_each(|identity| site.join(identity));
    site.ok("ana", &["group", "create", "team"]);
    site.ok("ana", &["group", "add", "team", "bo"]);
    let lines: Vec<_> = (0..MESSAGES).map(|number| format!("{number:0256}")).collect();
    site.write("lines", lines.join("\n"));
    site.ok("ana", &["send", "team", "--one-by-one", "--lines", "lines", "--offline"]);

    // The whole takes about 5 MB, and no connection carries a tenth of that.
    for home in ["ana", "bo"] {
        total.store(0, Relaxed);
        let gets_through = |attempt: &u64| {
            budget.store(attempt * 104_729 % 400_000, Relaxed);
            site.run(home, &["sync"]).status.success()
        };
        let attempts = (1..100).find(gets_through).unwrap();
        assert!(attempts > 12 && total.load(Relaxed) < 12_000_000, "{attempts}: {total:?}");
    }
    assert_eq!(site.column("bo", &["read", "team", "--offline"], "text"), lines);
}
