//! The channel access proof: a signature by an access key, for one log, verifier, session and moment.

use std::time::SystemTime;

use ampoule_jose::{Curve, Jws, Object, PrivateKey, PublicKey, Thumbprint};

use crate::{LogId, time};

const TYPE: &str = "alsp+cak";

/// What a proof is bound to.
#[derive(Clone, Copy)]
pub(super) struct Binding<'a> {
    pub(super) log: LogId,
    /// The verifier's session key. Without it, a verifier could present a third party's nonce as
    /// its own, and then use the proof with that third party.
    pub(super) recipient: Thumbprint,
    /// The verifier's session nonce.
    pub(super) nonce: &'a str,
    /// The timestamp of the request that carries the proof.
    pub(super) timestamp: &'a str,
}

impl Binding<'_> {
    pub(super) fn prove(self, key: &PrivateKey) -> String {
        let header = Object::new().with("typ", TYPE).with("kid", format!("ascp:cak:{}", self.log));
        let payload =
            Object::new().with("channel_id", self.log.to_string()).with("nonce", self.nonce);
        let payload = payload.with("recipient_key", self.recipient.to_string());
        let payload = payload.with("timestamp", self.timestamp).to_string();
        Jws::sign(header.with("jwk", key.public().to_jwk()), payload.as_bytes(), key)
    }

    /// Whether `proof` says which key made it.
    pub(super) fn names_key(proof: &str) -> bool {
        Jws::parse(proof).is_ok_and(|jws| jws.header().object("jwk").is_some())
    }

    /// The key that made `proof`: the one in its header, or else one of `likely`.
    pub(super) fn check(
        self,
        proof: &str,
        likely: &[PublicKey],
        now: SystemTime,
    ) -> Option<PublicKey> {
        let jws = Jws::parse(proof).ok().filter(|jws| jws.header().text("typ") == Some(TYPE))?;
        let keys = match jws.header().object("jwk") {
            Some(jwk) => vec![PublicKey::from_jwk(&jwk).ok()?],
            None => likely.to_vec(),
        };
        let (payload, key) = (keys.into_iter().filter(|key| key.curve() == Curve::Ed25519))
            .find_map(|key| Some((jws.verify(&key).ok()?, key)))?;
        let payload = Object::parse(payload).ok()?;
        let made = time::parse(payload.text("timestamp")?)?;
        let sound = payload.text("channel_id")?.parse() == Ok(self.log)
            && payload.text("nonce").or(payload.text("peer_session_nonce")) == Some(self.nonce)
            && payload.get("recipient_key").is_none_or(|key| *key == self.recipient.to_string())
            && Some(made) == time::parse(self.timestamp)
            && time::between(made, now) <= time::TIGHT;
        sound.then_some(key)
    }
}
