//! The fold from a channel's messages to its timeline.

use std::collections::BTreeMap;

use crate::{Action, Body, Deletion, Message, MessageRef, Reaction, Relations, Timestamp};

/// A post, with all that other messages have done to it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Item<P> {
    /// Its sender and id.
    pub name: MessageRef,
    /// Its place in the channel, which an edit does not change.
    pub position: P,
    /// When it was posted, by its sender's claim.
    pub sent_at: Timestamp,
    /// What it shows.
    pub state: State,
}

/// What an [`Item`] shows.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum State {
    /// It stands.
    #[non_exhaustive]
    Shown {
        /// Its body, or that of its last edit.
        body: Body,
        /// Whether the body is an edit's.
        is_edited: bool,
        /// The message that it answers. That may be deleted, or unknown here, and may in turn answer this one.
        reply_to: Option<MessageRef>,
        /// Its reactions.
        reactions: Vec<Reaction>,
    },
    /// Nothing of it is shown but who sent it and when.
    Deleted(Deletion),
}

/// The timeline of these messages, in the channel's order. Edits, deletions and reactions are no items of their own.
///
/// Of several messages with one name, only the first in the channel's order counts. The others are copies that were
/// sealed again, or their sender's attempt to say two things.
pub fn fold<'a, P: Ord + Clone + 'a>(
    messages: impl IntoIterator<Item = &'a Message<P>>,
) -> Vec<Item<P>> {
    let mut by_name = BTreeMap::<MessageRef, &Message<P>>::new();
    for message in messages {
        let first = by_name.entry(message.name).or_insert(message);
        if message.position < first.position {
            *first = message;
        }
    }
    let mut relations = BTreeMap::new();
    for message in by_name.values() {
        if let Some(target) = message.envelope.action.target() {
            relations.entry(target).or_insert_with(|| Relations::new(target)).add(message);
        }
    }
    let mut timeline = Vec::new();
    for Message { name, position, envelope, .. } in by_name.values() {
        let Action::Post { body, reply_to } = &envelope.action else { continue };
        let relations = relations.remove(name).unwrap_or_else(|| Relations::new(*name));
        let edit = relations.edit().and_then(|edit| by_name.get(&edit));
        let edited = edit.and_then(|edit| edited_body(&edit.envelope.action));
        let state = match relations.deletion() {
            Some(deletion) => State::Deleted(deletion),
            None => State::Shown {
                body: edited.map_or_else(|| body.clone(), |edit| body.edited(edit)),
                is_edited: edited.is_some(),
                reply_to: reply_to.filter(|answered| answered != name),
                reactions: relations.reactions(),
            },
        };
        timeline.push(Item {
            name: *name,
            position: position.clone(),
            sent_at: envelope.sent_at,
            state,
        });
    }
    timeline.sort_by(|a, b| a.position.cmp(&b.position));
    timeline
}

fn edited_body(action: &Action) -> Option<&Body> {
    if let Action::Edit { body, .. } = action { Some(body) } else { None }
}
