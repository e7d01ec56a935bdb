//! One page of a home is zeroed, each in its turn.

use std::fs;
use std::path::Path;

use ampoule::engine::store::salvage::{Condition, verify};
use serde_json::Value;

use crate::site::Site;

const PAGE_LEN: usize = 4096;
const MESSAGES: usize = 41;

/// bo's spare pages from before the last messages are in `old.spare`.
fn small_site() -> Site {
    let site = Site::with_team(&["ana", "bo"]);
    site.write("lines", (0..20).map(|number| format!("line {number}\n")).collect::<String>());
    site.ok("ana", &["send", "team", "--one-by-one", "--lines", "lines"]);
    site.ok("bo", &["sync"]);
    fs::copy(site.path("bo/ampoule.spare"), site.path("old.spare")).unwrap();
    site.ok("bo", &["send", "team", "--one-by-one", "--lines", "lines"]);
    site.write_noise("file", 5000);
    site.attach("ana", "file", &[]);
    // Nobody has anything left to say after this, so a copy of a home is not behind its own chain.
    ["bo", "ana", "bo", "ana", "bo"].iter().for_each(|home| drop(site.ok(home, &["sync"])));
    site
}

fn copy_home(site: &Site, from: &str, to: &str) {
    let _ = fs::remove_dir_all(site.path(to));
    for file in site.tree(from).iter().filter(|file| !file.ends_with("ampoule.reserve")) {
        let copy = site.path(to).join(file.strip_prefix(site.path(from)).unwrap());
        fs::create_dir_all(copy.parent().unwrap()).unwrap();
        fs::copy(file, copy).unwrap();
    }
}

pub fn zero_page(database: &Path, page: usize) {
    let mut bytes = fs::read(database).unwrap();
    bytes[page * PAGE_LEN..][..PAGE_LEN].fill(0);
    fs::write(database, bytes).unwrap();
}

/// Calls `test` for each page that is not all zeros, on a copy of `home` in `hurt` that has lost that page.
/// It is told whether the page was in use. Returns how many were.
fn for_each_page(site: &mut Site, home: &str, mut test: impl FnMut(&mut Site, bool)) -> usize {
    let bytes = fs::read(site.path(home).join("ampoule.redb")).unwrap();
    let mut in_use = 0;
    for (page, _) in
        bytes.chunks(PAGE_LEN).enumerate().filter(|(_, it)| it.iter().any(|byte| *byte != 0))
    {
        println!("page {page}");
        copy_home(site, home, "hurt");
        let database = site.path("hurt/ampoule.redb");
        zero_page(&database, page);
        let is_damaged =
            verify(&mut fs::File::open(database).unwrap()).unwrap() == Condition::Damaged;
        in_use += usize::from(is_damaged);
        test(site, is_damaged);
    }
    in_use
}

/// Has `check` find the damage and `--repair` mend it, and returns what was reported.
fn repair(site: &Site) -> String {
    let database = site.path("hurt/ampoule.redb");
    let before = fs::read(&database).unwrap();
    let found = site.run("hurt", &["check"]);
    let said = String::from_utf8(found.stderr).unwrap();
    assert!(
        found.status.code() == Some(1)
            && said.contains("a damaged page")
            && said.ends_with("run `check --repair`\n"),
        "{said}"
    );
    assert!(fs::read(&database).unwrap() == before);
    let repaired = site.json("hurt", &["check", "--repair"]);
    assert_eq!(repaired["ok"], true);
    println!("{repaired}");
    repaired["problems"].to_string()
}

fn history(site: &Site, home: &str) -> Vec<Value> {
    site.lines(home, &["read", "team", "--all", "--offline"])
}

fn a_device_survives_each_page(has_old_spare: bool) {
    let mut site = small_site();
    let whole = history(&site, "bo");
    assert_eq!(whole.len(), MESSAGES);
    if has_old_spare {
        fs::copy(site.path("old.spare"), site.path("bo/ampoule.spare")).unwrap();
    }
    // Each copy of bo's device meets the relay and ana as they are now.
    site.relay = None;
    ["relay", "ana"].iter().for_each(|home| copy_home(&site, home, &format!("{home} before")));
    let in_use = for_each_page(&mut site, "bo", |site, is_damaged| {
        if !is_damaged {
            return assert!(history(site, "hurt") == whole);
        }
        site.relay = None;
        ["relay", "ana"].iter().for_each(|home| copy_home(site, &format!("{home} before"), home));
        site.start_relay();
        let problems = repair(site);

        let after = history(site, "hurt");
        let lost = after.iter().filter(|message| message["status"] != "read").count();
        assert_eq!(after.len(), MESSAGES);
        for (after, before) in after.iter().zip(&whole) {
            assert!(
                after["id"] == before["id"]
                    && (after["text"] == before["text"] || after["status"] == "expired")
            );
        }
        assert!(
            if lost > 0 {
                problems.contains(&format!("opens again: {lost}\""))
            } else {
                !problems.contains("text is lost")
            },
            "{lost} {problems}"
        );
        assert_eq!(site.json("hurt", &["send", "team", "after"])["sent"], 1);
        assert_eq!(site.texts("ana", "team")[MESSAGES..], ["after"]);
        let [anas, own] =
            ["ana", "hurt"].map(|home| site.column(home, &["status", "team"], "state_hash"));
        assert_eq!(anas, own);
    });
    assert!(in_use > 20, "{in_use}");
}

