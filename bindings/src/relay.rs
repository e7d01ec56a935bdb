//! A relay and its people, for a back end that signs users up and for tests.

use std::sync::Mutex;

use ampoule::{PersonState, Provider, RelayConfig, Tls};

use crate::convert::{FilePath, TimeSpan, mirrored, plain_enum, record};
use crate::error::{Result, invalid};
use crate::stream::lock;

/// A running relay, which carries an organisation's logs and can read none of its messages.
#[derive(uniffi::Object)]
pub struct Relay {
    running: Mutex<Option<ampoule::Relay>>,
    home: ampoule::RelayHome,
    address: String,
}

/// A relay's home, which can be worked on while the relay runs in this process or in another.
#[derive(uniffi::Object)]
pub struct RelayHome(ampoule::RelayHome);

/// How a relay differs from one that has a certificate of its own and the default limits.
#[derive(Default, uniffi::Record)]
pub struct RelayOptions {
    /// The `wss://` addresses that invites name. By default, the one that it listens on.
    #[uniffi(default = [])]
    pub public_urls: Vec<String>,
    /// A PEM file with its certificate chain. It needs the key too.
    #[uniffi(default = None)]
    pub tls_chain: Option<FilePath>,
    /// A PEM file with that certificate's private key.
    #[uniffi(default = None)]
    pub tls_key: Option<FilePath>,
    /// Whether a proxy ends TLS. The relay itself then speaks none, so only the proxy should reach it.
    #[uniffi(default = false)]
    pub behind_proxy: bool,
    /// Lets people join by logging in.
    #[uniffi(default = None)]
    pub provider: Option<OpenIdProvider>,
    /// Whether it may push to private addresses and over plain HTTP, as a test's push service needs.
    #[uniffi(default = false)]
    pub allow_private_push: bool,
}

/// An OpenID provider that vouches for people's addresses.
#[derive(uniffi::Record)]
pub struct OpenIdProvider {
    /// Its URL.
    pub issuer: String,
    /// The id of the public client that people log in as.
    pub client_id: String,
    /// The domains whose addresses may join.
    pub domains: Vec<String>,
}

record! {
    /// An identity of the organisation.
    Person {
        /// Its name.
        identity: String,
        /// Whether it may connect.
        state: PersonState,
        /// How many devices it has.
        devices: i32,
        /// The fingerprint of its present key.
        fingerprint: String,
        /// An earlier identity's name that this one could be taken for.
        looks_like: Option<String>,
    }
}

plain_enum! {
    /// What the operator has last decided of a person.
    PersonState {
        /// It is a member.
        Active,
        /// Its devices and its kit are turned away until it is resumed.
        Suspended,
        /// Its keys have ended for good. Only new keys bring the name back.
        Removed,
    }
}

#[uniffi::export(async_runtime = "tokio")]
impl Relay {
    /// Starts serving. The first start in a folder creates the organisation. Port 0 takes any that is free, so give a fixed
    /// one to a relay that is to be started again.
    #[uniffi::constructor(default(listen = "127.0.0.1:0", options = None))]
    pub async fn start(
        path: FilePath,
        listen: String,
        options: Option<RelayOptions>,
    ) -> Result<Self> {
        let config = options.unwrap_or_default().into_config(listen)?;
        let relay = ampoule::Relay::start(&path.0, config).await?;
        let (home, address) = (ampoule::RelayHome::at(path.0)?, relay.address().to_string());
        Ok(Self { running: Mutex::new(Some(relay)), home, address })
    }

    /// The address that it listens on.
    pub fn address(&self) -> String {
        self.address.clone()
    }

    /// Its home, which has its people.
    pub fn home(&self) -> RelayHome {
        RelayHome(self.home.clone())
    }

    /// Makes a secret link with which an identity joins the organisation, once and within 7 days.
    pub async fn invite(&self, identity: &str) -> Result<String> {
        self.home().invite(identity, None, false).await
    }

    /// Stores what has arrived, and returns once the port and the home are free.
    pub async fn close(&self) -> Result<()> {
        let Some(relay) = lock(&self.running).take() else { return Ok(()) };
        mirrored(relay.close().await)
    }
}

#[uniffi::export(async_runtime = "tokio")]
impl RelayHome {
    /// The home in a folder. It is opened anew for each call.
    #[uniffi::constructor]
    pub fn new(path: FilePath) -> Result<Self> {
        Ok(Self(ampoule::RelayHome::at(path.0)?))
    }

    /// Makes a secret link with which an identity joins the organisation, once and by default within 7 days. A name that could
    /// be taken for a member's is refused, unless that is allowed.
    #[uniffi::method(default(lifetime = None, allow_look_alike = false))]
    pub async fn invite(
        &self,
        identity: &str,
        lifetime: Option<TimeSpan>,
        allow_look_alike: bool,
    ) -> Result<String> {
        let lifetime = lifetime.map_or(ampoule::Relay::INVITE_LIFETIME, |time| time.0);
        let link = match allow_look_alike {
            true => self.0.invite_look_alike(identity, lifetime).await?,
            false => self.0.invite(identity, lifetime).await?,
        };
        Ok(link.to_string())
    }

    /// Makes a link that gives a known name new keys. Its use ends the old ones, on all devices and in the kit.
    #[uniffi::method(default(lifetime = None))]
    pub async fn invite_again(&self, identity: &str, lifetime: Option<TimeSpan>) -> Result<String> {
        let lifetime = lifetime.map_or(ampoule::Relay::INVITE_LIFETIME, |time| time.0);
        Ok(self.0.invite_again(identity, lifetime).await?.to_string())
    }

    /// The link with which anyone joins whom the relay's provider vouches for. It is no secret, and does not expire.
    pub async fn login_link(&self) -> Result<String> {
        Ok(self.0.login_link().await?.to_string())
    }

    /// The organisation's people, in the order in which they joined.
    pub async fn people(&self) -> Result<Vec<Person>> {
        mirrored(self.0.people().await)
    }

    /// Turns a person's devices and kit away until it is resumed. Its groups are told.
    pub async fn suspend(&self, identity: &str) -> Result<Person> {
        mirrored(self.0.suspend(identity).await)
    }

    /// Lets a suspended person in again.
    pub async fn resume(&self, identity: &str) -> Result<Person> {
        mirrored(self.0.resume(identity).await)
    }

    /// Ends a person's keys for good. In each group in which it is no admin, an admin's device then removes it.
    pub async fn remove(&self, identity: &str) -> Result<Person> {
        mirrored(self.0.remove(identity).await)
    }
}

impl RelayOptions {
    fn into_config(self, listen: String) -> Result<RelayConfig> {
        let mut config = RelayConfig::new(listen);
        config.public_urls = self.public_urls;
        config.push.allow_private = self.allow_private_push;
        config.tls = match (self.tls_chain, self.tls_key, self.behind_proxy) {
            (chain, None, true) => Tls::proxy(chain.map(|path| path.0)),
            (Some(chain), Some(key), false) => Tls::files(chain.0, key.0),
            (None, None, false) => Tls::SelfSigned,
            _ => return Err(invalid("give a TLS chain with its key, or no key behind a proxy")),
        };
        let provider = |it: OpenIdProvider| Provider::new(&it.issuer, &it.client_id, it.domains);
        config.provider = self.provider.map(provider).transpose()?;
        Ok(config)
    }
}
