//! The OpenID provider that a relay trusts, and fetching its keys.

use std::time::Duration;

use ampoule_ascp::KeySet;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use crate::engine::{Claimants, ClientOptions, LoginProvider, ProviderAnswers, RelayEngine};
use crate::login::Discovered;
use crate::shell::{EngineHandle, Fetcher};
use crate::{Dialect, ErrorKind, Result};

/// The pause after each fetch. It limits the rate, since anyone can cause a fetch by making a claim.
const PAUSE: Duration = Duration::from_secs(1);

/// The most that are made between two pauses. Further claims wait for the next round.
const MAX_USERINFO_REQUESTS: usize = 16;

/// An OpenID provider whose word makes a newcomer a member of the organisation.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Provider(pub(super) LoginProvider);

impl Provider {
    /// `audience` is the id of a public client there. Anyone may join who has a verified e-mail address
    /// in one of `domains`, which do not include their subdomains.
    ///
    /// The [dialect](Self::dialect) follows from the issuer's host, if that is Google's, Microsoft's or Okta's.
    pub fn new(
        issuer: &str,
        audience: &str,
        domains: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<Self> {
        let refuse = |why: &str| {
            ErrorKind::InvalidInput.because(format!("the OpenID provider is refused: {why}"))
        };
        let (issuer, audience) = (issuer.trim().to_owned(), audience.trim().to_owned());
        let dialect = match Fetcher::secure(&issuer).map_err(|why| refuse(&why))?.host_str() {
            Some("accounts.google.com") => Dialect::Google,
            Some("login.microsoftonline.com") => Dialect::Entra,
            Some(host) if host.ends_with(".okta.com") => Dialect::Okta,
            _ => Dialect::Standard,
        };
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
            let options = ClientOptions { dialect, ..ClientOptions::default() };
            Ok(Self(LoginProvider { issuer, audience, domains, options }))
        }
    }

    /// Judges tokens by this provider's rules.
    #[must_use]
    pub fn dialect(mut self, dialect: Dialect) -> Self {
        self.0.options.dialect = dialect;
        self
    }

    /// Has logins send this client secret of up to 256 bytes, as Google demands even of a native app. It is put in the link for
    /// logging in, so give only that of a client which is registered as a native app.
    pub fn client_secret(mut self, secret: &str) -> Result<Self> {
        if !(1..=256).contains(&secret.trim().len()) {
            return Err(ErrorKind::InvalidInput.because("a client secret has 1 to 256 bytes"));
        }
        self.0.options.secret = Some(secret.trim().to_owned());
        Ok(self)
    }

    /// Has the browser come back to `http://127.0.0.1:PORT/callback`, for a provider that does not allow any port.
    #[must_use]
    pub fn callback_port(mut self, port: u16) -> Self {
        self.0.options.port = port;
        self
    }
}

/// Fetches the provider's keys whenever claims wait for them. Claims that come together share a fetch.
pub(super) async fn serve_claims(
    handle: EngineHandle<RelayEngine>,
    mut changed: watch::Receiver<()>,
) {
    while changed.changed().await.is_ok() {
        if let Ok(Some(claimants)) = handle.call(|engine| Ok(engine.claimants())).await {
            let answers = ask(&claimants).await;
            // This fails only if the storage does, and the relay has logged that.
            let _ = handle.call(move |engine| engine.judge(&claimants.connections, answers)).await;
            tokio::time::sleep(PAUSE).await;
        }
    }
}

async fn ask(Claimants { provider, access_tokens, .. }: &Claimants) -> ProviderAnswers {
    let provider = match Discovered::fetch(Fetcher::OPEN, &provider.issuer).await {
        Ok(provider) => provider,
        Err(why) => return ProviderAnswers { keys: Err(why.reason), userinfo: Default::default() },
    };
    let userinfo = access_tokens.iter().take(MAX_USERINFO_REQUESTS).map(|token| async {
        (token.clone(), provider.userinfo(token).await.map_err(|why| why.reason))
    });
    let (keys, userinfo) =
        tokio::join!(provider.key_set(), futures_util::future::join_all(userinfo));
    let keys = keys.map(|json| KeySet::from_json(&json)).map_err(|why| why.reason);
    ProviderAnswers { keys, userinfo: userinfo.into_iter().collect() }
}
