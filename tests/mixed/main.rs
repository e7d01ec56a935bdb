//! The first release's binary beside this one: in one group, on one relay, and in one home.
//!
//! ```text
//! AMPOULE_FIRST_RELEASE=$(.ci/first-release) cargo test --workspace --test mixed
//! ```

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic, reason = "tests")]

#[expect(dead_code, reason = "the command line's tests use the rest")]
#[path = "../cli/site.rs"]
mod site;

use std::fs;

use serde_json::json;
use site::Site;

const TEAM: [&str; 3] = ["ana", "bo", "cy"];

/// A relay and the group `team`, which ana has founded. The homes in `old` run the first release.
struct Fleet {
    site: Site,
    /// All that has been said, and the data of each file that has been sent.
    texts: Vec<String>,
    files: Vec<Vec<u8>>,
}

impl Fleet {
    fn new(old: &[&str]) -> Self {
        let program = std::env::var_os("AMPOULE_FIRST_RELEASE")
            .expect("AMPOULE_FIRST_RELEASE must name the binary that .ci/first-release builds");
        let mut site = Site::empty();
        site.programs.extend(old.iter().map(|home| (home.to_string(), program.clone().into())));
        for home in old {
            assert!(!site.ok(home, &["device", "remove", "--help"]).contains("--as-of"));
        }
        site.start_relay();
        TEAM.iter().for_each(|identity| site.join(identity));
        site.ok("ana", &["group", "create", "team"]);
        site.ok("ana", &["group", "add", "team", "bo", "--role", "admin"]);
        site.ok("ana", &["group", "add", "team", "cy"]);
        Self { site, texts: Vec::new(), files: Vec::new() }
    }

    /// From now on, this release runs in `home`.
    fn upgrade(&mut self, home: &str) {
        assert!(self.site.programs.remove(home).is_some());
    }

    fn say(&mut self, home: &str) {
        self.texts.push(format!("text {} from {home}", self.texts.len()));
        self.site.ok(home, &["send", "team", self.texts.last().unwrap()]);
    }

    /// Each home sends a text, and a file that takes several facts.
    fn talk(&mut self, homes: &[&str]) {
        for home in homes {
            self.say(home);
            let number = self.files.len();
            self.files.push((number..number + 60_000).map(|it| (it % 251) as u8).collect());
            self.site.write("data.bin", &self.files[number]);
            self.site.ok(home, &["send", "team", "--file", "data.bin"]);
        }
    }

    /// The homes have one state, and each reads all texts and files.
    #[track_caller]
    fn assert_agreed(&self, homes: &[&str]) {
        let site = &self.site;
        let hashes = || homes.iter().map(|it| site.column(it, &["status", "team"], "state_hash"));
        // A sync may write acknowledgements and votes, which the others get with their next.
        let is_calm = |_| hashes().collect::<Vec<_>>().windows(2).all(|pair| pair[0] == pair[1]);
        assert!((0..4).any(is_calm), "the states stay apart");
        for home in homes {
            let lines =
                site.lines(home, &["read", "team", "--save-files", &format!("{home}.files")]);
            let texts = lines.iter().filter_map(|line| line["text"].as_str());
            assert_eq!(texts.collect::<Vec<_>>(), self.texts, "on {home}");
            let paths = lines.iter().filter_map(|line| line["file"]["path"].as_str());
            let files: Vec<_> = paths.map(|path| fs::read(site.path(path)).unwrap()).collect();
            assert!(files == self.files, "the files on {home}");
        }
    }

    /// Everyone talks, across a new root, a compromise, and a member who comes and goes.
    fn live_through_changes(&mut self) {
        self.talk(&TEAM);
        self.site.join("di");
        self.site.ok("bo", &["group", "add", "team", "di"]);
        self.site.ok("cy", &["group", "rekey", "team"]);
        self.say("di");
        self.site.ok("ana", &["group", "remove", "team", "di"]);
        self.assert_agreed(&TEAM);
        self.site.ok("bo", &["group", "rekey", "team", "--compromised"]);
        self.talk(&TEAM);
        self.assert_agreed(&TEAM);
    }

