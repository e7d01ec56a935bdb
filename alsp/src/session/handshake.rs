//! Session authentication, by the direct flow or the challenge flow.

use std::task::Poll;

use ampoule_jose::{KeyPackage, PublicKey};

use super::health::Health;
use super::{Context, MAX_CLOCK_RISE, Session, Side, check_time, read_fields};
use crate::account::Account;
use crate::error::Halt;
use crate::frame::{DEFAULT_FRAME_LEN, Frame, MAX_FRAME_LEN, MIN_FRAME_LEN};
use crate::message::{self, Hello, Introduction, Message, Stamp, extension};
use crate::{Closed, Code, Event, Fault, Output, Peer, Standing, time};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Phase {
    /// Nothing has been heard.
    Start,
    /// The listener has challenged, and awaits a `hello` with an identity claim.
    Challenged,
    /// The dialler has been challenged, and its host has no claim yet.
    Claiming,
    /// This side has said `hello`, and awaits the peer's.
    Greeted,
    Open,
}

impl Session {
    pub(crate) fn start(&mut self, cx: &mut Context<'_>) -> Result<(), Halt> {
        if let Side::Dialler { .. } = self.side {
            self.introduce(cx);
        }
        Ok(())
    }

    pub(crate) fn claim(&mut self, cx: &mut Context<'_>, bundle: &str) -> Result<(), Halt> {
        if self.phase != Phase::Claiming {
            return Ok(());
        }
        self.started = cx.host.now();
        self.greet(cx, Some(bundle))
    }

    pub(crate) fn reconsider(&mut self, cx: &mut Context<'_>) -> Result<(), Halt> {
        if let Some(hello) = self.held.take() {
            return self.shake(cx, &Frame::decode(&hello)?, &hello);
        }
        let Some(before) = self.peer().map(|peer| peer.standing) else { return Ok(()) };
        match (before, self.recognise(cx)?) {
            (Standing::Provisional, Standing::Stranger) => return Err(unknown_key().into()),
            (Standing::Member | Standing::Relay, Standing::Stranger | Standing::Provisional) => {
                return Err(Code::ReAuthRequired.fatal("this key has been withdrawn").into());
            }
            (before, now) if before != now => cx.emit(Event::Established),
            _ => {}
        }
        Ok(())
    }

