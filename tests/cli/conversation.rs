//! Sending and reading.

use std::collections::HashSet;
use std::fs;
use std::path::Path;

use serde_json::json;

use crate::site::Site;

/// A real text of over 5,000 lines, many of them repeated: this project's own source.
fn long_text() -> String {
    let folders = ["journal/src", "reduce/src", "amp/src", "amp/src/participant"];
    let files = folders
        .iter()
        .flat_map(|it| fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join(it)).unwrap());
    files.filter_map(|entry| fs::read_to_string(entry.unwrap().path()).ok()).collect()
}

#[test]
fn a_long_text_is_read_in_order_by_all_and_is_not_in_the_relays_files() {
    let (site, text) = (Site::with_team(&["ana", "bo", "cy"]), long_text());
    let lines: Vec<_> = text.lines().filter(|line| !line.is_empty()).collect();
    assert!(lines.len() > 5000);
    site.write("text", &text);
    assert_eq!(
        site.json("ana", &["send", "team", "--lines", "text"]),
        json!({"sent": lines.len(), "queued": 0})
    );
    for home in ["bo", "cy", "ana"] {
        assert!(site.texts(home, "team") == lines);
    }
    assert_eq!(
        site.column("bo", &["read", "team", "--last", "4100"], "text"),
        lines[lines.len() - 4100..]
    );

    let [ana, bo, cy] = ["ana", "bo", "cy"].map(|home| site.json(home, &["status", "team"]));
    assert!(ana == bo && bo == cy);
    let channel = &ana["channels"][0];
    assert!(channel["chan_epoch"].as_u64().unwrap() >= 5 && channel["pending_bump"].is_null());
    assert_eq!(
        (&channel["current_gen"], &channel["skip_window"]),
        (&json!(lines.len()), &json!(1024))
    );
    let kinds = site.column("cy", &["journal", "team"], "kind");
    assert!(
        ["committed-bump", "checkpoint"].iter().all(|kind| kinds
            .iter()
            .filter(|it| it == kind)
            .count()
            >= 5)
    );

    let starts: HashSet<_> =
        lines.iter().filter_map(|line| line.trim().as_bytes().get(..24)).collect();
    for home in ["relay", "bo"] {
        assert!(!site.files(home).windows(24).any(|window| starts.contains(window)));
    }
}

#[test]
fn follow_shows_each_new_message_once_beside_other_commands_and_across_a_relay_restart() {
    let mut site = Site::with_team(&["ana", "bo"]);
    site.ok("ana", &["send", "team", "old"]);
    let follower = site.spawn("bo", &["read", "team", "--follow"]);
    assert_eq!(follower.line(), "ana: old");
    site.ok("ana", &["send", "team", "new"]);
    assert_eq!(follower.line(), "ana: new");
    site.ok("bo", &["send", "team", "--offline", "from the same home"]);
    assert_eq!(follower.line(), "bo: from the same home");
    site.relay = None;
    site.start_relay();
    site.ok("ana", &["send", "team", "again"]);
    assert_eq!(follower.line(), "ana: again");
}

#[test]
fn commands_on_one_home_run_at_the_same_time() {
    let site = Site::with_team(&["ana", "bo"]);
    std::thread::scope(|scope| {
        for sender in 0..6 {
            let site = &site;
            scope.spawn(move || {
                (0..5)
                    .map(|number| site.ok("ana", &["send", "team", &format!("{sender}.{number}")]))
                    .count()
            });
        }
    });
    let texts = site.texts("bo", "team");
    assert_eq!((texts.len(), texts.iter().collect::<HashSet<_>>().len()), (30, 30));
    assert_eq!(texts, site.texts("ana", "team"));
}

#[test]
fn without_a_relay_messages_queue_and_go_by_peer_or_bundle() {
    let mut site = Site::with_team(&["ana", "bo", "cy"]);
    for home in ["bo", "cy", "ana"] {
        site.ok(home, &["sync"]);
    }
    site.relay = None;
    let output = site.run("ana", &["--json", "send", "team", "one"]);
    let id = site.column("ana", &["--offline", "read", "team"], "id").pop();
    assert_eq!(
        serde_json::from_slice::<serde_json::Value>(&output.stdout).unwrap(),
        json!({"sent": 0, "queued": 1, "id": id})
    );
    assert!(String::from_utf8(output.stderr).unwrap().starts_with("warning: working offline"));
    assert_eq!(site.column("ana", &["read", "team"], "status"), ["queued"]);
    site.fails("ana", &["sync"], "cannot reach");

    let server = site.spawn("bo", &["serve", "--listen", "127.0.0.1:0"]);
    site.ok("ana", &["sync", "--peer", &format!("wss://{}", server.address())]);
    assert_eq!(site.texts("bo", "team"), ["one"]);

    site.ok("bo", &["send", "team", "two"]);
    site.ok("bo", &["export", "bundle"]);
    assert!(site.json("cy", &["import", "bundle"])["entries_received"].as_u64().unwrap() >= 2);
    assert_eq!(site.json("cy", &["import", "bundle"]), json!({"entries_received": 0}));
    assert_eq!(site.texts("cy", "team"), ["one", "two"]);

    site.start_relay();
    site.ok("cy", &["sync"]);
    assert_eq!(site.texts("ana", "team"), ["one", "two"]);
}

