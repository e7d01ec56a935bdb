//! Finding keys, and the guard on addresses. Every name here resolves to loopback, by a lookup of the test's own.

use std::sync::Arc;

use ampoule_atsync::net::{Client, FollowOptions, Resolver};
use ampoule_atsync::{Body, Did, Error, SigningKey};
use serde_json::{Value, json};

use crate::author::{Author, key, note};
use crate::puppet::{EXPORT, Puppet, expect};

const PLC: &str = "did:plc:abcdefghijklmnopqrstuvwx";

fn client() -> Client {
    Client::default().with_lookup(Arc::new(|_| Box::pin(async { Ok(vec![[127, 0, 0, 1].into()]) })))
}

fn document(did: &str, key: &SigningKey, host: &str) -> Value {
    let multikey = key.public().to_string().replace("did:key:", "");
    json!({
        "id": did,
        "verificationMethod": [{"id": format!("{did}#atproto"), "controller": did, "type": "Multikey", "publicKeyMultibase": multikey}],
        "service": [{"id": "#atproto_pds", "type": "AtprotoPersonalDataServer", "serviceEndpoint": host}],
    })
}

#[tokio::test]
async fn a_new_key_is_found_after_a_wrong_signature_or_an_identity_message() {
    let (host, plc, mut options, mut ana) =
        (Puppet::new().await, Puppet::new().await, FollowOptions::default(), Author::named(PLC));
    (options.resolver, options.hosted_only) =
        (Resolver::new(client()).with_plc(plc.origin()), true);
    let publish = |seed, host: &str| {
        plc.page(&format!("/{PLC}"), "200 OK", document(PLC, &key(seed), host).to_string())
    };
    let (mut follower, here) = (host.follow(options).await, host.origin().to_string());
    publish(1, &here);
    (1..=2).for_each(|seq| host.send(seq.into(), &ana.post(seq)));
    expect(&mut follower, &["1 Accepted", "2 Accepted"]).await;
    assert_eq!(plc.requests().len(), 1);

    ana.key = key(2);
    publish(2, &here);
    host.send(3, &ana.write([]));
    expect(&mut follower, &["3 Accepted"]).await;

    // The cached key would pass this one.
    publish(3, &here);
    let (stolen, mut identity) = (ana.post(3), ana.post(4));
    identity.body = Body::Identity(None);
    host.send(4, &identity);
    host.send(5, &stolen);
    expect(&mut follower, &["4 Accepted", "5 Rejected(WrongSignature"]).await;
    publish(2, "https://elsewhere.test");
    host.send(6, &stolen);
    expect(&mut follower, &["6 Rejected(HostedElsewhere"]).await;
}

#[tokio::test]
async fn a_document_counts_only_for_its_own_did_and_in_both_forms() {
    let host = Puppet::new().await;
    let did = format!("did:web:localhost%3A{}", host.port);
    let (sound, parsed) =
        (document(&did, &key(1), "https://pds.test"), did.parse::<Did>().unwrap());
    let point = secp256k1::PublicKey::from_secret_key(
        &secp256k1::SecretKey::from_secret_bytes(*key(1).expose()).unwrap(),
    );
    let old = json!({"id": "#atproto", "controller": did, "type": "EcdsaSecp256k1VerificationKey2019",
        "publicKeyMultibase": format!("z{}", bs58::encode(point.serialize_uncompressed()).into_string())});
    for (pointer, value, resolves) in [
        ("/service", json!(null), true),
        ("/verificationMethod/0", old, true),
        ("/id", json!(PLC), false),
        ("/verificationMethod/0/controller", json!(PLC), false),
        ("/verificationMethod/0/id", json!("#other"), false),
        ("/service", json!("x".repeat(1 << 20)), false),
    ] {
        let mut document = sound.clone();
        *document.pointer_mut(pointer).unwrap() = value;
        host.page("/.well-known/did.json", "200 OK", document.to_string());
        let found = Resolver::new(client().allowing_private()).key(&parsed).await;
        assert_eq!(found.ok(), resolves.then(|| key(1).public()), "{pointer}");
    }
    let mut given = Resolver::new(client()).with_key(PLC.parse().unwrap(), key(2).public());
    assert_eq!(given.key(&PLC.parse().unwrap()).await.unwrap(), key(2).public());
    for did in ["did:plc:unknown", "did:web:localhost:path", "did:other:1"] {
        assert!(matches!(given.key(&did.parse().unwrap()).await, Err(Error::Unresolved(..))));
    }
}

