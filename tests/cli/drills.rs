//! A drill passes only if nothing would be lost.

use std::fs;

use serde_json::Value;

use crate::recovery::with_history;
use crate::site::Site;

/// A drill of `bo` that must fail, and name `cause`. Returns what it counts as missing.
#[track_caller]
fn missing(site: &Site, source: &[&str], cause: &str) -> u64 {
    let output = site.run("bo", &[&["--json", "drill", "--kit", "bo.kit"], source].concat());
    let (result, said) = (
        serde_json::from_slice::<Value>(&output.stdout).unwrap(),
        String::from_utf8(output.stderr).unwrap(),
    );
    assert!(
        output.status.code() == Some(1) && result["ok"] == false && said.contains(cause),
        "{result} {said}"
    );
    result["missing"].as_u64().unwrap()
}

#[test]
fn a_good_drill_changes_no_group_and_leaves_nothing_behind() {
    let site = with_history();
    site.ok("bo", &["export", "bundle"]);
    site.ok("bo", &["sync"]);
    let journal = site.lines("ana", &["journal", "team"]);
    site.ok("bo", &["sync"]);
    fs::create_dir(site.path("scratch")).unwrap();
    for source in [&[][..], &["--from", "bundle"]] {
        let mut drill = site.command(
            "bo",
            &[&["--json", "drill", "--kit", "bo.kit", "--report", "report.html"], source].concat(),
        );
        let output = drill.env("TMPDIR", site.path("scratch")).output().unwrap();
        let result: Value = serde_json::from_slice(&output.stdout).unwrap();
        assert!(output.status.success() && output.stderr.is_empty());
        assert!(
            result["ok"] == true && result["messages"] == 451 && result["missing"] == 0,
            "{result}"
        );
        assert!(
            result["facts"].as_u64().unwrap() > 451 && result["seconds"].as_f64().unwrap() > 0.0
        );
    }
    assert_eq!(site.json("bo", &["sync"])["entries_received"], 0);
    assert_eq!(site.lines("ana", &["journal", "team"]), journal);
    assert_eq!(fs::read_dir(site.path("scratch")).unwrap().count(), 0);
    let report = fs::read_to_string(site.path("report.html")).unwrap();
    assert!(
        report.contains("Nothing would be lost")
            && report.matches("<svg").count() == 2
            && !report.contains("line 7")
    );
}

#[test]
fn a_stale_or_truncated_bundle_or_the_wrong_kit_fails() {
    let site = with_history();
    site.ok("bo", &["export", "bundle"]);
    let bundle = fs::read(site.path("bundle")).unwrap();
    site.write("short", &bundle[..bundle.len() / 2]);
    site.write("nearly", &bundle[..bundle.len() - 1]);
    assert!(missing(&site, &["--from", "short"], "cut short") > 150);
    assert_eq!(missing(&site, &["--from", "nearly"], "cut short"), 0);
    site.fails("bo", &["drill", "--kit", "ana.kit"], "not that of bo");

    site.ok("bo", &["send", "own", "newer than the bundle"]);
    assert_eq!(
        missing(&site, &["--from", "bundle"], "own would lose 1 message: not in the source"),
        1
    );
    site.ok("bo", &["group", "add", "own", "cy"]);
    assert_eq!(missing(&site, &["--from", "bundle"], "1 fact about members"), 2);
}

#[test]
fn a_relay_that_lacks_entries_fails_until_it_is_given_them() {
    let mut site = Site::with_team(&["ana", "bo"]);
    site.relay = None;
    fs::copy(site.path("relay/ampoule.redb"), site.path("backup")).unwrap();
    site.start_relay();
    site.ok("bo", &["send", "team", "after the backup"]);
    site.ok("bo", &["send", "team", "--offline", "never sent"]);
    assert_eq!(missing(&site, &[], "still in this device's outbox"), 1);

    site.relay = None;
    fs::copy(site.path("backup"), site.path("relay/ampoule.redb")).unwrap();
    site.start_relay();
    assert_eq!(missing(&site, &[], "1 message: not in the source"), 2);
    site.ok("bo", &["sync"]);
    assert_eq!(site.json("bo", &["drill", "--kit", "bo.kit"])["messages"], 2);
}

#[test]
fn history_that_no_kit_can_bring_back_is_named() {
    let site = Site::with_team(&["ana", "bo"]);
    site.ok("bo", &["send", "team", "recoverable"]);
    site.ok("ana", &["group", "policy", "team", "--recoverable", "false"]);
    site.ok("bo", &["send", "team", "not recoverable"]);
    assert_eq!(missing(&site, &[], "the policy kept history from kits"), 1);
    site.ok("bo", &["group", "leave", "team"]);
    assert_eq!(missing(&site, &[], "the relay serves only members"), 2);
}

#[test]
fn a_drill_that_cannot_run_leaves_no_earlier_verdict_and_one_of_nothing_says_so() {
    let mut site = Site::new(&["bo"]);
    let drill = ["drill", "--kit", "bo.kit", "--report", "page"];
    let page = |site: &Site| fs::read_to_string(site.path("page")).unwrap();
    assert!(site.warnings("bo", &drill).contains("no group to compare"));
    assert!(page(&site).contains("Nothing would be lost"));
    site.relay = None;
    site.fails("bo", &drill, "cannot reach");
    assert!(
        page(&site).contains("has not finished") && !page(&site).contains("Nothing would be lost")
    );
}
