//! The key schedule: root, base key, message key.

use ampoule_journal::{
    AgreementKey, ChannelId, Commitment, Epoch, FactId, Generation, GroupId, Malformed, MessageId,
    NONCE_LEN, Sealed, SeatId, Secret, Suite, TAG_LEN,
};
use hkdf::Hkdf;
use serde::{Deserialize, Serialize};
use sha2::Sha256;
use zeroize::Zeroizing;

use crate::Cipher;

/// The secret of one context epoch.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(transparent)]
pub struct RootSecret(pub Secret);

/// The key of one channel epoch under one root.
#[derive(Debug)]
pub struct BaseKey {
    key: Secret,
    suite: Suite,
    /// The context, channel and epoch of AMP's header (§7.1).
    scope: [u8; 72],
}

impl RootSecret {
    /// Commits to the secret as that of one author's root after `parent`, so that nobody can
    /// restate another's root as their own.
    pub fn commitment(&self, group: GroupId, author: SeatId, parent: Option<FactId>) -> Commitment {
        let parent = parent.unwrap_or(group.genesis());
        let info: [&[u8]; 3] = [group.as_bytes(), author.as_bytes(), parent.as_bytes()];
        Commitment::from_bytes(*self.expand("ampoule 1 root commitment", &info).expose())
    }

    /// Derives the base key of a channel epoch (AMP §9.1).
    pub fn base_key(&self, suite: Suite, group: GroupId, channel: ChannelId, at: Epoch) -> BaseKey {
        let scope = scope(group, channel, at);
        BaseKey { key: self.expand("ampoule 1 base key", &[&scope]), suite, scope }
    }

    pub(crate) fn names_cipher(&self) -> Cipher {
        Cipher::new(Suite::ChaCha20Poly1305, self.expand("ampoule 1 names key", &[]).expose())
    }

    pub(crate) fn annotation_cipher(&self) -> Cipher {
        Cipher::new(Suite::ChaCha20Poly1305, self.expand("ampoule 1 annotation key", &[]).expose())
    }

    /// The seed of HPKE's ephemeral key for the wrap to `key`.
    pub(crate) fn wrap_seed(&self, key: &AgreementKey) -> Secret {
        self.expand("ampoule 1 wrap seed", &[key.as_bytes()])
    }

    fn expand(&self, label: &str, info: &[&[u8]]) -> Secret {
        expand(&self.0, label, info)
    }
}

impl BaseKey {
    /// The secret bytes.
    pub fn expose(&self) -> &[u8; 32] {
        self.key.expose()
    }

    /// A checkpoint's `ck_commitment`.
    pub fn commitment(&self) -> Commitment {
        Commitment::from_bytes(blake3::derive_key(
            "ampoule 1 base key commitment",
            self.key.expose(),
        ))
    }

    /// The key of one generation and one seat, which is AMP's "direction" (§7.2).
    #[inline]
    pub fn message_key(&self, generation: Generation, seat: SeatId) -> Zeroizing<[u8; 32]> {
        let mut input = [0; 40];
        concat(&mut input, &[&generation.0.to_be_bytes(), seat.as_bytes()]);
        Zeroizing::new(blake3::keyed_hash(self.key.expose(), &input).into())
    }

    /// Encrypts a message of `seat` in place, and returns its tag.
    pub fn seal(
        &self,
        checkpoint: FactId,
        seat: SeatId,
        (generation, id): (Generation, MessageId),
        nonce: &[u8; NONCE_LEN],
        buffer: &mut [u8],
    ) -> Result<[u8; TAG_LEN], Malformed> {
        let aad = aad(&self.scope, checkpoint, seat, generation, id);
        Cipher::new(self.suite, &self.message_key(generation, seat)).seal(nonce, &aad, buffer)
    }

    /// Decrypts a message of `seat` into `plaintext`. Returns whether it is intact.
    #[must_use]
    pub fn open(
        &self,
        checkpoint: FactId,
        seat: SeatId,
        sealed: &Sealed<'_>,
        plaintext: &mut Vec<u8>,
    ) -> bool {
        let key = self.message_key(sealed.generation, seat);
        open((self.suite, &key), &self.scope, (checkpoint, seat), sealed, plaintext)
    }
}

/// HKDF-SHA-256 with the label as salt.
pub(crate) fn expand(secret: &Secret, label: &str, info: &[&[u8]]) -> Secret {
    let hkdf = Hkdf::<Sha256>::new(Some(label.as_bytes()), secret.expose());
    // HKDF fails only for more than 8,160 bytes of output.
    Secret::filled(|key| hkdf.expand_multi_info(info, key).unwrap_or_default())
}

pub(crate) fn scope(group: GroupId, channel: ChannelId, at: Epoch) -> [u8; 72] {
    let mut scope = [0; 72];
    concat(&mut scope, &[group.as_bytes(), channel.as_bytes(), &at.0.to_be_bytes()]);
    scope
}

/// Decrypts a message with its own key into `plaintext`. Returns whether it is intact.
#[inline]
pub(crate) fn open(
    (suite, key): (Suite, &[u8; 32]),
    scope: &[u8; 72],
    (checkpoint, seat): (FactId, SeatId),
    sealed: &Sealed<'_>,
    plaintext: &mut Vec<u8>,
) -> bool {
    plaintext.clear();
    plaintext.extend_from_slice(sealed.ciphertext);
    let aad = aad(scope, checkpoint, seat, sealed.generation, sealed.id);
    Cipher::new(suite, key).open(sealed.nonce, &aad, plaintext, sealed.tag)
}

#[inline]
fn aad(
    scope: &[u8; 72],
    checkpoint: FactId,
    seat: SeatId,
    at: Generation,
    id: MessageId,
) -> [u8; 160] {
    let mut aad = [0; 160];
    concat(
        &mut aad,
        &[scope, &at.0.to_be_bytes(), seat.as_bytes(), checkpoint.as_bytes(), id.as_bytes()],
    );
    aad
}

#[inline]
fn concat(out: &mut [u8], parts: &[&[u8]]) {
    let mut at = 0;
    for part in parts {
        out[at..at + part.len()].copy_from_slice(part);
        at += part.len();
    }
}
