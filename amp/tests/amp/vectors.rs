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
    let exchange = Device::exchange;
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

/// A group that is post-quantum, steps down for a classical member, and then leaves that one out.
fn post_quantum_story() -> Vec<Device> {
    let mut devices = Device::post_quantum_group(1, 2, Policy::default());
    devices[1].send(&["post-quantum"], Batching::OneByOne);
    Device::exchange(&mut devices);
    devices[0].add(&[crate::device::keyring(2)]);
    devices[0].send(&["stepped down"], Batching::OneByOne);
    devices[0].act(|participant, env| participant.require_post_quantum(env, true)).unwrap();
    devices[0].send(&["required"], Batching::OneByOne);
    devices
}

fn post_quantum_vectors() -> Value {
    let founder = &mut post_quantum_story()[0];
    let (mut vectors, group) = (vectors(founder), founder.participant.group());
    let roots: Vec<_> = founder.keys.roots(group).map(|(rank, _)| rank.id).collect();
    let roots = roots
        .into_iter()
        .filter(|id| founder.participant.is_post_quantum(&founder.facts, *id).unwrap());
    vectors["post_quantum_roots"] = roots.map(|id| id.to_string()).collect();
    vectors["xwing_secrets"] =
        founder.keys.xwing_secrets(group).map(|it| hex::encode(it.expose())).collect();
    vectors["names"] = json!(["team", "general"]);
    vectors
}

fn vectors(founder: &Device) -> Value {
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

/// Asserts that a file in `docs` has these vectors, and returns how many kinds of fact they have.
fn assert_committed(name: &str, vectors: &Value) -> usize {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs").join(name);
    if std::env::var_os("AMPOULE_WRITE_VECTORS").is_some() {
        std::fs::write(&path, format!("{vectors:#}\n")).unwrap();
    }
    let committed: Value = serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap();
    assert!(
        *vectors == committed,
        "a format has changed, or the order in which randomness is drawn"
    );
    let kinds =
        committed["facts"].as_array().unwrap().iter().map(|fact| fact["kind"].as_str().unwrap());
    kinds.collect::<std::collections::BTreeSet<_>>().len()
}

#[test]
fn the_same_story_gives_the_committed_vectors_byte_for_byte() {
    assert_eq!(assert_committed("vectors.json", &vectors(&story()[0])), 15);
}

#[test]
fn the_post_quantum_story_gives_its_vectors_too() {
    assert_eq!(assert_committed("vectors-post-quantum.json", &post_quantum_vectors()), 11);
}
