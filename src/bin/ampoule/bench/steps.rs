//! The steps that `bench` times.

use std::hint::black_box;
use std::sync::Barrier;
use std::time::{Duration, Instant};

use ampoule::{Batching, Content, KitFile, Node, Page, Relay, RelayConfig};
use ampoule_amp::RootSecret;
use ampoule_journal::{Cause, ChannelId, Epoch, Generation, SeatId, Secret, StoreError};
use rand::seq::SliceRandom;
use rand_core::UnwrapErr;

use super::Setup;
use super::workload::{Crowd, Member, Replica, Result, timed};
use crate::output::{Failure, Outcome};

pub const ROUNDS: usize = 5;
const DERIVATIONS: usize = 20_000;

/// How long a step has taken.
#[derive(Clone, Copy)]
pub struct Timing {
    pub step: &'static str,
    /// What it counts.
    pub unit: &'static str,
    /// For each of those, in the best round.
    pub seconds: f64,
    /// By what share of that the median round was slower.
    pub spread: f64,
}

/// One thread's way through the steps. Threads start each round together.
struct Stopwatch<'a> {
    barrier: &'a Barrier,
    timings: Vec<Timing>,
    failure: Option<ampoule_amp::Error>,
}

/// Times every step but the replay from disk, in a group of this thread's own.
pub fn in_memory(setup: &Setup, barrier: &Barrier) -> Result<Vec<Timing>> {
    let (count, watch) =
        (setup.messages, &mut Stopwatch { barrier, timings: Vec::new(), failure: None });
    let mut crowd = Crowd::new(setup.members, setup.policy.clone(), setup.size);
    let joining = crowd.as_ref().map_or(0, |crowd| crowd.log.len());
    let mut reader = crowd
        .as_mut()
        .ok()
        .and_then(|crowd| prepare(crowd, count).map_err(|why| watch.failure = Some(why)).ok());
    // Every step runs even after a failure, so that all threads wait at the barrier equally often.
    let mut step =
        |name,
         unit,
         count: usize,
         work: &mut dyn FnMut(&mut Crowd, &mut Member) -> Result<Duration>| {
            watch.time((name, unit), count, || match (&mut crowd, &mut reader) {
                (Ok(crowd), Some(reader)) => work(crowd, reader),
                _ => Ok(Duration::ZERO),
            });
        };

    let root = RootSecret(Secret::generate(&mut UnwrapErr(rand::rngs::SysRng)));
    let base_key = |crowd: &Crowd, at| {
        root.base_key(setup.policy.suite, crowd.group, ChannelId::general(crowd.group), Epoch(at))
    };
    let repeat = |derive: &dyn Fn(u64)| {
        timed(|| {
            (0..DERIVATIONS as u64).for_each(derive);
            Ok(())
        })
    };
    step("derive a base key", "key", DERIVATIONS, &mut |crowd, _| {
        repeat(&|at| drop(black_box(base_key(crowd, at))))
    });
    step("derive a message key", "key", DERIVATIONS, &mut |crowd, _| {
        let key = base_key(crowd, 0);
        repeat(&|at| drop(black_box(key.message_key(Generation(at), SeatId::NOBODY))))
    });
    for (name, shuffled) in [("open a backlog in order", false), ("open a backlog shuffled", true)]
    {
        step(name, "message", count, &mut |crowd, _| {
            let (mut log, mut reader) = (crowd.log.clone(), crowd.reader()?);
            let (joining, backlog) = log.split_at_mut(joining);
            reader.receive(joining)?;
            let time = if shuffled {
                backlog.shuffle(&mut UnwrapErr(rand::rngs::SysRng));
                timed(|| reader.receive_shuffled(backlog))?
            } else {
                timed(|| reader.receive(backlog))?
            };
            reader.expect(count).map(|()| time)
        });
    }
    step("reduce the journal", "message", count, &mut |crowd, reader| {
        let (mut replica, (joining, backlog)) =
            (Replica::new(crowd.group), crowd.log.split_at(joining));
        replica.merge(joining)?;
        let time = timed(|| replica.merge(backlog))?;
        let agrees = replica.reducer.state().hash() == reader.participant.reducer().state().hash();
        if agrees { Ok(time) } else { Err(StoreError::new("two reductions differ").into()) }
    });
    for (names, count, batch) in [
        (["seal, 64 at a time", "open, 64 at a time"], count, 64),
        (["seal one live message", "open one live message"], count / 8, 1),
    ] {
        for (side, name) in names.into_iter().enumerate() {
            step(name, "message", count, &mut |crowd, reader| {
                Ok(crowd.exchange(reader, count, batch)?[side])
            });
        }
    }
    step("write a root", "root", 1, &mut |crowd, _| {
        crowd.turn(0, |sender| timed(|| sender.act(|it, env| it.rekey(env, Cause::Routine))))
    });
    step("wrap a new post-quantum secret", "root", 1, &mut |crowd, _| new_secret(crowd));
    step("open a root under such a secret", "root", 1, &mut |crowd, reader| {
        reader.receive(&crowd.log)?;
        let (start, roots) = (crowd.log.len(), reader.keys.roots(crowd.group).count());
        new_secret(crowd)?;
        let time = timed(|| reader.receive(&crowd.log[start..]))?;
        let has_opened = reader.keys.roots(crowd.group).count() == roots + 1;
        if has_opened { Ok(time) } else { Err(StoreError::new("a root did not open").into()) }
    });
    step("an emergency bump, to its commit", "bump", 1, &mut |crowd, _| bump(crowd));
    crowd?;
    watch.failure.take().map_or(Ok(std::mem::take(&mut watch.timings)), Err)
}

