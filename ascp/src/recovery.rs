//! The `user-key-envelope`: a private key under a passphrase, a recovery key, or both.

use std::num::NonZeroU32;

use ampoule_jose::Error::{Malformed, Unsupported};
use ampoule_jose::{Jwe, Object, PrivateKey, PublicKey, base64url};
use argon2::{Algorithm, Argon2, Params, Version};
use rand_core::CryptoRng;
use unicode_normalization::UnicodeNormalization;
use zeroize::Zeroizing;

use crate::Time;

const TYPE: &str = "user-key-envelope";
const VERSION: &str = "1.0";
const BY_KEY: &str = "recovery-key";
const BY_PASSPHRASE: &str = "password";

/// Argon2id's memory in KiB, passes and lanes: the cost that we write, and the most that we read.
const COSTS: [(&str, u32, u32); 3] = [("m", 64 * 1024, 1024 * 1024), ("t", 3, 16), ("p", 1, 16)];

/// The most iterations of PBKDF2, which is read and never written.
const MAX_ITERATIONS: u32 = 10_000_000;

/// The JSON of an envelope.
#[derive(Clone, Debug)]
pub struct UserKeyEnvelope(pub Object);

/// What will be needed to open an envelope. A recovery key is on P-256, and comes with the `kid` of its certificate.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub enum Protection<'a> {
    /// The key is encrypted under the passphrase, and the result is encrypted to the recovery key.
    Both(&'a str, (&'a PublicKey, &'a str)),
    /// A recovery key alone. This is for escrow, where the holder of that key must need nothing else.
    Key((&'a PublicKey, &'a str)),
    /// A passphrase alone. Whoever has the envelope can guess at the passphrase, so do not put it in a log.
    Passphrase(&'a str),
}

/// Why an envelope does not give up its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RecoveryError {
    /// The envelope is damaged, or the recovery key is wrong.
    #[error(transparent)]
    Jose(#[from] ampoule_jose::Error),
    /// The envelope is sound, and the passphrase is wrong.
    #[error("the passphrase is wrong")]
    WrongPassphrase,
    /// It takes a recovery key, and none is given.
    #[error("it takes a recovery key")]
    NoKey,
}

impl UserKeyEnvelope {
    /// Encrypts `key`. With a passphrase, this takes 64 MiB and about a fifth of a second.
    pub fn seal(
        key: &PrivateKey,
        protection: Protection<'_>,
        now: Time,
        rng: &mut dyn CryptoRng,
    ) -> Result<Self, RecoveryError> {
        let (passphrase, recovery, factors, purpose) = match protection {
            Protection::Both(passphrase, to) => {
                (Some(passphrase), Some(to), &[BY_KEY, BY_PASSPHRASE][..], "device-migration")
            }
            Protection::Key(to) => (None, Some(to), &[BY_KEY][..], "escrow"),
            Protection::Passphrase(passphrase) => {
                (Some(passphrase), None, &[BY_PASSPHRASE][..], "local-backup")
            }
        };
        let mut envelope = (Object::new().with("type", TYPE).with("version", VERSION))
            .with("enc", "A256GCM")
            .with("protection", factors)
            .with("recovery_purpose", purpose)
            .with("rotation_id", "v1")
            .with("created", now.to_string());
        let mut inside = key.expose_jwk();
        if let Some(passphrase) = passphrase {
            let mut salt = [0; 16];
            rng.fill_bytes(&mut salt);
            let kdf = Object::new().with("alg", "argon2id").with("salt", base64url::encode(salt));
            let kdf = COSTS.into_iter().fold(kdf, |kdf, (name, cost, _)| kdf.with(name, cost));
            let inner = Jwe::seal(
                Object::new(),
                inside.as_bytes(),
                &*stretch(&normalised(passphrase), &kdf)?,
                rng,
            )?;
            inside = Zeroizing::new(inner.to_compact());
            envelope = envelope
                .with("kdf_params", kdf)
                .with("alg", "dir")
                .with("encrypted_key", inner.to_json());
        }
        if let Some((recovery, kid)) = recovery {
            let outer =
                Jwe::seal_to(Object::new().with("kid", kid), inside.as_bytes(), recovery, rng)?;
            envelope = envelope.with("recovery_cert", kid).with("alg", "ECDH-ES+A256KW");
            envelope = envelope.with("encrypted_key", outer.to_json());
        }
        Ok(Self(envelope))
    }

    /// Whether it takes a passphrase.
    pub fn has_passphrase(&self) -> bool {
        self.takes(BY_PASSPHRASE)
    }

    /// Decrypts the key with the passphrase, the recovery key or both, as the envelope requires. For an
    /// envelope that we sealed, the passphrase may be in any Unicode normal form.
    pub fn open(
        &self,
        passphrase: &str,
        recovery: Option<&PrivateKey>,
    ) -> Result<PrivateKey, RecoveryError> {
        if (self.0.text("type"), self.0.text("version")) != (Some(TYPE), Some(VERSION)) {
            return Err(Unsupported("envelope type or version").into());
        }
        let mut jwe =
            Jwe::from_json(&self.0.object("encrypted_key").ok_or(Malformed("encrypted_key"))?)?;
        if self.takes(BY_KEY) {
            let inside = jwe.open_with(recovery.ok_or(RecoveryError::NoKey)?)?;
            if !self.has_passphrase() {
                return Ok(PrivateKey::from_jwk(&inside)?);
            }
            jwe = Jwe::from_compact(str::from_utf8(&inside).map_err(|_| Malformed("inner JWE"))?)?;
        }
        let kdf = self.0.object("kdf_params").ok_or(Malformed("kdf_params"))?;

        // Other implementations stretch the passphrase as it was typed.
        let normal = normalised(passphrase);
        for form in [Some(normal.as_str()), Some(passphrase).filter(|typed| *typed != *normal)] {
            if let Some(form) = form
                && let Ok(jwk) = jwe.open(&*stretch(form, &kdf)?)
            {
                return Ok(PrivateKey::from_jwk(&jwk)?);
            }
        }
        Err(RecoveryError::WrongPassphrase)
    }

    /// Whether opening requires `factor`. An envelope that lists no `protection` requires both factors.
    fn takes(&self, factor: &str) -> bool {
        let listed = self.0.get("protection").and_then(|it| it.as_array());
        listed.is_none_or(|listed| listed.iter().any(|it| it == factor))
    }
}

fn normalised(passphrase: &str) -> Zeroizing<String> {
    Zeroizing::new(passphrase.nfc().collect())
}

fn stretch(passphrase: &str, kdf: &Object) -> Result<Zeroizing<[u8; 32]>, ampoule_jose::Error> {
    let unsupported = Unsupported("key derivation or cost");
    let cost = |name, most| {
        let cost = kdf.number(name).and_then(|cost| u32::try_from(cost).ok());
        cost.filter(|cost| *cost <= most).and_then(NonZeroU32::new).ok_or(unsupported)
    };
    let (salt, mut key) = (kdf.bytes("salt")?, Zeroizing::new([0; 32]));
    match kdf.text("alg") {
        Some("argon2id") => {
            let [memory, passes, lanes] =
                COSTS.map(|(name, _, most)| cost(name, most).map(u32::from));
            let params =
                Params::new(memory?, passes?, lanes?, Some(32)).map_err(|_| unsupported)?;
            Argon2::new(Algorithm::Argon2id, Version::V0x13, params)
                .hash_password_into(passphrase.as_bytes(), &salt, &mut *key)
                .map_err(|_| unsupported)?;
        }
        Some("pbkdf2-sha256") => {
            let iterations = cost("iterations", MAX_ITERATIONS)?;
            pbkdf2::pbkdf2_hmac::<sha2::Sha256>(
                passphrase.as_bytes(),
                &salt,
                iterations.get(),
                &mut *key,
            );
        }
        _ => return Err(unsupported),
    }
    Ok(key)
}
