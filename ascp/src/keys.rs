//! A keyframe's two keys, and the `channel-key-envelope` that carries them to one recipient.

use std::fmt;

use ampoule_jose::{Curve, Error, Jwe, Object, PrivateKey, PublicKey, base64url};
use rand_core::CryptoRng;
use uuid::Uuid;
use zeroize::Zeroizing;

use crate::Time;
use crate::envelope::{certificate_kid, kid_certificate};

const TYPE: &str = "channel-key-envelope";
const VERSION: &str = "1.0";
const CIPHER_KEY: &str = "aes_key_jwe";
const ACCESS_KEY: &str = "auth_key_jwe";

/// What a keyframe gives its recipients.
#[derive(Clone)]
pub struct ChannelKeys {
    cipher: Option<Box<Zeroizing<[u8; 32]>>>,
    access: Option<PrivateKey>,
}

impl ChannelKeys {
    /// Draws new ones.
    pub fn generate(encrypted: bool, rng: &mut dyn CryptoRng) -> Self {
        let mut cipher = encrypted.then(Box::<Zeroizing<[u8; 32]>>::default);
        cipher.iter_mut().for_each(|key| rng.fill_bytes(&mut ***key));
        Self { cipher, access: Some(PrivateKey::generate(Curve::Ed25519, rng)) }
    }

    /// The AES key. A cleartext channel has none.
    pub fn cipher(&self) -> Option<&[u8; 32]> {
        self.cipher.as_deref().map(|key| &**key)
    }

    /// The channel access key, which proves the right to sync the channel's log. An open channel needs none.
    pub fn access(&self) -> Option<&PrivateKey> {
        self.access.as_ref()
    }

    /// The envelope for a certificate with a P-256 key.
    pub(crate) fn wrap(
        &self,
        (certificate, key): (Uuid, &PublicKey),
        now: Time,
        rng: &mut dyn CryptoRng,
    ) -> Result<Object, Error> {
        let kid = certificate_kid(certificate);
        let mut envelope = (Object::new().with("type", TYPE).with("version", VERSION))
            .with("recipient_cert", &*kid)
            .with("created", now.to_string())
            .with("enc", "A256GCM")
            .with("alg", "ECDH-ES+A256KW");
        let cipher = self.cipher().map(|key| {
            let encoded = Zeroizing::new(base64url::encode(key));
            let parts = [r#"{"alg":"A256GCM","k":""#, &encoded, r#"","kty":"oct","use":"enc"}"#];
            (CIPHER_KEY, Zeroizing::new(parts.concat()))
        });
        for (name, jwk) in
            cipher.into_iter().chain(self.access().map(|key| (ACCESS_KEY, key.expose_jwk())))
        {
            let header = Object::new().with("typ", "jwk").with("kid", &*kid);
            envelope =
                envelope.with(name, Jwe::seal_to(header, jwk.as_bytes(), key, rng)?.to_json());
        }
        Ok(envelope)
    }

    /// Opens an envelope for this certificate.
    pub(crate) fn from_envelope(
        envelope: &Object,
        (certificate, key): (Uuid, &PrivateKey),
    ) -> Result<Self, Error> {
        if (envelope.text("type"), envelope.text("version")) != (Some(TYPE), Some(VERSION)) {
            return Err(Error::Unsupported("envelope type or version"));
        }
        let open = |name| {
            let jwe = Jwe::from_json(&envelope.object(name).ok_or(Error::Malformed(name))?)?;
            match jwe.header().text("kid").and_then(kid_certificate) {
                Some(named) if named == certificate => jwe.open_with(key),
                _ => Err(Error::Malformed("kid")),
            }
        };
        let cipher = envelope.get(CIPHER_KEY).map(|_| {
            let jwk = Object::parse(&open(CIPHER_KEY)?)?;
            let bytes = Zeroizing::new(jwk.bytes("k")?);
            let key = bytes[..].try_into().ok().filter(|_| jwk.text("kty") == Some("oct"));
            key.map(Zeroizing::new).map(Box::new).ok_or(Error::Malformed("key"))
        });
        let access = envelope.get(ACCESS_KEY).map(|_| PrivateKey::from_jwk(&open(ACCESS_KEY)?));
        Ok(Self { cipher: cipher.transpose()?, access: access.transpose()? })
    }
}

impl fmt::Debug for ChannelKeys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ChannelKeys").finish_non_exhaustive()
    }
}
