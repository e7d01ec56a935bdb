//! The list of conversations, timelines, search and events, by command and in the library.

use std::time::Duration;

use ampoule::{Delivery, ErrorKind, ListChange, Message, Node, Page, Position, Status};
use futures_util::FutureExt;
use serde_json::{Value, json};

use crate::site::Site;

/// ana and bo in `team`, which has the channel `plans`, and in `club`.
fn two_groups() -> Site {
    let site = Site::with_team(&["ana", "bo"]);
    site.ok("ana", &["group", "create", "club"]);
    site.ok("ana", &["group", "add", "club", "bo"]);
    site.ok("ana", &["channel", "create", "team/plans"]);
    site.ok("bo", &["sync"]);
    site
}

fn send(site: &Site, home: &str, target: &str, text: &str) -> String {
    site.column(home, &["send", target, text], "id").remove(0)
}

fn unread(site: &Site, home: &str) -> Value {
    site.lines(home, &["conversations"])
        .iter()
        .map(|it| json!([it["group"], it["unread"]]))
        .collect()
}

#[test]
fn conversations_are_listed_by_activity_with_what_is_unread() {
    let site = two_groups();
    send(&site, "ana", "club", "one");
    assert_eq!(unread(&site, "bo"), json!([["club", 1], ["team", 0]]));
    let (kept, deleted) = (send(&site, "ana", "team", "two"), send(&site, "ana", "team", "oops"));
    send(&site, "ana", "team/plans", "three\u{1b}[2J\nand more");
    assert_eq!(unread(&site, "bo"), json!([["team", 3], ["club", 1]]));
    assert_eq!(unread(&site, "ana"), json!([["team", 0], ["club", 0]]));
    let shown = site.ok("bo", &["conversations"]);
    assert!(
        shown.contains("team (3 unread) · ana: three") && shown.lines().count() == 2,
        "{shown}"
    );
    assert!(!shown.contains('\u{1b}'));

    site.ok("ana", &["delete", "team", &deleted]);
    site.ok("ana", &["edit", "team", &kept, "2"]);
    site.ok("ana", &["react", "team", &kept, "👍"]);
    assert_eq!(unread(&site, "bo"), json!([["team", 2], ["club", 1]]));
    site.ok("bo", &["mark-read", "team/plans"]);
    assert_eq!(unread(&site, "bo"), json!([["team", 1], ["club", 1]]));

    // A message that has not come yet is not marked.
    send(&site, "ana", "team/plans", "four");
    site.ok("bo", &["mark-read", "team"]);
    assert_eq!(unread(&site, "bo"), json!([["team", 1], ["club", 1]]));
    site.ok("bo", &["check", "--repair"]);
    site.ok("bo", &["--offline", "send", "club", "mine"]);
    assert_eq!(unread(&site, "bo"), json!([["club", 1], ["team", 1]]));
    site.fails("bo", &["mark-read", "team/nowhere"], "nowhere");
}

#[test]
fn a_search_finds_what_is_shown_in_any_case_or_form() {
    let site = two_groups();
    send(&site, "ana", "team", "Café at nine");
    let (edited, deleted) =
        (send(&site, "ana", "team/plans", "tea"), send(&site, "ana", "club", "café secret"));
    site.ok("ana", &["edit", "team/plans", &edited, "CAFÉ after all"]);
    site.ok("ana", &["delete", "club", &deleted]);
    site.ok("bo", &["sync"]);
    // Times are told apart to the second.
    std::thread::sleep(Duration::from_millis(1100));
    send(&site, "bo", "club", "which cafe\u{301}?");

    let hits = site.lines("bo", &["search", "café"]);
    assert_eq!(
        (&hits[0]["group"], &hits[0]["text"]),
        (&json!("club"), &json!("which cafe\u{301}?"))
    );
    assert_eq!(hits.len(), 3);
    assert_eq!(site.column("bo", &["search", "café", "--in", "team"], "group"), ["team", "team"]);
    assert_eq!(site.column("bo", &["search", "café", "--in", "team/plans"], "id"), [edited]);
    for gone in ["tea", "secret"] {
        assert_eq!(site.ok("bo", &["search", gone]), "");
    }
    site.fails("bo", &["search", " "], "1 to 1,024 bytes");
    site.fails("bo", &["search", &"a".repeat(1025)], "1 to 1,024 bytes");
    site.fails("bo", &["search", "a", "--in", "nowhere"], "no group `nowhere`");
}

#[test]
fn events_go_on_from_a_cursor() {
    let site = Site::with_team(&["ana", "bo"]);
    let start = site.lines("bo", &["events"]).pop().unwrap()["cursor"].to_string();
    let id = send(&site, "bo", "team", "hello");
    site.ok("ana", &["react", "team", &id, "👍"]);
    let events = site.lines("bo", &["events", "--after", &start]);
    let seen: Value = events
        .iter()
        .map(|it| json!([it["type"], it["delivery"], it["message"]["text"]]))
        .collect();
    let expected = json!([
        ["outbox", "queued", null],
        ["message", null, "hello"],
        ["outbox", "sent", null],
        ["message-changed", null, "hello"],
    ]);
    assert_eq!(seen, expected);
    assert_eq!(
        site.lines("bo", &["events", "--after", &events[1]["cursor"].to_string()]),
        events[2..]
    );

    let follower = site.spawn(
        "bo",
        &["--json", "events", "--follow", "--after", &events[3]["cursor"].to_string()],
    );
    send(&site, "ana", "team", "live");
    let event: Value = serde_json::from_str(&follower.line()).unwrap();
    assert_eq!((&event["message"]["text"], &event["recovered"]), (&json!("live"), &json!(false)));
    site.fails("bo", &["events", "--after", "999999"], "past this home's last event");
}

