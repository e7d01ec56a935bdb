//! The IdentityClaimBundle, by which a newcomer ties a key to a name, and the token inside it.

use ampoule_jose::{Error as JoseError, Jws, KeyPackage, Object, PrivateKey, PublicKey};

use crate::{KeySet, Time, fold};

/// How far the times in a bundle, and in its token, may be from the verifier's clock.
const SKEW_SECONDS: i64 = 300;

/// A provider may shorten a nonce. This is the shortest prefix that is accepted.
const MIN_NONCE_PREFIX: usize = 88;

/// A bundle whose signatures, nonce and times are sound. Its token is not checked yet.
#[derive(Clone)]
pub struct Claim {
    token: String,
    access_token: Option<String>,
    /// The signature of the key package, which the token must carry as its nonce.
    binding: String,
}

/// The start of a bundle, which waits for its token.
#[derive(Clone, Debug)]
pub struct Claiming<'a> {
    key: &'a PrivateKey,
    package: String,
}

/// What a token must say.
#[derive(Clone, Copy, Debug)]
pub struct Token<'a> {
    /// Its `iss`.
    pub issuer: &'a str,
    /// Its `aud`.
    pub audience: &'a str,
    /// The identity it names: as `sub` if the issuer is a URN, and otherwise as a verified `email`.
    pub subject: &'a str,
}

/// The checks of a token that the verifier has made in another way, or does without.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Waivers {
    /// It may lack a `nonce`. One that it has must still be the bundle's.
    pub nonce: bool,
    /// It need not name its subject as a verified `email`.
    pub subject: bool,
}

/// Why a bundle is refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ClaimError {
    /// A part of it is not a sound JOSE object.
    #[error("the identity claim is refused: {0}")]
    Jose(#[from] JoseError),
    /// It is for another key than the session's.
    #[error("the identity claim is for another key than the session's")]
    OtherKey,
    /// It answers another challenge.
    #[error("the identity claim answers another challenge, so it is replayed")]
    OtherChallenge,
    /// It was not made just now.
    #[error("the identity claim is more than five minutes off; check the clock")]
    Stale,
    /// The issuer has no key with the `kid` of its token.
    #[error("the token is signed by a key that its issuer does not have")]
    UnknownKey,
    /// The issuer's key did not sign its token.
    #[error("the token is not signed by its issuer's key: {0}")]
    WrongKey(JoseError),
    /// Its token is from another issuer.
    #[error("the token's issuer (`iss`) is not the trusted one")]
    Issuer,
    /// Its token is for another audience.
    #[error(
        "the token's audience (`aud`, and `azp` if there are several) is not this organisation"
    )]
    Audience,
    /// Its token was made for another bundle.
    #[error("the token's `nonce` is not this claim's, so it may be replayed")]
    Nonce,
    /// Its token was made for no bundle.
    #[error("the token has no `nonce`; some providers give one only to a login in a browser")]
    NoNonce,
    /// The issuer does not vouch for the address in its token.
    #[error("the token's e-mail address is missing or unverified")]
    Unverified,
    /// Its token names somebody else.
    #[error("the token is for another identity")]
    Subject,
    /// Its token has expired, or does not say when it does.
    #[error("the token has expired, or has no `exp`")]
    Expired,
    /// Its token is not valid yet.
    #[error("the token is not valid yet (`nbf`)")]
    Early,
}

/// Leaves the token out.
impl std::fmt::Debug for Claim {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Claim").finish_non_exhaustive()
    }
}

