//! What users do, and what each deed adds to the model.

use std::collections::BTreeSet;

use ampoule::engine::Turn;
use ampoule::{Batching, Content, FactId, GroupId, Role};

use super::{Ban, MEMBERS, Scenario, Sent};

impl Scenario {
    pub fn send(&mut self, phone: usize) {
        let (group, first) = (self.group, self.model.sent.len());
        let count = [1, 1, 1, 3, 12, 40][self.below(6)];
        let padding = if self.below(25) == 0 && count < 12 { 60_000 } else { 0 };
        let texts: Vec<_> = (first..first + count)
            .map(|number| format!("text {number}{}", " ".repeat(padding)))
            .collect();
        let (batching, pick) =
            (if count < 12 { Batching::OneByOne } else { Batching::Together }, self.below(60));
        let bans: Vec<_> = self.model.bans.iter().map(|ban| ban.removal).collect();
        let outcome =
            self.act(phone, &format!("sends texts {first} to {}", first + count - 1), |turn| {
                let status = turn.status(group)?;
                let channel = status.channels[pick % status.channels.len()].id;
                let mut despite = if bans.is_empty() { Vec::new() } else { removals(turn, group)? };
                despite.retain(|removal| bans.contains(removal));
                let ids = turn.send(
                    group,
                    channel,
                    texts.iter().cloned().map(Content::Text).collect(),
                    batching,
                )?;
                Ok((channel, despite, ids))
            });
        if let Some((channel, despite, ids)) = outcome {
            let audience = if self.model.settled.contains(&phone) {
                self.model.settled.clone()
            } else {
                BTreeSet::new()
            };
            self.model.sent.extend(ids.into_iter().zip(texts).map(|(id, text)| {
                let (audience, despite) = (audience.clone(), despite.clone());
                Sent { id, sender: phone, channel, text, audience, despite, forgotten: false }
            }));
        }
    }

    pub(super) fn add(&mut self, by: usize, member: &str, role: Role) {
        // Even an attempt that fails with a crash may have been committed.
        self.model.bans.retain(|ban| ban.member != member || ban.device.is_some());
        if by > 0 {
            self.model.shaken.insert(member.to_owned());
        }
        let group = self.group;
        self.act(by, &format!("adds {member} as {role}"), |turn| {
            turn.add(group, &[member.to_owned()], role)
        });
    }

    pub(super) fn remove(&mut self, by: usize, member: &str) {
        let group = self.group;
        self.model.shaken.extend((member != MEMBERS[0]).then(|| member.to_owned()));
        let removal = self.act(by, &format!("removes {member}"), |turn| {
            turn.remove(group, &[member.to_owned()])?;
            Ok(removals(turn, group)?.pop())
        });
        self.ban(by, removal.flatten(), member, None);
    }

    pub(super) fn link(&mut self, linker: usize) {
        let Some(link) = self.act(linker, "makes a device link", |turn| turn.link_device()) else {
            return;
        };
        self.sync(linker);
        if self.below(6) > 0
            && let Ok(phone) = self.world.collect(&link)
        {
            self.world.note(format_args!("{} joins", self.world.name(phone)));
            self.model.linkers.insert(phone, linker);
            if self.model.unreliable.contains(&linker) {
                self.model.unreliable.insert(phone);
            }
            self.model.unheard.insert(phone);
            self.sync(phone);
        }
    }

    pub(super) fn unlink(&mut self, phone: usize) {
        let Some(&linker) = self.model.linkers.get(&phone) else { return };
        let (group, id) = (
            self.group,
            format!("{:.16}", self.world.phones[phone].disk.keyring().device().public()),
        );
        self.model.unreliable.extend(self.model.family(phone));
        let removal = self.act(linker, &format!("removes its device {phone}"), |turn| {
            let before = removals(turn, group).unwrap_or_default();
            turn.remove_device(&id, &[], None)?;
            Ok(removals(turn, group)
                .unwrap_or_default()
                .into_iter()
                .find(|it| !before.contains(it)))
        });
        self.ban(linker, removal.flatten(), &self.world.phones[phone].member.clone(), Some(phone));
    }

    fn ban(&mut self, by: usize, removal: Option<FactId>, member: &str, device: Option<usize>) {
        if let Some(removal) = removal.filter(|_| by == 0) {
            self.model.bans.push(Ban {
                removal,
                member: member.to_owned(),
                device,
                after: self.model.sent.len(),
            });
        }
    }
}

/// The removals that a device has applied.
fn removals(turn: &mut Turn<'_, '_>, group: GroupId) -> ampoule::Result<Vec<FactId>> {
    let (mut removals, mut after) = (Vec::new(), 0);
    loop {
        let facts = turn.facts(group, after, usize::MAX)?;
        let Some(last) = facts.last() else { return Ok(removals) };
        after = last.place;
        removals.extend(
            facts.iter().filter(|it| it.kind == "removal" && it.problem.is_none()).map(|it| it.id),
        );
    }
}
