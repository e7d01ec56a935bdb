//! Properties of the tree, of diffs and of proofs.

use std::collections::{BTreeMap, BTreeSet};

use ampoule_atsync::{Body, Cid, Error, Export, Ledger, Part, Proof, Record, Tree};
use proptest::collection::{btree_map, vec};
use proptest::option;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::json;

use crate::author::{Author, blocks, car, diff, note};

type Writes = BTreeMap<u32, Option<u32>>;

fn writes(most: usize) -> impl Strategy<Value = Writes> {
    btree_map(0..300u32, option::weighted(0.6, 0..3u32), 0..most)
}

fn notes(writes: &Writes) -> impl Iterator<Item = (ampoule_atsync::Path, Option<Record>)> {
    writes.iter().map(|(key, value)| note(*key, *value))
}

fn root_after(steps: impl IntoIterator<Item = (u32, Option<u32>)>) -> Cid {
    let mut tree = Tree::open(Tree::empty(), &|_| Ok(None)).unwrap();
    for (path, record) in steps.into_iter().map(|(key, value)| note(key, value)) {
        let key = path.as_str().as_bytes();
        match record {
            Some(record) => tree.insert(key, record.cid()).unwrap(),
            None => tree.remove(key).unwrap(),
        };
    }
    tree.seal(&mut |_, _| ()).unwrap()
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 100, rng_seed: RngSeed::Fixed(9), failure_persistence: None, ..Default::default() })]

    #[test]
    fn the_tree_depends_on_its_records_and_not_on_their_order(steps in vec((0..200u32, option::of(0..3u32)), 0..500)) {
        let last: Writes = steps.iter().copied().collect();
        prop_assert_eq!(root_after(steps), root_after(last.into_iter().rev().filter(|(_, value)| value.is_some())));
    }

    #[test]
    fn inverting_any_diff_gives_the_root_before_it(commits in vec(prop_oneof![writes(4), writes(200)], 1..8)) {
        let (mut author, mut model, mut nodes) = (Author::new(1), Writes::new(), BTreeSet::new());
        for writes in commits {
            let (before, mut message) = (root_after(model.clone()), author.write(notes(&writes)));
            model.extend(writes);
            prop_assert_eq!(diff(&mut message).prev_data, before);
            prop_assert_eq!(message.verify().unwrap().unwrap().data(), root_after(model.clone()));

            // The diff has every node that is new, and the store none that is old.
            let all = blocks(&author.export()).into_iter().filter(|(_, block)| block.starts_with(b"\xa2\x61e"));
            let before = std::mem::replace(&mut nodes, all.map(|(cid, _)| cid).collect());
            let sent: BTreeSet<_> = blocks(&diff(&mut message).blocks).into_iter().map(|(cid, _)| cid).collect();
            prop_assert!(nodes.difference(&before).all(|cid| sent.contains(cid)));
            prop_assert!(author.shelf.keys().filter(|key| key[0] == b'N').count() <= nodes.len() + 1);
        }
    }

    #[test]
    fn a_diff_with_one_operation_added_dropped_or_changed_is_rejected(base in writes(200), change in writes(12), pick: prop::sample::Index, key in 0..300u32) {
        let mut author = Author::new(1);
        author.write(notes(&base));
        let mut sound = author.write(notes(&change).chain([note(999, Some(7))]));
        let (at, other) = (pick.index(diff(&mut sound).ops.len()), note(key, Some(7)));
        for fault in 0..8 {
            let mut message = sound.clone();
            let (ops, cid) = (&mut diff(&mut message).ops, other.1.as_ref().map(Record::cid));
            let mut op = ops.remove(at);
            let mut added = op.clone();
            added.path = other.0.clone();
            match fault {
                0 => {}
                1 => ops.extend([op.clone(), op]),
                2 | 3 => {
                    (added.cid, added.prev) = if fault == 2 { (cid, None) } else { (None, cid) };
                    ops.extend([op, added]);
                }
                _ => {
                    match fault {
                        4 => op.prev = cid,
                        5 => op.cid = if op.cid.is_some() { None } else { cid },
                        6 => (op.cid, op.prev) = (op.prev, op.cid),
                        _ => op.path = note(1000 + key, None).0,
                    }
                    ops.push(op);
                }
            }
            prop_assert!(matches!(message.verify(), Err(Error::Inversion(_) | Error::MissingBlock(_))), "{}", fault);
        }
    }

    #[test]
    fn a_proof_shows_a_record_or_its_absence_and_needs_each_of_its_blocks(base in writes(200), key in 0..300u32) {
        let mut author = Author::new(2);
        author.write(notes(&base).chain([note(999, Some(7))]));
        let (path, record) = note(key, base.get(&key).copied().flatten());
        let proved = Ledger::new(&author.shelf).prove(&author.did, &path).unwrap();
        let proof = Proof::read(&proved, &path).unwrap();
        prop_assert_eq!((proof.commit, proof.record), (author.head(), record.map(|it| it.as_bytes().to_vec())));
        for at in 0..blocks(&proved).len() {
            let mut fewer = blocks(&proved);
            fewer.remove(at);
            prop_assert!(matches!(Proof::read(&car(author.head().cid(), &fewer), &path), Err(Error::MissingBlock(_))));
        }
    }
}

