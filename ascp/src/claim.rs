//! The IdentityClaimBundle, by which a newcomer ties a key to a name, and the token inside it.

use ampoule_jose::{Jws, KeyPackage, Object, PrivateKey, PublicKey};

use crate::{Time, fold};

/// How far the times in a bundle, and in its token, may be from the verifier's clock.
const SKEW_SECONDS: i64 = 300;

/// The least that a provider may keep of a nonce that it shortens.
const MIN_NONCE_PREFIX: usize = 88;

/// A bundle whose signatures, nonce and times are sound. Its token is not checked yet.
#[derive(Clone, Debug)]
pub struct Claim {
    token: String,
    /// The signature of the key package, which the token must carry as its nonce.
    binding: String,
}

/// What a token must say.
#[derive(Clone, Copy, Debug)]
pub struct Token<'a> {
    /// Its `iss`.
    pub issuer: &'a str,
    /// Its `aud`.
    pub audience: &'a str,
    /// The identity it names.
    pub subject: &'a str,
}

/// Why a bundle is refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ClaimError {
    /// A part of it is not a sound JOSE object.
    #[error("the identity claim is refused: {0}")]
    Jose(#[from] ampoule_jose::Error),
    /// It is for another key than the session's.
    #[error("the identity claim is for another key than the session's")]
    OtherKey,
    /// It answers another challenge.
    #[error("the identity claim answers another challenge")]
    OtherChallenge,
    /// It was not made just now.
    #[error("the identity claim is more than five minutes off; check the clock")]
    Stale,
    /// The claim of its token that is named is missing or wrong.
    #[error("the token's `{0}` is missing or wrong")]
    Token(&'static str),
    /// Its token has expired, or is not valid yet.
    #[error("the token has expired or is not valid yet")]
    Expired,
}

impl Claim {
    /// Answers `challenge`. `token` is given the nonce that the token must carry.
    pub fn make(
        key: &PrivateKey,
        challenge: &str,
        now: Time,
        token: impl FnOnce(&str) -> String,
    ) -> String {
        let package = KeyPackage::sign(key, challenge, &now.to_string());
        let token = token(package.rsplit('.').next().unwrap_or_default());
        let bundle = Object::new().with("v", 1).with("ts", now.to_string());
        let bundle = bundle.with("signed_key_package", package).with("id_token", token);
        Jws::sign(Object::new(), bundle.to_string().as_bytes(), key)
    }

    /// Checks that `bundle` is the answer of `session_key` to `challenge`.
    pub fn open(
        bundle: &str,
        session_key: &PublicKey,
        challenge: &str,
        now: Time,
    ) -> Result<Self, ClaimError> {
        let missing = ampoule_jose::Error::Malformed;
        let bundle = Object::parse(Jws::parse(bundle)?.verify(session_key)?)?;
        bundle.number("v").filter(|version| *version == 1).ok_or(missing("version"))?;
        let compact = bundle.text("signed_key_package").ok_or(missing("key package"))?;
        let package = KeyPackage::open(compact)?;
        let fresh = |time: Option<&str>| {
            time.and_then(Time::parse)
                .is_some_and(|t| (t.millis() - now.millis()).abs() <= SKEW_SECONDS * 1000)
        };
        if package.key != *session_key {
            Err(ClaimError::OtherKey)
        } else if package.nonce.as_deref() != Some(challenge) {
            Err(ClaimError::OtherChallenge)
        } else if !fresh(bundle.text("ts")) || !fresh(package.timestamp.as_deref()) {
            Err(ClaimError::Stale)
        } else {
            let token = bundle.text("id_token").ok_or(missing("token"))?.to_owned();
            Ok(Self { token, binding: Jws::parse(compact)?.signature_segment().to_owned() })
        }
    }

    /// The `kid` of its token, which says what key to check that with.
    pub fn token_kid(&self) -> Option<String> {
        Jws::parse(&self.token).ok()?.header().text("kid").map(str::to_owned)
    }

    /// Checks that `key` signed its token, for this bundle, and that the token says `expected`.
    pub fn check_token(
        &self,
        key: &PublicKey,
        expected: Token<'_>,
        now: Time,
    ) -> Result<(), ClaimError> {
        let claims = Object::parse(Jws::parse(&self.token)?.verify(key)?)?;
        let require = |name, holds: bool| if holds { Ok(()) } else { Err(ClaimError::Token(name)) };
        let audiences = claims
            .get("aud")
            .map(|aud| aud.as_array().map_or(std::slice::from_ref(aud), Vec::as_slice));
        let binds = |nonce: &str| {
            self.binding.starts_with(nonce)
                && nonce.len() >= MIN_NONCE_PREFIX.min(self.binding.len())
        };
        require("iss", claims.text("iss") == Some(expected.issuer))?;
        require(
            "aud",
            audiences.is_some_and(|all| all.iter().any(|aud| aud == expected.audience)),
        )?;
        require("nonce", claims.text("nonce").is_some_and(binds))?;
        require("sub", claims.text("sub").is_some_and(|sub| fold(sub) == fold(expected.subject)))?;

        let seconds = |name| {
            claims.get(name).map(|at| at.as_f64().ok_or(ClaimError::Token(name))).transpose()
        };
        let (now, expires) =
            (now.millis() / 1000, seconds("exp")?.ok_or(ClaimError::Token("exp"))?);
        let early = seconds("nbf")?.is_some_and(|from| from > (now + SKEW_SECONDS) as f64);
        if early || expires <= now as f64 { Err(ClaimError::Expired) } else { Ok(()) }
    }
}

impl Token<'_> {
    /// Signs a token that lasts five minutes. Its `kid` is the thumbprint of `key`.
    pub fn sign(self, nonce: &str, key: &PrivateKey, now: Time) -> String {
        let claims = Object::new().with("iss", self.issuer).with("aud", self.audience);
        let claims = claims.with("sub", self.subject).with("nonce", nonce);
        let claims = claims.with("exp", now.millis() / 1000 + SKEW_SECONDS);
        let header =
            Object::new().with("typ", "JWT").with("kid", key.public().thumbprint().to_string());
        Jws::sign(header, claims.to_string().as_bytes(), key)
    }
}
