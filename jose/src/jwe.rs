//! Encryption with A256GCM, under a shared key or to a P-256 key (RFC 7516, RFC 7518 §4.6).
//!
//! The plaintext is compressed exactly when the header has `"zip": "DEF"`.

use aes_gcm::Aes256Gcm;
use aes_gcm::aead::{AeadInOut, KeyInit};
use aes_kw::KwAes256;
use miniz_oxide::deflate::compress_to_vec;
use miniz_oxide::inflate::decompress_to_vec_with_limit;
use rand_core::CryptoRng;
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use crate::{Curve, Error, Object, PrivateKey, PublicKey, base64url};

const DIRECT: &str = "dir";
const AGREE: &str = "ECDH-ES";
const AGREE_AND_WRAP: &str = "ECDH-ES+A256KW";
const ENCRYPTION: &str = "A256GCM";

/// The most that a plaintext is inflated to.
const MAX_INFLATED_LEN: usize = 1024 * 1024;

/// The DEFLATE compression level, on a scale from 0 to 10.
const LEVEL: u8 = 6;

type Key = Zeroizing<[u8; 32]>;

/// A well-formed JWE.
#[derive(Clone, Debug)]
pub struct Jwe {
    header: Object,
    /// The header as it was written, which is the associated data.
    protected: String,
    encrypted_key: Vec<u8>,
    iv: [u8; 12],
    ciphertext: Vec<u8>,
    tag: [u8; 16],
}

impl Jwe {
    /// Encrypts with `dir` under a shared key.
    pub fn seal(
        header: Object,
        plaintext: &[u8],
        key: &[u8; 32],
        rng: &mut dyn CryptoRng,
    ) -> Result<Self, Error> {
        Self::encrypt(header.with("alg", DIRECT), Vec::new(), plaintext, key, rng)
    }

    /// Encrypts with `ECDH-ES+A256KW` to a P-256 key.
    pub fn seal_to(
        header: Object,
        plaintext: &[u8],
        recipient: &PublicKey,
        rng: &mut dyn CryptoRng,
    ) -> Result<Self, Error> {
        let ephemeral = PrivateKey::generate(Curve::P256, rng);
        let header = header.with("alg", AGREE_AND_WRAP).with("epk", ephemeral.public().to_jwk());
        let wrapping = agreed_key(&header, AGREE_AND_WRAP, &ephemeral, recipient)?;
        let (mut key, mut wrapped) = (Key::default(), vec![0; 40]);
        rng.fill_bytes(&mut *key);
        (KwAes256::new((&*wrapping).into()).wrap_key(&*key, &mut wrapped))
            .map_err(|_| Error::Malformed("key"))?;
        Self::encrypt(header, wrapped, plaintext, &key, rng)
    }

    /// Reads the compact serialisation.
    pub fn from_compact(compact: &str) -> Result<Self, Error> {
        let segments: Vec<_> = compact.splitn(6, '.').collect();
        Self::from_segments(
            segments.try_into().map_err(|_| Error::Malformed("number of segments"))?,
        )
    }

    /// Reads the flattened JSON serialisation. Only `epk` is taken from the unprotected header.
    /// That is safe, because the JWE does not decrypt if `epk` is altered.
    pub fn from_json(json: &Object) -> Result<Self, Error> {
        if json.get("aad").is_some() {
            return Err(Error::Unsupported("associated data"));
        }
        let mut jwe = Self::from_segments(MEMBERS.map(|name| json.text(name).unwrap_or_default()))?;
        match (json.object("header").and_then(|header| header.object("epk")), jwe.header.get("epk"))
        {
            (Some(_), Some(_)) => return Err(Error::Malformed("header")),
            (Some(epk), None) => jwe.header = jwe.header.with("epk", epk),
            (None, _) => {}
        }
        Ok(jwe)
    }

    /// The compact serialisation.
    pub fn to_compact(&self) -> String {
        self.segments().join(".")
    }

    /// The flattened JSON serialisation.
    pub fn to_json(&self) -> Object {
        let members = MEMBERS.into_iter().zip(self.segments()).filter(|(_, text)| !text.is_empty());
        members.fold(Object::new(), |json, (name, text)| json.with(name, text))
    }

    /// The protected header. It is only a claim until the JWE opens.
    pub fn header(&self) -> &Object {
        &self.header
    }

    /// Its initialisation vector.
    pub fn iv(&self) -> [u8; 12] {
        self.iv
    }

    /// Decrypts what [`seal`](Self::seal) made.
    pub fn open(&self, key: &[u8; 32]) -> Result<Zeroizing<Vec<u8>>, Error> {
        if self.header.text("alg") != Some(DIRECT) || !self.encrypted_key.is_empty() {
            return Err(Error::WrongAlgorithm);
        }
        self.decrypt(key)
    }

