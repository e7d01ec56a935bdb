//! Moving a relay from one store to another.
//!
//! At no time are both in use. The copy is made and verified while it is marked idle, then the source is
//! marked, and only then is the copy's mark removed. A move that was cut short anywhere can be run again.

use super::context::{IDLE, Profile};
use crate::home::{Home, HomeKind, Tables};
use crate::{Backing, ErrorKind, Moved, Platform, Result};

/// Copies a relay's store, reads the copy back, and leaves the source idle. Its relays stop serving.
pub fn move_store(from: Platform<Backing>, to: Platform<Backing>) -> Result<Moved> {
    let (mut from, mut to) = (Home::new(from, HomeKind::Relay)?, Home::new(to, HomeKind::Relay)?);
    let moved = from.transact(|from| {
        let profile = Profile::load(from)?;
        if profile.upstream.is_some() {
            return Err(ErrorKind::WrongHome
                .because("a mirror keeps its logs in its own home; leave it there"));
        }
        let has_left = is_idle(from)?;
        from.meta.put(IDLE, [])?;
        let is_copied = to.transact(|to| {
            let is_own = to.vacant || Profile::load(to)?.root == profile.root;
            match (is_own, to.vacant || is_idle(to)?) {
                (true, true) => to.become_copy(from).map(|()| true),
                (true, false) if has_left => Ok(false),
                _ => Err(ErrorKind::AlreadyExists
                    .because("that store is in use by a relay; give an empty one")),
            }
        })?;
        let expected = is_copied.then(|| from.digest()).transpose()?;
        to.transact(|to| verify(to, expected))
    })?;
    to.transact(|to| to.meta.remove(IDLE)).map(|()| moved)
}

fn verify(copy: &mut Tables<'_>, expected: Option<blake3::Hash>) -> Result<Moved> {
    let (mut moved, mut is_sound) = (Moved::default(), true);
    for log in copy.logs.list()? {
        is_sound &= copy.logs.is_sound(log)?;
        moved.logs += 1;
        moved.entries += copy.logs.head(log)?.place;
    }
    let digest = copy.digest()?;
    if is_sound && expected.is_none_or(|expected| expected == digest) {
        Ok(moved)
    } else {
        Err(ErrorKind::Storage.because("the copy differs from the original, which stays in use"))
    }
}

fn is_idle(tables: &Tables<'_>) -> Result<bool> {
    Ok(tables.meta.get(IDLE)?.is_some())
}
