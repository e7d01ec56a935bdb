//! What an endpoint asks of the application around it.

use std::task::Poll;
use std::time::SystemTime;

use ampoule_jose::{PrivateKey, PublicKey};
use rand_core::CryptoRng;

use crate::{Code, Entry, Fault, LogId, Logs, StoreError};

/// The application's side of every session: storage, time, who is who, and who may have what.
pub trait Host {
    /// The logs.
    fn logs(&mut self) -> &mut dyn Logs;

    /// The time.
    fn now(&self) -> SystemTime;

    /// The source of session nonces.
    fn rng(&mut self) -> &mut dyn CryptoRng;

    /// The standing of a peer that claims `identity` with `key`, and the `kid` of the key's
    /// certificate if that is known.
    fn recognise(
        &mut self,
        identity: &str,
        key: &PublicKey,
    ) -> Result<(Standing, Option<String>), StoreError>;

    /// The identity and key of a certificate, for a peer whose `hello` shows only its `kid`.
    fn resolve(&mut self, kid: &str) -> Result<Option<(String, PublicKey)>, StoreError>;

    /// What `peer` may do with `log`. `key` is the access key that the peer has proved it holds, or
    /// `None` if it gave no proof.
    fn access(
        &mut self,
        log: LogId,
        peer: &Peer,
        key: Option<&PublicKey>,
    ) -> Result<Access, StoreError>;

    /// Takes the payloads that a peer has added to `log`, each with its place.
    fn stored(&mut self, log: LogId, payloads: &[(u64, &[u8])]) -> Result<(), StoreError>;

    /// The key with which this side proves its access to `log`, if one is needed.
    fn access_key(&mut self, _log: LogId) -> Result<Option<PrivateKey>, StoreError> {
        Ok(None)
    }

    /// Up to `most` of the keys that the manifest of `log` lists. A proof that does not say which key
    /// made it is tried with the peer's session key, and then with these.
    fn listed_keys(&mut self, _log: LogId, _most: usize) -> Result<Vec<PublicKey>, StoreError> {
        Ok(Vec::new())
    }

    /// The name under which a listener counts this peer's sessions and work. It must be the same
    /// however an identity is spelt.
    fn account(&mut self, peer: &Peer) -> Result<String, StoreError> {
        Ok(peer.identity.to_ascii_lowercase())
    }

    /// The place of the entry with which this side offers to open `log` at a peer that lacks it.
    fn opening(&mut self, _log: LogId) -> Result<Option<u64>, StoreError> {
        Ok(None)
    }

    /// The places of the entries that the [`opening`](Self::opening) entry depends on or should not be seen without, which are
    /// offered after it. Only the last 256 are offered, in the order given.
    fn prerequisites(&mut self, _log: LogId) -> Result<Vec<u64>, StoreError> {
        Ok(Vec::new())
    }

    /// Whether to store a payload that `peer` offers with its request, although its `key` has no
    /// full access to `log`. If the payload is stored, the peer's access is decided again. The
    /// payload may be the first of a new log.
    fn may_open(
        &mut self,
        _log: LogId,
        _peer: &Peer,
        _key: &PublicKey,
        _first: &[u8],
    ) -> Result<bool, StoreError> {
        Ok(false)
    }

    /// Whether `peer` may add this many bytes to `log`. If not, and the fault does not end the
    /// session, the peer is still served that log and adds nothing more to it.
    fn has_room(
        &mut self,
        _log: LogId,
        _peer: &Peer,
        _bytes: usize,
    ) -> Result<Result<(), Fault>, StoreError> {
        Ok(Ok(()))
    }

