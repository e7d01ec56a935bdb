//! The published directory: honest, rolled back, and shown two ways.

use std::fs;

use ampoule_atsync::{Commit, PublicKey};
use serde_json::Value;

use crate::site::{Running, Site};

/// Starts the relay again with `--publish`, and returns its DID and that URL.
fn publish(site: &mut Site, listen: &str) -> (String, String) {
    site.start_relay_with(&["--publish", listen]);
    let line = site.relay.as_ref().unwrap().line();
    let (did, url) = line.strip_prefix("publishing ").unwrap().split_once(" on ").unwrap();
    (did.to_owned(), url.to_owned())
}

/// The last line of an audit that must fail.
fn findings(site: &Site, home: &str, args: &[&str]) -> Value {
    let output = site.run(home, &[&["audit", "--json"], args].concat());
    assert_eq!(output.status.code(), Some(1));
    serde_json::from_str(String::from_utf8(output.stdout).unwrap().lines().last().unwrap()).unwrap()
}

/// The commits of a discrepancy, each of which the root must have signed.
fn evidence(discrepancy: &Value, kind: &str, did: &str) -> Vec<Commit> {
    assert_eq!(discrepancy["discrepancy"], kind);
    let blocks = discrepancy["evidence"].as_array().unwrap().iter();
    let commits: Vec<_> = blocks
        .map(|it| Commit::from_bytes(&hex::decode(it.as_str().unwrap()).unwrap()).unwrap())
        .collect();
    commits.iter().for_each(|commit| commit.verify(&did.parse::<PublicKey>().unwrap()).unwrap());
    commits
}

fn restore(site: &mut Site, backup: &str) {
    site.relay = None;
    fs::remove_dir_all(site.path("relay")).unwrap();
    fs::rename(site.path(backup), site.path("relay")).unwrap();
}

/// A second relay with the first one's keys, which `bo` is sent to from now on.
fn split(site: &Site) -> Running {
    site.ok("relay", &["backup", "twin"]);
    let twin = site.spawn("twin", &["relay", "--listen", "127.0.0.1:0"]);
    site.ok("bo", &["relays", &format!("wss://{}", twin.address())]);
    twin
}

#[test]
fn an_auditor_hears_of_every_change_of_keys_once_and_members_find_nothing() {
    let mut site = Site::with_team(&["ana", "bo"]);
    let (did, url) = publish(&mut site, "127.0.0.1:0");
    let audit = ["audit", &url, "--allow-private", "--did", &did];
    let joined = site.lines("auditor", &audit);
    let joined: Vec<_> = joined.iter().filter(|line| line["change"] == "joined").collect();
    assert_eq!(joined.iter().map(|it| &it["identity"]).collect::<Vec<_>>(), ["ana", "bo"]);
    assert_eq!(joined[1]["fingerprint"], site.json("bo", &["whoami"])["fingerprint"]);
    assert_eq!(site.lines("auditor", &audit).len(), 0);

    let live = site.spawn("auditor", &[&audit[..], &["--follow"]].concat());
    assert!(live.line().contains("holds together"));
    let link = site.ok("bo", &["device", "link"]);
    let device = site.column("bo2", &["join", &link], "device").remove(0);
    assert!(live.line().contains(&format!("+{device}")));
    site.ok("bo", &["device", "remove", &device]);
    while !live.line().contains(&format!("-{device}")) {}

    for home in ["ana", "bo"] {
        assert_eq!(site.warnings(home, &["send", "team", "hello"]), "");
        let report = site.json(home, &["audit", "--identity", "ana", "--identity", "nobody"]);
        assert!(report["ok"] == true && report["did"] == did.as_str(), "{report}");
    }
    assert!(site.column("ana", &["journal", "team"], "kind").contains(&"sighting".to_owned()));
    site.fails("auditor", &["audit", &url], "--allow-private");
    site.fails(
        "other",
        &[
            "relay",
            "--listen",
            "127.0.0.1:0",
            "--public-url",
            "wss://a.test",
            "--publish",
            "0.0.0.0:0",
        ],
        "certificate",
    );
}

#[test]
fn a_relay_that_shows_two_members_different_keys_for_a_third_is_caught() {
    let site = Site::with_team(&["ana", "bo"]);
    site.ok("bo", &["group", "create", "other"]);
    site.ok("bo", &["group", "add", "other", "ana"]);
    site.ok("ana", &["sync"]);
    let _twin = split(&site);
    site.join("cy");
    site.ok("impostor", &["join", &site.ok("twin", &["invite", "cy"]), "--kit", "impostor.kit"]);
    // Each is shown a directory that is sound in itself.
    assert_eq!(site.warnings("ana", &["group", "add", "team", "cy"]), "");
    assert_eq!(site.warnings("bo", &["group", "add", "other", "cy"]), "");
    let key_of_cy = |home| site.column(home, &["verify", "cy"], "fingerprint");
    assert_ne!(key_of_cy("ana"), key_of_cy("bo"));

    // The relay must pass on what the two write in their groups, or be seen to part them.
    let carrier = site.spawn("ana", &["serve", "--listen", "127.0.0.1:0", "--offline"]);
    let heard = site.warnings("bo", &["sync", "--peer", &format!("wss://{}", carrier.address())]);
    assert!(heard.contains("two histories"), "{heard}");
    let report = findings(&site, "bo", &["--offline"]);
    let commits =
        evidence(&report["discrepancies"][0], "two-histories", report["did"].as_str().unwrap());
    let [theirs, before, after] = &commits[..] else { panic!("{commits:?}") };
    assert!(
        after.prev() == Some(before.cid())
            && before.rev() < theirs.rev()
            && theirs.rev() < after.rev()
    );
    drop(carrier);
    assert_eq!(findings(&site, "ana", &[])["ok"], false);
}

