//! Finding a kit or a share in text that has passed through a mail program or a word processor.

use zeroize::Zeroizing;

/// What stands between a block's two markers.
pub struct Block {
    /// The number in its first marker.
    pub version: u32,
    /// Without spaces, and without the dashes at either end. En and em dashes are as they were found.
    pub body: Zeroizing<String>,
}

/// Why a text gives no block.
pub enum Flaw {
    /// It has no first marker.
    Absent,
    /// That marker is malformed.
    Damaged,
}

pub(super) const EN_DASH: char = '\u{2013}';
pub(super) const EM_DASH: char = '\u{2014}';

/// The last block between `-----BEGIN AMPOULE label n-----` and `-----END AMPOULE label-----`.
pub fn find(text: &str, label: &str) -> Result<Block, Flaw> {
    let text = significant(text);
    let upper = Zeroizing::new(text.to_ascii_uppercase());
    let (begin, end) = (format!("BEGINAMPOULE{label}"), format!("ENDAMPOULE{label}"));
    let start = upper.rfind(&begin).ok_or(Flaw::Absent)? + begin.len();
    let (version, _) = text[start..].split_once(is_dash).ok_or(Flaw::Damaged)?;
    let (start, version) = (start + version.len(), version.parse().map_err(|_| Flaw::Damaged)?);
    // A later version may end differently, so a missing end shows only in the body.
    let len = upper[start..].find(&end).unwrap_or(0);
    Ok(Block {
        version,
        body: Zeroizing::new(text[start..][..len].trim_matches(is_dash).to_owned()),
    })
}

/// Whether it is a hyphen, or what a word processor makes of some.
pub fn is_dash(c: char) -> bool {
    matches!(c, '-' | EN_DASH | EM_DASH)
}

/// Drops spaces, invisible characters and the `>` of quoting, and undoes quoted-printable. No body has a `=`.
fn significant(text: &str) -> Zeroizing<String> {
    let (mut bytes, mut rest) = (Zeroizing::new(Vec::with_capacity(text.len())), text.as_bytes());
    while let Some((&byte, after)) = rest.split_first() {
        let escaped = after.get(..2).filter(|_| byte == b'=').and_then(|it| hex::decode(it).ok());
        rest = if escaped.is_some() { &after[2..] } else { after };
        bytes.extend(escaped.unwrap_or_else(|| vec![byte]));
    }
    let mut kept = Zeroizing::new(String::with_capacity(bytes.len()));
    kept.extend(bytes.utf8_chunks().flat_map(|chunk| chunk.valid().chars()).filter_map(
        |c| match c {
            '\u{2010}'..='\u{2012}' | '\u{2212}' => Some('-'),
            '>' | '=' => None,
            _ => (c.is_ascii_graphic() || is_dash(c)).then_some(c),
        },
    ));
    kept
}
