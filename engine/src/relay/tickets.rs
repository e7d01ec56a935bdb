//! Invites: for newcomers, for mirrors, and for new keys of a name.

use std::time::Duration;

use ampoule_alsp::{Code, Fault, Peer};
use ampoule_ascp::{Claim, Endorsement, Evidence, Identity, KeySet, Time, Token, fold};
use ampoule_jose::{Object, PublicKey};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::context::REFERENCES;
use super::directory::Directory;
use crate::directory::{ISSUER, RELAY, is_relays_name};
use crate::link::Sort;
use crate::{ErrorKind, Link, Remedy, Result, name, seconds};

/// The thumbprint of an invite's key to its [`Ticket`].
const TICKET: &[u8] = b"t";
/// The thumbprint of an invite's key to its [`Terms`], which the first release did not keep.
const TERMS: &[u8] = b"~t";
/// How long an expired invite is remembered, so that its holder is told why it fails.
const REMEMBERED: u64 = 30 * 24 * 60 * 60;

/// An invite. It holds no secret, so a copy of the database invites nobody.
#[derive(Serialize, Deserialize)]
struct Ticket {
    identity: String,
    key: PublicKey,
    expires: u64,
}

#[derive(Default, Serialize, Deserialize)]
struct Terms {
    /// When it was made, in milliseconds.
    issued: i64,
    /// The top certificate of the keys that it replaces.
    replaces: Option<Uuid>,
    allows_look_alike: bool,
}

/// Brings identities, their new keys and mirrors into the directory.
pub(super) struct Enrolment<'a, 't> {
    pub(super) directory: Directory<'a, 't>,
}

impl Enrolment<'_, '_> {
    pub(super) fn invite(
        &mut self,
        sort: Sort,
        identity: &str,
        lifetime: Duration,
        allows_look_alike: bool,
    ) -> Result<Link> {
        let identity = name::checked("an identity's", identity)?;
        let identity = identity.strip_prefix("mailto:").unwrap_or(&identity);
        let mut identity = name::checked("an identity's", identity)?;
        self.directory.cx.secrets.root_key()?;
        if sort == Sort::Mirror {
            identity = name::checked("a mirror's", &format!("{RELAY}:{identity}"))?;
        } else if is_relays_name(&identity) {
            let message = format!("names that start with {RELAY} are the relays'; choose another");
            return Err(ErrorKind::InvalidInput.because(message));
        }
        let (known, issued) =
            (self.directory.cx.view().0.find(&identity)?, Time::from(self.directory.cx.tables.now));
        let terms = Terms {
            issued: issued.millis(),
            replaces: known.as_ref().map(Identity::top),
            allows_look_alike,
        };
        match (sort, known) {
            (Sort::Replace, Some(known)) => identity = known.name,
            (Sort::Replace, None) => return Err(super::people::unknown(&identity)),
            (Sort::Mirror, Some(_)) => {
                return Err(
                    ErrorKind::AlreadyExists.because("a mirror has had that name; choose another")
                );
            }
            (_, Some(_)) => {
                let error =
                    ErrorKind::AlreadyExists.because(format!("{identity} has joined already"));
                return Err(error
                    .about(identity)
                    .with_remedy(Remedy::LinkOrRecover)
                    .with_remedy(Remedy::ReplaceKeys));
            }
            (_, None) => {
                if let Some(original) = self.imitated(&identity)?.filter(|_| !allows_look_alike) {
                    let message = format!(
                        "{} looks like {original}, who has joined",
                        identity.escape_default()
                    );
                    return Err(ErrorKind::AlreadyExists
                        .because(message)
                        .about(identity)
                        .with_remedy(Remedy::AllowLookAlike));
                }
            }
        }
        let link = Link::new(
            sort,
            identity,
            self.directory.cx.profile.route()?,
            self.directory.cx.tables.rng,
        );
        let expires = seconds(self.directory.cx.tables.now).saturating_add(lifetime.as_secs());
        let ticket = Ticket { identity: link.identity.clone(), key: link.key().public(), expires };
        let kid = ticket.key.thumbprint().to_string();
        self.directory.cx.tables.meta.save(&[TICKET, kid.as_bytes()].concat(), &ticket)?;
        self.directory.cx.tables.meta.save(&[TERMS, kid.as_bytes()].concat(), &terms)?;
        Ok(link)
    }

