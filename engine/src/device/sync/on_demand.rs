//! Fetching the directory on demand, in place of following all of `@references`.
//!
//! A device follows the people that it has entries about. In each session, and whenever the relay says that its log has grown,
//! it takes these steps, one call at a time:
//!
//! 1. It asks what has changed since its bookmark, and fetches the new entries about those whom it follows.
//! 2. It fetches the people that it has met since.
//! 3. It hands over the entries that it has written.
//!
//! Each person that it fetches is then checked against the published repository. From a relay that has no such calls, it takes
//! the whole log.

use std::collections::BTreeSet;

use ampoule_alsp::{ConnectionId, LogId, Mark, Source, Standing};
use serde::{Deserialize, Serialize};

use super::{Exchange, PeerState};
use crate::Result;
use crate::device::DeviceTransaction;
use crate::on_demand::{CHANGES, Changes, ENTRIES, Entries, MAX_NAMES, PAGE_LEN, PUBLISH, Wanted};
use crate::table::{decode, encode};

/// The thumbprint of a relay's key to its [`Bookmark`].
const BOOKMARK: &[u8] = b"~B";

/// The source of the entries that were fetched on demand.
const FETCHED: Source = Source(2);

/// How far one connection has come in fetching the directory on demand.
#[derive(Debug, Default)]
pub(super) struct DirectoryFetch {
    /// The call that is out.
    asked: Option<Call>,
    /// Whether the changes have been asked for since the relay's log last grew.
    is_current: bool,
    /// What is left to fetch of those changes, and the mark that they lead to.
    queue: Vec<Wanted>,
    head: Option<Mark>,
    /// `@references`, while there is nothing left to do.
    fetched: Option<LogId>,
    /// Whether people whom the device has met are still to come on this connection.
    are_awaited: bool,
    is_refused: bool,
    is_unsupported: bool,
}

#[derive(Debug)]
enum Call {
    Changes,
    Entries(Wanted),
    /// With the last place of this device's log that it covers.
    Publish(u64),
}

#[derive(Default, Serialize, Deserialize)]
struct Bookmark {
    /// This device has the entries about those whom it follows up to this mark of the relay's log.
    known: Option<Mark>,
    /// The relay has this device's log up to this place.
    gave: u64,
    /// Up to this place, fetched entries go back too, since the relay has lost some.
    returns_until: u64,
}

impl DirectoryFetch {
    /// Whether these calls stand in for the log itself.
    pub(super) fn replaces_log(&self, tx: &DeviceTransaction<'_, '_>, is_relay: bool) -> bool {
        is_relay && tx.state.profile.is_on_demand && !self.is_unsupported
    }

    pub(super) fn has_fetched(&self, log: LogId) -> bool {
        self.fetched == Some(log)
    }

    /// How many entries the relay's log has, if this device has only some of them.
    #[cfg(feature = "at")]
    pub(super) fn relays_len(&self) -> Option<u64> {
        self.fetched.and(self.head).map(|head| head.place)
    }
}

impl PeerState {
    /// Whether the relay on this connection is about to say who some people are.
    pub(crate) fn awaits_people(&self) -> bool {
        self.people.are_awaited
    }
}

