//! The keys of `did:key`, `did:jwk` and `did:web`.

use ampoule_jose::{Curve, Error, Jws, Object, PublicKey, base64url};
use serde_json::Value;

use super::{Doubt, indeterminate, invalid};
use crate::trust::DID_WEB;
use crate::trust::foreign::ForeignKey;

/// The multicodec prefixes of public keys.
const CODECS: [([u8; 2], Curve); 3] =
    [([0xed, 0x01], Curve::Ed25519), ([0x80, 0x24], Curve::P256), ([0x81, 0x24], Curve::P384)];

/// Limits the input, since decoding base58 takes quadratic time. No key in `CODECS` is half this long.
const MAX_MULTIBASE_LEN: usize = 160;

/// The most verification methods of a document that are looked at.
const MAX_METHODS: usize = 64;

/// Where the document of a `did:web` is.
pub fn web_url(did: &str) -> Option<String> {
    let is_plain = |part: &str| {
        !part.trim_matches('.').is_empty()
            && part.chars().all(|c| c.is_ascii_alphanumeric() || "._-%".contains(c))
    };
    let parts: Vec<_> = did.strip_prefix(DID_WEB)?.split(':').collect();
    let (host, path) = parts.split_first().filter(|_| parts.iter().copied().all(is_plain))?;
    let host = Some(host.replace("%3A", ":").replace("%3a", ":")).filter(|it| !it.contains('%'))?;
    let path = if path.is_empty() { ".well-known".to_owned() } else { path.join("/") };
    Some(format!("https://{host}/{path}/did.json"))
}

/// The payload, if a key with which `did` may assert has signed it.
pub(super) fn verify<'j>(
    did: &str,
    document: Option<&Object>,
    jws: &'j Jws<'_>,
) -> Result<&'j [u8], Doubt> {
    let kid = jws.header().text("kid").map(|kid| absolute(did, kid));
    if kid.as_ref().is_some_and(|kid| kid.split('#').next() != Some(did)) {
        return Err(invalid("its `kid` is another DID's"));
    }
    let keys = if let Some(multibase) = did.strip_prefix("did:key:") {
        vec![from_multibase(multibase)]
    } else if let Some(encoded) = did.strip_prefix("did:jwk:") {
        let jwk = Object::parse(&base64url::decode(encoded).unwrap_or_default());
        let signs = jwk.and_then(|jwk| match jwk.text("use") {
            Some("enc") => Err(Error::WrongAlgorithm),
            _ => ForeignKey::from_jwk(&jwk),
        });
        vec![signs]
    } else if let Some(document) = document {
        if document.text("id") != Some(did) {
            return Err(invalid("the document is another DID's"));
        }
        assertion_keys(did, document, kid.as_deref().filter(|kid| *kid != did))
    } else {
        return Err(indeterminate("its DID method is not supported"));
    };
    let mut outcome = Err(invalid("the DID has no such key for assertions"));
    for key in keys {
        outcome = outcome.or_else(|_| Ok(key?.verify(jws)?));
    }
    outcome
}

fn assertion_keys(
    did: &str,
    document: &Object,
    kid: Option<&str>,
) -> Vec<Result<ForeignKey, Error>> {
    let id = |method: &Object| method.text("id").map(|id| absolute(did, id));
    let listed = document.get("assertionMethod").and_then(Value::as_array).into_iter().flatten();
    let named: Vec<_> =
        listed.take(MAX_METHODS).filter_map(|it| Some(absolute(did, it.as_str()?))).collect();
    let referred = document
        .objects("verificationMethod")
        .filter(|it| id(it).is_some_and(|id| named.contains(&id)));
    let methods = document.objects("assertionMethod").chain(referred).take(MAX_METHODS);
    let key =
        |method: Object| match (method.object("publicKeyJwk"), method.text("publicKeyMultibase")) {
            (Some(jwk), _) => ForeignKey::from_jwk(&jwk),
            (None, multibase) => from_multibase(multibase.unwrap_or_default()),
        };
    methods.filter(|method| kid.is_none() || id(method).as_deref() == kid).map(key).collect()
}

fn from_multibase(text: &str) -> Result<ForeignKey, Error> {
    let unsupported = Error::Unsupported("key type");
    let base58 =
        text.strip_prefix('z').filter(|it| it.len() <= MAX_MULTIBASE_LEN).ok_or(unsupported)?;
    let bytes = bs58::decode(base58).into_vec().map_err(|_| Error::Malformed("key"))?;
    let (codec, curve) =
        CODECS.into_iter().find(|(codec, _)| bytes.starts_with(codec)).ok_or(unsupported)?;
    PublicKey::from_bytes(curve, &bytes[codec.len()..]).map(ForeignKey::Curve)
}

fn absolute(did: &str, id: &str) -> String {
    if id.starts_with('#') { [did, id].concat() } else { id.to_owned() }
}
