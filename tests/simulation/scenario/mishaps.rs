//! What befalls them: bad couriers, power cuts, restores, lost devices and a dishonest member.

use std::collections::BTreeSet;

use ampoule::Status;
use ampoule_journal::{Fact, Kind};
use rand::RngExt;
use rand::seq::{IndexedRandom, SliceRandom};

use super::{MALLORY, Scenario};
use crate::bundle::{Bundle, log_of};
use crate::ledger::Ledger;
use crate::mallory::{Mallory, Trick};
use crate::world::Host;

impl Scenario {
    /// Carries a bundle that has lost some messages, repeats some entries, and is shuffled.
    pub(super) fn courier(&mut self, from: usize, to: usize) {
        let Some(mut bundle) = self.export(from) else { return };
        let (log, rng) = (log_of(self.group), &mut self.world.rng);
        let start =
            bundle.entries.iter().position(|(of, _)| *of == log).unwrap_or(bundle.entries.len());
        let mut entries = bundle.entries.split_off(start);
        let is_message =
            |payload| Fact::decode(payload).is_ok_and(|fact| fact.kind == Kind::MESSAGE);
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
        let members: Vec<_> = self.world.phones.iter().map(|it| it.member.clone()).collect();
        let small = |id| self.model.sent.iter().any(|sent| sent.id == id && sent.text.len() < 100);
        // Only a removed sender's messages wait for one another, since its cut names just the last.
        let may_be_cut = |id| {
            let sender = self.model.sent.iter().find(|sent| sent.id == id).unwrap().sender;
            self.model.unreliable.contains(&sender)
                || self.model.shaken.contains(members[sender].as_str())
        };
        let arrived: Vec<_> = ledger.sealings.iter().filter(|it| small(it.id)).collect();
        for channel in arrived.iter().map(|it| it.anchor.channel).collect::<BTreeSet<_>>() {
            let Ok(history) = self.world.history(phone, self.group, channel) else { return };
            for sealing in arrived.iter().filter(|it| it.anchor.channel == channel) {
                let placed = history.iter().any(|it| {
                    it.id == sealing.id && (it.status != Status::Waiting || may_be_cut(it.id))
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
        self.model.unreliable.extend(self.model.family(phone));
        self.model.sent[sent_before..]
            .iter_mut()
            .for_each(|sent| sent.forgotten |= sent.sender == phone);
        copy.files().keys.splice(..0, self.world.phones[phone].disk.files().keys.clone());
        self.world.restore(phone, copy);
        // It seals again where its other self already has.
        self.send(phone);
        self.export(phone);
    }

    /// Recovers from the bundle of any device, however stale.
    pub(super) fn recover(&mut self, member: &str, source: usize) {
        let (Some(bundle), retire) = (self.export(source), self.below(3) > 0) else { return };
        self.world.note(format_args!(
            "{member} recovers from {}, retiring: {retire}",
            self.world.name(source)
        ));
        if retire {
            let old =
                (0..self.world.phones.len()).filter(|it| self.world.phones[*it].member == member);
            self.model.unreliable.extend(old);
        }
        let phone = self.world.recover(member, Some(&bundle), retire);
        // The bundle may lack the grant that its member is in the group by.
        self.model.unreliable.insert(phone);
        self.model.shaken.insert(member.to_owned());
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
            self.model.unreliable.extend(self.model.family(MALLORY));
            let _ = self.world.import(victim, &bundle.with_only(self.group, mallory.written), 2);
        }
    }
}
