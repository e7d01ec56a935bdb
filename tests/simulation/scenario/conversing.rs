//! What users do besides posting: edits, deletions, reactions, details, roles, settings and direct conversations.

use ampoule::{ChannelId, Draft, MessageRef, Role};
use rand::seq::IndexedRandom;

use super::{Effect, Relation, SECRET, Scenario};

impl Scenario {
    /// Has a device edit, delete or react to one of the last messages.
    pub(super) fn relate(&mut self, phone: usize) {
        let Some(target) = self.model.sent.len().checked_sub(1 + self.below(4)) else { return };
        let (group, sent) = (self.group, &self.model.sent[target]);
        let author = self.world.phones[sent.sender].member.clone();
        let name = MessageRef { sender: self.world.authorities[&author].public(), id: sent.id };
        let channel = sent.channel;
        let effect = match self.below(4) {
            0 => Effect::Delete,
            _ if author == self.world.phones[phone].member => {
                Effect::Edit(format!("{SECRET} edit {}", self.model.relations.len()))
            }
            _ => Effect::React,
        };
        let mut queued = None;
        let outcome = self.attempt(phone, &format!("does to text {target}: {effect:?}"), |tx| {
            let before = tx.messages().outbox(group)?;
            match &effect {
                // That would cancel the message, which the model cannot say.
                Effect::Delete if before.contains(&name.id) => Ok(()),
                Effect::Edit(text) => tx.messages().edit(group, channel, name, text.clone().into()),
                Effect::Delete => tx.messages().delete(group, channel, name),
                Effect::React => tx.messages().react(group, channel, name, "👍", false),
            }?;
            queued = tx.messages().outbox(group)?.into_iter().find(|id| !before.contains(id));
            Ok(())
        });
        // A commit can reach the disk although the power fails before it returns.
        let mut has_survived = |id: &_| {
            let outbox = self.world.call(phone, |it| it.query(|tx| tx.messages().outbox(group)));
            outbox.is_ok_and(|outbox| outbox.contains(id))
        };
        if let Some(id) = queued.filter(|id| outcome.is_ok() || has_survived(id)) {
            self.model.relations.insert(id, Relation { sender: phone, target, effect });
        }
    }

    pub fn retitle(&mut self, phone: usize) -> Option<String> {
        let (group, title) = (self.group, format!("{SECRET} title {}", self.below(1000)));
        let set = self.act(phone, &format!("sets {title}"), |tx| {
            tx.details().change(group, |it| it.title = Some(title))
        });
        set?.title
    }

    pub fn rename(&mut self, phone: usize) -> Option<String> {
        let name = format!("{SECRET} name {}", self.below(1000));
        let set = self.act(phone, &format!("takes {name}"), |tx| {
            tx.settings().change_profile(|it| it.display_name = Some(name))
        });
        set?.display_name
    }

    pub(super) fn set_role(&mut self, by: usize, member: &str, role: Role) {
        let (group, deed) = (self.group, format!("gives {member} the role {role}"));
        if self.act(by, &deed, |tx| tx.membership().set_role(group, member, role)).is_some() {
            let is_in = self.world.membership_on(by).members.contains_key(member);
            assert!(is_in, "{member} has lost its place with its role");
        }
    }

    pub(super) fn choose_receipts(&mut self, phone: usize) {
        let sends = *[true, false].choose(&mut self.world.rng).unwrap();
        self.act(phone, &format!("chooses receipts: {sends}"), |tx| {
            tx.settings().set_sends_receipts(sends)
        });
    }

    /// It is refused if the member is this device's own, or not in its directory yet.
    pub(super) fn write_directly(&mut self, phone: usize, member: &str) {
        _ = self.attempt(phone, &format!("writes to {member}"), |tx| {
            let group = tx.membership().direct(member)?.id;
            tx.messages().post(group, ChannelId::general(group), Draft::new(SECRET.to_owned()))
        });
    }
}
