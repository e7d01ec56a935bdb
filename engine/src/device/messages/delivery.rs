//! How far this member's own messages have come: queued, sent or failed.

use std::collections::BTreeSet;

use ampoule_journal::{GroupId, MessageId};

use super::Messages;
use crate::history::failures;
use crate::index::log_of;
use crate::{Delivery, Message, Result, Status};

impl Messages<'_, '_> {
    /// Fills in [`Message::delivery`] for this member's messages.
    pub(super) fn fill_in_deliveries(
        &mut self,
        group: GroupId,
        messages: &mut [Message],
    ) -> Result<()> {
        let own = self.own_id();
        let mut messages = messages.iter_mut().filter(|it| it.sender_id == own).peekable();
        let unconfirmed: BTreeSet<MessageId> = match messages.peek() {
            Some(_) if self.has_outbox(group) => self.outbox(group)?.into_iter().collect(),
            Some(_) => BTreeSet::new(),
            None => return Ok(()),
        };
        let table = &self.groups.cx.tables.history;
        let has_failures = failures::any(table, group)?;
        for message in messages {
            message.delivery = Some(match message.status {
                Status::Failed | Status::Withdrawn => Delivery::Failed,
                Status::Queued => Delivery::Queued,
                _ if unconfirmed.contains(&message.id) => Delivery::Queued,
                _ if has_failures && failures::has(table, group, message.id)? => Delivery::Failed,
                _ => Delivery::Sent,
            });
        }
        Ok(())
    }

    pub(super) fn has_outbox(&self, group: GroupId) -> bool {
        self.groups.state.records.get(&log_of(group)).is_some_and(|record| record.outbox > 0)
    }
}
