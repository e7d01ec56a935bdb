//! The body of a message fact: `[checkpoint, first generation, [sealed, ..]]`.

use crate::fact::MAX_ENVELOPE_LEN;
use crate::wire::{Reader, Writer};
use crate::{FactId, Generation, MAX_FACT_LEN, Malformed, MessageId};

/// The length of a message's nonce.
pub const NONCE_LEN: usize = 12;

/// The length of a message's authentication tag.
pub const TAG_LEN: usize = 16;

/// The longest plaintext that fits in one fact.
pub const MAX_PLAINTEXT_LEN: usize = ROOM - MAX_ITEM_OVERHEAD;

const ID_LEN: usize = 16;
const SEALED_OVERHEAD: usize = ID_LEN + NONCE_LEN + TAG_LEN;
const MAX_ITEM_OVERHEAD: usize = 3 + SEALED_OVERHEAD;
const MAX_HEADER_LEN: usize = 1 + 34 + 9 + 3;
const ROOM: usize = MAX_FACT_LEN - MAX_ENVELOPE_LEN - MAX_HEADER_LEN;

/// One or more sealed messages with consecutive generations, borrowed from their fact.
#[derive(Clone, Debug)]
pub struct Messages<'a> {
    /// The checkpoint they were sealed under. It names their channel, root and epoch.
    pub checkpoint: FactId,
    /// The generation of the first.
    pub first: Generation,
    /// One past the generation of the last.
    pub end: Generation,
    items: Reader<'a>,
}

/// One sealed message: `id ‖ nonce ‖ ciphertext ‖ tag`.
#[derive(Clone, Copy, Debug)]
pub struct Sealed<'a> {
    /// The generation its key comes from.
    pub generation: Generation,
    /// Its id.
    pub id: MessageId,
    /// Its random nonce.
    pub nonce: &'a [u8; NONCE_LEN],
    /// The encrypted message.
    pub ciphertext: &'a [u8],
    /// Its authentication tag.
    pub tag: &'a [u8; TAG_LEN],
}

/// Writes the body of a message fact, sealing each message where it will lie.
pub struct MessagesBuilder(Writer);

impl<'a> Messages<'a> {
    /// Reads a whole body.
    pub fn decode(body: &'a [u8]) -> Result<Self, Malformed> {
        let mut reader = Reader(body);
        if reader.array()? != 3 {
            return Err(Malformed::Encoding);
        }
        let checkpoint = FactId::from_bytes(reader.fixed()?);
        let first = Generation(reader.uint()?);
        let count = reader.array()?;
        let items = reader.clone();
        for _ in 0..count {
            Sealed::split(first, reader.bin()?).ok_or(Malformed::Encoding)?;
        }
        reader.end()?;
        let end = first.checked_add(count.into()).filter(|_| count > 0);
        Ok(Self { checkpoint, first, end: end.ok_or(Malformed::Encoding)?, items })
    }

    /// How many messages there are. Never 0.
    pub fn count(&self) -> u64 {
        self.end.0 - self.first.0
    }

    /// The messages, in order.
    pub fn iter(&self) -> impl Iterator<Item = Sealed<'a>> + use<'a> {
        let mut items = self.items.clone();
        (self.first.0..self.end.0)
            .map_while(move |at| Sealed::split(Generation(at), items.bin().ok()?))
    }
}

impl<'a> Sealed<'a> {
    fn split(generation: Generation, bytes: &'a [u8]) -> Option<Self> {
        let (id, rest) = bytes.split_first_chunk()?;
        let (nonce, rest) = rest.split_first_chunk()?;
        let (ciphertext, tag) = rest.split_last_chunk()?;
        Some(Self { generation, id: MessageId::from_bytes(*id), nonce, ciphertext, tag })
    }
}

impl MessagesBuilder {
    /// How many leading plaintexts of these lengths fit in one fact.
    pub fn capacity(lengths: impl IntoIterator<Item = usize>) -> usize {
        let mut used = 0usize;
        let fits = |len: &usize| {
            used = used.saturating_add(*len).saturating_add(MAX_ITEM_OVERHEAD);
            used <= ROOM
        };
        lengths.into_iter().take_while(fits).count()
    }

    /// Starts a body that will hold `count` messages with `plaintext_len` bytes in all.
    pub fn new(checkpoint: FactId, first: Generation, count: usize, plaintext_len: usize) -> Self {
        let len = MAX_HEADER_LEN + count * MAX_ITEM_OVERHEAD + plaintext_len;
        let mut writer = Writer::with_capacity(len);
        writer.array(3);
        writer.bin(checkpoint.as_bytes());
        writer.uint(first.0);
        writer.array(count);
        Self(writer)
    }

    /// Adds a message. `seal` encrypts it in place and returns the tag.
    pub fn push<E>(
        &mut self,
        id: MessageId,
        nonce: &[u8; NONCE_LEN],
        plaintext: &[u8],
        seal: impl FnOnce(&mut [u8]) -> Result<[u8; TAG_LEN], E>,
    ) -> Result<(), E> {
        self.0.bin_header(SEALED_OVERHEAD + plaintext.len());
        let bytes = self.0.raw();
        bytes.extend_from_slice(id.as_bytes());
        bytes.extend_from_slice(nonce);
        let start = bytes.len();
        bytes.extend_from_slice(plaintext);
        let tag = seal(&mut bytes[start..])?;
        bytes.extend_from_slice(&tag);
        Ok(())
    }

    /// The encoded body.
    pub fn finish(self) -> Vec<u8> {
        self.0.finish()
    }
}
