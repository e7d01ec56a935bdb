//! Follows one group's log on every device: which entries it has, since when, and which it wrote.
//!
//! The checker reads these raw entries, and takes nothing from what an engine makes of them.

use std::collections::BTreeMap;

use ampoule_journal::{AgreementKey, Fact, GroupId, Kind};

use crate::membership::Memberships;
use crate::world::{Phone, START_MILLIS, World};

pub struct Watch {
    pub group: GroupId,
    /// Every entry that any device has had, even if a restore has lost it since, in order of appearance.
    pub entries: Vec<Vec<u8>>,
    /// For each of them, where it first appeared.
    pub origins: Vec<Origin>,
    pub memberships: Memberships,
    numbers: BTreeMap<[u8; 32], usize>,
}

pub struct Origin {
    pub phone: usize,
    /// That device's log just before, as numbers of [`Watch::entries`]. It is kept for message facts only.
    pub after: Vec<usize>,
}

/// One device's log. A copy of the device's home has a copy of this.
#[derive(Clone, Default)]
pub struct Past {
    pub arrivals: Vec<Arrival>,
    /// Each prekey that it has had, with the true time from which it had it.
    pub prekeys: Vec<(i64, AgreementKey)>,
    /// How many commits its disk had made at the last look.
    commits: u64,
}

#[derive(Clone, Copy)]
pub struct Arrival {
    /// Its number in [`Watch::entries`].
    pub entry: usize,
    /// The true time, in milliseconds.
    pub at: i64,
    /// Whether no other device had it before.
    pub is_first: bool,
    /// Whether it came in a session with another device.
    pub is_from_peer: bool,
    /// How many commits the disk had made by then.
    commits: u64,
}

impl Watch {
    pub fn new(group: GroupId) -> Self {
        let (entries, origins, memberships, numbers) = Default::default();
        Self { group, entries, origins, memberships, numbers }
    }

    fn add(&mut self, payload: Vec<u8>, origin: Origin) {
        let entry = self.entries.len();
        if let Ok(fact) = Fact::decode(&payload) {
            self.memberships.learn(entry, fact.id(self.group), &fact);
        }
        self.numbers.insert(blake3::hash(&payload).into(), entry);
        self.origins.push(origin);
        self.entries.push(payload);
    }

    pub fn number_of(&self, payload: &[u8]) -> Option<usize> {
        self.numbers.get(blake3::hash(payload).as_bytes()).copied()
    }
}

impl Past {
    pub fn entries(&self) -> Vec<usize> {
        self.arrivals.iter().map(|arrival| arrival.entry).collect()
    }

    pub fn arrival_of(&self, entry: usize) -> Option<&Arrival> {
        self.arrivals.iter().find(|arrival| arrival.entry == entry)
    }

    /// Goes back to a copy of the disk that was made after this many commits.
    pub fn restore(&mut self, commits: u64) {
        self.arrivals.retain(|arrival| arrival.commits <= commits);
    }
}

impl World {
    /// Notes what a device has added to its log, if it has committed anything since the last look.
    pub fn observe(&mut self, phone: usize) {
        let (commits, now) = (self.phones[phone].disk.files().syncs, self.now());
        let (Some(watch), past) = (&self.watch, &mut self.phones[phone].past) else { return };
        if std::mem::replace(&mut past.commits, commits) == commits {
            return;
        }
        let (group, is_from_peer) = (watch.group, self.peer_input == Some(phone));
        let Phone { disk, past, .. } = &mut self.phones[phone];
        let prekey = disk.keyring().prekey();
        if past.prekeys.last().is_none_or(|(_, last)| *last != prekey) {
            past.prekeys.push((now, prekey));
        }
        loop {
            let after = self.phones[phone].past.arrivals.len() as u64;
            // The command may itself lead to a commit, and so to a look that overtakes this one.
            let page = self.command(phone, |tx| tx.inspector().entries(group, after));
            let Some(page) = page.ok().filter(|page| !page.is_empty()) else { return };
            let (watch, past) = (self.watch.as_mut().unwrap(), &mut self.phones[phone].past);
            for (place, payload) in page {
                if place as usize > past.arrivals.len() {
                    let known = watch.number_of(&payload);
                    let entry = known.unwrap_or(watch.entries.len());
                    if known.is_none() {
                        let after = if is_message(&payload) { past.entries() } else { Vec::new() };
                        watch.add(payload, Origin { phone, after });
                    }
                    let is_first = known.is_none();
                    past.arrivals.push(Arrival { entry, at: now, is_first, is_from_peer, commits });
                }
            }
        }
    }

    /// A device's log of the watched group.
    pub fn entries_on(&self, phone: usize) -> Vec<Vec<u8>> {
        let numbers = self.phones[phone].past.entries().into_iter();
        numbers.map(|entry| self.watched().entries[entry].clone()).collect()
    }

    /// The same whatever the disk says: a commit that a power cut has interrupted may have taken effect.
    pub fn observe_again(&mut self, phone: usize) {
        self.phones[phone].past.commits = u64::MAX;
        self.observe(phone);
    }

    /// Prints each entry of the watched log, with who wrote it and when each device got it.
    pub fn print_log(&self) {
        let Some(watch @ Watch { group, .. }) = &self.watch else { return };
        for (number, (entry, origin)) in watch.entries.iter().zip(&watch.origins).enumerate() {
            let what = Fact::decode(entry).map_or("garbage".to_owned(), |fact| {
                format!("{:.8} {} by {:.8} #{}", fact.id(*group), fact.kind, fact.seat, fact.seq)
            });
            let arrivals = self.phones.iter().map(|phone| match phone.past.arrival_of(number) {
                Some(arrival) => format!("{:>12.3}", (arrival.at - START_MILLIS) as f64 / 1000.0),
                None => format!("{:>12}", "-"),
            });
            println!("{what:42} {:6}{}", self.name(origin.phone), String::from_iter(arrivals));
        }
    }
}

pub fn is_message(payload: &[u8]) -> bool {
    Fact::decode(payload).is_ok_and(|it| it.kind == Kind::MESSAGE)
}
