//! ASCP channels.

use crate::site::{Site, eventually};

/// A sequence of one note.
fn note(label: &str) -> String {
    format!(
        "[0199a3c0-5e10-7b42-9c01-6d2f8a41e003, x@example.org, 2026-01-02T03:04:05Z,\r\n  [note, \"{label}\", \"é\"]]"
    )
}

impl Site {
    /// With all of them in the channel `plans`, which the first owns.
    fn with_plans(identities: &[&str]) -> Self {
        let site = Self::new(identities);
        site.ok(identities[0], &["ascp", "create", "plans"]);
        site.ok(identities[0], &[&["ascp", "add", "plans"], identities].concat());
        site
    }

    fn post(&self, home: &str, label: &str, flags: &[&str]) {
        self.pipe(home, &[&["ascp", "post", "plans", "-"], flags].concat(), note(label).as_bytes());
    }

    /// The labels of the notes that a home reads, sorted.
    #[track_caller]
    fn notes(&self, home: &str, flags: &[&str]) -> Vec<String> {
        let texts = self.column(home, &[&["ascp", "read", "plans"], flags].concat(), "text");
        let mut labels: Vec<_> =
            texts.iter().map(|text| text.split('"').nth(1).unwrap().to_owned()).collect();
        labels.sort();
        labels
    }

    fn keyframes(&self, home: &str) -> u64 {
        self.json(home, &["ascp", "list"])["keyframes"].as_u64().unwrap()
    }

    fn holds(&self, home: &str, text: &str) -> bool {
        self.files(home).windows(text.len()).any(|bytes| bytes == text.as_bytes())
    }
}

#[test]
fn members_read_each_sequence_byte_for_byte_under_its_signers_name() {
    let site = Site::with_plans(&["ana", "bo"]);
    let text = note("first");
    site.write("plain", &text);
    site.write("marked", format!("\u{feff}{text}"));
    site.write(
        "wide",
        [0xfeff]
            .into_iter()
            .chain(text.encode_utf16())
            .flat_map(u16::to_le_bytes)
            .collect::<Vec<_>>(),
    );
    for (home, file) in [("ana", "plain"), ("bo", "marked"), ("ana", "wide")] {
        site.ok(home, &["ascp", "post", "@Plans", file]);
        assert_eq!(
            site.json("nowhere", &["ascp", "parse", file])["uuid"],
            "0199a3c0-5e10-7b42-9c01-6d2f8a41e003"
        );
    }
    for home in ["ana", "bo"] {
        assert_eq!(site.column(home, &["ascp", "read", "plans"], "author"), ["ana", "bo", "ana"]);
        assert_eq!(site.column(home, &["ascp", "read", "plans"], "text"), [&*text; 3]);
    }
    for home in ["relay", "ana", "bo"] {
        site.ok(home, &["check"]);
    }
}

#[test]
fn only_a_cleartext_channel_shows_its_text_to_the_relay() {
    let site = Site::with_plans(&["ana", "bo"]);
    let encoded = |label| ampoule_jose::base64url::encode(note(label));
    site.post("ana", "secret", &[]);
    site.ok("ana", &["ascp", "create", "board", "--cleartext"]);
    site.pipe("ana", &["ascp", "post", "board", "-"], note("public").as_bytes());
    assert_eq!(
        ["secret", "public"].map(|label| site.holds("relay", &encoded(label))),
        [false, true]
    );
    site.fails("bo", &["ascp", "read", "board"], "no ASCP channel");
    site.ok("ana", &["ascp", "add", "board", "bo"]);
    assert_eq!(site.column("bo", &["ascp", "read", "board"], "text"), [note("public")]);
}

#[test]
fn a_removed_member_gets_no_further_entry_and_opens_none_that_it_is_handed() {
    let site = Site::with_plans(&["ana", "bo", "cy"]);
    site.post("bo", "1", &[]);
    site.ok("ana", &["ascp", "remove", "plans", "bo"]);
    site.post("bo", "too late", &["--offline"]);
    site.post("cy", "2", &[]);
    assert_eq!(site.lines("bo", &["ascp", "read", "plans", "--all"]).len(), 2);
    site.write("note", note("3"));
    site.fails("bo", &["ascp", "post", "plans", "note"], "not a member");
    assert_eq!(site.notes("ana", &[]), ["1", "2"]);

    site.ok("ana", &["export", "bundle"]);
    site.ok("bo", &["import", "bundle"]);
    assert_eq!(site.notes("bo", &[]), ["1", "too late"]);
    assert!(
        site.column("bo", &["ascp", "read", "plans", "--all"], "status")
            .contains(&"waiting".to_owned())
    );
}

