//! The relay's answers to ALSP.

use std::task::Poll;
use std::time::SystemTime;

use ampoule_alsp::{Access, Code, Entry, Fault, Host, LogId, Logs, Peer, Standing, StoreError};
use ampoule_ascp::{Claim, Envelope};
use ampoule_jose::PublicKey;
use rand_core::CryptoRng;

use super::context::REFERENCES;
use super::state::State;
use super::transaction::RelayTransaction;
use crate::channel_access::is_channel;
use crate::directory::{self, jose_key, seat_key};
use crate::handover::{COLLECT, DEPOSIT};
use crate::invitation::{INVITATION, OWN_GROUPS};
use crate::{Result, on_demand, push};

const NO_LOGINS: &str =
    "the relay takes no logins, and the token's issuer is not its own; ask for an invite";

impl Host for RelayTransaction<'_, '_> {
    fn logs(&mut self) -> &mut dyn Logs {
        &mut *self.tables.logs
    }

    fn now(&self) -> SystemTime {
        self.tables.now
    }

    fn rng(&mut self) -> &mut dyn CryptoRng {
        self.tables.rng
    }

    fn recognise(
        &mut self,
        identity: &str,
        key: &PublicKey,
    ) -> Result<(Standing, Option<String>), StoreError> {
        Ok(match self.cx().view().recognise(identity, key)? {
            // A new mirror knows its relay only by the link's pin, until it has `@bootstrap`.
            _ if self.state.profile.directory.is_empty() => (Standing::Provisional, None),
            (Standing::Stranger, _) if self.deposits().deposit_for(identity, key)?.is_some() => {
                (Standing::Member, None)
            }
            known => known,
        })
    }

    fn resolve(&mut self, kid: &str) -> Result<Option<(String, PublicKey)>, StoreError> {
        Ok(self.cx().view().resolve(kid)?)
    }

    fn account(&mut self, peer: &Peer) -> Result<String, StoreError> {
        // The kit has an account of its own, so that a thief with a device cannot lock its owner out.
        let certificate = self.cx().view().session_certificate(&peer.identity, &peer.key)?;
        let is_kit = certificate.is_some_and(|it| it.id == it.identity.active);
        Ok(directory::account(peer) + if is_kit { "/kit" } else { "" })
    }

    fn access(
        &mut self,
        log: LogId,
        peer: &Peer,
        key: Option<&PublicKey>,
    ) -> Result<Access, StoreError> {
        Ok(match (peer.standing, key.and_then(seat_key)) {
            (Standing::Relay, _) if self.groups().is_dropped(log)? => Access::Denied,
            (Standing::Relay, _) => Access::Full,
            (Standing::Provisional, _) if peer.bootstrap == Some(log) => Access::Supply,
            (Standing::Member, _) if self.cx().is_directory(log) => Access::Full,
            (Standing::Member, _) if is_channel(log) => {
                self.directory().channel_access(log)?.admits(key)
            }
            (Standing::Member, Some(key)) => self.groups().group_access(log, peer, key)?,
            _ => Access::Denied,
        })
    }

    fn listed_keys(&mut self, log: LogId, most: usize) -> Result<Vec<PublicKey>, StoreError> {
        let mut groups = self.groups();
        let Some((group, _)) = groups.group(log)? else {
            return Ok(self.directory().channel_access(log)?.keys());
        };
        Ok(group.manifest.iter().copied().take(most).filter_map(jose_key).collect())
    }

    fn stored(&mut self, log: LogId, payloads: &[(u64, &[u8])]) -> Result<(), StoreError> {
        if self.cx().is_directory(log) {
            payloads.iter().try_for_each(|(_, entry)| self.note_supplied(log, entry))?;
            self.directory().file(log, payloads.iter().map(|(_, entry)| *entry))?;
        } else if is_channel(log) {
            self.groups().grow(log, payloads)?;
        } else {
            self.groups().receive(log, payloads)?;
        }
        Ok(())
    }

    fn may_open(
        &mut self,
        log: LogId,
        peer: &Peer,
        _: &PublicKey,
        first: &[u8],
    ) -> Result<bool, StoreError> {
        let groups = &mut self.groups();
        if peer.standing != Standing::Member {
            return Ok(false);
        } else if groups.is_dropped(log)?
            && let Some(member) = groups.cx.view().authority_of(&peer.identity)?
            && groups.is_dropped_for(log, member)?
        {
            return Ok(false);
        }
        Ok(groups.may_lead_to_seat(log, first)?)
    }

