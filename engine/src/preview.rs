//! A preview: the few entries of a long log with which a new seat can show the group, while the rest is on its way.
//!
//! A log arrives oldest first, and a seat is made at its end. The preview has the fact that made the seat, the log's
//! last entries from there on, and all that those rest on. They are ordinary entries, which are verified as any others.

use std::collections::BTreeSet;

use ampoule_journal::{Body, Fact, Kind, Messages, PublicKey};
use ampoule_reduce::Reducer;

use crate::Result;
use crate::index::Journal;

/// The call whose body is a log's id. The reply is that id, and entries in their stored form.
pub(crate) const PREVIEW: &str = "ampoule.preview.1";

/// With this many entries still to come or to go, a log has a backlog.
pub(crate) const BACKLOG: u64 = 512;

/// How many of the log's last entries it has, and how many bytes of them.
const TAIL_ENTRIES: u64 = 256;
const TAIL_LEN: usize = 512 * 1024;

/// A preview that would be longer is not given.
const MAX_LEN: usize = 1280 * 1024;

pub(crate) fn select(
    reducer: &Reducer,
    store: &Journal<'_, '_>,
    device: PublicKey,
) -> Result<Option<Vec<u8>>> {
    let origins: Vec<_> = reducer
        .roster()
        .live_seats()
        .filter(|seat| seat.key == device)
        .map(|seat| seat.origin)
        .collect();
    let Some(seated_at) =
        origins.first().map(|origin| reducer.place(store, *origin)).transpose()?.flatten()
    else {
        return Ok(None);
    };
    let (head, mut tail) = (store.logs.head(store.log)?.place, Vec::new());
    store.logs.scan(
        store.log,
        seated_at.0.max(head.saturating_sub(TAIL_ENTRIES)),
        None,
        &mut |place, entry| {
            let Ok(fact) = Fact::decode(&entry.payload) else { return true };
            let rests_on = match fact.kind {
                Kind::MESSAGE => {
                    Vec::from_iter(Messages::decode(fact.body).map(|it| it.checkpoint))
                }
                _ => Body::decode(&fact).map_or(Vec::new(), |_| vec![fact.id(reducer.group())]),
            };
            let origin = reducer.roster().seat(fact.seat).map(|seat| seat.origin);
            tail.push((place, entry.payload.len(), [rests_on, Vec::from_iter(origin)].concat()));
            true
        },
    )?;
    // The top root has the names.
    let mut facts = [origins, vec![reducer.group().genesis(), reducer.policy_fact()]].concat();
    facts.extend(reducer.top_root().map(|root| root.id));
    let (mut places, mut room) = (BTreeSet::new(), TAIL_LEN);
    for (place, len, rests_on) in tail.into_iter().rev() {
        let Some(rest) = room.checked_sub(len) else { break };
        room = rest;
        places.insert(place);
        facts.extend(rests_on);
    }
    places.extend(reducer.closure(store, facts)?.into_iter().map(|place| place.0));
    let mut preview = store.log.as_bytes().to_vec();
    for place in places {
        store.logs.scan(store.log, place.saturating_sub(1), None, &mut |_, entry| {
            entry.store(&mut preview);
            false
        })?;
        if preview.len() > MAX_LEN {
            return Ok(None);
        }
    }
    Ok(Some(preview))
}
