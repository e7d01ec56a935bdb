//! Steps 1 and 2 of commit validation.

use ampoule_atsync::{Body, Cid, Error, Frame, Label, Record, Result, Tree};
use ipld_core::ipld;
use ipld_core::ipld::Ipld;
use rand::{RngExt, SeedableRng};

use crate::author::{Author, blocks, car, cbor, diff, edited, frame, link, message, note};

fn check(frame: &[u8]) -> Result<()> {
    let Frame::Message(message) = Frame::decode(frame)? else { panic!("no message") };
    message.verify().map(drop)
}

#[test]
fn a_commit_is_written_with_the_fields_that_old_consumers_expect() {
    let first = Author::new(1).post(1);
    assert!(frame(&first).starts_with(b"\xa2\x61t\x67#commit\x62op\x01"));
    for (field, value) in [
        ("tooBig", ipld!(false)),
        ("blobs", ipld!([])),
        ("rebase", ipld!(false)),
        ("since", ipld!(null)),
    ] {
        assert_eq!(edited(&first, field, Some(value)), frame(&first));
    }
    assert!(first.time.len() == "2026-06-04T12:00:00.000Z".len() && first.time.ends_with('Z'));
}

#[test]
fn unknown_fields_types_and_statuses_and_the_values_of_old_fields_are_tolerated() {
    let mut author = Author::new(1);
    let first = author.post(1);
    for (field, value) in [
        ("new", Some(ipld!({"a": [1]}))),
        ("tooBig", Some(ipld!(true))),
        ("blobs", Some(ipld!(["x"]))),
        ("rebase", None),
        ("prevData", None),
    ] {
        assert_eq!(message(&edited(&first, field, value)), first, "{field}");
    }
    for header in [ipld!({"op": 1, "t": "#later"}), ipld!({"op": 2})] {
        assert_eq!(
            Frame::decode(&[cbor(&header), cbor(&ipld!({}))].concat()).unwrap(),
            Frame::Unknown
        );
    }
    let account = message(&author.ledger().frames(&mut 0, usize::MAX).unwrap()[1]);
    let Body::Account(hosting) =
        message(&edited(&account, "status", Some(ipld!("hibernating")))).body
    else {
        panic!()
    };
    assert!(hosting.active && hosting.status.as_deref() == Some("hibernating"));
}

#[test]
fn a_frame_that_is_not_deterministic_cbor_is_rejected() {
    let sound = Author::new(1).post(1);
    let with = |value: &[u8]| {
        let marked = edited(&sound, "x", Some(ipld!("MARK")));
        let at = marked.windows(5).position(|it| it == b"dMARK").unwrap();
        [&marked[..at], value, &marked[at + 5..]].concat()
    };
    check(&with(b"\x18\x18")).unwrap();
    let long_link = [&b"\xd8\x2a\x58\x26"[..], &cbor(&link(Tree::empty()))[4..], b"\0"].concat();
    let open_link = [&b"\xd8\x2a\x5f"[..], &cbor(&link(Tree::empty()))[2..], b"\xff"].concat();
    let (deep, huge) =
        ([vec![0x81; 100_000], vec![0]].concat(), b"\x9b\x7f\xff\xff\xff\xff\xff\xff\xff");
    let values: [&[u8]; 15] = [
        b"\xa1\x7f\x61a\xff\0",
        &open_link,
        b"\x18\x17",
        b"\x9f\xff",
        b"\x7f\x61a\xff",
        b"\xfb\x3f\xf0\0\0\0\0\0\0",
        b"\xf7",
        b"\xc1\x00",
        b"\xa2\x61b\0\x61a\0",
        b"\xa2\x61a\0\x61a\0",
        b"\xa1\0\0",
        b"\x61\xff",
        &long_link,
        &deep,
        huge,
    ];
    let others =
        [[frame(&sound), vec![0]].concat(), [&frame(&sound)[..15], b"\x80"].concat(), Vec::new()];
    for frame in values.map(with).into_iter().chain(others) {
        assert!(
            matches!(Frame::decode(&frame), Err(Error::Malformed(_))),
            "{:02x?}",
            &frame[..frame.len().min(40)]
        );
    }
}