#[test]
fn a_diff_has_each_new_record_even_one_that_was_there_before_and_no_old_one() {
    let mut author = Author::new(1);
    author.write([note(1, Some(1)), note(2, Some(2)), note(3, Some(3))]);
    let mut message = author.write([note(2, Some(1)), note(3, None)]);
    let mut sent = blocks(&diff(&mut message).blocks);
    let record = |value| note(0, Some(value)).1.unwrap().cid();
    assert_eq!(
        [1, 2, 3].map(|value| sent.iter().any(|(cid, _)| *cid == record(value))),
        [true, false, false]
    );

    sent.push((Cid::of(b"unrelated"), b"unrelated".to_vec()));
    diff(&mut message).blocks = car(author.head().cid(), &sent);
    message.verify().unwrap();
    sent.retain(|(cid, _)| *cid != record(1));
    diff(&mut message).blocks = car(author.head().cid(), &sent);
    assert!(matches!(message.verify(), Err(Error::MissingBlock(cid)) if *cid == record(1)));
}

#[test]
fn a_commit_without_operations_needs_no_node() {
    let mut author = Author::new(1);
    author.post(1);
    let mut message = author.write([]);
    diff(&mut message).blocks =
        car(author.head().cid(), &[(author.head().cid(), author.head().as_bytes().to_vec())]);
    message.verify().unwrap();
    diff(&mut message).prev_data = Tree::empty();
    assert!(matches!(message.verify(), Err(Error::Inversion(_))));
}

#[test]
fn what_is_too_large_for_a_commit_message_is_announced_by_a_sync() {
    let mut author = Author::new(1);
    let text = |key, len| {
        (note(key, None).0, Record::from_json(&json!({"text": key.to_string().repeat(len)})).ok())
    };
    assert_eq!(author.write((0..200).map(|key| note(key, Some(1)))).body.kind(), "#commit");
    assert_eq!(author.write([text(1, 990_000), text(2, 990_000)]).body.kind(), "#commit");
    for writes in [
        (0..201).map(|key| note(key, Some(2))).collect(),
        vec![text(1, 1_000_000)],
        vec![text(3, 700_000), text(4, 700_000), text(5, 700_000)],
    ] {
        let message = author.write(writes);
        assert!(matches!(&message.body, Body::Sync(_, car) if blocks(car).len() == 1));
        assert_eq!(message.verify().unwrap(), Some(author.head()));
    }
    let mut paths = Vec::new();
    Export::read(&author.export()[..], |part| {
        paths.extend(if let Part::Record(path, _) = part { Some(path.to_owned()) } else { None })
    })
    .unwrap();
    assert!(paths.len() == 201 && paths.is_sorted());
}
