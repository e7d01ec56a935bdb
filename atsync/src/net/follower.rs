//! A verifying consumer of one host's stream.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fs::File;
use std::time::SystemTime;

use tokio::sync::mpsc::{self, Receiver};
use tokio::task::JoinSet;

use super::account::{Known, Verdict};
use super::budget::{Budgets, Cost};
use super::progress::Progress;
use super::resolver::Fetched;
use super::resync::Exports;
use super::upstream::{Arrival, Checked, Upstream};
use super::{Event, Ignored, Limits, Origin, Outcome, Resolver, Store, Task, spawn};
use crate::{Body, Commit, Did, Error, Result};

/// How many checked frames may wait to be judged. Each may have 2 MB.
const READ_AHEAD: usize = 32;

/// While a message waits for its DID's document, the DIDs of so many messages after it are resolved too, as far as
/// they fit in so many bytes.
const LOOK_AHEAD: usize = 64;
const LOOK_AHEAD_LEN: usize = 16 << 20;

/// How many events pass before progress is stored, if the stream never pauses.
const SAVE_INTERVAL: usize = 1024;

/// Where to start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Start {
    /// After the last message in the store. If there is none, with the host's next new message.
    #[default]
    Resume,
    /// After the last message in the store. If there is none, with the oldest that the host has.
    ResumeOrOldest,
    /// At this sequence number. With 0, at the oldest that the host has.
    At(u64),
}

/// How to follow.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct FollowOptions {
    /// Where to start.
    pub start: Start,
    /// Finds accounts' keys. Its client makes all requests.
    pub resolver: Resolver,
    /// Whether to fetch the export of an account that is first met in the middle of its history.
    pub backfill: bool,
    /// Whether to reject accounts whose DID documents name another host. Set it unless the followed host is a relay.
    pub hosted_only: bool,
    /// Whether to keep trying even if the first connection fails, or the host says `FutureCursor`.
    pub patient: bool,
    /// What an account may cost.
    pub limits: Limits,
}

/// A verifying consumer of one host's stream.
///
/// An event counts as handled once the next is asked for, or the follower is [closed](Self::close). After a crash, the
/// events since progress was last stored come again. Events are in the stream's order, with one exception: while an
/// account is being resynchronised, its messages wait and other accounts' pass.
pub struct Follower {
    host: Origin,
    options: FollowOptions,
    progress: Progress,
    budgets: Budgets,
    exports: Exports,
    arrivals: Receiver<Result<Arrival>>,
    _upstream: Task,
    /// The messages to judge next. Each stays at the front until it is judged, so that dropping a future loses none.
    ready: VecDeque<Step>,
    /// For each account whose export is awaited: the message that showed the gap, and those since.
    held: BTreeMap<Did, VecDeque<Arrival>>,
    held_len: usize,
    fetches: JoinSet<(Did, Result<(Commit, File)>)>,
    /// The requests for documents that are under way, and their DIDs.
    lookups: JoinSet<Fetched>,
    resolving: BTreeSet<Did>,
    /// Why the stream has ended, until the messages before that are judged.
    failure: Option<Error>,
    /// The highest sequence number that has arrived.
    latest: Option<u64>,
    unsaved: usize,
}

/// A message, with the export that was fetched because of it, once that has arrived.
type Step = (Arrival, Option<Result<(Commit, File)>>);

impl Follower {
    /// Connects. One store can hold the progress with several hosts.
    pub async fn start(host: Origin, store: Store, options: FollowOptions) -> Result<Self> {
        let (client, progress) =
            (options.resolver.client().clone().naming(&host), Progress::load(store, &host).await?);
        let (cursor, latest) = match options.start {
            Start::Resume => (progress.cursor, progress.cursor),
            Start::ResumeOrOldest => (progress.cursor.or(Some(0)), progress.cursor),
            Start::At(cursor) => (Some(cursor), None),
        };
        let upstream = Upstream {
            client: client.clone(),
            host: host.clone(),
            cursor,
            handled: latest.unwrap_or(0),
        };
        let socket = if options.patient { None } else { Some(upstream.connect().await?) };
        let (sender, arrivals) = mpsc::channel(READ_AHEAD);
        Ok(Self {
            exports: Exports::new(client, host.clone(), options.limits.export_len),
            budgets: Budgets::new(options.limits.clone()),
            _upstream: spawn(upstream.run(socket, options.patient, sender)),
            host,
            options,
            progress,
            arrivals,
            ready: VecDeque::new(),
            held: BTreeMap::new(),
            held_len: 0,
            fetches: JoinSet::new(),
            lookups: JoinSet::new(),
            resolving: BTreeSet::new(),
            failure: None,
            latest,
            unsaved: 0,
        })
    }

