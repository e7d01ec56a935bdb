//! Titles, profiles, roles, receipts and typing, and the changes that a timeline shows.

use std::time::Duration;

use ampoule::{ChangeKind, Node, Page, Role, TimelineItem};
use serde_json::json;

use crate::site::Site;

const PNG: &[u8] = b"\x89PNG and so on";

#[test]
fn a_late_joiner_has_the_details_and_the_profiles_of_absent_members_and_the_relay_has_none() {
    let site = Site::with_team(&["ana", "bo"]);
    let title = "Q3 / #launch 🚀";
    site.write("logo", PNG);
    site.ok("ana", &["group", "set", "team", "--title", "An earlier title"]);
    site.ok(
        "bo",
        &[
            "group",
            "set",
            "team",
            "--title",
            title,
            "--description",
            "one\ntwo",
            "--picture",
            "logo",
        ],
    );
    site.ok("bo", &["profile", "--name", "Bo Lindqvist"]);
    site.join("cy");
    site.ok("ana", &["group", "add", "team", "cy", "--role", "reader"]);
    site.ok("cy", &["profile", "--name", "Cy"]);
    let expected = json!({
        "group": "team", "title": title, "description": "one\ntwo", "picture": "image/png",
        "profiles": [{"identity": "bo", "name": "Bo Lindqvist"}, {"identity": "cy", "name": "Cy"}],
    });
    for home in ["cy", "ana"] {
        let mut details = site.json(home, &["group", "set", "team"]);
        details["profiles"].as_array_mut().unwrap().sort_by_key(ToString::to_string);
        assert_eq!(details, expected);
        assert_eq!(site.column(home, &["conversations"], "title"), [title]);
    }
    assert!(!String::from_utf8_lossy(&site.files("relay")).contains("Lindqvist"));
    site.fails("cy", &["group", "set", "team", "--title", "mine"], "a reader cannot");
    site.ok("ana", &["group", "set", "team", "--title", ""]);
    assert_eq!(site.column("cy", &["conversations"], "title"), ["team"]);
}

#[test]
fn details_that_could_deceive_or_do_not_fit_are_refused() {
    let site = Site::with_team(&["ana", "bo"]);
    site.write("text", "no image");
    site.write("large", [PNG, &[0; 20 * 1024]].concat());
    for name in ["ana", " ANA ", "ａｎａ"] {
        site.fails("bo", &["profile", "--name", name], "another member's identity");
    }
    site.fails("bo", &["profile", "--name", "ceo＠example.org"], "cannot pass for an identity");
    site.fails("bo", &["profile", "--name", "\u{202e}ana"], "printable");
    site.fails("bo", &["profile", "--picture", "text"], "no PNG");
    site.fails("bo", &["profile", "--picture", "large"], "large");
    site.fails("bo", &["group", "set", "team", "--title", "two\nlines"], "printable");
    site.fails("bo", &["group", "set", "team", "--title", &"x".repeat(1025)], "1024");
    site.ok("bo", &["profile", "--name", "cy"]);
    site.join("cy");
    assert_eq!(site.json("ana", &["group", "set", "team"])["profiles"], json!([]));
}

#[test]
fn lowering_a_role_withdraws_nothing_that_the_admin_held_and_a_writer_seals_the_rest_again() {
    let site = Site::with_team(&["ana", "bo", "cy"]);
    site.ok("ana", &["group", "role", "team", "bo", "admin"]);
    site.ok("bo", &["send", "team", "held"]);
    site.fails("bo", &["group", "role", "team", "ana", "writer"], "senior");
    site.ok("ana", &["sync"]);
    site.ok("ana", &["--offline", "group", "role", "team", "bo", "writer"]);
    site.ok("bo", &["send", "team", "crossed"]);
    site.ok("bo", &["--offline", "send", "team", "queued"]);
    for home in ["ana", "bo"] {
        site.ok(home, &["sync"]);
    }
    for home in ["ana", "bo", "cy"] {
        let mut texts = site.column(home, &["read", "team", "--all"], "text");
        texts.sort();
        assert_eq!(texts, ["crossed", "held", "queued"], "{home}");
    }
    site.fails("bo", &["group", "remove", "team", "cy"], "admin");
    site.ok("ana", &["group", "role", "team", "bo", "reader"]);
    site.fails("bo", &["send", "team", "no more"], "writer");
    site.ok("cy", &["send", "team", "still heard"]);
    assert_eq!(site.texts("bo", "team").len(), 4);
    assert!(!site.column("bo", &["events"], "type").contains(&"removed".to_owned()));
    assert_eq!(site.json("ana", &["group", "role", "team", "bo", "reader"])["changed"], false);
}

