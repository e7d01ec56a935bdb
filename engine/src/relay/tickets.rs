//! Enrolling newcomers by invite, and admitting devices that were recovered from a bundle.

use std::time::Duration;

use ampoule_alsp::{Code, Fault, LogId, Peer};
use ampoule_ascp::{
    Body, Claim, Endorsement, Envelope, Evidence, KeySet, Statement, Token, fold, parse,
};
use ampoule_jose::{Object, PublicKey};
use serde::{Deserialize, Serialize};

use super::context::REFERENCES;
use super::directory::Directory;
use crate::directory::{ISSUER, RELAY, is_relays_name};
use crate::link::Sort;
use crate::{ErrorKind, Link, Remedy, Result, name, seconds};

/// The thumbprint of an invite's key to its [`Ticket`].
const TICKET: &[u8] = b"t";
/// How long an expired invite is remembered, so that its holder is told why it fails.
const REMEMBERED: u64 = 30 * 24 * 60 * 60;

/// An invite. It holds no secret, so a copy of the database invites nobody.
#[derive(Serialize, Deserialize)]
struct Ticket {
    identity: String,
    key: PublicKey,
    expires: u64,
}

/// Brings new identities, mirrors and recovered devices into the directory.
pub(super) struct Enrolment<'a, 't> {
    pub(super) directory: Directory<'a, 't>,
}

impl Enrolment<'_, '_> {
    pub(super) fn invite(
        &mut self,
        sort: Sort,
        identity: &str,
        lifetime: Duration,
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
        if self.directory.cx.view().0.find(&identity)?.is_some() {
            if sort == Sort::Mirror {
                return Err(
                    ErrorKind::AlreadyExists.because("a mirror has had that name; choose another")
                );
            }
            return Err(ErrorKind::AlreadyExists
                .because(format!("{identity} has joined already"))
                .about(identity)
                .with_remedy(Remedy::LinkOrRecover));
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
        let row = [TICKET, claim.token_kid().unwrap_or_default().as_bytes()].concat();
        let Some(ticket) = self.directory.cx.tables.meta.load::<Ticket>(&row)? else {
            return refuse("the relay does not know this link; ask for a new one");
        };
        let audience = &self.directory.cx.profile.root.to_string();
        let token = Token { issuer: ISSUER, audience, subject: &ticket.identity };
        if let Err(why) = claim.check_token(&KeySet::of(ticket.key.to_jwk()), token, now.into()) {
            return refuse(&why.to_string());
        } else if fold(&peer.identity) != fold(&ticket.identity) {
            return refuse("the link is for another identity");
        } else if self.directory.cx.view().0.find(&ticket.identity)?.is_some() {
            // An identity is enrolled once and for ever, which is what makes a link one-time.
            return refuse(
                "the link has been used; a further device has to be linked, or recovered from the kit",
            );
        } else if ticket.expires <= seconds(now) {
            return refuse("the link has expired; ask for a new one");
        }

        self.admit(&ticket.identity, peer, Some((bundle, ticket.key.to_jwk()))).map(Ok)
    }

    /// Binds a name to a newcomer's key. `evidence` is its claim with the key that signed the token, if that is to be recorded.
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
        let enrolled = self.directory.sign_as_root(REFERENCES, |draft| {
            let enrolled = draft.enrol(name, if is_mirror { "system" } else { "human" }, &peer.key);
            endorsement.iter().for_each(|it| draft.endorse(enrolled.1, it));
            enrolled
        })?;
        if is_mirror { self.directory.appoint(name, &peer.key, enrolled) } else { Ok(()) }
    }

    /// Admits a device that was recovered from a bundle, on the entry by which its kit declared it.
    pub(super) fn introduce(
        &mut self,
        peer: &Peer,
        envelope: &Envelope<'_>,
        (log, entry): (LogId, &str),
    ) -> Result<Result<(), Fault>> {
        let directory = self.directory.cx.view().0;
        let signer = directory.certificate(envelope.signer())?.filter(|signer| {
            signer.id == signer.identity.active
                && fold(&signer.identity.name) == fold(&peer.identity)
        });
        let statements = signer.and_then(|signer| parse(envelope.verify(&signer.key).ok()?).ok());
        let declares_peer = |statement: &&Statement| {
            let Body::Declare { node, .. } = &statement.body else { return false };
            node.payload
                .json()
                .is_some_and(|jwk| PublicKey::from_jwk(&jwk).as_ref() == Ok(&peer.key))
        };
        match statements.iter().flatten().find(declares_peer) {
            // A certificate that is known and opens no session has been withdrawn.
            Some(statement) if directory.certificate(statement.uuid)?.is_none() => {
                self.directory.enter(log, entry).map(Ok)
            }
            _ => {
                Ok(Err(Code::InvalidAuth
                    .fatal("this device has been removed; link or recover a new one")))
            }
        }
    }

    pub(super) fn delete_expired(&mut self) -> Result<()> {
        let (now, meta) =
            (seconds(self.directory.cx.tables.now), &mut self.directory.cx.tables.meta);
        for (key, ticket) in meta.list::<Ticket>(TICKET)? {
            if ticket.expires.saturating_add(REMEMBERED) <= now {
                meta.remove(&[TICKET, &key].concat())?;
            }
        }
        Ok(())
    }
}
