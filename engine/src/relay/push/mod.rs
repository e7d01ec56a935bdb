//! Waking devices by Web Push: their subscriptions, and the way to the shell that sends the requests.

mod waker;

use std::time::Duration;

use ampoule_alsp::{Peer, Standing};
use ampoule_jose::{PrivateKey, base64url};
use ampoule_journal::{PublicKey, Secret};
use serde::{Deserialize, Serialize};
pub(super) use waker::Waker;

use super::RelayEngine;
use super::context::Context;
use crate::directory::{derived_p256_key, seat_key};
use crate::push::{MAX_MUTED, Registration, State};
use crate::store::Reach;
use crate::table::{decode, encode, take};
use crate::{PushSubscription, Report, Result, millis};

/// A device's key to its [`Subscriber`].
const SUBSCRIBER: &[u8] = b"~S";

/// How often those rows have changed. By it a relay tells whether its copy of them is current.
const VERSION: &[u8] = b"!subscribers";

/// A push that the shell is to send.
#[derive(Debug)]
pub struct WakeUp {
    /// Where to.
    pub subscription: PushSubscription,
    device: PublicKey,
}

/// What a push service has answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PushOutcome {
    /// It has taken the push.
    Accepted,
    /// The subscription no longer exists, or its address must not be used.
    Gone,
    /// It has refused this push, and would do so again.
    Refused,
    /// It is busy or out of reach, and may have said for how long.
    Later(Option<Duration>),
}

/// The subscriptions, for one transaction.
pub(super) struct Subscriptions<'a, 't> {
    pub(super) cx: Context<'a, 't>,
}

#[derive(Serialize, Deserialize)]
struct Subscriber {
    identity: String,
    registration: Registration,
    is_gone: bool,
}

impl RelayEngine {
    /// The key that signs its pushes (RFC 8292), and the address that its invites name. Relays on one database have the same key.
    pub fn push_identity(&self) -> (PrivateKey, Option<String>) {
        let address =
            self.state.profile.address.as_ref().and_then(|(urls, _)| urls.first().cloned());
        (vapid_key(&self.state.secrets.session), address)
    }

    /// The pushes that are to be sent. Each needs a [`finish_wake_up`](Self::finish_wake_up).
    pub fn wake_ups(&mut self) -> Vec<WakeUp> {
        std::mem::take(&mut self.sessions.waker.ready)
    }

    /// Takes the outcome of a push.
    pub fn finish_wake_up(&mut self, wake_up: WakeUp, outcome: PushOutcome) {
        self.sessions.waker.finished.push((wake_up, outcome));
    }

    pub(super) fn tick_pushes(&mut self) -> Result<()> {
        let is_shared = self.home.is_shared();
        if !self.sessions.waker.has_work(millis(self.home.now()), is_shared) {
            return Ok(());
        }
        self.serve(Reach::Organisation.into(), |tx, sessions| {
            sessions.waker.work(&mut tx.subscriptions(), is_shared)?;
            sessions.reports.extend((!sessions.waker.ready.is_empty()).then_some(Report::Changed));
            Ok(())
        })
    }
}

impl Subscriptions<'_, '_> {
    pub(super) fn state(&mut self, peer: &Peer) -> Result<Option<Vec<u8>>> {
        let Some(device) = self.device_of(peer) else { return Ok(None) };
        let (key, held) =
            (vapid_key(&self.cx.secrets.session).public().to_bytes(), self.get(device)?);
        let digest = held.as_ref().map(|it| it.registration.digest()).transpose()?;
        encode(&State {
            key: base64url::encode(key),
            digest,
            is_gone: held.is_some_and(|it| it.is_gone),
        })
        .map(Some)
    }

    pub(super) fn register(&mut self, peer: &Peer, body: &[u8]) -> Result<Option<Vec<u8>>> {
        let is_sound =
            |it: &Registration| it.muted.len() <= MAX_MUTED && it.subscription.check().is_ok();
        let registration =
            decode::<Option<Registration>>(body).ok().filter(|it| it.as_ref().is_none_or(is_sound));
        let Some((device, registration)) = self.device_of(peer).zip(registration) else {
            return Ok(None);
        };
        let (identity, earlier) =
            (peer.identity.clone(), self.get(device)?.map(|it| it.registration.subscription));
        if earlier.as_ref() != registration.as_ref().map(|it| &it.subscription) {
            self.forget_record(device)?;
        }
        self.set(
            device,
            registration.map(|registration| Subscriber { identity, registration, is_gone: false }),
        )?;
        Ok(Some(Vec::new()))
    }

    /// A mirror sends no pushes.
    fn device_of(&self, peer: &Peer) -> Option<PublicKey> {
        seat_key(&peer.key)
            .filter(|_| peer.standing == Standing::Member && self.cx.secrets.root.is_some())
    }

    fn version(&self) -> Result<u64> {
        Ok(self.cx.tables.meta.load(VERSION)?.unwrap_or(0))
    }

    fn all(&self) -> Result<Vec<(PublicKey, Subscriber)>> {
        let rows = self.cx.tables.meta.list(SUBSCRIBER)?.into_iter();
        rows.map(|(key, subscriber)| Ok((PublicKey::from_bytes(take(&mut &key[..])?), subscriber)))
            .collect()
    }

    fn get(&self, device: PublicKey) -> Result<Option<Subscriber>> {
        self.cx.tables.meta.load(&[SUBSCRIBER, device.as_bytes()].concat())
    }

    fn set(&mut self, device: PublicKey, subscriber: Option<Subscriber>) -> Result<()> {
        let (row, version) = ([SUBSCRIBER, device.as_bytes()].concat(), self.version()? + 1);
        match subscriber {
            Some(subscriber) => self.cx.tables.meta.save(&row, &subscriber)?,
            None => self.cx.tables.meta.remove(&row)?,
        }
        self.cx.changes.subscribers.push(device);
        self.cx.tables.meta.save(VERSION, &version)
    }
}

/// It follows from the relay's session key, so it is in no file of its own.
fn vapid_key(session: &PrivateKey) -> PrivateKey {
    derived_p256_key(
        Secret::filled(|seed| seed.copy_from_slice(&session.expose())),
        "ampoule 1 push key",
    )
}
