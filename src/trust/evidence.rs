//! Making each kind of endorsement.

use std::path::PathBuf;
use std::time::SystemTime;

use ampoule_ascp::{Endorsement, Evidence, timestamp_request, timestamp_token};
use ampoule_jose::{Object, base64url};
use ampoule_journal::Secret;

use super::signing::{read_certificates, sign};
use crate::engine::{Subject, private_key};
use crate::link::Issuer;
use crate::shell::{Fetcher, files, system_rng};
use crate::{Error, ErrorKind, KitFile, Login, Result};

/// The longest file with a time-stamp token.
const MAX_TOKEN_LEN: u64 = 64 * 1024;

/// Evidence about a key. What an endorser signs is [its JWK](crate::Trust::jwk), or its fingerprint.
#[derive(Clone)]
#[non_exhaustive]
pub enum Endorsing {
    /// `jws-x5c`: a signature by the holder of the first certificate in this PEM file.
    X509(Signed, PathBuf),
    /// `jws-kid`: what another member, or the root, has [vouched](crate::Directory::vouch).
    Vouched(String),
    /// `did-jws`: a signature by this `did:key`, `did:jwk` or `did:web`, which may name its key after `#`.
    Did(Signed, String),
    /// `oidc-icb`: a login at an OpenID provider that vouches for this member's name as an e-mail address.
    #[non_exhaustive]
    Login {
        /// The provider's issuer URL.
        issuer: String,
        /// The id of a public client there.
        client: String,
        /// How to log in.
        login: Login,
        /// The member's kit, whose key signs the claim.
        kit: KitFile,
    },
    /// `tsa-rfc3161`: proof that the key existed by some time.
    Timestamp(Stamp),
}

impl Endorsing {
    /// Makes a [`Login`](Self::Login).
    pub fn login(
        issuer: impl Into<String>,
        client: impl Into<String>,
        login: Login,
        kit: KitFile,
    ) -> Self {
        Self::Login { issuer: issuer.into(), client: client.into(), login, kit }
    }
}

/// Where an endorser's signature comes from.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Signed {
    /// A compact JWS that was made elsewhere.
    Jws(String),
    /// It is made with the private key in this file, in PEM or as a JWK.
    Key(PathBuf),
}

/// Where a time-stamp comes from.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Stamp {
    /// The authority at this URL.
    Authority(String),
    /// This file, with an authority's response or its token in DER.
    File(PathBuf),
}

impl Endorsing {
    pub(super) async fn make(
        &self,
        subject: &Subject,
        authority: Option<&str>,
    ) -> Result<Endorsement> {
        let jwk = subject.key.to_jwk().to_string();
        let evidence = match self {
            Self::X509(signed, chain) => {
                let chain = read_certificates(chain)?.iter().map(|der| der.to_vec()).collect();
                Evidence::X509(signed.jws(Object::new(), &jwk)?, chain)
            }
            Self::Vouched(jws) => Evidence::Kid(unwrapped(jws)),
            Self::Did(signed, url) => {
                let (url, header) = (url.trim(), Object::new());
                let (did, header) = match url.split_once('#') {
                    Some((did, _)) => (did, header.with("kid", url)),
                    None => (url, header),
                };
                Evidence::Did(did.to_owned(), signed.jws(header, &jwk)?)
            }
            Self::Login { issuer, client, login, kit } => {
                let key = private_key(&kit.unlock().await?.1);
                let name = subject.name.as_ref().filter(|_| key.public() == subject.key).ok_or_else(|| {
                    ErrorKind::BadKit.because("the kit's key is not the one to endorse; give your own kit, in your own home")
                })?;
                let issuer = Issuer {
                    url: issuer.trim().to_owned(),
                    client: client.trim().to_owned(),
                    options: Default::default(),
                };
                let challenge = base64url::encode(Secret::generate(&mut *system_rng()).expose());
                Evidence::Claim(login.claim(&issuer, name, &key, &challenge).await?, None)
            }
            Self::Timestamp(stamp) => Evidence::Timestamp(stamp.token(&jwk).await?),
        };
        let stamp = match (authority, &evidence) {
            (None, _) => None,
            (
                Some(url),
                Evidence::X509(signed, _)
                | Evidence::Kid(signed)
                | Evidence::Did(_, signed)
                | Evidence::Claim(signed, _),
            ) => Some(Stamp::Authority(url.to_owned()).token(signed).await?),
            _ => {
                return Err(ErrorKind::InvalidInput
                    .because("a time-stamp takes no second one; leave that out"));
            }
        };
        let endorsement = Endorsement::new(&subject.key, evidence, SystemTime::now().into());
        Ok(stamp.iter().fold(endorsement, |endorsement, token| endorsement.stamped(token)))
    }
}

impl Signed {
    fn jws(&self, header: Object, payload: &str) -> Result<String> {
        match self {
            Self::Jws(jws) => Ok(unwrapped(jws)),
            Self::Key(path) => sign(header, payload.as_bytes(), path),
        }
    }
}

impl Stamp {
    async fn token(&self, data: &str) -> Result<Vec<u8>> {
        let der = match self {
            Self::Authority(url) => {
                let request = timestamp_request(data.as_bytes());
                let answer =
                    Fetcher::OPEN.post(url.trim(), "application/timestamp-query", request).await;
                answer.map_err(|why| {
                    ErrorKind::Unreachable.because(format!("{why}; check the URL, and try again"))
                })?
            }
            Self::File(path) => files::read_secret(path, MAX_TOKEN_LEN)
                .map_err(|why| Error::file("read", path, why))?
                .to_vec(),
        };
        timestamp_token(&der).map(<[u8]>::to_vec).ok_or_else(|| {
            ErrorKind::InvalidInput.because("that is no time-stamp token, nor a response that grants one; ask the authority again")
        })
    }
}

/// A JWS without the line breaks that mail has put into it.
fn unwrapped(jws: &str) -> String {
    jws.split_whitespace().collect()
}
