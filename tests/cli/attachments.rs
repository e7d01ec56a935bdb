//! Attachments: sending, fetching, refusing, deleting, and getting them back.

use std::fs;
use std::sync::{Arc, Mutex};

use ampoule::{AttachmentDraft, Delivery, Download, ErrorKind, Node, Page, TransferKind};
use serde_json::json;

use crate::rough_ride::{Cutter, ride};
use crate::site::{Site, eventually};

const MIB: u64 = 1 << 20;

fn with_attachment(identities: &[&str], len: u64) -> (Site, String) {
    let site = Site::with_team(identities);
    site.write_noise("talk.mp4", len);
    let id = site.attach("ana", "talk.mp4", &[]);
    (site, id)
}

#[test]
fn an_attachment_is_stored_once_at_the_relay_and_only_on_devices_that_ask_for_it() {
    let site = Site::with_team(&["ana", "bo"]);
    site.write_noise("talk.mp4", 3 * MIB + 5);
    site.write("small.png", "picture");
    let id = site.attach("ana", "talk.mp4", &["From Friday", "--thumbnail", "small.png"]);
    let line = site.json("bo", &["read", "team"]);
    let attachment = json!({"name": "talk.mp4", "size": 3 * MIB + 5, "media_type": "video/mp4", "thumbnail": "cGljdHVyZQ=="});
    assert_eq!((&line["attachment"], &line["text"]), (&attachment, &json!("From Friday")));
    assert_eq!((site.size("bo/attachments"), site.size("relay/blobs") / 1024), (0, 3 * 1024));
    site.fails(
        "bo",
        &["download", "team", &id, "--to", "x", "--offline"],
        "not all on this device",
    );

    site.downloads("bo", &id, "talk.mp4", &[]);
    site.downloads("bo", &id[..12], "talk.mp4", &["--offline"]);
    let start = &fs::read(site.path("talk.mp4")).unwrap()[..16];
    for home in ["ana", "bo", "relay"] {
        let files = site.files(home);
        assert!(!files.windows(16).any(|it| it == start || it.starts_with(b"talk.mp4")), "{home}");
    }
    site.ok("ana", &["edit", "team", &id, "From Monday"]);
    assert_eq!(
        site.ok("bo", &["read", "team"]),
        "ana (edited): [attachment talk.mp4, 3145733 bytes] From Monday\n"
    );
    assert_eq!(site.column("bo", &["search", "TALK"], "id"), [id]);
    site.ok("bo", &["read", "team", "--save-files", "saved"]);
    assert_eq!(site.hash("saved/talk.mp4"), site.hash("talk.mp4"));
}

#[test]
fn any_length_and_any_range_come_back_exactly() {
    let site = Site::with_team(&["ana", "bo"]);
    for len in [0, 1, MIB - 1, MIB, MIB + 1] {
        site.write_noise("data", len);
        site.downloads("bo", &site.attach("ana", "data", &[]), "data", &[]);
    }
    site.write_noise("data", 6 * MIB);
    let (id, data) = (site.attach("ana", "data", &[]), fs::read(site.path("data")).unwrap());
    let cutter = Cutter::start(&site.address, u64::MAX);
    site.ok("bo", &["relays", &cutter.url]);
    for (range, expected) in [
        ("2097150..2097153", 2097150..2097154),
        ("6291450..", 6291450..6291456),
        ("9999999..", 0..0),
    ] {
        let output = site.run("bo", &["download", "team", &id, "--to", "-", "--range", range]);
        assert!(output.status.success() && output.stdout == data[expected], "{range}");
    }
    assert_eq!(cutter.carried() / MIB, 3);
    site.downloads("bo", &id, "data", &[]);
}

#[test]
fn it_arrives_through_cut_connections_a_killed_relay_and_killed_devices() {
    ride(&mut Site::with_team(&["ana", "bo"]), 40 * MIB);
}

#[test]
#[ignore = "it writes 5 GiB; .ci/release runs it"]
fn a_gibibyte_arrives_through_cut_connections_a_killed_relay_and_killed_devices() {
    ride(&mut Site::with_team(&["ana", "bo"]), 1024 * MIB);
}

