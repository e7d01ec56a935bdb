//! An account with a ledger of its own, and ways to take apart what it writes.

use std::collections::BTreeMap;
use std::time::SystemTime;

use ampoule_atsync::{
    Body, Cid, Commit, Curve, Did, Diff, Export, Frame, Ledger, Message, Part, Path, Record,
    SigningKey,
};
use ipld_core::ipld::Ipld;
use rand::SeedableRng;
use serde_json::json;

pub type Rows = BTreeMap<Vec<u8>, Vec<u8>>;

pub struct Author {
    pub did: Did,
    pub key: SigningKey,
    pub shelf: Rows,
}

impl Author {
    /// Its DID is its key, which is on P-256 if `seed` is even.
    pub fn new(seed: u64) -> Self {
        Self { did: key(seed).public().did(), key: key(seed), shelf: Rows::new() }
    }

    pub fn named(did: &str) -> Self {
        Self { did: did.parse().unwrap(), ..Self::new(1) }
    }

    pub fn ledger(&mut self) -> Ledger<&mut Rows> {
        Ledger::new(&mut self.shelf)
    }

    /// Returns the `#commit` or the `#sync`.
    pub fn write(&mut self, writes: impl IntoIterator<Item = (Path, Option<Record>)>) -> Message {
        self.write_at(writes, SystemTime::now())
    }

    pub fn write_at(
        &mut self,
        writes: impl IntoIterator<Item = (Path, Option<Record>)>,
        now: SystemTime,
    ) -> Message {
        let mut ledger = Ledger::new(&mut self.shelf);
        let mut cursor = ledger.window().unwrap().latest;
        ledger.write((&self.did, &self.key), writes, now).unwrap();
        message(ledger.frames(&mut cursor, usize::MAX).unwrap().last().unwrap())
    }

    pub fn post(&mut self, number: u32) -> Message {
        self.write([note(number, Some(number))])
    }

    pub fn head(&self) -> Commit {
        Ledger::new(&self.shelf).head(&self.did).unwrap()
    }

    pub fn export(&self) -> Vec<u8> {
        let mut car = Vec::new();
        Ledger::new(&self.shelf).export(&self.did, &mut car).unwrap();
        car
    }
}

pub fn key(seed: u64) -> SigningKey {
    SigningKey::generate(
        [Curve::P256, Curve::Secp256k1][seed as usize % 2],
        &mut rand::rngs::StdRng::seed_from_u64(seed),
    )
}

pub fn note(key: u32, value: Option<u32>) -> (Path, Option<Record>) {
    let record = value
        .map(|value| Record::from_json(&json!({"$type": "com.example.note", "n": value})).unwrap());
    (Path::new("com.example.note", &key.to_string()).unwrap(), record)
}

pub fn message(frame: &[u8]) -> Message {
    let Frame::Message(message) = Frame::decode(frame).unwrap() else { panic!("no message") };
    *message
}

pub fn frame(message: &Message) -> Vec<u8> {
    Frame::Message(Box::new(message.clone())).encode().unwrap()
}

pub fn diff(message: &mut Message) -> &mut Diff {
    let Body::Commit(diff) = &mut message.body else { panic!("no #commit") };
    diff
}

pub fn cbor(value: &Ipld) -> Vec<u8> {
    serde_ipld_dagcbor::to_vec(value).unwrap()
}

pub fn link(cid: Cid) -> Ipld {
    Ipld::Link(cid.to_string().parse().unwrap())
}

/// A message's frame, with a field of its payload set or removed.
pub fn edited(message: &Message, field: &str, value: Option<Ipld>) -> Vec<u8> {
    let frame = frame(message);
    let mut rest = &frame[..];
    let header: Ipld = serde_ipld_dagcbor::de::from_reader_once(&mut rest).unwrap();
    let mut payload: BTreeMap<String, Ipld> =
        serde_ipld_dagcbor::from_slice(&frame[cbor(&header).len()..]).unwrap();
    payload.remove(field);
    payload.extend(value.map(|value| (field.to_owned(), value)));
    [cbor(&header), cbor(&Ipld::Map(payload))].concat()
}

pub fn car(root: Cid, blocks: &[(Cid, Vec<u8>)]) -> Vec<u8> {
    let header = cbor(&ipld_core::ipld!({"roots": [link(root)], "version": 1}));
    let binary = |cid: &Cid| cid.to_string().parse::<cid::Cid>().unwrap().to_bytes();
    let sections = blocks.iter().map(|(cid, block)| [binary(cid), block.clone()].concat());
    let prefixed = |section: Vec<u8>| {
        [unsigned_varint::encode::usize(section.len(), &mut Default::default()), &section].concat()
    };
    [header].into_iter().chain(sections).flat_map(prefixed).collect()
}

/// The blocks of a CAR, which need not be a whole repository.
pub fn blocks(car: &[u8]) -> Vec<(Cid, Vec<u8>)> {
    let mut blocks = Vec::new();
    let _ = Export::read(car, |part| {
        if let Part::Block(cid, block) = part {
            blocks.push((cid, block.to_vec()));
        }
    });
    blocks
}