    /// Waits for the next event, and connects again as need be. It fails if the store does, or the host says
    /// `FutureCursor`. Dropping the future loses nothing.
    pub async fn next(&mut self) -> Result<Event> {
        loop {
            let is_idle = self.ready.is_empty() && self.arrivals.is_empty();
            if is_idle || self.unsaved >= SAVE_INTERVAL {
                self.progress.save(self.cursor()).await?;
                self.unsaved = 0;
            }
            if self.ready.is_empty() {
                self.receive().await?;
            }
            self.resolve_ahead().await?;
            let signed = self.authenticate().await;
            if let Some((arrival, export)) = self.ready.pop_front()
                && let Some(event) = self.judge(arrival, export, signed)?
            {
                self.unsaved += 1;
                return Ok(event);
            }
        }
    }

    /// Stores its progress, and disconnects.
    pub async fn close(mut self) -> Result<()> {
        self.progress.save(self.cursor()).await
    }

    /// The cursor to store. It is below every message that still waits.
    fn cursor(&self) -> Option<u64> {
        let waiting = self
            .ready
            .iter()
            .map(|(arrival, _)| arrival)
            .chain(self.held.values().flat_map(|it| it.front()));
        let first = waiting.filter_map(|arrival| arrival.label.seq).min();
        first.map(|seq| seq - 1).or(self.latest).or(self.progress.cursor)
    }

    async fn receive(&mut self) -> Result<()> {
        self.failure.take().map_or(Ok(()), Err)?;
        tokio::select! {
            biased;
            Some(fetched) = self.fetches.join_next() => {
                let (did, export) = fetched.map_err(Error::storage)?;
                let mut export = Some(export);
                for arrival in self.held.remove(&did).unwrap_or_default() {
                    self.held_len -= weight(&arrival);
                    self.ready.push_back((arrival, export.take()));
                }
            }
            arrival = self.arrivals.recv(), if self.held_len <= self.options.limits.buffered_len => {
                self.enqueue(arrival.ok_or_else(|| Error::Unreachable("the stream has ended".to_owned()))??);
            }
        }
        Ok(())
    }

    fn enqueue(&mut self, arrival: Arrival) {
        self.latest = self.latest.max(arrival.label.seq);
        self.ready.push_back((arrival, None));
    }

    /// Waits for the document of the first message's DID, and meanwhile asks for those of the next messages.
    async fn resolve_ahead(&mut self) -> Result<()> {
        while let Some(did) = self.ready.front().and_then(signer).cloned()
            && (self.resolving.contains(&did) || self.options.resolver.known(&did).is_none())
        {
            for did in self.ready.iter().take(LOOK_AHEAD).filter_map(signer) {
                if self.options.resolver.known(did).is_none() && self.resolving.insert(did.clone())
                {
                    self.lookups.spawn(self.options.resolver.fetch(did));
                }
            }
            let has_room = self.failure.is_none()
                && self.ready.len() < LOOK_AHEAD
                && self.ready.iter().map(|(arrival, _)| arrival.len).sum::<usize>()
                    < LOOK_AHEAD_LEN;
            tokio::select! {
                biased;
                Some(fetched) = self.lookups.join_next() => {
                    let fetched = fetched.map_err(Error::storage)?;
                    self.resolving.remove(&fetched.did);
                    self.options.resolver.remember(fetched);
                }
                Some(arrival) = self.arrivals.recv(), if has_room => match arrival {
                    Ok(arrival) => self.enqueue(arrival),
                    Err(failure) => self.failure = Some(failure),
                },
                else => break,
            }
        }
        Ok(())
    }

    /// Step 4 of §4.5, for the commit at the front of `ready`. A wrong signature may mean a new key, so
    /// the DID is then resolved again.
    async fn authenticate(&mut self) -> Result<()> {
        let commit = match self.ready.front() {
            Some((_, Some(Ok((commit, _))))) => commit,
            Some((Arrival { checked: Checked::Sound(_, Some(commit)), .. }, None))
                if !self.held.contains_key(commit.did()) =>
            {
                commit
            }
            _ => return Ok(()),
        };
        let (did, resolver) = (commit.did(), &mut self.options.resolver);
        let mut identity = resolver.resolve(did).await?;
        let mut verdict = commit.verify(&identity.key);
        if matches!(verdict, Err(Error::WrongSignature))
            && self.budgets.spend(did, Cost::Refresh, 1)
            && resolver.forget(did)
        {
            identity = resolver.resolve(did).await?;
            verdict = commit.verify(&identity.key);
        }
        verdict?;
        if self.options.hosted_only && identity.host.is_some_and(|host| host != self.host) {
            return Err(Error::HostedElsewhere);
        }
        commit.check_time(SystemTime::now())
    }

