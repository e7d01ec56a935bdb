//! History for a linked device, and for a new member.

use serde_json::Value;

use crate::site::{Site, eventually};

fn send(site: &Site, home: &str, args: &[&str]) -> String {
    site.column(home, &[&["send", "team"], args].concat(), "id").remove(0)
}

/// What a device shows of a channel, less what only a sender's devices know.
fn shown(site: &Site, home: &str, target: &str) -> Vec<Value> {
    let mut lines = site.lines(home, &["read", target]);
    for line in &mut lines {
        line.as_object_mut()
            .unwrap()
            .retain(|field, _| !["delivery", "sent_at"].contains(&field.as_str()));
    }
    lines
}

fn link_with_history(site: &Site, from: &str) -> String {
    site.ok(from, &["device", "link", "--with-history"])
}

#[test]
fn a_linked_device_gets_all_that_its_linker_reads_with_no_kit_and_the_linker_gone() {
    let site = Site::with_team(&["ana", "bo"]);
    site.write_noise("file", 100_000);
    let [edited, deleted] = ["helo", "hunter2"].map(|text| send(&site, "ana", &[text]));
    send(&site, "bo", &["--file", "file"]);
    let attached = site.attach("ana", "file", &[]);
    site.ok("ana", &["edit", "team", &edited, "hello"]);
    site.ok("bo", &["react", "team", &edited, "👍"]);
    site.ok("ana", &["delete", "team", &deleted]);
    site.ok("ana", &["channel", "create", "team/side"]);
    site.ok("ana", &["send", "team/side", "aside"]);
    for step in [
        "group create old",
        "group add old bo",
        "send old gone-by",
        "group rekey team --compromised",
    ] {
        site.ok("ana", &step.split(' ').collect::<Vec<_>>());
    }
    site.ok("bo", &["group", "leave", "old"]);
    let expected = ["team", "team/side", "old"].map(|target| (target, shown(&site, "bo", target)));
    assert_eq!(expected.each_ref().map(|(_, lines)| lines.len()), [3, 1, 1]);

    let link = link_with_history(&site, "bo");
    assert!(!site.files("relay").windows(5).any(|it| it == b"aside"));
    std::fs::remove_dir_all(site.path("bo")).unwrap();
    assert_eq!(site.warnings("bo2", &["join", &link]), "");
    for (target, lines) in expected {
        assert_eq!(shown(&site, "bo2", target), lines, "{target}");
    }
    site.downloads("bo2", &attached, "file", &[]);
    site.ok("bo2", &["read", "team", "--save-files", "saved"]);
    assert_eq!(site.hash("saved/file"), site.hash("file"));
    assert_eq!(site.json("bo2", &["check"])["ok"], true);
    // Only the attachment stays, in a part and a manifest.
    eventually(|| site.tree("relay/blobs").len() == 2);
    assert_eq!(site.tree("bo2/attachments").len(), 1);
}

#[test]
fn history_that_reaches_the_relay_late_is_fetched_then_and_a_plain_link_gives_none() {
    let mut site = Site::with_team(&["ana", "bo"]);
    site.write_noise("file", 200_000);
    send(&site, "ana", &["--file", "file"]);
    site.link("bo", "plain");
    assert_eq!(site.texts("plain", "team"), [""; 0]);

    site.start_relay_with(&["--max-daily-upload", "100KB"]);
    let link = link_with_history(&site, "bo");
    assert!(site.warnings("late", &["join", &link]).contains("has not reached the relay yet"));
    site.start_relay();
    site.ok("bo", &["sync"]);
    assert_eq!(shown(&site, "late", "team"), shown(&site, "bo", "team"));
}

#[test]
fn a_newcomer_reads_what_was_sent_while_history_was_shared_and_nothing_else() {
    let site = Site::with_team(&["ana", "bo"]);
    ["cy", "di", "ed"].iter().for_each(|identity| site.join(identity));
    let early = send(&site, "bo", &["early"]);
    assert_eq!(site.json("bo", &["group", "policy", "team"])["share_history"], false);
    site.fails("bo", &["group", "policy", "team", "--share-history", "true"], "admin");
    // The admin is behind when it chooses, so it must not take its own next epoch for a new one.
    site.ok("ana", &["group", "policy", "team", "--share-history", "true", "--offline"]);
    for _ in 0..2 {
        site.ok("bo", &["group", "rekey", "team"]);
        send(&site, "bo", &["meanwhile"]);
    }
    site.ok("ana", &["sync"]);
    assert_eq!(site.json("bo", &["group", "policy", "team"])["share_history"], true);

    site.write_noise("file", 100_000);
    let [kept, own, rude] = ["helo", "hunter2", "rude"].map(|text| send(&site, "bo", &[text]));
    let attached = site.attach("bo", "file", &[]);
    send(&site, "ana", &["--file", "file"]);
    site.ok("bo", &["edit", "team", &kept, "hello"]);
    site.ok("bo", &["edit", "team", &early, "early!"]);
    site.ok("bo", &["delete", "team", &own]);
    site.ok("ana", &["delete", "team", &rude]);
    site.ok("ana", &["group", "rekey", "team", "--compromised"]);
    site.ok("ana", &["group", "add", "team", "cy", "--role", "admin"]);

    let expected = &shown(&site, "ana", "team")[3..];
    assert_eq!((expected.len(), &shown(&site, "cy", "team")[..]), (3, expected));
    assert_eq!(site.json("cy", &["conversations"])["unread"], 0);
    let statuses = site.column("cy", &["read", "team", "--all"], "status");
    // Three early posts, two deleted ones, their deletions, and the edit of an early one.
    assert_eq!(statuses.iter().filter(|it| *it == "before-join").count(), 8);
    site.downloads("cy", &attached, "file", &[]);

    // A newcomer passes on what it was given.
    site.ok("cy", &["group", "add", "team", "di"]);
    assert_eq!(shown(&site, "di", "team"), expected);
    site.ok("ana", &["group", "policy", "team", "--share-history", "false"]);
    site.ok("cy", &["group", "add", "team", "ed"]);
    assert_eq!(site.texts("ed", "team"), [""; 0]);
    assert!(["ana", "cy", "di"].iter().all(|home| site.json(home, &["check"])["ok"] == true));
}