#[tokio::test]
async fn a_did_that_resolves_to_a_private_address_is_not_contacted() {
    let inside = Puppet::new().await;
    let did = format!("did:web:localhost%3A{}", inside.port).parse().unwrap();
    let refusal = Resolver::new(client()).key(&did).await.unwrap_err();
    assert!(refusal.to_string().contains("private address"), "{refusal}");
    assert_eq!(inside.requests(), [""; 0]);
}

#[tokio::test]
async fn every_redirect_is_checked_unless_private_addresses_are_allowed() {
    let (inside, mut ana) = (Puppet::new().await, Author::new(1));
    let sync = ana.write((0..201).map(|key| note(key, Some(1))));
    inside.page("/repo", "200 OK", ana.export());
    let try_redirect = async |client, to: &str, outcome| {
        let (host, mut options) = (Puppet::new().await, FollowOptions::default());
        options.resolver = Resolver::new(client);
        host.page(EXPORT, "302 Found\r\nlocation: /hop", "");
        host.page("/hop", &format!("307 Temporary Redirect\r\nlocation: {to}"), "");
        host.send(1, &sync);
        expect(&mut host.follow(options).await, &[outcome]).await;
    };
    for origin in [
        "https://public.test",
        "https://127.0.0.1",
        "https://0x7f.1",
        "https://[::ffff:127.0.0.1]",
        "http://public.test",
    ] {
        try_redirect(
            client(),
            &format!("{origin}:{}/repo", inside.port),
            "1 Rejected(PrivateAddress",
        )
        .await;
    }
    try_redirect(client(), "/hop", "1 Rejected(TooLarge").await;
    assert_eq!(inside.requests(), [""; 0]);
    try_redirect(
        client().allowing_private(),
        &format!("http://public.test:{}/repo", inside.port),
        "1 Resynced",
    )
    .await;
}

/// Waits until the directory has had so many requests.
async fn until_asked(plc: &Puppet, count: usize) {
    for _ in 0..3000 {
        if plc.requests().len() >= count {
            return;
        }
        tokio::time::sleep(std::time::Duration::from_millis(10)).await;
    }
    panic!("{:?}", plc.requests());
}

#[tokio::test]
async fn dids_are_resolved_side_by_side_and_their_messages_stay_in_order() {
    let (host, plc, mut options) =
        (Puppet::new().await, Puppet::new().await, FollowOptions::default());
    options.resolver = Resolver::new(client()).with_plc(plc.origin());
    let dids: Vec<_> = ('a'..='t').map(|letter| format!("{}{letter}", &PLC[..31])).collect();
    (1..).zip(&dids).for_each(|(seq, did)| host.send(seq, &Author::named(did).post(1)));
    // The directory answers none before it has been asked for all.
    let answer = async {
        until_asked(&plc, dids.len()).await;
        for did in dids.iter().rev() {
            plc.page(
                &format!("/{did}"),
                "200 OK",
                document(did, &key(1), "https://pds.test").to_string(),
            );
        }
    };
    let outcomes: Vec<_> = (1..=dids.len()).map(|seq| format!("{seq} Accepted")).collect();
    let (mut follower, outcomes) =
        (host.follow(options).await, Vec::from_iter(outcomes.iter().map(String::as_str)));
    tokio::join!(answer, expect(&mut follower, &outcomes));
    assert_eq!(plc.requests().len(), dids.len());
}

#[tokio::test]
async fn a_directory_that_is_busy_for_a_while_rejects_no_commit() {
    let (host, plc, mut options) =
        (Puppet::new().await, Puppet::new().await, FollowOptions::default());
    options.resolver = Resolver::new(client()).with_plc(plc.origin());
    plc.page(&format!("/{PLC}"), "429 Too Many Requests", "");
    host.send(1, &Author::named(PLC).post(1));
    let relent = async {
        until_asked(&plc, 3).await;
        plc.page(
            &format!("/{PLC}"),
            "200 OK",
            document(PLC, &key(1), "https://pds.test").to_string(),
        );
    };
    let mut follower = host.follow(options).await;
    tokio::join!(relent, expect(&mut follower, &["1 Accepted"]));
}
