//! Damaged homes and bundles, and a disk that is full.

use std::fs;

use crate::recovery::with_history;
use crate::site::Site;

/// Flips a bit `offset` bytes into every occurrence of `pattern` in a home's database, which is left without spare pages.
fn corrupt(site: &Site, home: &str, pattern: &[u8], offset: usize) {
    let path = site.path(home).join("ampoule.redb");
    let mut bytes = fs::read(&path).unwrap();
    let places: Vec<_> = (0..bytes.len()).filter(|at| bytes[*at..].starts_with(pattern)).collect();
    assert!(!places.is_empty());
    places.into_iter().for_each(|at| bytes[at + offset] ^= 1);
    fs::write(path, bytes).unwrap();
    fs::remove_file(site.path(home).join("ampoule.spare")).unwrap();
}

/// The bytes of a message's id and of the nonce that follows it in its fact.
fn in_log(site: &Site, home: &str, index: usize) -> Vec<u8> {
    let id = hex::decode(&site.column(home, &["read", "team"], "id")[index]).unwrap();
    site.ok(home, &["export", "bundle"]);
    let bundle = fs::read(site.path("bundle")).unwrap();
    bundle.windows(28).find(|window| window.starts_with(&id)).unwrap().to_vec()
}

#[track_caller]
fn is_found_and_repaired(site: &Site, home: &str, cause: &str) {
    let output = site.run(home, &["--json", "check"]);
    let said = String::from_utf8(output.stdout).unwrap();
    assert!(
        output.status.code() == Some(1) && said.contains(r#""ok":false"#) && said.contains(cause),
        "{said}"
    );
    assert_eq!(site.json(home, &["check", "--repair"])["ok"], true);
    assert_eq!(site.json(home, &["check"])["ok"], true);
}

#[test]
fn a_damaged_entry_is_found_and_fetched_again_and_history_keeps_what_no_key_opens() {
    let site = with_history();
    site.ok("ana", &["group", "rekey", "team", "--compromised"]);
    let (before, entry) = (site.lines("bo", &["read", "team", "--all"]), in_log(&site, "bo", 20));
    let hash = site.json("bo", &["status", "team"]);
    corrupt(&site, "bo", &entry, 30);
    is_found_and_repaired(&site, "bo", "damaged entries");
    assert!(site.lines("bo", &["read", "team", "--all"]) == before);
    assert_eq!(site.json("bo", &["status", "team"]), hash);
}

#[test]
fn an_unconfirmed_message_whose_entry_is_damaged_is_sealed_again_and_shows_once_in_the_one_order() {
    let site = Site::with_team(&["ana", "bo"]);
    site.ok("bo", &["sync"]);
    site.ok("bo", &["send", "team", "only here", "--offline"]);
    let id =
        hex::decode(&site.column("bo", &["read", "team", "--offline", "--all"], "id")[0]).unwrap();
    site.ok("bo", &["export", "bundle"]);
    for text in ["a", "b"] {
        site.ok("ana", &["send", "team", text]);
    }
    let bundle = fs::read(site.path("bundle")).unwrap();
    corrupt(&site, "bo", bundle.windows(28).find(|window| window.starts_with(&id)).unwrap(), 30);
    is_found_and_repaired(&site, "bo", "damaged entries");
    for home in ["bo", "ana"] {
        assert_eq!(site.column(home, &["read", "team", "--all"], "text"), ["a", "b", "only here"]);
        assert_eq!(site.json(home, &["check"])["ok"], true);
    }
}

#[test]
fn a_damaged_index_or_snapshot_is_rebuilt() {
    let site = with_history();
    let (before, status) =
        (site.lines("bo", &["read", "team", "--all"]), site.json("bo", &["status", "team"]));
    // A role is spelt out in the roster's snapshot, where a depth follows it.
    corrupt(&site, "bo", b"\xa6writer\x01", 2);
    site.fails("bo", &["status", "team", "--offline"], "storage");
    is_found_and_repaired(&site, "bo", "the state of team");
    assert!(site.lines("bo", &["read", "team", "--all"]) == before);
    assert_eq!(site.json("bo", &["status", "team"]), status);
}

#[test]
fn a_relay_drops_a_damaged_entry_and_its_devices_supply_it_again() {
    let mut site = with_history();
    let entry = in_log(&site, "bo", 20);
    site.relay = None;
    assert_eq!(site.json("relay", &["check"])["ok"], true);
    corrupt(&site, "relay", &entry, 30);
    is_found_and_repaired(&site, "relay", "damaged entries");
    site.start_relay();
    assert!(!site.run("bo", &["drill", "--kit", "bo.kit"]).status.success());
    site.ok("bo", &["sync"]);
    site.ok("bo", &["drill", "--kit", "bo.kit"]);
}

#[test]
fn a_damaged_bundle_gives_up_what_is_intact_and_names_the_damage() {
    let site = Site::with_team(&["ana", "bo"]);
    // At this length the damaged chunk has no checkpoint, for which all later messages would wait.
    site.write("lines", format!("{}\n", "x".repeat(940)).repeat(1000));
    site.ok("ana", &["send", "team", "--lines", "lines"]);
    site.ok("ana", &["export", "bundle"]);
    let bundle = fs::read(site.path("bundle")).unwrap();
    let middle = bundle.len() / 2;
    let (short, holed) =
        (bundle[..middle].to_vec(), [&bundle[..middle], &bundle[middle + 99..]].concat());
    let mut read = 0;
    for (bytes, cause) in [(short, "cut short"), (holed, "damaged near byte")] {
        site.write("damaged", bytes);
        let output = site.run("bo", &["import", "damaged"]);
        assert!(
            output.status.code() == Some(1)
                && String::from_utf8(output.stderr).unwrap().contains(cause)
        );
        let now = site.lines("bo", &["read", "team", "--offline"]).len();
        assert!(read < now && now < 1000, "{read} {now}");
        read = now;
    }
    site.ok("bo", &["import", "bundle"]);
    assert_eq!(site.lines("bo", &["read", "team", "--offline"]).len(), 1000);
}

/// A limit on the size of files stands in for a full disk, since it needs no privileges.
#[cfg(unix)]
#[test]
fn a_full_disk_gives_a_clear_error_and_loses_nothing() {
    let site = Site::with_team(&["ana", "bo"]);
    site.ok("ana", &["send", "team", "before"]);
    site.write("large", vec![7; 12 << 20]);
    site.ok("bo", &["export", "bundle"]);
    let older = fs::read(site.path("bundle")).unwrap();
    let limited = |home: &str, blocks: u64, args: &str| {
        let script = format!("trap '' XFSZ; ulimit -f {blocks}; exec \"$0\" --home {home} {args}");
        let mut shell = std::process::Command::new("sh");
        let output = shell
            .current_dir(site.path(""))
            .args(["-c", &script, env!("CARGO_BIN_EXE_ampoule")])
            .output()
            .unwrap();
        let error = String::from_utf8(output.stderr).unwrap();
        assert!(
            output.status.code() == Some(1)
                && error.starts_with("error: ")
                && error.contains("too large"),
            "{error}"
        );
    };
    limited("ana", 8192, "send team --file large");
    site.ok("ana", &["send", "team", "--file", "large"]);
    limited("bo", 8192, "sync");
    site.ok("bo", &["sync"]);
    limited("bo", 8192, "export bundle");
    assert_eq!(fs::read(site.path("bundle")).unwrap(), older);
    site.write_noise("attached", 12 << 20);
    limited("ana", 8192, "send team --attach attached");
    crate::bad_pages::zero_page(&site.path("bo/ampoule.redb"), 0);
    let damaged = fs::read(site.path("bo/ampoule.redb")).unwrap();
    limited("bo", 8192, "check --repair");
    assert!(fs::read(site.path("bo/ampoule.redb")).unwrap() == damaged);
    site.ok("bo", &["check", "--repair"]);
    assert_eq!(site.texts("bo", "team"), ["before", "null"]);
    assert!(["ana", "bo"].iter().all(|home| site.json(home, &["check"])["ok"] == true));
}
