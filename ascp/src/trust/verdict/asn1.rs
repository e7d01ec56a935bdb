//! A walk over DER that keeps each value's own bytes, since signatures are over those.
//!
//! The `der` crate reads each value. The typed structures of `cms` and `x509-tsp` are not used: they encode a value
//! again to verify it, and their stable releases need an older `der` than `x509-cert` does.

use x509_cert::der::asn1::{AnyRef, ObjectIdentifier};
use x509_cert::der::{Decode, Reader, SliceReader};

/// The most values that are read from one structure. No structure used here has as many.
const MAX_FIELDS: usize = 64;

/// The first byte of a value with the constructed tag `[0]`.
pub(super) const FIRST_OPTION: u8 = 0xa0;

/// The values inside a sequence, a set or an explicit tag.
pub(super) fn fields(der: &[u8]) -> Option<Vec<&[u8]>> {
    let (mut reader, mut fields) = (SliceReader::new(content(der)?).ok()?, Vec::new());
    while !reader.is_finished() {
        fields.push(reader.tlv_bytes().ok().filter(|_| fields.len() < MAX_FIELDS)?);
    }
    Some(fields)
}

/// The value that these positions lead to.
pub(super) fn at<'a>(der: &'a [u8], path: &[usize]) -> Option<&'a [u8]> {
    path.iter().try_fold(der, |der, position| fields(der)?.get(*position).copied())
}

/// A value without its tag and length.
pub(super) fn content(der: &[u8]) -> Option<&[u8]> {
    AnyRef::from_der(der).ok().map(AnyRef::value)
}

/// The object identifier with which a sequence starts, in dotted form.
pub(super) fn kind(der: &[u8]) -> Option<String> {
    identifier(at(der, &[0])?)
}

pub(super) fn identifier(der: &[u8]) -> Option<String> {
    ObjectIdentifier::from_der(der).ok().map(|oid: ObjectIdentifier| oid.to_string())
}
