//! The layout of a redb file of version 3, read without trusting any byte of it.
//!
//! Each table is a B-tree. Whatever points to a page also has the page's checksum, from the file's header down, so a
//! page can be verified, and a copy of it recognised. The header points to a table that lists the other tables.

use twox_hash::XxHash3_128;

pub(super) const PAGE_LEN: usize = 4096;
pub(super) const HEADER_LEN: usize = 320;

const MAGIC: &[u8] = b"redb\x1A\x0A\xA9\x0D\x0A";
const VERSION: u8 = 3;

/// The page length, the header pages of a region and its data pages, as a home's database has them.
const GEOMETRY: [u32; 3] = [PAGE_LEN as u32, 0, 1 << 20];

const LEAF: u8 = 1;
const BRANCH: u8 = 2;

/// Where a page lies, and its checksum.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Pointer {
    pub(super) number: u64,
    pub(super) checksum: u128,
}

/// A table: its top page unless it is empty, and the length of its keys and of its values, where all have the same.
#[derive(Clone, Copy, Default)]
pub(super) struct Tree {
    pub(super) root: Option<Pointer>,
    key_len: Option<usize>,
    value_len: Option<usize>,
}

/// What the file's first page says.
#[derive(PartialEq)]
pub(super) enum Header {
    /// The roots of the list of the home's tables, and of redb's own.
    Sound {
        tables: Option<Pointer>,
        system: Option<Pointer>,
    },
    /// It is of another version or geometry, or was cut off in a commit. Only redb can tell what holds.
    Unknown,
    Damaged,
}

/// A page's contents. Child `n` of a branch has the keys above key `n - 1`, up to key `n`.
pub(super) enum Node<'a> {
    Leaf(Vec<(&'a [u8], &'a [u8])>),
    Branch { keys: Vec<&'a [u8]>, children: Vec<Pointer> },
}

/// Reads the fields of a page one after the other.
struct Fields<'a> {
    bytes: &'a [u8],
    at: usize,
}

pub(super) fn checksum(bytes: &[u8]) -> u128 {
    XxHash3_128::oneshot(bytes)
}

impl Pointer {
    pub(super) const LEN: usize = 24;

    pub(super) fn read(bytes: &[u8]) -> Option<Self> {
        let mut fields = Fields { bytes, at: 0 };
        let number = u64::from_le_bytes(fields.array()?);
        Some(Self { number, checksum: u128::from_le_bytes(fields.array()?) })
    }

    pub(super) fn to_bytes(self) -> Vec<u8> {
        [&self.number.to_le_bytes()[..], &self.checksum.to_le_bytes()].concat()
    }

    /// The page's offset in the file, and its length, which is 4 KiB times a power of two.
    pub(super) fn extent(self) -> (u64, u64) {
        let (order, region) = (self.number >> 59, (self.number >> 20) & 0xf_ffff);
        let index = (region << 20) + ((self.number & (0xf_ffff >> order)) << order);
        ((1 + index) * PAGE_LEN as u64, (PAGE_LEN as u64) << order)
    }
}

impl Header {
    pub(super) fn read(bytes: &[u8; HEADER_LEN]) -> Self {
        const PRIMARY_SLOT: u8 = 1;
        const UNFLUSHED: u8 = 8;
        let flags = bytes[MAGIC.len()];
        let slot = &bytes[64 + 128 * usize::from(flags & PRIMARY_SLOT)..][..128];
        let is_intact = checksum(&slot[..112]).to_le_bytes() == slot[112..];
        let geometry = GEOMETRY.map(u32::to_le_bytes);
        if !bytes.starts_with(MAGIC) {
            Self::Damaged
        } else if flags & UNFLUSHED != 0 || (is_intact && slot[0] != VERSION) {
            Self::Unknown
        } else if !is_intact || bytes[12..24] != *geometry.as_flattened() {
            Self::Damaged
        } else {
            let root =
                |flag: usize, at: usize| Pointer::read(&slot[at..]).filter(|_| slot[flag] != 0);
            Self::Sound { tables: root(1, 8), system: root(2, 40) }
        }
    }
}

impl Tree {
    /// A list of tables, whose keys are names and whose values are [definitions](Self::defined_by).
    pub(super) fn of_tables(root: Option<Pointer>) -> Self {
        Self { root, ..Self::default() }
    }

    pub(super) fn defined_by(definition: &[u8]) -> Option<Self> {
        // The table's sort and its number of rows come first.
        let mut fields = Fields { bytes: definition, at: 9 };
        let root = fields.optional::<32>()?.and_then(|root| Pointer::read(&root));
        let mut len = || Some(fields.optional()?.map(|len| u32::from_le_bytes(len) as usize));
        Some(Self { root, key_len: len()?, value_len: len()? })
    }

    /// The part of it that hangs on one of its pages.
    pub(super) fn below(self, page: Pointer) -> Self {
        Self { root: Some(page), ..self }
    }

    /// The contents of one of its pages, and how many bytes they take. The checksum covers just those.
    pub(super) fn parse<'a>(&self, bytes: &'a [u8]) -> Option<(Node<'a>, usize)> {
        let mut fields = Fields { bytes, at: 0 };
        let [sort, _, low, high] = fields.array()?;
        let count =
            Some(usize::from(u16::from_le_bytes([low, high]))).filter(|count| *count > 0)?;
        let node = match sort {
            LEAF => {
                let key_ends = fields.ends(count, self.key_len)?;
                let value_ends = fields.ends(count, self.value_len)?;
                let keys = fields.items(count, self.key_len, &key_ends)?;
                let values = fields.items(count, self.value_len, &value_ends)?;
                Node::Leaf(keys.into_iter().zip(values).collect())
            }
            BRANCH => {
                fields.take(4)?;
                let checksums = fields.take(16 * (count + 1))?.as_chunks().0;
                let numbers = fields.take(8 * (count + 1))?.as_chunks().0;
                let child = |(number, checksum): (&_, &_)| Pointer {
                    number: u64::from_le_bytes(*number),
                    checksum: u128::from_le_bytes(*checksum),
                };
                let key_ends = fields.ends(count, self.key_len)?;
                let keys = fields.items(count, self.key_len, &key_ends)?;
                Node::Branch { keys, children: numbers.iter().zip(checksums).map(child).collect() }
            }
            _ => return None,
        };
        Some((node, fields.at))
    }
}

impl<'a> Fields<'a> {
    fn take(&mut self, len: usize) -> Option<&'a [u8]> {
        let field = self.bytes.get(self.at..)?.get(..len)?;
        self.at += len;
        Some(field)
    }

    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.take(N)?.try_into().ok()
    }

    /// A field after a byte that says whether it is set.
    fn optional<const N: usize>(&mut self) -> Option<Option<[u8; N]>> {
        let ([is_set], field) = (self.array()?, self.array()?);
        Some((is_set != 0).then_some(field))
    }

    /// The offsets at which `count` items end. Items of a fixed length have none.
    fn ends(&mut self, count: usize, fixed_len: Option<usize>) -> Option<Vec<usize>> {
        let ends = self.take(fixed_len.map_or(4 * count, |_| 0))?.as_chunks().0;
        Some(ends.iter().map(|end| u32::from_le_bytes(*end) as usize).collect())
    }

    fn items(
        &mut self,
        count: usize,
        fixed_len: Option<usize>,
        ends: &[usize],
    ) -> Option<Vec<&'a [u8]>> {
        let item = |index: usize| {
            let len = fixed_len.or_else(|| ends.get(index)?.checked_sub(self.at))?;
            self.take(len)
        };
        (0..count).map(item).collect()
    }
}