    /// Takes a message of the handshake.
    pub(super) fn shake(
        &mut self,
        cx: &mut Context<'_>,
        frame: &Frame<'_>,
        bytes: &[u8],
    ) -> Result<(), Halt> {
        // The first message names the key that signed it, so it is read before it is verified.
        let fields = read_fields(frame.jws.unverified_payload());
        if self.peer_nonce.is_none() {
            let nonce = fields.as_ref().ok().and_then(|fields| message::nonce(fields).ok());
            self.peer_nonce = nonce.map(str::to_owned);
        }
        frame.check_kind()?;
        let fields = fields?;
        let violation = |why| Code::ProtocolViolation.fatal(format!("{why}"));
        let message = Message::decode(&fields).map_err(violation)?;
        let listening = matches!(self.side, Side::Listener { .. });
        match (&message, self.phase, listening) {
            (Message::Error(fault), Phase::Start, _) => {
                return Err(Halt::Closed(self.take_refusal(cx, frame, &fields, fault)));
            }
            (Message::AuthRequest(it), Phase::Start, true)
            | (Message::AuthChallenge(it), Phase::Start, false) => {
                self.meet(cx, it.identity.to_owned(), session_key(it.identity_cert, it.nonce)?)?;
            }
            (Message::Hello(hello), Phase::Start, false) => {
                let named = cx.host.resolve(hello.auth_cert)?;
                let key =
                    hello.identity_cert.map(|cert| session_key(cert, hello.nonce)).transpose()?;
                let key = key.or_else(|| named.as_ref().map(|(_, key)| key.clone()));
                let identity =
                    hello.identity.map(str::to_owned).or(named.map(|(identity, _)| identity));
                let (identity, key) = identity.zip(key).ok_or_else(unknown_key)?;
                self.meet(cx, identity, key)?;
            }
            (Message::Hello(_), Phase::Challenged | Phase::Greeted, _) if self.held.is_none() => {}
            (Message::Error(_), ..) => {}
            _ => return Err(Code::ProtocolViolation.fatal("a message is out of turn").into()),
        }
        self.verify(cx, frame, matches!(message, Message::AuthRequest(_)))?;
        if let Message::Error(fault) = message {
            return Err(Halt::Closed(Closed::Refused(fault)));
        }
        let stamp = Stamp::decode(&fields).map_err(violation)?;
        let now = self.wire_time(cx.host.now());
        if let Err(fault) = check_time(now, stamp.timestamp, time::TIGHT) {
            // Near the limit, the time on the way can have the listener accept, and this side refuse.
            let is_first = self.phase == Phase::Start;
            let learnt = is_first.then(|| self.follow_clock(cx, stamp.timestamp)).flatten();
            return Err(learnt.map_or(fault.into(), Halt::Closed));
        }

        let known = matches!(self.known_peer()?.standing, Standing::Member | Standing::Relay);
        match message {
            Message::AuthRequest(_) if known => self.greet(cx, None)?,
            Message::AuthRequest(_) => {
                self.introduce(cx);
                self.phase = Phase::Challenged;
            }
            Message::AuthChallenge(challenge) => match cx.host.claim_at(challenge.nonce, now) {
                Poll::Ready(claim) => {
                    self.greet(cx, Some(&claim.ok_or(Halt::Closed(Closed::Unknown))?))?
                }
                Poll::Pending => {
                    self.phase = Phase::Claiming;
                    cx.emit(Event::Challenged(challenge.nonce.to_owned()));
                }
            },
            Message::Hello(hello) => {
                if let Ok(status) = fields.required("status_message").map(message::shortened) {
                    tracing::debug!(connection = cx.id.0, ?status, "the peer greets");
                }
                if self.take_hello(cx, &hello)?.is_pending() {
                    self.held = Some(bytes.to_vec());
                    cx.emit(Event::Claimed);
                    return Ok(());
                }
                self.clock_ceiling = cx.host.logs().clock().saturating_add(MAX_CLOCK_RISE);
                self.hear_clock(cx, stamp.lamport_max.unwrap_or(0));
                self.health = Health::new(cx.host.now(), cx.host.logs().clock());
                self.phase = Phase::Open;
                if cx.shared.offloads_signatures {
                    let verifier = crate::FrameVerifier(self.known_peer()?.key.clone().into());
                    cx.shared.outputs.push_back((cx.id, Output::Verify(verifier)));
                }
                cx.shared.outputs.push_back((cx.id, Output::Trusted));
                cx.emit(Event::Established);
            }
            _ => {}
        }
        Ok(())
    }

