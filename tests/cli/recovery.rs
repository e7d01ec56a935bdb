//! `recover`, the kit, and looking back.

use std::fs;

use serde_json::json;

use crate::site::Site;

/// Two groups with history over several roots and a removal, all of which `bo` has read.
pub fn with_history() -> Site {
    let site = Site::with_team(&["ana", "bo", "cy"]);
    site.ok("ana", &["group", "policy", "team", "--skip-window", "16"]);
    site.ok("bo", &["group", "create", "own"]);
    site.write("lines", (0..150).map(|number| format!("line {number}\n")).collect::<String>());
    for (home, group) in [("cy", "team"), ("bo", "own"), ("ana", "team")] {
        site.ok(home, &["send", group, "--one-by-one", "--lines", "lines"]);
    }
    site.ok("ana", &["group", "remove", "team", "cy"]);
    site.ok("bo", &["send", "team", "last"]);
    site
}

#[test]
fn the_same_history_comes_back_from_the_relay_and_from_a_bundle_alone() {
    let mut site = with_history();
    let history = |site: &Site, home| {
        ["team", "own"].map(|group| site.lines(home, &["read", group, "--all", "--offline"]))
    };
    let before = history(&site, "bo");
    let recovered = site.json("second", &["recover", "--kit", "bo.kit"]);
    assert_eq!((&recovered["groups"], &recovered["messages"]), (&json!(2), &json!(451)));
    assert!(history(&site, "second") == before);
    site.fails("bo", &["sync"], "does not know this device");

    site.ok("second", &["export", "bundle"]);
    site.relay = None;
    assert_eq!(site.json("third", &["recover", "--kit", "bo.kit", "--from", "bundle"]), recovered);
    assert!(history(&site, "third") == before);
    site.ok("third", &["send", "team", "back again"]);

    site.start_relay();
    site.ok("third", &["sync"]);
    site.fails("second", &["sync"], "does not know this device");
    assert_eq!(site.column("ana", &["read", "team", "--last", "1"], "text"), ["back again"]);
    assert_eq!(site.column("third", &["device", "list"], "current"), ["true"]);
    assert_eq!(site.json("third", &["check"])["ok"], true);
}

#[test]
fn a_recovery_from_a_stale_bundle_voids_what_came_after_it_only_on_the_users_word() {
    for (flags, status) in [(&[][..], "read"), (&["--cut-now"], "withdrawn")] {
        let site = Site::with_team(&["ana", "bo"]);
        site.ok("bo", &["send", "team", "in the bundle"]);
        site.ok("bo", &["export", "bundle"]);
        site.ok("bo", &["send", "team", "after it"]);
        let recover = ["recover", "--kit", "bo.kit", "--from", "bundle", "--offline"];
        site.ok("new", &[&recover, flags].concat());
        site.ok("new", &["sync"]);
        assert_eq!(site.column("ana", &["read", "team", "--all"], "status"), ["read", status]);
    }
}

#[test]
fn a_group_that_is_not_recoverable_comes_back_without_history_and_says_so() {
    let site = Site::new(&["ana"]);
    site.ok("ana", &["group", "create", "team", "--recoverable", "false"]);
    site.ok("ana", &["send", "team", "for this device only"]);
    let said = site.ok("new", &["recover", "--kit", "ana.kit", "--keep-devices"]);
    assert!(said.contains("1 group and 0 messages") && said.contains("without history"), "{said}");
    let group = site.column("new", &["group", "list"], "group").remove(0);
    site.ok("new", &["send", &group, "from the new one"]);
    assert_eq!(site.texts("ana", "team"), ["for this device only", "from the new one"]);
    site.ok("ana", &["send", "team", "and back"]);
    assert_eq!(site.texts("new", "team"), ["from the new one", "and back"]);
}

#[test]
fn a_new_device_says_which_of_two_groups_with_one_name_has_got_the_suffix() {
    let site = Site::with_team(&["ana", "bo"]);
    let later = site.column("bo", &["group", "create", "team"], "id").remove(0);
    let link = site.ok("bo", &["device", "link"]);
    let said = format!("another group is called team too, so {later:.8} is team-2 here");
    for (home, args) in [("tablet", &["join", &link][..]), ("new", &["recover", "--kit", "bo.kit"])]
    {
        assert_eq!(site.warnings(home, args), format!("warning: {said}\n"));
    }
}

