//! What the library promises an app, against a real relay process.

use std::io::{Cursor, Read};

use ampoule::{
    Batching, Channel, Content, ErrorKind, Event, KitFile, Link, Node, Page, Policy, Recovery,
    Relay, RelayConfig, RelayHome, Role, Status,
};
use futures_util::FutureExt;

use crate::site::Site;

async fn general(site: &Site, home: &str) -> (Node, Channel) {
    let node = Node::open(site.path(home)).await.unwrap();
    node.sync().await.unwrap();
    let channel = node.group("team").await.unwrap().general();
    (node, channel)
}

/// It only has to compile.
#[expect(dead_code)]
fn futures_are_send(link: Link, kit: KitFile, recovery: Recovery) {
    tokio::spawn(async move {
        let relay = Relay::start("relay", RelayConfig::new("")).await?;
        RelayHome::at("relay")?.back_up("copy").await?;
        Node::recover("home", &recovery).await?;
        let node = Node::join("home", &link, Some(&kit)).await?;
        let group = node.create_group("team", Policy::default()).await?;
        group.add(["bo"], Role::Writer).await?;
        group.general().send_all(["a"], Batching::OneByOne).await?;
        node.drill(&recovery).await?;
        node.audit(["bo"]).await?;
        node.connectivity().changed().await;
        node.events().await?.next().await?;
        node.close().await.and(relay.close().await)
    });
}

#[tokio::test]
async fn a_reader_that_falls_far_behind_or_comes_back_later_loses_no_event() {
    const COUNT: usize = 270_000;
    let site = Site::with_team(&["ana"]);
    let (node, channel) = general(&site, "ana").await;
    let (mut events, mut next) = (node.events().await.unwrap(), 0);
    node.disconnect().await;
    channel
        .send_all((0..COUNT).map(|number| number.to_string()), Batching::Together)
        .await
        .unwrap();
    node.export(site.path("sealed")).await.unwrap();
    while let Some(event) = events.try_next().await.unwrap() {
        if let Event::Message { message, .. } = event {
            assert_eq!(message.text(), Some(&*next.to_string()));
            next += 1;
            if next % 99_999 == 0 {
                events = node.events_after(events.cursor());
            }
        }
    }
    assert_eq!(next, COUNT);
}

#[tokio::test]
async fn a_cursor_past_the_last_event_is_refused() {
    let site = Site::with_team(&["ana"]);
    let (node, _) = general(&site, "ana").await;
    node.disconnect().await;
    let last = node.events().await.unwrap().cursor();
    assert!(node.events_after(last).try_next().await.unwrap().is_none());
    let refused = node.events_after(last + 1).try_next().await.unwrap_err();
    assert_eq!(refused.kind(), ErrorKind::InvalidInput);
}

#[tokio::test]
async fn dropped_futures_lose_nothing_and_repeat_nothing() {
    let site = Site::with_team(&["ana", "bo"]);
    let ((ana, channel), (bo, _)) = (general(&site, "ana").await, general(&site, "bo").await);
    let (mut events, mut texts) = (bo.events().await.unwrap(), Vec::new());
    for number in 0..30 {
        channel.send(number.to_string()).now_or_never();
        let patience = std::time::Duration::from_micros(100 * number);
        let _ = tokio::time::timeout(patience, ana.sync()).await;
        let _ = tokio::time::timeout(patience, bo.sync()).await;
        if let Ok(Ok(Event::Message { message, .. })) =
            tokio::time::timeout(patience / 10, events.next()).await
        {
            texts.push(message.text().unwrap().to_owned());
        }
    }
    ana.sync().await.unwrap();
    bo.sync().await.unwrap();
    while let Some(Event::Message { message, .. }) = events.try_next().await.unwrap() {
        texts.push(message.text().unwrap().to_owned());
    }
    assert_eq!(texts, (0..30).map(|number| number.to_string()).collect::<Vec<_>>());
    bo.close().await.unwrap();
    assert_eq!(events.next().await.unwrap_err().kind(), ErrorKind::Closed);
}

#[tokio::test]
async fn a_file_of_any_size_reads_back_while_queued_and_once_sent_and_a_wrong_size_sends_nothing() {
    let site = Site::with_team(&["ana"]);
    let (node, channel) = general(&site, "ana").await;
    node.disconnect().await;
    let data = |len| {
        Read::bytes(blake3::Hasher::new().finalize_xof())
            .take(len)
            .map(Result::unwrap)
            .collect::<Vec<_>>()
    };
    for stated in [99_999, 100_001] {
        let refusal = channel.send_file("f", stated, Cursor::new(data(100_000))).await.unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::InvalidInput);
    }
    let whole = ampoule_journal::MAX_PLAINTEXT_LEN - 3;
    let sizes = [0, whole, whole + 1, 2 * (whole - 6) - 3, 100_000];
    for len in sizes {
        channel.send_file("f", len as u64, Cursor::new(data(len))).await.unwrap();
    }
    let queued = channel.history(Page::first(9)).await.unwrap();
    assert!(queued.len() == sizes.len() && queued.iter().all(|it| it.status == Status::Queued));
    for _ in 0..2 {
        for (message, len) in queued
            .iter()
            .zip(sizes)
            .chain(channel.history(Page::first(9)).await.unwrap().iter().zip(sizes))
        {
            assert!(
                matches!(message.content, Some(Content::File { size, .. }) if size == len as u64)
            );
            assert!(channel.read_file(message, Vec::new()).await.unwrap() == data(len), "{len}");
        }
        node.sync().await.unwrap();
    }
    channel.send("text").await.unwrap();
    let text = channel.history(Page::last(1)).await.unwrap().remove(0);
    assert_eq!(
        channel.read_file(&text, Vec::new()).await.unwrap_err().kind(),
        ErrorKind::UnknownMessage
    );
}

