//! People over the years: they leave, lose their keys, have them stolen, and take names that look like others'.

use serde_json::json;

use crate::site::{Site, eventually};

fn states(site: &Site) -> Vec<String> {
    let people = site.lines("relay", &["people", "list"]);
    people
        .iter()
        .map(|it| format!("{} {} {}", it["identity"], it["state"], it["devices"]).replace('"', ""))
        .collect()
}

fn confirm(site: &Site, home: &str, identity: &str, owner: &str) {
    let fingerprint = site.column(owner, &["whoami"], "fingerprint").remove(0);
    site.ok(home, &["verify", identity, &fingerprint]);
}

#[test]
fn a_suspension_ends_sessions_and_a_resumption_loses_nothing() {
    let mut site = Site::with_team(&["ana", "bo"]);
    let address = &crate::operations::serve_metrics(&mut site);
    let has_sessions = |count| {
        crate::operations::get(address, "/metrics")
            .contains(&format!("\nampoule_sessions {count}\n"))
    };
    let (link, follower) =
        (site.ok("bo", &["device", "link"]), site.spawn("bo", &["read", "team", "--follow"]));
    site.ok("ana", &["send", "team", "before"]);
    assert!(follower.line().contains("before"));
    eventually(|| has_sessions(1));

    site.ok("relay", &["people", "suspend", "BO"]);
    eventually(|| has_sessions(0));
    assert_eq!(states(&site), ["ana active 1", "bo suspended 2"]);
    site.fails("bo", &["sync"], "its member is suspended");
    site.fails("tablet", &["join", &link], "link");
    site.fails("new", &["recover", "--kit", "bo.kit"], "suspended");
    assert!(
        site.warnings("ana", &["send", "team", "meanwhile"])
            .contains("has suspended bo, who is in team")
    );
    assert_eq!(site.members("ana", "team"), ["ana", "bo"]);
    site.fails("ana", &["dm", "bo"], "has suspended bo");

    site.ok("relay", &["people", "resume", "bo"]);
    assert_eq!(site.texts("bo", "team"), ["before", "meanwhile"]);
    assert!(site.warnings("ana", &["sync"]).contains("no longer suspended"));
    site.fails("relay", &["people", "remove", "nobody"], "see `people list`");
    site.fails("relay", &["people", "remove", "urn:ampoule:relay"], "has not joined");
    site.fails("ana", &["people", "list"], "is a device's home");
}

#[test]
fn an_admins_device_removes_a_leaver_and_asks_about_an_admin() {
    let mut site = Site::with_team(&["ana", "bo", "cy", "di"]);
    let (_, url) = site.publish("127.0.0.1:0");
    site.ok("ana", &["group", "role", "team", "cy", "admin"]);
    site.ok("bo", &["send", "team", "goodbye"]);
    site.ok("auditor", &["audit", &url, "--allow-private"]);
    for leaver in ["bo", "cy"] {
        site.ok("relay", &["people", "remove", leaver]);
        site.fails(leaver, &["group", "create", "own"], "removed from the organisation");
    }
    assert_eq!(
        site.column("auditor", &["audit", &url, "--allow-private"], "change")[..2],
        ["removed"; 2]
    );
    assert_eq!(states(&site), ["ana active 1", "bo removed 0", "cy removed 0", "di active 1"]);
    site.fails("relay", &["people", "resume", "bo"], "`invite bo --replace`");

    assert!(
        site.warnings("di", &["sync"])
            .contains("removed bo from the organisation, and they are still in team")
    );
    let said = site.warnings("ana", &["sync"]);
    assert!(
        said.contains(
            "removed bo from the organisation, so this device has removed them from team"
        ),
        "{said}"
    );
    assert!(
        said.contains(
            "removed cy from the organisation, and they are still in team; run `group remove`"
        ),
        "{said}"
    );
    assert_eq!(site.members("di", "team"), ["ana", "cy", "di"]);
    assert_eq!(site.texts("di", "team"), ["goodbye"]);
    site.fails("ana", &["group", "add", "team", "bo"], "has removed bo");
    site.ok("ana", &["group", "remove", "team", "cy"]);
    assert_eq!(site.warnings("ana", &["audit"]), "");

    site.ok(
        "back",
        &["join", &site.ok("relay", &["invite", "bo", "--replace"]), "--kit", "back.kit"],
    );
    assert_eq!(states(&site)[1], "bo active 1");
}

#[test]
fn whoever_has_lost_device_and_kit_gets_new_keys_and_no_seat_until_an_admin_confirms_them() {
    let site = Site::with_team(&["ana", "bo", "cy"]);
    site.ok("bo", &["send", "team", "with the old keys"]);
    site.texts("cy", "team");
    site.fails("relay", &["invite", "bo"], "`invite bo --replace`");
    site.fails("relay", &["invite", "nobody", "--replace"], "has not joined");
    let [link, second] = [(); 2].map(|()| site.ok("relay", &["invite", "bo", "--replace"]));
    assert_eq!(site.warnings("new", &["join", &link, "--kit", "new.kit"]), "");
    for used in [&link, &second] {
        site.fails("thief", &["join", used, "--kit", "thief.kit"], "has been used");
    }
    site.fails("bo", &["sync"], "does not know this device");
    site.fails("thief", &["recover", "--kit", "bo.kit"], "replaced your keys");
    assert!(site.warnings("cy", &["sync"]).contains("has replaced the key of bo"));
    assert!(
        site.warnings("ana", &["sync"])
            .contains("bo has new keys, and the old ones are still in team; run `verify bo")
    );
    assert_eq!(site.lines("new", &["group", "list"]).len(), 0);

    site.fails("ana", &["group", "add", "team", "bo"], "verify bo FINGERPRINT");
    site.join("late");
    site.fails("late", &["dm", "bo"], "has given bo new keys");
    confirm(&site, "ana", "bo", "new");
    site.ok("ana", &["group", "add", "team", "bo"]);
    assert_eq!(site.members("ana", "team"), ["ana", "bo", "cy"]);
    site.ok("new", &["send", "team", "with the new keys"]);
    let senders = site.column("cy", &["read", "team"], "sender");
    assert!(senders[0] == "bo" && senders[1].starts_with("bo#"), "{senders:?}");
    site.ok("ana", &["export", "bundle"]);
    site.ok("bo", &["import", "bundle"]);
    assert_eq!(site.column("bo", &["read", "team", "--offline"], "text"), ["with the old keys"]);
}