    /// Links a further device of `by` in `home`, and returns its id.
    fn link(&self, by: &str, home: &str) -> String {
        let link = self.site.column(by, &["device", "link"], "link").remove(0);
        self.site.column(home, &["join", &link], "device").remove(0)
    }
}

#[test]
fn an_old_device_talks_in_a_group_of_new_ones() {
    Fleet::new(&["bo"]).live_through_changes();
}

#[test]
fn a_new_device_talks_on_an_old_relay() {
    Fleet::new(&["relay", "ana", "cy"]).live_through_changes();
}

#[test]
fn a_new_relay_carries_on_from_an_old_relays_home() {
    let mut fleet = Fleet::new(&["relay", "ana"]);
    fleet.talk(&TEAM);
    fleet.upgrade("relay");
    fleet.site.start_relay();
    fleet.live_through_changes();
    fleet.site.ok("recovered", &["recover", "--kit", "ana.kit", "--keep-devices"]);
    fleet.assert_agreed(&["recovered", "ana"]);
}

#[test]
fn an_upgraded_device_sends_what_its_old_self_had_queued() {
    let mut fleet = Fleet::new(&["relay", "ana", "bo", "cy"]);
    fleet.talk(&TEAM);
    fleet.assert_agreed(&TEAM);
    fleet.site.ok("bo", &["send", "team", "queued", "--offline"]);
    fleet.texts.push("queued".to_owned());
    fleet.upgrade("bo");
    assert_eq!(fleet.site.json("bo", &["check"])["ok"], true);
    fleet.site.ok("bo", &["sync"]);
    fleet.live_through_changes();
}

#[test]
fn each_release_links_a_device_of_the_other() {
    let mut fleet = Fleet::new(&["ana", "bo's tablet"]);
    fleet.link("ana", "ana's tablet");
    fleet.link("bo", "bo's tablet");
    let homes = ["ana", "bo", "ana's tablet", "bo's tablet"];
    fleet.talk(&homes);
    fleet.assert_agreed(&homes);
}

#[test]
fn each_release_recovers_from_the_others_kit_and_bundle() {
    let mut fleet = Fleet::new(&["ana", "bo's next"]);
    fleet.talk(&TEAM);
    // In this order the group always has an old device, and so every text has a form that it reads.
    for member in ["bo", "ana"] {
        let (kit, next) = (format!("{member}.kit"), format!("{member}'s next"));
        fleet.site.ok(member, &["sync"]);
        fleet.site.ok(member, &["export", "bundle"]);
        fleet.site.ok(&next, &["recover", "--kit", &kit, "--from", "bundle"]);
        fleet.say(&next);
    }
    fleet.assert_agreed(&["ana's next", "bo's next", "cy"]);
}

#[test]
fn the_first_release_recovers_what_was_sealed_among_new_devices_and_shows_it_once_upgraded() {
    let mut fleet = Fleet::new(&["bo's next"]);
    fleet.say("ana");
    fleet.site.ok("bo's next", &["recover", "--kit", "bo.kit"]);
    fleet.say("ana");
    assert_eq!(
        fleet.site.column("bo's next", &["read", "team", "--all"], "status"),
        ["rejected", "read"]
    );
    fleet.upgrade("bo's next");
    // The first release could not open the post-quantum root while it had the kit.
    fleet.site.ok("bo's next", &["backfill", "--kit", "bo.kit"]);
    fleet.assert_agreed(&["ana", "bo's next", "cy"]);
}

#[test]
fn an_old_admin_does_not_undo_a_rollback() {
    let mut fleet = Fleet::new(&["bo", "cy"]);
    let stolen = fleet.link("ana", "stolen");
    fleet.talk(&["stolen", "cy"]);
    let last_good = fleet.site.column("ana", &["journal", "team"], "id").pop().unwrap();
    fleet.site.ok("stolen", &["group", "remove", "team", "cy"]);
    assert_eq!(fleet.site.json("bo", &["status", "team"])["members"].as_array().unwrap().len(), 2);

    let removed = fleet.site.json("ana", &["device", "remove", &stolen, "--as-of", &last_good]);
    assert_eq!(removed["restored"], json!(["cy"]));
    fleet.talk(&["bo", "cy", "ana"]);
    fleet.assert_agreed(&TEAM);
}

