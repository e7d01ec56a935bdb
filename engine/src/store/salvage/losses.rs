//! Saying what a hole has cost, where neither the logs nor a peer can make it good.

use std::collections::BTreeSet;

use super::pages::Span;
use super::{HISTORY, META, SEGMENTS};

pub(super) const LAST_COMMIT: &str =
    "the database does not say which commit was its last, so the last change to it may be lost";

/// The sorts of rows in history that no replay writes again, and what they are to a user.
const SORTS: [(&[u8], &str); 7] = [
    (b"e", "events"),
    (b"auw", "read marks and unread counts"),
    (b"f", "the notes of failed messages"),
    (b"IJ", "the timeline's lines about members"),
    (b"DMPQW", "titles, pictures and profiles"),
    (b"HKSTy", "the keys of shared history"),
    (b"Xkx", "the times at which text is erased"),
];

/// The keys of a table that were on a lost page, or below it.
pub(super) struct Hole<'a> {
    pub(super) table: &'a str,
    pub(super) span: Span,
    /// Whether the spare pages had all of it, as of an earlier commit.
    pub(super) is_backdated: bool,
}

pub(super) fn describe(holes: &[Hole<'_>]) -> BTreeSet<String> {
    let mut losses = BTreeSet::new();
    for hole in holes {
        match hole.table {
            META if hole.is_backdated => losses.extend([
                "recent changes to the home's settings and records may be lost".to_owned(),
            ]),
            META => losses.extend(["some of the home's settings and records are lost".to_owned()]),
            SEGMENTS => losses.extend(["log entries have to come from a peer again".to_owned()]),
            HISTORY => {
                let is_hit = |sorts: &[u8]| sorts.iter().any(|sort| hole.span.may_have(&[*sort]));
                let hit = SORTS.iter().filter(|(sorts, _)| is_hit(sorts));
                losses.extend(hit.map(|(_, what)| format!("{what} may be incomplete")));
            }
            _ => {}
        }
    }
    losses
}