    fn has_room(
        &mut self,
        log: LogId,
        peer: &Peer,
        len: usize,
    ) -> Result<Result<(), Fault>, StoreError> {
        let refusal = self.limiter().lack_of_room(log, peer, len as u64)?;
        Ok(refusal.map_or(Ok(()), |why| Err(Code::LimitExceeded.about(log, why))))
    }

    fn admit(
        &mut self,
        log: LogId,
        peer: &Peer,
        entries: &[Entry<'_>],
    ) -> Result<Result<usize, Fault>, StoreError> {
        let admitted = self.limiter().limit_churn(log, peer, entries)?;
        Ok(admitted.map_err(|why| Code::LimitExceeded.about(log, why)))
    }

    fn added(&mut self, log: LogId, peer: &Peer, len: usize) -> Result<(), StoreError> {
        Ok(self.limiter().charge(log, peer, len as u64)?)
    }

    fn claim(&mut self, challenge: &str) -> Poll<Option<String>> {
        let State { profile, secrets, .. } = &*self.state;
        let (mirror, now) = ((&*profile.identity, &secrets.session), self.tables.now.into());
        Poll::Ready(
            secrets
                .invite
                .as_ref()
                .map(|key| directory::claim(mirror, (key, profile.root), challenge, now)),
        )
    }

    fn awaits_logins(&self) -> bool {
        self.state.profile.provider.is_some()
    }

    fn enrol(
        &mut self,
        peer: &Peer,
        challenge: &str,
        bundle: &str,
    ) -> Result<Poll<Result<(), Fault>>, StoreError> {
        if let Some(&log) = self.state.profile.directory.get(REFERENCES)
            && bundle
                .lines()
                .next()
                .is_some_and(|first| Envelope::parse(first.as_bytes(), log).is_ok())
        {
            return Ok(self.readmit(peer, log, bundle)?.into());
        }
        let is_invited = Claim::issuer_of(bundle).is_some_and(|issuer| issuer == directory::ISSUER);
        Ok(
            match (
                Claim::open(bundle, &peer.key, challenge, self.tables.now.into()),
                self.state.profile.provider.clone(),
            ) {
                (Err(why), _) => Err(Code::Unauthorized.fatal(why.to_string())).into(),
                (Ok(claim), Some(provider)) if !is_invited => {
                    let answers = self.provider_answers.clone();
                    self.enrolment().log_in(
                        peer,
                        (&provider, answers.as_ref()),
                        (&claim, bundle),
                    )?
                }
                (Ok(_), None) if !is_invited => Err(Code::Unauthorized.fatal(NO_LOGINS)).into(),
                (Ok(claim), _) => self.enrolment().redeem(peer, &claim, bundle)?.into(),
            },
        )
    }

    fn answer(
        &mut self,
        peer: &Peer,
        method: &str,
        body: &[u8],
    ) -> Result<Option<Vec<u8>>, StoreError> {
        Ok(match method {
            INVITATION => self.groups().excerpt(peer, body)?,
            crate::preview::PREVIEW => self.groups().preview(peer, body)?,
            OWN_GROUPS => self.groups().own_groups(peer, body)?,
            crate::typing::TYPING => self.groups().take_typing(peer, body).map(|()| None)?,
            crate::blob::DELETE => self.blobs().delete(peer, body)?,
            crate::blob::CHANGES => self.blobs().changes(peer, body)?,
            on_demand::CHANGES => self.directory_changes(peer, body)?,
            on_demand::ENTRIES => self.directory_entries(peer, body)?,
            on_demand::PUBLISH => self.publish_entries(peer, body)?,
            push::STATE => self.subscriptions().state(peer)?,
            push::REGISTER => self.subscriptions().register(peer, body)?,
            push::RECEIVED => {
                self.state
                    .changes
                    .received
                    .extend(seat_key(&peer.key).zip(crate::table::decode(body).ok()));
                None
            }
            DEPOSIT => self.deposits().take_deposit(peer, body)?,
            COLLECT => self
                .deposits()
                .deposit_for(&peer.identity, &peer.key)?
                .map(|deposit| deposit.sealed),
            #[cfg(feature = "at")]
            crate::PROVE => self.publisher().prove(peer, body)?,
            _ => None,
        })
    }
}
