//! T12: many devices on one relay, each sending once a second.
//!
//! A device here is a real ALSP endpoint and a real participant on a real socket. It keeps its log in
//! memory and fetches no directory, so that a thousand of them leave the relay some of the machine.

use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, SystemTime};

use ampoule::{Batching, Policy};
use ampoule_alsp::ws::{Pin, Socket, Trust};
use ampoule_alsp::{
    Access, ConnectionId, Endpoint, Event, Host, Local, LogId, Logs, Peer, RedbLogs, Standing,
    StoreError,
};
use ampoule_ascp::{Claim, Token};
use ampoule_jose::{PrivateKey, PublicKey, Thumbprint, base64url};
use ampoule_journal::{Place, Secret};
use rand::rngs::SysRng;
use rand_core::{CryptoRng, UnwrapErr};
use tokio::sync::mpsc::unbounded_channel;
use tokio::sync::watch;
use tokio::time::{Instant, MissedTickBehavior, interval_at};

use crate::site::{Site, block_on, peak_memory};
use crate::workload::{Crowd, Member};
use crate::{LEN, Run};

const GROUP: usize = 10;
const ID: ConnectionId = ConnectionId(0);
const SECOND: Duration = Duration::from_secs(1);

/// How long after the last send a message counts as lost.
const PATIENCE: Duration = Duration::from_secs(120);

/// The body of an invite link.
type Invite = (String, (String, Option<Pin>, Thumbprint), Secret);

struct Device<'t> {
    logs: RedbLogs<'t>,
    rng: UnwrapErr<SysRng>,
    member: Member,
    key: PrivateKey,
    invite: Invite,
}

/// What devices wait for together.
#[derive(Clone, Copy, Default)]
struct Stage {
    ready: usize,
    start: Option<Instant>,
    done: usize,
}

pub fn run(run: &mut Run) {
    let (count, seconds, site) = (run.size(1_000, 20), run.size(60, 2), Site::new());
    let (opened, late) = block_on(async {
        let (stage, mut devices) = (Arc::new(watch::Sender::new(Stage::default())), Vec::new());
        for first in (0..count).step_by(GROUP) {
            let Crowd { senders, .. } = Crowd::new(GROUP + 1, Policy::default(), LEN).unwrap();
            for (number, member) in (first..).zip(senders) {
                let link = site.invite(&format!("d{number}")).await.to_string();
                let body = base64url::decode(link.rsplit('/').next().unwrap()).unwrap();
                let (invite, phase) = (
                    rmp_serde::from_slice(&body[..body.len() - 4]).unwrap(),
                    SECOND * (number * 7 % count) as u32 / count as u32,
                );
                devices.push(tokio::spawn(live(
                    member,
                    invite,
                    (seconds, phase, count),
                    stage.clone(),
                )));
                let mut watched = stage.subscribe();
                tokio::time::timeout(10 * SECOND, watched.wait_for(|it| it.ready > number))
                    .await
                    .unwrap()
                    .unwrap();
            }
        }
        let start = Instant::now();
        stage.send_modify(|it| it.start = Some(start));
        let mut opened = 0;
        for device in devices {
            opened += device.await.unwrap();
        }
        (opened, start.elapsed().saturating_sub(SECOND * seconds as u32))
    });
    let lost = (count * GROUP * seconds - opened) as f64;
    assert!(run.is_full || lost == 0.0);
    let work = format!(
        "1,000 devices send for a minute; all is read {:.1} s after it",
        late.as_secs_f64()
    );
    run.table.limit((12, &work), lost, 0.0, "lost");
    run.table.limit(
        (12, "the relay's peak memory"),
        peak_memory(site.relay.id()).unwrap(),
        512.0,
        "MiB",
    );
}

