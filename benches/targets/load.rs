//! Many devices that send at a time, such as 1,000 that each send once a second.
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
use tokio::time::{Instant, MissedTickBehavior, interval_at, timeout};

use crate::site::{Site, block_on, cpu_time, peak_memory};
use crate::workload::{Crowd, Member};
use crate::{LEN, Run};

const ID: ConnectionId = ConnectionId(0);
const SECOND: Duration = Duration::from_secs(1);

/// How long after the last send a message counts as lost.
const PATIENCE: Duration = Duration::from_secs(120);

/// The body of an invite link.
type Invite = (String, (Vec<String>, Option<Pin>, Thumbprint), Secret);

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

/// Who sends how much.
#[derive(Clone, Copy)]
pub struct Plan {
    pub devices: usize,
    /// How many of them are in each group.
    pub group: usize,
    pub messages: usize,
    /// Whether each message follows as soon as the last is acknowledged, and not a second after it.
    pub is_eager: bool,
}

/// What came of a plan, from the first send on.
pub struct Outcome {
    pub lost: usize,
    /// How many entries the relays stored.
    pub entries: u64,
    pub seconds: f64,
    /// The relays' own CPU time, without the database's.
    pub busy: f64,
}

pub fn run(run: &mut Run) {
    let plan = Plan {
        devices: run.size(1_000, 20),
        group: 10,
        messages: run.size(60, 2),
        is_eager: false,
    };
    for (store, site) in [("redb", Site::new as fn() -> Site), ("PostgreSQL", || Site::shared(1))] {
        let site = site();
        let Outcome { lost, seconds, busy, .. } = plan.carry_out(&site);
        assert!(run.is_full || lost == 0);
        let (late, share) = ((seconds - plan.messages as f64).max(0.0), 100.0 * busy / seconds);
        let work = format!(
            "{store}: 1,000 devices send for a minute; all is read {late:.1} s after it, and the relay takes {share:.0}% of a core"
        );
        run.table.limit((12, &work), lost as f64, 0.0, "lost");
        let memory = peak_memory(site.relays[0].id()).unwrap();
        run.table.limit((12, &format!("{store}: the relay's peak memory")), memory, 512.0, "MiB");
    }
}

impl Plan {
    /// Devices take the site's relays in turn, so a group's are spread over all.
    pub fn carry_out(self, site: &Site) -> Outcome {
        let busy = || site.relays.iter().map(|relay| cpu_time(relay.id())).sum::<f64>();
        block_on(async {
            let (stage, mut devices) = (Arc::new(watch::Sender::new(Stage::default())), Vec::new());
            let mut watched = stage.subscribe();
            for first in (0..self.devices).step_by(self.group) {
                let Crowd { senders, .. } =
                    Crowd::new(self.group + 1, Policy::default(), LEN).unwrap();
                for (number, member) in (first..).zip(senders) {
                    let link = site.invite(&site.fresh_name()).await.to_string();
                    let body = base64url::decode(link.rsplit('/').next().unwrap()).unwrap();
                    let mut invite: Invite =
                        rmp_serde::from_slice(&body[..body.len() - 4]).unwrap();
                    invite.1.0 = vec![site.urls[number % site.urls.len()].clone()];
                    let phase = SECOND * (number * 7 % self.devices) as u32 / self.devices as u32;
                    let phase = if self.is_eager { Duration::ZERO } else { phase };
                    devices.push(tokio::spawn(live(member, invite, (self, phase), stage.clone())));
                    timeout(10 * SECOND, watched.wait_for(|it| it.ready > number))
                        .await
                        .unwrap()
                        .unwrap();
                }
            }
            let (start, before) = (Instant::now(), busy());
            stage.send_modify(|it| it.start = Some(start));
            let _ = timeout(self.patience(), watched.wait_for(|it| it.done == self.devices)).await;
            let (seconds, lost) =
                (start.elapsed().as_secs_f64(), self.devices * self.group * self.messages);
            let mut outcome = Outcome { lost, entries: 0, seconds, busy: busy() - before };
            for device in devices {
                let (opened, written) = device.await.unwrap();
                (outcome.lost, outcome.entries) =
                    (outcome.lost - opened, outcome.entries + written);
            }
            outcome
        })
    }

    fn patience(self) -> Duration {
        SECOND * if self.is_eager { 0 } else { self.messages as u32 } + PATIENCE
    }
}

/// Joins and sends. When all devices are done, returns how many messages it has read and how many
/// entries it has written since the start.
async fn live(
    member: Member,
    invite: Invite,
    (plan, phase): (Plan, Duration),
    stage: Arc<watch::Sender<Stage>>,
) -> (usize, u64) {
    let database =
        redb::Builder::new().create_with_backend(redb::backends::InMemoryBackend::new()).unwrap();
    let transaction = database.begin_write().unwrap();
    let (name, (urls, pin, _), _) = &invite;
    let socket = Socket::dial(&urls[0].parse().unwrap(), Trust::Verified(*pin)).await.unwrap();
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
    let (mut ready, mut sent, mut written, mut done) = (false, 0, 0, false);
    loop {
        let (started, mut is_due) = (ticks.is_some(), false);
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
                if done == plan.devices || start.unwrap().elapsed() > plan.patience() {
                    return (device.member.opened, written);
                }
                is_due = !plan.is_eager || sent == 0;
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
        if sent < plan.messages
            && (is_due || (plan.is_eager && sent > 0 && endpoint.is_level(ID, log)))
        {
            let before = device.member.facts.head();
            device.member.act(|it, env| it.upkeep(env)).unwrap();
            device.member.seal(1, Batching::Together).unwrap();
            (sent, written) = (sent + 1, written + device.log_after(before));
            endpoint.touch(log);
            endpoint.transmit(device).unwrap();
        }
        std::iter::from_fn(|| endpoint.poll_output())
            .for_each(|(_, output)| outputs.send(output).unwrap());
        if !ready && endpoint.is_level(ID, log) {
            ready = true;
            stage.send_modify(|it| it.ready += 1);
        } else if !done
            && device.member.opened == plan.messages * plan.group
            && endpoint.is_level(ID, log)
        {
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

    /// Returns how many entries that makes.
    fn log_after(&mut self, place: Place) -> u64 {
        let facts = self.member.entries_after(place);
        facts
            .iter()
            .for_each(|fact| _ = self.logs.write(self.log(), &self.invite.0, fact).unwrap());
        facts.len() as u64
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