#[test]
fn a_newcomer_reads_back_to_the_last_rotation_unless_given_history() {
    let site = Site::with_plans(&["ana"]);
    site.join("bo");
    site.post("ana", "1", &[]);
    site.ok("ana", &["ascp", "rotate", "plans"]);
    site.post("ana", "2", &[]);
    site.ok("ana", &["ascp", "add", "plans", "bo"]);
    assert_eq!(site.notes("bo", &[]), ["2"]);
    assert!(site.warnings("bo", &["ascp", "read", "plans"]).contains("1 envelope cannot be shown"));
    site.ok("ana", &["ascp", "add", "plans", "bo", "--history"]);
    assert_eq!(
        (site.notes("bo", &[]), site.keyframes("bo")),
        (vec!["1".to_owned(), "2".to_owned()], 2)
    );
}

#[test]
fn a_linked_or_recovered_device_reads_without_the_owner_and_a_removed_one_causes_a_rotation() {
    let site = Site::with_plans(&["ana", "bo"]);
    site.post("ana", "1", &[]);
    site.ok("ana", &["ascp", "rotate", "plans"]);
    site.post("ana", "2", &[]);
    site.link("bo", "tablet");
    site.post("tablet", "3", &[]);
    assert_eq!(site.notes("tablet", &[]), ["1", "2", "3"]);

    site.ok("phone", &["recover", "--kit", "bo.kit"]);
    assert_eq!(site.notes("phone", &["--offline"]), ["1", "2", "3"]);
    assert_eq!(site.keyframes("ana"), 3);
    site.post("ana", "4", &[]);
    assert_eq!(site.notes("phone", &[]), ["1", "2", "3", "4"]);
    site.ok("ana", &["export", "bundle"]);
    site.ok("tablet", &["import", "bundle"]);
    assert_eq!(site.notes("tablet", &["--offline"]), ["1", "2", "3"]);
}

#[test]
fn an_owner_recovers_its_channel_from_a_bundle() {
    let site = Site::with_plans(&["ana", "bo"]);
    site.post("bo", "1", &[]);
    site.ok("bo", &["export", "bundle"]);
    site.ok("phone", &["recover", "--kit", "ana.kit", "--from", "bundle", "--offline"]);
    assert_eq!(site.notes("phone", &["--offline"]), ["1"]);
    site.post("phone", "2", &[]);
    assert_eq!(
        (site.notes("bo", &[]), site.keyframes("bo")),
        (vec!["1".to_owned(), "2".to_owned()], 2)
    );
}

#[test]
fn concurrent_rotations_lose_nothing_and_one_that_crosses_a_removal_is_replaced() {
    let site = Site::with_plans(&["ana", "bo", "cy"]);
    site.link("ana", "laptop");
    site.ok("ana", &["ascp", "remove", "plans", "cy", "--offline"]);
    site.post("ana", "1", &["--offline"]);
    site.ok("laptop", &["ascp", "rotate", "plans"]);
    site.post("laptop", "2", &[]);
    site.ok("ana", &["sync"]);
    site.post("bo", "3", &[]);
    for home in ["ana", "laptop", "bo"] {
        assert_eq!(
            (site.notes(home, &[]).concat(), site.keyframes(home)),
            ("123".to_owned(), 4),
            "{home}"
        );
    }
    site.ok("ana", &["export", "bundle"]);
    site.ok("cy", &["import", "bundle"]);
    assert_eq!(site.notes("cy", &[]), ["2"]);
}

