//! A relay that is lost, or moves: backups, bundles, mirrors and announcements.

use std::fs;

use serde_json::json;

use crate::site::{Site, eventually};

#[test]
fn a_backup_of_a_running_relay_serves_and_gets_back_what_is_newer() {
    let mut site = Site::with_team(&["ana", "bo"]);
    site.ok("ana", &["send", "team", "before"]);
    let invite = site.invite("cy");
    site.ok("relay", &["backup", "copy"]);
    site.fails("relay", &["backup", "copy"], "is a home already");
    site.fails("ana", &["backup", "another"], "is a device's home");
    assert_eq!(site.json("copy", &["check"])["ok"], true);
    site.ok("cy", &["join", &invite, "--kit", "cy.kit"]);
    site.ok("ana", &["group", "add", "team", "cy"]);
    site.ok("ana", &["send", "team", "after"]);

    site.restore("copy");
    site.fails("thief", &["join", &invite, "--kit", "thief.kit"], "does not know this link");
    assert_eq!(site.texts("bo", "team"), ["before"]);
    site.ok("ana", &["sync"]);
    assert_eq!(site.texts("bo", "team"), ["before", "after"]);
    assert_eq!(site.texts("cy", "team"), ["after"]);
}

#[test]
fn a_backup_of_the_first_day_and_any_one_device_give_all_back_though_the_founder_has_gone() {
    let mut site = Site::new(&[]);
    site.ok("relay", &["backup", "copy"]);
    ["ana", "bo", "cy"].into_iter().for_each(|name| site.join(name));
    site.ok("ana", &["group", "create", "team"]);
    site.ok("ana", &["group", "add", "team", "bo", "cy"]);
    site.link("bo", "phone");
    site.link("phone", "tablet");
    site.ok("ana", &["send", "team", "farewell"]);
    site.ok("ana", &["group", "leave", "team"]);
    site.ok("tablet", &["sync"]);

    site.restore("copy");
    assert_eq!(site.json("tablet", &["send", "team", "still here"])["sent"], 1);
    assert_eq!(site.column("relay", &["people", "list"], "identity"), ["ana", "bo", "cy"]);
    assert_eq!(site.json("new", &["recover", "--kit", "cy.kit"])["messages"], 2);
    assert_eq!(site.texts("bo", "team"), ["farewell", "still here"]);
    site.join("di");
    assert_eq!(site.json("relay", &["check"])["ok"], true);
}

#[test]
fn a_removal_holds_again_as_soon_as_any_device_tells_of_it() {
    let mut site = Site::with_team(&["ana", "bo", "cy"]);
    let invite = site.invite("di");
    // A copy of the files, unlike `backup`, has the invites.
    site.relay = None;
    fs::create_dir(site.path("copy")).unwrap();
    for file in site.tree("relay") {
        fs::copy(&file, site.path("copy").join(file.file_name().unwrap())).unwrap();
    }
    site.start_relay();
    site.ok("second", &["recover", "--kit", "bo.kit"]);
    site.ok("second", &["send", "team", "since the backup"]);
    site.ok("relay", &["people", "remove", "cy"]);
    site.ok("second", &["sync"]);

    site.restore("copy");
    let fresh = site.invite("ed");
    site.ok("cy", &["sync"]);
    site.ok("second", &["send", "team", "since the restore"]);
    site.fails("bo", &["sync"], "this device has been removed");
    site.fails("cy", &["sync"], "removed from the organisation");
    site.fails("di", &["join", &invite, "--kit", "di.kit"], "does not know this link");
    site.ok("ed", &["join", &fresh, "--kit", "ed.kit"]);
    assert_eq!(site.texts("ana", "team"), ["since the backup", "since the restore"]);
}

#[test]
fn a_bundle_restores_a_relay_in_its_home_or_by_a_recovery() {
    for imports in [true, false] {
        let mut site = Site::new(&[]);
        site.ok("relay", &["backup", "copy"]);
        ["ana", "bo"].into_iter().for_each(|name| site.join(name));
        site.ok("ana", &["group", "create", "team"]);
        site.ok("ana", &["group", "add", "team", "bo"]);
        site.ok("ana", &["send", "team", "hello"]);
        site.ok("ana", &["export", "bundle"]);
        site.restore("copy");
        if imports {
            site.fails("new", &["recover", "--kit", "bo.kit"], "a bundle too");
            assert!(
                site.json("relay", &["import", "bundle"])["entries_received"].as_u64() > Some(0)
            );
            assert_eq!(site.json("relay", &["import", "bundle"])["entries_received"], 0);
            site.fails("relay", &["import", "ana.kit"], "bundle");
            site.ok("new", &["recover", "--kit", "bo.kit"]);
        } else {
            site.ok("new", &["recover", "--kit", "bo.kit", "--from", "bundle", "--offline"]);
        }
        assert_eq!(site.json("new", &["send", "team", "back"])["sent"], 1);
        assert_eq!(site.json("newer", &["recover", "--kit", "ana.kit"])["messages"], 2);
    }
}

