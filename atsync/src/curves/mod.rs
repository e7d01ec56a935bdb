//! The libraries behind the two curves: in C where that builds, since they are faster, and in Rust for WebAssembly.

#[cfg(not(target_family = "wasm"))]
mod native;
#[cfg(any(test, target_family = "wasm"))]
mod portable;

#[cfg(not(target_family = "wasm"))]
pub(crate) use native::{K256Public, K256Secret, verify_p256};
#[cfg(target_family = "wasm")]
pub(crate) use portable::{K256Public, K256Secret, verify_p256};

#[cfg(test)]
mod tests {
    use p256::ecdsa::signature::Signer;

    use super::{native, portable};

    #[test]
    fn both_sets_of_libraries_agree() {
        let ours = portable::K256Secret::parse(&[7; 32]).unwrap();
        let theirs = native::K256Secret::parse(&ours.expose()).unwrap();
        let (point, low) = (theirs.public().compressed(), theirs.sign(b"text"));
        assert_eq!((ours.public().compressed(), ours.sign(b"text")), (point, low));

        let (r, s) = k256::ecdsa::Signature::from_slice(&low).unwrap().split_scalars();
        let high: [u8; 64] = k256::ecdsa::Signature::from_scalars(r, -s).unwrap().to_bytes().into();
        let key = portable::K256Public::parse(&point).unwrap();
        for (message, signature, expected) in [
            (b"text", low, (false, true)),
            (b"text", high, (true, true)),
            (b"next", low, (false, false)),
        ] {
            assert_eq!(key.check(message, &signature), Some(expected));
            assert_eq!(theirs.public().check(message, &signature), Some(expected));
        }

        let key = p256::ecdsa::SigningKey::from_slice(&[7; 32]).unwrap();
        for verify in [native::verify_p256, portable::verify_p256] {
            let holds = |message| verify(key.verifying_key(), message, &key.sign(b"text"));
            assert_eq!((holds(b"text"), holds(b"next")), (true, false));
        }
    }
}
