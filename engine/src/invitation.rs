//! What a relay tells a device of a group before its member has agreed to join: the few facts that say who added it.

use ampoule_alsp::{LogId, Logs};
use ampoule_amp::has_secret_wrap;
use ampoule_journal::{Body, Fact, Kind, PublicKey, SeatId, Store};
use ampoule_reduce::Reducer;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::Result;
use crate::index::{Journal, log_of};

/// Takes a log's id and then the ids of the caller's X-Wing prekeys, and gives the log's [`Excerpt`].
pub(crate) const INVITATION: &str = "ampoule.invitation.1";
/// Takes a list of logs, and gives those of them that are groups of the caller's own devices.
pub(crate) const OWN_GROUPS: &str = "ampoule.own-groups.1";
/// The most logs in one such list.
pub(crate) const MAX_LOGS_PER_CALL: usize = 256;
/// How many bytes of the log after a grant are searched for the root that names the group: so many, and so many more
/// for each seat, whose grant and wraps may lie between.
const SEARCH_LEN: usize = 64 * 1024;
const SEARCH_LEN_PER_SEAT: usize = 4096;
/// The most ids of X-Wing keys in a call.
pub(crate) const MAX_XWING_IDS: usize = 16;

/// The facts that show a device how it came by its seat.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Excerpt {
    pub(crate) log: LogId,
    pub(crate) genesis: ByteBuf,
    /// The fact that made the seat.
    pub(crate) origin: ByteBuf,
    /// The identity, the authority key and the signing key of that fact's author.
    pub(crate) author: (String, PublicKey, PublicKey),
    /// The next root of that author, which gives the group's name.
    pub(crate) root: Option<NamingRoot>,
}

/// The facts from which a device learns a group's name.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct NamingRoot {
    pub(crate) root: ByteBuf,
    /// The one with the root's wrap to the device's seat.
    pub(crate) wraps: ByteBuf,
    /// The one that wraps the group secret to the device, if the root is post-quantum.
    pub(crate) secret: Option<ByteBuf>,
}

impl Excerpt {
    /// That for the latest live seat of `device`, if it has one.
    pub(crate) fn select(
        reducer: &Reducer,
        store: &Journal<'_, '_>,
        (device, xwing_ids): (PublicKey, &[[u8; 32]]),
    ) -> Result<Option<Self>> {
        let (roster, group, mut seats) = (reducer.roster(), reducer.group(), Vec::new());
        for seat in roster.live_seats().filter(|seat| seat.key == device) {
            seats.extend(reducer.place(store, seat.origin)?.map(|place| (place, seat)));
        }
        let latest = seats.into_iter().max_by_key(|(place, _)| *place);
        let Some(((place, seat), first)) = latest.zip(reducer.place(store, group.genesis())?)
        else {
            return Ok(None);
        };
        let author = roster.author_of(seat.origin).unwrap_or(seat);
        let identity = roster.grant(author.grant).map(|grant| grant.identity.clone());
        let (log, is_grant) = (log_of(group), seat.origin == seat.grant && place != first);
        Ok(Some(Self {
            log,
            genesis: store.entry(first)?.into(),
            origin: store.entry(place)?.into(),
            author: (identity.unwrap_or_default(), author.member, author.key),
            root: if is_grant {
                let max_len = SEARCH_LEN + SEARCH_LEN_PER_SEAT * roster.live_seats().count();
                next_root(&*store.logs, (log, place.0), max_len, author.id, (seat.id, xwing_ids))?
            } else {
                None
            },
        }))
    }
}

fn next_root(
    logs: &dyn Logs,
    (log, after): (LogId, u64),
    max_len: usize,
    author: SeatId,
    (seat, xwing_ids): (SeatId, &[[u8; 32]]),
) -> Result<Option<NamingRoot>> {
    let (mut root, mut wraps, mut secret, mut searched) = (None, None, None, 0);
    logs.scan(log, after, None, &mut |_, entry| {
        match Fact::decode(&entry.payload).ok().filter(|fact| fact.seat == author) {
            Some(fact) if fact.kind == Kind::ROOT => root = Some(entry.payload.to_vec().into()),
            Some(fact) if fact.kind == Kind::WRAPS => {
                if matches!(Body::decode(&fact), Ok(Body::Wraps(it)) if it.seats.iter().any(|to| to.seat == seat)) {
                    wraps = Some(entry.payload.to_vec().into());
                }
            }
            Some(fact) if fact.kind == Kind::GROUP_SECRET && has_secret_wrap(fact.body, xwing_ids) => {
                secret = Some(entry.payload.to_vec().into());
            }
            _ => {}
        }
        searched += entry.payload.len();
        root.is_none() && searched < max_len
    })?;
    Ok(root.zip(wraps).map(|(root, wraps)| NamingRoot { root, wraps, secret }))
}
