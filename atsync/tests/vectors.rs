//! The AT Protocol's interop files, from `bluesky-social/atproto-interop-tests`. Every file is read.
//!
//! ```text
//! ATPROTO_VECTORS=FOLDER cargo test --workspace --test vectors
//! ```

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic, reason = "tests")]

use std::collections::BTreeMap;
use std::fs;

use ampoule_atsync::{
    Cid, Curve, Did, Path, PublicKey, Record, SigningKey, Tid, Tree, common_prefix, height_of,
};
use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use serde_json::Value;

#[test]
fn every_file_holds() {
    let root = std::env::var("ATPROTO_VECTORS").expect("ATPROTO_VECTORS names their folder");
    let folders = fs::read_dir(root).unwrap().map(|it| it.unwrap().path()).filter(|it| it.is_dir());
    let mut count = 0;
    for file in folders.flat_map(|it| fs::read_dir(it).unwrap()).map(|it| it.unwrap().path()) {
        let (name, text) =
            (file.file_name().unwrap().to_str().unwrap(), fs::read_to_string(&file).unwrap());
        let cases: Vec<Value> = match name.ends_with(".json") {
            true => serde_json::from_str(&text).unwrap(),
            false => text
                .lines()
                .filter(|it| !it.is_empty() && !it.starts_with("# "))
                .map(Value::from)
                .collect(),
        };
        assert!(!cases.is_empty(), "{name}");
        cases.iter().for_each(|case| assert!(holds(name, case), "{name}: {case}"));
        count += 1;
    }
    assert_eq!(count, 18);
}

fn holds(file: &str, case: &Value) -> bool {
    let text = |field: &str| case[field].as_str().unwrap();
    let bytes = |field| STANDARD_NO_PAD.decode(text(field)).unwrap();
    let gives = |curve, scalar: Vec<u8>| {
        let key = SigningKey::from_bytes(curve, &scalar).unwrap().public();
        key.to_string() == text("publicDidKey")
            && text("publicDidKey").parse::<PublicKey>().unwrap() == key
    };
    match file {
        "signature-fixtures.json" => {
            let key: PublicKey = text("publicKeyDid").parse().unwrap();
            case["validSignature"]
                == key.verify(&bytes("messageBase64"), &bytes("signatureBase64")).is_ok()
        }
        "w3c_didkey_K256.json" => {
            gives(Curve::Secp256k1, hex::decode(text("privateKeyBytesHex")).unwrap())
        }
        "w3c_didkey_P256.json" => {
            gives(Curve::P256, bs58::decode(text("privateKeyBytesBase58")).into_vec().unwrap())
        }
        "data-model-fixtures.json" => {
            let record = Record::from_json(&case["json"]).unwrap();
            record == Record::from_bytes(bytes("cbor_base64")).unwrap()
                && record.cid().to_string() == text("cid")
                && record.to_json() == case["json"]
        }
        "data-model-valid.json" => Record::from_json(&case["json"]).is_ok(),
        "data-model-invalid.json" => Record::from_json(&case["json"]).is_err(),
        "commit-proof-fixtures.json" => proves(case),
        "common_prefix.json" => {
            case["len"] == common_prefix(text("left").as_bytes(), text("right").as_bytes())
        }
        "key_heights.json" => case["height"] == height_of(text("key").as_bytes()).unwrap(),
        "example_keys.txt" => {
            let key = case.as_str().unwrap().as_bytes();
            height_of(key).unwrap() == key[1] - b'0'
        }
        _ => {
            let (line, (sort, validity)) =
                (case.as_str().unwrap(), file.split_once("_syntax_").unwrap());
            let parses = match sort {
                "did" => line.parse::<Did>().is_ok(),
                "tid" => line.parse::<Tid>().is_ok_and(|tid| tid.to_string() == line),
                "nsid" => Path::new(line, "key").is_ok(),
                "recordkey" => Path::new("com.example.note", line).is_ok(),
                _ => panic!("{file} has no check"),
            };
            parses == (validity == "valid.txt")
        }
    }
}

/// Our proof has the blocks listed, and those alone are enough to undo the commit.
fn proves(case: &Value) -> bool {
    let list = |field: &str| {
        case[field].as_array().unwrap().iter().map(|it| it.as_str().unwrap()).collect::<Vec<_>>()
    };
    let cid = |field: &str| case[field].as_str().unwrap().parse::<Cid>().unwrap();
    let (leaf, mut old, mut proof) = (cid("leafValue"), BTreeMap::new(), BTreeMap::new());

    let mut tree = Tree::open(Tree::empty(), &|_| Ok(None)).unwrap();
    list("keys")
        .iter()
        .for_each(|key| assert_eq!(tree.insert(key.as_bytes(), leaf).unwrap(), None));
    let before = tree.seal(&mut |cid, block| drop(old.insert(cid, block))).unwrap();

    let source = |cid| Ok(old.get(&cid).cloned());
    let mut tree = Tree::open(before, &source).unwrap();
    list("adds")
        .iter()
        .for_each(|key| assert_eq!(tree.insert(key.as_bytes(), leaf).unwrap(), None));
    list("dels")
        .iter()
        .for_each(|key| assert_eq!(tree.remove(key.as_bytes()).unwrap(), Some(leaf)));
    [list("adds"), list("dels")]
        .concat()
        .iter()
        .for_each(|key| tree.cover(key.as_bytes()).unwrap());
    let after = tree.seal(&mut |cid, block| drop(proof.insert(cid, block))).unwrap();

    let listed: BTreeMap<Cid, _> = list("blocksInProof")
        .iter()
        .map(|it| it.parse().unwrap())
        .map(|it| (it, proof[&it].clone()))
        .collect();
    let source = |cid| Ok(listed.get(&cid).cloned());
    let mut tree = Tree::partial(after, &source, |_| Ok(())).unwrap();
    list("dels")
        .iter()
        .for_each(|key| assert_eq!(tree.insert(key.as_bytes(), leaf).unwrap(), None));
    list("adds")
        .iter()
        .for_each(|key| assert_eq!(tree.remove(key.as_bytes()).unwrap(), Some(leaf)));
    (before, after) == (cid("rootBeforeCommit"), cid("rootAfterCommit"))
        && tree.seal(&mut |_, _| ()).unwrap() == before
}