#[test]
fn a_stolen_kit_is_noticed_and_replaced_in_a_home_that_keeps_its_history() {
    let site = Site::with_team(&["ana", "bo"]);
    let direct = site.column("ana", &["dm", "bo"], "id").remove(0);
    site.ok("ana", &["send", &direct, "between us"]);
    site.ok("ana", &["send", "team", "before"]);
    site.ok("bo", &["mark-read", "team"]);
    site.ok("thief", &["recover", "--kit", "bo.kit", "--keep-devices"]);
    let said = site.warnings("bo", &["sync"]);
    assert!(
        said.contains("your recovery kit has added device")
            && said.contains("`invite bo --replace`"),
        "{said}"
    );

    let stale = site.ok("relay", &["invite", "bo", "--replace"]);
    site.ok("relay", &["people", "suspend", "bo"]);
    site.fails("bo", &["join", &stale, "--kit", "new.kit"], "ask for a new one");
    assert!(!site.path("new.kit").exists());
    let link = site.ok("relay", &["invite", "bo", "--replace"]);
    site.fails("ana", &["join", &link, "--kit", "new.kit"], "is a device already");
    site.fails("bo", &["join", &link, "--kit", "bo.kit"], "name a new file");
    site.ok("bo", &["join", &link, "--kit", "new.kit"]);
    site.fails("thief", &["sync"], "does not know this device");
    assert_eq!(site.column("bo", &["group", "list", "--all"], "group").len(), 2);
    assert_eq!(site.texts("bo", "team"), ["before"]);

    confirm(&site, "ana", "bo", "bo");
    site.ok("ana", &["group", "add", "team", "bo"]);
    site.ok("bo", &["send", "team", "after"]);
    let again = site.column("bo", &["dm", "ana"], "id").remove(0);
    site.ok("bo", &["send", &again, "still us"]);
    assert_eq!(site.texts("bo", &again), ["between us", "still us"]);
    for home in ["ana", "bo"] {
        assert_eq!(site.texts(home, "team"), ["before", "after"]);
    }
    assert_eq!(site.json("bo", &["check"]), json!({"ok": true, "problems": []}));
    assert_eq!(site.json("third", &["recover", "--kit", "new.kit"])["messages"], 2);
}

#[test]
fn the_eighth_link_asks_for_the_kit_and_works_with_it() {
    let site = Site::with_team(&["ana", "bo"]);
    let last = (1..8).fold("bo".to_owned(), |linker, number| {
        let home = format!("laptop{number}");
        site.link(&linker, &home);
        home
    });
    site.fails(&last, &["device", "link"], "give `--kit`");
    site.fails(&last, &["device", "link", "--kit", "ana.kit"], "not that of bo");
    site.ok("new", &["join", &site.ok(&last, &["device", "link", "--kit", "bo.kit"])]);
    assert_eq!(site.warnings(&last, &["sync"]), "");
    assert!(site.warnings("bo", &["sync"]).contains("your recovery kit has added device"));
    site.link("new", "newer");
    site.ok("newer", &["send", "team", "hello"]);
    for home in ["ana", "new"] {
        assert_eq!(site.texts(home, "team"), ["hello"]);
    }
}

#[test]
fn a_name_that_looks_like_a_members_is_refused_or_else_marked() {
    let site = Site::with_team(&["ana", "mark@example.org"]);
    let cyrillic = "m\u{430}rk@example.org";
    for name in [
        cyrillic,
        "ma\u{200b}rk@example.org",
        "ma\u{ad}rk@example.org",
        "rnark@example.org",
        "mark@exampIe.org",
        "ｍark@example.org",
    ] {
        site.fails("relay", &["invite", name], "looks like mark@example.org");
    }
    for name in
        ["Марк", "李小龍", "محمد", "José", "Jose", "Νίκος", "می\u{200c}خواهم", "marc@example.org"]
    {
        site.invite(name);
    }
    let [first, second] = ["bo", "b\u{43e}"].map(|name| site.invite(name));
    site.ok("bo", &["join", &first, "--kit", "bo.kit"]);
    site.fails("other", &["join", &second, "--kit", "other.kit"], "looks like one that has joined");

    site.ok(
        "twin",
        &[
            "join",
            &site.ok("relay", &["invite", cyrillic, "--allow-look-alike"]),
            "--kit",
            "twin.kit",
        ],
    );
    assert_eq!(
        site.column("relay", &["people", "list"], "looks_like"),
        ["null", "null", "null", "mark@example.org"]
    );
    site.ok("ana", &["group", "add", "team", cyrillic]);
    let members = site.members("ana", "team");
    assert!(
        members[1] == "mark@example.org" && members[2].starts_with(&format!("{cyrillic}#")),
        "{members:?}"
    );
    site.fails("ana", &["profile", "--name", "b\u{43e}"], "another member's identity");
    site.ok("ana", &["group", "remove", "team", cyrillic]);
    assert_eq!(site.members("ana", "team"), ["ana", "mark@example.org"]);
}
