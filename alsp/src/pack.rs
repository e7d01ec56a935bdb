//! MessagePack maps with string keys, read without copying and without recursion.

use rmp::encode::{self, ByteBuf};
use rmp::{Marker, decode};

/// The most keys in a map. The largest that we write has 15.
const MAX_KEYS: u32 = 128;

/// The part named is missing or has the wrong type.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("`{0}` is missing or malformed")]
pub(crate) struct Malformed(pub(crate) &'static str);

/// A map's values, still encoded. Nil counts as absent.
#[derive(Debug)]
pub(crate) struct Fields<'a>(Vec<(&'a [u8], &'a [u8])>);

/// A type that a field can have.
pub(crate) trait Field<'a>: Sized {
    fn read(value: &'a [u8]) -> Option<Self>;
    fn write(&self, out: &mut ByteBuf);
}

/// An array whose items are still encoded.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Array<'a> {
    pub(crate) len: u32,
    pub(crate) items: &'a [u8],
}

/// Writes a map of at most 15 keys at the end of a buffer.
pub(crate) struct Map<'a> {
    out: &'a mut ByteBuf,
    start: usize,
}

impl<'a> Fields<'a> {
    /// Reads a map that is all of `bytes`, and that repeats no key.
    pub(crate) fn read(mut bytes: &'a [u8]) -> Option<Self> {
        let len = decode::read_map_len(&mut bytes).ok().filter(|len| *len <= MAX_KEYS)?;
        let mut fields = Vec::with_capacity(len as usize);
        for _ in 0..len {
            let len = decode::read_str_len(&mut bytes).ok()?;
            let key = bytes.split_off(..len as usize)?;
            fields.iter().all(|(seen, _)| *seen != key).then_some(())?;
            fields.push((key, next_value(&mut bytes)?));
        }
        bytes.is_empty().then_some(Self(fields))
    }

    pub(crate) fn raw(&self, name: &str) -> Option<&'a [u8]> {
        let found = self.0.iter().find(|(key, _)| *key == name.as_bytes());
        found.map(|(_, value)| *value).filter(|value| *value != [Marker::Null.to_u8()])
    }

    pub(crate) fn optional<T: Field<'a>>(
        &self,
        name: &'static str,
    ) -> Result<Option<T>, Malformed> {
        self.raw(name).map(|value| T::read(value).ok_or(Malformed(name))).transpose()
    }

    pub(crate) fn required<T: Field<'a>>(&self, name: &'static str) -> Result<T, Malformed> {
        self.optional(name)?.ok_or(Malformed(name))
    }

    pub(crate) fn or_default<T: Field<'a> + Default>(
        &self,
        name: &'static str,
    ) -> Result<T, Malformed> {
        self.optional(name).map(Option::unwrap_or_default)
    }
}

impl<'a> Array<'a> {
    pub(crate) fn iter(mut self) -> impl Iterator<Item = &'a [u8]> {
        (0..self.len).map_while(move |_| next_value(&mut self.items))
    }
}

impl<'a> Map<'a> {
    pub(crate) fn new(out: &'a mut ByteBuf) -> Self {
        let start = out.as_vec().len();
        out.as_mut_vec().push(Marker::FixMap(0).to_u8());
        Self { out, start }
    }

    pub(crate) fn put<'f>(&mut self, name: &str, value: impl Field<'f>) -> &mut Self {
        let marker = &mut self.out.as_mut_vec()[self.start];
        debug_assert!(*marker < Marker::FixMap(15).to_u8());
        *marker += 1;
        name.write(self.out);
        value.write(self.out);
        self
    }

    /// The length of the buffer so far.
    pub(crate) fn position(&self) -> usize {
        self.out.as_vec().len()
    }

    pub(crate) fn put_some<'f>(&mut self, name: &str, value: Option<impl Field<'f>>) -> &mut Self {
        if let Some(value) = value {
            self.put(name, value);
        }
        self
    }
}

