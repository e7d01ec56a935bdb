//! Enrolling newcomers whom an OpenID provider vouches for.
//!
//! Each claim is judged by keys that were fetched after it came, so a new key counts at once and a
//! dropped one no longer.

use std::task::Poll;

use ampoule_alsp::{Code, Fault, Peer};
use ampoule_ascp::{Claim, ClaimError, KeySet, Token};
use serde::{Deserialize, Serialize};

use super::tickets::Enrolment;
use crate::link::{Issuer, Sort};
use crate::{ErrorKind, Link, Remedy, Result, name};

/// An OpenID provider whose word makes a newcomer a member of the organisation.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LoginProvider {
    /// Its URL.
    pub issuer: String,
    /// The id of the public client that newcomers log in as.
    pub audience: String,
    /// The domains of the e-mail addresses that may join, in lower case.
    pub domains: Vec<String>,
}

impl LoginProvider {
    fn allows(&self, address: &str) -> bool {
        let parts = address.split_once('@').filter(|(user, _)| !user.is_empty());
        parts.is_some_and(|(_, domain)| {
            self.domains.iter().any(|it| it.eq_ignore_ascii_case(domain))
        })
    }
}

impl Enrolment<'_, '_> {
    pub(super) fn login_link(&mut self) -> Result<Link> {
        let provider = self.directory.cx.profile.provider.clone().ok_or_else(|| {
            ErrorKind::InvalidInput
                .because("the relay trusts no OpenID provider")
                .with_remedy(Remedy::SetProvider)
        })?;
        let issuer = Issuer { url: provider.issuer, client: provider.audience };
        let link = Link::new(
            Sort::Login,
            String::new(),
            self.directory.cx.profile.route()?,
            self.directory.cx.tables.rng,
        );
        Ok(Link { provider: Some(issuer), ..link })
    }

    pub(super) fn log_in(
        &mut self,
        peer: &Peer,
        (provider, keys): (&LoginProvider, Option<&Result<KeySet, String>>),
        (claim, bundle): (&Claim, &str),
    ) -> Result<Poll<Result<(), Fault>>> {
        let refuse = |why: &str| Ok(Poll::Ready(Err(Code::Unauthorized.fatal(why))));
        let address = peer.identity.strip_prefix("mailto:").unwrap_or(&peer.identity);
        if Claim::issuer_of(bundle).as_ref() != Some(&provider.issuer) {
            return refuse(&ClaimError::Issuer.to_string());
        } else if !is_plain_address(address) {
            return refuse("an address that logs in must be plain ASCII; ask for an invite");
        } else if !provider.allows(address) {
            return refuse(
                "that address is not in a domain that this organisation takes; ask for an invite",
            );
        }
        let token =
            Token { issuer: &provider.issuer, audience: &provider.audience, subject: address };
        let key = match keys {
            None => return Ok(Poll::Pending),
            Some(Err(why)) => {
                tracing::warn!("nobody can join by logging in: {why}");
                let fault =
                    Code::InternalError.fatal("the relay cannot get its OpenID provider's keys");
                return Ok(Poll::Ready(Err(fault)));
            }
            Some(Ok(keys)) => {
                claim.check_token(keys, token, self.directory.cx.tables.now.into()).cloned()
            }
        };
        match key {
            Err(why) => refuse(&why.to_string()),
            Ok(_) if self.directory.cx.view().0.find(address)?.is_some() => refuse(
                "that identity has joined already; a further device has to be linked, or recovered from the kit",
            ),
            Ok(key) => self.admit(address, peer, (bundle, key)).map(|()| Poll::Ready(Ok(()))),
        }
    }
}

/// Whether an e-mail address is a valid name in printable ASCII, without a `:`. Names are compared under Unicode's
/// case folding and addresses only under ASCII's, so only an ASCII address is sure not to take another's name. The
/// `:` is excluded because relays' names have one.
fn is_plain_address(address: &str) -> bool {
    name::checked("", address).is_ok() && address.bytes().all(|c| c.is_ascii_graphic() && c != b':')
}
