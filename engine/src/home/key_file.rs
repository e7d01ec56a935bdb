//! The format of a home's key file, which holds every secret.

use serde::Serialize;
use serde::de::DeserializeOwned;
use zeroize::Zeroizing;

use super::Tables;

use crate::{Error, ErrorKind, Remedy, Result};

/// The key file is this, the version, the kind of home, the secrets as MessagePack, and a checksum.
const KEYS_MAGIC: &[u8] = b"ampoule keys\n";
const CHECKSUM_LEN: usize = 16;

/// The version of a device's key file that is [encrypted](crate::lock).
const LOCKED: u8 = 3;

const OF_DEVICE: &str = "this is a device's home; give the relay's home instead";

/// Whose home it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum HomeKind {
    Device = 1,
    Relay = 2,
}

impl Tables<'_> {
    pub(crate) fn load_keys<T: DeserializeOwned>(&mut self) -> Result<T> {
        let file = self.secrets.read()?.ok_or_else(Error::lost_keys)?;
        rmp_serde::from_slice(self.kind.secrets_in(&file)?).map_err(|_| Error::lost_keys())
    }

    /// Replaces the secrets. In a home's own key file that is durable at once.
    pub(crate) fn save_keys(&mut self, secrets: &impl Serialize) -> Result<()> {
        // The length is found first, since a buffer that grows leaves copies behind.
        let mut hasher = blake3::Hasher::new();
        rmp_serde::encode::write(&mut hasher, secrets).map_err(Error::storage)?;
        let len = KEYS_MAGIC.len() + 2 + hasher.count() as usize + CHECKSUM_LEN;
        let mut file = Zeroizing::new(Vec::with_capacity(len));
        file.extend([KEYS_MAGIC, &[self.kind.version(), self.kind as u8]].concat());
        rmp_serde::encode::write(&mut *file, secrets).map_err(Error::storage)?;
        file.extend(&hasher.finalize().as_bytes()[..CHECKSUM_LEN]);
        zeroize::Zeroize::zeroize(&mut hasher);
        self.secrets.write(&file)
    }
}

impl HomeKind {
    /// A device's version 2 has the layout of version 1. It keeps the first release out of the home, since the device has
    /// told its groups that it reads envelopes.
    fn version(self) -> u8 {
        match self {
            Self::Device => 2,
            Self::Relay => 1,
        }
    }

    /// What the key file of a locked home starts with.
    pub(crate) fn locked_heading() -> Vec<u8> {
        [KEYS_MAGIC, &[LOCKED, Self::Device as u8]].concat()
    }

    /// The secrets in a key file, if it is sound and of this sort of home.
    pub(crate) fn secrets_in(self, file: &[u8]) -> Result<&[u8]> {
        let damaged = Error::lost_keys;
        let wrong = |message| Err(ErrorKind::WrongHome.because(message));
        let rest = file.strip_prefix(KEYS_MAGIC).ok_or_else(damaged)?;
        let (&[version, kind], rest) = rest.split_first_chunk().ok_or_else(damaged)?;
        let owner = if kind == Self::Relay as u8 { Self::Relay } else { Self::Device };
        if (owner, version) == (Self::Device, LOCKED) {
            return match self {
                Self::Device => Err(ErrorKind::Locked
                    .because("the home is locked")
                    .with_remedy(Remedy::GiveHomeKey)),
                Self::Relay => wrong(OF_DEVICE),
            };
        } else if version > owner.version() {
            return Err(Error::newer("home", version));
        }
        let (secrets, checksum) = rest.split_last_chunk::<CHECKSUM_LEN>().ok_or_else(damaged)?;
        match self {
            _ if !blake3::hash(secrets).as_bytes().starts_with(checksum) => Err(damaged()),
            _ if kind == self as u8 => Ok(secrets),
            Self::Device => wrong("this is a relay's home; give a device's home instead"),
            Self::Relay => wrong(OF_DEVICE),
        }
    }
}
