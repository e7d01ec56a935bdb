//! What is refused in a repository, each by its name.

use std::io::Read;
use std::time::{Duration, SystemTime};

use ampoule_atsync::{Cid, Commit, Error, Export, Result, Tid, Tree, TreeFault, height_of};
use ipld_core::ipld;
use ipld_core::ipld::Ipld;
use rand::SeedableRng;
use rand::seq::SliceRandom;

use crate::author::{Author, blocks, car, cbor, key, link, note};

fn read(car: &[u8]) -> Result<Export> {
    Export::read(car, |_| ())
}

fn filled() -> Author {
    let mut author = Author::new(1);
    author.write((0..60).map(|key| note(key, Some(key % 50))));
    author
}

/// Paths of one height, in order.
fn keys(height: u8, count: usize) -> Vec<String> {
    let all = (100_000..).map(|key| format!("com.example.note/{key}"));
    all.filter(|key| height_of(key.as_bytes()).unwrap() == height).take(count).collect()
}

fn node(left: Option<Cid>, keys: &[String]) -> Vec<u8> {
    let entries = keys.iter().enumerate().map(|(at, key)| {
        let shared = at
            .checked_sub(1)
            .map_or(0, |at| ampoule_atsync::common_prefix(keys[at].as_bytes(), key.as_bytes()));
        entry(shared, &key[shared..])
    });
    cbor(&ipld!({"e": Ipld::List(entries.collect()), "l": left.map_or(Ipld::Null, link)}))
}

fn entry(shared: usize, rest: &str) -> Ipld {
    ipld!({"k": Ipld::Bytes(rest.into()), "p": shared, "t": null, "v": link(Cid::of(b"\xa0"))})
}

/// A signed repository whose root is the last of these nodes.
fn with_nodes(nodes: Vec<Vec<u8>>) -> Vec<u8> {
    let (author, root) = (Author::new(1), Cid::of(nodes.last().unwrap()));
    let commit =
        Commit::sign(author.did, Tid::next(None, SystemTime::now()), root, None, &author.key)
            .unwrap();
    let all = [commit.as_bytes().to_vec(), b"\xa0".to_vec()].into_iter().chain(nodes);
    car(commit.cid(), &all.map(|block| (Cid::of(&block), block)).collect::<Vec<_>>())
}

#[test]
fn blocks_may_come_in_any_order_twice_or_unasked() {
    let (author, rng) = (filled(), &mut rand::rngs::StdRng::seed_from_u64(1));
    let mut all = blocks(&author.export());
    all.extend([all[3].clone(), (Cid::of(b"unrelated"), b"unrelated".to_vec())]);
    for _ in 0..20 {
        all.shuffle(rng);
        let export = read(&car(author.head().cid(), &all)).unwrap();
        assert_eq!((export.commit, export.records), (author.head(), 60));
    }
    assert_eq!(
        Tree::empty().to_string(),
        "bafyreie5737gdxlw5i64vzichcalba3z2v5n6icifvx5xytvske7mr3hpm"
    );
    assert_eq!(read(&with_nodes(vec![node(None, &[])])).unwrap().records, 0);
}

#[test]
fn a_car_that_is_cut_anywhere_is_truncated_or_lacks_a_block() {
    let author = filled();
    let whole = car(author.head().cid(), &blocks(&author.export()));
    for len in 0..whole.len() {
        assert!(
            matches!(read(&whole[..len]), Err(Error::Truncated | Error::MissingBlock(_))),
            "{len}"
        );
    }
    assert!(matches!(read(&whole[..whole.len() - 1]), Err(Error::Truncated)));
}

#[test]
fn each_missing_or_altered_block_is_named() {
    let author = filled();
    let all = blocks(&author.export());
    for (at, (cid, _)) in all.iter().enumerate() {
        let mut changed = all.clone();
        changed[at].1[5] ^= 1;
        assert!(
            matches!(read(&car(all[0].0, &changed)), Err(Error::AlteredBlock(named)) if *named == *cid)
        );
        changed.remove(at);
        assert!(
            matches!(read(&car(all[0].0, &changed)), Err(Error::MissingBlock(named)) if *named == *cid)
        );
    }
}

#[test]
fn a_cycle_cannot_hash_to_its_own_link() {
    let claimed = Cid::of(&node(None, &keys(1, 1)));
    let mut all = blocks(&with_nodes(vec![node(None, &keys(1, 1))]));
    all[2].1 = node(Some(claimed), &keys(1, 1));
    assert!(matches!(read(&car(all[0].0, &all)), Err(Error::AlteredBlock(cid)) if *cid == claimed));
}