    /// Decrypts what [`seal_to`](Self::seal_to) made, or a JWE with plain `ECDH-ES`.
    pub fn open_with(&self, own: &PrivateKey) -> Result<Zeroizing<Vec<u8>>, Error> {
        let ephemeral =
            PublicKey::from_jwk(&self.header.object("epk").ok_or(Error::Malformed("epk"))?)?;
        match (self.header.text("alg"), self.encrypted_key.len()) {
            (Some(AGREE), 0) => {
                self.decrypt(&*agreed_key(&self.header, ENCRYPTION, own, &ephemeral)?)
            }
            (Some(AGREE_AND_WRAP), 40) => {
                let wrapping = agreed_key(&self.header, AGREE_AND_WRAP, own, &ephemeral)?;
                let mut key = Key::default();
                (KwAes256::new((&*wrapping).into()).unwrap_key(&self.encrypted_key, &mut *key))
                    .map_err(|_| Error::Undecryptable)?;
                self.decrypt(&key)
            }
            _ => Err(Error::WrongAlgorithm),
        }
    }

    fn from_segments([protected, key, iv, ciphertext, tag]: [&str; 5]) -> Result<Self, Error> {
        let header = Object::header(protected)?;
        if header.text("enc") != Some(ENCRYPTION) {
            return Err(Error::Unsupported("content encryption"));
        }
        Ok(Self {
            header,
            protected: protected.to_owned(),
            encrypted_key: decoded(key, "encrypted key")?,
            iv: decoded(iv, "iv")?,
            ciphertext: decoded(ciphertext, "ciphertext")?,
            tag: decoded(tag, "tag")?,
        })
    }

    fn segments(&self) -> [String; 5] {
        let [key, iv, ciphertext, tag] =
            [&self.encrypted_key[..], &self.iv, &self.ciphertext, &self.tag].map(base64url::encode);
        [self.protected.clone(), key, iv, ciphertext, tag]
    }

    fn encrypt(
        header: Object,
        encrypted_key: Vec<u8>,
        plaintext: &[u8],
        key: &[u8; 32],
        rng: &mut dyn CryptoRng,
    ) -> Result<Self, Error> {
        let header = header.with("enc", ENCRYPTION);
        let protected = base64url::encode(header.to_string());
        let mut iv = [0; 12];
        let mut ciphertext = if is_deflated(&header) {
            compress_to_vec(plaintext, LEVEL)
        } else {
            plaintext.to_vec()
        };
        rng.fill_bytes(&mut iv);
        let tag = Aes256Gcm::new(key.into())
            .encrypt_inout_detached(
                (&iv).into(),
                protected.as_bytes(),
                (&mut ciphertext[..]).into(),
            )
            .map_err(|_| Error::Unsupported("length"))?;
        Ok(Self { header, protected, encrypted_key, iv, ciphertext, tag: tag.into() })
    }

    fn decrypt(&self, key: &[u8; 32]) -> Result<Zeroizing<Vec<u8>>, Error> {
        let mut plaintext = Zeroizing::new(self.ciphertext.clone());
        let (iv, aad, tag) = ((&self.iv).into(), self.protected.as_bytes(), (&self.tag).into());
        (Aes256Gcm::new(key.into()).decrypt_inout_detached(
            iv,
            aad,
            (&mut plaintext[..]).into(),
            tag,
        ))
        .map_err(|_| Error::Undecryptable)?;
        if !is_deflated(&self.header) {
            return Ok(plaintext);
        }
        let inflated = decompress_to_vec_with_limit(&plaintext, MAX_INFLATED_LEN);
        inflated.map(Zeroizing::new).map_err(|_| Error::Uninflatable)
    }
}

const MEMBERS: [&str; 5] = ["protected", "encrypted_key", "iv", "ciphertext", "tag"];

fn is_deflated(header: &Object) -> bool {
    header.text("zip") == Some("DEF")
}

fn decoded<T: TryFrom<Vec<u8>>>(text: &str, name: &'static str) -> Result<T, Error> {
    base64url::decode(text).and_then(|bytes| bytes.try_into().ok()).ok_or(Error::Malformed(name))
}

/// RFC 7518 §4.6.2. For a key of 256 bits, the Concat KDF is a single hash.
fn agreed_key(
    header: &Object,
    algorithm: &str,
    own: &PrivateKey,
    theirs: &PublicKey,
) -> Result<Key, Error> {
    let party = |name| header.get(name).map_or(Ok(Vec::new()), |_| header.bytes(name));
    let mut hash = Sha256::new_with_prefix(1u32.to_be_bytes());
    hash.update(own.agree(theirs)?.raw_secret_bytes());
    for part in [algorithm.as_bytes(), &party("apu")?, &party("apv")?] {
        hash.update((part.len() as u32).to_be_bytes());
        hash.update(part);
    }
    Ok(Zeroizing::new(hash.chain_update(256u32.to_be_bytes()).finalize().into()))
}
