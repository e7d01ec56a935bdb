//! The verification rules of the Trust specification, for each mechanism.

use ampoule_jose::{Jws, Object, base64url};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::Value;

use super::{Doubt, Sources, Verdict, did, indeterminate, invalid, timestamp, x509};
use crate::trust::foreign::KeySet;
use crate::trust::{Attached, Endorser, SCHEMA, Want, attestation, fingerprint, mechanism};
use crate::{Claim, ClaimError, Time, fold};

/// How far an endorser's clock may be ahead.
const MAX_LEAD_MILLIS: i64 = 5 * 60 * 1000;

impl Attached {
    /// Judges it as of its time-stamp, or else of its `issued_at`.
    pub fn judge(&self, sources: &Sources) -> Verdict {
        match self.verify(sources) {
            Ok(verdict) => verdict,
            Err(Doubt::Invalid(why)) => Verdict::Invalid(why),
            Err(Doubt::Indeterminate(why)) => Verdict::Indeterminate(why),
        }
    }

    fn verify(&self, sources: &Sources) -> Result<Verdict, Doubt> {
        use attestation::{BINDING, FINGERPRINT, TIME};
        let (it, json) = (&self.endorsement, self.endorsement.json());
        match json.text("schema") {
            None => return Err(invalid("it names no schema")),
            Some(SCHEMA) if json.text("fingerprint") == Some(&fingerprint(&self.key)) => {}
            Some(SCHEMA) => return Err(invalid("its fingerprint is another key's")),
            Some(_) => return Err(indeterminate("its schema is not supported")),
        }
        let issued = json.text("issued_at").and_then(Time::parse);
        let issued = issued.ok_or_else(|| invalid("its `issued_at` is missing or malformed"))?;
        if sources.now.is_some_and(|now| issued.millis() > now.millis() + MAX_LEAD_MILLIS) {
            return Err(invalid("its `issued_at` is in the future"));
        }
        let stamp = |token: Option<&str>, data: &str| {
            let token = token.and_then(|text| STANDARD.decode(text).ok());
            let token = token.ok_or_else(|| invalid("its time-stamp is missing or not base64"))?;
            timestamp::verify(&token, data.as_bytes(), &sources.roots)
        };
        let signed = it.evidence("jws").or(it.evidence("icb"));
        let stamped =
            json.get("tsa").zip(signed).map(|(tsa, signed)| stamp(tsa["tst"].as_str(), signed));
        let stamped = stamped.transpose()?.map(|(_, time)| time);
        let time = stamped.unwrap_or(issued);
        let issuer = match (it.mechanism(), it.attestation()) {
            (mechanism::X509, FINGERPRINT) => self.by_x509(sources, time)?,
            (mechanism::KID, FINGERPRINT) => self.by_kid(time)?,
            (mechanism::DID, FINGERPRINT | BINDING) => self.by_did(sources)?,
            (mechanism::CLAIM, BINDING) => self.by_claim(sources, time)?,
            (mechanism::TIMESTAMP, TIME) => {
                let (issuer, time) = stamp(it.evidence("tst"), &self.key.to_jwk().to_string())?;
                return Ok(Verdict::Valid { issuer, time, stamped: true });
            }
            _ => {
                return Err(indeterminate(
                    "its mechanism is not supported, or not for that attestation",
                ));
            }
        };
        Ok(Verdict::Valid { issuer, time, stamped: stamped.is_some() })
    }

    fn by_x509(&self, sources: &Sources, time: Time) -> Result<String, Doubt> {
        let compact = self.attached_jws()?;
        let jws = Jws::parse(&compact)?;
        let listed = self.endorsement.json().get("evidence").and_then(|it| it.get("chain"));
        let chain =
            listed.or(jws.header().get("x5c")).and_then(Value::as_array).into_iter().flatten();
        let chain: Option<Vec<_>> = chain.map(|der| STANDARD.decode(der.as_str()?).ok()).collect();
        let chain = chain.ok_or_else(|| invalid("its chain is not base64"))?;
        let chain: Vec<_> = chain.iter().map(Vec::as_slice).collect();
        let (leaf, rest) = chain.split_first().ok_or_else(|| invalid("it has no chain"))?;
        let leaf = x509::Leaf::parse(leaf)?;
        self.check_payload(leaf.key()?.verify(&jws)?)?;
        leaf.validate(rest, x509::Usage::Signing, time, &sources.roots)
    }