#[test]
fn a_tree_of_any_other_shape_is_refused_by_name() {
    let (low, high) = (keys(0, 513), keys(1, 2));
    let above =
        |child: Vec<u8>, keys: &[String]| vec![child.clone(), node(Some(Cid::of(&child)), keys)];
    let mut deep = vec![node(None, &low[..1])];
    (0..20_000).for_each(|_| deep.push(node(deep.last().map(|it| Cid::of(it)), &[])));
    deep.push(node(deep.last().map(|it| Cid::of(it)), &high[1..]));
    let pair = |shared, rest| {
        vec![cbor(&ipld!({"e": [entry(0, &low[0]), entry(shared, rest)], "l": null}))]
    };
    for (nodes, fault) in [
        (deep, TreeFault::TooDeep),
        (above(node(None, &low[..1]), &low[1..2]), TreeFault::TooDeep),
        (vec![node(None, &low)], TreeFault::TooWide),
        (vec![node(None, &[low[1].clone(), low[0].clone()])], TreeFault::Order),
        (vec![node(None, &[low[0].clone(), low[0].clone()])], TreeFault::Order),
        (above(node(None, &low[512..]), &high[..1]), TreeFault::Order),
        (vec![node(None, &[high[0].clone(), low[512].clone()])], TreeFault::Height),
        (above(node(None, &high[..1]), &high[1..]), TreeFault::Height),
        (pair(0, &low[1]), TreeFault::Prefix),
        (pair(99, "x"), TreeFault::Prefix),
        (above(node(None, &low[..1]), &[]), TreeFault::EmptyNode),
        (above(node(None, &[]), &high[..1]), TreeFault::EmptyNode),
    ] {
        let refusal = read(&with_nodes(nodes)).unwrap_err();
        assert!(matches!(refusal, Error::Tree(found) if found == fault), "{fault}: {refusal}");
    }
    assert_eq!(read(&with_nodes(vec![node(None, &low[..512])])).unwrap().records, 512);
    for node in [
        node(None, &["no-path".to_owned()]),
        cbor(&ipld!({"e": []})),
        cbor(&ipld!({"e": [], "l": null, "x": 1})),
    ] {
        assert!(matches!(read(&with_nodes(vec![node])), Err(Error::Malformed(_))));
    }
}

#[test]
fn a_length_is_refused_before_anything_is_read_for_it() {
    let header = car(Cid::of(b""), &[]);
    let endless = |start: Vec<u8>| Export::read(start.chain(std::io::repeat(0)), |_| ());
    assert!(matches!(
        endless([&header[..], &[0xff, 0xff, 0xff, 0x7f]].concat()),
        Err(Error::TooLarge("a block"))
    ));
    assert!(matches!(endless(vec![0xff; 20]), Err(Error::Malformed(_))));
    assert!(matches!(endless(header), Err(Error::Malformed(_))));
}

#[test]
fn a_wrong_or_high_s_signature_is_refused_on_both_curves() {
    let orders = [
        "ffffffff00000000ffffffffffffffffbce6faada7179e84f3b9cac2fc632551",
        "fffffffffffffffffffffffffffffffebaaedce6af48a03bbfd25e8cd0364141",
    ];
    for seed in 0..16 {
        let mut author = Author::new(seed);
        author.post(1);
        let (commit, public) = (author.head(), author.key.public());
        commit.verify(&public).unwrap();
        assert!([1, 2].iter().all(|other| matches!(
            commit.verify(&key(seed + other).public()),
            Err(Error::WrongSignature)
        )));

        let (mut block, mut borrow) = (commit.as_bytes().to_vec(), 0);
        let s = block.windows(6).position(|it| it == b"csig\x58\x40").unwrap() + 6 + 32;
        for (byte, order) in
            block[s..s + 32].iter_mut().zip(hex::decode(orders[seed as usize % 2]).unwrap()).rev()
        {
            let difference = i16::from(order) - i16::from(*byte) - borrow;
            (*byte, borrow) = (difference as u8, i16::from(difference < 0));
        }
        assert!(matches!(Commit::from_bytes(&block).unwrap().verify(&public), Err(Error::HighS)));
    }
}

#[test]
fn revisions_rise_whatever_the_clock_and_one_from_the_future_is_refused() {
    let (mut author, now) = (Author::new(1), SystemTime::now());
    author.write_at([], now + Duration::from_secs(290));
    let first = author.head();
    first.check_time(now).unwrap();
    author.write_at([], now);
    assert!(author.head().rev() > first.rev());
    author.write_at([], now + Duration::from_secs(310));
    assert!(matches!(author.head().check_time(now), Err(Error::FutureRevision)));
    let known: Tid = "3jzfcijpj2z2a".parse().unwrap();
    assert_eq!(known.time(), SystemTime::UNIX_EPOCH + Duration::from_micros(1_688_137_381_887_007));
}

#[test]
fn no_string_of_a_commit_or_a_node_has_a_second_spelling() {
    let respelled = |block: &[u8], string: &[u8], len: usize| {
        let at = block.windows(string.len()).position(|it| it == string).unwrap();
        [&block[..at], &[string[0] | 0x1f], &block[at..at + len], &[0xff], &block[at + len..]]
            .concat()
    };
    let (commit, node) = (filled().head(), node(None, &keys(0, 1)));
    for (string, len) in [(&b"\x58\x40"[..], 66), (b"\x58\x25\0", 39), (b"cdid", 4), (b"m3", 14)] {
        assert!(matches!(
            Commit::from_bytes(&respelled(commit.as_bytes(), string, len)),
            Err(Error::Malformed(_))
        ));
    }
    for (string, len) in [(&b"ak"[..], 2), (b"al", 2), (b"\x57com", 24), (b"\x58\x25\0", 39)] {
        assert!(matches!(
            read(&with_nodes(vec![respelled(&node, string, len)])),
            Err(Error::Malformed(_))
        ));
    }
}
