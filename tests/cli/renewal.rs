//! Moving a group to a new journal.

use ampoule::{Event, KitFile, Node, Page};

use crate::site::{PASSPHRASE, Site};

fn id(site: &Site, home: &str) -> String {
    let [group] = site.lines(home, &["group", "list"]).try_into().unwrap();
    assert_eq!(group["group"], "team");
    group["id"].as_str().unwrap().to_owned()
}

#[test]
fn the_admins_get_rid_of_a_founder_who_has_gone() {
    let site = Site::with_team(&["ana", "bo", "cy", "di"]);
    site.ok("ana", &["group", "add", "team", "bo", "cy", "--role", "admin"]);
    site.ok("ana", &["send", "team", "from the founder"]);
    let old = id(&site, "di");
    site.ok("di", &["invitations", "ask"]);
    site.ok("relay", &["people", "remove", "ana"]);
    assert!(site.warnings("bo", &["sync"]).contains("`group renew` moves the group"));
    site.fails("bo", &["group", "renew", "team", "--approve"], "no such successor");
    site.fails(
        "bo",
        &["group", "renew", "team", "--kit", "ana.kit"],
        "only the kit of a founder who is still",
    );

    let proposed = site.json("bo", &["group", "renew", "team"]);
    assert_eq!((&proposed["left_out"][0], &proposed["followed"]), (&"ana".into(), &false.into()));
    assert_eq!(site.json("bo", &["group", "renew", "team"])["id"], proposed["id"]);
    site.ok("bo", &["group", "renew", "team", "--approve"]);
    assert!(site.warnings("di", &["sync"]).contains("bo proposes to renew team"));
    assert_eq!(id(&site, "di"), old, "one admin of two is no majority");
    assert_eq!(site.lines("di", &["conversations"]).len(), 1);
    site.ok("di", &["send", "team", "queued meanwhile", "--offline"]);
    site.ok("cy", &["group", "renew", "team", "--approve"]);

    assert!(
        site.warnings("di", &["sync"])
            .contains("team has moved to a new journal, whose founder is bo")
    );
    site.ok("bo", &["send", &old, "by the old id"]);
    let first = site.column("cy", &["read", "team"], "id").remove(0);
    site.ok("cy", &["send", "team", "an answer", "--reply-to", &first]);
    site.ok("cy", &["react", "team", &first, "👋"]);
    for home in ["bo", "cy", "di"] {
        assert_eq!(id(&site, home), proposed["id"]);
        assert_eq!(site.members(home, "team"), ["bo", "cy", "di"]);
        assert_eq!(
            site.texts(home, "team"),
            ["from the founder", "queued meanwhile", "by the old id", "an answer"]
        );
        assert_eq!(site.lines(home, &["read", "team"])[0]["reactions"][0]["emoji"], "👋");
    }
    site.ok("di", &["export", "bundle"]);
    site.ok("ana", &["import", "bundle"]);
    let read = site.lines("ana", &["read", "team", "--offline"]);
    assert!(
        read.len() == 1 && read[0]["reactions"].as_array().is_none_or(Vec::is_empty),
        "{read:?}"
    );
    assert!(site.ok("di", &["group", "renew", "team", "--approve"]).contains("renewed already"));
}

