//! The address of a peer that listens.

use std::fmt;
use std::str::FromStr;

use http::uri::{Authority, Uri};

use super::Error;

/// `wss://HOST[:PORT][/PATH]`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address(pub(super) Uri);

impl Address {
    /// Its host, which is a name or an IP address without brackets, and its port.
    pub fn host_and_port(&self) -> (&str, u16) {
        (
            self.0.host().unwrap_or_default().trim_matches(['[', ']']),
            self.0.port_u16().unwrap_or(443),
        )
    }
}

impl FromStr for Address {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let uri: Uri = text.trim().parse().map_err(|_| Error::Address)?;
        let plain = |it: &Authority| {
            !it.host().is_empty()
                && (it.port_u16().is_some() || it.as_str() == it.host())
                && !it.as_str().contains('@')
        };
        let sound = uri.scheme_str() == Some("wss") && uri.authority().is_some_and(plain);
        if sound { Ok(Self(uri)) } else { Err(Error::Address) }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = self.0.to_string();
        f.pad(if self.0.path() == "/" { text.trim_end_matches('/') } else { &text })
    }
}
