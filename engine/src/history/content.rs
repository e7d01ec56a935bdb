//! The plaintext of a message: a byte for its sort, and then the content.
//!
//! | sort | then |
//! |---|---|
//! | 1 | text in UTF-8 |
//! | 2 | bytes |
//! | 3 | a file: the length of its name in one byte, the name, the data |
//! | 4 | a piece: its index and the count of pieces, 4 bytes each, then a slice of one of the others |
//! | 5 | an [`Envelope`]. The first release does not read this sort |

use std::io::{self, Chain, Cursor, Read};

use ampoule_conversation::{Action, Body, Envelope};
use ampoule_journal::MAX_PLAINTEXT_LEN;

use crate::{Content, Error, ErrorKind, MAX_FILE_LEN, MAX_TEXT_LEN, Result};

const TEXT: u8 = 1;
const BYTES: u8 = 2;
const FILE: u8 = 3;
const PIECE: u8 = 4;
const ENVELOPE: u8 = 5;
/// Above the longest content with the longest fallback text, the most mentions and padding.
const MAX_ENVELOPE_LEN: usize = MAX_TEXT_LEN + MAX_TEXT_LEN / 8;
/// The media type and the fallback text of [`Content::Bytes`] in an envelope.
const OCTET_STREAM: &str = "application/octet-stream";
const BYTES_FALLBACK: &str = "[data]";

const PIECE_HEADER_LEN: usize = 1 + 4 + 4;
const PIECE_LEN: usize = MAX_PLAINTEXT_LEN - PIECE_HEADER_LEN;
const MAX_PIECES: usize = (2 + 255 + MAX_FILE_LEN as usize).div_ceil(PIECE_LEN);

const MALFORMED: &str = "its content is malformed";

/// A message's plaintext, decoded.
pub(crate) enum Plaintext {
    /// One of the first release's sorts, which say nothing but the content.
    Bare(Content),
    Envelope(Envelope),
    /// An envelope of a kind that a later release has added.
    Unknown,
}

/// The plaintexts that carry a message, one at a time: one, unless it is too large for a fact.
pub(crate) struct Pieces<R> {
    whole: Chain<Cursor<Vec<u8>>, R>,
    left: usize,
    index: u32,
    count: Option<u32>,
}

