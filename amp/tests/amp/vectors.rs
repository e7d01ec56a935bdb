//! The test vectors of `docs/protocol.md`. `tests/interop/vectors` checks them without this code.

use std::path::Path;

use ampoule_amp::{Batching, Status};
use ampoule_journal::*;
use rand::SeedableRng;
use rand::rngs::StdRng;
use serde_json::{Value, json};

use crate::device::Device;

/// A short life of a group with every kind of fact that an honest device writes.
fn story() -> Vec<Device> {
    let mut policy = Policy::default();
    policy.skip_window = Window::new(16);
    let mut devices = Device::group(3, policy.clone());
    let exchange = |devices: &mut [Device]| {
        for _ in 0..2 {
            let log: Vec<_> = devices.iter().flat_map(Device::log).collect();
            for device in devices.iter_mut() {
                device.receive(&log);
                device.act(|participant, env| participant.upkeep(env)).unwrap();
            }
        }
    };
    devices[0].send(
        &["one", "two", "three", "four", "five", "six", "seven", "eight"],
        Batching::Together,
    );
    exchange(&mut devices);
    devices[1].send(&["after a bump"], Batching::OneByOne);
    devices[2].send(&["at the same time"], Batching::OneByOne);
    exchange(&mut devices);

    policy.suite = Suite::ChaCha20Poly1305;
    let removed = devices[2].keys.member().authority;
    devices[0].act(|participant, env| {
        let tablet = SigningKey::generate(env.rng);
        let tablet = ampoule_amp::Keyring::new(
            env.keys.member().clone(),
            env.keys.certify(tablet.public()),
            tablet,
            env.rng,
        );
        participant.link(env, &tablet.card()).unwrap();
        participant.set_policy(env, policy).unwrap();
        participant.remove(env, removed).unwrap();
        participant.create_channel(env, "side").unwrap();
    });
    devices[2].send(&["past the cut"], Batching::OneByOne);
    devices[3].act(|participant, env| participant.leave(env)).unwrap();
    exchange(&mut devices);
    devices[1].send(&["under ChaCha20-Poly1305"], Batching::OneByOne);
    exchange(&mut devices);
    devices
}

fn vectors() -> Value {
    let founder = &story()[0];
    let (group, log) = (founder.participant.group(), founder.log());
    let reduced = ampoule_reduce::reference::reduce(group, log.iter().map(Vec::as_slice));
    let facts = log.iter().map(|bytes| {
        let fact = Fact::decode(bytes).unwrap();
        let candidate = Candidate { place: Place(0), id: fact.id(group), fact };
        let void = founder.participant.reducer().verdict(&founder.facts, &candidate).unwrap() == Some(Verdict::Void);
        json!({"kind": fact.kind.to_string(), "id": candidate.id.to_string(), "void": void, "bytes": hex::encode(bytes)})
    });
    let roots = founder
        .keys
        .roots(group)
        .map(|(rank, secret)| (rank.id.to_string(), json!(hex::encode(secret.0.expose()))));
    let mut texts: Vec<_> =
        founder.inbox.iter().filter(|(_, status, _)| *status == Status::Read).collect();
    texts.sort_by_key(|(generation, _, text)| (*generation, text));
    let hash_after = |len| {
        ampoule_reduce::reference::reduce(group, log[..len].iter().map(Vec::as_slice))
            .state
            .hash()
            .to_string()
    };
    json!({
        "version": 1,
        "group": group.to_string(),
        "facts": facts.collect::<Vec<_>>(),
        "state": hex::encode(rmp_serde::to_vec(&reduced.state).unwrap()),
        "state_hash": reduced.state.hash().to_string(),
        "prefix_hashes": (1..=log.len()).map(hash_after).collect::<Vec<_>>(),
        "authority_seed": hex::encode(SigningKey::generate(&mut StdRng::seed_from_u64(0)).seed().expose()),
        "order": reduced.messages.iter().map(|(_, at)| at.id.to_string()).collect::<Vec<_>>(),
        "agreement_secrets": founder.keys.agreement_secrets(group).map(|it| hex::encode(it.expose())).collect::<Vec<_>>(),
        "root_secrets": roots.collect::<serde_json::Map<_, _>>(),
        "names": ["team", "general", "side"],
        "plaintexts": texts.iter().map(|(generation, _, text)| json!([generation, text])).collect::<Vec<_>>(),
    })
}

fn committed() -> Value {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs/vectors.json");
    if std::env::var_os("AMPOULE_WRITE_VECTORS").is_some() {
        std::fs::write(&path, format!("{:#}\n", vectors())).unwrap();
    }
    serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap()
}

#[test]
fn the_same_story_gives_the_committed_vectors_byte_for_byte() {
    let committed = committed();
    assert!(
        vectors() == committed,
        "a format has changed, or the order in which randomness is drawn"
    );
    let kinds =
        committed["facts"].as_array().unwrap().iter().map(|fact| fact["kind"].as_str().unwrap());
    assert_eq!(kinds.collect::<std::collections::BTreeSet<_>>().len(), 15);
}