impl Exchange<'_> {
    /// Takes the next step, unless a call is out.
    pub(super) fn fetch_people(
        &mut self,
        tx: &mut DeviceTransaction<'_, '_>,
        id: ConnectionId,
    ) -> Result<()> {
        if std::mem::take(&mut tx.state.changes.has_directory_grown) {
            self.peers.values_mut().for_each(|peer_state| peer_state.people.is_current = false);
        }
        let (Some((row, log)), Some(peer_state)) =
            (self.bookmark_row(tx, id), self.peers.get_mut(&id))
        else {
            return Ok(());
        };
        let people = &mut peer_state.people;
        let is_fetching = people.replaces_log(tx, peer_state.dialled);
        let names = if is_fetching { tx.directory().wanted()? } else { Vec::new() };
        people.are_awaited = !names.is_empty();
        if people.asked.is_some() || !is_fetching {
            return Ok(());
        }
        let mut bookmark: Bookmark = tx.tables.meta.load(&row)?.unwrap_or_default();
        if people.queue.is_empty() && people.head.is_some() {
            bookmark.known = people.head;
            tx.tables.meta.save(&row, &bookmark)?;
        }
        let (method, body, call) = if let Some(wanted) = people.queue.pop() {
            (ENTRIES, encode(&wanted)?, Call::Entries(wanted))
        } else if !std::mem::replace(&mut people.is_current, true) {
            (CHANGES, encode(&bookmark.known)?, Call::Changes)
        } else if !names.is_empty() {
            let wanted = Wanted { names, with_root: false, after: 0 };
            (ENTRIES, encode(&wanted)?, Call::Entries(wanted))
        } else {
            let (stored, last) = bookmark.unpublished(tx, log)?;
            if stored.is_empty() || people.is_refused {
                bookmark.gave = if stored.is_empty() { last } else { bookmark.gave };
                people.fetched = Some(log);
                return tx.tables.meta.save(&row, &bookmark);
            }
            (PUBLISH, stored, Call::Publish(last))
        };
        (people.asked, people.fetched) = (Some(call), None);
        self.endpoint.call(tx, id, method, &body)?;
        Ok(self.endpoint.barrier(tx, id)?)
    }

    pub(super) fn take_people_reply(
        &mut self,
        tx: &mut DeviceTransaction<'_, '_>,
        id: ConnectionId,
        body: Option<Vec<u8>>,
    ) -> Result<()> {
        let (Some((row, log)), Some(peer_state)) =
            (self.bookmark_row(tx, id), self.peers.get_mut(&id))
        else {
            return Ok(());
        };
        let (people, mut bookmark) =
            (&mut peer_state.people, tx.tables.meta.load::<Bookmark>(&row)?.unwrap_or_default());
        match (people.asked.take(), body.as_deref()) {
            (None, _) => {}
            (Some(Call::Publish(last)), Some(_)) => bookmark.gave = bookmark.gave.max(last),
            (Some(Call::Publish(_)), None) => {
                tracing::warn!(
                    "the relay does not take this device's changes to the directory; a later sync tries again"
                );
                (people.is_refused, tx.state.directory.is_refused) = (true, true);
            }
            (Some(Call::Changes), Some(body)) if let Ok(changes) = decode::<Changes>(body) => {
                if bookmark.known.is_some() && !changes.is_continued {
                    bookmark = Bookmark {
                        returns_until: tx.tables.logs.head(log)?.place,
                        ..Bookmark::default()
                    };
                }
                let after = bookmark.known.map_or(0, |known| known.place);
                (people.queue, people.head) =
                    (tx.affected_by(changes.subjects, after)?, Some(changes.head));
            }
            (Some(Call::Entries(wanted)), Some(body))
                if let Ok(Entries { stored, more_after }) = decode(body) =>
            {
                crate::import::merge_from(tx, log, FETCHED, &stored)?;
                match more_after.filter(|after| *after > wanted.after && !stored.is_empty()) {
                    Some(after) => people.queue.push(Wanted { after, ..wanted }),
                    None => {
                        tx.directory().note_fetched(&wanted.names)?;
                        // An invitation from a stranger may have been taken for one from someone who is blocked.
                        tx.state.groups.due.invitations = true;
                        #[cfg(feature = "at")]
                        tx.transparency().doubt_records(&wanted.names)?;
                    }
                }
            }
            _ => (people.is_unsupported, tx.state.changes.access) = (true, true),
        }
        tx.tables.meta.save(&row, &bookmark)
    }

    /// The row of the bookmark for the relay on this connection, and the id of `@references`.
    fn bookmark_row(
        &self,
        tx: &DeviceTransaction<'_, '_>,
        id: ConnectionId,
    ) -> Option<(Vec<u8>, LogId)> {
        let peer = self
            .endpoint
            .peer(id)
            .filter(|it| tx.state.profile.is_on_demand && it.standing == Standing::Relay)?;
        Some(([BOOKMARK, &peer.key.thumbprint().0].concat(), tx.state.directory.references()?))
    }
}

impl Bookmark {
    /// A page of the entries that the relay may lack, and the last place that it covers.
    fn unpublished(&self, tx: &DeviceTransaction<'_, '_>, log: LogId) -> Result<(Vec<u8>, u64)> {
        let (mut stored, mut last) = (Vec::new(), tx.tables.logs.head(log)?.place);
        tx.tables.logs.scan(
            log,
            self.gave,
            Some(FETCHED).filter(|_| self.gave >= self.returns_until),
            &mut |place, entry| {
                entry.store(&mut stored);
                if stored.len() >= PAGE_LEN {
                    last = place;
                }
                stored.len() < PAGE_LEN
            },
        )?;
        Ok((stored, last))
    }
}

impl DeviceTransaction<'_, '_> {
    /// The calls that fetch what has changed of those whom this device follows. Without `subjects`, anyone may have changed.
    fn affected_by(
        &mut self,
        subjects: Option<Vec<uuid::Uuid>>,
        after: u64,
    ) -> Result<Vec<Wanted>> {
        let (own, root) = (
            self.state.identity().to_owned(),
            self.state.directory.organisation.as_ref().map(|it| it.root),
        );
        let mut directory = self.directory();
        directory.want(&[own])?;
        let (view, mut names) = (directory.view().0, BTreeSet::new());
        let with_root =
            subjects.as_ref().is_none_or(|subjects| subjects.iter().any(|it| Some(*it) == root));
        match subjects {
            None => names.extend(view.identities()?.into_iter().map(|identity| identity.name)),
            Some(subjects) => {
                for id in subjects {
                    names.extend(
                        view.identity(id)?
                            .or(view.certificate(id)?.map(|it| it.identity))
                            .map(|it| it.name),
                    );
                }
            }
        }
        let names = Vec::from_iter(names);
        let calls = names.chunks(MAX_NAMES).map(|names| Wanted {
            names: names.to_vec(),
            with_root: false,
            after,
        });
        Ok(calls.chain(with_root.then(|| Wanted { names: Vec::new(), with_root, after })).collect())
    }
}
