//! The follower against a host that misbehaves.

use std::time::{Duration, SystemTime};

use ampoule_atsync::net::{FollowOptions, Follower, Outcome, Rate, Store};
use ampoule_atsync::{Body, Error, Export, Frame, Hosting, Message};
use futures_util::FutureExt;

use crate::author::{Author, diff, key, note};
use crate::puppet::{EXPORT, Puppet, expect, next};

async fn pair() -> (Puppet, Follower) {
    let host = Puppet::new().await;
    let follower = host.follow(FollowOptions::default()).await;
    (host, follower)
}

fn with_body(message: &Message, body: Body) -> Message {
    let mut message = message.clone();
    message.body = body;
    message
}

fn large(author: &mut Author, value: u32) -> Message {
    author.write((0..201).map(|key| note(key, Some(value))))
}

#[tokio::test]
async fn each_step_of_validation_decides_before_the_next() {
    let ((host, mut follower), mut ana) = (pair().await, Author::new(1));
    let mut forger = Author { key: key(3), ..Author::new(1) };
    let (forged, first, second) = (forger.post(1), ana.post(1), ana.post(2));
    let mut hollow = forged.clone();
    diff(&mut hollow).ops.clear();
    let early = ana.write_at([], SystemTime::now() + Duration::from_secs(600));
    host.send(1, &first);
    host.send_raw(Some(b"not CBOR".to_vec()));
    // The forgery is old too, and the hollow one is also forged.
    [&hollow, &forged, &first, &early, &second]
        .into_iter()
        .zip(2..)
        .for_each(|(message, seq)| host.send(seq, message));
    host.send(6, &second);
    let outcomes = [
        "1 Accepted",
        "0 Rejected(Malformed",
        "2 Rejected(Inversion",
        "3 Rejected(WrongSignature",
        "4 Ignored(Old",
        "5 Rejected(FutureRevision",
        "6 Accepted",
        "6 Ignored(Replayed",
    ];
    expect(&mut follower, &outcomes).await;
    assert_eq!(host.requests().len(), 1);
}

#[tokio::test]
async fn a_gap_is_resynchronised_while_its_account_waits_and_others_pass() {
    let ((host, mut follower), mut ana, mut bo) = (pair().await, Author::new(1), Author::new(2));
    host.send(1, &ana.post(1));
    ana.post(2);
    host.send(2, &ana.post(3));
    host.send(3, &ana.post(4));
    let export = ana.export();
    host.send(4, &ana.post(5));
    host.send(5, &bo.post(1));
    expect(&mut follower, &["1 Accepted", "5 Accepted"]).await;

    let elsewhere = format!("302 Found\r\nlocation: {}/moved", host.origin());
    host.page("/moved", "200 OK", export);
    host.page(EXPORT, &elsewhere, "");
    let Outcome::Resynced(file) = next(&mut follower).await.outcome else { panic!() };
    assert_eq!(Export::read(file, |_| ()).unwrap().records, 4);
    expect(&mut follower, &["3 Ignored(Old", "4 Accepted"]).await;
}

