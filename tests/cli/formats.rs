//! What each release has written opens whole.

use std::fs;

use ampoule_atsync::net::Store;
use ampoule_atsync::{Export, Ledger};

use crate::fixtures::{
    self, Exchange, RELEASES, contents, expected, messenger, unpack, unpack_home,
};
use crate::site::Site;

fn exchange(release: &str, site: &Site, home: &str) -> Exchange {
    unpack(release, site, &format!("{home}.exchange"));
    rmp_serde::from_slice(&fs::read(site.path(&format!("{home}.exchange"))).unwrap()).unwrap()
}

/// A site with a release's second set of files, and what that release has said of them.
fn unpack_messenger(release: &str) -> (Site, serde_json::Value) {
    let (site, folder) = (messenger::site(), messenger::folder(release));
    let expected = expected(&folder);
    for name in expected["files"].as_array().unwrap() {
        unpack(&folder, &site, name.as_str().unwrap());
    }
    (site, expected)
}

fn connect(site: &Site, home: &str) {
    site.ok(home, &["relays", &format!("wss://{}", site.address)]);
}

#[test]
fn homes_and_a_relays_store_have_all_that_they_had_and_carry_on() {
    for release in RELEASES {
        let (mut site, expected) = (Site::empty(), expected(release));
        for home in ["ana", "bo", "relay"] {
            unpack_home(release, &site, home);
            assert_eq!(site.json(home, &["check"])["ok"], true);
        }
        assert_eq!(
            [contents(release, &site, "ana"), contents(release, &site, "bo")],
            ["ana", "bo"].map(|it| expected[it].clone())
        );
        assert_eq!(
            site.json("bo", &["status", "team", "--offline"])["state_hash"],
            expected["state_hash"]
        );
        assert_eq!(
            expected["link"].as_str().unwrap().parse::<ampoule::Link>().unwrap().identity(),
            "di"
        );

        site.start_relay();
        for home in ["ana", "bo"] {
            connect(&site, home);
            assert_eq!(site.warnings(home, &["send", "team", home]), "");
            assert_eq!(site.json(home, &["audit"])["ok"], true);
        }
        assert!(
            site.texts("bo", "team").ends_with(&["still queued", "ana", "bo"].map(String::from))
        );
    }
}

#[test]
fn what_a_home_of_the_first_release_holds_counts_as_read_and_what_follows_does_not() {
    let mut site = Site::empty();
    ["ana", "bo", "relay"].iter().for_each(|home| unpack_home(RELEASES[0], &site, home));
    // A repair upgrades a home too.
    site.ok("ana", &["check", "--repair"]);
    for home in ["ana", "bo"] {
        let shown = site.ok(home, &["conversations", "--offline"]);
        assert!(shown.contains(" team · ") && !shown.contains("unread"), "{shown}");
    }
    site.start_relay();
    ["ana", "bo"].iter().for_each(|home| connect(&site, home));
    site.ok("bo", &["send", "team", "new"]);
    assert_eq!(site.lines("ana", &["conversations"])[0]["unread"], 1);
}

#[test]
fn a_kit_and_a_bundle_give_everything_back() {
    for release in RELEASES {
        let site = Site::empty();
        ["bo.kit", "journal.bundle"].iter().for_each(|name| unpack(release, &site, name));
        site.ok("new", &["recover", "--kit", "bo.kit", "--from", "journal.bundle", "--offline"]);
        assert_eq!(contents(release, &site, "new"), expected(release)["bo"]);
    }
}

#[test]
fn conversations_settings_attachments_and_a_locked_home_are_as_they_were_and_carry_on() {
    for release in &RELEASES[1..] {
        let (mut site, expected) = unpack_messenger(release);
        assert!(messenger::events(&site, "bo").starts_with(expected["events"].as_array().unwrap()));
        for home in ["ana", "bo"] {
            assert_eq!(messenger::conversations(&site, home), expected[home]);
            assert_eq!(site.json(home, &["check"])["ok"], true);
        }
        let attachment = expected["attachment"].as_str().unwrap();
        site.downloads("bo", attachment, "attached", &["--offline"]);
        assert_eq!(
            expected["link"].as_str().unwrap().parse::<ampoule::Link>().unwrap().identity(),
            "cy"
        );

        site.start_relay();
        ["ana", "bo"].iter().for_each(|home| connect(&site, home));
        fs::remove_dir_all(site.path("bo/attachments")).unwrap();
        site.downloads("bo", attachment, "attached", &[]);
        site.ok("bo", &["send", "team", "later"]);
        assert!(
            site.texts("ana", "team").ends_with(&["renewed", "unread", "later"].map(String::from))
        );
    }
}

