//! Promises 1 to 6, checked once the story is over. Promise 3 is also checked along the way.

use std::collections::{BTreeMap, BTreeSet};

use ampoule::{ChannelId, Message, Status};
use ampoule_journal::PublicKey;
use ampoule_reduce::reference;
use rand::RngExt;

use crate::ledger::Ledger;
use crate::scenario::{Ban, Scenario, Sent};
use crate::world::{DAY, Host};

/// What a device that is in the group at the end shows.
struct View {
    phone: usize,
    key: PublicKey,
    state_hash: String,
    channels: BTreeMap<ChannelId, Vec<Message>>,
}

impl Scenario {
    pub fn check_promises(&mut self) {
        self.heal();
        // Whatever has happened, everyone who is left can still talk.
        (0..self.world.phones.len()).for_each(|phone| self.send(phone));
        self.heal();

        let log = self.world.log_of(0, self.group);
        let ledger = Ledger::new(self.group, &log);
        let views: Vec<_> =
            (0..self.world.phones.len()).filter_map(|phone| self.view(phone, &ledger)).collect();
        self.check_convergence(&log, &views);
        for sent in &self.model.sent {
            self.check_nothing_is_lost(sent, &ledger, &views);
        }
        (0..self.world.phones.len()).for_each(|phone| drop(self.export(phone)));
        let everything = Ledger::new(self.group, &Vec::from_iter(self.model.seen.iter().cloned()));
        self.check_nonces(&everything);
        for ban in &self.model.bans {
            self.check_removal(ban, &everything, &views);
        }
        self.check_forward_secrecy(&views);
        let checked = self.world.rng.random_range(0..=self.world.phones.len());
        let host =
            if checked < self.world.phones.len() { Host::Phone(checked) } else { Host::Relay };
        assert_eq!(self.world.problems(host), [""; 0], "the store of {host:?}");
    }

    fn view(&mut self, phone: usize, ledger: &Ledger) -> Option<View> {
        let (group, key) = (self.group, self.world.phones[phone].disk.keyring().device().public());
        // A device that the directory has withdrawn may keep a seat for a while, but cannot sync.
        (ledger.is_live(key) && self.in_touch.contains(&phone)).then_some(())?;
        let status = self.world.command(phone, |turn| turn.status(group)).unwrap();
        let channels = status
            .channels
            .iter()
            .map(|it| (it.id, self.world.history(phone, group, it.id).unwrap()));
        let mut channels: BTreeMap<_, _> = channels.collect();
        channels
            .values_mut()
            .for_each(|messages| messages.retain(|it| it.status != Status::Queued));
        Some(View { phone, key, state_hash: status.state_hash, channels })
    }

    fn check_convergence(&self, log: &[Vec<u8>], views: &[View]) {
        let expected = reference::reduce(self.group, log.iter().map(Vec::as_slice));
        let order = |view: &View| -> Vec<_> {
            view.channels
                .values()
                .flatten()
                .map(|it| (it.position.clone(), it.sender.clone()))
                .collect()
        };
        for view in views {
            let name = self.world.name(view.phone);
            assert_eq!(
                view.state_hash,
                expected.state.hash().to_string(),
                "promise 1: the state of {name}"
            );
            assert!(order(view) == order(&views[0]), "promise 1: the order on {name}");
        }
        let mut placed = BTreeSet::new();
        let ids: Vec<_> =
            expected.messages.iter().map(|(_, at)| at.id).filter(|id| placed.insert(*id)).collect();
        let shown =
            views[0].channels.values().flatten().map(|it| it.id).filter(|id| placed.contains(id));
        assert!(shown.eq(ids), "promise 1: the order is not the reference's");
    }