#[test]
fn a_device_that_stays_connected_follows_rotations_and_carries_entries_to_a_peer() {
    let site = Site::with_plans(&["ana", "bo", "cy"]);
    let server = site.spawn("bo", &["serve", "--listen", "127.0.0.1:0"]);
    let url = format!("wss://{}", server.address());
    for label in ["1", "2"] {
        site.ok("ana", &["ascp", "rotate", "plans"]);
        site.post("ana", label, &[]);
        eventually(|| site.notes("bo", &["--offline"]).contains(&label.to_owned()));
    }
    site.ok("cy", &["sync", "--peer", &url]);
    site.post("cy", "3", &["--offline"]);
    site.ok("cy", &["sync", "--peer", &url]);
    assert_eq!(site.notes("cy", &["--offline"]), ["1", "2", "3"]);
    eventually(|| site.notes("ana", &[]) == ["1", "2", "3"]);
}

#[test]
fn a_mirror_carries_channels_both_ways() {
    let site = Site::with_plans(&["ana", "bo"]);
    site.post("ana", "1", &[]);
    let link = site.ok("relay", &["mirror", "invite", "west"]);
    let mirror = site.spawn("mirror", &["relay", "--listen", "127.0.0.1:0", "--mirror", &link]);
    let url = format!("wss://{}", mirror.address());
    site.ok("bo", &["ascp", "list"]);
    site.ok("ana", &["ascp", "create", "second"]);
    site.pipe("ana", &["ascp", "post", "second", "-", "--offline"], note("2").as_bytes());
    site.ok("ana", &["ascp", "add", "second", "bo", "--offline"]);
    site.ok("ana", &["sync", "--peer", &url]);
    eventually(|| site.run("bo", &["ascp", "read", "second"]).stdout.starts_with(b"ana:"));
}

#[test]
fn a_name_stays_with_the_first_channel_and_slips_are_refused_by_cause() {
    let site = Site::with_plans(&["ana", "bo"]);
    site.join("cy");
    site.ok("bo", &["sync"]);
    site.ok("cy", &["ascp", "create", "@ @plans"]);
    site.ok("cy", &["ascp", "add", "plans", "bo"]);
    assert_eq!(site.column("bo", &["ascp", "list"], "channel"), ["plans", "plans-2"]);
    site.write("broken", note("x").replace(", \"é", " \"é"));
    for (home, args, cause) in [
        ("ana", &["create", "PLANS"][..], "already"),
        ("ana", &["create", "@references"], "the directory's"),
        ("ana", &["add", "plans", "cy", "nobody"], "not in the directory"),
        ("ana", &["remove", "plans", "cy"], "not a member"),
        ("ana", &["remove", "plans", "ana"], "owner cannot"),
        ("bo", &["rotate", "plans"], "ask ana"),
        ("bo", &["post", "plans", "broken"], "line 2, column 14"),
        ("nowhere", &["parse", "broken"], "line 2, column 14"),
    ] {
        site.fails(home, &[&["ascp"], args].concat(), cause);
    }
    assert_eq!(site.json("ana", &["ascp", "list"])["members"], serde_json::json!(["ana", "bo"]));
}

#[test]
fn removing_an_owners_device_keeps_the_members_it_added_and_not_those_it_adds_behind_the_back() {
    let site = Site::with_plans(&["ana"]);
    let lookalike = "3f2b8c1e-7a55-4d0c-9b1e-2f6a8d4c0e11";
    ["eve", lookalike].iter().for_each(|name| site.join(name));
    let laptop = site.link("ana", "laptop");
    site.ok("laptop", &["ascp", "add", "plans", lookalike]);
    site.ok("laptop", &["ascp", "add", "plans", "eve", "--offline"]);
    site.ok("laptop", &["export", "bundle"]);
    site.ok("ana", &["device", "remove", &laptop]);
    site.post("ana", "secret", &[]);
    site.ok("eve", &["import", "bundle"]);
    site.ok("eve", &["sync"]);
    assert_eq!(
        site.json("ana", &["ascp", "list"])["members"],
        serde_json::json!([lookalike, "ana"])
    );
    site.ok("ana", &["export", "bundle"]);
    site.ok("eve", &["import", "bundle"]);
    assert_eq!([lookalike, "eve"].map(|home| site.notes(home, &[]).len()), [1, 0]);
}
