//! What a message says of its attachment, whose data is stored apart from the journal.

use std::fmt;

use ampoule_journal::Secret;

use crate::Error;
use crate::body::is_media_type;

/// The largest attachment, in bytes.
pub const MAX_ATTACHMENT_LEN: u64 = 4 << 30;

/// The largest thumbnail, in bytes.
pub const MAX_THUMBNAIL_LEN: usize = 32 * 1024;

const MAX_NAME_LEN: usize = 255;

/// All that it takes to fetch, verify and open encrypted data.
#[derive(Clone, Debug, PartialEq)]
pub struct Pointer {
    /// The key, which encrypts nothing else.
    pub key: Secret,
    /// The hash of the ciphertext.
    pub hash: [u8; 32],
    /// The length of the plaintext.
    pub size: u64,
}

/// An attachment. A value of this type is within all limits.
#[derive(Clone, PartialEq, Eq)]
pub struct Attachment {
    pointer: Pointer,
    name: String,
    media_type: String,
    thumbnail: Option<Vec<u8>>,
}

impl Attachment {
    /// Checks the limits.
    pub fn new(
        pointer: Pointer,
        name: &str,
        media_type: &str,
        thumbnail: Option<Vec<u8>>,
    ) -> Result<Self, Error> {
        if pointer.size > MAX_ATTACHMENT_LEN {
            Err(Error::AttachmentTooLarge)
        } else if name.len() > MAX_NAME_LEN {
            Err(Error::NameTooLong)
        } else if !is_media_type(media_type) {
            Err(Error::BadMediaType)
        } else if thumbnail.as_ref().is_some_and(|it| it.len() > MAX_THUMBNAIL_LEN) {
            Err(Error::ThumbnailTooLarge)
        } else {
            Ok(Self {
                pointer,
                name: name.to_owned(),
                media_type: media_type.to_owned(),
                thumbnail,
            })
        }
    }

    /// The way to its data.
    pub fn pointer(&self) -> &Pointer {
        &self.pointer
    }

    /// The file name that its sender chose. Never use it as a path unchecked.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its media type, by its sender's claim.
    pub fn media_type(&self) -> &str {
        &self.media_type
    }

    /// A small picture to show until it is fetched.
    pub fn thumbnail(&self) -> Option<&[u8]> {
        self.thumbnail.as_deref()
    }
}

impl Pointer {
    /// The key, the hash, and the size in 8 bytes.
    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        [&self.key.expose()[..], &self.hash, &self.size.to_be_bytes()].concat()
    }

    pub(crate) fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        let read = || {
            let (key, rest) = bytes.split_first_chunk()?;
            let (hash, size) = rest.split_first_chunk()?;
            let size = u64::from_be_bytes(size.try_into().ok()?);
            Some(Self { key: Secret::filled(|it| *it = *key), hash: *hash, size })
        };
        match read().ok_or(Error::Malformed)? {
            pointer if pointer.size > MAX_ATTACHMENT_LEN => Err(Error::AttachmentTooLarge),
            pointer => Ok(pointer),
        }
    }
}

impl Eq for Pointer {}

impl fmt::Debug for Attachment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Attachment({} bytes)", self.pointer.size)
    }
}
