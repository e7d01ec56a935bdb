//! One Web Push message: its encrypted body (RFC 8291), and the header that names its sender (RFC 8292).

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use aes_gcm::aead::Aead;
use aes_gcm::{Aes128Gcm, KeyInit};
use ampoule_jose::{Jws, Object, PrivateKey, base64url};
use hkdf::Hkdf;
use sha2::Sha256;

use crate::PushSubscription;

/// The record size that the header states. The body is one record.
const RECORD_LEN: u32 = 4096;

/// The byte that ends the text of the last record.
const LAST_RECORD: u8 = 2;

/// How long a token lasts. Push services take at most a day.
const TOKEN_LIFETIME: Duration = Duration::from_secs(12 * 60 * 60);

/// Encrypts `text` in the coding `aes128gcm`, under a P-256 key and a salt that are new for each message.
pub(super) fn encrypt(
    text: &[u8],
    to: &PushSubscription,
    key: &PrivateKey,
    salt: [u8; 16],
) -> Option<Vec<u8>> {
    let ((theirs, auth), own) = (to.keys(), key.public().to_bytes());
    let (secret, public) = (
        p256::SecretKey::from_slice(&key.expose()).ok()?,
        p256::PublicKey::from_sec1_bytes(theirs).ok()?,
    );
    let shared = p256::ecdh::diffie_hellman(secret.to_nonzero_scalar(), public.as_affine());
    let (mut material, mut content_key, mut nonce) = ([0; 32], [0; 16], [0; 12]);
    let info = [b"WebPush: info\0", theirs, &own];
    Hkdf::<Sha256>::new(Some(auth), shared.raw_secret_bytes())
        .expand_multi_info(&info, &mut material)
        .ok()?;
    let content = Hkdf::<Sha256>::new(Some(&salt), &material);
    content.expand(b"Content-Encoding: aes128gcm\0", &mut content_key).ok()?;
    content.expand(b"Content-Encoding: nonce\0", &mut nonce).ok()?;
    let sealed = Aes128Gcm::new(&content_key.into())
        .encrypt(&nonce.into(), &[text, &[LAST_RECORD]].concat()[..])
        .ok()?;
    Some([&salt[..], &RECORD_LEN.to_be_bytes(), &[own.len() as u8], &own, &sealed].concat())
}

/// The value of `Authorization` for the push service at `origin`.
pub(super) fn authorization(
    origin: &str,
    contact: &str,
    key: &PrivateKey,
    now: SystemTime,
) -> String {
    let expires = (now + TOKEN_LIFETIME).duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
    let claims = serde_json::json!({"aud": origin, "exp": expires, "sub": contact});
    let token = Jws::sign(Object::new().with("typ", "JWT"), claims.to_string().as_bytes(), key);
    format!("vapid t={token}, k={}", base64url::encode(key.public().to_bytes()))
}

#[cfg(test)]
mod tests {
    use ampoule_jose::Curve;

    use super::*;

    #[test]
    fn the_example_of_rfc_8291_gives_its_body() {
        let bytes = |text| base64url::decode(text).unwrap();
        let theirs = "BCVxsr7N_eNgVRqvHtD0zTZsEc6-VV-JvLexhqUzORcxaOzi6-AYWXvTBHm4bjyPjs7Vd8pZGH6SRpkNtoIAiw4";
        let to =
            PushSubscription::new("https://push.example.net/a", theirs, "BTBZMqHH6r4Tts7J_aSIgg")
                .unwrap();
        let key = PrivateKey::from_bytes(
            Curve::P256,
            &bytes("yfWPiYE-n46HLnH0KqZOF1fJJU3MYrct3AELtAQ-oRw"),
        )
        .unwrap();
        let salt = bytes("DGv6ra1nlYgDCS1FRnbzlw").try_into().unwrap();
        assert_eq!(
            base64url::encode(
                encrypt(b"When I grow up, I want to be a watermelon", &to, &key, salt).unwrap()
            ),
            "DGv6ra1nlYgDCS1FRnbzlwAAEABBBP4z9KsN6nGRTbVYI_c7VJSPQTBtkgcy27mlmlMoZIIgDll6e3vCYLocInmYWAmS6TlzAC8wEqKK6PBru3jl7A_y\
             l95bQpu6cVPTpK4Mqgkf1CXztLVBSt2Ks3oZwbuwXPXLWyouBWLVWGNWQexSgSxsj_Qulcy4a-fN"
        );
    }
}