/// Splits off one value. Every step consumes input, so neither nesting nor a false length costs more
/// than reading the bytes that are there.
fn next_value<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let (whole, mut pending) = (*bytes, 1u64);
    while pending > 0 {
        let marker = Marker::from_u8(*bytes.split_off_first()?);
        let mut length =
            |width| Some(bytes.split_off(..width)?.iter().fold(0, |n, b| n << 8 | u64::from(*b)));
        let (skip, items) = match marker {
            Marker::FixPos(_) | Marker::FixNeg(_) | Marker::Null | Marker::True | Marker::False => {
                (0, 0)
            }
            Marker::U8 | Marker::I8 => (1, 0),
            Marker::U16 | Marker::I16 | Marker::FixExt1 => (2, 0),
            Marker::FixExt2 => (3, 0),
            Marker::U32 | Marker::I32 | Marker::F32 => (4, 0),
            Marker::FixExt4 => (5, 0),
            Marker::U64 | Marker::I64 | Marker::F64 => (8, 0),
            Marker::FixExt8 => (9, 0),
            Marker::FixExt16 => (17, 0),
            Marker::FixStr(len) => (len.into(), 0),
            Marker::Str8 | Marker::Bin8 => (length(1)?, 0),
            Marker::Str16 | Marker::Bin16 => (length(2)?, 0),
            Marker::Str32 | Marker::Bin32 => (length(4)?, 0),
            Marker::Ext8 => (length(1)? + 1, 0),
            Marker::Ext16 => (length(2)? + 1, 0),
            Marker::Ext32 => (length(4)? + 1, 0),
            Marker::FixArray(len) => (0, len.into()),
            Marker::Array16 => (0, length(2)?),
            Marker::Array32 => (0, length(4)?),
            Marker::FixMap(len) => (0, 2 * u64::from(len)),
            Marker::Map16 => (0, 2 * length(2)?),
            Marker::Map32 => (0, 2 * length(4)?),
            Marker::Reserved => return None,
        };
        bytes.split_off(..usize::try_from(skip).ok()?)?;
        pending = (pending - 1).saturating_add(items);
    }
    Some(&whole[..whole.len() - bytes.len()])
}

// Writing to a `ByteBuf` cannot fail, so the results below are ignored.

impl Field<'_> for u64 {
    fn read(mut value: &[u8]) -> Option<Self> {
        decode::read_int(&mut value).ok()
    }

    fn write(&self, out: &mut ByteBuf) {
        let _ = encode::write_uint(out, *self);
    }
}

impl Field<'_> for bool {
    fn read(mut value: &[u8]) -> Option<Self> {
        decode::read_bool(&mut value).ok()
    }

    fn write(&self, out: &mut ByteBuf) {
        let _ = encode::write_bool(out, *self);
    }
}

impl<'a> Field<'a> for &'a str {
    fn read(mut value: &'a [u8]) -> Option<Self> {
        decode::read_str_len(&mut value).ok()?;
        str::from_utf8(value).ok()
    }

    fn write(&self, out: &mut ByteBuf) {
        let _ = encode::write_str(out, self);
    }
}

impl<'a> Field<'a> for &'a [u8] {
    fn read(mut value: &'a [u8]) -> Option<Self> {
        decode::read_bin_len(&mut value).ok().map(|_| value)
    }

    fn write(&self, out: &mut ByteBuf) {
        let _ = encode::write_bin(out, self);
    }
}

impl<'a> Field<'a> for Array<'a> {
    fn read(mut items: &'a [u8]) -> Option<Self> {
        decode::read_array_len(&mut items).ok().map(|len| Self { len, items })
    }

    fn write(&self, out: &mut ByteBuf) {
        let _ = encode::write_array_len(out, self.len);
        out.as_mut_vec().extend_from_slice(self.items);
    }
}

impl<'a, T: Field<'a>> Field<'a> for Vec<T> {
    fn read(value: &'a [u8]) -> Option<Self> {
        Array::read(value)?.iter().map(T::read).collect()
    }

    fn write(&self, out: &mut ByteBuf) {
        let _ = encode::write_array_len(out, self.len() as u32);
        self.iter().for_each(|item| item.write(out));
    }
}