#[tokio::test]
async fn a_timeline_tells_of_each_step_of_a_message() {
    let site = Site::with_team(&["ana", "bo"]);
    let node = Node::open(site.path("ana")).await.unwrap();
    let channel = node.group("team").await.unwrap().general();
    let mut timeline = channel.timeline(Page::last(2)).await.unwrap();
    let mut shown = timeline.items().to_vec();
    let mut wait_for = async |page: Option<Page>, expected: &[(&str, Option<Delivery>)]| {
        page.into_iter().for_each(|page| timeline.set_page(page));
        while !shown
            .iter()
            .filter_map(|it| it.message())
            .map(|it| (it.text().unwrap(), it.delivery))
            .eq(expected.iter().copied())
        {
            // A future that is dropped loses no change.
            let changes = match timeline.changes().now_or_never() {
                Some(changes) => changes,
                None => {
                    tokio::time::timeout(Duration::from_secs(30), timeline.changes()).await.unwrap()
                }
            };
            changes.unwrap().into_iter().for_each(|change| change.apply(&mut shown));
            assert_eq!(shown, timeline.items());
        }
    };
    let (queued, sent) = (Some(Delivery::Queued), Some(Delivery::Sent));
    let (first, second) = (channel.post("one").await.unwrap(), channel.post("oops").await.unwrap());
    wait_for(None, &[("one", queued), ("oops", queued)]).await;
    channel.cancel(second.id).await.unwrap();
    wait_for(None, &[("one", queued)]).await;
    node.connect();
    wait_for(None, &[("one", sent)]).await;
    // Another process on the same home.
    site.ok("ana", &["--offline", "edit", "team", &first.id.to_string(), "1"]);
    wait_for(None, &[("1", sent)]).await;
    send(&site, "bo", "team", "two");
    send(&site, "bo", "team", "three");
    wait_for(None, &[("two", None), ("three", None)]).await;
    wait_for(Some(Page::last(3)), &[("1", sent), ("two", None), ("three", None)]).await;

    node.close().await.unwrap();
    assert_eq!(timeline.changes().await.unwrap_err().kind(), ErrorKind::Closed);
}

#[tokio::test]
async fn a_list_of_conversations_tells_of_moves_marks_and_expiry() {
    use ListChange::{Insert, Remove, Update};
    let site = two_groups();
    send(&site, "ana", "club", "one");
    site.ok("bo", &["sync"]);
    let node = Node::open(site.path("bo")).await.unwrap();
    let mut list = node.conversation_list(10).await.unwrap();
    assert_eq!(list.items().iter().map(|it| &it.name[..]).collect::<Vec<_>>(), ["club", "team"]);
    send(&site, "ana", "team", "two");
    node.sync().await.unwrap();
    let [Remove(_), Insert(..)] = &list.changes().await.unwrap()[..] else { panic!() };
    assert_eq!((&list.items()[0].name[..], list.items()[0].unread), ("team", 1));
    node.group("team").await.unwrap().mark_read().await.unwrap();
    let [Update(0, team)] = &list.changes().await.unwrap()[..] else { panic!() };
    assert_eq!(team.unread, 0);

    site.ok("ana", &["group", "policy", "club", "--keep-messages", "4s"]);
    node.sync().await.unwrap();
    node.disconnect().await;
    let changes = tokio::time::timeout(Duration::from_secs(30), list.changes()).await.unwrap();
    let [Update(1, club)] = &changes.unwrap()[..] else { panic!() };
    assert_eq!((club.unread, club.last_message.as_ref().unwrap().status), (0, Status::Expired));
}

#[tokio::test]
async fn messages_and_positions_can_be_kept_as_text() {
    let site = Site::with_team(&["ana", "bo"]);
    let id = send(&site, "bo", "team", "question");
    site.ok("ana", &["send", "team", "answer", "--reply-to", &id]);
    let node = Node::open(site.path("ana")).await.unwrap();
    let channel = node.group("team").await.unwrap().general();
    channel.send(ampoule::Content::custom("text/x-poll", vec![0, 255], "a poll")).await.unwrap();
    let messages = channel.history(Page::last(3)).await.unwrap();

    let json = serde_json::to_value(&messages).unwrap();
    assert_eq!((&json[0]["id"], &json[0]["content"]), (&json!(id), &json!({"text": "question"})));
    assert_eq!(json[1]["reply_to"], json!(messages[0].reference().to_string()));
    assert_eq!(serde_json::from_value::<Vec<Message>>(json).unwrap(), messages);
    let packed = rmp_serde::to_vec(&messages).unwrap();
    assert_eq!(rmp_serde::from_slice::<Vec<Message>>(&packed).unwrap(), messages);

    for (index, message) in messages.iter().enumerate() {
        let text = message.position.to_string();
        let before = channel.history(Page::before(text.parse().unwrap(), 5)).await.unwrap();
        assert_eq!(before, messages[..index]);
        for bad in ["", "é", &text[1..], &text[..text.len() - 2], &format!("{text}00")] {
            assert_eq!(bad.parse::<Position>().unwrap_err().kind(), ErrorKind::InvalidInput);
        }
    }
}
