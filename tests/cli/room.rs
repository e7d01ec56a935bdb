//! Room on the disk: collecting, forgetting, a disk that is full, and input that would fill the memory.

use std::fs;
use std::io::Write;
use std::process::Command;

use crate::site::{Site, eventually};

const MIB: u64 = 1 << 20;

fn database_len(site: &Site, home: &str) -> u64 {
    site.path(home).join("ampoule.redb").metadata().unwrap().len()
}

/// bo is in `team` and has been removed from `old`, each with a file of 4 MiB.
fn with_an_old_group(site: &Site) {
    site.write_noise("file", 4 * MIB);
    for step in
        ["group create old", "group add old bo", "send old --file file", "send old --attach file"]
    {
        site.ok("ana", &step.split(' ').collect::<Vec<_>>());
    }
    site.ok("ana", &["send", "team", "stays"]);
    site.ok("bo", &["read", "old", "--save-files", "saved"]);
    site.ok("ana", &["group", "remove", "old", "bo"]);
    site.ok("bo", &["sync"]);
}

#[test]
fn collecting_counts_messages_and_gives_their_room_back() {
    let site = Site::with_team(&["ana", "bo"]);
    site.write_noise("file", 4 * MIB);
    (0..3).for_each(|_| drop(site.ok("ana", &["send", "team", "--file", "file"])));
    site.ok("bo", &["sync"]);
    let follower = site.spawn("bo", &["read", "team", "--follow"]);
    (0..3).for_each(|_| drop(follower.line()));
    site.ok("ana", &["group", "policy", "team", "--keep-messages", "1s"]);
    eventually(|| site.ok("bo", &["read", "team"]).is_empty());
    let collected = site.json("bo", &["gc"]);
    assert_eq!(collected["messages_expired"], 3);
    // The log keeps the 12 MiB of ciphertext.
    assert!(
        collected["bytes_freed"].as_u64() > Some(12 * MIB) && database_len(&site, "bo") < 18 * MIB,
        "{collected}"
    );

    site.ok("ana", &["group", "policy", "team", "--keep-messages", "forever"]);
    site.ok("ana", &["send", "team", "still heard"]);
    assert_eq!(follower.line(), "ana: still heard");
    assert_eq!(site.json("bo", &["check"])["ok"], true);
}

#[test]
fn a_forgotten_group_leaves_nothing_behind_and_can_be_joined_again() {
    let site = Site::with_team(&["ana", "bo"]);
    with_an_old_group(&site);
    let groups = site.lines("bo", &["group", "list", "--all"]);
    let id = &groups.iter().find(|it| it["group"] == "old").unwrap()["id"];
    site.fails("bo", &["group", "forget", "team"], "`group leave` first");
    assert!(site.json("bo", &["group", "forget", "old"])["bytes_freed"].as_u64() > Some(12 * MIB));
    assert!(database_len(&site, "bo") < MIB && site.size("bo/attachments") == 0);
    site.fails("bo", &["read", "old"], "no group");
    let events = site.lines("bo", &["events"]);
    let about_it: Vec<_> =
        events.iter().filter(|it| it["group"] == *id).map(|it| &it["type"]).collect();
    assert_eq!(about_it, ["group-forgotten"]);

    site.ok("bo", &["group", "create", "own"]);
    site.ok("ana", &["group", "add", "old", "bo"]);
    site.ok("ana", &["send", "old", "back"]);
    // The log comes again, and with it the two files, which were sealed for a key that bo's device still holds.
    assert_eq!(site.texts("bo", "old"), ["null", "null", "back"]);
    assert_eq!(site.texts("bo", "team"), ["stays"]);
    assert_eq!(site.json("bo", &["check"])["ok"], true);

    site.ok("bo", &["group", "leave", "old", "--offline"]);
    site.fails("bo", &["group", "forget", "old", "--offline"], "has not heard yet");
    site.ok("bo", &["group", "forget", "old"]);
    assert_eq!(site.json("ana", &["status", "old"])["members"].as_array().unwrap().len(), 1);
    let mut names = site.column("bo", &["group", "list", "--all"], "group");
    names.sort();
    assert_eq!(names, ["own", "team"]);
}

/// A file system of 48 MiB in memory, until this is dropped.
struct SmallDisk(std::path::PathBuf);

impl SmallDisk {
    fn mount(path: std::path::PathBuf) -> Self {
        fs::create_dir(&path).unwrap();
        let mounted = Command::new("mount")
            .args(["-t", "tmpfs", "-o", "size=48m", "tmpfs"])
            .arg(&path)
            .status();
        assert!(mounted.unwrap().success());
        Self(path)
    }

    fn fill(&self) {
        let mut file =
            fs::OpenOptions::new().create(true).append(true).open(self.0.join("filler")).unwrap();
        while file.write_all(&[1; 4096]).is_ok() {}
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg(&self.0).status();
    }
}

#[test]
#[ignore = "it mounts a file system, which takes root; .ci/release runs it"]
fn on_a_full_disk_reading_collecting_and_forgetting_work() {
    let site = Site::new(&["ana"]);
    let disk = SmallDisk::mount(site.path("bo"));
    site.join("bo");
    site.ok("ana", &["group", "create", "team"]);
    site.ok("ana", &["group", "add", "team", "bo"]);
    with_an_old_group(&site);
    let attached = site.attach("ana", "file", &[]);
    site.ok("bo", &["sync"]);
    site.ok("ana", &["send", "team", "--file", "file"]);
    disk.fill();

    site.fails("bo", &["sync"], "`group forget`");
    site.fails("bo", &["send", "team", "--attach", "file"], "No space left");
    assert_eq!(site.texts("bo", "team"), ["stays", "null"]);
    assert_eq!(
        site.lines("bo", &["conversations"]).len(),
        site.lines("bo", &["conversations", "--offline"]).len()
    );
    site.downloads("bo", &attached, "file", &[]);
    site.ok("bo", &["gc"]);
    disk.fill();
    site.ok("bo", &["group", "forget", "old"]);
    assert_eq!(site.texts("bo", "team").len(), 3);
    assert_eq!(site.json("bo", &["check"])["ok"], true);
}

#[test]
fn too_many_lines_are_refused_and_blank_ones_are_left_out() {
    let site = Site::with_team(&["ana"]);
    site.write("lines", "x\n".repeat(4_000_001));
    site.fails("ana", &["send", "team", "--lines", "lines"], "4,000,000 lines");
    site.write("lines", "one\n   \n\t\r\n two \n");
    site.ok("ana", &["send", "team", "--lines", "lines"]);
    assert_eq!(site.texts("ana", "team"), ["one", " two "]);
}

#[test]
fn a_bundle_that_runs_into_zeros_is_given_up() {
    let site = Site::with_team(&["ana", "bo"]);
    site.ok("ana", &["send", "team", "intact"]);
    site.ok("ana", &["export", "bundle"]);
    let bundle = fs::OpenOptions::new().write(true).open(site.path("bundle")).unwrap();
    // Without its last chunk, and then as long as no test could read.
    bundle.set_len(bundle.metadata().unwrap().len() - 41).unwrap();
    bundle.set_len(1 << 40).unwrap();
    let output = site.run("bo", &["import", "bundle"]);
    assert!(String::from_utf8(output.stderr).unwrap().contains("damaged from byte"));
    assert_eq!(site.column("bo", &["read", "team", "--offline"], "text"), ["intact"]);
}
