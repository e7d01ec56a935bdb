//! What users do, and what each deed must have achieved on the device that did it.

use ampoule::{Batching, Content, ErrorKind, Role};
use ampoule_journal::Fact;
use rand::seq::IndexedRandom;

use super::{SECRET, Scenario, Sent};
use crate::ledger::Ledger;

impl Scenario {
    pub fn send(&mut self, phone: usize) {
        let (group, first) = (self.group, self.model.sent.len());
        let count = [1, 1, 1, 3, 12, 40][self.below(6)];
        let padding = if self.below(25) == 0 && count < 12 { 60_000 } else { 0 };
        let texts: Vec<_> = (first..first + count)
            .map(|number| format!("{SECRET} text {number}{}", " ".repeat(padding)))
            .collect();
        let (batching, pick) =
            (if count < 12 { Batching::OneByOne } else { Batching::Together }, self.below(60));
        let seats = self.world.seats_in(&self.world.membership_on(phone), phone, Role::Writer);
        let (name, log_len) =
            (self.world.name(phone), self.world.phones[phone].past.arrivals.len());
        let outcome =
            self.attempt(phone, &format!("sends texts {first} to {}", first + count - 1), |tx| {
                let status = tx.inspector().status(group)?;
                let channel = status.channels.get(pick % status.channels.len().max(1));
                let channel = channel.map_or(ampoule::ChannelId::general(group), |it| it.id);
                let contents = texts.iter().cloned().map(Content::Text).collect();
                Ok((channel, tx.messages().send(group, channel, contents, batching)?))
            });
        match outcome {
            Ok((channel, ids)) => {
                assert!(!seats.is_empty(), "promise 5: {name} sends without a seat");
                self.model.sent.extend(ids.into_iter().zip(texts).map(|(id, text)| {
                    let seats = seats.clone();
                    Sent { id, sender: phone, channel, text, seats, log_len, forgotten: false }
                }));
            }
            // The world has checked that the disk did fail.
            Err(error) if error.is_of_home() => {}
            // A removed device hears that from the relay before it has the cut.
            Err(error) if error.kind() == ampoule::ErrorKind::UnknownDevice => {
                let is_removed = self.model.removers.contains(&self.world.phones[phone].member);
                assert!(is_removed || seats.is_empty(), "promise 3: {name} cannot send: {error}");
            }
            Err(error) => assert!(seats.is_empty(), "promise 3: {name} cannot send: {error}"),
        }
    }

    pub(super) fn add(&mut self, by: usize, member: &str, role: Role) {
        let (group, deed) = (self.group, format!("adds {member} as {role}"));
        if self
            .act(by, &deed, |tx| tx.membership().add(group, &[member.to_owned()], role))
            .is_some()
        {
            assert!(
                self.world.membership_on(by).members.contains_key(member),
                "{member} is not in"
            );
        }
    }

    pub(super) fn remove(&mut self, by: usize, member: &str) {
        let (group, deed) = (self.group, format!("removes {member}"));
        if self.act(by, &deed, |tx| tx.membership().remove(group, &[member.to_owned()])).is_some() {
            let is_in = self.world.membership_on(by).members.contains_key(member);
            assert!(!is_in, "promise 5: {member} is still in");
        }
    }

    pub(super) fn link(&mut self, linker: usize) {
        let Some(link) = self.act(linker, "makes a device link", |tx| tx.devices().link_device())
        else {
            return;
        };
        self.sync(linker);
        if self.below(6) > 0
            && let Ok(phone) = self.world.collect(&link)
        {
            self.world.note(format_args!("{} joins", self.world.name(phone)));
            self.model.linkers.insert(phone, linker);
            self.sync(phone);
        }
    }

    /// Has a device's linker remove it. With `as_of`, that is as of any fact in the linker's log.
    pub(super) fn unlink(&mut self, phone: usize, as_of: bool) {
        let Some(&linker) = self.model.linkers.get(&phone) else { return };
        let (group, key) = (self.group, self.world.phones[phone].key);
        let (id, deed) = (format!("{key:.16}"), format!("removes its device {phone}"));
        let entry = self.world.phones[linker].past.entries().choose(&mut self.world.rng).copied();
        let seats = self.world.seats_in(&self.world.membership_on(linker), linker, Role::Reader);
        let fact = entry.filter(|_| as_of && !seats.is_empty()).and_then(|entry| {
            Some(Fact::decode(&self.world.watched().entries[entry]).ok()?.id(group).to_string())
        });
        self.model.removers.insert(self.world.phones[phone].member.clone());
        let outcome = match fact {
            Some(fact) => self.attempt(linker, &format!("{deed} as of {fact:.12}"), |tx| {
                tx.devices().remove_device_as_of(&id, &[], None, &fact).map(drop)
            }),
            None => self.attempt(linker, &deed, |tx| tx.devices().remove_device(&id, &[], None)),
        };
        if let Err(error) = outcome {
            return assert_ne!(error.kind(), ErrorKind::InvalidInput, "{error}");
        }
        // A device has power only within its own grants and era. The others take the kit.
        let ledger = Ledger::new(group, &self.world.entries_on(linker));
        let live: Vec<_> = ledger.reducer.roster().live_seats().collect();
        for own in live.iter().filter(|seat| self.world.owns(linker, seat.id)) {
            let stays = live.iter().any(|it| (it.key, it.grant) == (key, own.grant));
            assert!(!stays, "promise 5: {} is still in", self.world.name(phone));
        }
    }
}
