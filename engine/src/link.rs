//! Links: the one line that brings a new identity, a further device or a mirror into an organisation.

use std::fmt;
use std::str::FromStr;

use ampoule_alsp::ws::{Address, Pin};
use ampoule_jose::{PrivateKey, Thumbprint, base64url};
use ampoule_journal::Secret;
use rand_core::CryptoRng;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::{ClientOptions, Error, ErrorKind, Result};

const SCHEME: &str = "ampoule://";
const VERSION: u32 = 1;
/// That of a device link whose keys include an X-Wing key. It has the same layout, and keeps the first release out.
pub(crate) const POST_QUANTUM_VERSION: u32 = 2;
const CHECKSUM_LEN: usize = 4;

/// Twice the longest link that is ever made.
const MAX_LEN: usize = 8 * 1024;

/// A link. Unless it is for logging in, it works once and is a secret until then, so only
/// [`Display`](fmt::Display) shows it.
#[derive(Clone, Debug)]
pub struct Link {
    #[doc(hidden)]
    pub sort: Sort,
    #[doc(hidden)]
    pub identity: String,
    #[doc(hidden)]
    pub route: Route,
    pub(crate) secret: Secret,
    pub(crate) version: u32,
    /// Who vouches in place of the secret, if this is a link for logging in.
    #[doc(hidden)]
    pub provider: Option<Issuer>,
}

/// An OpenID provider, and the public client that one logs in as.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Issuer {
    /// The URL of the provider.
    pub url: String,
    /// The id of the client.
    pub client: String,
    /// They are left out if there are none, so that the first release can read the link.
    #[serde(default, skip_serializing_if = "ClientOptions::is_default")]
    pub options: ClientOptions,
}

/// What a link makes. The number goes into its checksum.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sort {
    /// A further device of a member.
    Device = 0,
    /// A new identity, by a secret.
    Invite = 1,
    /// A mirror of the relay.
    Mirror = 2,
    /// A new identity, by logging in.
    Login = 3,
    /// New keys for an identity that has joined.
    Replace = 4,
}

/// A relay's addresses, and the TLS key to pin there.
pub type Addresses = (Vec<String>, Option<Pin>);

/// The way to an organisation's relay, and what must be found there.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Route {
    /// They all lead to one store, and are tried in this order.
    pub urls: Vec<String>,
    /// None if only the system's roots vouch for its certificate.
    pub tls: Option<Pin>,
    pub(crate) root: Thumbprint,
    /// What the directory announces, which is tried after the above. It is in no link and no kit.
    #[serde(skip)]
    pub announced: Option<Addresses>,
}

impl Link {
    /// Whether it makes a new identity or gives one new keys, and so needs a new kit.
    pub fn is_invite(&self) -> bool {
        matches!(self.sort, Sort::Invite | Sort::Login | Sort::Replace)
    }

    /// Whether it is for anyone who logs in at the organisation's provider.
    pub fn is_login(&self) -> bool {
        self.sort == Sort::Login
    }

    /// Whom it is for. That is empty if it is for logging in.
    pub fn identity(&self) -> &str {
        &self.identity
    }

    pub(crate) fn new(sort: Sort, identity: String, route: Route, rng: &mut dyn CryptoRng) -> Self {
        Self {
            sort,
            identity,
            route,
            secret: Secret::generate(rng),
            version: VERSION,
            provider: None,
        }
    }

    /// The key by which its holder is known to the relay.
    pub(crate) fn key(&self) -> PrivateKey {
        PrivateKey::ed25519(self.secret.derive("ampoule 1 link key").expose())
    }
}

impl Route {
    /// The most addresses.
    pub const MAX_URLS: usize = 8;
    const MAX_URL_LEN: usize = 320;

    /// Each address to try with the key to pin there: its own first, and then those that are only announced.
    pub fn endpoints(&self) -> Vec<(String, Option<Pin>)> {
        let mut endpoints: Vec<_> = self.urls.iter().map(|url| (url.clone(), self.tls)).collect();
        if let Some((urls, tls)) = &self.announced {
            let further = urls.iter().filter(|url| *tls != self.tls || !self.urls.contains(url));
            endpoints.extend(further.map(|url| (url.clone(), *tls)));
        }
        endpoints
    }

