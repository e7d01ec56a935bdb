//! Bundles: a home's logs in one file, written and read as a stream.
//!
//! After `ampoule bundle\n` and a version byte come chunks: a mark, the body's length in 4 bytes,
//! 4 bytes of checksum for that length, the body, and 16 bytes of checksum for the body. The marks let
//! a reader find its way again after damage. A body is one of:
//!
//! - `h`, the root key's thumbprint, the id of `@bootstrap`: the first chunk;
//! - `e`, a log's id, entries in ALSP's stored form;
//! - `a`, a message's group, channel, sender and id, the number of a piece of its attachment in 4 bytes, that piece. Only
//!   version 2 has these, and a bundle without them is written as version 1;
//! - `z`, the number of chunks before it in 8 bytes: the last chunk.

use std::io::{self, Read, Write};

use ampoule_alsp::LogId;
use ampoule_jose::Thumbprint;
use ampoule_journal::{ChannelId, GroupId, MessageId};

use super::table::take;
use crate::{Error, ErrorKind, MemberId, MessagePath, MessageRef, Result};

/// What every bundle starts with.
pub const MAGIC: &[u8] = b"ampoule bundle\n";
const VERSION: u8 = 1;
const VERSION_WITH_ATTACHMENTS: u8 = 2;
const MARK: [u8; 8] = *b"\xa7chunk\r\n";
const HEAD_LEN: usize = MARK.len() + 4 + 4;
const CHECKSUM_LEN: usize = 16;

/// A chunk ends with the entry that takes it past this.
pub(super) const CHUNK_LEN: usize = 256 * 1024;
const MAX_BODY_LEN: usize = 2 * 1024 * 1024;

/// The most damaged chunks that are searched for the start of the next chunk, which can lie inside one that has
/// lost bytes. Further damaged chunks are skipped whole, or nested marks could have each byte hashed again and
/// again.
const MAX_SEARCHED: u32 = 256;

/// How many bytes that belong to no chunk are passed over in all, before the rest of the file is given up.
const MAX_SKIPPED: u64 = 1 << 30;

/// What each search for the next mark counts for at least, so that a file of false marks is given up as quickly.
const SEARCH_COST: u64 = 4096;

/// A part of a bundle that has a checksum of its own.
pub enum Chunk {
    /// Whose bundle it is.
    Header {
        /// The thumbprint of the organisation's root key.
        root: Thumbprint,
        /// The first log of its directory.
        bootstrap: LogId,
    },
    /// Some entries of one log, in their stored form.
    Entries(LogId, Vec<u8>),
    /// A piece of a message's attachment, with its number.
    Piece(MessagePath, u32, Vec<u8>),
}

/// Writes a bundle, a chunk at a time.
pub struct BundleWriter<'a> {
    out: &'a mut dyn Write,
    chunks: u64,
}

/// Reads a bundle, a chunk at a time, and skips what is damaged.
pub struct BundleReader<'a> {
    input: &'a mut dyn Read,
    /// Read ahead, and consumed up to `at`.
    buffer: Vec<u8>,
    at: usize,
    /// Where `buffer` starts in the file.
    offset: u64,
    chunks: u64,
    searched: u32,
    skipped: u64,
    /// Where the first damage is.
    damage: Option<u64>,
    /// The count that the last chunk gives.
    announced: Option<u64>,
}

impl<'a> BundleWriter<'a> {
    /// Writes the heading, and the chunk that names the organisation.
    pub fn start(out: &'a mut dyn Write, root: Thumbprint, bootstrap: LogId) -> Result<Self> {
        Self::start_as(out, (root, bootstrap), false)
    }

