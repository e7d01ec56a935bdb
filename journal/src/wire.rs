//! MessagePack in its shortest form, read without copying.

use rmp::decode;
use rmp::encode::{self, ByteBuf};

use crate::Malformed;

/// Reads values, and refuses any that has a shorter encoding.
#[derive(Clone, Debug)]
pub(crate) struct Reader<'a>(pub(crate) &'a [u8]);

/// Writes values in their shortest form.
pub(crate) struct Writer(ByteBuf);

impl<'a> Reader<'a> {
    #[inline]
    pub(crate) fn uint(&mut self) -> Result<u64, Malformed> {
        // A signed marker can be as short as the unsigned one, so length alone does not tell.
        let signed = self.0.first().is_some_and(|marker| (0xd0..=0xd3).contains(marker));
        let value = self.shortest(
            |bytes| decode::read_int::<u64, _>(bytes).ok(),
            |value| match value {
                0..0x80 => 1,
                0x80..0x100 => 2,
                0x100..0x1_0000 => 3,
                0x1_0000..0x1_0000_0000 => 5,
                _ => 9,
            },
        )?;
        if signed { Err(Malformed::Encoding) } else { Ok(value) }
    }

    #[inline]
    pub(crate) fn array(&mut self) -> Result<u32, Malformed> {
        self.shortest(
            |bytes| decode::read_array_len(bytes).ok(),
            |len| 1 + 2 * usize::from(len > 15),
        )
    }

    #[inline]
    pub(crate) fn bin(&mut self) -> Result<&'a [u8], Malformed> {
        let len = self
            .shortest(|bytes| decode::read_bin_len(bytes).ok(), |len| 2 + usize::from(len > 255))?;
        self.0.split_off(..len as usize).ok_or(Malformed::Encoding)
    }

    pub(crate) fn fixed<const N: usize>(&mut self) -> Result<[u8; N], Malformed> {
        self.fixed_ref().copied()
    }

    #[inline]
    pub(crate) fn fixed_ref<const N: usize>(&mut self) -> Result<&'a [u8; N], Malformed> {
        self.bin()?.try_into().map_err(|_| Malformed::Encoding)
    }

    pub(crate) fn nil(&mut self) -> Result<(), Malformed> {
        decode::read_nil(&mut self.0).map_err(|_| Malformed::Encoding)
    }

    pub(crate) fn end(&self) -> Result<(), Malformed> {
        if self.0.is_empty() { Ok(()) } else { Err(Malformed::Encoding) }
    }

    #[inline]
    fn shortest<T: Copy>(
        &mut self,
        read: impl FnOnce(&mut &'a [u8]) -> Option<T>,
        shortest_len: impl FnOnce(T) -> usize,
    ) -> Result<T, Malformed> {
        let before = self.0.len();
        read(&mut self.0)
            .filter(|&value| before - self.0.len() == shortest_len(value))
            .ok_or(Malformed::Encoding)
    }
}

impl Writer {
    pub(crate) fn with_capacity(capacity: usize) -> Self {
        Self(ByteBuf::with_capacity(capacity))
    }

    // Writing to a `ByteBuf` cannot fail, so the results below are ignored.

    pub(crate) fn uint(&mut self, value: u64) {
        let _ = encode::write_uint(&mut self.0, value);
    }

    pub(crate) fn array(&mut self, len: usize) {
        let _ = encode::write_array_len(&mut self.0, len as u32);
    }

    pub(crate) fn bin_header(&mut self, len: usize) {
        let _ = encode::write_bin_len(&mut self.0, len as u32);
    }

    pub(crate) fn bin(&mut self, bytes: &[u8]) {
        self.bin_header(bytes.len());
        self.raw().extend_from_slice(bytes);
    }

    pub(crate) fn nil(&mut self) {
        let _ = encode::write_nil(&mut self.0);
    }

    pub(crate) fn raw(&mut self) -> &mut Vec<u8> {
        self.0.as_mut_vec()
    }

    pub(crate) fn finish(self) -> Vec<u8> {
        self.0.into_vec()
    }
}
