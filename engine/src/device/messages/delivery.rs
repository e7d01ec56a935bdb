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
        let messages: Vec<_> = messages.iter_mut().filter(|it| it.sender_id == own).collect();
        if messages.is_empty() {
            return Ok(());
        }
        let mut unconfirmed = BTreeSet::<MessageId>::new();
        if self.has_outbox(group) {
            let ids = messages.iter().map(|message| message.id).collect();
            unconfirmed = self.groups.with_participant(group, |participant, env| {
                participant.unconfirmed_among(env, &ids)
            })?;
            unconfirmed.extend(self.groups.attachments().waiting_ids(group)?);
        }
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