    pub(crate) fn start_as(
        out: &'a mut dyn Write,
        (root, bootstrap): (Thumbprint, LogId),
        has_attachments: bool,
    ) -> Result<Self> {
        let version = if has_attachments { VERSION_WITH_ATTACHMENTS } else { VERSION };
        out.write_all(&[MAGIC, &[version]].concat()).map_err(unwritable)?;
        let mut writer = Self { out, chunks: 0 };
        writer.chunk(&[b"h", &root.0, bootstrap.as_bytes()]).map(|()| writer)
    }

    /// Writes a chunk of entries of `log`, in their stored form.
    pub fn entries(&mut self, log: LogId, stored: &[u8]) -> Result<()> {
        self.chunk(&[b"e", log.as_bytes(), stored])
    }

    /// Goes on with a bundle that has `chunks` chunks so far.
    pub fn resume(out: &'a mut dyn Write, chunks: u64) -> Self {
        Self { out, chunks }
    }

    /// Flushes what is written, and returns the count to [`resume`](Self::resume) with.
    pub fn suspend(self) -> Result<u64> {
        self.out.flush().map(|()| self.chunks).map_err(unwritable)
    }

    /// Writes a piece of a message's attachment.
    pub fn piece(&mut self, path: &MessagePath, number: u32, piece: &[u8]) -> Result<()> {
        let MessagePath { group, channel, message: MessageRef { sender, id } } = path;
        self.chunk(&[
            b"a",
            group.as_bytes(),
            channel.as_bytes(),
            sender.as_bytes(),
            id.as_bytes(),
            &number.to_be_bytes(),
            piece,
        ])
    }

    /// Writes the last chunk, whose count shows a reader that none is missing.
    pub fn finish(mut self) -> Result<()> {
        self.chunk(&[b"z", &self.chunks.to_be_bytes()])?;
        self.out.flush().map_err(unwritable)
    }

    fn chunk(&mut self, parts: &[&[u8]]) -> Result<()> {
        let body = parts.concat();
        let len = (body.len() as u32).to_be_bytes();
        self.chunks += 1;
        let parts =
            [&MARK[..], &len, &checksum::<4>(&len), &body, &checksum::<CHECKSUM_LEN>(&body)];
        self.out.write_all(&parts.concat()).map_err(unwritable)
    }
}

impl<'a> BundleReader<'a> {
    /// Reads the heading. It fails unless this is a bundle of a known version.
    pub fn start(input: &'a mut dyn Read) -> Result<Self> {
        let mut reader = Self {
            input,
            buffer: Vec::new(),
            at: 0,
            offset: 0,
            chunks: 0,
            searched: 0,
            skipped: 0,
            damage: None,
            announced: None,
        };
        match reader.peek(MAGIC.len() + 1)?.and_then(|start| start.strip_prefix(MAGIC)) {
            Some(&[VERSION | VERSION_WITH_ATTACHMENTS]) => reader.at = MAGIC.len() + 1,
            Some(&[version]) if version > VERSION => return Err(Error::newer("bundle", version)),
            _ => {
                let message = "that is not a bundle; give a file that a device has exported";
                return Err(ErrorKind::BadBundle.because(message));
            }
        }
        Ok(reader)
    }

    /// The next chunk that is intact.
    pub fn next_chunk(&mut self) -> Result<Option<Chunk>> {
        while self.announced.is_none()
            && let Some(body) = self.next_body()?
        {
            self.chunks += 1;
            let Some((sort, mut rest)) = body.split_first() else { continue };
            let rest = &mut rest;
            match (sort, rest.len()) {
                (b'h', 48) => {
                    let (root, bootstrap) =
                        (Thumbprint(take(rest)?), LogId::from_bytes(take(rest)?));
                    return Ok(Some(Chunk::Header { root, bootstrap }));
                }
                (b'e', 16..) => {
                    return Ok(Some(Chunk::Entries(LogId::from_bytes(take(rest)?), rest.to_vec())));
                }
                (b'a', 116..) => {
                    let (group, channel) =
                        (GroupId::from_bytes(take(rest)?), ChannelId::from_bytes(take(rest)?));
                    let (sender, id) =
                        (MemberId::from_bytes(take(rest)?), MessageId::from_bytes(take(rest)?));
                    let path = MessagePath { group, channel, message: MessageRef { sender, id } };
                    return Ok(Some(Chunk::Piece(
                        path,
                        u32::from_be_bytes(take(rest)?),
                        rest.to_vec(),
                    )));
                }
                (b'z', 8) => self.announced = Some(u64::from_be_bytes(take(rest)?)),
                _ => self.note_damage(),
            }
        }
        Ok(None)
    }

