//! Times the Rust crates that invert AT commits, for the benchmark `targets`.
//!
//! It takes a file of frames, each after its length in 4 bytes, and their account's `did:key`. It prints each
//! crate's name and its seconds for one frame, at best of five rounds.

use std::collections::HashMap;
use std::time::Instant;

use hubble_commit::cid::Codec;
use hubble_commit::{CarReader, Cid, Key, Op, OpOrder, invert_ops};
use jacquard_api::com_atproto::sync::subscribe_repos::SubscribeReposMessage;
use jacquard_common::types::crypto::PublicKey;
use serde::Deserialize;

/// The header of every frame here is `{t: "#commit", op: 1}`.
const HEADER_LEN: usize = 15;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Payload<'a> {
    blocks: &'a [u8],
    #[serde(borrow)]
    ops: Vec<Operation<'a>>,
    prev_data: Cid,
}

#[derive(Deserialize)]
struct Operation<'a> {
    path: &'a str,
    cid: Option<Cid>,
    prev: Option<Cid>,
}

#[derive(Deserialize)]
struct Commit {
    data: Cid,
}

fn main() {
    let [_, file, did] = std::env::args().collect::<Vec<_>>().try_into().unwrap();
    let (bytes, key) =
        (std::fs::read(file).unwrap(), PublicKey::decode_owned(&did["did:key:".len()..]).unwrap());
    let (mut rest, mut frames) = (&bytes[..], Vec::new());
    while let Some((len, after)) = rest.split_first_chunk() {
        let frame;
        (frame, rest) = after.split_at(u32::from_be_bytes(*len) as usize);
        frames.push(frame);
    }
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    let peers: [(&str, &dyn Fn(&[u8])); 2] = [
        ("jacquard-repo", &|frame| runtime.block_on(jacquard(frame, &key))),
        ("hubble-commit", &hubble),
    ];
    for (name, verify) in peers {
        let time = |_| {
            let start = Instant::now();
            frames.iter().for_each(|frame| verify(frame));
            start.elapsed().as_secs_f64() / frames.len() as f64
        };
        println!("{name}\t{}", (0..5).map(time).fold(f64::MAX, f64::min));
    }
}

async fn jacquard(frame: &[u8], key: &PublicKey<'_>) {
    let message: SubscribeReposMessage = SubscribeReposMessage::decode_framed(frame).unwrap();
    let SubscribeReposMessage::Commit(commit) = message else { panic!("no commit") };
    jacquard_repo::commit::firehose::validate_v1_1(&commit, key).await.unwrap();
}

/// It only inverts. This adds the least that a consumer must: finding the fields, and hashing the blocks.
fn hubble(frame: &[u8]) {
    let payload: Payload<'_> = serde_ipld_dagcbor::from_slice(&frame[HEADER_LEN..]).unwrap();
    let car = CarReader::new(payload.blocks).unwrap();
    let (root, blocks) = (car.root(), car.collect::<Result<HashMap<_, _>, _>>().unwrap());
    assert!(blocks.iter().all(|(cid, block)| Cid::digest_sha2(Codec::Drisl, block) == *cid));
    let commit: Commit = serde_ipld_dagcbor::from_slice(blocks[&root]).unwrap();
    let ops = payload.ops.iter().map(|op| match (Key::new(op.path).unwrap(), op.cid, op.prev) {
        (key, Some(cid), Some(prev)) => Op::Update { key, cid, prev },
        (key, Some(cid), None) => Op::Create { key, cid },
        (key, None, prev) => Op::Delete { key, prev: prev.unwrap() },
    });
    let before =
        invert_ops(&blocks, commit.data, &ops.collect::<Vec<_>>(), OpOrder::HighestKeyFirst);
    assert_eq!(before.unwrap(), payload.prev_data);
}