#[tokio::test]
async fn an_error_says_by_its_kind_what_is_to_be_done() {
    struct Panics;
    impl Read for Panics {
        fn read(&mut self, _: &mut [u8]) -> std::io::Result<usize> {
            panic!("the app's own fault")
        }
    }
    let site = Site::with_team(&["ana"]);
    site.ok("ana2", &["join", &site.ok("ana", &["device", "link"])]);
    let ((node, channel), (linked, _)) =
        (general(&site, "ana").await, general(&site, "ana2").await);
    let team = node.group("team").await.unwrap();
    let mut config = RelayConfig::new("127.0.0.1:0");
    config.limits.connections = 0;
    for (error, kind) in [
        (linked.remove_device(node.device_id(), &[], None).await.err(), ErrorKind::KitNeeded),
        (node.import(site.path("absent")).await.err(), ErrorKind::File),
        (channel.send_file("f", 1, Panics).await.err(), ErrorKind::File),
        (
            team.change_policy(|_| panic!("the app's own fault")).await.err(),
            ErrorKind::InvalidInput,
        ),
        (Relay::start(site.path("deaf"), config).await.err(), ErrorKind::InvalidInput),
    ] {
        assert_eq!(error.unwrap().kind(), kind);
    }
    node.close().await.unwrap();
    site.write("ana/ampoule.keys", "garbage");
    assert_eq!(Node::open(site.path("ana")).await.unwrap_err().kind(), ErrorKind::Damaged);
}

#[tokio::test]
async fn any_thread_may_connect_a_node() {
    let site = Site::with_team(&["ana"]);
    let node = Node::open(site.path("ana")).await.unwrap();
    let mut connectivity = node.connectivity();
    std::thread::scope(|scope| drop(scope.spawn(|| node.connect())));
    assert!(connectivity.changed().await);
}

#[tokio::test]
async fn the_debug_form_of_a_message_or_a_post_leaves_out_its_text() {
    let site = Site::with_team(&["ana"]);
    let (node, channel) = general(&site, "ana").await;
    channel.send("dawn").await.unwrap();
    let plans = node.create_ascp_channel("plans", true).await.unwrap();
    let note = r#"[0199a3c0-5e10-7b42-9c01-6d2f8a41e003, a@example.org, 2026-01-02T03:04:05Z, [note, "dawn", ""]]"#;
    plans.post(note).await.unwrap();
    let message = channel.history(Page::last(1)).await.unwrap().remove(0);
    let post = plans.posts().await.unwrap().next().await.unwrap().unwrap();
    assert_eq!((message.text(), post.text.as_deref()), (Some("dawn"), Some(note)));
    assert!(!format!("{message:?} {post:?}").contains("dawn"));
}

#[test]
fn a_sync_that_is_given_up_on_one_runtime_does_not_hold_up_the_next_on_another() {
    let site = Site::with_team(&["ana"]);
    let runtime = || tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let (idle, other) = (runtime(), runtime());
    let node = idle.block_on(Node::open(site.path("ana"))).unwrap();
    // The first poll asks for the sync. Its dial then waits on a runtime that nobody drives.
    idle.block_on(async { assert!(node.sync().now_or_never().is_none()) });
    let patience = std::time::Duration::from_secs(60);
    other.block_on(async { tokio::time::timeout(patience, node.sync()).await }).unwrap().unwrap();
}

#[tokio::test]
async fn a_home_can_start_by_asking_and_an_attachment_is_saved_over_nothing() {
    let site = Site::with_team(&["ana"]);
    let home = ampoule::Home::at(site.path("bo")).ask_before_joining(true);
    let (link, kit) = (site.invite("bo").parse().unwrap(), KitFile::new(site.path("kit"), "long"));
    let bo = Node::join_unsynced(home, &link, Some(&kit)).await.unwrap();
    site.ok("ana", &["group", "add", "team", "bo"]);
    site.write("plan", "the plan");
    site.ok("ana", &["send", "team", "--attach", "plan"]);
    bo.sync().await.unwrap();
    assert_eq!(bo.groups().await.unwrap(), []);

    bo.accept("team").await.unwrap();
    bo.sync().await.unwrap();
    let channel = bo.group("team").await.unwrap().general();
    let message = channel.history(Page::last(1)).await.unwrap()[0].reference();
    channel.save_attachment(message, site.path("copy")).await.unwrap();
    assert_eq!(std::fs::read(site.path("copy")).unwrap(), b"the plan");
    let refused = channel.save_attachment(message, site.path("kit")).await.unwrap_err();
    assert_eq!(refused.kind(), ErrorKind::AlreadyExists);

    assert!(bo.closed().now_or_never().is_none());
    let (closed, ()) = tokio::join!(bo.clone().close(), bo.closed());
    closed.unwrap();
}
