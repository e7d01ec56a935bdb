//! What befalls them: bad couriers, power cuts, copies, lost devices, forgeries and a dishonest member.

use std::collections::BTreeSet;

use ampoule::Status;
use ampoule_amp::Keyring;
use ampoule_journal::{Body, Fact, Grant, MessageId, Messages, Role, SeatId, SigningKey};
use rand::RngExt;
use rand::seq::{IndexedRandom, SliceRandom};

use super::{MALLORY, OUTSIDER, Scenario};
use crate::bundle::{Bundle, log_of};
use crate::ledger::Ledger;
use crate::mallory::{Mallory, Trick};
use crate::watch::is_message;
use crate::world::Host;

impl Scenario {
    /// Carries a bundle that has lost some messages, repeats some entries, and is shuffled.
    pub(super) fn courier(&mut self, from: usize, to: usize) {
        let Some(mut bundle) = self.export(from) else { return };
        let (log, rng) = (log_of(self.group), &mut self.world.rng);
        let start =
            bundle.entries.iter().position(|(of, _)| *of == log).unwrap_or(bundle.entries.len());
        let mut entries = bundle.entries.split_off(start);
        let lost: Vec<_> =
            entries.iter().map(|(_, it)| is_message(&it.payload) && rng.random_bool(0.3)).collect();
        entries = entries
            .into_iter()
            .zip(lost)
            .filter(|(_, lost)| !lost)
            .map(|(entry, _)| entry)
            .collect();
        for mut copy in entries.sample(rng, 2).cloned().collect::<Vec<_>>() {
            copy.1.lamport /= 2;
            entries.push(copy);
        }
        entries.shuffle(rng);
        bundle.entries.extend(entries);
        self.world.note(format_args!(
            "a courier goes from {} to {}",
            self.world.name(from),
            self.world.name(to)
        ));
        let per_chunk = [1, 9, 1000][self.below(3)];
        if self.world.import(to, &bundle, per_chunk).is_ok() {
            self.check_nothing_is_held_up(to, &bundle);
        }
    }

    /// Promise 3: each message whose own fact and checkpoint have arrived has its place at once.
    fn check_nothing_is_held_up(&mut self, phone: usize, bundle: &Bundle) {
        let ledger = Ledger::new(self.group, &bundle.payloads(self.group));
        let small = |id| self.model.sent.iter().any(|sent| sent.id == id && sent.text.len() < 100);
        // Only a removed sender's messages wait for one another, since its cut names just the last.
        let own = Ledger::new(self.group, &self.world.entries_on(phone));
        let lacks_part_of_cut =
            |id| own.sealings.iter().any(|it| it.id == id && !own.reducer.holds_cut(it.seat));
        let arrived: Vec<_> = ledger.sealings.iter().filter(|it| small(it.id)).collect();
        for channel in arrived.iter().map(|it| it.anchor.channel).collect::<BTreeSet<_>>() {
            let Ok(history) = self.world.history(phone, self.group, channel) else { return };
            for sealing in arrived.iter().filter(|it| it.anchor.channel == channel) {
                let placed = history.iter().any(|it| {
                    it.id == sealing.id
                        && (it.status != Status::Waiting || lacks_part_of_cut(it.id))
                });
                assert!(
                    placed,
                    "promise 3: {:?} is held up on {}",
                    sealing.id,
                    self.world.name(phone)
                );
            }
        }
    }

    pub(super) fn crash(&mut self, host: Host) {
        let fuse = self.below(60) as u64;
        let disk = if let Host::Phone(phone) = host {
            &self.world.phones[phone].disk
        } else {
            &self.world.relay_disk
        };
        disk.files().fuse = Some(fuse);
        self.world.note(format_args!("{host:?} will lose power after {fuse} writes"));
        if fuse < 10 {
            self.world.crash(host);
        }
    }

    pub(super) fn restore(&mut self, phone: usize) {
        let phone = self.copies.keys().next().copied().unwrap_or(phone);
        let Some((copy, sent_before)) = self.copies.remove(&phone) else {
            self.world.note(format_args!("{} is copied", self.world.name(phone)));
            self.copies
                .insert(phone, (self.world.phones[phone].disk.copy(), self.model.sent.len()));
            return self.send(phone);
        };
        self.export(phone);
        self.world.note(format_args!("{} is restored from its copy", self.world.name(phone)));
        self.model.sent[sent_before..]
            .iter_mut()
            .for_each(|sent| sent.forgotten |= sent.sender == phone);
        let lost = self.world.phones[phone].disk.keyrings();
        self.model.lost_keyrings.entry(phone).or_default().extend(lost);
        self.world.restore(phone, copy);
        // It seals again where its other self already has.
        self.send(phone);
        self.export(phone);
    }