#[tokio::test]
async fn a_timeline_shows_who_changed_what_among_its_messages_whatever_the_page() {
    let site = Site::with_team(&["ana", "bo"]);
    site.join("cy");
    site.ok("ana", &["send", "team", "one"]);
    site.ok("ana", &["group", "add", "team", "cy"]);
    site.ok("cy", &["group", "set", "team", "--title", "Team"]);
    site.ok("cy", &["send", "team", "two"]);
    site.ok("ana", &["group", "role", "team", "cy", "reader"]);
    site.ok("ana", &["group", "remove", "team", "cy"]);
    site.ok("ana", &["send", "team", "three"]);
    site.ok("ana", &["group", "leave", "team"]);
    let node = Node::open(site.path("bo")).await.unwrap();
    node.sync().await.unwrap();
    let channel = node.group("team").await.unwrap().general();
    let items = channel.timeline(Page::last(100)).await.unwrap().items().to_vec();
    let shown = items.iter().map(|item| match item {
        TimelineItem::Change(change) => (&change.by[..], Err(change.kind.clone())),
        _ => item.message().map(|it| (&it.sender[..], Ok(it.text().unwrap()))).unwrap(),
    });
    let expected = [
        ("ana", Err(ChangeKind::Founded)),
        ("ana", Err(ChangeKind::Added("bo".into(), Role::Writer))),
        ("ana", Ok("one")),
        ("ana", Err(ChangeKind::Added("cy".into(), Role::Writer))),
        ("cy", Err(ChangeKind::Title(Some("Team".into())))),
        ("cy", Ok("two")),
        ("ana", Err(ChangeKind::RoleChanged("cy".into(), Role::Reader))),
        ("ana", Err(ChangeKind::Removed("cy".into()))),
        ("ana", Ok("three")),
        ("ana", Err(ChangeKind::Left)),
    ];
    assert_eq!(shown.collect::<Vec<_>>(), expected);
    for (at, item) in items.iter().enumerate() {
        let before = channel.timeline(Page::before(item.position().clone(), 3)).await.unwrap();
        assert_eq!(before.items(), &items[at.saturating_sub(3)..at]);
        let after = channel.timeline(Page::after(item.position().clone(), 3)).await.unwrap();
        assert_eq!(after.items(), &items[at + 1..items.len().min(at + 4)]);
    }
}

#[tokio::test]
async fn receipts_are_sent_only_by_choice_and_typing_is_stored_nowhere() {
    let site = Site::with_team(&["ana", "bo", "cy"]);
    site.ok("bo", &["receipts", "on"]);
    site.ok("ana", &["send", "team", "read me"]);
    for home in ["bo", "cy"] {
        site.ok(home, &["sync"]);
        site.ok(home, &["mark-read", "team"]);
    }
    let (ana, bo) =
        (Node::open(site.path("ana")).await.unwrap(), Node::open(site.path("bo")).await.unwrap());
    for node in [&ana, &bo] {
        node.connect();
        node.sync().await.unwrap();
    }
    let group = ana.group("team").await.unwrap();
    let (receipts, history) = (
        group.general().receipts().await.unwrap(),
        group.general().history(Page::last(1)).await.unwrap(),
    );
    let receipts: Vec<_> = receipts.iter().map(|it| (&it.identity[..], it.message)).collect();
    assert_eq!(receipts, [("bo", history[0].reference())]);

    let stored = async || {
        ana.sync().await.unwrap();
        (group.journal(0, 1000).await.unwrap().len(), ana.events().await.unwrap().cursor())
    };
    let (before, mut notices) = (stored().await, ana.typing());
    bo.group("team").await.unwrap().general().send_typing().await.unwrap();
    let typing =
        tokio::time::timeout(Duration::from_secs(30), notices.next()).await.unwrap().unwrap();
    assert_eq!((&typing.identity[..], typing.channel), ("bo", group.general().id()));
    assert_eq!(stored().await, before);
}

#[test]
fn events_tell_of_expiry_once_and_of_removal() {
    let site = Site::with_team(&["ana", "bo"]);
    let count =
        |kind: &str| site.column("bo", &["events"], "type").iter().filter(|it| *it == kind).count();
    site.ok("ana", &["group", "policy", "team", "--keep-messages", "1s"]);
    assert_eq!(count("expired"), 0);
    site.ok("ana", &["send", "team", "soon gone"]);
    crate::site::eventually(|| count("expired") == 1);
    std::thread::sleep(Duration::from_secs(2));
    site.ok("ana", &["group", "remove", "team", "bo"]);
    assert_eq!([count("removed"), count("expired")], [1, 1]);
}
