//! Each mistake gets one line that says what to do, and changes nothing.

use std::fs;

use crate::site::Site;

#[test]
fn a_wrong_used_or_expired_link_leaves_no_home_and_no_kit() {
    let mut site = Site::new(&[]);
    let (used, good) = (site.invite("ana"), site.invite("bo"));
    let expired = site.ok("relay", &["invite", "cy", "--expires", "0s"]);
    site.ok("ana", &["join", &used, "--kit", "ana.kit"]);
    let flipped =
        format!("{}{}{}", &good[..60], if &good[60..61] == "A" { "B" } else { "A" }, &good[61..]);
    for (link, cause) in [
        ("https://example.invalid/join", "not an Ampoule link"),
        (&good[..good.len() - 9], "damaged or cut short"),
        (&flipped, "damaged or cut short"),
        (&good.replace("/1/", "/2/"), "later release"),
        (&used, "has been used"),
        (&expired, "has expired"),
    ] {
        site.fails("new", &["join", link, "--kit", "new.kit"], cause);
    }
    site.fails("new", &["join", &good], "--kit");
    site.fails("new", &["join", &good, "--kit", "no/such/folder/kit"], "cannot write the kit");
    site.fails("ana", &["join", &good, "--kit", "new.kit"], "a device already");
    let kit = fs::read(site.path("ana.kit")).unwrap();
    site.fails("new", &["join", &good, "--kit", "ana.kit"], "overwrites nothing");
    assert_eq!(fs::read(site.path("ana.kit")).unwrap(), kit);
    site.fails("relay", &["invite", "ANA"], "has joined already");

    site.relay = None;
    site.fails("new", &["join", &good, "--kit", "new.kit"], "cannot reach");
    let other = site.spawn("other", &["relay", "--listen", &site.address]);
    other.address();
    site.fails("new", &["join", &good, "--kit", "new.kit"], "TLS certificate");
    assert!(!site.path("new").exists() && !site.path("new.kit").exists());

    drop(other);
    site.start_relay();
    site.ok(
        "new",
        &["join", &format!(" <{}\r\n  {}>.", &good[..70], &good[70..]), "--kit", "new.kit"],
    );
}

#[test]
fn unknown_names_and_missing_rights_change_nothing() {
    let site = Site::with_team(&["ana", "bo"]);
    site.join("cy");
    site.join("di");
    site.ok("ana", &["group", "add", "team", "cy", "--role", "reader"]);
    site.write("latin1", b"fine\ncaf\xe9\n");
    site.write("long", format!("fine\n{}", "x".repeat(1 << 21)));
    let before = site.json("ana", &["status", "team"]);
    for (home, args, cause) in [
        ("ana", "send nowhere hello", "no group `nowhere`"),
        ("ana", "read team/nowhere", "no channel `nowhere`"),
        ("ana", "group add team di nobody", "`nobody` is not in the directory"),
        ("ana", "group remove team bo di", "`di` is not in the group"),
        ("ana", "group remove team ana", "group leave"),
        ("ana", "group add team bo --role reader", "higher role"),
        ("ana", "group create a/b", "no `/`"),
        ("ana", "channel create team", "GROUP/CHANNEL"),
        ("ana", "channel create team/General", "exists already"),
        ("ana", "device remove 0123", "no device `0123`"),
        ("ana", "send team --file missing", "cannot read missing"),
        ("ana", "send team --lines latin1", "save it as UTF-8"),
        ("ana", "send team --lines long", "more than 1 MiB"),
        ("ana", "import latin1", "not a bundle"),
        ("ana", "export no/such/folder", "cannot write"),
        ("ana", "sync --peer nonsense", "not an address"),
        ("bo", "group add team di", "only an admin"),
        ("bo", "group remove team cy", "only an admin"),
        ("cy", "send team hello", "a reader may not write"),
        ("cy", "channel create team/mine", "a reader may not write"),
    ] {
        site.fails(home, &args.split(' ').collect::<Vec<_>>(), cause);
    }
    assert_eq!(site.json("ana", &["status", "team"]), before);
    assert_eq!(site.lines("cy", &["read", "team", "--all"]).len(), 0);
}

#[test]
fn a_home_that_is_not_one_is_refused_and_left_alone() {
    let site = Site::new(&["ana"]);
    site.write("file", "");
    site.fails("missing", &["whoami"], "not an Ampoule home");
    site.fails("missing", &["invite", "bo"], "not an Ampoule home");
    site.fails("file", &["relay", "--listen", "127.0.0.1:0"], "not a folder");
    site.fails("relay", &["whoami"], "a relay's home");
    site.fails("ana", &["invite", "bo"], "a device's home");
    site.fails("ana", &["relay", "--listen", "127.0.0.1:0"], "a device's home");
    site.fails("missing", &["relay", "--listen", &site.address], "cannot listen on");
    site.fails("missing", &["relay", "--listen", "7400"], "not an address");
    site.fails(
        "missing",
        &["relay", "--listen", "127.0.0.1:0", "--tls-cert", "file", "--tls-key", "file"],
        "TLS",
    );
    assert!(!site.path("missing").exists());

    let mut keys = fs::read(site.path("ana/ampoule.keys")).unwrap();
    keys["ampoule keys\n".len()] = 4;
    site.write("ana/ampoule.keys", &keys);
    let files = site.files("ana");
    site.fails("ana", &["sync"], "format version 4");
    assert!(site.files("ana") == files);
    site.write("ana/ampoule.keys", &keys[..5]);
    site.fails("ana", &["sync"], "damaged");
}

#[test]
fn wrong_usage_exits_2() {
    let site = Site::new(&[]);
    for args in [
        "frobnicate",
        "send team",
        "send team text --file f",
        "send team text --one-by-one",
        "group add team bo --role king",
        "group policy team --skip-window 15",
        "group policy team --skip-window 65537",
        "group policy team --horizon 14",
        "group policy team --horizon 99999999999999999d",
    ] {
        assert_eq!(
            site.run("ana", &args.split(' ').collect::<Vec<_>>()).status.code(),
            Some(2),
            "{args}"
        );
    }
}

#[test]
fn help_lists_every_command_once_under_a_heading() {
    let site = Site::empty();
    let (help, completions) =
        (site.ok("ana", &["--help"]), site.ok("ana", &["completions", "fish"]));
    let top_level = completions.lines().filter(|line| line.contains("needs_command\" -f -a"));
    let commands: Vec<_> = top_level.filter_map(|line| line.split('"').nth(3)).collect();
    assert!(commands.len() > 30 && help.contains("Running a relay:"));
    for command in commands.into_iter().filter(|command| *command != "help") {
        let listed = help.lines().filter(|line| line.starts_with(&format!("  {command}  ")));
        assert_eq!(listed.count(), 1, "{command}");
    }
}
