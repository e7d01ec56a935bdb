//! A dishonest relay: the real one, whose frames are changed and signed again with its own key.

use ampoule::GroupId;
use ampoule_jose::{Jws, Object, PrivateKey};
use rmpv::Value;

use crate::bundle::log_of;

pub struct Rogue {
    pub key: PrivateKey,
    pub group: GroupId,
    pub vice: Vice,
}

/// What it does to the group's entries, while it says that it has sent them all.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Vice {
    Drops,
    Alters,
    Reorders,
    Repeats,
    Withholds,
}

impl Rogue {
    pub fn rewrite(&self, mut frame: &[u8]) -> Option<Vec<u8>> {
        let mut frame = rmpv::decode::read_value(&mut frame).unwrap();
        let signed = frame["alsp_msg"].as_str().unwrap().to_owned();
        let jws = Jws::parse(&signed).unwrap();
        let mut message = rmpv::decode::read_value(&mut jws.unverified_payload()).unwrap();
        (message["channel_id"].as_str()? == log_of(self.group).to_string()).then_some(())?;
        let mut entries = frame["alsp_payload"].as_array()?.clone();
        self.vice.commit(&mut entries);

        let digest = blake3::hash(&entries.iter().flat_map(encode).collect::<Vec<_>>());
        let digest = if entries.is_empty() { Value::Nil } else { digest.as_bytes()[..].into() };
        set(&mut message, "payload_digest", digest);
        let header = ["typ", "nonce", "kid"].iter();
        let header =
            header.fold(Object::new(), |all, name| all.with(name, jws.header().text(name)));
        set(&mut frame, "alsp_msg", Jws::sign(header, &encode(&message), &self.key).into());
        set(&mut frame, "alsp_payload", entries.into());
        Some(encode(&frame))
    }
}

impl Vice {
    fn commit(self, entries: &mut Vec<Value>) {
        let time = |entry: &Value| entry["lamport_time"].as_u64().unwrap();
        let is_victim = |entry: &Value| time(entry).is_multiple_of(7);
        match self {
            Self::Drops => entries.retain(|entry| !is_victim(entry)),
            Self::Alters => entries.iter_mut().filter(|entry| is_victim(entry)).for_each(|entry| {
                let mut payload = entry["payload"].as_slice().unwrap().to_vec();
                let before_the_signature = payload.len() - 70;
                payload[before_the_signature] ^= 1;
                set(entry, "payload", payload.into());
            }),
            Self::Reorders => entries.reverse(),
            Self::Repeats => {
                let mut copies = entries.clone();
                copies.iter_mut().step_by(2).for_each(|copy| set(copy, "lamport_time", 1.into()));
                entries.extend(copies);
            }
            Self::Withholds => entries.clear(),
        }
    }
}

fn set(map: &mut Value, name: &str, value: Value) {
    let Value::Map(fields) = map else { panic!("not a map") };
    fields.iter_mut().find(|(key, _)| key.as_str() == Some(name)).unwrap().1 = value;
}

fn encode(value: &Value) -> Vec<u8> {
    let mut bytes = Vec::new();
    rmpv::encode::write_value(&mut bytes, value).unwrap();
    bytes
}