#[test]
fn a_message_waits_for_its_attachment_and_holds_up_no_other() {
    let site = Site::with_team(&["ana", "bo"]);
    site.write_noise("large", 5 * MIB);
    let [kept, cancelled] =
        ["kept", "cancelled"].map(|caption| site.attach("ana", "large", &[caption, "--offline"]));
    site.ok("ana", &["send", "team", "later"]);
    assert_eq!(site.texts("bo", "team"), ["later"]);
    assert_eq!(site.column("ana", &["read", "team"], "delivery"), ["sent", "queued", "queued"]);
    site.downloads("ana", &kept, "large", &["--offline"]);
    site.fails("ana", &["group", "leave", "team"], "still to be sent");

    site.ok("ana", &["cancel", "team", &cancelled]);
    site.ok("ana", &["sync"]);
    assert_eq!(site.texts("bo", "team"), ["later", "kept"]);
    assert_eq!((site.tree("ana/attachments").len(), site.size("relay/blobs") / MIB), (1, 5));
}

#[test]
fn one_that_waits_while_its_sender_is_removed_fails_even_if_that_is_added_again() {
    let site = Site::with_team(&["ana", "bo"]);
    site.write("data", "secret");
    site.ok("bo", &["sync"]);
    let id = site.attach("bo", "data", &["--offline"]);
    site.ok("ana", &["group", "remove", "team", "bo"]);
    site.ok("ana", &["group", "add", "team", "bo"]);
    assert!(site.warnings("bo", &["sync"]).contains("lost its seat"));
    assert_eq!(site.column("bo", &["read", "team"], "status"), ["failed"]);
    site.downloads("bo", &id, "data", &[]);
    assert_eq!(
        (site.ok("ana", &["read", "team", "--all"]), site.size("relay/blobs")),
        (String::new(), 0)
    );
}

#[test]
fn an_altered_truncated_or_swapped_one_is_refused_by_name_and_leaves_no_file() {
    let (site, id) = with_attachment(&["ana", "bo"], 2 * MIB + 9);
    let pieces = site.tree("relay/blobs");
    site.attach("ana", "talk.mp4", &[]);
    let others: Vec<_> =
        site.tree("relay/blobs").into_iter().filter(|it| !pieces.contains(it)).collect();
    let read = |paths: &[std::path::PathBuf]| {
        paths.iter().map(|it| fs::read(it).unwrap()).collect::<Vec<_>>()
    };
    let (sound, swapped) = (read(&pieces), read(&others));
    type Change<'a> = &'a dyn Fn(&mut Vec<Vec<u8>>);
    let changes: [Change<'_>; 6] = [
        &|all| all[1][7] ^= 1,
        &|all| all[2].truncate(20),
        &|all| all[3][0] ^= 1,
        &|all| all.swap(0, 1),
        &|all| all[0].clone_from(&swapped[0]),
        &|all| all.clone_from(&swapped),
    ];
    let write = |all: &[Vec<u8>]| {
        pieces.iter().zip(all).for_each(|(path, bytes)| fs::write(path, bytes).unwrap())
    };
    let data = fs::read(site.path("talk.mp4")).unwrap();
    for change in changes {
        let mut changed = sound.clone();
        change(&mut changed);
        write(&changed);
        site.fails("bo", &["download", "team", &id, "--to", "x"], &id);
        assert!(!site.path("x").exists());
        assert!(data.starts_with(&site.run("bo", &["download", "team", &id, "--to", "-"]).stdout));
        fs::remove_dir_all(site.path("bo/attachments")).unwrap();
    }
    write(&sound);
    site.downloads("bo", &id, "talk.mp4", &[]);
    // A damaged cache is mended from the relay.
    let cached = &site.tree("bo/attachments")[0];
    let mut bytes = fs::read(cached).unwrap();
    bytes[MIB as usize + 99] ^= 1;
    fs::write(cached, bytes).unwrap();
    site.downloads("bo", &id, "talk.mp4", &[]);
}