#[test]
fn a_commit_that_breaks_its_schema_is_rejected_and_still_has_its_label() {
    let mut author = Author::new(1);
    author.post(1);
    let sound = author.post(2);
    let op = |action, cid, prev| {
        Some(ipld!([{"action": action, "path": "com.example.note/2", "cid": cid, "prev": prev}]))
    };
    let some = || link(Tree::empty());
    let absent = [
        "seq", "repo", "time", "rev", "since", "commit", "blocks", "ops", "prevData", "tooBig",
        "blobs",
    ]
    .map(|field| (field, None));
    for (field, value) in absent.into_iter().chain([
        ("seq", Some(ipld!(0))),
        ("seq", Some((1u64 << 53).into())),
        ("repo", Some(ipld!("ana"))),
        ("rev", Some(ipld!("yesterday"))),
        ("ops", op("create", some(), link(Cid::of(b"")))),
        ("ops", op("update", some(), Ipld::Null)),
        ("ops", op("delete", Ipld::Null, Ipld::Null)),
        ("ops", op("move", some(), Ipld::Null)),
    ]) {
        assert!(
            matches!(Frame::decode(&edited(&sound, field, value)), Err(Error::Malformed(_))),
            "{field}"
        );
    }
    assert_eq!(Label::of(&edited(&sound, "ops", None)), sound.label());
}

#[test]
fn a_message_over_a_limit_is_rejected() {
    let mut sound = Author::new(1).post(1);
    let (mut many, mut long) = (sound.clone(), sound.clone());
    diff(&mut many).ops = vec![diff(&mut sound).ops[0].clone(); 201];
    let (record, mut all) = (vec![0; 1_000_001], blocks(&diff(&mut sound).blocks));
    all.push((Cid::of(&record), record.clone()));
    (diff(&mut long).blocks, diff(&mut long).ops[0].cid) =
        (car(all[0].0, &all), Some(Cid::of(&record)));
    let padded = |field, len| edited(&sound, field, Some(Ipld::Bytes(vec![0; len])));
    for (frame, what) in [
        (frame(&many), "`ops`"),
        (frame(&long), "a record"),
        (padded("blocks", 2_000_001), "`blocks`"),
        (padded("x", 5_000_000), "the frame"),
    ] {
        assert!(matches!(check(&frame), Err(Error::TooLarge(named)) if named == what), "{what}");
    }
}

#[test]
fn the_fields_of_a_message_must_be_those_of_its_commit() {
    let (mut author, other) = (Author::new(1), || Some(Author::new(2).did.as_str().into()));
    let (commit, sync) = (author.post(1), author.write((0..201).map(|key| note(key, Some(2)))));
    for (message, field, value, named) in [
        (&commit, "repo", other(), "did"),
        (&commit, "rev", Some(ipld!("3jzfcijpj2z2a")), "rev"),
        (&commit, "commit", Some(link(Tree::empty())), "commit"),
        (&sync, "did", other(), "did"),
        (&sync, "rev", Some(ipld!("3jzfcijpj2z2a")), "rev"),
    ] {
        assert!(
            matches!(check(&edited(message, field, value)), Err(Error::Mismatch(it)) if it == named)
        );
    }
}

#[test]
fn a_records_content_is_not_looked_at() {
    let mut author = Author::new(1);
    let odd = cbor(&ipld!({"$type": 7}));
    assert!(Record::from_bytes(odd.clone()).is_err());
    let (mut sound, mut nodes) = (author.post(1), vec![(Cid::of(&odd), odd.clone())]);
    let mut tree = Tree::open(Tree::empty(), &|_| Ok(None)).unwrap();
    tree.insert(b"com.example.note/1", Cid::of(&odd)).unwrap();
    let data = tree.seal(&mut |cid, block| nodes.push((cid, block))).unwrap();
    let commit = ampoule_atsync::Commit::sign(
        author.did.clone(),
        author.head().rev(),
        data,
        None,
        &author.key,
    )
    .unwrap();
    nodes.push((commit.cid(), commit.as_bytes().to_vec()));
    let changed = diff(&mut sound);
    (changed.commit, changed.blocks, changed.ops[0].cid) =
        (commit.cid(), car(commit.cid(), &nodes), Some(Cid::of(&odd)));
    check(&frame(&sound)).unwrap();
}

#[test]
fn no_damage_to_a_frame_changes_the_commit_that_it_verifies_as() {
    let (mut author, rng) = (Author::new(1), &mut rand::rngs::StdRng::seed_from_u64(1));
    author.write((0..100).map(|key| note(key, Some(1))));
    let sound = frame(&author.write([note(1, None), note(2, Some(2)), note(200, Some(3))]));
    for _ in 0..20_000 {
        let mut frame = sound.clone();
        (0..rng.random_range(1..3))
            .for_each(|_| frame[rng.random_range(0..sound.len())] = rng.random());
        if let Ok(Frame::Message(message)) = Frame::decode(&frame) {
            assert!(message.verify().ok().flatten().is_none_or(|commit| commit == author.head()));
        }
    }
}
