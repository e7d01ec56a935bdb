//! A database that each release has written opens whole. This is also where all fixtures are written.

use std::fs;
use std::time::SystemTime;

use ampoule_atsync::net::Store;
use ampoule_atsync::{Curve, Ledger, Path, Record, SigningKey};
use serde_json::json;

use crate::cluster::{Cluster, free_port};
use crate::fixtures::{self, Exchange, RELEASES, contents, expected, pack, unpack};
use crate::site::Site;

#[test]
fn a_relays_database_has_all_that_it_had_and_carries_on() {
    for release in RELEASES {
        let (cluster, mut site) = (Cluster::new(), Site::empty());
        ["postgres.sql", "relay/ampoule.store", "bo.kit"]
            .iter()
            .for_each(|name| unpack(release, &site, name));
        cluster.restore(&fs::read(site.path("postgres.sql")).unwrap());
        site.address = format!("127.0.0.1:{}", free_port());
        site.start_relay_with(&[
            "--store",
            &cluster.url(),
            "--public-url",
            &format!("wss://{}", site.address),
        ]);
        assert_eq!(site.json("relay", &["check"])["ok"], true);
        site.ok(
            "new",
            &["recover", "--kit", "bo.kit", "--relay", &format!("wss://{}", site.address)],
        );
        assert_eq!(contents(release, &site, "new"), expected(release)["bo"]);
        site.join("di");
        site.ok("new", &["group", "create", "later"]);
        site.ok("new", &["group", "add", "later", "di"]);
        site.ok("di", &["send", "later", "hello"]);
        assert_eq!(site.texts("new", "later"), ["hello"]);
    }
}

#[test]
#[ignore = "it is run once for each release"]
fn write_this_releases_fixtures() {
    let (release, mut site) = (env!("CARGO_PKG_VERSION"), Site::with_team(&["ana", "bo", "cy"]));
    assert!(!fixtures::path(release, "").exists(), "a release's fixtures never change");
    site.write("file", (0..60_000u32).map(|it| (it % 251) as u8).collect::<Vec<_>>());
    site.write("note", NOTE);
    for (home, command) in [
        ("ana", "send team first"),
        ("cy", "send team grüße🎉"),
        ("ana", "group remove team cy"),
        ("ana", "group policy team --suite chacha20 --skip-window 64"),
        ("bo", "send team second"),
        ("bo", "channel create team/files"),
        ("bo", "send team/files --file file"),
        ("bo", "ascp create notes"),
        ("bo", "ascp add notes ana"),
        ("ana", "ascp post notes note"),
        ("bo", "sync"),
        ("bo", "export journal.bundle"),
        ("ana", "sync"),
        ("ana", "send team --offline still\u{a0}queued"),
    ] {
        let args: Vec<_> = command.split(' ').map(|it| it.replace('\u{a0}', " ")).collect();
        site.ok(home, &args.iter().map(String::as_str).collect::<Vec<_>>());
    }
    let expected = json!({
        "ana": contents(release, &site, "ana"),
        "bo": contents(release, &site, "bo"),
        "state_hash": site.json("bo", &["status", "team", "--offline"])["state_hash"],
        "link": site.invite("di"),
        "at": write_at_store(&site),
        "follower": watch(release, &mut site),
    });
    site.relay = None;
    let homes = ["ana", "bo", "relay"]
        .map(|home| ["redb", "keys"].map(|it| format!("{home}/ampoule.{it}")));
    homes.as_flattened().iter().for_each(|name| pack(release, &site, name));
    fs::write(fixtures::path(release, "expected.json"), format!("{expected:#}\n")).unwrap();

    let cluster = Cluster::new();
    site.ok("relay", &["store", "move", &cluster.url()]);
    site.write("postgres.sql", cluster.run("pg_dump", &["ampoule"]));
    ["postgres.sql", "relay/ampoule.store", "bo.kit", "journal.bundle", "at.redb"]
        .iter()
        .for_each(|name| pack(release, &site, name));

    fixtures::unpack_home(release, &site, "relay");
    for home in ["ana", "bo"] {
        site.write(&format!("{home}.exchange"), rmp_serde::to_vec(&record(&site, home)).unwrap());
        pack(release, &site, &format!("{home}.exchange"));
    }
    fixtures::messenger::write(release);
}

const NOTE: &str = r#"[0199a3c0-5e10-7b42-9c01-6d2f8a41e003, x@example.org, 2026-01-02T03:04:05Z, [note, "plan", "é"]]"#;

fn record(site: &Site, home: &str) -> Exchange {
    let mut exchange =
        Exchange { time: SystemTime::now(), from_device: Vec::new(), from_relay: Vec::new() };
    let (mut relay, mut device) =
        (fixtures::relay(site, home, exchange.time), fixtures::device(site, home, exchange.time));
    let mut asked = fixtures::feed(&mut device, &[]);
    while !asked.is_empty() {
        let answered = fixtures::feed(&mut relay, &asked);
        exchange.from_device.append(&mut asked);
        asked = fixtures::feed(&mut device, &answered);
        exchange.from_relay.extend(answered);
    }
    exchange
}

/// Packs an auditor's file and a follower's, and returns the host and the follower's next message.
fn watch(release: &str, site: &mut Site) -> serde_json::Value {
    let (_, url) = site.publish("127.0.0.1:0");
    let follow =
        |count| ["at", "follow", &url, "--allow-private", "--cursor", "0", "--count", count];
    site.ok("auditor", &["audit", &url, "--allow-private"]);
    site.ok("follower", &follow("4"));
    for home in ["auditor", "follower"] {
        fs::rename(fixtures::at_file(site, home), site.path(&format!("{home}.at"))).unwrap();
        pack(release, site, &format!("{home}.at"));
    }
    json!({"host": url, "next": site.lines("follower", &follow("5"))[4]})
}

fn write_at_store(site: &Site) -> serde_json::Value {
    let key = SigningKey::from_bytes(Curve::Secp256k1, &[7; 32]).unwrap();
    let note = |n: u32| {
        (
            Path::new("com.example.note", &n.to_string()).unwrap(),
            Record::from_json(&json!({"n": n})).ok(),
        )
    };
    let written = Store::open(site.path("at.redb")).unwrap().write(|shelf| {
        let mut ledger = Ledger::new(shelf);
        let commit =
            ledger.write((&key.public().did(), &key), (0..20).map(note), SystemTime::now())?;
        Ok(json!([commit.cid().to_string(), ledger.window()?.latest]))
    });
    written.unwrap()
}
