//! The relay's side of links: invites that enrol an identity, and deposits for linked devices.

use std::time::Duration;

use ampoule_alsp::{Code, Fault, LogId, Peer, Standing};
use ampoule_ascp::{
    Body, Claim, Endorsement, Envelope, Evidence, KeySet, Statement, Token, fold, parse,
};
use ampoule_jose::{Object, PublicKey};
use serde::{Deserialize, Serialize};

use super::RelayTransaction;
use super::state::REFERENCES;
use crate::directory::{ISSUER, RELAY, is_relays_name};
use crate::escrow::{Deposit, LIFETIME, MAX_DEPOSIT_LEN};
use crate::link::Sort;
use crate::seconds;
use crate::{ErrorKind, Link, Remedy, Result, name};

/// The thumbprint of an invite's key to its [`Ticket`].
const TICKET: &[u8] = b"t";
/// The hash of an identity to its [`Deposit`]s.
const DEPOSITS: &[u8] = b"d";

/// The most unused device links of one identity. A further one displaces the oldest.
const MAX_DEPOSITS: usize = 16;

/// How long an expired invite is remembered, so that its holder is told why it fails.
const REMEMBERED: u64 = 30 * 24 * 60 * 60;

/// An invite. It holds no secret, so a copy of the database invites nobody.
#[derive(Serialize, Deserialize)]
struct Ticket {
    identity: String,
    key: PublicKey,
    expires: u64,
}

/// A deposit, with the key of the device that made it.
type Held = (PublicKey, Deposit);

