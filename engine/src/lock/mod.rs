//! Locking a home: encrypting its files under a key that is kept elsewhere.
//!
//! The key file of a locked home is
//!
//! ```text
//! heading ‖ version 3 ‖ kind ‖ method ‖ salt ‖ key check ‖ checksum ‖ nonce ‖ XChaCha20-Poly1305(the plain key file)
//! ```
//!
//! The method and the salt turn a [`HomeKey`] into the master key, from which the key of each file is derived. The key
//! check tells a wrong key, and the checksum a damaged header. The database and its spare pages are encrypted
//! sector by sector.

mod sectors;
mod xts;

use std::fmt;

use ampoule_journal::Secret;
use argon2::{Algorithm, Argon2, Params, Version};
use chacha20poly1305::aead::Aead;
use chacha20poly1305::{KeyInit, XChaCha20Poly1305, XNonce};
use rand_core::CryptoRng;
pub use sectors::{EncryptedBackend, SECTOR_LEN, SectorCipher, SectorReader};
use unicode_normalization::UnicodeNormalization;
use zeroize::Zeroizing;

use crate::home::HomeKind;
use crate::{Error, ErrorKind, Remedy, Result};

/// The methods: a random key is hashed with the salt, and a passphrase is stretched with Argon2id.
const RANDOM: u8 = 1;
const STRETCHED: u8 = 2;

/// Argon2id's memory in KiB, its passes and its lanes.
const COST: (u32, u32, u32) = (64 * 1024, 3, 1);

const SALT_LEN: usize = 32;
const CHECK_LEN: usize = 16;
const NONCE_LEN: usize = 24;

/// What a home is locked with.
#[derive(Clone)]
pub struct HomeKey {
    method: u8,
    material: Zeroizing<Vec<u8>>,
}

/// The keys of one locked home's files.
#[derive(Clone)]
pub struct Lock {
    header: Header,
    master: Secret,
}

#[derive(Clone, Copy, PartialEq)]
struct Header {
    method: u8,
    salt: [u8; SALT_LEN],
    check: [u8; CHECK_LEN],
}

impl HomeKey {
    /// 32 random bytes that the app keeps, as in the system's keychain. They take no time to try.
    pub fn from_bytes(bytes: &[u8; 32]) -> Self {
        Self { method: RANDOM, material: Zeroizing::new(bytes.to_vec()) }
    }

    /// A passphrase. Each opening stretches it, which takes 64 MiB of memory and a fraction of a second. Whitespace at its end
    /// is ignored. A blank one is refused.
    pub fn from_passphrase(passphrase: &str) -> Result<Self> {
        let passphrase = passphrase.trim_end();
        if passphrase.is_empty() {
            return Err(
                ErrorKind::InvalidInput.because("the home's passphrase is empty; choose one")
            );
        }
        // Normalising makes a text at most three times as long, so this buffer never moves.
        let mut text = String::with_capacity(3 * passphrase.len());
        text.extend(passphrase.nfc());
        Ok(Self { method: STRETCHED, material: Zeroizing::new(text.into_bytes()) })
    }
}

impl fmt::Debug for HomeKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("HomeKey")
    }
}

impl Lock {
    /// New keys for a home that is to be locked with `key`.
    pub fn generate(key: &HomeKey, rng: &mut dyn CryptoRng) -> Result<Self> {
        let mut salt = [0; SALT_LEN];
        rng.fill_bytes(&mut salt);
        Self::derive(key, salt)
    }

    /// The keys of the locked home that has this key file.
    pub fn open(key: &HomeKey, file: &[u8]) -> Result<Self> {
        let (header, _) = Header::read(file)?;
        let wrong = |message| Err(ErrorKind::WrongKey.because(message));
        match (header.method, key.method) {
            (RANDOM, STRETCHED) => {
                return wrong("the home is locked with an app's key, not with a passphrase");
            }
            (STRETCHED, RANDOM) => return wrong("the home is locked with a passphrase; give that"),
            _ => {}
        }
        match Self::derive(key, header.salt)? {
            lock if lock.header == header => Ok(lock),
            _ if key.method == RANDOM => wrong("that is not the home's key"),
            _ => wrong("that is not the home's passphrase; try again"),
        }
    }

    /// Whether this is the key file of a locked home.
    pub fn is_on(file: &[u8]) -> bool {
        file.starts_with(&HomeKind::locked_heading())
    }

    /// Encrypts a plain key file.
    pub fn seal_keys(&self, plain: &[u8], rng: &mut dyn CryptoRng) -> Result<Vec<u8>> {
        let mut nonce = [0; NONCE_LEN];
        rng.fill_bytes(&mut nonce);
        let sealed = self.key_file_cipher().encrypt(&XNonce::from(nonce), plain);
        let sealed = sealed.map_err(|_| Error::storage("the key file is too long"))?;
        Ok([&self.header.to_bytes(), &nonce[..], &sealed].concat())
    }