    fn by_kid(&self, time: Time) -> Result<String, Doubt> {
        let (key, name) = match &self.endorser {
            Some(Endorser::Root(key)) => (key, "the organisation's root"),
            Some(Endorser::Member(it)) if self.name.as_ref() == Some(&it.identity.name) => {
                return Err(invalid("it is signed by the identity that it is about"));
            }
            Some(Endorser::Member(it)) if it.asserts_at(time) => {
                (&it.key, it.identity.name.as_str())
            }
            Some(Endorser::Member(_)) => {
                return Err(invalid("its endorser's certificate could not assert then"));
            }
            None if self.endorsement.endorser().is_none() => {
                return Err(invalid("its `kid` names no certificate"));
            }
            None => return Err(indeterminate("its endorser's certificate is not known")),
        };
        self.check_payload(Jws::parse(&self.attached_jws()?)?.verify(key)?)?;
        Ok(name.to_owned())
    }

    fn by_did(&self, sources: &Sources) -> Result<String, Doubt> {
        let named = self.endorsement.evidence("did").ok_or_else(|| invalid("it names no DID"))?;
        let did = named.split('#').next().unwrap_or(named);
        let document = self.endorsement.wants().map(|want| sources.get(&want)).transpose()?;
        let compact = self.attached_jws()?;
        let jws = Jws::parse(&compact)?;
        self.check_payload(did::verify(did, document, &jws)?)?;
        Ok(did.to_owned())
    }

    /// Checks a login against the provider's present keys. If that fails, it uses the key that the root
    /// recorded, which covers a key that the provider has since dropped.
    fn by_claim(&self, sources: &Sources, time: Time) -> Result<String, Doubt> {
        let it = &self.endorsement;
        let bundle = it.evidence("icb").ok_or_else(|| invalid("it has no bundle"))?;
        let claim = Claim::stored(bundle, &self.key, time).map_err(invalid)?;
        let check = |keys: &KeySet| {
            claim.check_stored(keys, self.name.as_deref().unwrap_or_default(), time)
        };
        let present = it.wants().map(|want| sources.get(&want).map(KeySet::from_json));
        let recorded =
            it.json().object("evidence").and_then(|it| it.object("jwk")).filter(|_| self.by_root);
        match (present.map(|keys| keys.map(|keys| check(&keys))), recorded) {
            (Some(Ok(Ok(issuer))), _) => Ok(issuer),
            (_, Some(jwk)) => {
                let issuer = check(&KeySet::of(jwk)).map_err(invalid)?;
                Ok(format!("{issuer}, by the key that the root recorded"))
            }
            (Some(Ok(Err(why @ ClaimError::UnknownKey))), None) => Err(indeterminate(why)),
            (Some(Ok(Err(why))), None) => Err(invalid(why)),
            (Some(Err(doubt)), None) => Err(doubt),
            (None, None) => Err(indeterminate("its issuer has no keys that can be fetched")),
        }
    }

    /// Its JWS, with the key's JWK put in if the payload is detached.
    fn attached_jws(&self) -> Result<String, Doubt> {
        let jws = self.endorsement.evidence("jws").ok_or_else(|| invalid("it has no JWS"))?;
        Ok(jws.replacen(
            "..",
            &format!(".{}.", base64url::encode(self.key.to_jwk().to_string())),
            1,
        ))
    }

    /// What was signed must name this key: as a JWK, a fingerprint, or an object with `fingerprint`. To
    /// bind a name it must be such an object, with `identity`.
    fn check_payload(&self, payload: &[u8]) -> Result<(), Doubt> {
        let (json, own) = (Object::parse(payload).unwrap_or_default(), fingerprint(&self.key));
        let names_key = payload == own.as_bytes()
            || json.text("fingerprint") == Some(&own)
            || ampoule_jose::PublicKey::from_jwk(&json).as_ref() == Ok(&self.key);
        let names_holder = json
            .text("identity")
            .zip(self.name.as_deref())
            .is_some_and(|(a, b)| fold(a) == fold(b));
        if !names_key {
            Err(invalid("its JWS signs another key"))
        } else if self.endorsement.attestation() == attestation::BINDING && !names_holder {
            Err(invalid("its JWS does not name this identity"))
        } else {
            Ok(())
        }
    }
}

impl Sources {
    fn get(&self, want: &Want) -> Result<&Object, Doubt> {
        let fetched = self
            .fetched
            .get(want)
            .ok_or_else(|| indeterminate("what it rests on was not fetched"))?;
        fetched.as_ref().map_err(indeterminate)
    }
}