#[test]
fn a_removed_member_or_device_fetches_nothing() {
    let site = Site::with_team(&["ana", "bo", "cy"]);
    let device = site.link("cy", "cy2");
    site.write("data", "secret");
    let id = site.attach("ana", "data", &[]);
    ["bo", "cy2"].iter().for_each(|home| drop(site.ok(home, &["sync"])));
    site.ok("ana", &["group", "remove", "team", "bo"]);
    site.ok("cy", &["device", "remove", &device]);
    for home in ["bo", "cy2"] {
        let output = site.run(home, &["download", "team", &id, "--to", "x"]);
        let said = String::from_utf8(output.stderr).unwrap();
        assert!(
            output.status.code() == Some(1) && said.contains("only to the group's members"),
            "{said}"
        );
        assert!(!site.path("x").exists());
    }
    site.downloads("cy", &id, "data", &[]);
}

#[test]
fn deleting_the_message_deletes_it_at_the_relay_and_in_every_cache() {
    let (site, id) = with_attachment(&["ana", "bo"], MIB);
    site.downloads("bo", &id, "talk.mp4", &[]);
    site.ok("ana", &["delete", "team", &id]);
    site.fails("bo", &["download", "team", &id, "--to", "x"], "no attachment");
    eventually(|| site.size("relay/blobs") == 0);
    assert_eq!((site.size("ana/attachments"), site.size("bo/attachments")), (0, 0));
}

#[test]
fn the_cache_keeps_what_was_used_last_within_its_cap_and_small_ones_come_unasked() {
    let site = Site::with_team(&["ana", "bo"]);
    let settings = site.json("bo", &["cache", "--capacity", "2500KB", "--fetch-below", "1KB"]);
    assert_eq!(settings, json!({"capacity": 2_500_000, "fetch_below": 1000}));
    let ids = [("small", 999), ("a", MIB), ("b", MIB), ("c", MIB), ("huge", 3 * MIB)].map(
        |(name, len)| {
            site.write_noise(name, len);
            site.attach("ana", name, &[])
        },
    );
    site.ok("bo", &["sync"]);
    assert_eq!(site.tree("bo/attachments").len(), 1);
    site.downloads("bo", &ids[0], "small", &["--offline"]);
    for (at, name) in [(1, "a"), (2, "b"), (1, "a"), (3, "c"), (4, "huge")] {
        site.downloads("bo", &ids[at], name, &[]);
        assert!(site.size("bo/attachments") <= 2_500_000);
    }
    site.downloads("bo", &ids[1], "a", &["--offline"]);
    site.fails(
        "bo",
        &["download", "team", &ids[2], "--to", "x", "--offline"],
        "not all on this device",
    );
}

#[test]
fn quotas_hold_an_attachment_up_and_leave_messages_alone() {
    let mut site = Site::with_team(&["ana", "bo"]);
    site.write_noise("data", MIB);
    for (flag, cause) in [("--max-log-size", "no room"), ("--max-daily-upload", "today")] {
        site.start_relay_with(&[flag, "1MB"]);
        assert!(site.warnings("ana", &["send", "team", "--attach", "data"]).contains(cause));
        assert_eq!(site.json("ana", &["send", "team", "text"])["sent"], 1);
        assert_eq!(site.size("relay/blobs"), 0);
    }
    site.start_relay();
    site.ok("ana", &["sync"]);
    assert_eq!(site.texts("bo", "team"), ["text", "text", "null", "null"]);
}

#[test]
fn a_backup_a_mirror_and_another_folder_have_them_too() {
    let (mut site, id) = with_attachment(&["ana", "bo", "cy", "di"], MIB + 1);
    let link = site.ok("relay", &["mirror", "invite", "m"]);
    let mirror =
        site.spawn("mirror", &["relay", "--listen", "127.0.0.1:0", "--mirror", link.trim()]);
    let url = format!("wss://{}", mirror.address());
    let doomed = site.attach("ana", "talk.mp4", &[]);
    eventually(|| site.size("mirror/blobs") == site.size("relay/blobs"));
    site.ok("ana", &["delete", "team", &doomed]);
    eventually(|| {
        [site.size("mirror/blobs"), site.size("relay/blobs")].map(|it| it / MIB) == [1, 1]
    });

    site.start_relay_with(&["--blobs", "elsewhere"]);
    fs::remove_dir_all(site.path("relay/blobs")).unwrap();
    site.start_relay();
    site.downloads("bo", &id, "talk.mp4", &[]);
    site.ok("relay", &["backup", "backup"]);
    site.relay = None;
    fs::remove_dir_all(site.path("elsewhere")).unwrap();
    site.downloads("cy", &id, "talk.mp4", &["--peer", &url]);
    let restored = site.spawn("backup", &["relay", "--listen", &site.address]);
    restored.address();
    site.downloads("di", &id, "talk.mp4", &[]);
}