#[tokio::test]
async fn an_export_that_is_old_forged_cut_anothers_or_too_long_is_rejected() {
    let (host, mut options, mut ana, mut bo) =
        (Puppet::new().await, FollowOptions::default(), Author::new(1), Author::new(2));
    options.limits.export_len = 10_000;
    let (mut follower, mut forger) =
        (host.follow(options).await, Author { key: key(3), ..Author::new(1) });
    host.send(1, &ana.post(1));
    expect(&mut follower, &["1 Accepted"]).await;
    let (old, _, gap, _, _) = (ana.export(), ana.post(2), ana.post(3), bo.post(1), forger.post(1));
    for (seq, (head, export, outcome)) in (2..).zip([
        ("200 OK", old, "Rejected(Rewound"),
        ("200 OK", forger.export(), "Rejected(WrongSignature"),
        ("200 OK", ana.export()[..100].to_vec(), "Rejected(Truncated"),
        ("200 OK", bo.export(), "Rejected(Mismatch"),
        ("200 OK", vec![0; 10_001], "Rejected(TooLarge"),
        ("400 Bad Request", br#"{"error": "RepoTakendown"}"#.to_vec(), "Rejected(Refused"),
        ("200 OK", ana.export(), "Resynced"),
    ]) {
        host.page(EXPORT, head, export);
        host.send(seq, &gap);
        expect(&mut follower, &[&format!("{seq} {outcome}")]).await;
    }
}

#[tokio::test]
async fn a_sync_resynchronises_unless_it_is_a_rollback_forged_or_changes_nothing() {
    let ((host, mut follower), mut ana) = (pair().await, Author::new(1));
    let (old, new, export) = (large(&mut ana, 1), large(&mut ana, 2), ana.export());
    host.page(EXPORT, "200 OK", export);
    let mut empty = ana.write([]);
    let same = Body::Sync(ana.head().rev(), diff(&mut empty).blocks.clone());
    let forged = large(&mut Author { key: key(3), ..Author::new(1) }, 3);
    [&new, &old, &new, &forged, &with_body(&new, same)]
        .into_iter()
        .zip(1..)
        .for_each(|(message, seq)| host.send(seq, message));
    expect(
        &mut follower,
        &[
            "1 Resynced",
            "2 Ignored(Old",
            "3 Ignored(Old",
            "4 Rejected(WrongSignature",
            "5 Accepted",
        ],
    )
    .await;
    assert_eq!(host.requests().len(), 2);
}

#[tokio::test]
async fn active_alone_decides_whether_an_accounts_commits_count() {
    let ((host, mut follower), mut ana) = (pair().await, Author::new(1));
    let (first, mut throttled) = (ana.post(1), Hosting::inactive("takendown"));
    throttled.active = true;
    let status = |hosting| with_body(&first, Body::Account(hosting));
    [&status(Hosting::inactive("a new word")), &first, &status(throttled), &first]
        .into_iter()
        .zip(1..)
        .for_each(|(it, seq)| host.send(seq, it));
    expect(&mut follower, &["1 Accepted", "2 Ignored(Inactive", "3 Accepted", "4 Accepted"]).await;
}

#[tokio::test]
async fn an_account_over_its_rates_is_ignored_and_costs_others_nothing() {
    let (host, mut options, mut ana) =
        (Puppet::new().await, FollowOptions::default(), Author::new(1));
    let hourly = |amount| Rate::new(amount, Duration::from_secs(3600));
    (options.limits.commits, options.limits.resyncs, options.limits.bytes) =
        (hourly(2), hourly(1), hourly(5000));
    let (mut follower, mut bo, mut cy) =
        (host.follow(options).await, Author::new(2), Author::new(3));
    (1..=3).for_each(|seq| host.send(seq.into(), &ana.post(seq)));
    host.send(4, &cy.write((0..100).map(|key| note(key, Some(key)))));
    host.send(5, &large(&mut bo, 1));
    host.page(EXPORT, "200 OK", bo.export());
    host.send(6, &large(&mut bo, 2));
    let outcomes = [
        "1 Accepted",
        "2 Accepted",
        "3 Ignored(Throttled",
        "4 Ignored(Throttled",
        "5 Resynced",
        "6 Ignored(Throttled",
    ];
    expect(&mut follower, &outcomes).await;
}

#[tokio::test]
async fn it_comes_back_at_its_cursor_after_a_hang_up_and_after_a_restart() {
    let (host, folder, mut ana) =
        (Puppet::new().await, tempfile::tempdir().unwrap(), Author::new(1));
    let start = async || {
        Follower::start(
            host.origin(),
            Store::open(folder.path().join("f")).unwrap(),
            Default::default(),
        )
        .await
        .unwrap()
    };
    let (mut follower, messages) = (start().await, [1, 2, 3, 4].map(|key| ana.post(key)));
    host.send(10, &messages[0]);
    host.send_raw(None);
    host.send(10, &messages[0]);
    host.send(20, &messages[1]);
    host.send(30, &messages[2]);
    expect(&mut follower, &["10 Accepted", "20 Accepted"]).await;
    follower.close().await.unwrap();

    host.send_raw(None);
    let mut follower = start().await;
    host.send(25, &messages[1]);
    host.send(30, &messages[2]);
    host.send_raw(Frame::Error("FutureCursor".to_owned()).encode().ok());
    expect(&mut follower, &["25 Ignored(Old", "30 Accepted"]).await;
    assert!(
        matches!(follower.next().await, Err(Error::Refused { name, .. }) if name == "FutureCursor")
    );
    let cursors: Vec<_> = host
        .requests()
        .iter()
        .map(|it| it.split_once('?').map(|(_, query)| query.to_owned()))
        .collect();
    assert_eq!(cursors[..3], [None, Some("cursor=10".to_owned()), Some("cursor=20".to_owned())]);
}

#[tokio::test]
async fn the_stored_cursor_stays_short_of_a_message_that_waits_for_an_export() {
    let (host, store, mut ana) = (Puppet::new().await, Store::in_memory().unwrap(), Author::new(1));
    let mut follower =
        Follower::start(host.origin(), store.clone(), Default::default()).await.unwrap();
    host.send(7, &large(&mut ana, 1));
    host.send(8, &Author::new(2).post(1));
    expect(&mut follower, &["8 Accepted"]).await;
    follower.close().await.unwrap();
    Follower::start(host.origin(), store, Default::default()).await.unwrap();
    assert!(host.requests().iter().any(|it| it.ends_with("?cursor=6")));
}

#[tokio::test]
async fn dropping_the_future_at_any_point_loses_no_event() {
    let ((host, mut follower), mut ana, mut seen) = (pair().await, Author::new(1), 0);
    for seq in 1..=50 {
        host.send(seq, &ana.post(seq as u32));
        while seen < seq {
            if let Some(event) = follower.next().now_or_never().map(Result::unwrap) {
                assert!(
                    matches!((event.label.seq, event.outcome), (Some(it), Outcome::Accepted) if it == seq)
                );
                seen += 1;
            }
            tokio::task::yield_now().await;
        }
    }
}

#[tokio::test]
async fn a_refusal_to_upgrade_may_have_any_body() {
    let host = Puppet::new().await;
    host.page("/xrpc/com.atproto.sync.subscribeRepos", "503 Service Unavailable", "<h1>Busy</h1>");
    let refusal =
        Follower::start(host.origin(), Store::in_memory().unwrap(), Default::default()).await.err();
    assert!(matches!(refusal, Some(Error::Refused { status: Some(503), .. })));
}

#[tokio::test]
async fn a_commit_without_since_follows_if_its_prev_data_does() {
    let ((host, mut follower), mut ana) = (pair().await, Author::new(1));
    host.send(1, &ana.post(1));
    let [mut second, _, mut fourth] = [2, 3, 4].map(|number| ana.post(number));
    (diff(&mut second).since, diff(&mut fourth).since) = (None, None);
    host.send(2, &second);
    expect(&mut follower, &["1 Accepted", "2 Accepted"]).await;
    assert_eq!(host.requests().len(), 1);
    host.page(EXPORT, "200 OK", ana.export());
    host.send(3, &fourth);
    expect(&mut follower, &["3 Resynced"]).await;
}

#[test]
fn an_export_of_version_2_is_refused_by_its_version() {
    use crate::author::{car, cbor, link};
    let data = link(ampoule_atsync::Tree::empty());
    let commit = cbor(
        &ipld_core::ipld!({"did": "did:web:old.test", "data": data, "prev": null, "version": 2}),
    );
    let root = ampoule_atsync::Cid::of(&commit);
    let refusal = Export::read(&car(root, &[(root, commit)])[..], |_| ()).unwrap_err();
    assert!(matches!(refusal, Error::UnsupportedVersion(2)), "{refusal}");
}