    fn check_nothing_is_lost(&self, sent: &Sent, ledger: &Ledger, views: &[View]) {
        let is_steady = |phone: &usize| {
            !self.model.unreliable.contains(phone)
                && !self.model.shaken.contains(&self.world.phones[*phone].member)
        };
        let copies: Vec<_> = ledger.sealings.iter().filter(|it| it.id == sent.id).collect();
        let label = sent.text.trim_end();
        let sender = &self.world.phones[sent.sender].member;
        let removed = self.model.unreliable.contains(&sent.sender)
            && self.model.linkers.contains_key(&sent.sender);
        let must_count = !sent.forgotten && !removed && !self.model.shaken.contains(sender);
        assert!(!must_count || copies.iter().any(|it| it.effective), "promise 2: {label} is lost");

        for view in views {
            let name = self.world.name(view.phone);
            let shown = view
                .channels
                .get(&sent.channel)
                .into_iter()
                .flatten()
                .filter(|it| it.id == sent.id);
            let shown: Vec<_> = shown.collect();
            assert!(shown.len() <= 1, "promise 2: {name} shows {label} twice");
            let Some(message) = shown.first() else {
                assert!(
                    !copies.iter().any(|it| it.effective),
                    "promise 2: {name} says nothing of {label}"
                );
                continue;
            };
            if message.status == Status::Read {
                assert_eq!(
                    (message.text(), &message.sender),
                    (Some(&*sent.text), sender),
                    "promise 2: on {name}"
                );
                continue;
            }
            assert!(
                message.reason.is_some(),
                "promise 2: {name} does not say why it lacks {label}"
            );
            let by_model =
                must_count && sent.audience.contains(&view.phone) && is_steady(&view.phone);
            let sealed_for =
                |it: &&crate::ledger::Sealing| it.effective && ledger.is_recipient(view.key, it);
            let by_log = match sent.text.len() {
                0..100 => copies.iter().any(sealed_for),
                _ => must_count && copies.iter().all(sealed_for),
            };
            // A restored copy may seal under a root that its other self has declared done with. That is
            // mended by sealing again, unless it loses its seat first.
            let stranded = self.model.unreliable.contains(&sent.sender) && !must_count;
            let excused = self.model.unreliable.contains(&view.phone)
                || ((self.model.may_expire || stranded) && message.status == Status::Expired);
            assert!(
                !(by_model || by_log) || excused,
                "promise 2: {label} is {} on {name}",
                message.status
            );
        }
    }

    fn check_nonces(&self, everything: &Ledger) {
        let keyrings: Vec<_> =
            self.world.phones.iter().flat_map(|phone| phone.disk.keyrings()).collect();
        let (secrets, mut used) = (everything.plunder(&keyrings), BTreeSet::new());
        for sealing in &everything.sealings {
            let key = everything.base_key(&sealing.anchor, &secrets).unwrap();
            let pair = (*key.message_key(sealing.generation, sealing.seat), sealing.nonce);
            assert!(
                used.insert(pair),
                "promise 4: a key and nonce are used again for {:?}",
                sealing.id
            );
        }
    }

    /// The removed devices keep every secret that they ever had, and get the whole log.
    fn check_removal(&self, ban: &Ban, everything: &Ledger, views: &[View]) {
        let phones = (0..self.world.phones.len()).filter(|phone| {
            self.world.phones[*phone].member == ban.member
                && ban.device.is_none_or(|device| self.model.family(device).contains(phone))
        });
        let phones: Vec<_> = phones.collect();
        let keyrings: Vec<_> =
            phones.iter().flat_map(|phone| self.world.phones[*phone].disk.keyrings()).collect();
        let opened = everything.opened(&everything.plunder(&keyrings));
        assert!(
            views.iter().all(|view| !phones.contains(&view.phone)),
            "promise 5: {} is still in",
            ban.member
        );
        for sent in &self.model.sent[ban.after..] {
            let label = sent.text.trim_end();
            if phones.contains(&sent.sender) {
                let mut shown = views.iter().flat_map(|view| view.channels.values().flatten());
                assert!(
                    !shown.any(|it| it.id == sent.id && it.content.is_some()),
                    "promise 5: {label} counts"
                );
            } else if sent.despite.contains(&ban.removal) {
                assert!(
                    opened.iter().all(|it| it.id != sent.id),
                    "promise 5: {} reads {label}",
                    ban.member
                );
            }
        }
    }

    /// One more root supersedes all that carried messages. They are due at once if every seat answers
    /// it, and otherwise at the horizon.
    fn check_forward_secrecy(&mut self, views: &[View]) {
        let group = self.group;
        self.world.command(0, |turn| turn.rekey(group, false)).unwrap();
        self.heal();
        let ledger = Ledger::new(group, &self.world.log_of(0, group));
        let present = |seat| {
            views
                .iter()
                .any(|view| Some(view.key) == ledger.reducer.roster().seat(seat).map(|it| it.key))
        };
        let all_answer = self.model.unreliable.is_empty()
            && ledger
                .roots
                .values()
                .flat_map(|root| &root.recipients)
                .all(|to| present(to.seat) && ledger.reducer.roster().is_live(to.seat));
        for view in views.iter().filter(|_| all_answer) {
            self.world.call(view.phone, |device| device.collect()).unwrap();
            let keyring = self.world.phones[view.phone].disk.keyring();
            let old = keyring
                .roots(group)
                .filter(|(rank, _)| ledger.sealings.iter().any(|it| it.anchor.root == *rank));
            assert_eq!(
                old.count(),
                0,
                "promise 6: {} keeps a root that all are past",
                self.world.name(view.phone)
            );
        }

        for view in views {
            self.world.call(view.phone, |device| device.collect()).unwrap();
        }
        self.world.wait(14 * DAY + 1);
        for view in views {
            let secrets = ledger.plunder(&[self.world.phones[view.phone].disk.keyring()]);
            let opened = ledger.opened(&secrets).len();
            assert_eq!(
                opened,
                0,
                "promise 6: the files of {} open messages",
                self.world.name(view.phone)
            );
        }
    }
}
