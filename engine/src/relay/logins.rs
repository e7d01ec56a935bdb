//! Enrolling newcomers whom an OpenID provider vouches for.
//!
//! Each claim is judged by keys that were fetched after it came, so a new key counts at once and a
//! dropped one no longer.

use std::collections::BTreeMap;
use std::task::Poll;

use ampoule_alsp::{Code, ConnectionId, Fault, Peer};
use ampoule_ascp::{Claim, ClaimError, KeySet, Token, Waivers};
use ampoule_jose::Object;
use serde::{Deserialize, Serialize};

use super::tickets::Enrolment;
use crate::link::{Issuer, Sort};
use crate::{ClientOptions, Dialect, ErrorKind, Link, Remedy, Result, name, seconds};

/// How many seconds old a token without a nonce may be. Nothing else ties it to the claim.
const MAX_UNBOUND_AGE: u64 = 120;

/// An OpenID provider whose word makes a newcomer a member of the organisation.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LoginProvider {
    /// Its URL.
    pub issuer: String,
    /// The id of the public client that newcomers log in as.
    pub audience: String,
    /// The domains of the e-mail addresses that may join, in lower case.
    pub domains: Vec<String>,
    /// What else a login needs.
    #[serde(default, skip_serializing_if = "ClientOptions::is_default")]
    pub options: ClientOptions,
}

/// The connections whose claims wait for the provider.
pub struct Claimants {
    /// Those connections.
    pub connections: Vec<ConnectionId>,
    /// The provider, whose keys are to be fetched.
    pub provider: LoginProvider,
    /// The access tokens with which its `userinfo_endpoint` is to be asked. Each came with a sound ID token.
    pub access_tokens: Vec<String>,
}

/// What the provider has said since some claims came, or why it could not be asked.
#[derive(Clone)]
pub struct ProviderAnswers {
    /// Its keys.
    pub keys: Result<KeySet, String>,
    /// What its `userinfo_endpoint` says for each access token.
    pub userinfo: BTreeMap<String, Result<Object, String>>,
}

impl LoginProvider {
    fn allows(&self, address: &str) -> bool {
        let parts = address.split_once('@').filter(|(user, _)| !user.is_empty());
        parts.is_some_and(|(_, domain)| self.has_domain(domain))
    }

    fn has_domain(&self, domain: &str) -> bool {
        self.domains.iter().any(|it| it.eq_ignore_ascii_case(domain))
    }

    /// The standard's checks that this provider's dialect replaces for a token with these claims.
    fn waivers(&self, claims: &Object, now: u64) -> Waivers {
        let (mut waivers, dialect) = (Waivers::default(), self.options.dialect);
        waivers.nonce = matches!(dialect, Dialect::Google | Dialect::Entra)
            && claims.get("nonce").is_none()
            && claims.number("iat").is_some_and(|issued| issued.abs_diff(now) <= MAX_UNBOUND_AGE);
        let verified = claims.get("email_verified");
        waivers.subject = match dialect {
            Dialect::Entra => verified.is_none_or(|it| it.is_string()),
            Dialect::Okta => verified.is_none(),
            _ => false,
        };
        waivers
    }

    /// Google vouches for who belongs to a domain only in `hd`. Its own domain has none.
    fn is_hosted(&self, claims: &Object, address: &str) -> bool {
        self.options.dialect != Dialect::Google
            || address.to_ascii_lowercase().ends_with("@gmail.com")
            || claims.text("hd").is_some_and(|domain| self.has_domain(domain))
    }
}

impl Enrolment<'_, '_> {
    pub(super) fn login_link(&mut self) -> Result<Link> {
        let provider = self.directory.cx.profile.provider.clone().ok_or_else(|| {
            ErrorKind::InvalidInput
                .because("the relay trusts no OpenID provider")
                .with_remedy(Remedy::SetProvider)
        })?;
        let issuer =
            Issuer { url: provider.issuer, client: provider.audience, options: provider.options };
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
        (provider, answers): (&LoginProvider, Option<&ProviderAnswers>),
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
        let (keys, userinfo) = match answers {
            None => return Ok(Poll::Pending),
            Some(ProviderAnswers { keys: Err(why), .. }) => return Ok(unanswered("keys", why)),
            Some(ProviderAnswers { keys: Ok(keys), userinfo }) => (keys, userinfo),
        };
        let now = self.directory.cx.tables.now;
        let checked = claim.signed_claims(keys).and_then(|claims| {
            let waivers = provider.waivers(&claims, seconds(now));
            Ok((claim.check_token_waiving(keys, token, waivers, now.into())?, claims, waivers))
        });
        let (key, claims, waivers) = match checked {
            Ok(checked) => checked,
            Err(why) => return refuse(&why.to_string()),
        };
        let is_vouched = match claim.access_token() {
            _ if !waivers.subject => true,
            _ if provider.options.dialect == Dialect::Entra => vouches_as_entra(&claims, address),
            None => false,
            Some(access_token) => match userinfo.get(access_token) {
                Some(Ok(info)) => vouches_as_userinfo(info, &claims, address),
                Some(Err(why)) => return Ok(unanswered("word on that address", why)),
                None => {
                    self.directory.cx.changes.access_tokens.push(access_token.to_owned());
                    return Ok(Poll::Pending);
                }
            },
        };
        if !is_vouched {
            return refuse(&ClaimError::Unverified.to_string());
        } else if !provider.is_hosted(&claims, address) {
            return refuse("the account is not managed by this organisation's domain (`hd`)");
        } else if self.directory.cx.view().0.find(address)?.is_some() {
            return refuse(
                "that identity has joined already; a further device has to be linked, or recovered from the kit",
            );
        } else if self.imitated(address)?.is_some() {
            return refuse("that address looks like the name of a member; ask for an invite");
        }
        // Others could not check a token that rests on a waiver, and an access token must not be published.
        let is_evidence = waivers == Waivers::default() && claim.access_token().is_none();
        let evidence = is_evidence.then(|| (bundle, key.clone()));
        self.admit(address, peer, evidence).map(|()| Poll::Ready(Ok(())))
    }
}

fn unanswered(what: &str, why: &str) -> Poll<Result<(), Fault>> {
    tracing::warn!("a login cannot be judged: {why}");
    Poll::Ready(Err(
        Code::InternalError.fatal(format!("the relay cannot get its OpenID provider's {what}"))
    ))
}

fn vouches_as_entra(claims: &Object, address: &str) -> bool {
    let verified = claims.get("email_verified").or(claims.get("xms_edov"));
    names(claims, address) && verified.is_some_and(|it| *it == true || *it == "true" || *it == "1")
}

/// An access token may be of another account than the ID token, so the two must have one `sub`.
fn vouches_as_userinfo(info: &Object, claims: &Object, address: &str) -> bool {
    info.text("sub").is_some_and(|sub| claims.text("sub") == Some(sub))
        && names(info, address)
        && info.get("email_verified").is_some_and(|it| *it == true)
}

fn names(claims: &Object, address: &str) -> bool {
    claims.text("email").is_some_and(|email| email.eq_ignore_ascii_case(address))
}

/// Whether an e-mail address is a valid name in printable ASCII, without a `:`. Names are compared under Unicode's
/// case folding and addresses only under ASCII's, so only an ASCII address is sure not to take another's name. The
/// `:` is excluded because relays' names have one.
fn is_plain_address(address: &str) -> bool {
    name::checked("", address).is_ok() && address.bytes().all(|c| c.is_ascii_graphic() && c != b':')
}