    /// Decides what comes of a message. Returns `None` if the message must wait for an export.
    fn judge(
        &mut self,
        arrival: Arrival,
        export: Option<Result<(Commit, File)>>,
        signed: Result<()>,
    ) -> Result<Option<Event>> {
        let Checked::Sound(message, commit) = &arrival.checked else {
            return Ok(Some(arrival.into()));
        };
        let did = message.did.clone();
        if self.held.contains_key(&did) {
            return Ok(self.hold(did, arrival));
        }
        let mut known = self.progress.get(&did)?;
        let (outcome, head) = match (signed, &message.body, commit, export) {
            (Err(why), ..) | (.., Some(Err(why))) => (Outcome::Rejected(why), None),
            (_, _, Some(wanted), Some(Ok((got, _)))) if got.rev() < wanted.rev() => {
                (Outcome::Rejected(Error::Rewound), None)
            }
            (.., Some(Ok((got, file)))) => (Outcome::Resynced(file), Some(Box::new(got))),
            (_, body, Some(commit), None) => match self.admit(&known, body, commit, arrival.len) {
                Verdict::Follows => (Outcome::Accepted, Some(commit.clone())),
                Verdict::Ignore(why) => (Outcome::Ignored(why), None),
                Verdict::Gap => {
                    let (account, fetch) = (did.clone(), self.exports.clone().fetch(did.clone()));
                    self.fetches.spawn(async move { (account, fetch.await) });
                    return Ok(self.hold(did, arrival));
                }
            },
            (_, Body::Account(hosting), ..) => {
                known.is_inactive = !hosting.active;
                self.progress.set(did.clone(), known);
                (Outcome::Accepted, None)
            }
            _ => {
                if self.budgets.spend(&did, Cost::Refresh, 1) {
                    self.options.resolver.forget(&did);
                }
                (Outcome::Accepted, None)
            }
        };
        if let Some(head) = &head {
            self.progress.set(did, Known { head: Some((head.rev(), head.data())), ..known });
        }
        Ok(Some(Event { outcome, commit: head, ..arrival.into() }))
    }

    /// Judges a commit, and charges the account's limits. Only commits that the account signed, and
    /// that are new, are charged.
    fn admit(&mut self, known: &Known, body: &Body, commit: &Commit, len: usize) -> Verdict {
        let mut spend = |cost, used| self.budgets.spend(commit.did(), cost, used);
        match known.judge(body, commit, self.options.backfill) {
            Verdict::Ignore(why) => Verdict::Ignore(why),
            _ if !spend(Cost::Commit, 1) || !spend(Cost::Byte, len as u64) => {
                Verdict::Ignore(Ignored::Throttled)
            }
            Verdict::Gap if !spend(Cost::Resync, 1) => Verdict::Ignore(Ignored::Throttled),
            verdict => verdict,
        }
    }

    fn hold(&mut self, did: Did, arrival: Arrival) -> Option<Event> {
        self.held_len += weight(&arrival);
        self.held.entry(did).or_default().push_back(arrival);
        None
    }
}

impl From<Arrival> for Event {
    fn from(Arrival { label, checked, .. }: Arrival) -> Self {
        let (outcome, message) = match checked {
            Checked::Sound(message, _) => (Outcome::Accepted, Some(message)),
            Checked::Unknown => (Outcome::Ignored(Ignored::Unknown), None),
            Checked::Replayed => (Outcome::Ignored(Ignored::Replayed), None),
            Checked::Refused(why) => (Outcome::Rejected(why), None),
        };
        Self { label, outcome, message, commit: None }
    }
}

/// The account that has to have signed a message's commit, if it has one.
fn signer((arrival, _): &Step) -> Option<&Did> {
    match &arrival.checked {
        Checked::Sound(_, Some(commit)) => Some(commit.did()),
        _ => None,
    }
}

/// The bytes that a waiting message counts for against `buffered_len`, including its bookkeeping.
fn weight(arrival: &Arrival) -> usize {
    arrival.len + 2048
}