#[test]
fn an_old_device_reads_replies_as_texts_and_catches_up_on_edits_when_it_is_upgraded() {
    let mut fleet = Fleet::new(&["bo"]);
    let send = |site: &Site, home, args: &[&str]| {
        site.column(home, &[&["send", "team"], args].concat(), "id").remove(0)
    };
    let site = &fleet.site;
    let [typo, secret] = ["helo", "hunter2"].map(|text| send(site, "ana", &[text]));
    send(site, "cy", &["an answer", "--reply-to", &typo]);
    assert!(site.warnings("ana", &["edit", "team", &typo, "hello"]).contains("a device of bo "));
    site.ok("ana", &["delete", "team", &secret]);
    site.ok("cy", &["react", "team", &typo, "👍"]);
    assert_eq!(site.texts("bo", "team"), ["helo", "hunter2", "an answer"]);
    assert_eq!(site.texts("cy", "team"), ["hello", "an answer"]);

    let old = site.programs["bo"].clone();
    fleet.upgrade("bo");
    let site = &fleet.site;
    assert_eq!(site.texts("bo", "team"), ["hello", "an answer"]);
    send(site, "cy", &["another", "--reply-to", &typo]);
    let lines = site.lines("bo", &["read", "team"]);
    assert_eq!(lines[0]["reactions"], json!([{"emoji": "👍", "by": ["cy"]}]));
    assert_eq!((&lines[1]["reply_to"], &lines[2]["reply_to"]), (&json!(null), &json!(typo)));
    site.ok("bo", &["check"]);

    // The group now counts on this device to read envelopes.
    fleet.site.programs.insert("bo".to_owned(), old);
    fleet.site.fails("bo", &["read", "team"], "version 2");
}

#[test]
fn a_queued_text_is_sealed_for_an_old_device_that_is_added_before_it_goes_out() {
    let mut fleet = Fleet::new(&["di"]);
    fleet.site.ok("cy", &["sync"]);
    fleet.site.ok("cy", &["--offline", "send", "team", "queued among new devices"]);
    fleet.site.join("di");
    fleet.site.ok("ana", &["group", "add", "team", "di"]);
    fleet.site.ok("cy", &["sync"]);
    fleet.texts.push("queued among new devices".to_owned());
    fleet.assert_agreed(&["ana", "cy", "di"]);
}

#[test]
fn an_old_device_talks_beside_details_roles_settings_and_direct_conversations_on_either_relay() {
    for old in [&["bo"][..], &["bo", "relay"]] {
        let mut fleet = Fleet::new(old);
        fleet.link("ana", "tablet");
        let site = &fleet.site;
        site.ok("ana", &["group", "set", "team", "--title", "Launch"]);
        site.ok("ana", &["profile", "--name", "Ana"]);
        site.ok("ana", &["invitations", "ask"]);
        site.ok("ana", &["group", "role", "team", "bo", "writer"]);
        site.ok("cy", &["receipts", "on"]);
        let homes = ["ana", "bo", "cy", "tablet"];
        fleet.talk(&homes);
        fleet.site.ok("cy", &["mark-read", "team"]);
        fleet.assert_agreed(&homes);

        let site = &fleet.site;
        assert_eq!(site.json("tablet", &["profile"])["name"], "Ana");
        assert_eq!(site.json("cy", &["group", "set", "team"])["title"], "Launch");
        let direct = site.column("cy", &["dm", "bo"], "id").remove(0);
        site.ok("cy", &["send", &direct, "psst"]);
        assert_eq!(site.texts("bo", "dm"), ["psst"]);

        site.ok("bo", &["group", "create", "party"]);
        site.ok("bo", &["group", "add", "party", "ana"]);
        site.ok("bo", &["send", "party", "come"]);
        assert_eq!(site.column("tablet", &["group", "list"], "group"), ["team"]);
        site.ok("tablet", &["group", "accept", "party"]);
        assert_eq!(site.texts("ana", "party"), ["come"]);
    }
}

