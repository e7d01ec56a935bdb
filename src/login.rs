//! OpenID Connect as a native app uses it: discovery, and a login by browser or by device code.
//!
//! The `openidconnect` crate is not used. Most of it validates ID tokens, which here the relay and each verifier do
//! offline, under ASCP's rules. For the few requests that remain it would add a second stack of cryptography.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use ampoule_alsp::ws::{Acceptor, Page};
use ampoule_ascp::Claim;
use ampoule_jose::{Object, PrivateKey, base64url};
use ampoule_journal::Secret;
use aws_lc_rs::digest::{SHA256, digest};
use reqwest::Url;

use crate::engine::RelayEngine;
use crate::link::Issuer;
use crate::shell::{Admission, FetchError, Fetcher, Listener, system_rng};
use crate::{Dialect, Error, ErrorKind, Result, name};

/// How long a person has to log in. A claim is refused five minutes after it was begun.
const TIME: Duration = Duration::from_secs(280);

/// What every login asks for. Some providers put an address in the token only if it is claimed by name.
const REQUEST: [(&str, &str); 2] =
    [("scope", "openid email"), ("claims", r#"{"id_token":{"email":null,"email_verified":null}}"#)];

/// The most connections to the port that the browser comes back to.
const MAX_CALLERS: u32 = 16;

/// How many polls in a row may fail before a login by device code does.
const MAX_FAILED_POLLS: u32 = 5;

/// How a person logs in at an OpenID provider.
#[derive(Clone)]
pub struct Login {
    device_code: bool,
    show: Arc<dyn Fn(&LoginPrompt) + Send + Sync>,
}

/// What a person has to do, within five minutes.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct LoginPrompt {
    /// The page to open.
    pub url: String,
    /// The code to enter or confirm there, if the login is by device code.
    pub code: Option<String>,
}

/// A provider's metadata.
pub(crate) struct Discovered {
    metadata: Object,
    fetcher: Fetcher,
}

impl Login {
    /// In a browser on this machine, which comes back to a port of `127.0.0.1`. `show` must not block.
    pub fn browser(show: impl Fn(&LoginPrompt) + Send + Sync + 'static) -> Self {
        Self { device_code: false, show: Arc::new(show) }
    }

    /// In a browser anywhere, with a code. `show` must not block.
    pub fn device_code(show: impl Fn(&LoginPrompt) + Send + Sync + 'static) -> Self {
        Self { device_code: true, show: Arc::new(show) }
    }

    /// The IdentityClaimBundle that ties `key` to whoever logs in.
    pub(crate) async fn claim(
        &self,
        issuer: &Issuer,
        address: &str,
        key: &PrivateKey,
        challenge: &str,
    ) -> Result<String> {
        let provider = Discovered::fetch(Fetcher::PATIENT, &issuer.url)
            .await
            .map_err(|why| unreachable(why.reason))?;
        let claiming = Claim::begin(key, challenge, SystemTime::now().into());
        // Keycloak can demand PKCE in the device flow too. Other providers ignore it there.
        let verifier = random_text();
        let challenge = base64url::encode(digest(&SHA256, verifier.as_bytes()));
        let own = [
            ("client_id", &*issuer.client),
            ("nonce", claiming.nonce()),
            ("login_hint", address),
            ("code_challenge", &challenge),
            ("code_challenge_method", "S256"),
        ];
        let mut proof = vec![("client_id", &*issuer.client), ("code_verifier", &verifier)];
        proof.extend(issuer.options.secret.as_deref().map(|secret| ("client_secret", secret)));
        let request = [&REQUEST[..], &own].concat();
        let flow = async {
            match self.device_code {
                true => self.by_device_code(&provider, &request, &proof).await,
                false => self.by_browser(&provider, issuer, &request, &proof).await,
            }
        };
        let late =
            |_| ErrorKind::Refused.because("nobody logged in within five minutes; try again");
        let answer = tokio::time::timeout(TIME, flow).await.map_err(late)??;
        let (token, now) = (member(&answer, "id_token")?, SystemTime::now().into());
        Ok(match issuer.options.dialect {
            Dialect::Okta => {
                claiming.finish_with_access_token(token, member(&answer, "access_token")?, now)
            }
            _ => claiming.finish(token, now),
        })
    }

    /// Logs in by RFC 8252, with PKCE. The provider is asked to authenticate the person again, so that a
    /// mere click on the URL enrols nobody.
    async fn by_browser(
        &self,
        provider: &Discovered,
        issuer: &Issuer,
        request: &[(&str, &str)],
        proof: &[(&str, &str)],
    ) -> Result<Object> {
        let listener = Listener::bind(&format!("127.0.0.1:{}", issuer.options.port)).await.map_err(|why| {
            let port = issuer.options.port;
            let reason = format!("the login comes back to port {port}; stop what uses that, or log in by device code");
            why.kind().because(reason).caused_by(why)
        })?;
        let back = format!("http://{}/callback", listener.address);
        let state = random_text();
        // Google knows no `login`.
        let prompt =
            if issuer.options.dialect == Dialect::Google { "select_account" } else { "login" };
        let mut url = Fetcher::secure(member(&provider.metadata, "authorization_endpoint")?)
            .map_err(unreachable)?;
        url.query_pairs_mut().extend_pairs(request).extend_pairs([
            ("response_type", "code"),
            ("redirect_uri", &back),
            ("prompt", prompt),
            ("state", &state),
        ]);

        let (sender, mut answers) = tokio::sync::mpsc::channel(1);
        let page = move |target: String| {
            let answer = parameters(&target).filter(|answer| answer.text("state") == Some(&state));
            let taken = answer.is_some_and(|answer| sender.try_send(answer).is_ok());
            std::future::ready(
                taken
                    .then(|| Page::text(200, "You can close this page, and go back to Ampoule.\n")),
            )
        };
        let admission = Admission {
            acceptor: Acceptor::cleartext(),
            total: MAX_CALLERS,
            per_address: MAX_CALLERS,
            other_protocol: None,
        };
        let _serving = listener.serve::<RelayEngine, _>(admission, None, page);
        (self.show)(&LoginPrompt { url: url.into(), code: None });
        let answer = answers.recv().await.unwrap_or_default();
        if answer.text("iss").is_some_and(|named| named != issuer.url) {
            return Err(ErrorKind::Refused
                .because("the login came back from another issuer; tell the operator"));
        }
        let grant = [
            ("grant_type", "authorization_code"),
            ("code", member(&answer, "code")?),
            ("redirect_uri", &back),
        ];
        provider.post("token_endpoint", &[&grant, proof].concat()).await
    }

    /// RFC 8628.
    async fn by_device_code(
        &self,
        provider: &Discovered,
        request: &[(&str, &str)],
        proof: &[(&str, &str)],
    ) -> Result<Object> {
        let grant = provider.post("device_authorization_endpoint", request).await?;
        let url = grant
            .text("verification_uri_complete")
            .or(grant.text("verification_url"))
            .map_or_else(|| member(&grant, "verification_uri"), Ok)?;
        let url = Fetcher::secure(url).map_err(unreachable)?.into();
        (self.show)(&LoginPrompt {
            url,
            code: Some(name::printable(member(&grant, "user_code")?)),
        });
        let fields = [
            ("grant_type", "urn:ietf:params:oauth:grant-type:device_code"),
            ("device_code", member(&grant, "device_code")?),
        ];
        let (mut interval, mut failures) = (grant.number("interval").unwrap_or(5).clamp(1, 60), 0);
        loop {
            tokio::time::sleep(Duration::from_secs(interval)).await;
            let answer = match provider.post("token_endpoint", &[&fields, proof].concat()).await {
                // The person may be halfway through, so a passing fault must not end the login.
                Err(error)
                    if error.kind() == ErrorKind::Unreachable && failures < MAX_FAILED_POLLS =>
                {
                    (failures, interval) = (failures + 1, interval + 1);
                    continue;
                }
                answer => answer?,
            };
            failures = 0;
            match answer.text("error") {
                Some("authorization_pending") => {}
                Some("slow_down") => interval += 5,
                _ => return Ok(answer),
            }
        }
    }
}

impl Discovered {
    pub(crate) async fn fetch(fetcher: Fetcher, issuer: &str) -> Result<Self, FetchError> {
        let url = format!("{}/.well-known/openid-configuration", issuer.trim_end_matches('/'));
        let metadata = fetcher.json(&url).await?;
        match metadata.text("issuer").unwrap_or_default() {
            named if named == issuer => Ok(Self { metadata, fetcher }),
            named => Err(name::printable(&format!(
                "the provider at {issuer:.200} says that its issuer is `{named:.200}`"
            ))
            .into()),
        }
    }

    /// Fetches the provider's JWK Set.
    pub(crate) async fn keys(fetcher: Fetcher, issuer: &str) -> Result<Object, FetchError> {
        Self::fetch(fetcher, issuer).await?.key_set().await
    }

    pub(crate) async fn key_set(&self) -> Result<Object, FetchError> {
        self.fetcher
            .json(self.metadata.text("jwks_uri").ok_or("the provider names no `jwks_uri`")?)
            .await
    }

    pub(crate) async fn userinfo(&self, access_token: &str) -> Result<Object, FetchError> {
        let url = self
            .metadata
            .text("userinfo_endpoint")
            .ok_or("the provider names no `userinfo_endpoint`")?;
        self.fetcher.json_as(url, Some(access_token)).await
    }

    async fn post(&self, endpoint: &str, fields: &[(&str, &str)]) -> Result<Object> {
        self.fetcher.form(member(&self.metadata, endpoint)?, fields).await.map_err(unreachable)
    }
}

fn random_text() -> String {
    base64url::encode(Secret::generate(&mut *system_rng()).expose())
}

/// The query of a request for the callback.
fn parameters(target: &str) -> Option<Object> {
    let url = Url::parse(&format!("http://localhost{target}"))
        .ok()
        .filter(|url| url.path() == "/callback")?;
    Some(url.query_pairs().fold(Object::new(), |all, (name, value)| all.with(&name, value)))
}

/// The field `name` of the provider's answer. If it is missing, the error quotes the provider's refusal, if any.
fn member<'a>(answer: &'a Object, name: &str) -> Result<&'a str> {
    answer.text(name).ok_or_else(|| {
        let why = match (answer.text("error"), answer.text("error_description").unwrap_or_default())
        {
            (Some(code), detail) => {
                format!("the provider refuses the login ({code:.100}: {detail:.200}); try again")
            }
            (None, _) => format!("the provider gives no `{name}`; tell the operator"),
        };
        ErrorKind::Refused.because(name::printable(&why))
    })
}

fn unreachable(why: String) -> Error {
    ErrorKind::Unreachable.because(format!("{why}; try again, or tell the operator"))
}