#[test]
fn a_device_that_is_shown_one_history_and_then_another_has_both_commits() {
    let site = Site::new(&["ana", "bo"]);
    let _twin = split(&site);
    site.join("cy");
    site.ok("di", &["join", &site.ok("twin", &["invite", "di"]), "--kit", "di.kit"]);
    site.ok("bo", &["sync"]);
    site.ok("bo", &["relays", &format!("wss://{}", site.address)]);
    assert!(site.warnings("bo", &["sync"]).contains("two histories"));
    let report = findings(&site, "bo", &[]);
    let commits =
        evidence(&report["discrepancies"][0], "two-histories", report["did"].as_str().unwrap());
    assert!(commits[0] != commits[1] && commits[0].prev() == commits[1].prev());
    assert_eq!(site.json("bo", &["audit", "--forget"])["ok"], true);
}

#[test]
fn an_auditor_reports_a_rollback_and_then_the_second_history() {
    let mut site = Site::new(&["ana"]);
    let (did, url) = publish(&mut site, "127.0.0.1:0");
    site.ok("relay", &["backup", "old"]);
    site.join("bo");
    let args = [&url, "--allow-private"];
    assert!(site.warnings("auditor", &[&["audit"], &args[..]].concat()).contains(&did));
    restore(&mut site, "old");
    publish(&mut site, url.strip_prefix("http://").unwrap());
    let commits = evidence(&findings(&site, "auditor", &args), "rollback", &did);
    assert!(commits[0].rev() > commits[1].rev());
    site.join("cy");
    assert_eq!(evidence(&findings(&site, "auditor", &args), "two-histories", &did).len(), 3);
    site.ok("auditor", &["audit", &url, "--allow-private", "--forget"]);
}

#[test]
fn a_member_reports_a_published_record_that_is_not_what_it_was_given() {
    let mut site = Site::new(&["ana", "bo"]);
    site.relay = None;
    // The operator signs another key for bo into the repository, and leaves the directory alone.
    let secrets = fs::read(site.path("relay/ampoule.keys")).unwrap();
    let (root, ..): (ampoule_jose::PrivateKey, Ignored, Ignored, Ignored) =
        rmp_serde::from_slice(&secrets[15..]).unwrap();
    let key = ampoule_atsync::SigningKey::from_bytes(ampoule_atsync::Curve::P256, &root.expose())
        .unwrap();
    let record = serde_json::json!({"$type": "org.ampoule.identity", "name": "bo", "fingerprint": "0", "keys": []});
    let write = (
        ampoule::Listing::path("bo").parse().unwrap(),
        ampoule_atsync::Record::from_json(&record).ok(),
    );
    edit_meta(&site, |rows| {
        let mut ledger = ampoule_atsync::Ledger::new(rows).chained();
        ledger.write((&key.public().did(), &key), [write], std::time::SystemTime::now()).unwrap();
    });
    site.start_relay();
    site.ok("ana", &["group", "create", "team"]);
    assert!(
        site.warnings("ana", &["group", "add", "team", "bo"])
            .contains("publishes other keys for bo")
    );
    let report = findings(&site, "bo", &[]);
    assert_eq!(report["discrepancies"][0]["discrepancy"], "wrong-keys");
}

#[test]
fn a_member_reports_a_relay_that_goes_back_or_stops_proving() {
    for (forgets_all, kind) in [(false, "rollback"), (true, "unproved")] {
        let (mut site, mut old) = (Site::new(&["ana"]), Rows::new());
        site.relay = None;
        edit_meta(&site, |rows| old = rows.clone());
        site.start_relay();
        site.join("bo");
        site.ok("ana", &["sync"]);
        site.relay = None;
        edit_meta(&site, |rows| {
            rows.retain(|key, _| !key[0].is_ascii_uppercase() || (forgets_all && key[0] != b'N'));
            rows.extend(
                old.into_iter().filter(|(key, _)| !forgets_all && key[0].is_ascii_uppercase()),
            );
            rows.iter_mut()
                .filter(|(key, _)| forgets_all && key[0] == b'C')
                .for_each(|(_, commit)| commit.clear());
        });
        site.start_relay();
        let report = findings(&site, "ana", &[]);
        evidence(&report["discrepancies"][0], kind, report["did"].as_str().unwrap());
    }
}

type Ignored = serde::de::IgnoredAny;
type Rows = std::collections::BTreeMap<Vec<u8>, Vec<u8>>;

/// Changes the table in which a stopped relay keeps its repository.
fn edit_meta(site: &Site, edit: impl FnOnce(&mut Rows)) {
    use redb::ReadableTable;
    let database = redb::Database::open(site.path("relay/ampoule.redb")).unwrap();
    let transaction = database.begin_write().unwrap();
    let mut table =
        transaction.open_table(redb::TableDefinition::<&[u8], &[u8]>::new("meta")).unwrap();
    let mut rows: Rows = table
        .iter()
        .unwrap()
        .map(Result::unwrap)
        .map(|(key, value)| (key.value().into(), value.value().into()))
        .collect();
    table.retain(|_, _| false).unwrap();
    edit(&mut rows);
    rows.iter().for_each(|(key, value)| drop(table.insert(&key[..], &value[..]).unwrap()));
    drop(table);
    transaction.commit().unwrap();
}