    /// Enrols a newcomer whose claim carries a token that an invite's key signed.
    pub(super) fn redeem(
        &mut self,
        peer: &Peer,
        claim: &Claim,
        bundle: &str,
    ) -> Result<Result<(), Fault>> {
        let refuse = |why: &str| Ok(Err(Code::Unauthorized.fatal(why)));
        let now = self.directory.cx.tables.now;
        let kid = claim.token_kid().unwrap_or_default();
        let (row, terms) = ([TICKET, kid.as_bytes()].concat(), self.terms(kid.as_bytes())?);
        let Some(ticket) = self.directory.cx.tables.meta.load::<Ticket>(&row)? else {
            return refuse("the relay does not know this link; ask for a new one");
        };
        let audience = &self.directory.cx.profile.root.to_string();
        let token = Token { issuer: ISSUER, audience, subject: &ticket.identity };
        if let Err(why) = claim.check_token(&KeySet::of(ticket.key.to_jwk()), token, now.into()) {
            return refuse(&why.to_string());
        } else if fold(&peer.identity) != fold(&ticket.identity) {
            return refuse("the link is for another identity");
        } else if self.directory.cx.view().0.find(&ticket.identity)?.map(|it| it.top())
            != terms.replaces
        {
            // Using a link changes the name's keys, which is what makes it one-time.
            return refuse(
                "the link has been used; a further device has to be linked, or recovered from the kit",
            );
        } else if ticket.expires <= seconds(now) {
            return refuse("the link has expired; ask for a new one");
        } else if terms.replaces.is_none()
            && !terms.allows_look_alike
            && self.imitated(&ticket.identity)?.is_some()
        {
            return refuse(
                "the name looks like one that has joined since the link was made; ask for a new one",
            );
        }

        self.admit(&ticket.identity, peer, Some((bundle, ticket.key.to_jwk()))).map(Ok)
    }

    /// Binds a name to a key, in place of any that it has. `evidence` is its claim with the key that signed the token, if that is to be recorded.
    pub(super) fn admit(
        &mut self,
        name: &str,
        peer: &Peer,
        evidence: Option<(&str, Object)>,
    ) -> Result<()> {
        let (now, is_mirror) = (self.directory.cx.tables.now.into(), is_relays_name(name));
        let endorsement = evidence.map(|(bundle, issuer)| {
            Endorsement::new(&peer.key, Evidence::Claim(bundle.to_owned(), Some(issuer)), now)
        });
        let known = self.directory.cx.view().0.find(name)?;
        let enrolled = self.directory.sign_as_root(REFERENCES, |draft| {
            let enrolled = match &known {
                Some(identity) => (identity.id, draft.rebind(identity, &peer.key)),
                None => draft.enrol(name, if is_mirror { "system" } else { "human" }, &peer.key),
            };
            endorsement.iter().for_each(|it| draft.endorse(enrolled.1, it));
            enrolled
        })?;
        if is_mirror { self.directory.appoint(name, &peer.key, enrolled) } else { Ok(()) }
    }

    /// The member's name that `name` could be taken for. Mirrors' names are shown to the operator alone.
    pub(super) fn imitated(&mut self, name: &str) -> Result<Option<String>> {
        let original = self.directory.cx.names()?.original_of(name)?;
        Ok(original.filter(|_| !is_relays_name(name)).map(|it| name::printable(&it)))
    }

    pub(super) fn delete_expired(&mut self) -> Result<()> {
        let now = seconds(self.directory.cx.tables.now);
        self.delete(|ticket, _| ticket.expires.saturating_add(REMEMBERED) <= now)
    }

    /// Voids the invites of one name.
    pub(super) fn void_invites_of(&mut self, name: &str) -> Result<()> {
        self.delete(|ticket, _| fold(&ticket.identity) == fold(name))
    }

    /// Voids the invites that were made no later than `time`, or else all.
    pub(super) fn void_invites_until(&mut self, time: Option<Time>) -> Result<()> {
        self.delete(|_, terms| time.is_none_or(|time| terms.issued <= time.millis()))
    }

    fn delete(&mut self, is_doomed: impl Fn(&Ticket, &Terms) -> bool) -> Result<()> {
        for (kid, ticket) in self.directory.cx.tables.meta.list::<Ticket>(TICKET)? {
            if is_doomed(&ticket, &self.terms(&kid)?) {
                let meta = &mut self.directory.cx.tables.meta;
                [TICKET, TERMS]
                    .iter()
                    .try_for_each(|sort| meta.remove(&[sort, &kid[..]].concat()))?;
            }
        }
        Ok(())
    }

    fn terms(&self, kid: &[u8]) -> Result<Terms> {
        Ok(self.directory.cx.tables.meta.load(&[TERMS, kid].concat())?.unwrap_or_default())
    }
}
