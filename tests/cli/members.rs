//! Members, devices, keys and policy.

use serde_json::json;

use crate::site::Site;

#[test]
fn a_member_reads_from_joining_until_removal() {
    let site = Site::with_team(&["ana", "bo"]);
    site.join("cy");
    site.ok("ana", &["send", "team", "before"]);
    site.ok("ana", &["group", "add", "team", "CY", "--role", "reader"]);
    site.ok("bo", &["send", "team", "during"]);
    assert_eq!(site.texts("cy", "team"), ["during"]);
    assert_eq!(site.column("cy", &["read", "team", "--all"], "status"), ["before-join", "read"]);
    let members = json!([
        {"identity": "ana", "role": "admin"}, {"identity": "bo", "role": "writer"}, {"identity": "cy", "role": "reader"},
    ]);
    assert_eq!(site.json("cy", &["status", "team"])["members"], members);

    site.ok("ana", &["group", "remove", "team", "cy"]);
    site.ok("bo", &["send", "team", "after"]);
    assert_eq!(site.column("cy", &["read", "team", "--all"], "text"), ["null", "during"]);
    assert_eq!(site.lines("cy", &["group", "list"]).len(), 0);

    site.ok("bo", &["group", "leave", "team"]);
    assert_eq!(
        site.json("ana", &["status", "team"])["members"],
        json!([{"identity": "ana", "role": "admin"}])
    );
    assert_eq!(site.texts("ana", "team"), ["before", "during", "after"]);
    site.fails("bo", &["send", "team", "still here?"], "no seat");
}

#[test]
fn a_linked_device_talks_until_it_is_removed() {
    let site = Site::with_team(&["ana", "bo"]);
    let link = site.column("bo", &["device", "link"], "link").remove(0);
    let tablet = site.column("tablet", &["join", &link], "device").remove(0);
    site.fails("thief", &["join", &link], "the link is used");
    assert!(!site.path("thief").exists());
    assert_eq!(site.column("tablet", &["device", "list"], "current"), ["false", "true"]);
    assert_eq!(
        site.column("tablet", &["whoami"], "fingerprint"),
        site.column("bo", &["whoami"], "fingerprint")
    );

    site.ok("tablet", &["send", "team", "from the tablet"]);
    assert_eq!(site.column("ana", &["read", "team"], "sender"), ["bo"]);
    site.ok("bo", &["device", "remove", &tablet]);
    site.ok("ana", &["send", "team", "later"]);
    site.fails("tablet", &["sync"], "does not know this device");
    site.ok("ana", &["export", "bundle"]);
    site.ok("tablet", &["import", "bundle"]);
    assert_eq!(site.texts("tablet", "team"), ["from the tablet"]);
    assert_eq!(site.texts("bo", "team"), ["from the tablet", "later"]);
}

#[test]
fn it_takes_the_kit_to_remove_the_device_that_linked_this_one() {
    let site = Site::with_team(&["ana", "bo"]);
    let phone = site.column("ana", &["whoami"], "device").remove(0);
    site.ok("laptop", &["join", site.ok("ana", &["device", "link"]).trim()]);
    site.fails("laptop", &["device", "remove", &phone], "--kit");
    site.fails("laptop", &["device", "remove", &phone, "--kit", "bo.kit"], "not that of ana");
    site.ok("laptop", &["device", "remove", &phone, "--kit", "ana.kit"]);
    assert_eq!(site.column("laptop", &["device", "list"], "current"), ["true"]);
    site.fails("ana", &["sync"], "does not know this device");
    site.ok("laptop", &["send", "team", "still an admin"]);
    assert_eq!(site.texts("bo", "team"), ["still an admin"]);
    site.ok("tablet", &["join", site.ok("laptop", &["device", "link"]).trim()]);
    site.ok("tablet", &["group", "remove", "team", "bo"]);
}

#[test]
fn a_removed_device_takes_those_it_linked_with_it_unless_they_are_kept() {
    let site = Site::with_team(&["ana", "bo"]);
    let [laptop, tablet, _] =
        [("ana", "laptop"), ("laptop", "tablet"), ("laptop", "watch")].map(|(by, home)| {
            site.column(home, &["join", &site.ok(by, &["device", "link"])], "device").remove(0)
        });
    site.ok("ana", &["device", "remove", &laptop, "--keep", &tablet]);
    site.ok("bo", &["send", "team", "later"]);
    site.ok("tablet", &["send", "team", "still here"]);
    assert_eq!(site.texts("tablet", "team"), ["later", "still here"]);
    assert_eq!(site.texts("bo", "team"), ["later", "still here"]);
    for home in ["laptop", "watch"] {
        site.fails(home, &["sync"], "does not know this device");
    }
}

