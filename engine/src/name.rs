//! Names of identities, groups and channels: what may be typed, and what may be shown.

use unicode_normalization::UnicodeNormalization;

use crate::{ErrorKind, Result};

/// The longest name, in bytes.
const MAX_LEN: usize = ampoule_amp::MAX_NAME_LEN;

/// A name as it is stored: trimmed, and in NFC. `what` is "a group's", for instance.
pub fn checked(what: &str, name: &str) -> Result<String> {
    let name: String = name.trim().nfc().collect();
    if (1..=MAX_LEN).contains(&name.len()) && !name.contains(is_forbidden) {
        return Ok(name);
    }
    Err(ErrorKind::InvalidInput.because(format!(
        "{what} name has 1 to {MAX_LEN} bytes, and no `/`, `#` or control character; choose another"
    )))
}

/// A name that another device chose, made into one that could have been typed here.
pub fn sanitised(name: &str) -> String {
    let name = name.trim().replace(is_forbidden, "_");
    if name.is_empty() { "_".to_owned() } else { name }
}

/// `name`, with the lowest suffix that makes it one which is not taken.
pub(crate) fn free(name: &str, mut is_taken: impl FnMut(&str) -> bool) -> String {
    let suffixed = (2..).map(|suffix| format!("{name}-{suffix}"));
    let mut candidates = std::iter::once(name.to_owned()).chain(suffixed);
    candidates.find(|candidate| !is_taken(candidate)).unwrap_or_default()
}

/// Text that cannot move a terminal's cursor, change its colours or reorder its line. Whatever could,
/// line breaks included, is written as an escape.
///
/// ```
/// # use ampoule_engine::name as ampoule;
/// assert_eq!(ampoule::printable("hi\x1b[2J"), r"hi\u{1b}[2J");
/// ```
pub fn printable(text: &str) -> String {
    let mut out = String::with_capacity(text.len());
    for c in text.chars() {
        if c != '\t' && is_disruptive(c) { out.extend(c.escape_default()) } else { out.push(c) }
    }
    out
}

/// `/` parts a group from its channel, and `#` marks a name that the directory does not vouch for.
fn is_forbidden(c: char) -> bool {
    matches!(c, '/' | '#') || is_disruptive(c)
}

/// Controls, line separators, and the overrides and isolates of bidirectional text.
fn is_disruptive(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}
