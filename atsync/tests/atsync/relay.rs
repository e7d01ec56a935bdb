//! A relay between hosts and a consumer.

use std::time::SystemTime;

use ampoule_atsync::net::{
    Client, FollowOptions, Follower, HostOptions, Origin, Relay, Resolver, Start, Store,
};
use ampoule_atsync::{Body, Hosting, Ledger};

use crate::author::{Author, key, note};
use crate::producer::{Listener, Site};
use crate::puppet::{EXPORT, Puppet, next};

async fn relay(upstreams: &[Origin], store: &Store) -> Relay {
    let mut options = FollowOptions::default();
    options.start = Start::At(0);
    Relay::start(
        ("127.0.0.1:0", HostOptions::default()),
        (upstreams, options),
        store.clone(),
        u64::MAX,
    )
    .await
    .unwrap()
}

#[tokio::test]
async fn two_hosts_become_one_stream_and_an_export_is_fetched_from_its_own_host() {
    let (sites, authors) =
        ([Site::new(u64::MAX).await, Site::new(u64::MAX).await], [1, 2].map(Author::new));
    let (relay, mut options) = (
        relay(&sites.each_ref().map(Site::origin), &Store::in_memory().unwrap()).await,
        FollowOptions::default(),
    );
    (options.start, options.resolver) =
        (Start::At(0), Resolver::new(Client::default().allowing_private()));
    let origin = format!("http://{}", relay.address()).parse().unwrap();
    let (mut follower, mut seen) =
        (Follower::start(origin, Store::in_memory().unwrap(), options).await.unwrap(), Vec::new());
    for key in 0..10 {
        sites.iter().zip(&authors).for_each(|(site, author)| _ = site.post(author, key));
    }
    sites[1].write(&authors[1], (0..300).map(|key| note(key, Some(1))));
    while seen.len() < 2 * 12 + 1 {
        let event = next(&mut follower).await;
        seen.push(format!("{} {}", event.label.kind.unwrap(), event.outcome.name()));
    }
    assert_eq!(
        ["#commit accepted", "#sync resynced"]
            .map(|it| seen.iter().filter(|seen| *seen == it).count()),
        [20, 1]
    );
}

#[tokio::test]
async fn only_what_is_valid_and_new_is_passed_on_and_only_an_accounts_host_takes_it_down() {
    let (hosts, store, mut ana, mut bo) = (
        [Puppet::new().await, Puppet::new().await],
        Store::in_memory().unwrap(),
        Author::new(1),
        Author::new(2),
    );
    let relay = relay(&hosts.each_ref().map(Puppet::origin), &store).await;
    let (mut listener, first) = (Listener::at(relay.address(), "").await, ana.post(1));
    let mut takedown = first.clone();
    takedown.body = Body::Account(Hosting::inactive("takendown"));
    hosts[0].send(1, &first);
    assert_eq!(listener.messages(1).await.1, "#commit");

    let mut marker = bo.post(1);
    marker.body = Body::Identity(None);
    let forged = Author { key: key(3), ..Author::new(1) }.post(2);
    [&first, &forged, &takedown, &marker]
        .into_iter()
        .zip(1..)
        .for_each(|(message, seq)| hosts[1].send(seq, message));
    assert_eq!(listener.messages(1).await.1, "#identity");

    // A gap upstream is a `#sync` downstream.
    let (_, third) = (ana.post(2), ana.post(3));
    ana.post(4);
    hosts[0].page(EXPORT, "200 OK", ana.export());
    hosts[0].send(2, &third);
    assert_eq!(listener.messages(1).await.1, "#sync");
    hosts[0].send(3, &takedown);
    assert_eq!(listener.messages(1).await.1, "#account");

    // The relay's own word outranks the host's.
    store
        .write(|shelf| {
            Ledger::new(shelf).set_hosting(
                &ana.did,
                Some(Hosting::inactive("suspended")),
                SystemTime::now(),
            )
        })
        .unwrap();
    takedown.body = Body::Account(Hosting::ACTIVE);
    [&takedown, &ana.post(5), &marker]
        .into_iter()
        .zip(4..)
        .for_each(|(message, seq)| hosts[0].send(seq, message));
    assert_eq!(listener.messages(2).await.1, "#account #identity");
}