#[test]
fn a_recovery_gives_them_back_and_a_drill_says_which_it_would_not() {
    let (mut site, id) = with_attachment(&["ana", "bo"], MIB + 1);
    site.ok("bo", &["sync"]);
    site.ok("bo", &["drill", "--kit", "bo.kit"]);
    site.ok("new", &["recover", "--kit", "bo.kit", "--keep-devices"]);
    site.downloads("new", &id, "talk.mp4", &[]);

    site.ok("bo", &["export", "bare"]);
    assert_eq!(site.json("bo", &["export", "whole", "--with-attachments"])["attachments"], 1);
    site.ok("bo", &["drill", "--kit", "bo.kit", "--from", "whole"]);
    fs::remove_file(&site.tree("relay/blobs")[1]).unwrap();
    for source in [&["--from", "bare"][..], &[]] {
        let output = site.run("bo", &[&["drill", "--kit", "bo.kit"], source].concat());
        let said = String::from_utf8(output.stderr).unwrap();
        assert!(
            !output.status.success() && said.contains("1 attachment") && said.contains(&id),
            "{said}"
        );
    }
    fs::remove_dir_all(site.path("bo/attachments")).unwrap();
    assert!(site.warnings("bo", &["export", "partial", "--with-attachments"]).contains(&id));

    site.relay = None;
    site.ok("last", &["recover", "--kit", "bo.kit", "--from", "whole", "--offline"]);
    site.ok("last", &["cache", "--capacity", "0"]);
    site.downloads("last", &id, "talk.mp4", &["--offline"]);
}

#[test]
fn a_bundle_gives_a_restored_relay_its_attachments_and_is_never_replaced_by_a_poorer_one() {
    let mut site = Site::with_team(&["ana", "bo"]);
    site.ok("relay", &["backup", "backup"]);
    let ids = [("empty", 0), ("whole", 2 << 20), ("long", (1 << 20) + 1)].map(|(name, len)| {
        site.write_noise(name, len);
        (site.attach("ana", name, &[]), name)
    });
    site.ok("bo", &["sync"]);
    site.ok("bo", &["export", "bundle", "--with-attachments"]);
    site.relay = None;
    fs::remove_dir_all(site.path("relay")).unwrap();
    site.fails("relay", &["backup", "backup", "--drill"], "run `check` with it as the home");
    site.ok("backup", &["check"]);
    fs::rename(site.path("backup"), site.path("relay")).unwrap();
    site.start_relay();
    site.ok("bo", &["sync"]);
    fs::remove_dir_all(site.path("bo/attachments")).unwrap();
    let exported = site.json("bo", &["export", "bundle", "--with-attachments"]);
    assert!(exported["attachments"] == 3 && exported["missing"] == 0, "{exported}");
    assert!(!site.run("bo", &["drill", "--kit", "bo.kit"]).status.success());

    let mut damaged = fs::read(site.path("bundle")).unwrap();
    let at = damaged.len() - 1000;
    damaged[at] ^= 1;
    site.write("damaged", damaged);
    let output = site.run("relay", &["import", "damaged"]);
    assert!(String::from_utf8(output.stdout).unwrap().ends_with(" and 2 attachments.\n"));
    assert_eq!(output.status.code(), Some(1));
    assert_eq!(site.json("relay", &["import", "bundle"])["attachments"], 1);
    site.ok("bo", &["drill", "--kit", "bo.kit"]);
    ids.iter().for_each(|(id, name)| site.downloads("bo", id, name, &[]));

    site.ok("ana", &["delete", "team", &ids[1].0]);
    assert_eq!(site.json("relay", &["import", "bundle"]).get("attachments"), None);
}