    /// Whether both lead to one organisation, by whichever addresses.
    pub fn is_of_same_organisation(&self, other: &Self) -> bool {
        self.root == other.root
    }

    /// Addresses as they were typed, in their usual form.
    pub fn checked_urls(urls: &[String]) -> Result<Vec<String>> {
        if !(1..=Self::MAX_URLS).contains(&urls.len())
            || urls.iter().any(|url| url.len() > Self::MAX_URL_LEN)
        {
            return Err(
                ErrorKind::InvalidInput.because("give 1 to 8 addresses of at most 320 bytes")
            );
        }
        urls.iter().map(|url| Ok(address(url)?.to_string())).collect()
    }
}

/// Parses the address of a relay or a device.
pub fn address(url: &str) -> Result<Address> {
    url.parse().map_err(|why| {
        let shown = crate::name::printable(url);
        ErrorKind::InvalidInput
            .because(format!("`{shown}` is not an address: {why}"))
            .about(url)
            .caused_by(why)
    })
}

impl Sort {
    fn name(self) -> &'static str {
        match self {
            Self::Device => "device",
            Self::Invite => "invite",
            Self::Mirror => "mirror",
            Self::Login => "login",
            Self::Replace => "replace",
        }
    }
}

impl fmt::Display for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let body = match &self.provider {
            Some(provider) => rmp_serde::to_vec(&(provider, &self.route)),
            None => rmp_serde::to_vec(&(&self.identity, &self.route, &self.secret)),
        };
        let mut body = Zeroizing::new(body.map_err(|_| fmt::Error)?);
        let checksum = checksum(self.sort, &body);
        body.extend(checksum);
        write!(f, "{SCHEME}{}/{}/{}", self.sort.name(), self.version, base64url::encode(&*body))
    }
}

impl FromStr for Link {
    type Err = Error;

    /// Ignores what mail and chat put around and into a link: spaces, line breaks, quotes, brackets.
    fn from_str(text: &str) -> Result<Self> {
        let bad = |why| ErrorKind::BadLink.because(format!("{why}; copy the whole link again"));
        let foreign = || bad("that is not an Ampoule link, which starts with `ampoule://`");
        let damaged = || bad("the link is damaged or cut short");
        let text = Some(text).filter(|text| text.len() <= MAX_LEN).ok_or_else(foreign)?;
        let text = Zeroizing::new(text.split_whitespace().collect::<String>());
        let text = text.trim_matches(|c: char| !c.is_ascii_alphanumeric() && !"-_".contains(c));

        let mut parts = text.strip_prefix(SCHEME).ok_or_else(foreign)?.splitn(3, '/');
        let (named, sorts) =
            (parts.next(), [Sort::Device, Sort::Invite, Sort::Mirror, Sort::Login, Sort::Replace]);
        let sort = sorts.into_iter().find(|sort| named == Some(sort.name()));
        let latest = if sort == Some(Sort::Device) { POST_QUANTUM_VERSION } else { VERSION };
        let version = match parts.next().and_then(|version| version.parse().ok()) {
            Some(version) if version > latest => return Err(Error::newer("link", version)),
            Some(version @ VERSION..) => version,
            _ => return Err(damaged()),
        };
        let mut read = || {
            let (sort, bytes) = (sort?, Zeroizing::new(base64url::decode(parts.next()?)?));
            let (body, sum) = bytes.split_last_chunk()?;
            (checksum(sort, body) == *sum).then_some(())?;
            if sort == Sort::Login {
                let (provider, route) = rmp_serde::from_slice(body).ok()?;
                let (identity, secret) = (String::new(), Secret::filled(|_| ()));
                return Some(Self {
                    sort,
                    identity,
                    route,
                    secret,
                    version,
                    provider: Some(provider),
                });
            }
            let (identity, route, secret) = rmp_serde::from_slice::<(String, _, _)>(body).ok()?;
            let identity = crate::name::checked("an identity's", &identity).ok()?;
            Some(Self { sort, identity, route, secret, version, provider: None })
        };
        read().ok_or_else(damaged)
    }
}

fn checksum(sort: Sort, body: &[u8]) -> [u8; CHECKSUM_LEN] {
    let hash = blake3::Hasher::new().update(&[sort as u8]).update(body).finalize();
    std::array::from_fn(|at| hash.as_bytes()[at])
}