#[test]
fn a_mirror_is_promoted_with_a_backup_of_the_first_day() {
    let mut site = Site::new(&[]);
    site.ok("relay", &["backup", "copy"]);
    site.join("ana");
    site.ok("ana", &["group", "create", "team"]);
    site.write_noise("photo", 100_000);
    let id = site.attach("ana", "photo", &[]);
    let link = site.ok("relay", &["mirror", "invite", "spare"]);
    let mirror = site.spawn("mirror", &["relay", "--listen", "127.0.0.1:0", "--mirror", &link]);
    let url = format!("wss://{}", mirror.address());
    eventually(|| {
        site.run("ana", &["sync", "--peer", &url]).status.success()
            && site.size("mirror/blobs") > 100_000
    });
    std::thread::sleep(std::time::Duration::from_secs(1));
    drop(mirror);

    site.fails("relay", &["promote", "copy"], "only a mirror");
    site.ok("mirror", &["backup", "rootless"]);
    site.fails("mirror", &["promote", "rootless"], "has no root key");
    site.ok("mirror", &["promote", "copy"]);
    site.restore("mirror");
    assert_eq!(site.json("new", &["recover", "--kit", "ana.kit"])["messages"], 1);
    site.downloads("new", &id, "photo", &[]);
    site.join("bo");
    assert_eq!(site.lines("relay", &["mirror", "list"]).len(), 0);
    assert_eq!(site.warnings("bo", &["audit"]), "");
}

#[test]
fn devices_drills_and_recoveries_follow_an_announced_address_and_key() {
    let mut site = Site::with_team(&["ana", "bo"]);
    site.ok("ana", &["send", "team", "before"]);
    let certified = rcgen::generate_simple_self_signed(["relay.invalid".to_owned()]).unwrap();
    site.write("chain.pem", certified.cert.pem());
    site.write("key.pem", certified.signing_key.serialize_pem());
    let (old, port) = (site.address.clone(), std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    site.address = port.local_addr().unwrap().to_string();
    let url = format!("wss://{}", site.address);
    site.fails("relay", &["announce", "nonsense"], "is not an address");
    site.ok("relay", &["announce", &url, "--tls-cert", "chain.pem"]);
    site.ok("ana", &["sync"]);
    site.ok("ana", &["export", "bundle"]);
    assert_eq!(site.column("ana", &["relays"], "url"), [format!("wss://{old}")]);

    drop(port);
    site.start_relay_with(&["--tls-cert", "chain.pem", "--tls-key", "key.pem"]);
    assert_eq!(site.json("ana", &["drill", "--kit", "ana.kit"])["ok"], true);
    assert_eq!(site.json("ana", &["send", "team", "after"])["sent"], 1);
    assert_eq!(site.column("ana", &["relays"], "url"), [url.as_str()]);
    site.link("ana", "tablet");

    // Bo has missed the announcement.
    site.ok("bo", &["relays", &url]);
    site.fails("bo", &["sync"], &format!("`sync --peer {url}` learns it"));
    site.ok("bo", &["sync", "--peer", &url]);
    site.ok("bo", &["sync"]);
    for (home, way) in [("second", ["--from", "bundle"]), ("third", ["--relay", &url])] {
        assert_eq!(
            site.json(home, &[&["recover", "--kit", "bo.kit"], &way[..]].concat())["messages"],
            2
        );
        site.ok(home, &["sync"]);
    }
}

#[test]
fn an_operators_drill_reports_what_a_backup_would_lack() {
    let site = Site::with_team(&["ana", "bo"]);
    site.write_noise("photo", 1000);
    site.attach("ana", "photo", &[]);
    site.ok("relay", &["backup", "copy"]);
    let drill = || site.json("relay", &["backup", "copy", "--drill"]);
    let whole = json!({"ok": true, "problems": [], "unknown_people": [], "outdated_people": [], "groups": 0, "entries": 0, "attachments": 0});
    assert_eq!(drill(), whole);

    site.join("cy");
    site.ok("cy", &["group", "create", "other"]);
    site.attach("ana", "photo", &[]);
    site.ok("relay", &["people", "suspend", "bo"]);
    fs::remove_file(&site.tree("copy/blobs")[0]).unwrap();
    let lacking = drill();
    assert_eq!(
        (&lacking["unknown_people"], &lacking["outdated_people"]),
        (&json!(["cy"]), &json!(["bo"]))
    );
    assert_eq!((&lacking["groups"], &lacking["attachments"]), (&json!(1), &json!(2)));
    assert!(lacking["entries"].as_u64() > Some(3));
    assert!(site.tree("relay").iter().all(|path| !path.to_string_lossy().contains("drill")));
    site.fails("relay", &["backup", "absent", "--drill"], "absent");
}
