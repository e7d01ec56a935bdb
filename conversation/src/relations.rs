//! What other messages have done to one post: its winning edit, its deletion and its reactions.

use std::collections::BTreeMap;

use ampoule_journal::PublicKey;

use crate::{Action, Emoji, Envelope, MessageRef};

/// How many of one member's reactions to a post count: its last ones, those that take a reaction back included.
pub const MAX_REACTIONS: usize = 64;

/// A message that counts in a channel. `P` is a place in the channel's order, which no two messages share.
#[derive(Clone, Debug)]
pub struct Message<P> {
    /// Its sender and id.
    pub name: MessageRef,
    /// Its place.
    pub position: P,
    /// Whether the seat that sent it is an admin's.
    pub is_from_admin: bool,
    /// Its plaintext.
    pub envelope: Envelope,
}

/// The sum of the messages that refer to one post, which need not have arrived yet.
///
/// Each part is a maximum or a minimum by the channel's order, so neither the order of [`add`](Self::add) nor a
/// repeat matters. It holds no text but emoji. If a cut voids a message that was added, start anew with the rest.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Relations<P> {
    target: MessageRef,
    edit: Option<(P, MessageRef)>,
    is_deleted_by_author: bool,
    /// The first admin to delete it, in the channel's order.
    admin_deletion: Option<(P, PublicKey)>,
    /// Each member's last reactions by their place, and whether each takes its emoji back.
    choices: BTreeMap<PublicKey, BTreeMap<P, (Emoji, bool)>>,
}

/// Who has deleted a post.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Deletion {
    /// Its author, whether or not an admin has too.
    ByAuthor,
    /// The admin with this authority key.
    ByAdmin(PublicKey),
}

/// One emoji under a post.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Reaction {
    /// The emoji.
    pub emoji: Emoji,
    /// The authority keys of the members who show it, in the order in which they reacted.
    pub by: Vec<PublicKey>,
}

impl<P: Ord + Clone> Relations<P> {
    /// For a post to which nothing refers yet.
    pub fn new(target: MessageRef) -> Self {
        let (edit, is_deleted_by_author, admin_deletion, choices) = Default::default();
        Self { target, edit, is_deleted_by_author, admin_deletion, choices }
    }

    /// Takes a message into account. One that refers to another post, or whose sender has no right to it, does nothing.
    pub fn add(&mut self, message: &Message<P>) {
        let Message { name, position, is_from_admin, envelope } = message;
        if envelope.action.target() != Some(self.target) {
            return;
        }
        let position = position.clone();
        match &envelope.action {
            Action::Post { .. } | Action::ShareHistory { .. } => {}
            Action::Edit { .. } => self.add_edit(*name, position),
            Action::Delete { .. } => self.add_deletion(name.sender, position, *is_from_admin),
            Action::React { emoji, is_retracted, .. } => {
                self.add_reaction(name.sender, position, emoji.clone(), *is_retracted);
            }
        }
    }

    /// Takes an edit of this post into account. A store need read only the one that [wins](Self::edit).
    pub fn add_edit(&mut self, edit: MessageRef, position: P) {
        if edit.sender == self.target.sender {
            self.edit = self.edit.take().max(Some((position, edit)));
        }
    }

    /// Takes a deletion of this post into account.
    pub fn add_deletion(&mut self, by: PublicKey, position: P, is_from_admin: bool) {
        if by == self.target.sender {
            self.is_deleted_by_author = true;
        } else if is_from_admin {
            self.admin_deletion =
                self.admin_deletion.take().into_iter().chain([(position, by)]).min();
        }
    }

    /// Takes a reaction to this post into account. A store need read only each member's last [`MAX_REACTIONS`].
    pub fn add_reaction(&mut self, by: PublicKey, position: P, emoji: Emoji, is_retracted: bool) {
        let choices = self.choices.entry(by).or_default();
        choices.insert(position, (emoji, is_retracted));
        if choices.len() > MAX_REACTIONS {
            choices.pop_first();
        }
    }

    /// The edit whose body the post shows: the author's last in the channel's order. A deleted post has none.
    pub fn edit(&self) -> Option<MessageRef> {
        self.edit.as_ref().filter(|_| self.deletion().is_none()).map(|(_, name)| *name)
    }

    /// Whether the post is deleted, and by whom.
    pub fn deletion(&self) -> Option<Deletion> {
        let by_admin = self.admin_deletion.as_ref().map(|(_, admin)| Deletion::ByAdmin(*admin));
        self.is_deleted_by_author.then_some(Deletion::ByAuthor).or(by_admin)
    }

    /// The reactions that stand, the one that has stood longest first. A deleted post has none.
    pub fn reactions(&self) -> Vec<Reaction> {
        let mut standing = Vec::new();
        for (member, choices) in self.choices.iter().filter(|_| self.deletion().is_none()) {
            let mut latest = BTreeMap::new();
            for (position, (emoji, is_retracted)) in choices {
                latest.insert(emoji, (!is_retracted).then_some(position));
            }
            standing
                .extend(latest.into_iter().filter_map(|(emoji, at)| Some((at?, emoji, *member))));
        }
        standing.sort_unstable();
        let (mut reactions, mut indices) = (Vec::<Reaction>::new(), BTreeMap::new());
        for (_, emoji, member) in standing {
            let index = *indices.entry(emoji).or_insert_with(|| {
                reactions.push(Reaction { emoji: emoji.clone(), by: Vec::new() });
                reactions.len() - 1
            });
            reactions[index].by.push(member);
        }
        reactions
    }
}
