//! The `user-key-envelope`: a private key under both a passphrase and a recovery key.

use ampoule_jose::{Jwe, Object, PrivateKey, PublicKey, base64url};
use argon2::{Algorithm, Argon2, Params, Version};
use rand_core::CryptoRng;
use unicode_normalization::UnicodeNormalization;
use zeroize::Zeroizing;

use crate::Time;

const TYPE: &str = "user-key-envelope";
const VERSION: &str = "1.0";

/// Argon2id's memory in KiB, passes and lanes: the cost that we write, and the most that we read.
const COSTS: [(&str, u32, u32); 3] = [("m", 64 * 1024, 1024 * 1024), ("t", 3, 16), ("p", 1, 16)];

/// The JSON of an envelope.
#[derive(Clone, Debug)]
pub struct UserKeyEnvelope(pub Object);

/// Why an envelope does not give up its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RecoveryError {
    /// It is damaged, or the recovery key is not its own.
    #[error(transparent)]
    Jose(#[from] ampoule_jose::Error),
    /// It is sound, and the passphrase is not its own.
    #[error("the passphrase is wrong")]
    WrongPassphrase,
}

impl UserKeyEnvelope {
    /// Encrypts `key` under `passphrase`, and that to the P-256 key `recovery`, whose certificate
    /// has the `kid` given. It takes 64 MiB and about a fifth of a second.
    pub fn seal(
        key: &PrivateKey,
        passphrase: &str,
        (recovery, kid): (&PublicKey, &str),
        now: Time,
        rng: &mut dyn CryptoRng,
    ) -> Result<Self, RecoveryError> {
        let mut salt = [0; 16];
        rng.fill_bytes(&mut salt);
        let kdf = Object::new().with("alg", "argon2id").with("salt", base64url::encode(salt));
        let kdf = COSTS.into_iter().fold(kdf, |kdf, (name, cost, _)| kdf.with(name, cost));
        let stretched = stretch(&normalised(passphrase), &kdf)?;
        let inner = Jwe::seal(Object::new(), key.expose_jwk().as_bytes(), &stretched, rng)?;
        let outer = Jwe::seal_to(Object::new(), inner.to_compact().as_bytes(), recovery, rng)?;
        let envelope = (Object::new().with("type", TYPE).with("version", VERSION))
            .with("recovery_cert", kid)
            .with("encrypted_key", outer.to_json())
            .with("alg", "ECDH-ES+A256KW")
            .with("enc", "A256GCM")
            .with("protection", ["recovery-key", "password"])
            .with("kdf_params", kdf)
            .with("rotation_id", "v1")
            .with("created", now.to_string());
        Ok(Self(envelope))
    }

    /// Takes the key out. A passphrase in another Unicode normal form opens what we sealed.
    pub fn open(
        &self,
        passphrase: &str,
        recovery: &PrivateKey,
    ) -> Result<PrivateKey, RecoveryError> {
        use ampoule_jose::Error::{Malformed, Unsupported};
        if (self.0.text("type"), self.0.text("version")) != (Some(TYPE), Some(VERSION)) {
            return Err(Unsupported("envelope type or version").into());
        }
        let outer =
            Jwe::from_json(&self.0.object("encrypted_key").ok_or(Malformed("encrypted_key"))?)?;
        let inner = outer.open_with(recovery)?;
        let inner = Jwe::from_compact(str::from_utf8(&inner).map_err(|_| Malformed("inner JWE"))?)?;
        let kdf = self.0.object("kdf_params").ok_or(Malformed("kdf_params"))?;

        // Other implementations stretch the passphrase as it was typed.
        let normal = normalised(passphrase);
        for form in [Some(normal.as_str()), Some(passphrase).filter(|typed| *typed != *normal)] {
            if let Some(form) = form
                && let Ok(jwk) = inner.open(&*stretch(form, &kdf)?)
            {
                return Ok(PrivateKey::from_jwk(&jwk)?);
            }
        }
        Err(RecoveryError::WrongPassphrase)
    }
}

fn normalised(passphrase: &str) -> Zeroizing<String> {
    Zeroizing::new(passphrase.nfc().collect())
}

fn stretch(passphrase: &str, kdf: &Object) -> Result<Zeroizing<[u8; 32]>, ampoule_jose::Error> {
    let unsupported = ampoule_jose::Error::Unsupported("key derivation or cost");
    let [memory, passes, lanes] = COSTS.map(|(name, _, most)| {
        kdf.number(name)
            .and_then(|cost| u32::try_from(cost).ok())
            .filter(|cost| *cost <= most)
            .ok_or(unsupported)
    });
    let params = Params::new(memory?, passes?, lanes?, Some(32)).ok();
    let params = params.filter(|_| kdf.text("alg") == Some("argon2id")).ok_or(unsupported)?;
    let mut key = Zeroizing::new([0; 32]);
    Argon2::new(Algorithm::Argon2id, Version::V0x13, params)
        .hash_password_into(passphrase.as_bytes(), &kdf.bytes("salt")?, &mut *key)
        .map_err(|_| unsupported)?;
    Ok(key)
}
