//! Deciding whom to wake, and when.
//!
//! The relay that stores a message owes a push to each subscribed device of the group's other members. The pending push ends if the
//! device confirms on a connection that it has stored all that it was sent. A connection alone ends nothing,
//! since a phone that is frozen keeps its socket open.
//!
//! Pending pushes are kept in memory. What relays on one database must agree on is in a row for each device, which they change under the
//! organisation's lock. All times are in milliseconds.

use std::collections::{BTreeMap, BTreeSet};
use std::mem::take;

use ampoule_alsp::{LogId, Standing};
use ampoule_journal::PublicKey;
use serde::{Deserialize, Serialize};

use super::{PushOutcome, Subscriber, Subscriptions, WakeUp};
use crate::directory::jose_key;
use crate::relay::transaction::RelayTransaction;
use crate::{Result, millis};

/// A device's key to its [`Record`].
const RECORD: &[u8] = b"~W";

/// How long a connected device has to confirm a message.
const GRACE: u64 = 10_000;

/// How long it takes other relays to say that a device is connected to them.
const NEWS_TIME: u64 = 2_000;

/// The least time between two pushes to a device: if it has synced since the first, and if not.
const SHORT_PAUSE: u64 = 2_000;
const LONG_PAUSE: u64 = 60_000;

/// After a failure the pause starts at this and doubles, unless the service names a longer one.
const FIRST_RETRY: u64 = 2_000;
const LONGEST_RETRY: u64 = 24 * 60 * 60 * 1000;

/// How often a push is tried again.
const MAX_RETRIES: u32 = 10;

/// The most pushes that are under way at a time.
const MAX_UNDER_WAY: usize = 256;

#[derive(Default)]
pub(in crate::relay) struct Waker {
    /// The muted logs of each device that has a working subscription, and the version of the rows that this reflects.
    subscribers: BTreeMap<PublicKey, BTreeSet<LogId>>,
    version: u64,
    /// When each device that is connected here was last known to have all that it was sent.
    connected: BTreeMap<PublicKey, u64>,
    /// What is to be told of subscribed devices that have come, confirmed or gone: that time, and whether they are connected.
    untold: BTreeMap<PublicKey, (u64, bool)>,
    pending: BTreeMap<PublicKey, PendingPush>,
    under_way: BTreeMap<PublicKey, PendingPush>,
    pub(super) ready: Vec<WakeUp>,
    pub(super) finished: Vec<(WakeUp, PushOutcome)>,
}

/// A push that a device is owed.
#[derive(Clone, Copy)]
struct PendingPush {
    /// When the first and the last message that it is for were stored.
    first: u64,
    last: u64,
    /// When it is next looked at.
    due: u64,
}

#[derive(Default, Serialize, Deserialize)]
struct Record {
    /// The device had all that was stored before this time.
    heard: u64,
    is_connected: bool,
    /// When the last push went out, unless it has failed.
    pushed: u64,
    not_before: u64,
    /// How many pushes in a row have failed.
    failures: u32,
}

impl Waker {
    pub(in crate::relay) fn note_arrival(&mut self, device: PublicKey, now: u64) {
        let heard = *self.connected.entry(device).or_default();
        self.pending.entry(device).and_modify(|owed| (owed.first, owed.due) = (now, now + GRACE));
        if self.subscribers.contains_key(&device) {
            self.untold.insert(device, (heard, true));
        }
    }

    pub(in crate::relay) fn note_departure(&mut self, device: PublicKey) {
        if let Some(heard) =
            self.connected.remove(&device).filter(|_| self.subscribers.contains_key(&device))
        {
            self.untold.insert(device, (heard, false));
            self.pending.entry(device).and_modify(|owed| owed.due = 0);
        }
    }

    /// Takes the subscriptions, confirmations and messages of one transaction.
    pub(in crate::relay) fn take_changes(
        &mut self,
        tx: &mut RelayTransaction<'_, '_>,
    ) -> Result<()> {
        let (now, changes) = (millis(tx.tables.now), &mut tx.state.changes);
        let (changed, received, messages) = (
            take(&mut changes.subscribers),
            take(&mut changes.received),
            take(&mut changes.messages),
        );
        if tx.has_organisation || !messages.is_empty() || !received.is_empty() {
            self.refresh(&tx.subscriptions(), changed)?;
        }
        for (device, _) in received {
            self.pending.remove(&device);
            self.connected.insert(device, now);
            self.note_arrival(device, now);
        }
        let mut groups = tx.groups();
        for (log, seat) in messages.into_iter().filter(|_| !self.subscribers.is_empty()) {
            let Some((group, _)) = groups.group(log)? else { continue };
            let roster = group.reducer.roster();
            let Some(sender) = roster.seat(seat).filter(|_| roster.is_live(seat)) else { continue };
            let is_awake = |key: &PublicKey| {
                self.subscribers.get(key).is_some_and(|muted| !muted.contains(&log))
            };
            for device in roster
                .live_seats()
                .filter(|it| it.member != sender.member)
                .map(|it| it.key)
                .filter(is_awake)
            {
                let due = now + if self.connected.contains_key(&device) { GRACE } else { 0 };
                self.pending
                    .entry(device)
                    .or_insert(PendingPush { first: now, last: now, due })
                    .last = now;
            }
        }
        Ok(())
    }

    pub(super) fn has_work(&self, now: u64, is_shared: bool) -> bool {
        !self.finished.is_empty()
            || (is_shared && !self.untold.is_empty())
            || self.due(now).next().is_some()
    }

