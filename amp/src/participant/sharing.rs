//! Opening earlier messages with keys that a member has passed on.

use std::collections::BTreeMap;

use ampoule_journal::{ChainKind, Fact, Messages, SeatId, Store, Tip, Verdict};
use ampoule_reduce::MessageOrder;
use zeroize::Zeroizing;

use super::{Env, Participant};
use crate::delivery::Opener;
use crate::{Delivery, Error, SharedKey, Status, schedule};

impl Participant {
    /// Delivers again those messages of one fact that `keys` open. It does nothing unless that fact is here and
    /// effective. The text comes from the fact that its author signed, so whoever gave the keys can forge none.
    pub fn open_shared<S: Store>(
        &mut self,
        env: &mut Env<'_, S>,
        (seat, tip): (SeatId, Tip),
        keys: &[SharedKey],
    ) -> Result<(), Error> {
        let link = env.store.link(seat, ChainKind::Message, tip)?;
        let member = self.reducer.roster().seat(seat).map(|seat| seat.member);
        let Some((link, member)) =
            link.filter(|link| link.verdict == Verdict::Effective).zip(member)
        else {
            return Ok(());
        };
        let entry = env.store.entry(link.place)?;
        let messages = Messages::decode(Fact::decode(&entry)?.body)?;
        let Some(anchor) = self.reducer.checkpoint(env.store, messages.checkpoint)? else {
            return Ok(());
        };
        let suite = self.root_info(env.store, anchor.root.id)?.suite;
        let is_post_quantum = self.is_post_quantum(env.store, anchor.root.id)?;
        let scope = schedule::scope(self.group(), anchor.channel, anchor.chan_epoch);
        let keys: BTreeMap<_, _> = keys.iter().map(|key| (key.generation, key)).collect();
        let mut plaintext = Zeroizing::new(Vec::new());
        for sealed in messages.iter() {
            if let Some(shared) = keys.get(&sealed.generation)
                && schedule::open(
                    (suite, shared.key.expose()),
                    &scope,
                    (anchor.id, seat),
                    &sealed,
                    &mut plaintext,
                )
            {
                (env.inbox)(Delivery {
                    channel: Some(anchor.channel),
                    order: MessageOrder {
                        generation: sealed.generation,
                        seat,
                        id: sealed.id,
                        fact: tip.id,
                    },
                    member,
                    place: link.place,
                    verdict: Verdict::Effective,
                    was: Some(Verdict::Effective),
                    opened: Status::Read,
                    plaintext: Some(&plaintext),
                    is_post_quantum,
                    opener: Some((Opener::Shared(shared), anchor.root.epoch)),
                })?;
            }
        }
        Ok(())
    }
}
