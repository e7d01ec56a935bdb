//! The published directory: honest, rolled back, and shown two ways.

use std::fs;
use std::time::SystemTime;

use ampoule_atsync::{Commit, Curve, Ledger, PublicKey, Record, SigningKey};
use serde_json::{Value, json};

use crate::site::{Running, Site};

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
    let (did, url) = site.publish("127.0.0.1:0");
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
fn a_second_key_under_a_known_name_is_reported_and_the_first_keeps_the_name() {
    let site = Site::with_team(&["ana", "bo"]);
    let _twin = split(&site);
    site.join("cy");
    site.ok("impostor", &["join", &site.ok("twin", &["invite", "cy"]), "--kit", "impostor.kit"]);
    site.ok("ana", &["sync"]);
    site.ok("ana", &["relays", &site.column("bo", &["relays"], "url")[0]]);
    assert!(site.warnings("ana", &["sync"]).contains("the name cy to a second key"));
    assert_eq!(
        site.column("ana", &["verify", "cy"], "fingerprint"),
        site.column("cy", &["whoami"], "fingerprint")
    );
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
    let (did, url) = site.publish("127.0.0.1:0");
    site.ok("relay", &["backup", "old"]);
    site.join("bo");
    let args = [&url, "--allow-private"];
    assert!(site.warnings("auditor", &[&["audit"], &args[..]].concat()).contains(&did));
    restore(&mut site, "old");
    site.publish(url.strip_prefix("http://").unwrap());
    let commits = evidence(&findings(&site, "auditor", &args), "rollback", &did);
    assert!(commits[0].rev() > commits[1].rev());
    site.join("cy");
    assert_eq!(evidence(&findings(&site, "auditor", &args), "two-histories", &did).len(), 3);
    assert_eq!(site.warnings("auditor", &["audit", &url, "--allow-private", "--forget"]), "");
}

#[test]
fn a_member_reports_a_published_record_that_is_not_what_it_was_given() {
    let mut site = Site::new(&["ana", "bo"]);
    tamper(&mut site, [("bo", Some(0))]);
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

#[test]
fn an_auditor_reports_a_key_that_is_replaced_and_a_record_that_is_removed() {
    let mut site = Site::new(&["ana", "bo"]);
    tamper(&mut site, [("bo", Some(7)), ("ana", None)]);
    let (_, url) = site.publish("127.0.0.1:0");
    let lines = site.lines("auditor", &["audit", &url, "--allow-private"]);
    let [.., replaced, removed] = &lines[..] else { panic!("{lines:?}") };
    let told = |line: &Value| json!([line["identity"], line["change"], line["fingerprint"]]);
    assert_eq!(told(replaced), json!(["bo", "replaced", "7"]));
    assert_eq!(
        told(removed),
        json!(["ana", "removed", site.json("ana", &["whoami"])["fingerprint"]])
    );
}

#[test]
fn a_member_reads_many_commits_in_pages_but_no_more_than_its_directory_can_explain() {
    let mut site = Site::new(&["ana"]);
    tamper(&mut site, (0..600).map(|number| ("ghost", Some(number))));
    let (_, url) = site.publish("127.0.0.1:0");
    let last = site.column("auditor", &["audit", &url, "--allow-private"], "rev").pop().unwrap();
    assert_eq!(site.json("ana", &["audit"])["rev"], last);

    tamper(&mut site, (0..1500).map(|number| ("ghost", Some(number))));
    site.start_relay();
    assert_eq!(findings(&site, "ana", &[])["discrepancies"][0]["discrepancy"], "unproved");
}

/// The operator stops the relay and signs a commit for each of these names and fingerprints, but leaves the
/// directory alone.
fn tamper(site: &mut Site, changes: impl IntoIterator<Item = (&'static str, Option<u32>)>) {
    site.relay = None;
    let secrets = fs::read(site.path("relay/ampoule.keys")).unwrap();
    let (root, ..): (ampoule_jose::PrivateKey, Ignored, Ignored, Ignored) =
        rmp_serde::from_slice(&secrets[15..]).unwrap();
    let key = SigningKey::from_bytes(Curve::P256, &root.expose()).unwrap();
    edit_meta(site, |rows| {
        let mut ledger = Ledger::new(rows).chained().with_window(u64::MAX);
        for (name, fingerprint) in changes {
            let record = fingerprint.map(|it| {
                json!({"$type": "org.ampoule.identity", "name": name, "fingerprint": it.to_string(), "keys": []})
            });
            let path = ampoule::Listing::path(name).parse().unwrap();
            let write = (path, record.map(|json| Record::from_json(&json).unwrap()));
            ledger.write((&key.public().did(), &key), [write], SystemTime::now()).unwrap();
        }
    });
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