#[test]
fn a_device_is_mended_whichever_page_it_loses() {
    a_device_survives_each_page(false);
}

#[test]
#[ignore = "it takes a minute; .ci/release runs it"]
fn a_device_that_was_never_closed_is_mended_too() {
    a_device_survives_each_page(true);
}

#[test]
fn a_relay_is_mended_whichever_page_it_loses() {
    let mut site = small_site();
    // A relay refreshes its spare pages as it starts. It is then killed, as it would be by a power cut.
    site.start_relay();
    site.ok("ana", &["send", "team", "newer than the spare pages"]);
    site.relay = None;
    let texts = site.column("ana", &["read", "team", "--offline"], "text");
    ["relay", "ana", "bo"]
        .iter()
        .for_each(|home| copy_home(&site, home, &format!("{home} before")));
    let in_use = for_each_page(&mut site, "relay before", |site, is_damaged| {
        if !is_damaged {
            return assert_eq!(site.json("hurt", &["check"])["ok"], true);
        }
        repair(site);
        for (from, to) in [("hurt", "relay"), ("ana before", "ana"), ("bo before", "bo")] {
            copy_home(site, from, to);
        }
        site.start_relay();
        site.ok("ana", &["send", "team", "after"]);
        assert_eq!(site.texts("bo", "team"), [&texts[..], &["after".to_owned()]].concat());
        site.relay = None;
    });
    assert!(in_use > 10, "{in_use}");
}

/// Zeroes the pages that `is_lost` picks, given the id of a message whose key is erased. Returns whether the repair's count of
/// lost texts was exact.
fn lose_text(is_lost: impl Fn(&[u8], &[u8]) -> bool) -> bool {
    let site = small_site();
    site.ok("ana", &["group", "rekey", "team", "--compromised"]);
    ["bo", "ana", "bo"].iter().for_each(|home| drop(site.ok(home, &["gc"])));
    let texts = site.texts("bo", "team");
    let id = hex::decode(&site.column("bo", &["read", "team"], "id")[20]).unwrap();
    copy_home(&site, "bo", "hurt");
    fs::remove_file(site.path("hurt/ampoule.spare")).unwrap();
    let database = site.path("hurt/ampoule.redb");
    let bytes = fs::read(&database).unwrap();
    let pages = bytes.chunks(PAGE_LEN).enumerate().filter(|(_, page)| is_lost(page, &id));
    pages.for_each(|(page, _)| zero_page(&database, page));
    let problems = repair(&site);
    let lost = history(&site, "hurt").iter().filter(|it| it["status"] == "expired").count();
    let said = problems.split_once("opens again: ").unwrap().1.split_once('"').unwrap().0;
    let is_exact = !problems.contains("log entries have to come from a peer again");
    if is_exact {
        assert_eq!(said, lost.to_string());
    } else {
        let least = said.strip_prefix("at least ").unwrap().parse().unwrap();
        assert!((1..=lost).contains(&least), "{lost} {problems}");
    }
    site.ok("hurt", &["backfill", "--kit", "bo.kit"]);
    assert_eq!(site.texts("hurt", "team"), texts);
    is_exact
}

#[test]
fn text_whose_key_is_gone_is_counted_and_a_backfill_brings_it_back() {
    // The key of a message's row starts with `m`, and has the message's id from its 58th byte on. Once in 256 times its entry in
    // the log looks so too.
    let lose_row = || {
        lose_text(|page, id| page.windows(57 + 16).any(|key| key[0] == b'm' && key.ends_with(id)))
    };
    assert!((0..4).any(|_| lose_row()));
}

#[test]
fn lost_text_is_counted_as_a_lower_bound_while_entries_of_the_log_are_missing_too() {
    assert!(!lose_text(|page, id| page.windows(16).any(|it| it == id)));
}

#[test]
fn a_home_that_is_open_is_not_replaced_and_one_beyond_repair_names_its_way_on() {
    let mut site = small_site();
    zero_page(&site.path("relay/ampoule.redb"), 0);
    site.fails("relay", &["check", "--repair"], "open in another process");
    site.relay = None;
    for (home, way_on) in [("relay", "`backup`"), ("bo", "`recover`")] {
        site.write(&format!("{home}/ampoule.redb"), vec![0; 64 * PAGE_LEN]);
        fs::remove_file(site.path(home).join("ampoule.spare")).unwrap();
        site.fails(home, &["check", "--repair"], way_on);
    }
}
