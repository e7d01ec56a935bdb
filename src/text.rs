//! Text files as people's editors save them.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// Reads UTF-8 or UTF-16, with or without a byte-order mark. Anything else gives `None`.
pub fn decode_text(bytes: &[u8]) -> Option<Cow<'_, str>> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or_else(|| (guess(bytes), 0));
    let text = encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..])?;
    // UTF-32 reads as UTF-16 with a NUL beside each character.
    (encoding == UTF_8 || !text.contains('\0')).then_some(text)
}

/// Guesses the encoding from the control bytes. Text in UTF-8 has no NUL and few other controls. UTF-16
/// has a NUL beside each space, line break or Latin letter, and a control beside each Greek, Cyrillic,
/// Hebrew, Arabic or Indic letter.
fn guess(bytes: &[u8]) -> &'static Encoding {
    let controls = |first| {
        let is_odd = |byte: &&u8| **byte < 0x20 && !b"\t\n\r\x1b".contains(byte);
        bytes.iter().skip(first).step_by(2).filter(is_odd).count()
    };
    let zeros = |first| bytes.iter().skip(first).step_by(2).filter(|byte| **byte == 0).count();
    let (even, odd) = (controls(0), controls(1));
    match (zeros(0), zeros(1)) {
        _ if !bytes.len().is_multiple_of(2) || bytes.is_empty() => UTF_8,
        (0, 0) if even.max(odd) * 2 < bytes.len() => UTF_8,
        (0, 0) if even > odd => UTF_16BE,
        (0, 0) => UTF_16LE,
        _ if even.max(odd) * 8 < bytes.len() && str::from_utf8(bytes).is_ok() => UTF_8,
        (even, odd) if even > odd => UTF_16BE,
        _ => UTF_16LE,
    }
}