#[test]
fn the_journal_shows_where_a_theft_began_and_a_removal_as_of_that_fact_takes_it_back() {
    let site = Site::with_team(&["ana", "bo"]);
    let link = site.ok("ana", &["device", "link"]);
    let tablet = site.column("tablet", &["join", &link], "device").remove(0);
    site.ok("tablet", &["send", "team", "mine"]);
    site.ok("bo", &["send", "team", "bo's"]);
    site.ok("tablet", &["group", "remove", "team", "bo"]);
    site.ok("tablet", &["group", "policy", "team", "--keep-messages", "1s"]);
    site.ok("tablet", &["send", "team", "the thief's"]);

    let facts = site.lines("ana", &["journal", "team", "--device", &tablet]);
    assert!(facts.iter().all(|fact| fact["device"] == tablet.as_str()));
    let first_bad = facts.iter().position(|fact| fact["summary"] == "removes bo").unwrap();
    let last_good = &facts[first_bad - 1]["id"].as_str().unwrap()[..12];
    site.fails("ana", &["journal", "team", "--device", "0000"], "no fact of device");
    site.fails("ana", &["device", "remove", &tablet, "--as-of", "ffffffffffff"], "fact");
    site.fails("ana", &["device", "remove", "0000", "--as-of", last_good], "no device");
    assert_eq!(site.lines("ana", &["device", "list"]).len(), 2);

    let removed = site.json("ana", &["device", "remove", &tablet, "--as-of", last_good]);
    assert_eq!(removed, json!({"removed": tablet, "restored": ["bo"]}));
    site.ok("bo", &["send", "team", "back"]);
    for home in ["ana", "bo"] {
        assert_eq!(site.texts(home, "team"), ["mine", "bo's", "back"]);
    }
}

#[test]
fn a_message_that_is_queued_when_its_sender_is_removed_is_listed_as_failed() {
    let site = Site::with_team(&["ana", "bo"]);
    site.ok("bo", &["sync"]);
    site.ok("bo", &["send", "team", "too late", "--offline"]);
    site.ok("ana", &["group", "remove", "team", "bo"]);
    site.ok("ana", &["group", "add", "team", "bo"]);
    assert!(site.warnings("bo", &["sync"]).contains("were not sent"));
    assert_eq!(site.column("bo", &["read", "team"], "status"), ["failed"]);
    assert!(site.ok("bo", &["read", "team"]).contains("failed"));
    assert_eq!(site.lines("ana", &["read", "team", "--all"]).len(), 0);
}

#[test]
fn verify_shows_and_confirms_a_fingerprint() {
    let site = Site::new(&["ana", "bo"]);
    let [ana, bo] =
        ["ana", "bo"].map(|home| site.column(home, &["whoami"], "fingerprint").remove(0));
    let shown = site.json("ana", &["verify", "bo"]);
    assert_eq!((&shown["fingerprint"], &shown["verified"]), (&json!(bo), &json!(false)));
    site.fails("ana", &["verify", "bo", &ana], "not the one given");
    site.fails("ana", &["verify", "bo", &bo[..20]], "40 hex digits");
    site.ok("ana", &["verify", "bo", &bo.to_uppercase().replace('-', " ")]);
    assert_eq!(site.json("ana", &["verify", "bo"])["verified"], true);
}

#[test]
fn policy_and_rekeys_reach_everyone() {
    let site = Site::with_team(&["ana", "bo"]);
    site.ok("ana", &["send", "team", "under AES"]);
    let flags = "--skip-window 16 --horizon 12h --rekey-every 90s --keep-messages 14d --flow-budget 64KiB \
                 --suite chacha20 --recoverable false";
    let set = site.json(
        "ana",
        &[&["group", "policy", "team"][..], &flags.split(' ').collect::<Vec<_>>()].concat(),
    );
    let expected = json!({
        "skip_window": 16, "horizon": 43_200, "rekey_every": 90, "keep_messages": 1_209_600,
        "flow_budget": 65_536, "suite": "chacha20", "recoverable": false, "share_history": false,
        "post_quantum": true, "post_quantum_mode": "preferred",
    });
    assert!(set == expected && site.json("bo", &["group", "policy", "team"]) == expected);
    site.fails("bo", &["group", "policy", "team", "--horizon", "1d"], "only an admin");
    assert!(
        site.json("ana", &["group", "policy", "team", "--flow-budget", "unlimited"])["flow_budget"]
            .is_null()
    );
    site.ok("bo", &["send", "team", "under ChaCha"]);

    let epochs = || {
        let status = site.json("ana", &["status", "team"]);
        [&status["context_epoch"], &status["channels"][0]["chan_epoch"]]
            .map(|it| it.as_u64().unwrap())
    };
    let [roots, bumps] = epochs();
    site.ok("bo", &["group", "rekey", "team"]);
    assert_eq!(epochs(), [roots + 1, bumps]);
    site.ok("bo", &["group", "rekey", "team", "--compromised"]);
    assert_eq!(epochs(), [roots + 2, bumps + 1]);
    assert_eq!(site.texts("ana", "team"), ["under AES", "under ChaCha"]);

    site.ok("ana", &["channel", "window", "team", "64"]);
    site.ok("bo", &["send", "team", "wider"]);
    assert_eq!(site.json("bo", &["status", "team"])["channels"][0]["skip_window"], 64);
}

#[test]
fn gc_deletes_expired_text_and_retires_its_root() {
    let site = Site::new(&["ana"]);
    site.ok("ana", &["group", "create", "team", "--keep-messages", "1s"]);
    site.ok("ana", &["send", "team", "fleeting"]);
    std::thread::sleep(std::time::Duration::from_secs(2));
    let collected = site.json("ana", &["gc"]);
    assert!(
        collected["messages_expired"] == 1
            && collected["roots_retired"] == 1
            && collected["secrets_erased"] != 0
    );
    assert_eq!(site.column("ana", &["read", "team", "--all"], "status"), ["expired"]);
}

#[cfg(unix)]
#[test]
fn homes_and_kits_are_private_to_their_user() {
    use std::os::unix::fs::PermissionsExt;
    let site = Site::new(&["ana"]);
    for name in
        ["ana", "ana/ampoule.redb", "ana/ampoule.keys", "ana.kit", "relay", "relay/ampoule.keys"]
    {
        assert_eq!(site.path(name).metadata().unwrap().permissions().mode() & 0o077, 0, "{name}");
    }
}
