//! The plaintext of a message: a byte for its sort, and then the content.
//!
//! | sort | then |
//! |---|---|
//! | 1 | text in UTF-8 |
//! | 2 | bytes |
//! | 3 | a file: the length of its name in one byte, the name, the data |
//! | 4 | a piece: its index and the count of pieces, 4 bytes each, then a slice of one of the above |

use ampoule_journal::MAX_PLAINTEXT_LEN;

use crate::{Content, ErrorKind, MAX_FILE_LEN, MAX_TEXT_LEN, Result};

const TEXT: u8 = 1;
const BYTES: u8 = 2;
const FILE: u8 = 3;
const PIECE: u8 = 4;

const PIECE_HEADER_LEN: usize = 1 + 4 + 4;
const PIECE_LEN: usize = MAX_PLAINTEXT_LEN - PIECE_HEADER_LEN;
const MAX_PIECES: usize = (2 + 255 + MAX_FILE_LEN).div_ceil(PIECE_LEN);

/// The plaintexts that carry `content`: one, unless it is too large for a fact.
pub(in crate::engine) fn encode(content: &Content) -> Result<Vec<Vec<u8>>> {
    let refuse = |message| Err(ErrorKind::InvalidInput.because(message));
    let whole = match content {
        Content::Text(text) if text.len() > MAX_TEXT_LEN => {
            return refuse("a text may have at most 1 MiB; send it as a file");
        }
        _ if content.len() > MAX_FILE_LEN => {
            return refuse("a file may have at most 100 MiB; split it");
        }
        Content::Text(text) => [&[TEXT], text.as_bytes()].concat(),
        Content::Bytes(data) => [&[BYTES], &data[..]].concat(),
        Content::File { name, data } => match u8::try_from(name.len()) {
            Ok(len) => [&[FILE, len], name.as_bytes(), data].concat(),
            Err(_) => return refuse("a file's name may have at most 255 bytes; rename it"),
        },
    };
    if whole.len() <= MAX_PLAINTEXT_LEN {
        return Ok(vec![whole]);
    }
    let count = (whole.len().div_ceil(PIECE_LEN) as u32).to_be_bytes();
    let piece =
        |(index, slice): (u32, _)| [&[PIECE][..], &index.to_be_bytes(), &count, slice].concat();
    Ok((0..).zip(whole.chunks(PIECE_LEN)).map(piece).collect())
}

/// The index and count of a plaintext that is a piece, and what it contributes to the whole.
pub(in crate::engine) fn split(plaintext: &[u8]) -> (Option<(u32, u32)>, &[u8]) {
    if let Some((&[PIECE, a, b, c, d, e, f, g, h], slice)) = plaintext.split_first_chunk() {
        let (index, count) = (u32::from_be_bytes([a, b, c, d]), u32::from_be_bytes([e, f, g, h]));
        if index < count && count as usize <= MAX_PIECES {
            return (Some((index, count)), slice);
        }
    }
    (None, plaintext)
}

/// Reads a whole plaintext, or says why it is none.
pub(in crate::engine) fn decode(mut whole: Vec<u8>) -> Result<Content, &'static str> {
    const MALFORMED: &str = "its content is malformed";
    match *whole.as_slice() {
        [TEXT, ..] if whole.len() <= 1 + MAX_TEXT_LEN => {
            whole.remove(0);
            String::from_utf8(whole).map(Content::Text).map_err(|_| MALFORMED)
        }
        [BYTES, ..] => {
            whole.remove(0);
            Ok(Content::Bytes(whole))
        }
        [FILE, len, ..] if whole.len() >= 2 + usize::from(len) => {
            let name = whole.drain(..2 + usize::from(len)).skip(2).collect();
            Ok(Content::File { name: String::from_utf8(name).map_err(|_| MALFORMED)?, data: whole })
        }
        [sort, ..] if sort > PIECE => Err("its content is of a sort that a later release wrote"),
        _ => Err(MALFORMED),
    }
}