/// Checks a real home against a replay of its log, which one member has written.
pub async fn replay(setup: &Setup) -> Outcome<Timing> {
    let folder = tempfile::tempdir()
        .map_err(|why| Failure::new(format!("cannot make a temporary folder: {why}")))?;
    let (path, content) = (|name| folder.path().join(name), Content::Bytes(vec![7; setup.size]));
    let relay = Relay::start(path("relay"), RelayConfig::new("127.0.0.1:0")).await?;
    let node = Node::join(
        path("home"),
        &relay.invite("bench").await?,
        Some(&KitFile::new(path("kit"), "bench")),
    )
    .await?;
    let channel = node.create_group("bench", setup.policy.clone()).await?.general();
    channel.send_all(vec![content.clone(); setup.messages], Batching::OneByOne).await?;
    node.sync().await?;
    let last = channel.history(Page::last(1)).await?.pop().and_then(|message| message.content);
    node.close().await?;
    relay.close().await?;
    let mut rounds = [Duration::ZERO; ROUNDS];
    for round in &mut rounds {
        let start = Instant::now();
        let checked = ampoule::check(path("home")).await?;
        *round = start.elapsed();
        if !checked.problems.is_empty()
            || checked.entries < setup.messages as u64
            || last.as_ref() != Some(&content)
        {
            return Err(Failure::new("the replay came out wrong; check this machine's disk"));
        }
    }
    Ok(Timing::of(("replay from disk, on one thread", "message"), setup.messages, rounds))
}

/// Fills the log, and returns a reader that has all of it.
fn prepare(crowd: &mut Crowd, count: usize) -> Result<Member> {
    crowd.converse(count)?;
    let mut reader = crowd.reader()?;
    reader.receive(&crowd.log).map(|()| reader)
}

/// Times a `compromised` root, which has a new group secret in a group of any size.
fn new_secret(crowd: &mut Crowd) -> Result<Duration> {
    crowd.turn(0, |sender| timed(|| sender.act(|it, env| it.rekey(env, Cause::Compromised))))
}

/// Times one bump: a root and a proposal are written, and each sender reads them, acknowledges and votes.
fn bump(crowd: &mut Crowd) -> Result<Duration> {
    let settle = |crowd: &mut Crowd| {
        (1..crowd.senders.len())
            .chain([0])
            .try_for_each(|at| crowd.turn(at, |it| it.act(|it, env| it.upkeep(env))))
    };
    settle(crowd)?;
    timed(|| {
        crowd.turn(0, |sender| sender.act(|it, env| it.rekey(env, Cause::Suspicious)))?;
        settle(crowd)?;
        let pending = crowd.senders[0]
            .participant
            .reducer()
            .channels()
            .any(|(_, it)| it.pending_bump().is_some());
        if pending { Err(StoreError::new("a bump was not committed").into()) } else { Ok(()) }
    })
}

impl Timing {
    fn of(
        (step, unit): (&'static str, &'static str),
        count: usize,
        mut rounds: [Duration; ROUNDS],
    ) -> Self {
        rounds.sort();
        let [best, median] = [0, ROUNDS / 2].map(|at| rounds[at].as_secs_f64());
        Self { step, unit, seconds: best / count as f64, spread: median / best - 1.0 }
    }
}

impl Stopwatch<'_> {
    fn time(
        &mut self,
        names: (&'static str, &'static str),
        count: usize,
        mut work: impl FnMut() -> Result<Duration>,
    ) {
        let mut rounds = [Duration::ZERO; ROUNDS];
        for round in &mut rounds {
            self.barrier.wait();
            match work() {
                Ok(time) => *round = time,
                Err(why) => self.failure = Some(why),
            }
        }
        self.timings.push(Timing::of(names, count, rounds));
    }
}
