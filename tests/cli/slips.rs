//! Honest commands at an awkward moment lose nothing, and say what happened.

use std::fs;

use crate::site::Site;

#[test]
fn a_bundle_or_a_report_replaces_only_its_like() {
    let site = Site::with_team(&["ana"]);
    let kit = fs::read(site.path("ana.kit")).unwrap();
    for _ in 0..2 {
        site.ok("ana", &["export", "bundle"]);
        site.ok("ana", &["drill", "--kit", "ana.kit", "--from", "bundle", "--report", "page"]);
    }
    for file in ["ana.kit", "ana/ampoule.keys", "ana", "page"] {
        site.fails("ana", &["export", file], "is not a bundle");
    }
    for file in ["ana.kit", "bundle"] {
        site.fails("ana", &["drill", "--kit", "ana.kit", "--report", file], "is not a report");
    }
    site.fails("ana", &["export", "-"], "give a name");
    site.fails("ana", &["export", "no/bundle"], "its folder does not exist");
    assert_eq!(fs::read(site.path("ana.kit")).unwrap(), kit);
    site.ok("ana", &["check"]);
}

#[test]
fn a_recovery_from_a_stale_bundle_retires_one_that_the_bundle_lacks() {
    let site = Site::with_team(&["ana", "bo"]);
    site.ok("ana", &["export", "bundle"]);
    site.ok("second", &["recover", "--kit", "ana.kit"]);
    let second = site.column("second", &["whoami"], "device").remove(0);
    std::thread::sleep(std::time::Duration::from_secs(1));
    let said = site.ok("third", &["recover", "--kit", "ana.kit", "--from", "bundle", "--offline"]);
    assert!(said.contains("newer than the bundle"), "{said}");
    assert!(site.warnings("third", &["sync"]).contains(&format!("device remove {second}")));
    site.ok("third", &["send", "team", "secret"]);

    assert_eq!(site.warnings("bo", &["sync"]), "");
    assert_eq!(site.texts("bo", "team"), ["secret"]);
    assert_eq!(site.texts("second", "team"), [""; 0]);
    site.ok("third", &["device", "remove", &second, "--kit", "ana.kit"]);
    for command in [&["send", "team", "x"][..], &["group", "create", "x"], &["device", "link"]] {
        site.fails("second", command, "does not know this device");
    }
    assert!(site.warnings("second", &["read", "team"]).contains("working offline"));
}

#[test]
fn a_name_stays_with_the_own_or_the_older_group_on_a_new_device() {
    let site = Site::new(&["ana", "bo"]);
    for name in ["a", "b", "c"] {
        site.ok("ana", &["group", "create", name]);
        site.ok("bo", &["group", "create", name]);
        site.ok("bo", &["group", "add", name, "ana"]);
        assert!(site.warnings("ana", &["sync"]).contains(&format!("is {name}-2 here")));
    }
    for _ in 0..3 {
        site.ok("ana", &["group", "create", "own"]);
    }
    let groups = |home| {
        let mut lines = site.lines(home, &["group", "list"]);
        lines.sort_by_key(|line| line["id"].to_string());
        lines
    };
    site.ok("recovered", &["recover", "--kit", "ana.kit", "--keep-devices"]);
    assert_eq!(groups("recovered"), groups("ana"));
    let link = site.ok("ana", &["device", "link"]);
    site.ok("bo", &["sync"]);
    site.ok("linked", &["join", link.trim()]);
    assert_eq!(groups("linked"), groups("ana"));
}

#[test]
fn leaving_strands_no_message_and_a_drill_can_leave_former_groups_out() {
    let site = Site::with_team(&["ana", "bo"]);
    site.ok("ana", &["group", "policy", "team", "--flow-budget", "10"]);
    site.ok("ana", &["send", "team", "first"]);
    assert!(site.warnings("ana", &["send", "team", "second"]).contains("flow budget"));
    site.fails("ana", &["group", "leave", "team"], "flow budget");
    site.ok("ana", &["group", "policy", "team", "--flow-budget", "unlimited"]);
    assert!(site.warnings("ana", &["group", "leave", "team"]).contains("no admin"));
    site.fails("ana", &["group", "leave", "team"], "not in that group");
    assert_eq!(site.texts("bo", "team"), ["first", "second"]);

    assert_eq!(site.run("ana", &["drill", "--kit", "ana.kit"]).status.code(), Some(1));
    site.ok("ana", &["drill", "--kit", "ana.kit", "--current-groups"]);
}

#[test]
fn a_send_does_not_count_another_commands_messages_as_its_own() {
    let site = Site::with_team(&["ana"]);
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                (0..5).for_each(|_| assert_eq!(site.json("ana", &["send", "team", "x"])["sent"], 1))
            });
        }
    });
    assert_eq!(site.texts("ana", "team").len(), 20);
}
