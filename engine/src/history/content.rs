//! The plaintext of a message: a byte for its sort, and then the content.
//!
//! | sort | then |
//! |---|---|
//! | 1 | text in UTF-8 |
//! | 2 | bytes |
//! | 3 | a file: the length of its name in one byte, the name, the data |
//! | 4 | a piece: its index and the count of pieces, 4 bytes each, then a slice of one of the above |

use std::io::{self, Chain, Cursor, Read};

use ampoule_journal::MAX_PLAINTEXT_LEN;

use crate::{Content, Error, ErrorKind, MAX_FILE_LEN, MAX_TEXT_LEN, Result};

const TEXT: u8 = 1;
const BYTES: u8 = 2;
const FILE: u8 = 3;
const PIECE: u8 = 4;

const PIECE_HEADER_LEN: usize = 1 + 4 + 4;
const PIECE_LEN: usize = MAX_PLAINTEXT_LEN - PIECE_HEADER_LEN;
const MAX_PIECES: usize = (2 + 255 + MAX_FILE_LEN as usize).div_ceil(PIECE_LEN);

const MALFORMED: &str = "its content is malformed";

/// The plaintexts that carry a message, one at a time: one, unless it is too large for a fact.
pub(crate) struct Pieces<R> {
    whole: Chain<Cursor<Vec<u8>>, R>,
    left: usize,
    index: u32,
    count: Option<u32>,
}

impl<'a> Pieces<&'a [u8]> {
    pub(crate) fn of(content: &'a Content) -> Result<Self> {
        let (sort, data) = match content {
            Content::Text(text) => (TEXT, text.as_bytes()),
            Content::Bytes(data) => (BYTES, &data[..]),
            Content::File { .. } => return Err(refusal("a file is sent with `send_file`")),
        };
        if data.len() > MAX_TEXT_LEN {
            return Err(refusal("a text may have at most 1 MiB; send it as a file"));
        }
        Ok(Self::new(vec![sort], data.len(), data))
    }
}

impl<R: Read> Pieces<R> {
    pub(crate) fn of_file(name: &str, size: u64, data: R) -> Result<Self> {
        let long = |_| refusal("a file's name may have at most 255 bytes; rename it");
        let head = [&[FILE, u8::try_from(name.len()).map_err(long)?], name.as_bytes()].concat();
        if size > MAX_FILE_LEN {
            return Err(refusal("a file may have at most 100 MiB; split it"));
        }
        Ok(Self::new(head, size as usize, data))
    }

    fn new(head: Vec<u8>, len: usize, data: R) -> Self {
        let left = head.len() + len;
        let count = (left > MAX_PLAINTEXT_LEN).then(|| left.div_ceil(PIECE_LEN) as u32);
        Self { whole: Cursor::new(head).chain(data), left, index: 0, count }
    }
}

impl<R: Read> Iterator for Pieces<R> {
    type Item = Result<Vec<u8>>;

    fn next(&mut self) -> Option<Self::Item> {
        let len = Some(self.count.map_or(self.left, |_| self.left.min(PIECE_LEN)))
            .filter(|len| *len > 0)?;
        let head =
            |count: u32| [&[PIECE][..], &self.index.to_be_bytes(), &count.to_be_bytes()].concat();
        let mut piece = self.count.map(head).unwrap_or_default();
        let start = piece.len();
        piece.resize(start + len, 0);
        (self.left, self.index) = (self.left - len, self.index + 1);
        let read = self.whole.read_exact(&mut piece[start..]);
        let changed = || refusal("the file's size has changed while it was read; try again");
        Some(
            match read.and_then(|()| if self.left == 0 { self.whole.read(&mut [0]) } else { Ok(0) })
            {
                Ok(0) => Ok(piece),
                Err(why) if why.kind() != io::ErrorKind::UnexpectedEof => {
                    Err(ErrorKind::File.because(format!("cannot read the file: {why}")))
                }
                _ => Err(changed()),
            },
        )
    }
}

/// The index and count of a plaintext that is a piece, and what it contributes to the whole.
pub(crate) fn split(plaintext: &[u8]) -> (Option<(u32, u32)>, &[u8]) {
    if let Some((&[PIECE, a, b, c, d, e, f, g, h], slice)) = plaintext.split_first_chunk() {
        let (index, count) = (u32::from_be_bytes([a, b, c, d]), u32::from_be_bytes([e, f, g, h]));
        if index < count && count as usize <= MAX_PIECES {
            return (Some((index, count)), slice);
        }
    }
    (None, plaintext)
}

/// Whether a plaintext of `len` bytes that starts so needs its rest to be [decoded](decode).
pub(crate) fn needs_rest(start: &[u8], len: usize) -> bool {
    matches!(start, [TEXT | BYTES, ..]) && len <= 1 + MAX_TEXT_LEN
}

/// A file's name and the start of its data, from the first piece of its plaintext.
pub(crate) fn file_head(start: &[u8]) -> Option<(&str, &[u8])> {
    let [FILE, len, rest @ ..] = start else { return None };
    let (name, data) = rest.split_at_checked(usize::from(*len))?;
    Some((str::from_utf8(name).ok()?, data))
}

/// Reads a plaintext of `len` bytes, or says why it is none. Of a file it needs only the first piece.
pub(crate) fn decode(mut start: Vec<u8>, len: usize) -> Result<Content, &'static str> {
    match *start.as_slice() {
        [sort, ..] if needs_rest(&start, len) => {
            start.remove(0);
            match sort {
                TEXT => String::from_utf8(start).map(Content::Text).map_err(|_| MALFORMED),
                _ => Ok(Content::Bytes(start)),
            }
        }
        [sort, ..] if sort > PIECE => Err("its content is of a sort that a later release wrote"),
        _ => {
            let (name, data) = file_head(&start).ok_or(MALFORMED)?;
            Ok(Content::File {
                name: name.to_owned(),
                size: (len - start.len() + data.len()) as u64,
            })
        }
    }
}

fn refusal(message: &str) -> Error {
    ErrorKind::InvalidInput.because(message)
}