    /// Stores what others need to know, and readies the pushes that are due. It takes a transaction on the organisation.
    pub(super) fn work(
        &mut self,
        store: &mut Subscriptions<'_, '_>,
        is_shared: bool,
    ) -> Result<()> {
        let now = millis(store.cx.tables.now);
        for (device, (heard, is_connected)) in take(&mut self.untold) {
            store.change_record(device, |it| {
                (it.heard, it.is_connected) = (it.heard.max(heard), is_connected)
            })?;
        }
        for (wake_up, outcome) in take(&mut self.finished) {
            self.finish(store, wake_up, outcome)?;
        }
        for device in self.due(now).collect::<Vec<_>>() {
            let Some(owed) = self.pending.remove(&device) else { continue };
            let record = store.record(device)?;
            // Another relay's push covers what was stored before it.
            if record.heard.max(record.pushed) > owed.last {
                continue;
            }
            let is_connected =
                self.connected.contains_key(&device) || (is_shared && record.is_connected);
            let wait = if is_connected { GRACE } else { NEWS_TIME * u64::from(is_shared) };
            let pause = if record.heard >= record.pushed { SHORT_PAUSE } else { LONG_PAUSE };
            // No wait is longer than it could be if all clocks were right.
            let due = (owed.first.min(now) + wait)
                .max(record.pushed.min(now) + pause)
                .max(record.not_before.min(now + LONGEST_RETRY));
            if now < due {
                self.pending.insert(device, PendingPush { due, ..owed });
            } else if let Some(subscriber) = store.current_subscriber(device)? {
                store.change_record(device, |it| it.pushed = now)?;
                self.under_way.insert(device, owed);
                self.ready
                    .push(WakeUp { subscription: subscriber.registration.subscription, device });
            }
        }
        Ok(())
    }

    fn due(&self, now: u64) -> impl Iterator<Item = PublicKey> {
        let due = self.pending.iter().filter(move |(key, owed)| {
            (owed.due <= now || owed.last > now) && !self.under_way.contains_key(key)
        });
        due.map(|(key, _)| *key).take(MAX_UNDER_WAY.saturating_sub(self.under_way.len()))
    }

    fn finish(
        &mut self,
        store: &mut Subscriptions<'_, '_>,
        WakeUp { subscription, device }: WakeUp,
        outcome: PushOutcome,
    ) -> Result<()> {
        let (now, owed) = (millis(store.cx.tables.now), self.under_way.remove(&device));
        // The device may have subscribed elsewhere meanwhile.
        let Some(subscriber) =
            store.get(device)?.filter(|it| it.registration.subscription == subscription)
        else {
            return Ok(());
        };
        let named = match outcome {
            PushOutcome::Accepted => return store.change_record(device, |it| it.failures = 0),
            PushOutcome::Gone => {
                return store.set(device, Some(Subscriber { is_gone: true, ..subscriber }));
            }
            PushOutcome::Refused => 0,
            PushOutcome::Later(time) => {
                time.map_or(0, |time| time.as_millis().try_into().unwrap_or(u64::MAX))
            }
        };
        let failures = store.record(device)?.failures.min(MAX_RETRIES);
        let not_before = now + named.max(FIRST_RETRY << failures).min(LONGEST_RETRY);
        if let Some(owed) =
            owed.filter(|_| outcome != PushOutcome::Refused && failures < MAX_RETRIES)
        {
            self.pending.entry(device).or_insert(owed);
        }
        store.change_record(device, |it| {
            (it.pushed, it.not_before, it.failures) = (0, not_before, failures + 1)
        })
    }

    /// Brings the copy of the subscriptions up to date. `changed` are the changes that this transaction has made.
    fn refresh(&mut self, store: &Subscriptions<'_, '_>, changed: Vec<PublicKey>) -> Result<()> {
        let version = store.version()?;
        let subscribers = if version == self.version + changed.len() as u64 {
            changed
                .into_iter()
                .map(|device| Ok((device, store.get(device)?)))
                .collect::<Result<Vec<_>>>()?
        } else {
            self.subscribers.clear();
            store
                .all()?
                .into_iter()
                .map(|(device, subscriber)| (device, Some(subscriber)))
                .collect()
        };
        for (device, subscriber) in subscribers {
            self.subscribers.remove(&device);
            if let Some(subscriber) = subscriber.filter(|it| !it.is_gone) {
                self.subscribers.insert(device, subscriber.registration.muted);
                self.untold
                    .extend(self.connected.get(&device).map(|heard| (device, (*heard, true))));
            }
        }
        self.version = version;
        Ok(())
    }
}

impl Subscriptions<'_, '_> {
    fn record(&self, device: PublicKey) -> Result<Record> {
        Ok(self.cx.tables.meta.load(&[RECORD, device.as_bytes()].concat())?.unwrap_or_default())
    }

    fn change_record(&mut self, device: PublicKey, change: impl FnOnce(&mut Record)) -> Result<()> {
        let mut record = self.record(device)?;
        change(&mut record);
        self.cx.tables.meta.save(&[RECORD, device.as_bytes()].concat(), &record)
    }

    /// Forgets what a device's earlier endpoint has answered.
    pub(super) fn forget_record(&mut self, device: PublicKey) -> Result<()> {
        self.cx.tables.meta.remove(&[RECORD, device.as_bytes()].concat())
    }

    /// A device's subscription, if that works and the device may still connect. Otherwise it registers again once it may.
    fn current_subscriber(&mut self, device: PublicKey) -> Result<Option<Subscriber>> {
        let Some((subscriber, key)) =
            self.get(device)?.filter(|it| !it.is_gone).zip(jose_key(device))
        else {
            return Ok(None);
        };
        if self.cx.view().recognise(&subscriber.identity, &key)?.0 == Standing::Member {
            return Ok(Some(subscriber));
        }
        self.forget_record(device)?;
        self.set(device, None).map(|()| None)
    }
}