    /// Undoes [`seal_keys`](Self::seal_keys).
    pub fn open_keys(&self, file: &[u8]) -> Result<Zeroizing<Vec<u8>>> {
        let (header, rest) = Header::read(file)?;
        if header != self.header {
            return Err(ErrorKind::WrongKey
                .because("the home's key has been changed; open it with the new one"));
        }
        let (nonce, sealed) = rest.split_first_chunk::<NONCE_LEN>().ok_or_else(Error::lost_keys)?;
        let plain = self.key_file_cipher().decrypt(&XNonce::from(*nonce), sealed);
        plain.map(Zeroizing::new).map_err(|_| Error::lost_keys())
    }

    /// The cipher of the database.
    pub fn database(&self) -> SectorCipher {
        SectorCipher::new(&self.master.derive("ampoule 1 locked database"))
    }

    /// The cipher of the spare pages.
    pub fn spare(&self) -> SectorCipher {
        SectorCipher::new(&self.master.derive("ampoule 1 locked spare pages"))
    }

    fn derive(key: &HomeKey, salt: [u8; SALT_LEN]) -> Result<Self> {
        let mut stretched = Ok(());
        let master =
            Secret::filled(|master| {
                if key.method == RANDOM {
                    let input = Zeroizing::new([&salt[..], &key.material].concat());
                    master.copy_from_slice(&*Zeroizing::new(blake3::derive_key(
                        "ampoule 1 home key",
                        &input,
                    )));
                } else {
                    stretched =
                        Params::new(COST.0, COST.1, COST.2, None).and_then(|params| {
                            Argon2::new(Algorithm::Argon2id, Version::V0x13, params)
                                .hash_password_into(&key.material, &salt, master)
                        });
                }
            });
        stretched.map_err(|why| {
            ErrorKind::InvalidInput.because(format!("cannot stretch the home's passphrase: {why}"))
        })?;
        let check = master.derive("ampoule 1 home key check");
        let check = std::array::from_fn(|at| check.expose()[at]);
        Ok(Self { header: Header { method: key.method, salt, check }, master })
    }

    fn key_file_cipher(&self) -> XChaCha20Poly1305 {
        XChaCha20Poly1305::new(self.master.derive("ampoule 1 locked key file").expose().into())
    }
}

impl Header {
    fn to_bytes(self) -> Vec<u8> {
        let fields =
            [&HomeKind::locked_heading()[..], &[self.method], &self.salt, &self.check].concat();
        [&fields, &blake3::hash(&fields).as_bytes()[..CHECK_LEN]].concat()
    }

    /// The header of a key file, and what follows it.
    fn read(file: &[u8]) -> Result<(Self, &[u8])> {
        let Some(rest) = file.strip_prefix(&HomeKind::locked_heading()[..]) else {
            HomeKind::Device.secrets_in(file)?;
            return Err(ErrorKind::WrongKey
                .because("a key was given, and the home is not locked")
                .with_remedy(Remedy::LockHome));
        };
        let parse = || {
            let (&method, rest) = rest.split_first()?;
            let (&salt, rest) = rest.split_first_chunk()?;
            let header = Self { method, salt, check: *rest.first_chunk()? };
            Some((header, file.strip_prefix(&header.to_bytes()[..])?))
        };
        match parse().ok_or_else(Error::lost_keys)? {
            found @ (Self { method: RANDOM | STRETCHED, .. }, _) => Ok(found),
            (Self { method, .. }, _) => Err(Error::newer("home's lock", method)),
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;
    use rand::rngs::StdRng;

    use super::*;

    #[test]
    fn a_damaged_key_file_is_never_taken_for_a_wrong_key() {
        let (key, rng) = (HomeKey::from_bytes(&[7; 32]), &mut StdRng::seed_from_u64(1));
        let file = Lock::generate(&key, rng).unwrap().seal_keys(b"secrets", rng).unwrap();
        let open = |key, file: &[u8]| Lock::open(key, file)?.open_keys(file);
        assert_eq!(*open(&key, &file).unwrap(), b"secrets");
        let others = [HomeKey::from_bytes(&[8; 32]), HomeKey::from_passphrase("horse").unwrap()];
        for other in &others {
            assert_eq!(open(other, &file).unwrap_err().kind(), ErrorKind::WrongKey);
        }
        for at in HomeKind::locked_heading().len()..file.len() {
            let mut altered = file.clone();
            altered[at] ^= 1;
            for damaged in [&altered, &file[..at]] {
                assert_eq!(open(&key, damaged).unwrap_err().kind(), ErrorKind::Damaged, "{at}");
            }
        }
    }
}