#[test]
fn an_old_device_talks_on_past_an_attachment() {
    let mut fleet = Fleet::new(&["bo"]);
    fleet.site.write_noise("attached", 100_000);
    let id = fleet.site.attach("ana", "attached", &[]);
    fleet.site.downloads("cy", &id, "attached", &[]);
    fleet.say("cy");
    assert_eq!(fleet.site.texts("bo", "team"), fleet.texts);
}

#[test]
fn a_device_talks_on_while_its_attachment_waits_for_a_new_relay() {
    let mut fleet = Fleet::new(&["relay"]);
    fleet.site.write_noise("attached", 100_000);
    let id = fleet.site.attach("ana", "attached", &["--offline"]);
    fleet.say("ana");
    assert_eq!(fleet.site.texts("bo", "team"), fleet.texts);
    fleet.upgrade("relay");
    fleet.site.start_relay();
    fleet.site.ok("ana", &["sync"]);
    fleet.site.downloads("bo", &id, "attached", &[]);
}

#[test]
fn an_old_device_holds_a_renewal_back_and_follows_once_it_is_upgraded() {
    let mut fleet = Fleet::new(&["cy"]);
    fleet.talk(&TEAM);
    let renew = ["group", "renew", "team", "--kit", "ana.kit"];
    fleet.site.fails("ana", &renew, "may stay behind: cy");
    fleet.site.ok("ana", &[&renew[..], &["--force"]].concat());
    fleet.say("cy");
    fleet.say("bo");
    fleet.upgrade("cy");
    fleet.say("cy");
    fleet.assert_agreed(&TEAM);
}

#[test]
fn an_old_device_is_turned_away_once_its_member_is_removed_and_others_carry_on() {
    let fleet = Fleet::new(&["bo", "cy"]);
    fleet.site.ok("relay", &["people", "suspend", "ana"]);
    fleet.site.ok("relay", &["people", "resume", "ana"]);
    fleet.site.ok("relay", &["people", "remove", "cy"]);
    fleet.site.fails("cy", &["sync"], "does not know this device");
    fleet.site.ok("ana", &["sync"]);
    assert_eq!(fleet.site.members("bo", "team"), ["ana", "bo"]);
    assert_eq!(fleet.site.warnings("bo", &["audit"]), "");
}

#[test]
fn an_old_relay_talks_to_a_new_device_that_was_recovered_from_a_bundle() {
    let fleet = Fleet::new(&["relay"]);
    let site = &fleet.site;
    site.ok("ana", &["export", "bundle"]);
    site.ok("new", &["recover", "--kit", "bo.kit", "--from", "bundle", "--offline"]);
    assert_eq!(site.json("new", &["send", "team", "hello"])["sent"], 1);
    site.fails("bo", &["sync"], "does not know this device");
}

#[test]
fn a_device_on_demand_talks_and_another_logs_out_on_an_old_relay_which_sends_no_pushes() {
    let mut fleet = Fleet::new(&["relay", "bo"]);
    let link = fleet.site.invite("di");
    fleet.site.ok("di", &["join", &link, "--kit", "di.kit", "--directory-on-demand"]);
    fleet.site.ok("di", &["group", "create", "pair"]);
    fleet.site.ok("di", &["group", "add", "pair", "bo"]);
    fleet.site.ok("bo", &["group", "add", "team", "di"]);
    fleet.talk(&["di", "bo"]);
    fleet.assert_agreed(&["di", "bo"]);
    fleet.site.fails("di", &["push", "key"], "sends no pushes");

    fleet.link("di", "laptop");
    fleet.site.ok("laptop", &["logout"]);
    fleet.site.ok("di", &["sync"]);
    fleet.say("bo");
    assert_eq!(fleet.site.lines("di", &["device", "list"]).len(), 1);
    fleet.assert_agreed(&["di", "bo"]);
}