    /// Notes that what was just read is not sound after all.
    pub(super) fn note_damage(&mut self) {
        self.damage.get_or_insert(self.offset + self.at as u64);
    }

    /// What was wrong with the bundle, once it has been read to its end.
    pub fn flaw(&self) -> Option<String> {
        match (self.damage, self.announced) {
            (Some(at), None) if self.skipped >= MAX_SKIPPED => {
                Some(format!("the bundle is damaged from byte {at} on"))
            }
            (_, None) => Some("the bundle is cut short".to_owned()),
            (Some(at), _) => Some(format!("the bundle is damaged near byte {at}")),
            (None, Some(count)) if count != self.chunks - 1 => {
                Some("a part of the bundle is missing".to_owned())
            }
            (None, Some(_)) => None,
        }
    }

    fn next_body(&mut self) -> Result<Option<Vec<u8>>> {
        while self.skipped < MAX_SKIPPED
            && let Some(head) = self.peek(HEAD_LEN)?
        {
            let len = head.strip_prefix(&MARK).and_then(<[u8]>::split_first_chunk);
            let len = len.filter(|(len, sum)| checksum::<4>(*len) == **sum);
            let len = len.map(|(len, _)| u32::from_be_bytes(*len) as usize);
            let Some(len) = len.filter(|len| *len <= MAX_BODY_LEN) else {
                self.note_damage();
                self.skip_to_mark();
                continue;
            };
            let whole = HEAD_LEN + len + CHECKSUM_LEN;
            let Some(chunk) = self.peek(whole)? else { break };
            let (body, sum) = chunk[HEAD_LEN..].split_at(len);
            let body = (checksum::<CHECKSUM_LEN>(body) == *sum).then(|| body.to_vec());
            if body.is_some() {
                self.at += whole;
                return Ok(body);
            }
            self.note_damage();
            self.searched += 1;
            self.at += if self.searched <= MAX_SEARCHED { HEAD_LEN } else { whole };
        }
        Ok(None)
    }

    /// Moves on to the next mark in the buffer, or else to its last bytes, which may be the start of one.
    fn skip_to_mark(&mut self) {
        let rest = &self.buffer[self.at + 1..];
        let len =
            1 + memchr::memmem::find(rest, &MARK).unwrap_or(rest.len().saturating_sub(MARK.len()));
        self.at += len;
        self.skipped += SEARCH_COST.max(len as u64);
    }

    /// The next `len` bytes, unless the file ends first.
    fn peek(&mut self, len: usize) -> Result<Option<&[u8]>> {
        if self.buffer.len() - self.at < len {
            self.buffer.drain(..self.at);
            self.offset += std::mem::take(&mut self.at) as u64;
            let read =
                (&mut self.input).take(len.max(CHUNK_LEN) as u64).read_to_end(&mut self.buffer);
            read.map_err(|why| ErrorKind::File.because(format!("cannot read the bundle: {why}")))?;
        }
        Ok(self.buffer.get(self.at..self.at + len))
    }
}

fn checksum<const N: usize>(bytes: &[u8]) -> [u8; N] {
    let hash = blake3::hash(bytes);
    std::array::from_fn(|at| hash.as_bytes()[at])
}

fn unwritable(why: io::Error) -> Error {
    ErrorKind::File.because(format!("cannot write the bundle: {why}"))
}
