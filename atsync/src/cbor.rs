//! Deterministic CBOR. The library refuses keys out of order and lengths not in their shortest form.
//! This module refuses what AT forbids beyond that.

use std::fmt;

use cbor4ii::core::enc::Encode;
use cbor4ii::core::types::{Array, Bytes, Map, Null, Tag};
use cbor4ii::core::utils::BufWriter;
use serde::de::{self, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Serialize};

use crate::cid::Link;
use crate::{Cid, Error, Result};

const MAX_DEPTH: u8 = 32;
const MAX_ITEMS: usize = 131_072;
const MAX_KEY_LEN: usize = 8192;

/// Any map that keeps to the data model's types and limits. Nothing of it is kept.
pub(crate) struct AnyMap;

/// Writes a value of a fixed shape, whose keys the caller has put in order. Serde would sort the keys
/// of each map, which costs a third of the time of verifying a diff.
pub(crate) struct Encoder(BufWriter);

/// Checks any value. The number is how many more levels of nesting are allowed.
#[derive(Clone, Copy)]
struct Value(u8);

/// Any key of a map.
struct Key;

pub(crate) fn encode(value: &impl Serialize) -> Result<Vec<u8>> {
    serde_ipld_dagcbor::to_vec(value).map_err(|_| Error::Malformed("a value to encode"))
}

/// Reads one value, which `what` names in the error.
pub(crate) fn decode<'a, T: Deserialize<'a>>(bytes: &'a [u8], what: &'static str) -> Result<T> {
    serde_ipld_dagcbor::from_slice(bytes).map_err(|_| Error::Malformed(what))
}

/// Reads two values, one after the other.
pub(crate) fn decode_pair<'a, A: Deserialize<'a>, B: Deserialize<'a>>(
    bytes: &'a [u8],
    what: &'static str,
) -> Result<(A, B)> {
    let mut from = serde_ipld_dagcbor::de::Deserializer::from_slice(bytes);
    let mut read = || {
        let pair = (A::deserialize(&mut from).ok()?, B::deserialize(&mut from).ok()?);
        from.end().ok().map(|()| pair)
    };
    read().ok_or(Error::Malformed(what))
}

/// For a field that may be null and may not be absent.
pub(crate) fn nullable<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    from: D,
) -> Result<Option<T>, D::Error> {
    Option::deserialize(from)
}

impl Encoder {
    pub(crate) fn new(capacity: usize) -> Self {
        Self(BufWriter::new(Vec::with_capacity(capacity)))
    }

    pub(crate) fn map(&mut self, len: usize) -> &mut Self {
        self.put(|out| Map::bounded(len, out))
    }

    pub(crate) fn array(&mut self, len: usize) -> &mut Self {
        self.put(|out| Array::bounded(len, out))
    }

    pub(crate) fn text(&mut self, text: &str) -> &mut Self {
        self.put(|out| text.encode(out))
    }

    pub(crate) fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        self.put(|out| Bytes(bytes).encode(out))
    }

    pub(crate) fn number(&mut self, number: usize) -> &mut Self {
        self.put(|out| (number as u64).encode(out))
    }

    pub(crate) fn link(&mut self, cid: Option<&Cid>) -> &mut Self {
        self.put(|out| match cid {
            Some(cid) => Tag(42, Bytes(cid.as_link())).encode(out),
            None => Null.encode(out),
        })
    }

    pub(crate) fn finish(self) -> Vec<u8> {
        self.0.into_inner()
    }

    /// Only running out of memory makes a write fail.
    fn put<E>(&mut self, write: impl FnOnce(&mut BufWriter) -> Result<(), E>) -> &mut Self {
        let _ = write(&mut self.0);
        self
    }
}

impl<'de> Deserialize<'de> for AnyMap {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_map(Value(MAX_DEPTH)).map(|()| Self)
    }
}

impl Value {
    fn inner<E: de::Error>(self, items: Option<usize>) -> Result<Self, E> {
        let left = self.0.checked_sub(1).filter(|_| items.is_some_and(|it| it <= MAX_ITEMS));
        left.map(Self).ok_or_else(|| E::custom("over a limit"))
    }
}

impl<'de> DeserializeSeed<'de> for Value {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, from: D) -> Result<(), D::Error> {
        from.deserialize_any(self)
    }
}

macro_rules! scalars {
    ($($visit:ident $type:ty),*) => {$(
        fn $visit<E>(self, _: $type) -> Result<(), E> {
            Ok(())
        }
    )*};
}

impl<'de> Visitor<'de> for Value {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a value of the data model")
    }

    scalars!(visit_bool bool, visit_i64 i64, visit_str &str, visit_bytes &[u8]);

    fn visit_none<E>(self) -> Result<(), E> {
        Ok(())
    }

    fn visit_u64<E: de::Error>(self, number: u64) -> Result<(), E> {
        i64::try_from(number).map(drop).map_err(E::custom)
    }

    fn visit_newtype_struct<D: Deserializer<'de>>(self, from: D) -> Result<(), D::Error> {
        from.deserialize_bytes(Link).map(drop)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        let inner = self.inner(items.size_hint())?;
        while items.next_element_seed(inner)?.is_some() {}
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        let inner = self.inner(items.size_hint())?;
        while items.next_key_seed(Key)?.is_some() {
            items.next_value_seed(inner)?;
        }
        Ok(())
    }
}

impl<'de> DeserializeSeed<'de> for Key {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, from: D) -> Result<(), D::Error> {
        from.deserialize_str(self)
    }
}

impl Visitor<'_> for Key {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a key of at most 8 KiB")
    }

    /// Only text of indefinite length comes as an owned string.
    fn visit_string<E: de::Error>(self, _: String) -> Result<(), E> {
        Err(E::custom("a key of indefinite length"))
    }

    fn visit_str<E: de::Error>(self, key: &str) -> Result<(), E> {
        if key.len() > MAX_KEY_LEN { Err(E::invalid_length(key.len(), &self)) } else { Ok(()) }
    }
}