/// Joins, sends `count` messages a second apart, and returns how many it has read when all `devices` are done.
async fn live(
    member: Member,
    invite: Invite,
    (count, phase, devices): (usize, Duration, usize),
    stage: Arc<watch::Sender<Stage>>,
) -> usize {
    let database =
        redb::Builder::new().create_with_backend(redb::backends::InMemoryBackend::new()).unwrap();
    let transaction = database.begin_write().unwrap();
    let (name, (url, pin, _), _) = &invite;
    let socket = Socket::dial(&url.parse().unwrap(), Trust::Verified(*pin)).await.unwrap();
    let key = PrivateKey::ed25519(member.keys.device().seed().expose());
    let mut endpoint = Endpoint::new(Local::new(name, key.clone(), name));
    let device = &mut Device {
        logs: RedbLogs::open(&transaction).unwrap(),
        rng: UnwrapErr(SysRng),
        member,
        key,
        invite,
    };
    let ((outputs, pending), (deliver, mut inputs)) = (unbounded_channel(), unbounded_channel());
    deliver.send(socket.dialled(false)).unwrap();
    tokio::spawn(socket.run(pending, move |input| {
        let _ = deliver.send(input);
        std::future::ready(())
    }));
    device.log_after(Place(0));

    let (log, mut watched, mut ticks) =
        (device.log(), stage.subscribe(), None::<tokio::time::Interval>);
    let (mut ready, mut sent, mut done) = (false, 0, false);
    loop {
        let started = ticks.is_some();
        let tick = async {
            if let Some(ticks) = &mut ticks {
                ticks.tick().await
            } else {
                std::future::pending().await
            }
        };
        tokio::select! {
            Some(input) = inputs.recv() => endpoint.handle(device, ID, input).unwrap(),
            Ok(start) = async { watched.wait_for(|it| it.start.is_some()).await.map(|it| it.start) }, if !started => {
                ticks.insert(interval_at(start.unwrap() + phase, SECOND)).set_missed_tick_behavior(MissedTickBehavior::Burst);
            }
            _ = tick => {
                let Stage { start, done, .. } = *stage.borrow();
                if done == devices || start.unwrap().elapsed() > SECOND * count as u32 + PATIENCE {
                    return device.member.opened;
                } else if sent < count {
                    let before = device.member.facts.head();
                    device.member.act(|it, env| it.upkeep(env)).and_then(|()| device.member.seal(1, Batching::Together)).unwrap();
                    device.log_after(before);
                    endpoint.touch(log);
                    sent += 1;
                }
            }
        }
        while let Ok(input) = inputs.try_recv() {
            endpoint.handle(device, ID, input).unwrap();
        }
        while let Some((_, event)) = endpoint.poll_event() {
            match event {
                Event::Established => endpoint.request(device, ID, log).unwrap(),
                Event::Closed(..) | Event::Denied(_) => panic!("{event:?}"),
                _ => {}
            }
        }
        endpoint.transmit(device).unwrap();
        std::iter::from_fn(|| endpoint.poll_output())
            .for_each(|(_, output)| outputs.send(output).unwrap());
        if !ready && endpoint.is_level(ID, log) {
            ready = true;
            stage.send_modify(|it| it.ready += 1);
        } else if !done && device.member.opened == count * GROUP {
            done = true;
            stage.send_modify(|it| it.done += 1);
        }
    }
}

impl Device<'_> {
    fn log(&self) -> LogId {
        uuid::Builder::from_custom_bytes(
            *self.member.participant.group().as_bytes().first_chunk().unwrap(),
        )
        .into_uuid()
    }

    fn log_after(&mut self, place: Place) {
        for fact in self.member.entries_after(place) {
            self.logs.write(self.log(), &self.invite.0, &fact).unwrap();
        }
    }
}

impl Host for Device<'_> {
    fn logs(&mut self) -> &mut dyn Logs {
        &mut self.logs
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
        self.member
            .receive(&payloads.iter().map(|(_, fact)| fact).collect::<Vec<_>>())
            .map_err(StoreError::new)
    }

    fn access_key(&mut self, _: LogId) -> Result<Option<PrivateKey>, StoreError> {
        Ok(Some(self.key.clone()))
    }

    fn opening(&mut self, log: LogId) -> Result<Option<u64>, StoreError> {
        Ok((self.logs.head(log)?.place > 0).then_some(1))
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
