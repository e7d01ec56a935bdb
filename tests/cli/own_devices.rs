//! What a member's devices agree on.

use crate::site::Site;

/// Has `by` add ana to a group of its own that is called `team`, and returns that group's id.
fn add_to_team(site: &Site, by: &str) -> String {
    let id = site.json(by, &["group", "create", "team"])["id"].as_str().unwrap().to_owned();
    site.ok(by, &["group", "add", "team", "ana"]);
    id
}

fn meaning(site: &Site, home: &str, name: &str) -> String {
    let groups = site.lines(home, &["group", "list"]);
    groups.iter().find(|it| it["group"] == name).unwrap()["id"].as_str().unwrap().to_owned()
}

#[test]
fn a_name_means_the_same_group_on_a_device_that_gets_both_at_once() {
    for order in [["bo", "cy"], ["cy", "bo"]] {
        let site = Site::new(&["ana", "bo", "cy"]);
        site.link("ana", "tablet");
        let ids = order.map(|by| (add_to_team(&site, by), site.ok("ana", &["sync"])).0);
        site.link("ana", "phone");
        for home in ["tablet", "phone", "ana"] {
            assert_eq!(["team", "team-2"].map(|name| meaning(&site, home, name)), ids, "{home}");
        }
    }
}

#[test]
fn a_name_that_another_device_may_use_differently_is_refused_until_that_device_tells() {
    let site = Site::new(&["ana", "bo", "cy"]);
    site.link("ana", "tablet");
    let first = add_to_team(&site, "cy");
    site.ok("ana", &["send", "team", "for cy"]);
    let second = add_to_team(&site, "bo");
    let alias = format!("team-{}", &second[..8]);
    assert!(site.warnings("tablet", &["sync"]).contains(&alias));
    site.fails("tablet", &["send", "team", "for cy"], &format!("{alias}, to which bo added you"));
    site.ok("ana", &["sync"]);
    assert_eq!(meaning(&site, "tablet", "team"), first);
    site.ok("tablet", &["send", &alias, "for bo"]);
    assert_eq!(site.texts("bo", "team"), ["for bo"]);
}

#[test]
fn marks_and_fingerprints_reach_the_other_devices_and_the_kit_and_their_group_never_shows() {
    let site = Site::with_team(&["bo", "ana"]);
    site.link("ana", "tablet");
    let unread = |home| site.json(home, &["conversations"])["unread"].clone();
    site.ok("bo", &["send", "team", "one"]);
    assert_eq!([unread("ana"), unread("tablet")], [1, 1]);
    site.ok("bo", &["send", "team", "two"]);
    site.ok("ana", &["mark-read", "team"]);
    assert_eq!([unread("ana"), unread("tablet")], [1, 1]);
    let fingerprint = site.json("bo", &["whoami"])["fingerprint"].as_str().unwrap().to_owned();
    site.ok("tablet", &["verify", "bo", &fingerprint]);
    site.ok("tablet", &["block", "bo"]);
    site.ok("tablet", &["profile", "--name", "Ana"]);
    site.ok("ana", &["sync"]);

    let devices = site.lines("ana", &["device", "list"]);
    let tablet =
        devices.iter().find(|it| it["current"] == false).unwrap()["device"].as_str().unwrap();
    let linked =
        site.lines("ana", &["events"]).into_iter().filter(|it| it["type"] == "device-linked");
    assert_eq!(linked.map(|it| it["device"].clone()).collect::<Vec<_>>(), [tablet]);
    site.ok("ana", &["device", "remove", tablet]);
    for home in ["ana", "new"] {
        if home == "new" {
            site.ok(home, &["recover", "--kit", "ana.kit"]);
        }
        assert_eq!(unread(home), 1);
        assert_eq!(site.json(home, &["verify", "bo"])["verified"], true);
        assert_eq!(site.column(home, &["block"], "identity"), ["bo"]);
        assert_eq!(site.json(home, &["profile"])["name"], "Ana");
        assert_eq!(site.column(home, &["group", "list", "--all"], "group"), ["team"]);
        site.ok(home, &["check"]);
    }
}
