//! What other messages have done to one post: its winning edit, its deletion and its reactions.

use std::collections::BTreeMap;

use ampoule_journal::PublicKey;

use crate::{Action, Emoji, Envelope, MessageRef};

/// For how many emoji a post remembers one member's latest choice. One more pushes out the oldest.
pub const MAX_REACTIONS: usize = 32;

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
    /// For each member and emoji, where its latest choice was made, and whether that was to take it back.
    choices: BTreeMap<PublicKey, BTreeMap<Emoji, (P, bool)>>,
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
        let is_author = name.sender == self.target.sender;
        match &envelope.action {
            Action::Edit { .. } if is_author => {
                self.edit = self.edit.take().max(Some((position.clone(), *name)));
            }
            Action::Delete { .. } if is_author => self.is_deleted_by_author = true,
            Action::Delete { .. } if *is_from_admin => {
                let earlier = self.admin_deletion.take().into_iter();
                self.admin_deletion = earlier.chain([(position.clone(), name.sender)]).min();
            }
            Action::React { emoji, is_retracted, .. } => {
                self.choose(name.sender, emoji, (position.clone(), *is_retracted));
            }
            _ => {}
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
            let added = choices.iter().filter(|(_, (_, is_retracted))| !is_retracted);
            standing.extend(added.map(|(emoji, (position, _))| (position, emoji, *member)));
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

    /// Dropping the oldest choice keeps this independent of order. Whatever arrives later for that emoji is either
    /// newer, and would have replaced the choice, or older, and is dropped in its turn.
    fn choose(&mut self, member: PublicKey, emoji: &Emoji, choice: (P, bool)) {
        let choices = self.choices.entry(member).or_default();
        if choices.get(emoji) < Some(&choice) {
            choices.insert(emoji.clone(), choice);
        }
        if choices.len() > MAX_REACTIONS
            && let Some((oldest, _)) = choices.iter().min_by_key(|(_, choice)| *choice)
        {
            choices.remove(&oldest.clone());
        }
    }
}
