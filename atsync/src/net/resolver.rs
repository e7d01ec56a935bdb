//! From a DID to its signing key and its host.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use serde_json::Value;
use url::Url;

use super::{Client, Origin};
use crate::key::base58;
use crate::{Curve, Did, Error, PublicKey, Result};

/// How long a document is cached, and the least time for which a failure is cached.
const LIFETIME: Duration = Duration::from_secs(60 * 60);
const FAILURE_LIFETIME: Duration = Duration::from_secs(10);

/// The cache is cleared when it has this many entries, which is about 30 MB.
const MAX_CACHED: usize = 100_000;

/// The first pause after a server has said that it is busy. It doubles each time.
const FIRST_PAUSE: Duration = Duration::from_millis(250);

/// How often a busy server is asked again. The directory that the user has named gets about a minute, and a host that a DID
/// names less than a second.
const DIRECTORY_RETRIES: u32 = 8;
const HOST_RETRIES: u32 = 2;

/// Resolves `did:web` and `did:key`, `did:plc` if it has a directory, and any DID whose key it was given.
#[derive(Clone, Default)]
pub struct Resolver {
    client: Client,
    plc: Option<Origin>,
    given: BTreeMap<Did, PublicKey>,
    cache: BTreeMap<Did, (Instant, Result<Identity, String>)>,
}

#[derive(Clone)]
pub(super) struct Identity {
    pub(super) key: PublicKey,
    pub(super) host: Option<Origin>,
}

/// What has come of asking for a DID's document.
pub(super) struct Fetched {
    pub(super) did: Did,
    found: Result<Identity, String>,
    /// For how long that is cached.
    lifetime: Duration,
}

impl Resolver {
    /// A resolver that fetches documents with `client`.
    pub fn new(client: Client) -> Self {
        Self { client, ..Self::default() }
    }

    /// Resolves `did:plc` at this directory.
    #[must_use]
    pub fn with_plc(self, directory: Origin) -> Self {
        Self { client: self.client.naming(&directory), plc: Some(directory), ..self }
    }

    /// Takes this as a DID's key, and never looks for another.
    #[must_use]
    pub fn with_key(mut self, did: Did, key: PublicKey) -> Self {
        self.given.insert(did, key);
        self
    }

    /// A DID's signing key.
    pub async fn key(&mut self, did: &Did) -> Result<PublicKey> {
        Ok(self.resolve(did).await?.key)
    }

    pub(super) fn client(&self) -> &Client {
        &self.client
    }

    /// Drops a DID from the cache. Returns whether it was there.
    pub(super) fn forget(&mut self, did: &Did) -> bool {
        self.cache.remove(did).is_some()
    }

    pub(super) async fn resolve(&mut self, did: &Did) -> Result<Identity> {
        if let Some(known) = self.known(did) {
            return known;
        }
        let fetched = self.fetch(did).await;
        let found = fetched.found.clone();
        self.remember(fetched);
        found.map_err(|why| Error::Unresolved(did.clone(), why))
    }

    /// What a DID resolves to, if that takes no request.
    pub(super) fn known(&self, did: &Did) -> Option<Result<Identity>> {
        if let Some(key) = self.given.get(did).copied().or_else(|| did.as_str().parse().ok()) {
            return Some(Ok(Identity { key, host: None }));
        }
        let (_, found) = self.cache.get(did).filter(|(until, _)| *until > Instant::now())?;
        Some(found.clone().map_err(|why| Error::Unresolved(did.clone(), why)))
    }

    /// Asks for a DID's document. The future borrows nothing, so that several can run at a time.
    pub(super) fn fetch(&self, did: &Did) -> impl Future<Output = Fetched> + Send + use<> {
        let (client, url, did) = (self.client.clone(), self.locate(did), did.clone());
        let retries =
            if did.as_str().starts_with("did:plc:") { DIRECTORY_RETRIES } else { HOST_RETRIES };
        async move {
            let (mut pauses, mut start) =
                ((0..retries).map(|count| FIRST_PAUSE * (1 << count)), Instant::now());
            let found = loop {
                let url = match &url {
                    Ok(url) => url.clone(),
                    Err(why) => break Err((*why).to_owned()),
                };
                match (client.json(url).await, pauses.next()) {
                    (Err(Error::Refused { status: Some(429 | 502..=504), .. }), Some(pause)) => {
                        tokio::time::sleep(pause).await;
                        start = Instant::now();
                    }
                    (document, _) => {
                        break document
                            .map_err(|why| why.to_string())
                            .and_then(|it| identity_in(&it, &did));
                    }
                }
            };
            // The stream may wait during a fetch. So a failure is cached for 100 times as long as it
            // took, and a DID whose host hangs takes only a hundredth of the stream's time.
            let lifetime =
                if found.is_ok() { LIFETIME } else { FAILURE_LIFETIME.max(100 * start.elapsed()) };
            Fetched { did, found, lifetime }
        }
    }

    pub(super) fn remember(&mut self, Fetched { did, found, lifetime }: Fetched) {
        if self.cache.len() >= MAX_CACHED {
            self.cache.clear();
        }
        self.cache.insert(did, (Instant::now() + lifetime, found));
    }

    fn locate(&self, did: &Did) -> Result<Url, &'static str> {
        let Some(host) = did.as_str().strip_prefix("did:web:") else {
            let plc = self.plc.as_ref().filter(|_| did.as_str().starts_with("did:plc:"));
            return Ok(plc
                .ok_or("no key is given for it, and no directory knows its method")?
                .at(did.as_str()));
        };
        let origin = match host.strip_prefix("localhost%3A").map(str::parse::<u16>) {
            Some(Ok(port)) if self.client.allows_private() => format!("http://localhost:{port}"),
            Some(Ok(port)) => format!("https://localhost:{port}"),
            _ if host.contains([':', '%']) => {
                return Err("a `did:web` may have no path and no port");
            }
            _ => format!("https://{host}"),
        };
        Ok(origin.parse::<Origin>().map_err(|_| "it names no host")?.at("/.well-known/did.json"))
    }
}

fn identity_in(document: &Value, did: &Did) -> Result<Identity, String> {
    if document["id"] != did.as_str() {
        return Err("its document is another DID's".to_owned());
    }
    let entries = |list: &str, fragment: &'static str| {
        let is_named = move |entry: &&Value| {
            entry["id"]
                .as_str()
                .is_some_and(|id| id.strip_prefix(did.as_str()).unwrap_or(id) == fragment)
        };
        document[list].as_array().into_iter().flatten().filter(is_named)
    };
    let key = entries("verificationMethod", "#atproto")
        .filter(|it| it["controller"] == did.as_str())
        .find_map(key_of);
    let host =
        entries("service", "#atproto_pds").find(|it| it["type"] == "AtprotoPersonalDataServer");
    let host = host.and_then(|it| it["serviceEndpoint"].as_str()?.parse().ok());
    Ok(Identity { key: key.ok_or("its document has no signing key")?, host })
}

fn key_of(method: &Value) -> Option<PublicKey> {
    let text = method["publicKeyMultibase"].as_str()?;
    let curve = match method["type"].as_str()? {
        "Multikey" => return PublicKey::from_multikey(text).ok(),
        "EcdsaSecp256k1VerificationKey2019" => Curve::Secp256k1,
        "EcdsaSecp256r1VerificationKey2019" => Curve::P256,
        _ => return None,
    };
    PublicKey::from_bytes(curve, &base58(text).ok()?).ok()
}