#[test]
fn a_linked_device_gets_earlier_history_with_the_kit() {
    let site = Site::with_team(&["ana"]);
    site.ok("ana", &["send", "team", "early"]);
    site.ok("tablet", &["join", site.ok("ana", &["device", "link"]).trim()]);
    assert_eq!(site.column("tablet", &["read", "team", "--all"], "status"), ["before-join"]);
    assert_eq!(site.json("tablet", &["backfill", "--kit", "ana.kit"]), json!({"messages": 1}));
    assert_eq!(
        (site.texts("tablet", "team"), &site.json("tablet", &["check"])["ok"]),
        (vec!["early".to_owned()], &json!(true))
    );
}

#[test]
fn a_kit_survives_mail_and_a_passphrase_its_spelling() {
    let site = Site::with_team(&["ana"]);
    site.write("typed", "cafe\u{301} noir \r\n");
    site.write("composed", "\u{feff}caf\u{e9} noir");
    let change = [
        "kit",
        "passphrase",
        "--kit",
        "ana.kit",
        "--to",
        "new.kit",
        "--new-passphrase-file",
        "typed",
    ];
    site.ok("ana", &change);
    site.fails("ana", &change, "overwrites nothing");
    site.fails("ana", &["drill", "--kit", "new.kit"], "not the kit's passphrase");

    let kit = fs::read_to_string(site.path("new.kit")).unwrap();
    let wrapped: Vec<_> = kit
        .replace('\n', " ")
        .as_bytes()
        .chunks(37)
        .map(|it| String::from_utf8_lossy(it).into_owned())
        .collect();
    let quoted =
        format!("\n\nHere it is:\n> {}\n\nSent from my phone\n", kit.replace('\n', "\r\n> "));
    let utf16: Vec<_> =
        format!("\u{feff}{kit}").encode_utf16().flat_map(u16::to_be_bytes).collect();
    for bytes in [wrapped.join("\n").into_bytes(), quoted.into_bytes(), utf16] {
        site.write("mailed", bytes);
        site.ok("ana", &["drill", "--kit", "mailed", "--passphrase-file", "composed"]);
    }
}

#[test]
fn a_recovery_that_cannot_work_says_why_and_leaves_no_home() {
    let (mut site, other) = (Site::with_team(&["ana"]), Site::with_team(&["ana"]));
    other.ok("ana", &["export", site.path("foreign").to_str().unwrap()]);
    site.ok("ana", &["export", "bundle"]);
    let (kit, mut newer) =
        (fs::read_to_string(site.path("ana.kit")).unwrap(), fs::read(site.path("bundle")).unwrap());
    newer["ampoule bundle\n".len()] = 3;
    site.write("newer", newer);
    site.write("newer.kit", kit.replace("KIT 1", "KIT 2"));
    site.write("short.kit", kit.replacen(kit.lines().nth(8).unwrap(), "", 1));
    site.write("wrong", "not the passphrase");
    site.relay = None;
    for (args, cause) in [
        ("--kit missing", "cannot read the kit"),
        ("--kit wrong", "not a recovery kit"),
        ("--kit short.kit", "damaged or cut short"),
        ("--kit newer.kit", "kit has format version 2"),
        ("--kit ana.kit --passphrase-file wrong", "not the kit's passphrase"),
        ("--kit ana.kit", "cannot reach"),
        ("--kit ana.kit --from missing", "cannot read missing"),
        ("--kit ana.kit --from wrong", "not a bundle"),
        ("--kit ana.kit --from newer", "bundle has format version 3"),
        ("--kit ana.kit --from foreign", "another organisation"),
    ] {
        site.fails(
            "new",
            &[&["recover"][..], &args.split(' ').collect::<Vec<_>>()].concat(),
            cause,
        );
        assert!(!site.path("new").exists(), "{args}");
    }
    site.fails("ana", &["recover", "--kit", "ana.kit", "--from", "bundle"], "a device already");
}

#[test]
fn status_shows_the_state_as_of_an_earlier_fact() {
    let site = Site::with_team(&["ana", "bo"]);
    site.ok("ana", &["send", "team", "one"]);
    let (then, fact) = (
        site.json("ana", &["status", "team"]),
        site.column("ana", &["journal", "team"], "id").pop().unwrap(),
    );
    site.ok("ana", &["group", "remove", "team", "bo"]);
    site.ok("ana", &["send", "team", "two"]);
    let now = site.json("ana", &["status", "team"]);
    assert!(site.json("ana", &["status", "team", "--at", &fact[..12]]) == then && now != then);
    assert_eq!(site.json("ana", &["status", "team"]), now);
    site.fails("ana", &["status", "team", "--at", "abc"], "6 or more digits");
    let journal = site.ok("ana", &["journal", "team"]);
    assert!(
        journal.contains("ana: adds bo as writer") && journal.contains("ana: removes bo"),
        "{journal}"
    );
}