    /// Copies a home to another machine, and goes on using both.
    pub(super) fn duplicate(&mut self, phone: usize) {
        let copy = self.world.copy_home(phone);
        self.world.note(format_args!("{} is copied to device {copy}", self.world.name(phone)));
        self.model.linkers.extend(self.model.linkers.get(&phone).map(|linker| (copy, *linker)));
        let recovered_from = self.model.recovered_from.get(&phone).cloned();
        self.model.recovered_from.extend(recovered_from.map(|entries| (copy, entries)));
        let lost = self.model.lost_keyrings.get(&phone).cloned();
        self.model.lost_keyrings.extend(lost.map(|keyrings| (copy, keyrings)));
        self.send(copy);
    }

    /// Recovers from the bundle of any device, however stale.
    pub(super) fn recover(&mut self, member: &str, source: usize) {
        let (Some(bundle), retire) = (self.export(source), self.below(3) > 0) else { return };
        self.world.note(format_args!(
            "{member} recovers from {}, retiring: {retire}",
            self.world.name(source)
        ));
        self.model.removers.extend(retire.then(|| member.to_owned()));
        let phone = self.world.recover(member, Some(&bundle), retire);
        let number = |payload: &Vec<u8>| self.world.watched().number_of(payload).unwrap();
        let entries: Vec<_> = bundle.payloads(self.group).iter().map(number).collect();
        let was_in = self.world.watched().membership(&entries).members.contains_key(member);
        let seats = self.world.seats_in(&self.world.membership_on(phone), phone, Role::Reader);
        assert_eq!(!seats.is_empty(), was_in, "promise 7: the seat of {}", self.world.name(phone));
        self.model.recovered_from.insert(phone, entries.into_iter().collect());
    }

    /// Slips a device what a relay could make up with no member's key: a grant in the founder's name, and
    /// a message in another's.
    pub(super) fn forge(&mut self, victim: usize) {
        let Some(bundle) = self.export(victim) else { return };
        let (log, rng) = (bundle.payloads(self.group), &mut self.world.rng);
        let (mut ledger, key) = (Ledger::new(self.group, &log), SigningKey::generate(rng));
        let founder = SeatId::new(self.group.genesis(), &self.world.phones[0].key);
        let after =
            ledger.reducer.tips(&mut ledger.facts, founder).unwrap().control.first().copied();
        let keyring = Keyring::first_device(OUTSIDER, &key, rng);
        let (member, devices) = (keyring.member().clone(), vec![keyring.card()]);
        let grant = Body::Grant(Grant { member, devices, role: Role::Admin, after: Vec::new() });
        let mut forged = vec![grant.sign(self.group, founder, after, &key).unwrap().bytes];
        let messages: Vec<_> = log.iter().filter(|entry| is_message(entry)).collect();
        if let Some(genuine) = messages.choose(rng)
            && let Ok(body) = Messages::decode(Fact::decode(genuine).unwrap().body)
        {
            let (old, new) = (body.iter().next().unwrap().id, MessageId::from_bytes(rng.random()));
            let at = genuine.windows(16).position(|bytes| bytes == old.as_bytes()).unwrap();
            forged.push([&genuine[..at], new.as_bytes(), &genuine[at + 16..]].concat());
            self.model.forged.push(new);
        }
        self.world.note(format_args!("the relay slips {} forgeries", self.world.name(victim)));
        let _ = self.world.import(victim, &bundle.with_only(self.group, forged), 2);
    }

    pub(super) fn misbehave(&mut self, victim: usize) {
        let Some(bundle) = self.export(MALLORY) else { return };
        let trick = *Trick::ALL.choose(&mut self.world.rng).unwrap();
        let Some(mut mallory) =
            Mallory::new(&mut self.world, MALLORY, self.group, &bundle.payloads(self.group))
        else {
            return;
        };
        if mallory.play(trick).is_some() {
            self.world.note(format_args!("mal slips {} this: {trick:?}", self.world.name(victim)));
            let _ = self.world.import(victim, &bundle.with_only(self.group, mallory.written), 2);
        }
    }
}
