//! Records, and their form in JSON.

use std::collections::BTreeMap;

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use ipld_core::ipld::Ipld;
use serde_json::{Value, json};

use crate::cbor::{self, AnyMap};
use crate::{Cid, Error, Result};

const MALFORMED: Error = Error::Malformed("a record");

/// A map of the data model, as deterministic CBOR.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record(pub(crate) Vec<u8>);

impl Record {
    /// Reads JSON, in which a link is `{"$link": …}` and bytes are `{"$bytes": …}`.
    pub fn from_json(json: &Value) -> Result<Self> {
        Self::from_bytes(cbor::encode(&from_json(json).ok_or(MALFORMED)?)?)
    }

    /// Reads a block.
    pub fn from_bytes(block: Vec<u8>) -> Result<Self> {
        cbor::decode::<AnyMap>(&block, "a record")?;
        is_valid(&cbor::decode(&block, "a record")?).then_some(Self(block)).ok_or(MALFORMED)
    }

    /// Its JSON.
    pub fn to_json(&self) -> Value {
        cbor::decode(&self.0, "a record").map(to_json).unwrap_or_default()
    }

    /// Its block.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// Its CID.
    pub fn cid(&self) -> Cid {
        Cid::of(&self.0)
    }
}

fn from_json(json: &Value) -> Option<Ipld> {
    Some(match json {
        Value::Null => Ipld::Null,
        Value::Bool(it) => Ipld::Bool(*it),
        Value::String(it) => Ipld::String(it.clone()),
        Value::Number(it) => {
            let whole = |it: &f64| it.fract() == 0.0 && it.abs() < (1u64 << 53) as f64;
            let integer = it.as_i64().or_else(|| it.as_f64().filter(whole).map(|it| it as i64));
            Ipld::Integer(integer?.into())
        }
        Value::Array(items) => Ipld::List(items.iter().map(from_json).collect::<Option<_>>()?),
        Value::Object(map) => match (map.get("$link"), map.get("$bytes"), map.len()) {
            (Some(link), _, 1) => Ipld::Link(link.as_str()?.parse::<Cid>().ok()?.parsed()),
            (_, Some(bytes), 1) => {
                Ipld::Bytes(STANDARD_NO_PAD.decode(bytes.as_str()?.trim_end_matches('=')).ok()?)
            }
            (None, None, _) => {
                let fields = map.iter().map(|(key, value)| Some((key.clone(), from_json(value)?)));
                Ipld::Map(fields.collect::<Option<_>>()?)
            }
            _ => return None,
        },
    })
}

fn to_json(value: Ipld) -> Value {
    match value {
        Ipld::Null | Ipld::Float(_) => Value::Null,
        Ipld::Bool(it) => it.into(),
        Ipld::Integer(it) => i64::try_from(it).ok().into(),
        Ipld::String(it) => it.into(),
        Ipld::Bytes(it) => json!({"$bytes": STANDARD_NO_PAD.encode(it)}),
        Ipld::Link(it) => json!({"$link": it.to_string()}),
        Ipld::List(items) => items.into_iter().map(to_json).collect(),
        Ipld::Map(map) => map.into_iter().map(|(key, value)| (key, to_json(value))).collect(),
    }
}

fn is_valid(value: &Ipld) -> bool {
    match value {
        Ipld::List(items) => items.iter().all(is_valid),
        Ipld::Map(map) => has_valid_type(map) && map.values().all(is_valid),
        _ => true,
    }
}

fn has_valid_type(map: &BTreeMap<String, Ipld>) -> bool {
    match map.get("$type") {
        Some(Ipld::String(name)) if name == "blob" => matches!(
            ["ref", "mimeType", "size"].map(|key| map.get(key)),
            [Some(Ipld::Link(_)), Some(Ipld::String(_)), Some(Ipld::Integer(_))]
        ),
        Some(Ipld::String(name)) => !name.is_empty(),
        other => other.is_none(),
    }
}