impl Claim {
    /// Starts the answer to `challenge`.
    pub fn begin<'a>(key: &'a PrivateKey, challenge: &str, now: Time) -> Claiming<'a> {
        Claiming { key, package: KeyPackage::sign(key, challenge, &now.to_string()) }
    }

    /// Checks that `bundle` is the answer of `session_key` to `challenge`.
    pub fn open(
        bundle: &str,
        session_key: &PublicKey,
        challenge: &str,
        now: Time,
    ) -> Result<Self, ClaimError> {
        Self::read(bundle, session_key, Some(challenge), now)
    }

    /// The `iss` that the token in a bundle gives. It is only a claim.
    pub fn issuer_of(bundle: &str) -> Option<String> {
        let payload = |jws: &str| Object::parse(Jws::parse(jws).ok()?.unverified_payload()).ok();
        payload(payload(bundle)?.text("id_token")?)?.text("iss").map(str::to_owned)
    }

    /// The `kid` of its token, which says what key to check that with.
    pub fn token_kid(&self) -> Option<String> {
        Jws::parse(&self.token).ok()?.header().text("kid").map(str::to_owned)
    }

    /// Checks that one of `keys` signed its token, for this bundle, and that the token says `expected`.
    /// Returns that key.
    pub fn check_token<'k>(
        &self,
        keys: &'k KeySet,
        expected: Token<'_>,
        now: Time,
    ) -> Result<&'k Object, ClaimError> {
        self.check_token_waiving(keys, expected, Waivers::default(), now)
    }

    /// What its token says, if one of `keys` has signed that. Nothing else is checked.
    pub fn signed_claims(&self, keys: &KeySet) -> Result<Object, ClaimError> {
        self.claims(keys).map(|(_, claims)| claims)
    }

    /// The OAuth access token that came with its token, if it [has](Claiming::finish_with_access_token) one.
    pub fn access_token(&self) -> Option<&str> {
        self.access_token.as_deref()
    }

    /// Like [`check_token`](Self::check_token), without some of the checks.
    pub fn check_token_waiving<'k>(
        &self,
        keys: &'k KeySet,
        expected: Token<'_>,
        waivers: Waivers,
        now: Time,
    ) -> Result<&'k Object, ClaimError> {
        let (key, claims) = self.claims(keys)?;
        let audiences = claims
            .get("aud")
            .map_or(&[][..], |aud| aud.as_array().map_or(std::slice::from_ref(aud), Vec::as_slice));
        if claims.text("iss") != Some(expected.issuer) {
            Err(ClaimError::Issuer)
        } else if audiences.iter().all(|aud| aud != expected.audience)
            || (audiences.len() > 1 && claims.text("azp") != Some(expected.audience))
        {
            Err(ClaimError::Audience)
        } else {
            self.check_claims(&claims, expected.subject, waivers, now).map(|()| key)
        }
    }

    /// Reads a stored bundle as of `time`. Its challenge is no longer known, and so is not checked.
    #[cfg(not(target_family = "wasm"))]
    pub(crate) fn stored(bundle: &str, key: &PublicKey, time: Time) -> Result<Self, ClaimError> {
        Self::read(bundle, key, None, time)
    }

    /// Checks its token as of `time`, whatever its audience, and returns its issuer.
    #[cfg(not(target_family = "wasm"))]
    pub(crate) fn check_stored(
        &self,
        keys: &KeySet,
        subject: &str,
        time: Time,
    ) -> Result<String, ClaimError> {
        let (_, claims) = self.claims(keys)?;
        self.check_claims(&claims, subject, Waivers::default(), time)?;
        claims.text("iss").map(str::to_owned).ok_or(ClaimError::Issuer)
    }

    fn read(
        bundle: &str,
        key: &PublicKey,
        challenge: Option<&str>,
        now: Time,
    ) -> Result<Self, ClaimError> {
        let missing = JoseError::Malformed;
        let bundle = Object::parse(Jws::parse(bundle)?.verify(key)?)?;
        bundle.number("v").filter(|version| *version == 1).ok_or(missing("version"))?;
        let compact = bundle.text("signed_key_package").ok_or(missing("key package"))?;
        let package = KeyPackage::open(compact)?;
        let fresh = |time: Option<&str>| {
            time.and_then(Time::parse)
                .is_some_and(|t| (t.millis() - now.millis()).abs() <= SKEW_SECONDS * 1000)
        };
        if package.key != *key {
            Err(ClaimError::OtherKey)
        } else if challenge.is_some() && package.nonce.as_deref() != challenge {
            Err(ClaimError::OtherChallenge)
        } else if !fresh(bundle.text("ts")) || !fresh(package.timestamp.as_deref()) {
            Err(ClaimError::Stale)
        } else {
            let token = bundle.text("id_token").ok_or(missing("token"))?.to_owned();
            let access_token = bundle.text("access_token").map(str::to_owned);
            Ok(Self {
                token,
                access_token,
                binding: Jws::parse(compact)?.signature_segment().to_owned(),
            })
        }
    }

    fn claims<'k>(&self, keys: &'k KeySet) -> Result<(&'k Object, Object), ClaimError> {
        let token = Jws::parse(&self.token)?;
        let key =
            keys.signer(&token).ok_or(ClaimError::UnknownKey)?.map_err(ClaimError::WrongKey)?;
        Ok((key, Object::parse(token.unverified_payload())?))
    }

    fn check_claims(
        &self,
        claims: &Object,
        subject: &str,
        waivers: Waivers,
        now: Time,
    ) -> Result<(), ClaimError> {
        let require = |holds: bool, otherwise| if holds { Ok(()) } else { Err(otherwise) };
        let binds = |nonce: &str| {
            self.binding.starts_with(nonce)
                && nonce.len() >= MIN_NONCE_PREFIX.min(self.binding.len())
        };
        if !waivers.nonce || claims.get("nonce").is_some() {
            require(binds(claims.text("nonce").ok_or(ClaimError::NoNonce)?), ClaimError::Nonce)?;
        }
        let (now, seconds) =
            ((now.millis() / 1000) as f64, |name| claims.get(name).map(|at| at.as_f64()));
        require(seconds("exp").flatten().is_some_and(|at| at > now), ClaimError::Expired)?;
        let has_begun = |at: Option<f64>| at.is_some_and(|at| at <= now + SKEW_SECONDS as f64);
        require(seconds("nbf").is_none_or(has_begun), ClaimError::Early)?;
        let names = if waivers.subject {
            true
        } else if claims.text("iss").is_some_and(|issuer| issuer.starts_with("urn:")) {
            claims.text("sub").is_some_and(|sub| fold(sub) == fold(subject))
        } else {
            let verified = claims.get("email_verified").is_some_and(|it| *it == true);
            // Only ASCII case is ignored, since providers distinguish addresses that Unicode folding makes equal.
            let email = claims.text("email").filter(|_| verified).ok_or(ClaimError::Unverified)?;
            email.eq_ignore_ascii_case(subject.strip_prefix("mailto:").unwrap_or(subject))
        };
        require(names, ClaimError::Subject)
    }
}

impl Claiming<'_> {
    /// The `nonce` that the token must carry.
    pub fn nonce(&self) -> &str {
        self.package.rsplit('.').next().unwrap_or_default()
    }

    /// The bundle.
    pub fn finish(&self, token: &str, now: Time) -> String {
        self.sign(Object::new(), token, now)
    }

    /// The same with an access token, with which the verifier can ask the provider what the ID token leaves out. Such a
    /// bundle is a secret.
    pub fn finish_with_access_token(&self, token: &str, access_token: &str, now: Time) -> String {
        self.sign(Object::new().with("access_token", access_token), token, now)
    }

    fn sign(&self, bundle: Object, token: &str, now: Time) -> String {
        let bundle = bundle.with("v", 1).with("ts", now.to_string());
        let bundle = bundle.with("signed_key_package", &*self.package).with("id_token", token);
        Jws::sign(Object::new(), bundle.to_string().as_bytes(), self.key)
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
