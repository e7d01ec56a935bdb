//! Where OpenID providers differ from the standard, and from each other.

use serde::{Deserialize, Serialize};

/// An OpenID provider whose tokens need rules of their own. Those apply to no other provider.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Dialect {
    /// OpenID Connect as it is written. That suits Auth0 and Keycloak.
    #[default]
    Standard,
    /// The token's `hd` must be one of the domains, since a private account may have any verified address. A token from
    /// the device flow has no nonce.
    Google,
    /// `xms_edov` vouches for the address, or `email_verified` as text. A token from the device flow has no nonce.
    Entra,
    /// The relay asks the provider's `userinfo_endpoint` whether the address is verified.
    Okta,
}

/// What a login needs beyond the provider's URL and the client's id. It is in the link for logging in, and so is public.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ClientOptions {
    /// The provider's dialect.
    pub dialect: Dialect,
    /// What the provider calls the client's secret, if it demands one even of a native app.
    pub secret: Option<String>,
    /// The port of `127.0.0.1` that the browser comes back to, or 0 for any.
    pub port: u16,
}

impl ClientOptions {
    pub(crate) fn is_default(&self) -> bool {
        *self == Self::default()
    }
}