impl Pieces<io::Empty> {
    /// The pieces of a plaintext from [`encode`] or [`encode_bare`].
    pub(crate) fn of(plaintext: Vec<u8>) -> Self {
        Self::new(plaintext, 0, io::empty())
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

pub(crate) fn encode(envelope: &Envelope) -> Vec<u8> {
    [&[ENVELOPE][..], &envelope.encode()].concat()
}

/// As much of `body` as the first release reads: its text or bytes, or else its fallback text.
pub(crate) fn encode_bare(body: &Body) -> Vec<u8> {
    match body.as_custom() {
        Some((OCTET_STREAM, data)) => [&[BYTES], data].concat(),
        _ => [&[TEXT], body.as_text().as_bytes()].concat(),
    }
}

/// The form in which the first release reads a plaintext, if that is a post in an envelope and has no attachment.
pub(crate) fn to_bare(plaintext: &[u8]) -> Option<Vec<u8>> {
    match envelope_in(plaintext)?.action {
        Action::Post { body, .. } if body.as_attachment().is_none() => Some(encode_bare(&body)),
        _ => None,
    }
}

/// What to seal under a classical root in place of a plaintext that shares the keys of post-quantum messages: the same
/// for nobody, and without the key to them.
pub(crate) fn to_classical(plaintext: &[u8]) -> Option<Vec<u8>> {
    let mut envelope = envelope_in(plaintext)?;
    let Action::ShareHistory { pointer, with, is_post_quantum: true } = &mut envelope.action else {
        return None;
    };
    (pointer.key, *with) = (ampoule_journal::Secret::filled(|_| ()), Vec::new());
    Some([&[ENVELOPE], &envelope.encode()[..]].concat())
}

/// Whether a plaintext is a whole and well-formed post, and so changes no other message.
pub(super) fn is_post(plaintext: &[u8]) -> bool {
    match plaintext {
        [TEXT, text @ ..] => str::from_utf8(text).is_ok(),
        [BYTES, ..] => true,
        [FILE, ..] => file_head(plaintext).is_some(),
        _ => envelope_in(plaintext).is_some_and(|it| matches!(it.action, Action::Post { .. })),
    }
}

/// The second at which its sender says that it was sent, if it is a whole envelope.
pub(super) fn claimed_second(plaintext: &[u8]) -> Option<u64> {
    envelope_in(plaintext).map(|envelope| envelope.sent_at.0 / 1000)
}

fn envelope_in(plaintext: &[u8]) -> Option<Envelope> {
    Envelope::decode(plaintext.strip_prefix(&[ENVELOPE])?).ok()?
}

pub(crate) fn to_body(content: Content) -> Result<Body> {
    Ok(match content {
        Content::File { .. } => return Err(refusal("a file is sent with `send_file`")),
        Content::Attachment(_) => return Err(refusal("an attachment is sent with `attach`")),
        Content::Text(_) | Content::Bytes(_) if content.len() > MAX_TEXT_LEN => {
            return Err(refusal("a text may have at most 1 MiB; send it as a file"));
        }
        Content::Text(text) => Body::text(text)?,
        Content::Bytes(data) => Body::custom(OCTET_STREAM, data, BYTES_FALLBACK)?,
        Content::Custom { media_type, data, fallback } => {
            Body::custom(&media_type, data, &fallback)?
        }
    })
}

pub(super) fn from_body(body: &Body) -> Content {
    if let Some(attachment) = body.as_attachment() {
        return Content::Attachment(crate::Attachment::of(attachment, body.as_text()).into());
    }
    match body.as_custom() {
        None => body.as_text().into(),
        Some((OCTET_STREAM, data)) => Content::Bytes(data.to_vec()),
        Some((media_type, data)) => Content::custom(media_type, data.to_vec(), body.as_text()),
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
    match start {
        [TEXT | BYTES, ..] => len <= 1 + MAX_TEXT_LEN,
        [ENVELOPE, ..] => len <= MAX_ENVELOPE_LEN,
        _ => false,
    }
}

/// A file's name and the start of its data, from the first piece of its plaintext.
pub(crate) fn file_head(start: &[u8]) -> Option<(&str, &[u8])> {
    let [FILE, len, rest @ ..] = start else { return None };
    let (name, data) = rest.split_at_checked(usize::from(*len))?;
    Some((str::from_utf8(name).ok()?, data))
}

/// Reads a plaintext of `len` bytes, or says why it is none. Of a file it needs only the first piece.
pub(crate) fn decode(mut start: Vec<u8>, len: usize) -> Result<Plaintext, &'static str> {
    let content = match *start.as_slice() {
        [ENVELOPE, ref envelope @ ..] if needs_rest(&start, len) => {
            let envelope = Envelope::decode(envelope).map_err(|_| MALFORMED)?;
            return Ok(envelope.map_or(Plaintext::Unknown, Plaintext::Envelope));
        }
        [sort, ..] if needs_rest(&start, len) => {
            start.remove(0);
            match sort {
                TEXT => Content::Text(String::from_utf8(start).map_err(|_| MALFORMED)?),
                _ => Content::Bytes(start),
            }
        }
        [sort, ..] if sort > ENVELOPE => {
            return Err("its content is of a sort that a later release wrote");
        }
        _ => {
            let (name, data) = file_head(&start).ok_or(MALFORMED)?;
            Content::File { name: name.to_owned(), size: (len - start.len() + data.len()) as u64 }
        }
    };
    Ok(Plaintext::Bare(content))
}

impl From<ampoule_conversation::Error> for Error {
    fn from(error: ampoule_conversation::Error) -> Self {
        refusal(&error.to_string()).caused_by(error)
    }
}

fn refusal(message: &str) -> Error {
    ErrorKind::InvalidInput.because(message)
}
