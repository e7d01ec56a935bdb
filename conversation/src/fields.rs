//! An envelope's wire form: a MessagePack map from ascending integer keys to integers or byte strings.
//!
//! Nothing nests, so a reader skips an unknown field in one step, whatever a later release puts in it.

use rmp::encode::{self, ByteBuf};
use rmp::{Marker, decode};

use crate::Error;
use crate::padding::padded_len;

/// The most fields that an envelope may have, known or not.
const MAX_FIELDS: u32 = 64;

/// Keys from this one on are skipped, and read as absent.
const KNOWN_KEYS: usize = 14;

#[derive(Clone, Copy)]
pub(crate) enum Value<'a> {
    Integer(u64),
    Bytes(&'a [u8]),
}

/// The values of the keys that this release knows.
pub(crate) struct Fields<'a>([Option<Value<'a>>; KNOWN_KEYS]);

/// Writes the fields that have a value, which come in the order of their keys, and pads the result with zeros.
pub(crate) fn write(fields: &[(u64, Option<Value<'_>>)]) -> Vec<u8> {
    let present = || fields.iter().filter_map(|(key, value)| Some((*key, (*value)?)));
    let len_of = |value| if let Value::Bytes(bytes) = value { bytes.len() } else { 0 };
    let most = present().map(|(_, value)| 10 + len_of(value)).sum::<usize>() + 1;
    let mut out = ByteBuf::with_capacity(padded_len(most));
    // Writing to a `ByteBuf` cannot fail.
    let _ = encode::write_map_len(&mut out, present().count() as u32);
    for (key, value) in present() {
        let _ = encode::write_uint(&mut out, key);
        let _ = match value {
            Value::Integer(number) => encode::write_uint(&mut out, number).map(drop),
            Value::Bytes(bytes) => encode::write_bin(&mut out, bytes),
        };
    }
    let mut bytes = out.into_vec();
    bytes.resize(padded_len(bytes.len()), 0);
    bytes
}

impl<'a> Fields<'a> {
    /// Reads the map at the start of `bytes`. What follows it is padding, and is not looked at.
    pub(crate) fn read(mut bytes: &'a [u8]) -> Result<Self, Error> {
        let count = decode::read_map_len(&mut bytes).ok().filter(|count| *count <= MAX_FIELDS);
        let (mut fields, mut last) = ([None; KNOWN_KEYS], None::<u64>);
        for _ in 0..count.ok_or(Error::Malformed)? {
            let key = decode::read_int(&mut bytes).map_err(|_| Error::Malformed)?;
            if last.replace(key) >= Some(key) {
                return Err(Error::Malformed);
            }
            let value = read_value(&mut bytes).ok_or(Error::Malformed)?;
            if key < KNOWN_KEYS as u64 {
                fields[key as usize] = Some(value);
            }
        }
        Ok(Self(fields))
    }

    pub(crate) fn integer(&self, key: u64) -> Result<Option<u64>, Error> {
        match self.get(key) {
            None => Ok(None),
            Some(Value::Integer(number)) => Ok(Some(number)),
            Some(Value::Bytes(_)) => Err(Error::Malformed),
        }
    }

    pub(crate) fn bytes(&self, key: u64) -> Result<Option<&'a [u8]>, Error> {
        match self.get(key) {
            None => Ok(None),
            Some(Value::Bytes(bytes)) => Ok(Some(bytes)),
            Some(Value::Integer(_)) => Err(Error::Malformed),
        }
    }

    pub(crate) fn text(&self, key: u64) -> Result<Option<&'a str>, Error> {
        self.bytes(key)?.map(str::from_utf8).transpose().map_err(|_| Error::Malformed)
    }

    fn get(&self, key: u64) -> Option<Value<'a>> {
        *self.0.get(key as usize)?
    }
}

fn read_value<'a>(bytes: &mut &'a [u8]) -> Option<Value<'a>> {
    match Marker::from_u8(*bytes.first()?) {
        Marker::Bin8 | Marker::Bin16 | Marker::Bin32 => {
            let len = decode::read_bin_len(bytes).ok()?;
            bytes.split_off(..len as usize).map(Value::Bytes)
        }
        _ => decode::read_int(bytes).ok().map(Value::Integer),
    }
}