    /// How many of the leading `entries` `peer` may add to `log`. Room for them has been checked
    /// already. That many are stored, and this method is then called again with the rest. A refusal
    /// has the same effect as one by [`has_room`](Self::has_room).
    fn admit(
        &mut self,
        _log: LogId,
        _peer: &Peer,
        entries: &[Entry<'_>],
    ) -> Result<Result<usize, Fault>, StoreError> {
        Ok(Ok(entries.len()))
    }

    /// Notes that `peer` has added this many bytes to `log`, not counting what was there already.
    fn added(&mut self, _log: LogId, _peer: &Peer, _bytes: usize) -> Result<(), StoreError> {
        Ok(())
    }

    /// The IdentityClaimBundle with which this side answers a challenge. If that takes a login, it is
    /// pending, and the session waits five minutes for [`Endpoint::claim`](crate::Endpoint::claim).
    fn claim(&mut self, _challenge: &str) -> Poll<Option<String>> {
        Poll::Ready(None)
    }

    /// The same, given the time that the handshake goes by. That differs from [`now`](Self::now) if this side
    /// [follows the listener's clock](crate::Endpoint::follow_listeners_clock).
    fn claim_at(&mut self, challenge: &str, _time: SystemTime) -> Poll<Option<String>> {
        self.claim(challenge)
    }

    /// Whether a challenged peer is given five minutes to log in and answer, instead of the usual
    /// 20 seconds.
    fn awaits_logins(&self) -> bool {
        false
    }

    /// Judges a newcomer's answer to `challenge`. If it is accepted,
    /// [`recognise`](Self::recognise) must know the newcomer from then on. If it is pending, it is
    /// asked again when the session is [reconsidered](crate::Endpoint::reconsider).
    fn enrol(
        &mut self,
        _peer: &Peer,
        _challenge: &str,
        _bundle: &str,
    ) -> Result<Poll<Result<(), Fault>>, StoreError> {
        Ok(Poll::Ready(Err(Code::Unauthorized.fatal("this peer enrols nobody"))))
    }

    /// Answers the peer's [`call`](crate::Endpoint::call).
    fn answer(
        &mut self,
        _peer: &Peer,
        _method: &str,
        _body: &[u8],
    ) -> Result<Option<Vec<u8>>, StoreError> {
        Ok(None)
    }
}

/// Who this side is in a session.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Local {
    /// Its `user_identity`.
    pub identity: String,
    /// The session key, which signs every message.
    pub key: PrivateKey,
    /// The `kid` of that key's certificate. A newcomer has none.
    pub kid: Option<String>,
    /// Its `node_id`.
    pub node_id: String,
    /// The id of `@bootstrap`, if it is known.
    pub bootstrap: Option<LogId>,
    /// Whether to announce our extensions. Without them this side is a plain ALSP 0.1 peer.
    pub extensions: bool,
    /// Whether this side pushes new entries to the peer and asks the peer to do the same. If it is
    /// false, no extension is used either.
    pub push: bool,
    /// Whether this side uses the extension `summary` when it dials. It must then call
    /// [`request_all`](crate::Endpoint::request_all) in each session, since the peer's offers wait for that.
    pub sends_summaries: bool,
    /// Whether it does so when it listens. The logs that it [offers](crate::Endpoint::offer) at the start of a session must
    /// then be open to the peer's session key.
    pub takes_summaries: bool,
}

impl Local {
    /// A side that pushes, has all extensions but `summary`, and knows neither its certificate nor `@bootstrap`.
    pub fn new(identity: impl Into<String>, key: PrivateKey, node_id: impl Into<String>) -> Self {
        let (identity, node_id) = (identity.into(), node_id.into());
        Self {
            identity,
            key,
            kid: None,
            node_id,
            bootstrap: None,
            extensions: true,
            push: true,
            sends_summaries: false,
            takes_summaries: false,
        }
    }
}

/// The other side of a session.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Peer {
    /// The identity it gives. Unless its standing says so, nobody vouches for that.
    pub identity: String,
    /// Its session key.
    pub key: PublicKey,
    /// How far the host trusts this key for this identity.
    pub standing: Standing,
    /// The id that it gives for `@bootstrap`.
    pub bootstrap: Option<LogId>,
    /// Its [account](Host::account), if this side is the listener.
    pub account: Option<String>,
}

/// How far the host trusts a peer's key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Standing {
    /// The key is unknown. A listener challenges the peer, and a dialler ends the session.
    Stranger,
    /// The key is not known yet, but a dialler may go on, to fetch the entries that will show whose
    /// it is.
    Provisional,
    /// It may open sessions as that identity.
    Member,
    /// It is the organisation's relay.
    Relay,
}

/// What a peer may do with a log.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Access {
    /// Read it and add to it.
    Full,
    /// Add to it. Whether it may also read is decided once its entries are in.
    Supply,
    /// Read the entries at these places, and nothing else.
    Only(Vec<u64>),
    /// Nothing.
    Denied,
}