#[test]
fn shares_of_a_kit_and_a_bundle_with_attachments_give_those_back() {
    for release in &RELEASES[1..] {
        let (site, expected) = unpack_messenger(release);
        let shares = site.tree("shares");
        let [first, last] = [0, 2].map(|at| shares[at].to_str().unwrap());
        site.ok("new", &["kit", "combine", first, last, "--to", "new.kit"]);
        site.ok("new", &["recover", "--kit", "new.kit", "--from", "all.bundle", "--offline"]);
        assert_eq!(messenger::conversations(&site, "new"), expected["bo"]);
        site.downloads("new", expected["attachment"].as_str().unwrap(), "attached", &["--offline"]);
    }
}

#[test]
fn a_recorded_exchange_is_understood_by_a_relay_and_by_a_device() {
    for release in RELEASES {
        let mut site = Site::empty();
        ["bo", "relay"].iter().for_each(|home| unpack_home(release, &site, home));
        let (sent, fetched) = (exchange(release, &site, "ana"), exchange(release, &site, "bo"));
        fixtures::feed(&mut fixtures::device(&site, "bo", fetched.time), &fetched.from_relay);
        assert_eq!(
            site.column("bo", &["read", "team", "--offline", "--last", "1"], "text"),
            ["still queued"]
        );

        fixtures::feed(&mut fixtures::relay(&site, "ana", sent.time), &sent.from_device);
        unpack_home(release, &site, "bo");
        site.start_relay();
        connect(&site, "bo");
        assert_eq!(site.texts("bo", "team").last().unwrap(), "still queued");
    }
}

#[test]
fn an_at_store_has_its_repository_and_its_stream() {
    for release in RELEASES {
        let site = Site::empty();
        unpack(release, &site, "at.redb");
        let store = Store::open(site.path("at.redb")).unwrap();
        let (mut car, mut cursor) = (Vec::new(), 0);
        let frames = store.read(|shelf| {
            let ledger = Ledger::new(shelf);
            ledger.export(&ledger.next_account("")?.unwrap().0, &mut car)?;
            ledger.frames(&mut cursor, usize::MAX)
        });
        let export = Export::read(&car[..], |_| ()).unwrap();
        assert_eq!((frames.unwrap().len(), export.records), (3, 20));
        assert_eq!(
            expected(release)["at"],
            serde_json::json!([export.commit.cid().to_string(), cursor])
        );
    }
}

#[test]
fn an_auditor_and_a_follower_go_on_from_where_they_were() {
    for release in RELEASES {
        let (mut site, expected) = (Site::empty(), &expected(release)["follower"]);
        unpack_home(release, &site, "relay");
        let (_, url) = site.publish("127.0.0.1:0");
        let audit = ["audit", &url, "--allow-private"];
        let follow = ["at", "follow", &url, "--allow-private", "--count", "1"];
        site.ok("auditor", &audit);
        site.ok("follower", &[&follow[..], &["--cursor", "0"]].concat());
        for home in ["auditor", "follower"] {
            unpack(release, &site, &format!("{home}.at"));
            fs::rename(site.path(&format!("{home}.at")), fixtures::at_file(&site, home)).unwrap();
        }
        rename_host(&site, expected["host"].as_str().unwrap(), &url);
        assert_eq!(site.json("follower", &follow), expected["next"]);

        site.join("ed");
        let reported = site.column("auditor", &audit, "identity");
        assert!(!reported.is_empty() && reported.iter().all(|it| it == "ed"), "{reported:?}");
    }
}

/// A follower's rows start with its host's address, and the port is another in each run.
fn rename_host(site: &Site, old: &str, new: &str) {
    let [old, new] = [old, new].map(|host| format!("F{host}\0").into_bytes());
    let store = Store::open(fixtures::at_file(site, "follower")).unwrap();
    let moved = store.write(|shelf| {
        let (account, known) = shelf.next(&old, b"")?.unwrap();
        shelf.put(&[&new[..], &account].concat(), Some(&known))?;
        let cursor = shelf.get(&old)?;
        shelf.put(&new, cursor.as_deref())
    });
    moved.unwrap();
}
