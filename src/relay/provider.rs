//! The OpenID provider that a relay trusts, and fetching its keys.

use std::time::Duration;

use ampoule_ascp::KeySet;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use crate::engine::{LoginProvider, RelayEngine};
use crate::login::Discovered;
use crate::shell::{EngineHandle, Fetcher};
use crate::{ErrorKind, Result};

/// The pause after each fetch. It limits the rate, since anyone can cause a fetch by making a claim.
const PAUSE: Duration = Duration::from_secs(1);

/// An OpenID provider whose word makes a newcomer a member of the organisation.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Provider(pub(super) LoginProvider);

impl Provider {
    /// `audience` is the id of a public client there. Anyone may join who has a verified e-mail address
    /// in one of `domains`, which do not include their subdomains.
    pub fn new(
        issuer: &str,
        audience: &str,
        domains: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<Self> {
        let refuse = |why: &str| {
            ErrorKind::InvalidInput.because(format!("the OpenID provider is refused: {why}"))
        };
        let (issuer, audience) = (issuer.trim().to_owned(), audience.trim().to_owned());
        Fetcher::secure(&issuer).map_err(|why| refuse(&why))?;
        let domain = |text: &str| text.trim().trim_start_matches('@').to_ascii_lowercase();
        let domains: Vec<_> = domains.into_iter().map(|text| domain(text.as_ref())).collect();
        let is_domain = |it: &String| {
            !it.is_empty() && it.bytes().all(|c| c.is_ascii_alphanumeric() || b".-".contains(&c))
        };
        if audience.is_empty() || issuer.len() + audience.len() > 1024 {
            Err(refuse("give its client id, which has at most 1 KiB with the issuer"))
        } else if domains.is_empty() || !domains.iter().all(is_domain) {
            Err(refuse("give one or more domains, such as example.org"))
        } else {
            Ok(Self(LoginProvider { issuer, audience, domains }))
        }
    }
}

/// Fetches the provider's keys whenever claims wait for them. Claims that come together share a fetch.
pub(super) async fn serve_claims(
    handle: EngineHandle<RelayEngine>,
    mut changed: watch::Receiver<()>,
) {
    while changed.changed().await.is_ok() {
        if let Ok(Some((claimants, provider))) = handle.call(|engine| Ok(engine.claimants())).await
        {
            let keys =
                Discovered::keys(Fetcher::OPEN, &provider.issuer).await.map_err(|why| why.reason);
            let keys = keys.map(|json| KeySet::from_json(&json));
            // This fails only if the storage does, and the relay has logged that.
            let _ = handle.call(move |engine| engine.judge(&claimants, keys)).await;
            tokio::time::sleep(PAUSE).await;
        }
    }
}
