//! Replies, edits, deletions, reactions, and cancelling.

use serde_json::json;

use crate::site::Site;

fn send(site: &Site, home: &str, args: &[&str]) -> String {
    site.column(home, &[&["send", "team"], args].concat(), "id").remove(0)
}

#[test]
fn replies_edits_and_reactions_are_folded_into_their_message() {
    let site = Site::with_team(&["ana", "bo", "cy"]);
    let before = jiff::Timestamp::now() - jiff::SignedDuration::from_secs(1);
    let id = send(&site, "ana", &["helo"]);
    send(&site, "bo", &["hi", "--reply-to", &id[..11]]);
    assert_eq!(site.warnings("ana", &["edit", "team", &id, "hello"]), "");
    for (home, emoji) in [("bo", "👍"), ("cy", "🎉"), ("cy", "👍")] {
        site.ok(home, &["react", "team", &id.to_uppercase(), emoji]);
    }
    site.ok("cy", &["react", "team", &id, "🎉", "--remove"]);

    for home in ["ana", "bo", "cy"] {
        let [first, answer] = &site.lines(home, &["read", "team", "--all"])[..] else { panic!() };
        assert_eq!((&first["text"], &first["edited"]), (&json!("hello"), &json!(true)));
        assert_eq!(first["reactions"], json!([{"emoji": "👍", "by": ["bo", "cy"]}]));
        assert_eq!((&answer["reply_to"], &answer["edited"]), (&json!(id), &json!(false)));
        let sent_at: jiff::Timestamp = first["sent_at"].as_str().unwrap().parse().unwrap();
        assert!(before <= sent_at && sent_at <= jiff::Timestamp::now());
        site.ok(home, &["check"]);
    }
    let shown = format!("ana (edited; 👍 2): hello\nbo (answers {}): hi", &id[..12]);
    assert_eq!(site.ok("cy", &["read", "team"]).trim_end(), shown);
    assert!(site.ok("cy", &["read", "team", "--ids"]).starts_with(&id));
}

#[test]
fn a_deleted_text_or_file_is_gone_everywhere_and_stays_gone_after_a_recovery() {
    let site = Site::with_team(&["ana", "bo"]);
    site.write("data.bin", vec![7; 60_000]);
    let [text, file, rude] =
        [&["hunter2"][..], &["--file", "data.bin"], &["rude"]].map(|it| send(&site, "bo", it));
    assert_eq!(site.lines("ana", &["read", "team"]).len(), 3);
    site.ok("bo", &["delete", "team", &text]);
    site.ok("bo", &["delete", "team", &file]);
    site.ok("ana", &["delete", "team", &rude]);
    site.ok("bo", &["backfill", "--kit", "bo.kit"]);
    site.ok("bo", &["drill", "--kit", "bo.kit"]);
    site.ok("new", &["recover", "--kit", "bo.kit", "--keep-devices"]);
    for home in ["ana", "bo", "new"] {
        assert_eq!(site.ok(home, &["read", "team"]), "");
        assert_eq!(site.column(home, &["read", "team", "--all"], "status"), ["deleted"; 3]);
        site.ok(home, &["check"]);
    }
    site.fails("bo", &["edit", "team", &text, "back"], "its author has deleted it");
    site.fails("bo", &["react", "team", &rude, "👍"], "an admin has deleted it");
}

#[test]
fn queued_changes_show_at_once_and_a_queued_message_can_be_cancelled() {
    let site = Site::with_team(&["ana", "bo"]);
    let [sent, doomed] = ["sent", "doomed"].map(|text| send(&site, "ana", &[text]));
    let ids = ["one", "two", "three"].map(|text| send(&site, "ana", &[text, "--offline"]));
    let offline = |args: &[&str]| site.ok("ana", &[&["--offline"], args].concat());
    offline(&["edit", "team", &sent, "sent!"]);
    offline(&["delete", "team", &doomed]);
    offline(&["edit", "team", &ids[0], "one!"]);
    offline(&["edit", "team", &ids[1], "two!"]);
    offline(&["delete", "team", &ids[2]]);
    site.ok("ana", &["cancel", "team", &ids[1]]);
    assert_eq!(site.column("ana", &["--offline", "read", "team"], "text"), ["sent!", "one!"]);

    site.ok("ana", &["sync"]);
    assert_eq!(site.texts("bo", "team"), ["sent!", "one!"]);
    assert_eq!(site.lines("bo", &["read", "team", "--all"]).len(), 3);
    site.fails("ana", &["cancel", "team", &ids[0]], "not waiting in the outbox");
}

#[test]
fn a_change_that_is_not_allowed_is_refused_and_sends_nothing() {
    let site = Site::with_team(&["ana", "bo"]);
    let id = send(&site, "ana", &["mine"]);
    site.write("data.bin", [1]);
    let file = send(&site, "bo", &["--file", "data.bin"]);
    site.fails("bo", &["edit", "team", &id, "yours"], "only its author");
    site.fails("bo", &["delete", "team", &id], "only its author or an admin");
    site.fails("bo", &["edit", "team", &file, "text"], "a file cannot be edited");
    site.fails("ana", &["edit", "team", &id, ""], "empty");
    site.fails("bo", &["react", "team", &id, &"x".repeat(65)], "1 to 64 bytes");
    site.fails("bo", &["react", "team", "0000", "👍"], "several messages");
    for unknown in ["f", "", "é", "not hex", &"0".repeat(33)] {
        site.fails("bo", &["send", "team", "hm", "--reply-to", unknown], "has no message");
    }
    let lines = site.lines("ana", &["read", "team", "--all"]);
    assert_eq!(
        (lines.len(), &lines[0]["text"], &lines[0]["reactions"]),
        (2, &json!("mine"), &json!([]))
    );

    let in_full = format!("{}.{id}", lines[0]["sender_id"].as_str().unwrap());
    site.ok("bo", &["react", "team", &in_full, "):"]);
    assert!(site.ok("ana", &["read", "team"]).starts_with("ana (|: 1): mine\n"));
}
