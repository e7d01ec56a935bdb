//! What users do in the world: joining, linking, recovering, and looking at what a device holds.

use std::sync::Arc;

use ampoule::engine::{Collector, Device, DeviceTransaction, RelayEngine};
use ampoule::{ChannelId, Event, GroupId, Link, Message, NoticeKind, Page, Relay, Result};
use ampoule_journal::SigningKey;
use rand::SeedableRng;
use rand::rngs::StdRng;

use super::{Host, World, clock, platform};
use crate::bundle::Bundle;

impl World {
    /// A new identity with its first device.
    pub fn join(&mut self, member: &str) -> usize {
        self.join_with(member, false)
    }

    /// The same, with the choice whether it fetches the directory on demand.
    pub fn join_with(&mut self, member: &str, is_on_demand: bool) -> usize {
        self.join_as(
            member,
            |tx| if is_on_demand { tx.directory().set_on_demand(true) } else { Ok(()) },
        )
    }

    /// A new identity whose device and kit have no X-Wing keys, like those of the first release.
    pub fn join_classical(&mut self, member: &str) -> usize {
        self.join_as(member, |tx| tx.groups().set_classical(true))
    }

    /// Lets a device make X-Wing keys from its next sync on.
    pub fn upgrade(&mut self, phone: usize) {
        if self.command(phone, |tx| tx.groups().set_classical(false)).is_ok() {
            self.reboot(phone);
        }
    }

    pub fn upgrade_kit(&mut self, phone: usize) -> Result<bool> {
        let authority = self.authorities[&self.phones[phone].member].clone();
        self.command(phone, |tx| tx.recovery().upgrade_kit(&authority))
    }

    fn join_as(
        &mut self,
        member: &str,
        prepare: impl FnOnce(&mut DeviceTransaction<'_, '_>) -> Result<()>,
    ) -> usize {
        let (link, authority) = (
            self.relay.invite(member, Relay::INVITE_LIFETIME).unwrap(),
            SigningKey::generate(&mut self.rng),
        );
        self.authorities.insert(member.to_owned(), authority.clone());
        let phone =
            self.add_phone(member, |platform| Device::join(platform, &link, authority).unwrap());
        self.command(phone, prepare).unwrap();

        assert!(self.sync(phone));
        self.reboot(phone);
        phone
    }

    /// Uses a device link, if the relay has its deposit.
    pub fn collect(&mut self, link: &Link) -> Result<usize> {
        let rng = Box::new(StdRng::from_rng(&mut self.rng));
        self.collector =
            Some(Collector::new(link.clone(), clock(&self.millis, &Arc::default()), rng)?);
        self.dial(Host::Collector, Host::Relay);
        self.settle();
        let handover = self.collector.take().unwrap().take()?;
        Ok(self.add_phone(link.identity(), |platform| {
            Device::linked(platform, link, handover).unwrap()
        }))
    }

    /// A new device from a member's kit: from the relay, or from a bundle with no relay.
    pub fn recover(&mut self, member: &str, bundle: Option<&Bundle>, retire: bool) -> usize {
        let (route, authority) =
            (self.phones[0].device.route().clone(), self.authorities[member].clone());
        let phone = self.add_phone(member, |it| {
            Device::recover(it, member, &route, authority, retire).unwrap()
        });
        match bundle {
            Some(bundle) => self.import(phone, bundle, 1000).unwrap(),
            None => assert!((0..3).any(|_| self.sync(phone))),
        }
        self.command(phone, |tx| tx.recovery().finish_recovery(false)).unwrap();
        self.reboot(phone);
        phone
    }

    /// What `check` finds in a copy of a machine's files.
    pub fn problems(&mut self, host: Host) -> Vec<String> {
        let disk =
            if let Host::Phone(phone) = host { &self.phones[phone].disk } else { &self.relay_disk };
        let platform = platform(&self.millis, &Arc::default(), &mut self.rng, &disk.copy());
        match host {
            Host::Relay => {
                RelayEngine::open(platform, false).unwrap().check(false).unwrap().problems
            }
            _ => Device::check(platform, false).unwrap().problems,
        }
    }

    pub fn export(&mut self, phone: usize) -> Result<Bundle> {
        let mut file = Vec::new();
        self.call(phone, |device| device.export(&mut file)).map(|()| Bundle::parse(&file))
    }

    pub fn import(&mut self, phone: usize, bundle: &Bundle, per_chunk: usize) -> Result<()> {
        let imported =
            self.call(phone, |device| device.import(&mut &bundle.encode(per_chunk)[..]))?;
        // A device that has never synced cannot place a group's entries without the directory's.
        let lacks_directory = bundle.entries.windows(2).all(|pair| pair[0].0 == pair[1].0);
        assert!(imported.damage.is_none() || lacks_directory, "{:?}", imported.damage);
        Ok(())
    }

    pub fn log_of(&mut self, phone: usize, group: GroupId) -> Vec<Vec<u8>> {
        self.export(phone).unwrap().payloads(group)
    }

    pub fn notices(&mut self, phone: usize) -> Vec<NoticeKind> {
        let mut cursor = 0;
        let page = || {
            Some(self.command(phone, |tx| tx.messages().events(&mut cursor, false)).unwrap())
                .filter(|it| !it.is_empty())
        };
        std::iter::from_fn(page)
            .flatten()
            .filter_map(
                |(_, it)| if let Event::Notice(notice) = it { Some(notice.kind) } else { None },
            )
            .collect()
    }

    /// All messages of a channel, readable or not, read in small pages.
    pub fn history(
        &mut self,
        phone: usize,
        group: GroupId,
        channel: ChannelId,
    ) -> Result<Vec<Message>> {
        self.command(phone, |tx| {
            let (mut all, mut page) = (Vec::new(), Page::first(7));
            loop {
                let messages =
                    tx.messages().history(group, channel, &page.with_unreadable(true))?;
                let Some(last) = messages.last() else { return Ok(all) };
                page = Page::after(last.position.clone(), 7 + all.len());
                all.extend(messages);
            }
        })
    }
}
