//! A device is usable while a long log is still on its way.

use ampoule::{Node, Page};

use crate::rough_ride::Cutter;
use crate::site::{Site, eventually};

const MIB: u64 = 1 << 20;

/// How much may pass of the backlog. Each round trip waits behind megabytes in the sockets' buffers, even if throttled.
const ALLOWED: u64 = 56 * MIB;

/// The relay has 64 MiB of `big` that bo lacks.
fn with_backlog() -> Site {
    let site = Site::with_team(&["ana", "bo"]);
    site.ok("bo", &["sync"]);
    site.write_noise("file", 64 * MIB);
    for step in ["group create big", "send big --file file", "group add big bo", "send big welcome"]
    {
        site.ok("ana", &step.split(' ').collect::<Vec<_>>());
    }
    site
}

#[test]
fn a_command_on_one_group_does_not_wait_for_the_backlog_of_another() {
    let site = with_backlog();
    site.ok("ana", &["send", "team", "question"]);
    let cutter = Cutter::start(&site.address, u64::MAX);
    site.ok("bo", &["relays", &cutter.url]);
    // The backlog can never pass, so these would not end if they waited for it.
    cutter.allow(ALLOWED);
    cutter.throttle(true);
    assert_eq!(site.json("bo", &["send", "team", "answer"])["sent"], 1);
    assert_eq!(site.texts("ana", "team"), ["question", "answer"]);
    cutter.allow(u64::MAX);
    cutter.throttle(false);
    assert_eq!(site.texts("bo", "big"), ["welcome"]);
    assert_eq!(site.json("bo", &["status", "big"]), site.json("ana", &["status", "big"]));
}

#[test]
fn a_new_group_shows_its_latest_messages_before_its_old_ones_have_come() {
    let site = with_backlog();
    let cutter = Cutter::start(&site.address, u64::MAX);
    site.ok("bo", &["relays", &cutter.url]);
    cutter.allow(ALLOWED);
    cutter.throttle(true);
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let node = runtime.block_on(Node::open(site.path("bo"))).unwrap();
    node.connect();
    let is_listed = |conversation: &ampoule::Conversation| {
        conversation.title == "big" && conversation.unread == 1
    };
    eventually(|| {
        runtime.block_on(node.conversation_list(9)).unwrap().items().iter().any(is_listed)
    });
    let channel = runtime.block_on(node.group("big")).unwrap().general();
    assert_eq!(
        runtime.block_on(channel.history(Page::last(9))).unwrap()[0].text(),
        Some("welcome")
    );
    runtime.block_on(channel.send("thanks")).unwrap();
    assert!(!node.connectivity().is_online());

    cutter.allow(u64::MAX);
    cutter.throttle(false);
    eventually(|| site.texts("ana", "big") == ["null", "welcome", "thanks"]);
    runtime.block_on(node.close()).unwrap();
    assert_eq!(site.warnings("bo", &["check"]), "");
    assert_eq!(site.json("bo", &["status", "big"]), site.json("ana", &["status", "big"]));
}