#[test]
fn an_old_group_talks_its_way_up_to_post_quantum_and_drills_across_that() {
    let mut fleet = Fleet::new(&TEAM);
    let lacking = |site: &Site| {
        let status = site.json("ana", &["status", "team"]);
        json!([status["post_quantum"], status["classical_devices"], status["classical_kits"]])
    };
    fleet.say("bo");
    fleet.upgrade("ana");
    fleet.say("ana");
    assert_eq!(lacking(&fleet.site), json!([false, ["bo", "cy"], TEAM]));
    fleet.site.fails(
        "ana",
        &["group", "policy", "team", "--post-quantum", "required"],
        "of ana, bo, cy has no",
    );
    for home in ["bo", "cy"] {
        fleet.upgrade(home);
        fleet.say(home);
    }
    for home in ["ana", "bo"] {
        assert_eq!(
            fleet.site.json(home, &["kit", "upgrade", "--kit", &format!("{home}.kit")])["upgraded"],
            true
        );
    }
    assert!(fleet.site.ok("ana", &["status", "team"]).contains("cy has to run `kit upgrade`"));
    fleet.site.ok("cy", &["kit", "upgrade", "--kit", "cy.kit"]);
    assert_eq!(lacking(&fleet.site), json!([true, [], []]));
    fleet.say("bo");
    fleet.assert_agreed(&TEAM);
    let lines = fleet.site.lines("cy", &["read", "team"]);
    assert_eq!(
        Vec::from_iter(lines.iter().map(|it| it["post_quantum"] == true)),
        [false, false, false, false, true]
    );
    fleet.site.ok("cy", &["drill", "--kit", "cy.kit"]);
    fleet.site.ok("cy's next", &["recover", "--kit", "cy.kit"]);
    fleet.assert_agreed(&["ana", "cy's next"]);
}

#[test]
fn an_old_device_talks_a_group_down_unless_that_requires_post_quantum_keys() {
    let mut fleet = Fleet::new(&["di", "ana's tablet"]);
    let link = fleet.site.column("ana", &["device", "link"], "link").remove(0);
    fleet.site.fails("ana's tablet", &["join", &link], "version 2");
    fleet.site.join("di");
    fleet.site.ok("ana", &["group", "policy", "team", "--post-quantum", "required"]);
    fleet.site.fails("bo", &["group", "add", "team", "di"], "a device of di has none");
    fleet.site.ok("ana", &["group", "policy", "team", "--post-quantum", "preferred"]);
    fleet.site.ok("cy", &["sync"]);
    let warning = "team is no longer post-quantum: a device of di, which bo added";
    assert!(fleet.site.warnings("bo", &["group", "add", "team", "di"]).contains(warning));
    assert!(fleet.site.warnings("cy", &["sync"]).contains(warning));
    fleet.talk(&["cy", "di"]);
    fleet.assert_agreed(&["ana", "cy", "di"]);
}

#[test]
fn an_old_device_that_a_kit_seats_where_post_quantum_keys_are_required_cannot_read_and_is_marked() {
    let fleet = Fleet::new(&["bo's next"]);
    let site = &fleet.site;
    site.ok("ana", &["group", "policy", "team", "--post-quantum", "required"]);
    site.ok("bo's next", &["recover", "--kit", "bo.kit"]);
    assert!(
        site.warnings("ana", &["send", "team", "secret"])
            .contains("seals nothing for these: a device of bo")
    );
    let id = site.column("ana", &["group", "list"], "id").remove(0);
    site.ok("bo's next", &["send", &id, "classical"]);
    site.ok("cy", &["send", "team", "secret too"]);
    assert_eq!(site.texts("bo's next", &id), ["classical"]);
    assert_eq!(
        site.ok("ana", &["read", "team"]).trim(),
        "ana: secret\nbo (not post-quantum): classical\ncy: secret too"
    );
}
