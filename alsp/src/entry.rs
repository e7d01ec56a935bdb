//! An entry of a log: its four fields, what makes two the same, and its form on the wire.

use std::borrow::Cow;

use rmp::encode::ByteBuf;
use uuid::{Builder, Uuid};

use crate::pack::{Array, Field, Fields, Malformed, Map};

/// A log, which ALSP calls a channel.
pub type LogId = Uuid;

/// The longest payload.
pub const MAX_PAYLOAD_LEN: usize = 1024 * 1024;

/// The most that the wire form adds to a payload and its two ids.
const MAX_WIRE_OVERHEAD: usize = 1 + (13 + 9) + (8 + 2) + (11 + 2) + (8 + 5);

/// An entry. Only its payload is signed by its author, so the other fields prove nothing.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Entry<'a> {
    /// Its Lamport time. The fields are in the order by which ALSP sorts.
    pub lamport: u64,
    /// The replica that wrote it: 1 to 64 printable ASCII bytes.
    pub node_id: &'a str,
    /// The entry's id, also 1 to 64 printable ASCII bytes. Two different entries may have the same
    /// one.
    pub message_id: &'a str,
    /// Opaque.
    pub payload: Cow<'a, [u8]>,
}

/// An entry's Lamport time, and the hash of all its fields.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct EntryKey {
    /// Its Lamport time.
    pub lamport: u64,
    /// BLAKE3 of its stored form.
    pub hash: [u8; 32],
}

impl EntryKey {
    /// Above the key of every entry.
    pub(crate) const END: Self = Self { lamport: u64::MAX, hash: [0xff; 32] };

    /// The least key at a Lamport time.
    pub(crate) const fn first_at(lamport: u64) -> Self {
        Self { lamport, hash: [0; 32] }
    }

    /// Its time and its hash, in bytes that sort as keys do.
    pub fn to_bytes(self) -> [u8; 40] {
        let mut bytes = [0; 40];
        bytes[..8].copy_from_slice(&self.lamport.to_be_bytes());
        bytes[8..].copy_from_slice(&self.hash);
        bytes
    }

    /// Reads a key that `to_bytes` wrote.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (lamport, hash) = bytes.split_first_chunk()?;
        Some(Self { lamport: u64::from_be_bytes(*lamport), hash: hash.try_into().ok()? })
    }

    /// The key of an entry whose [stored form](Entry::store) is `stored`.
    pub fn of(lamport: u64, stored: &[u8]) -> Self {
        Self { lamport, hash: blake3::hash(stored).into() }
    }
}

impl<'a> Entry<'a> {
    /// Appends the entry's stored form to `out`: the Lamport time in 8 bytes; the lengths of
    /// `node_id`, `message_id` and `payload` in 1, 1 and 4 bytes; and then those three fields.
    /// Numbers are big-endian.
    pub fn store(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.lamport.to_be_bytes());
        out.extend_from_slice(&[self.node_id.len() as u8, self.message_id.len() as u8]);
        out.extend_from_slice(&(self.payload.len() as u32).to_be_bytes());
        for field in [self.node_id.as_bytes(), self.message_id.as_bytes(), &self.payload] {
            out.extend_from_slice(field);
        }
    }

    /// Its key in a log's index.
    pub fn key(&self) -> EntryKey {
        let mut stored = Vec::new();
        self.store(&mut stored);
        EntryKey::of(self.lamport, &stored)
    }

    /// Splits one entry in its stored form off `bytes`, if a sound one is there.
    pub fn load(bytes: &mut &'a [u8]) -> Option<Self> {
        let (lamport, [node_id, message_id, payload]) = Self::split(bytes)?;
        let (node_id, message_id) =
            (str::from_utf8(node_id).ok()?, str::from_utf8(message_id).ok()?);
        Self { lamport, node_id, message_id, payload: payload.into() }.checked().ok()
    }

    /// Like [`load`](Self::load), but checks only lengths.
    pub(crate) fn split(bytes: &mut &'a [u8]) -> Option<(u64, [&'a [u8]; 3])> {
        let (lamport, rest) = bytes.split_first_chunk()?;
        let (&[node, id, a, b, c, d], mut rest) = rest.split_first_chunk()?;
        let mut field = |len| rest.split_off(..len);
        let fields = [
            field(node.into())?,
            field(id.into())?,
            field(u32::from_be_bytes([a, b, c, d]) as usize)?,
        ];
        *bytes = rest;
        Some((u64::from_be_bytes(*lamport), fields))
    }

    /// The `message_id` of an entry written here: a UUID of version 8 from the other three fields.
    pub(crate) fn derive_id(lamport: u64, node_id: &str, payload: &[u8]) -> Uuid {
        let mut hasher = blake3::Hasher::new_derive_key("ampoule 1 message id");
        hasher
            .update(&lamport.to_be_bytes())
            .update(&[node_id.len() as u8])
            .update(node_id.as_bytes());
        let mut bytes = [0; 16];
        hasher.update(payload).finalize_xof().fill(&mut bytes);
        Builder::from_custom_bytes(bytes).into_uuid()
    }

    pub(crate) fn checked(self) -> Result<Self, Malformed> {
        match () {
            () if !is_id(self.node_id) => Err(Malformed("node_id")),
            () if !is_id(self.message_id) => Err(Malformed("message_id")),
            () if self.payload.len() > MAX_PAYLOAD_LEN => Err(Malformed("payload")),
            () => Ok(self),
        }
    }

    pub(crate) fn from_wire(map: &'a [u8]) -> Result<Self, Malformed> {
        let fields = Fields::read(map).ok_or(Malformed("entry"))?;
        let payload = fields.raw("payload").and_then(|value| {
            let text = || <&str>::read(value).map(str::as_bytes);
            let byte = |item| u8::try_from(u64::read(item)?).ok();
            let values = || Array::read(value)?.iter().map(byte).collect::<Option<Vec<_>>>();
            <&[u8]>::read(value)
                .or_else(text)
                .map(Cow::Borrowed)
                .or_else(|| values().map(Cow::Owned))
        });
        Self {
            lamport: fields.required("lamport_time")?,
            node_id: fields.required("node_id")?,
            message_id: fields.required("message_id")?,
            payload: payload.ok_or(Malformed("payload"))?,
        }
        .checked()
    }

    pub(crate) fn to_wire(&self, out: &mut ByteBuf) {
        (Map::new(out).put("lamport_time", self.lamport))
            .put("node_id", self.node_id)
            .put("message_id", self.message_id)
            .put("payload", &*self.payload);
    }

    pub(crate) fn max_wire_len(&self) -> usize {
        MAX_WIRE_OVERHEAD + self.node_id.len() + self.message_id.len() + self.payload.len()
    }
}

pub(crate) fn is_id(text: &str) -> bool {
    (1..=64).contains(&text.len())
        && text.bytes().fold(true, |all, c| all & (b' '..=b'~').contains(&c))
}

impl Field<'_> for LogId {
    fn read(value: &[u8]) -> Option<Self> {
        <&str>::read(value).filter(|text| text.len() == 36)?.parse().ok()
    }

    fn write(&self, out: &mut ByteBuf) {
        (&*self.hyphenated().encode_lower(&mut Uuid::encode_buffer())).write(out);
    }
}