#[test]
fn a_group_is_handed_over_twice_and_recovered_and_drilled_across_three_journals() {
    let site = Site::with_team(&["ana", "bo", "cy"]);
    site.ok("ana", &["channel", "create", "team/plans"]);
    site.ok("ana", &["channel", "window", "team/plans", "32"]);
    site.ok("ana", &["group", "set", "team", "--title", "The team"]);
    site.ok("ana", &["group", "policy", "team", "--horizon", "20d", "--share-history", "true"]);
    site.write_noise("photo", 1000);
    let photo = site.attach("ana", "photo", &[]);
    site.ok("cy", &["send", "team/plans", "one"]);
    let follower = site.spawn("cy", &["read", "team/plans", "--follow"]);
    assert!(follower.line().contains("one"));

    site.ok("bo", &["group", "renew", "team"]);
    site.ok("ana", &["sync"]);
    site.fails(
        "ana",
        &["group", "renew", "team", "--approve", "--kit", "bo.kit"],
        "only the kit of a founder",
    );
    site.ok("ana", &["group", "renew", "team", "--approve", "--kit", "ana.kit"]);
    site.ok("bo", &["send", "team/plans", "two"]);
    assert!(follower.line().contains("two"));
    site.ok("ana", &["sync"]);
    site.ok("bo", &["group", "remove", "team", "ana"]);
    site.ok("bo", &["group", "renew", "team", "--kit", "bo.kit"]);
    site.ok("bo", &["send", "team/plans", "three"]);
    assert!(follower.line().contains("three"));
    drop(follower);

    assert_eq!(site.json("cy", &["drill", "--kit", "cy.kit"])["messages"], 4);
    site.ok("cy", &["export", "bundle", "--with-attachments"]);
    assert_eq!(site.json("cy", &["drill", "--kit", "cy.kit", "--from", "bundle"])["ok"], true);
    let recovered = site.json("new", &["recover", "--kit", "cy.kit"]);
    assert_eq!((&recovered["groups"], &recovered["messages"]), (&1.into(), &4.into()));
    assert_eq!(id(&site, "new"), id(&site, "bo"));
    assert_eq!(site.texts("new", "team/plans"), ["one", "two", "three"]);
    site.downloads("new", &photo, "photo", &[]);
    assert_eq!(site.column("new", &["conversations"], "title"), ["The team"]);
    assert_eq!(site.json("new", &["status", "team"])["channels"][1]["skip_window"], 32);
    let policy = site.json("new", &["group", "policy", "team"]);
    assert_eq!(
        (&policy["horizon"], &policy["share_history"]),
        (&(20 * 86_400).into(), &true.into())
    );
    assert_eq!(site.json("new", &["check"])["ok"], true);

    site.join("late");
    site.ok("bo", &["group", "add", "team", "late"]);
    site.ok("late", &["sync"]);
    site.ok("late", &["export", "small"]);
    let old = site.column("new", &["journal", "team"], "summary");
    let (old, exported) = (
        old.iter().find_map(|it| it.strip_prefix("succeeds ")).unwrap(),
        std::fs::read(site.path("small")).unwrap(),
    );
    let log = hex::decode(old).unwrap();
    assert_eq!(
        exported.windows(log.len()).filter(|it| *it == log).count(),
        1,
        "only its successor names it"
    );
    assert_eq!(site.texts("ana", "team/plans"), ["one", "two"]);
    site.ok("ana", &["group", "forget", "team"]);
    assert_eq!(site.lines("ana", &["group", "list", "--all"]).len(), 0);
}

#[test]
fn a_group_without_an_admin_is_renewed_by_each_member_and_the_last_admin_can_hand_over() {
    let site = Site::with_team(&["ana", "bo", "cy"]);
    site.ok("bo", &["send", "team", "hello"]);
    site.ok("cy", &["sync"]);
    assert!(site.warnings("ana", &["group", "leave", "team"]).contains("`group renew`"));
    for home in ["bo", "cy"] {
        site.ok(home, &["group", "renew", "team"]);
    }
    site.ok("bo", &["sync"]);
    site.fails("bo", &["group", "renew", "team", "--approve"], "choose one with `--by`");
    for home in ["bo", "cy"] {
        site.ok(home, &["group", "renew", "team", "--approve", "--by", "bo"]);
    }
    site.fails("bo", &["group", "leave", "team", "--hand-over", "bo"], "to another member");
    site.ok("bo", &["group", "leave", "team", "--hand-over", "cy"]);
    site.ok("cy", &["group", "add", "team", "ana"]);
    assert_eq!(site.members("cy", "team"), ["ana", "cy"]);
    assert_eq!(site.texts("cy", "team"), ["hello"]);
    let direct = site.column("cy", &["dm", "ana"], "id").remove(0);
    site.fails("cy", &["group", "renew", &direct], "no direct conversation");
}

#[tokio::test]
async fn an_apps_handles_and_timeline_go_on_across_a_renewal() {
    let site = Site::with_team(&["ana"]);
    let node = Node::open(site.path("ana")).await.unwrap();
    let team = node.group("team").await.unwrap();
    let plans = team.create_channel("plans").await.unwrap();
    plans.send("sealed").await.unwrap();
    node.sync().await.unwrap();
    node.disconnect().await;
    let queued = plans.post("queud").await.unwrap();
    plans.edit(queued, "queued").await.unwrap();
    let (mut timeline, mut events) =
        (plans.timeline(Page::last(10)).await.unwrap(), node.events().await.unwrap());

    let renewal = team.renew(&KitFile::new(site.path("ana.kit"), PASSPHRASE), false).await.unwrap();
    plans.send("later").await.unwrap();
    node.sync().await.unwrap();
    timeline.changes().await.unwrap();
    let texts: Vec<_> = timeline.items().iter().filter_map(|it| it.message()?.text()).collect();
    assert_eq!(texts, ["sealed", "queued", "later"]);
    assert_eq!(team.merged().await.unwrap(), [team.id(), renewal.successor]);
    let mut sealed_in = Vec::new();
    while let Some(event) = events.try_next().await.unwrap() {
        match event {
            Event::GroupRenewed { group, successor, .. } => sealed_in.extend([group, successor]),
            Event::Message { group, .. } => sealed_in.push(group),
            _ => {}
        }
    }
    assert_eq!(sealed_in, [team.id(), renewal.successor, renewal.successor, renewal.successor]);
    assert_eq!(node.channel(team.id(), plans.id()).await.unwrap().name(), "plans");
}
