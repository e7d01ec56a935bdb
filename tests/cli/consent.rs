//! Asking before joining, declining and blocking.

use serde_json::json;

use crate::site::Site;

fn invite(site: &Site, by: &str, group: &str) {
    site.ok(by, &["group", "create", group]);
    site.ok(by, &["group", "add", group, "ana"]);
    site.ok(by, &["send", group, "welcome"]);
}

/// Each conversation's name, with a question mark if it is an invitation.
fn listed(site: &Site, home: &str) -> Vec<String> {
    let lines = site.lines(home, &["conversations"]).into_iter();
    let name = |it: serde_json::Value| {
        it["group"].as_str().unwrap().to_owned() + if it["invited"] == true { "?" } else { "" }
    };
    let mut names: Vec<_> = lines.map(name).collect();
    names.sort();
    names
}

#[test]
fn only_the_invitation_is_fetched_until_it_is_accepted_on_any_device() {
    let site = Site::new(&["ana", "bo"]);
    site.link("ana", "tablet");
    site.ok("ana", &["invitations", "ask"]);
    invite(&site, "bo", "party");
    invite(&site, "bo", "chores");
    site.write("large", (0..1_000_000u32).flat_map(u32::to_le_bytes).collect::<Vec<_>>());
    site.ok("bo", &["send", "party", "--file", "large"]);
    for home in ["tablet", "ana"] {
        assert_eq!(listed(&site, home), ["chores?", "party?"]);
        assert!(site.lines(home, &["group", "list"]).is_empty());
        site.ok(home, &["export", &format!("{home}.bundle")]);
        assert!(site.path(&format!("{home}.bundle")).metadata().unwrap().len() < 1_000_000);
    }
    assert_eq!(
        site.column("ana", &["events"], "type").iter().filter(|it| *it == "invited").count(),
        2
    );
    site.ok("ana", &["group", "accept", "party"]);
    site.ok("tablet", &["group", "decline", "chores"]);
    for home in ["tablet", "ana"] {
        assert_eq!(listed(&site, home), ["party"]);
        assert_eq!(site.lines(home, &["read", "party"])[0]["text"], "welcome");
    }
    site.ok("ana", &["invitations", "accept"]);
    site.link("ana", "phone");
    assert_eq!(listed(&site, "phone"), ["party"]);
    site.ok("ana", &["group", "accept", "chores"]);
    assert_eq!(site.texts("tablet", "chores"), ["welcome"]);
    site.fails("ana", &["group", "accept", "nothing"], "no invitation");
}

#[test]
fn a_bundle_does_not_get_round_consent_and_being_added_back_asks_again() {
    let site = Site::new(&["ana", "bo"]);
    site.ok("ana", &["invitations", "ask"]);
    invite(&site, "bo", "party");
    site.ok("bo", &["export", "bundle"]);
    site.ok("ana", &["--offline", "import", "bundle"]);
    assert_eq!(site.json("ana", &["--offline", "conversations"])["invited_by"], json!("bo"));
    site.fails("ana", &["--offline", "read", "party"], "no group");
    site.ok("ana", &["--offline", "group", "accept", "party"]);
    assert_eq!(site.column("ana", &["--offline", "read", "party"], "text"), ["welcome"]);
    site.ok("ana", &["group", "leave", "party"]);
    site.ok("ana", &["sync"]);
    site.ok("bo", &["group", "add", "party", "ana"]);
    assert_eq!(listed(&site, "ana"), ["party?"]);
    site.ok("ana", &["check"]);
}

#[test]
fn a_block_holds_on_every_device_and_for_nobody_else() {
    let site = Site::new(&["ana", "bo", "cy"]);
    site.link("ana", "tablet");
    let direct = site.json("bo", &["dm", "ana"]);
    let (id, name) = (direct["id"].as_str().unwrap(), direct["group"].as_str().unwrap());
    assert_eq!(listed(&site, "ana"), [name]);
    site.ok("ana", &["block", "bo"]);
    site.ok("bo", &["send", id, "are you there?"]);
    invite(&site, "bo", "spam");
    invite(&site, "cy", "fine");
    site.link("ana", "phone");
    for home in ["tablet", "phone", "ana"] {
        assert_eq!(listed(&site, home), ["fine"], "{home}");
    }
    assert!(site.texts("ana", id).is_empty());
    site.fails("ana", &["dm", "bo"], "unblock");
    site.ok("tablet", &["unblock", "bo"]);
    assert_eq!(listed(&site, "ana"), [name, "fine", "spam"]);
    assert_eq!(site.texts("ana", id), ["are you there?"]);
}