#[test]
fn bad_input_is_refused_and_sends_nothing() {
    let (site, id) = with_attachment(&["ana", "bo"], 10);
    fs::File::create(site.path("huge")).unwrap().set_len((4 << 30) + 1).unwrap();
    site.write_noise("wide.png", 33_000);
    let text = site.column("ana", &["send", "team", "text"], "id").remove(0);
    for (args, cause) in [
        (&["send", "team", "--attach", "huge"][..], "more than 4 GiB"),
        (&["send", "team", "--attach", "absent"], "cannot read absent"),
        (&["send", "team", "--attach", "ana"], "a folder"),
        (&["send", "team", "-", "--attach", "-"], "cannot be both"),
        (&["send", "team", "--attach", "talk.mp4", "--media-type", "video"], "type/subtype"),
        (&["send", "team", "--attach", "talk.mp4", "--thumbnail", "wide.png"], "32 KiB"),
        (&["download", "team", &text, "--to", "x"], "no attachment"),
        (&["download", "team", &id, "--to", "wide.png"], "another file"),
        (&["download", "team", &id, "--to", "absent/x"], "cannot write absent/x"),
        (&["relay", "--listen", "127.0.0.1:0", "--blobs", "ftp://user:secret@host"], "s3://BUCKET"),
    ] {
        site.fails("ana", args, cause);
    }
    site.fails(
        "relay",
        &["relay", "--listen", "127.0.0.1:0", "--blobs", "s3://bucket"],
        "needs credentials",
    );
    site.ok("ana", &["group", "role", "team", "bo", "reader"]);
    site.fails("bo", &["send", "team", "--attach", "talk.mp4"], "writer");
    assert_eq!(
        (site.lines("bo", &["read", "team", "--all"]).len(), site.tree("ana/attachments").len()),
        (2, 1)
    );
}

#[test]
fn a_connected_node_uploads_by_itself_with_progress_while_messages_pass_and_stops_when_cancelled() {
    let site = Site::with_team(&["ana", "bo"]);
    let cutter = Cutter::start(&site.address, u64::MAX);
    site.ok("ana", &["relays", &cutter.url]);
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let (node, seen) =
        (runtime.block_on(Node::open(site.path("ana"))).unwrap(), Arc::new(Mutex::new(Vec::new())));
    let noted = seen.clone();
    node.on_transfer(move |transfer| noted.lock().unwrap().push(transfer));
    node.connect();
    let channel = runtime.block_on(node.group("team")).unwrap().general();
    let attach =
        |len: u64| {
            runtime.block_on(channel.attach(
                AttachmentDraft::new("zeros"),
                std::io::Read::take(std::io::repeat(0), len),
            ))
        };

    cutter.allow(3 * MIB);
    let stalled = attach(40 * MIB).unwrap();
    cutter.until_stalled();
    runtime.block_on(channel.send("passes")).unwrap();
    eventually(|| site.texts("bo", "team") == ["passes"]);
    runtime.block_on(channel.cancel(stalled.id)).unwrap();
    eventually(|| site.size("ana/attachments") == 0);
    cutter.allow(u64::MAX);
    eventually(|| site.size("relay/blobs") == 0);

    let sent = attach(2 * MIB + 1).unwrap();
    let deliveries = || {
        runtime.block_on(channel.history(Page::last(9))).unwrap().into_iter().map(|it| it.delivery)
    };
    eventually(|| deliveries().eq([Some(Delivery::Sent); 2]));
    let read =
        runtime.block_on(channel.read_attachment(Download::new(sent).range(5..=7), Vec::new()));
    assert_eq!(read.unwrap(), [0; 3]);
    let steps: Vec<_> = seen
        .lock()
        .unwrap()
        .iter()
        .filter(|it| it.message == sent)
        .map(|it| (it.kind, it.done))
        .collect();
    let uploaded = [MIB, 2 * MIB, 2 * MIB + 1].map(|done| (TransferKind::Upload, done));
    assert_eq!(steps, [&uploaded[..], &[(TransferKind::Download, 3)]].concat());
    let gone = runtime.block_on(channel.fetch_attachment(stalled));
    assert_eq!(gone.unwrap_err().kind(), ErrorKind::UnknownMessage);
    assert!(cutter.carried() < 30 * MIB);
    runtime.block_on(node.close()).unwrap();
}