#[test]
fn channels_keep_their_messages_apart_and_names_stay_with_their_first_group() {
    let site = Site::with_team(&["ana", "bo"]);
    site.ok("bo", &["channel", "create", "team/Café"]);
    site.ok("ana", &["send", "TEAM/cafe\u{301}", "aside"]);
    assert_eq!(
        (site.texts("bo", "team/Café"), site.texts("bo", "team")),
        (vec!["aside".to_owned()], vec![])
    );
    assert_eq!(site.json("bo", &["group", "create", "team"])["group"], "team-2");
    site.ok("bo", &["group", "add", "team-2", "ana"]);
    assert_eq!(site.column("ana", &["group", "list"], "group"), ["team", "team-2"]);
    let id = site.column("ana", &["group", "list"], "id").remove(0);
    assert_eq!(site.texts("bo", &format!("{id}/Café")), ["aside"]);
}

#[test]
fn files_and_long_texts_arrive_whole_and_saving_overwrites_nothing() {
    let site = Site::with_team(&["ana", "bo"]);
    let (data, long): (Vec<u8>, _) =
        ((0..3_000_000u32).map(|it| (it % 251) as u8).collect(), "é".repeat(200_000));
    site.write(".data.bin", &data);
    site.ok("ana", &["send", "team", "--file", ".data.bin"]);
    site.pipe("ana", &["send", "team", "-"], format!("{long}\n").as_bytes());
    fs::create_dir(site.path("saved")).unwrap();
    site.write("saved/data.bin", "mine");
    for _ in 0..2 {
        let lines = site.lines("bo", &["read", "team", "--save-files", "saved"]);
        assert!(
            lines.len() == 2 && lines[0]["text"].is_null() && lines[1]["text"] == long.as_str()
        );
        assert!(fs::read(site.path(lines[0]["file"]["path"].as_str().unwrap())).unwrap() == data);
    }
    assert_eq!(fs::read(site.path("saved/data.bin")).unwrap(), b"mine");
    assert_eq!(fs::read_dir(site.path("saved")).unwrap().count(), 2);
    for count in 3..7 {
        let lines = site.lines("bo", &["read", "team", "--save-files", "saved"]);
        site.write(lines[0]["file"]["path"].as_str().unwrap(), "taken");
        assert_eq!(fs::read_dir(site.path("saved")).unwrap().count(), count - 1);
    }
}

#[test]
fn lines_are_the_same_however_the_file_was_saved() {
    let site = Site::with_team(&["ana"]);
    let utf16 = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    let plain = ["über\n\n two\n", "\u{feff}über\r\n\r\n two", "über\r two\r"]
        .map(|text| text.as_bytes().to_vec());
    for bytes in plain.into_iter().chain([utf16("\u{feff}über\r\n two\r\n"), utf16("über\n two")])
    {
        site.pipe("ana", &["send", "team", "--one-by-one", "--lines", "-"], &bytes);
    }
    assert_eq!(site.texts("ana", "team"), ["über", " two"].repeat(5));
    assert_eq!(
        site.column("ana", &["journal", "team"], "kind")
            .iter()
            .filter(|it| *it == "message")
            .count(),
        10
    );
}

#[test]
fn a_message_cannot_drive_the_terminal_or_pass_for_another() {
    let site = Site::with_team(&["ana"]);
    site.ok("ana", &["send", "team", "\u{1b}[2J\u{202e}a\rb\nbo: hello"]);
    assert_eq!(site.ok("ana", &["read", "team"]), "ana: \\u{1b}[2J\\u{202e}a\\rb\n    bo: hello\n");
}

#[test]
fn the_demo_checks_its_story_with_its_own_lines_or_a_files() {
    let site = Site::new(&[]);
    assert!(site.ok("unused", &["demo"]).contains("in the same order"));
    site.write("text", long_text());
    assert!(site.json("unused", &["demo", "--lines", "text"])["messages"].as_u64().unwrap() > 5000);
    assert!(!site.path("unused").exists());
}
