//! One of many devices that load a relay.
//!
//! It is a real ALSP endpoint and a real participant on a real socket. It keeps its log in memory and fetches no
//! directory, and it opens what has come only at the end, so that ten thousand of them leave the relay some of the machine.

use std::task::Poll;
use std::time::SystemTime;

use ampoule::{Batching, Link};
use ampoule_alsp::ws::{Pin, Socket, Trust};
use ampoule_alsp::{
    Access, ConnectionId, Endpoint, Event, Host, Input, Local, LogId, Logs, Output, Peer, Standing,
    StoreError,
};
use ampoule_ascp::{Claim, Token};
use ampoule_conversation::Timestamp;
use ampoule_jose::{PrivateKey, PublicKey, Thumbprint, base64url};
use ampoule_journal::{Fact, Kind, Place, Secret};
use bytes::Bytes;
use rand::rngs::SysRng;
use rand_core::{CryptoRng, UnwrapErr};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

use crate::memory_log::MemoryLog;
use crate::workload::{Member, timestamp};

const ID: ConnectionId = ConnectionId(0);

/// The body of an invite link.
type Invite = (String, (Vec<String>, Option<Pin>, Thumbprint), Secret);

/// A device with its session.
pub struct Connected {
    pub device: Device,
    pub inputs: UnboundedReceiver<Input>,
    outputs: UnboundedSender<Output>,
    endpoint: Endpoint,
}

pub struct Device {
    /// The facts that have come since [`put_off_opening`](Self::put_off_opening), each with the time at which it came.
    unopened: Option<Vec<(Timestamp, Bytes)>>,
    /// How many entries it has written.
    pub written: u64,
    log: MemoryLog,
    rng: UnwrapErr<SysRng>,
    member: Member,
    key: PrivateKey,
    invite: Invite,
}

impl Connected {
    /// Starts to join the relay at `url`, and with `brings_log` to upload the member's facts.
    pub async fn dial(member: Member, (link, url): (&Link, &str), brings_log: bool) -> Self {
        let body = base64url::decode(link.to_string().rsplit('/').next().unwrap()).unwrap();
        let invite: Invite = rmp_serde::from_slice(&body[..body.len() - 4]).unwrap();
        let (name, (_, pin, _), _) = &invite;
        let socket = Socket::dial(&url.parse().unwrap(), Trust::Verified(*pin)).await.unwrap();
        let key = PrivateKey::ed25519(member.keys.device().seed().expose());
        let endpoint = Endpoint::new(Local::new(name, key.clone(), name));
        let ((outputs, pending), (deliver, inputs)) = (unbounded_channel(), unbounded_channel());
        deliver.send(socket.dialled(false)).unwrap();
        tokio::spawn(socket.run(pending, move |input| {
            let _ = deliver.send(input);
            std::future::ready(())
        }));
        let (unopened, log, rng) = (None, MemoryLog::default(), UnwrapErr(SysRng));
        let mut device = Device { unopened, written: 0, log, rng, member, key, invite };
        if brings_log {
            device.log_after(Place(0));
        }
        Self { device, inputs, outputs, endpoint }
    }

    /// Takes `input` and all that has come after it.
    pub fn handle(&mut self, input: Input) {
        let (log, mut next) = (self.device.log_id(), Some(input));
        while let Some(input) = next {
            self.endpoint.handle(&mut self.device, ID, input).unwrap();
            next = self.inputs.try_recv().ok();
        }
        while let Some((_, event)) = self.endpoint.poll_event() {
            match event {
                Event::Established => self.endpoint.request(&mut self.device, ID, log).unwrap(),
                Event::Closed(..) | Event::Denied(_) => panic!("{event:?}"),
                _ => {}
            }
        }
        self.transmit();
    }

    /// Sends a message that was `due` then, and that says so.
    pub fn send(&mut self, due: SystemTime) {
        let before = self.device.member.facts.head();
        self.device.member.seal_dated(due, 1, Batching::Together).unwrap();
        self.device.log_after(before);
        self.endpoint.touch(self.device.log_id());
        self.transmit();
    }