    /// The payload, if the peer signed it for this session. `first` is for `auth_request`, which
    /// cannot know this side's nonce.
    pub(super) fn verify<'f>(
        &mut self,
        cx: &mut Context<'_>,
        frame: &'f Frame<'_>,
        first: bool,
    ) -> Result<&'f [u8], Halt> {
        let payload = frame.jws.verify(&self.known_peer()?.key);
        let payload = payload
            .map_err(|why| Code::InvalidAuth.fatal(format!("the message is refused: {why}")))?;
        self.check_header(cx, frame, first).map(|()| payload)
    }

    /// Checks that the JWS header of a frame names this session and the peer's key.
    pub(super) fn check_header(
        &mut self,
        cx: &mut Context<'_>,
        frame: &Frame<'_>,
        first: bool,
    ) -> Result<(), Halt> {
        let header = frame.jws.header();
        let expected = if first { self.peer_nonce.as_deref() } else { Some(self.nonce.as_str()) };
        if header.text("nonce") != expected {
            return Err(Code::ProtocolViolation.fatal("the `nonce` is not this session's").into());
        }
        self.check_kid(cx, header.get("kid").map_or(Some(""), |kid| kid.as_str()).unwrap_or("?"))
    }

    /// Checks that `kid`, unless it is empty, names the peer's session key. If the host knows
    /// neither this `kid` nor one for the session key, there is nothing to check it against, and it
    /// passes.
    fn check_kid(&mut self, cx: &mut Context<'_>, kid: &str) -> Result<(), Halt> {
        let sound = kid.is_empty()
            || self.peer_kid.as_deref() == Some(kid)
            || self.resolved_kid.as_deref() == Some(kid)
            || match cx.host.resolve(kid)? {
                Some((_, key)) if key == self.known_peer()?.key => {
                    self.resolved_kid = Some(kid.to_owned());
                    true
                }
                Some(_) => false,
                None => self.peer_kid.is_none(),
            };
        if sound {
            Ok(())
        } else {
            Err(Code::InvalidAuth.fatal("the `kid` does not name the session key").into())
        }
    }

    fn meet(&mut self, cx: &mut Context<'_>, identity: String, key: PublicKey) -> Result<(), Halt> {
        if self.peer_nonce.as_ref() == Some(&self.nonce) {
            return Err(Code::InvalidAuth.fatal("the peer's nonce is this side's own").into());
        }
        self.peer_thumbprint = key.thumbprint();
        self.peer = Some(Peer {
            identity,
            key,
            standing: Standing::Stranger,
            bootstrap: None,
            account: None,
        });
        match (self.recognise(cx)?, self.side) {
            (Standing::Stranger, Side::Dialler { .. }) => Err(unknown_key().into()),
            _ => Ok(()),
        }
    }

    fn recognise(&mut self, cx: &mut Context<'_>) -> Result<Standing, Halt> {
        let Some(peer) = &mut self.peer else { return Ok(Standing::Stranger) };
        self.resolved_kid = None;
        (peer.standing, self.peer_kid) = cx.host.recognise(&peer.identity, &peer.key)?;
        Ok(peer.standing)
    }

    fn take_hello(&mut self, cx: &mut Context<'_>, hello: &Hello<'_>) -> Result<Poll<()>, Halt> {
        let (peer, refuse) = (self.known_peer()?, |code: Code, why| Err(code.fatal(why).into()));
        let limit = hello
            .max_length
            .map_or(DEFAULT_FRAME_LEN, |len| len.min(MAX_FRAME_LEN as u64) as usize);
        let package = hello.identity_cert.map(|cert| session_key(cert, hello.nonce)).transpose()?;
        if Some(hello.nonce) != self.peer_nonce.as_deref() {
            return refuse(Code::ProtocolViolation, "the `session_nonce` has changed");
        } else if limit < MIN_FRAME_LEN {
            return refuse(Code::ProtocolViolation, "`max_alsp_length` is below 32768");
        } else if hello
            .recipient_key
            .is_some_and(|key| key != self.local.key.public().thumbprint().to_string())
        {
            return refuse(Code::InvalidAuth, "the `hello` is meant for another recipient");
        } else if package.is_some_and(|key| key != peer.key)
            || hello.identity.is_some_and(|name| !name.eq_ignore_ascii_case(&peer.identity))
        {
            return refuse(Code::InvalidAuth, "the key or the identity has changed");
        } else if let Side::Dialler { binding: Some(own), verified, .. } = self.side
            && hello.tls_binding.map_or(!verified && !hello.extensions.is_empty(), |it| it != own)
        {
            return refuse(Code::InvalidAuth, "the TLS connection does not end at the peer");
        }

        if self.phase == Phase::Challenged {
            if !is_bundle(hello.auth_cert) {
                return refuse(
                    Code::InvalidAuth,
                    "this key is not known here, and the `hello` has no identity claim",
                );
            }
            match cx.host.enrol(peer, &self.nonce, hello.auth_cert)? {
                Poll::Ready(verdict) => verdict?,
                Poll::Pending => return Ok(Poll::Pending),
            }
        }
        // The key may have been withdrawn since the first message.
        let standing = self.recognise(cx)?;
        if matches!(
            (standing, self.side),
            (Standing::Stranger, _) | (Standing::Provisional, Side::Listener { .. })
        ) {
            return Err(unknown_key().into());
        }
        if !is_bundle(hello.auth_cert) {
            self.check_kid(cx, hello.auth_cert)?;
        }
        if let Side::Listener { .. } = self.side {
            self.open_account(cx)?;
        }
        if self.phase != Phase::Greeted {
            self.greet(cx, None)?;
        }
        (self.limit, self.push) = (limit, hello.push && self.local.push);
        self.extensions = self
            .own_extensions()
            .filter(|name| self.push && hello.extensions.contains(name))
            .collect();
        self.peer.iter_mut().for_each(|peer| peer.bootstrap = hello.bootstrap);
        Ok(Poll::Ready(()))
    }

    fn open_account(&mut self, cx: &mut Context<'_>) -> Result<(), Halt> {
        let (name, now) = (cx.host.account(self.known_peer()?)?, cx.host.now());
        let account = cx.shared.accounts.entry(name.clone()).or_insert(Account::new(now));
        if account.sessions >= cx.max_sessions {
            return Err(Code::LimitExceeded.fatal("this identity has too many sessions").into());
        }
        account.sessions += 1;
        self.peer.iter_mut().for_each(|peer| peer.account = Some(name.clone()));
        Ok(())
    }

    fn introduce(&mut self, cx: &mut Context<'_>) {
        let (local, nonce, identity_cert) =
            (self.local.clone(), &self.nonce.clone(), &self.key_package(cx));
        let message = match self.side {
            Side::Dialler { .. } => Message::AuthRequest,
            Side::Listener { .. } => Message::AuthChallenge,
        };
        self.send(
            cx,
            message(Introduction {
                nonce,
                identity_cert,
                identity: &local.identity,
                node_id: &local.node_id,
            }),
        );
    }

    fn greet(&mut self, cx: &mut Context<'_>, claim: Option<&str>) -> Result<(), Halt> {
        let (local, side) = (self.local.clone(), self.side);
        let hello = Hello {
            nonce: &self.nonce.clone(),
            node_id: &local.node_id,
            push: local.push,
            max_length: Some(MAX_FRAME_LEN as u64),
            auth_cert: claim.or(local.kid.as_deref()).unwrap_or_default(),
            identity: Some(&local.identity),
            identity_cert: Some(&self.key_package(cx)),
            recipient_key: Some(&self.peer_thumbprint.to_string()),
            bootstrap: local.bootstrap,
            extensions: self.own_extensions().collect(),
            tls_binding: if let Side::Listener { binding: Some(own) } = &side {
                Some(own)
            } else {
                None
            },
        };
        self.send(cx, Message::Hello(hello));
        self.phase = Phase::Greeted;
        Ok(())
    }

    fn own_extensions(&self) -> impl Iterator<Item = &'static str> {
        let has_summaries = match self.side {
            Side::Dialler { .. } => self.local.sends_summaries,
            Side::Listener { .. } => self.local.takes_summaries,
        };
        extension::ALL
            .into_iter()
            .chain(has_summaries.then_some(extension::SUMMARY))
            .filter(|_| self.local.extensions)
    }

    fn key_package(&self, cx: &Context<'_>) -> String {
        KeyPackage::sign(&self.local.key, &self.nonce, &time::format(self.wire_time(cx.host.now())))
    }
}

/// Whether a `user_auth_cert` is an IdentityClaimBundle, and not a `kid`.
pub(crate) fn is_bundle(auth_cert: &str) -> bool {
    !auth_cert.is_empty() && !auth_cert.starts_with("ascp:")
}

fn session_key(identity_cert: &str, nonce: &str) -> Result<PublicKey, Fault> {
    match KeyPackage::open(identity_cert) {
        Ok(package) if package.nonce.as_deref().is_none_or(|named| named == nonce) => {
            Ok(package.key)
        }
        Ok(_) => Err(Code::InvalidAuth.fatal("the `identity_cert` is of another session")),
        Err(why) => Err(Code::InvalidAuth.fatal(format!("the `identity_cert` is refused: {why}"))),
    }
}

fn unknown_key() -> Fault {
    Code::InvalidAuth.fatal("its key is not in this organisation's directory")
}
