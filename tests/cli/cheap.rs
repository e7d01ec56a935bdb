//! What a sync and a join cost: no more than what has changed, and than the people whom a device meets.

use ampoule::{Node, Policy, Role, Traffic};

use crate::site::{Site, eventually};

fn bytes(traffic: Traffic) -> u64 {
    traffic.bytes_received + traffic.bytes_sent
}

async fn sync_afresh(site: &Site, home: &str) -> Traffic {
    let node = Node::open(site.path(home)).await.unwrap();
    let traffic = node.sync().await.unwrap();
    node.close().await.unwrap();
    traffic
}

fn join_on_demand(site: &Site, identity: &str) {
    site.ok(
        identity,
        &[
            "join",
            &site.invite(identity),
            "--kit",
            &format!("{identity}.kit"),
            "--directory-on-demand",
        ],
    );
}

fn knows(site: &Site, home: &str, name: &str) -> bool {
    site.files(home).windows(name.len()).any(|window| window == name.as_bytes())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sync_costs_what_has_changed_however_many_groups_there_are() {
    let site = Site::with_team(&["ana", "bo"]);
    sync_afresh(&site, "bo").await;
    let alone = bytes(sync_afresh(&site, "bo").await);
    let ana = Node::open(site.path("ana")).await.unwrap();
    for number in 0..50 {
        ana.create_group(&format!("g{number}"), Policy::default())
            .await
            .unwrap()
            .add(["bo"], Role::Writer)
            .await
            .unwrap();
    }
    ana.sync().await.unwrap();
    sync_afresh(&site, "bo").await;
    ana.sync().await.unwrap();
    sync_afresh(&site, "bo").await;
    let among_many = bytes(sync_afresh(&site, "bo").await);
    assert!(among_many < alone + 1000, "{alone} and {among_many} bytes");

    ana.group("g7").await.unwrap().general().send("one of fifty").await.unwrap();
    ana.group("g9").await.unwrap().remove(["bo"]).await.unwrap();
    ana.sync().await.unwrap();
    let changed = bytes(sync_afresh(&site, "bo").await);
    // Most of it is the removal with all that it rests on, which includes X-Wing keys and wraps.
    assert!(changed < alone + 36_000, "{alone} and {changed} bytes");
    assert_eq!(site.texts("bo", "g7"), ["one of fifty"]);
    site.fails("bo", &["send", "g9", "still here?"], "ask an admin");

    // A log that a summary has opened is open both ways.
    let follower = site.spawn("bo", &["read", "g7", "--follow"]);
    follower.line();
    site.ok("bo", &["--offline", "send", "g30", "up"]);
    eventually(|| site.texts("ana", "g30") == ["up"]);
    site.ok("ana", &["send", "g7", "down"]);
    assert!(follower.line().contains("down"));
}

#[test]
fn a_device_on_demand_fetches_only_those_whom_it_meets_and_follows_their_keys() {
    let site = Site::new(&["anastasia", "bonifacio", "cassandra", "demetrius"]);
    join_on_demand(&site, "phoebe");
    assert!(!knows(&site, "phoebe", "anastasia"));
    site.ok("anastasia", &["group", "create", "team"]);
    site.ok("anastasia", &["group", "add", "team", "phoebe", "bonifacio"]);
    site.ok("bonifacio", &["send", "team", "hello"]);
    assert_eq!(site.column("phoebe", &["read", "team"], "sender"), ["bonifacio"]);
    site.ok("phoebe", &["group", "create", "pair"]);
    site.link("cassandra", "tablet");
    site.ok("phoebe", &["group", "add", "pair", "cassandra"]);
    site.ok("phoebe", &["send", "pair", "hi"]);
    assert_eq!(site.texts("tablet", "pair"), ["hi"]);
    site.fails("phoebe", &["dm", "nobody"], "nobody");

    // Its own entries reach the others.
    let link = site.json("phoebe", &["device", "link"])["link"].as_str().unwrap().to_owned();
    site.ok("watch", &["join", &link, "--directory-on-demand"]);
    site.ok("demetrius", &["dm", "phoebe"]);
    assert!(!knows(&site, "phoebe", "demetrius"));
    assert!(site.ok("watch", &["conversations"]).contains("demetrius"));

    let follower = site.spawn("phoebe", &["events", "--follow"]);
    let link = site.json("relay", &["invite", "bonifacio", "--replace"])["link"]
        .as_str()
        .unwrap()
        .to_owned();
    assert!(site.run("thief", &["join", &link, "--kit", "thief.kit"]).status.success());
    while !follower.line().contains("replaced the key of bonifacio") {}
    drop(follower);
    assert!(
        String::from_utf8(site.run("phoebe", &["group", "add", "pair", "bonifacio"]).stderr)
            .unwrap()
            .contains("has changed")
    );
    assert_eq!(site.json("phoebe", &["audit"])["ok"], true);
    assert_eq!(site.json("phoebe", &["check"])["ok"], true);

    site.join("evangeline");
    site.fails("phoebe", &["ascp", "list"], "`sync --whole-directory`");
    assert!(!knows(&site, "phoebe", "evangeline"));
    site.ok("phoebe", &["sync", "--whole-directory"]);
    assert!(knows(&site, "phoebe", "evangeline"));
    site.ok("phoebe", &["ascp", "list"]);
}

#[test]
fn a_device_on_demand_recovers_heals_a_restored_relay_and_notices_the_rollback() {
    let mut site = Site::with_team(&["ana", "bo"]);
    site.ok("bo", &["send", "team", "before"]);
    site.ok("new", &["recover", "--kit", "bo.kit", "--directory-on-demand"]);
    assert_eq!(site.texts("new", "team"), ["before"]);
    site.ok("relay", &["backup", "backup"]);
    site.link("new", "watch");
    site.ok("new", &["sync"]);
    site.restore("backup");
    site.run("new", &["sync"]);
    site.ok("ana", &["group", "create", "later"]);
    site.ok("ana", &["group", "add", "later", "bo"]);
    assert_eq!(site.seats("ana", "later"), 3);
    let report = String::from_utf8(site.run("new", &["--json", "audit"]).stdout).unwrap();
    assert!(report.contains("two-histories") || report.contains("rollback"), "{report}");
}