impl RelayTransaction<'_, '_> {
    pub(super) fn invite(
        &mut self,
        sort: Sort,
        identity: &str,
        lifetime: Duration,
    ) -> Result<Link> {
        let identity = name::checked("an identity's", identity)?;
        let identity = identity.strip_prefix("mailto:").unwrap_or(&identity);
        let mut identity = name::checked("an identity's", identity)?;
        self.state.root_key()?;
        if sort == Sort::Mirror {
            identity = name::checked("a mirror's", &format!("{RELAY}:{identity}"))?;
        } else if is_relays_name(&identity) {
            let message = format!("names that start with {RELAY} are the relays'; choose another");
            return Err(ErrorKind::InvalidInput.because(message));
        }
        if self.directory().0.find(&identity)?.is_some() {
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
        let link = Link::new(sort, identity, self.state.route()?, self.tables.rng);
        let expires = seconds(self.tables.now).saturating_add(lifetime.as_secs());
        let ticket = Ticket { identity: link.identity.clone(), key: link.key().public(), expires };
        let kid = ticket.key.thumbprint().to_string();
        self.tables.meta.save(&[TICKET, kid.as_bytes()].concat(), &ticket)?;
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
        let now = self.tables.now;
        let row = [TICKET, claim.token_kid().unwrap_or_default().as_bytes()].concat();
        let Some(ticket) = self.tables.meta.load::<Ticket>(&row)? else {
            return refuse("the relay does not know this link; ask for a new one");
        };
        let audience = &self.state.profile.root.to_string();
        let token = Token { issuer: ISSUER, audience, subject: &ticket.identity };
        if let Err(why) = claim.check_token(&KeySet::of(ticket.key.to_jwk()), token, now.into()) {
            return refuse(&why.to_string());
        } else if fold(&peer.identity) != fold(&ticket.identity) {
            return refuse("the link is for another identity");
        } else if self.directory().0.find(&ticket.identity)?.is_some() {
            // An identity is enrolled once and for ever, which is what makes a link one-time.
            return refuse(
                "the link has been used; a further device has to be linked, or recovered from the kit",
            );
        } else if ticket.expires <= seconds(now) {
            return refuse("the link has expired; ask for a new one");
        }

        self.admit(&ticket.identity, peer, (bundle, ticket.key.to_jwk())).map(Ok)
    }

    /// Binds a name to a newcomer's key, and records its claim with the key that signed the token.
    pub(super) fn admit(
        &mut self,
        name: &str,
        peer: &Peer,
        (bundle, issuer): (&str, Object),
    ) -> Result<()> {
        let (evidence, is_mirror) =
            (Evidence::Claim(bundle.to_owned(), Some(issuer)), is_relays_name(name));
        let endorsement = Endorsement::new(&peer.key, evidence, self.tables.now.into());
        let enrolled = self.sign_as_root(REFERENCES, |draft| {
            let enrolled = draft.enrol(name, if is_mirror { "system" } else { "human" }, &peer.key);
            draft.endorse(enrolled.1, &endorsement);
            enrolled
        })?;
        if is_mirror { self.appoint(name, &peer.key, enrolled) } else { Ok(()) }
    }

    /// Admits a device that was recovered from a bundle, on the entry by which its kit declared it.
    pub(super) fn introduce(
        &mut self,
        peer: &Peer,
        envelope: &Envelope<'_>,
        (log, entry): (LogId, &str),
    ) -> Result<Result<(), Fault>> {
        let directory = self.directory().0;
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
                self.enter(log, entry).map(Ok)
            }
            _ => {
                Ok(Err(Code::InvalidAuth
                    .fatal("this device has been removed; link or recover a new one")))
            }
        }
    }

    pub(super) fn take_deposit(&mut self, peer: &Peer, body: &[u8]) -> Result<Option<Vec<u8>>> {
        let deposit =
            rmp_serde::from_slice::<Deposit>(body).ok().filter(|_| body.len() <= MAX_DEPOSIT_LEN);
        let certified = self.is_member(&peer.identity, &peer.key)?;
        let Some(mut deposit) = deposit.filter(|_| certified) else { return Ok(None) };
        deposit.expires = deposit.expires.min(seconds(self.tables.now) + LIFETIME);
        let (reply, mut held) = (deposit.device.to_bytes(), self.deposits(&peer.identity)?);
        if held.iter().all(|(_, other)| other.device != deposit.device) {
            held.insert(0, (peer.key.clone(), deposit));
            held.truncate(MAX_DEPOSITS);
            self.tables.meta.save(&deposits_row(&peer.identity), &held)?;
        }
        Ok(Some(reply))
    }

    /// The deposit that `key` may collect. It lapses when its depositor is withdrawn.
    pub(super) fn deposit_for(
        &mut self,
        identity: &str,
        key: &PublicKey,
    ) -> Result<Option<Deposit>> {
        let usable = |(_, it): &Held| it.collector == *key && !it.sealed.is_empty();
        let Some((depositor, deposit)) = self.deposits(identity)?.into_iter().find(usable) else {
            return Ok(None);
        };
        Ok(self.is_member(identity, &depositor)?.then_some(deposit))
    }

    /// Whether a device's own keys still wait here.
    pub(super) fn has_deposit(&self, peer: &Peer) -> Result<bool> {
        let held = self.deposits(&peer.identity)?;
        Ok(held.iter().any(|(_, it)| it.device == peer.key && !it.sealed.is_empty()))
    }

    /// Empties the deposit of a device that has connected. Its row stays until it expires, so that a
    /// linker that missed the reply cannot bring it back.
    pub(super) fn end_deposit(&mut self, peer: &Peer) -> Result<()> {
        let mut held = self.deposits(&peer.identity)?;
        if let Some((_, deposit)) = held.iter_mut().find(|(_, it)| it.device == peer.key) {
            deposit.sealed.clear();
            self.tables.meta.save(&deposits_row(&peer.identity), &held)?;
        }
        Ok(())
    }

    pub(super) fn sweep(&mut self) -> Result<()> {
        // The organisation may be new, or a relay without the feature `at` may have changed its directory.
        self.unpublished = true;
        let (now, meta) = (seconds(self.tables.now), &mut self.tables.meta);
        for (key, ticket) in meta.list::<Ticket>(TICKET)? {
            if ticket.expires.saturating_add(REMEMBERED) <= now {
                meta.remove(&[TICKET, &key].concat())?;
            }
        }
        for (key, deposits) in meta.list::<Vec<Held>>(DEPOSITS)? {
            if deposits.iter().all(|(_, deposit)| deposit.expires <= now) {
                meta.remove(&[DEPOSITS, &key].concat())?;
            }
        }
        Ok(())
    }

    fn is_member(&mut self, identity: &str, key: &PublicKey) -> Result<bool> {
        Ok(self.directory().recognise(identity, key)?.0 == Standing::Member)
    }

    fn deposits(&self, identity: &str) -> Result<Vec<Held>> {
        let mut held: Vec<Held> =
            self.tables.meta.load(&deposits_row(identity))?.unwrap_or_default();
        held.retain(|(_, deposit)| deposit.expires > seconds(self.tables.now));
        Ok(held)
    }
}

fn deposits_row(identity: &str) -> Vec<u8> {
    [DEPOSITS, blake3::hash(fold(identity).as_bytes()).as_bytes()].concat()
}
