//! Links: the one line that brings a new identity or a further device into an organisation.

use std::fmt;
use std::str::FromStr;

use ampoule_alsp::ws::Pin;
use ampoule_jose::{PrivateKey, Thumbprint, base64url};
use ampoule_journal::Secret;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::{Error, ErrorKind, Result};

const SCHEME: &str = "ampoule://";
const VERSION: u32 = 1;
const CHECKSUM_LEN: usize = 4;

/// Several times the longest link that is ever made.
const MAX_LEN: usize = 8 * 1024;

/// A one-time link. Until it is used it is a secret, so only [`Display`](fmt::Display) shows it.
#[derive(Clone, Debug)]
pub struct Link {
    pub(crate) invites: bool,
    pub(crate) identity: String,
    pub(crate) route: Route,
    pub(crate) secret: Secret,
}

/// The way to an organisation's relay, and what must be found there.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Route {
    pub(crate) url: String,
    pub(crate) tls: Pin,
    pub(crate) root: Thumbprint,
}

impl Link {
    /// Whether it makes a new identity, and so needs a kit. Otherwise it links a further device.
    pub fn is_invite(&self) -> bool {
        self.invites
    }

    /// Whom it is for.
    pub fn identity(&self) -> &str {
        &self.identity
    }

    /// The key by which its holder is known to the relay.
    pub(crate) fn key(&self) -> PrivateKey {
        PrivateKey::ed25519(self.secret.derive("ampoule 1 link key").expose())
    }

    fn sort(invites: bool) -> &'static str {
        if invites { "invite" } else { "device" }
    }
}

impl fmt::Display for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let body = rmp_serde::to_vec(&(&self.identity, &self.route, &self.secret));
        let mut body = Zeroizing::new(body.map_err(|_| fmt::Error)?);
        let checksum = checksum(self.invites, &body);
        body.extend(checksum);
        write!(f, "{SCHEME}{}/{VERSION}/{}", Self::sort(self.invites), base64url::encode(&*body))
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
        let sort = parts.next();
        let invites = [true, false].into_iter().find(|invites| sort == Some(Self::sort(*invites)));
        match parts.next().and_then(|version| version.parse().ok()) {
            Some(VERSION) => {}
            Some(version) if version > VERSION => return Err(Error::newer("link", version)),
            _ => return Err(damaged()),
        }
        let mut read = || {
            let (invites, bytes) = (invites?, Zeroizing::new(base64url::decode(parts.next()?)?));
            let (body, sum) = bytes.split_last_chunk()?;
            (checksum(invites, body) == *sum).then_some(())?;
            let (identity, route, secret) = rmp_serde::from_slice::<(String, _, _)>(body).ok()?;
            let identity = crate::name::checked("an identity's", &identity).ok()?;
            Some(Self { invites, identity, route, secret })
        };
        read().ok_or_else(damaged)
    }
}

fn checksum(invites: bool, body: &[u8]) -> [u8; CHECKSUM_LEN] {
    let hash = blake3::Hasher::new().update(&[invites.into()]).update(body).finalize();
    std::array::from_fn(|at| hash.as_bytes()[at])
}
