//! CAR v1: a root, and then blocks that each follow their CID.

use std::io::{self, BufReader, Read, Write};

use foldhash::HashMap;
use serde::{Deserialize, Serialize};
use unsigned_varint::{decode, encode};

use crate::cid::Digest;
use crate::{Cid, Commit, Error, Result, cbor};

/// The longest block with its CID. A record that is too large for a `#commit` may still be exported.
pub(crate) const MAX_BLOCK_LEN: usize = 4 * 1024 * 1024;

const MAX_HEADER_LEN: usize = 8192;

#[derive(Serialize, Deserialize)]
struct Header {
    roots: Vec<Cid>,
    version: u64,
}

/// Reads a block at a time, and checks each against its CID.
pub(crate) struct Reader<R> {
    from: BufReader<R>,
    section: Vec<u8>,
    pub(crate) root: Cid,
}

/// A block with its digest and CID. If its hash is not SHA-256, it has no digest and is not checked.
type Block<'a> = (Option<Digest>, Cid, &'a [u8]);

pub(crate) struct Writer<W>(W);

/// A CAR that is whole in memory, such as a diff or a proof.
pub(crate) struct Blocks<'a> {
    root: Cid,
    by_cid: HashMap<Cid, &'a [u8]>,
}

impl<R: Read> Reader<R> {
    pub(crate) fn new(from: R) -> Result<Self> {
        let (mut from, mut section) = (BufReader::with_capacity(256 * 1024, from), Vec::new());
        let len = section_len(&mut from, MAX_HEADER_LEN)?.ok_or(Error::Truncated)?;
        fill(&mut from, &mut section, len)?;
        Ok(Self { root: root_of(&section)?, from, section })
    }

    pub(crate) fn next(&mut self) -> Result<Option<Block<'_>>> {
        let Some(len) = section_len(&mut self.from, MAX_BLOCK_LEN)? else { return Ok(None) };
        fill(&mut self.from, &mut self.section, len)?;
        let mut block = &self.section[..];
        let cid = Cid::take(&mut block)?;
        Ok(Some((cid.check(block)?, cid, block)))
    }
}

impl<W: Write> Writer<W> {
    pub(crate) fn new(to: W, commit: &Commit) -> Result<Self> {
        let mut writer = Self(to);
        writer.section(&[], &cbor::encode(&Header { roots: vec![commit.cid()], version: 1 })?)?;
        writer.block(commit.cid(), commit.as_bytes()).map(|()| writer)
    }

    pub(crate) fn block(&mut self, cid: Cid, block: &[u8]) -> Result<()> {
        self.section(cid.as_bytes(), block)
    }

    pub(crate) fn finish(mut self) -> Result<W> {
        self.0.flush()?;
        Ok(self.0)
    }

    fn section(&mut self, cid: &[u8], body: &[u8]) -> Result<()> {
        let mut buffer = encode::usize_buffer();
        let parts = [encode::usize(cid.len() + body.len(), &mut buffer), cid, body];
        Ok(parts.iter().try_for_each(|part| self.0.write_all(part))?)
    }
}

impl<'a> Blocks<'a> {
    pub(crate) fn read(mut car: &'a [u8]) -> Result<Self> {
        let mut next = |most| match section_len(&mut car, most)? {
            Some(len) => car.split_off(..len).ok_or(Error::Truncated).map(Some),
            None => Ok(None),
        };
        let root = root_of(next(MAX_HEADER_LEN)?.ok_or(Error::Truncated)?)?;
        let mut by_cid = HashMap::default();
        while let Some(mut block) = next(MAX_BLOCK_LEN)? {
            let cid = Cid::take(&mut block)?;
            by_cid.extend(cid.check(block)?.map(|_| (cid, block)));
        }
        Ok(Self { root, by_cid })
    }

    pub(crate) fn get(&self, cid: Cid) -> Option<&'a [u8]> {
        self.by_cid.get(&cid).copied()
    }

    pub(crate) fn need(&self, cid: Cid) -> Result<&'a [u8]> {
        self.get(cid).ok_or_else(|| Error::missing(cid))
    }

    pub(crate) fn commit(&self) -> Result<Commit> {
        Commit::from_bytes(self.need(self.root)?)
    }
}

fn root_of(header: &[u8]) -> Result<Cid> {
    let Header { roots, version } = cbor::decode(header, "the CAR's header")?;
    let root = roots.first().copied().filter(|root| version == 1 && root.is_structural());
    root.ok_or(Error::Malformed("the CAR's header"))
}

/// Reads the length of the next section. Returns `None` at the end of the CAR.
fn section_len(from: &mut impl Read, most: usize) -> Result<Option<usize>> {
    let mut bytes = encode::u64_buffer();
    for end in 1..=bytes.len() {
        match from.read_exact(&mut bytes[end - 1..end]).map_err(truncated) {
            Err(Error::Truncated) if end == 1 => return Ok(None),
            read => read?,
        }
        match decode::u64(&bytes[..end]) {
            Err(decode::Error::Insufficient) => {}
            Ok((len, _)) if len <= most as u64 => return Ok(Some(len as usize)),
            _ if most == MAX_HEADER_LEN => return Err(Error::Malformed("the CAR's header")),
            Ok(_) => return Err(Error::TooLarge("a block")),
            Err(_) => break,
        }
    }
    Err(Error::Malformed("a length in the CAR"))
}

fn fill(from: &mut impl Read, section: &mut Vec<u8>, len: usize) -> Result<()> {
    section.resize(len, 0);
    from.read_exact(section).map_err(truncated)
}

fn truncated(error: io::Error) -> Error {
    if error.kind() == io::ErrorKind::UnexpectedEof { Error::Truncated } else { error.into() }
}