    /// Whether it and the relay each have all that the other has.
    pub fn is_level(&self) -> bool {
        self.endpoint.is_level(ID, self.device.log_id())
    }

    fn transmit(&mut self) {
        self.endpoint.transmit(&mut self.device).unwrap();
        while let Some((_, output)) = self.endpoint.poll_output() {
            self.outputs.send(output).unwrap();
        }
    }
}

impl Device {
    /// From now on it only stores what comes, and counts what it writes.
    pub fn put_off_opening(&mut self) {
        (self.unopened, self.written) = (Some(Vec::new()), 0);
    }

    /// Opens that. Returns for each message that is right the milliseconds from its sending to its coming.
    pub fn open_all(mut self) -> Vec<u64> {
        let (times, facts): (Vec<_>, Vec<_>) = self.unopened.into_iter().flatten().unzip();
        self.member.receive(&facts).unwrap();
        let arrivals = times.iter().zip(&facts).filter(|(_, fact)| is_message(fact));
        arrivals
            .zip(self.member.opened)
            .map(|((came, _), sent)| came.0.saturating_sub(sent.0))
            .collect()
    }

    /// How many messages wait to be opened.
    pub fn arrived(&self) -> usize {
        self.unopened.iter().flatten().filter(|(_, fact)| is_message(fact)).count()
    }

    fn log_id(&self) -> LogId {
        let group = self.member.participant.group();
        uuid::Builder::from_custom_bytes(*group.as_bytes().first_chunk().unwrap()).into_uuid()
    }

    /// Adds the member's facts past `place` to the ALSP log.
    fn log_after(&mut self, place: Place) {
        for fact in self.member.entries_after(place) {
            self.log.write(self.log_id(), &self.invite.0, &fact).unwrap();
            self.written += 1;
        }
    }
}

impl Host for Device {
    fn logs(&mut self) -> &mut dyn Logs {
        &mut self.log
    }

    fn now(&self) -> SystemTime {
        SystemTime::now()
    }

    fn rng(&mut self) -> &mut dyn CryptoRng {
        &mut self.rng
    }

    fn recognise(
        &mut self,
        _: &str,
        _: &PublicKey,
    ) -> Result<(Standing, Option<String>), StoreError> {
        Ok((Standing::Relay, None))
    }

    fn resolve(&mut self, _: &str) -> Result<Option<(String, PublicKey)>, StoreError> {
        Ok(None)
    }

    fn access(&mut self, _: LogId, _: &Peer, _: Option<&PublicKey>) -> Result<Access, StoreError> {
        Ok(Access::Full)
    }

    fn stored(&mut self, _: LogId, payloads: &[(u64, &[u8])]) -> Result<(), StoreError> {
        let facts = payloads.iter().map(|(_, fact)| Bytes::copy_from_slice(fact));
        let Some(unopened) = &mut self.unopened else {
            return self.member.receive(&facts.collect::<Vec<_>>()).map_err(StoreError::new);
        };
        unopened.extend(facts.map(|fact| (timestamp(SystemTime::now()), fact)));
        Ok(())
    }

    fn access_key(&mut self, _: LogId) -> Result<Option<PrivateKey>, StoreError> {
        Ok(Some(self.key.clone()))
    }

    fn opening(&mut self, log: LogId) -> Result<Option<u64>, StoreError> {
        Ok((self.log.head(log)?.place > 0).then_some(1))
    }

    fn claim(&mut self, challenge: &str) -> Poll<Option<String>> {
        let ((subject, (.., root), secret), now) = (&self.invite, SystemTime::now().into());
        let (token, claiming) = (
            Token { issuer: "urn:ampoule:invite", audience: &root.to_string(), subject },
            Claim::begin(&self.key, challenge, now),
        );
        let token = token.sign(
            claiming.nonce(),
            &PrivateKey::ed25519(secret.derive("ampoule 1 link key").expose()),
            now,
        );
        Poll::Ready(Some(claiming.finish(&token, now)))
    }
}

fn is_message(fact: &[u8]) -> bool {
    Fact::decode(fact).is_ok_and(|fact| fact.kind == Kind::MESSAGE)
}
