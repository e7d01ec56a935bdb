//! Writing to a channel's log, and reading it. Nothing is stored but the envelopes.

use std::collections::VecDeque;

use ampoule_alsp::{EntryKey, LogId};
use ampoule_ascp::{Envelope, Reader, Sealed, parse};

use super::AscpChannels;
use crate::{ErrorKind, Post, Result, name};

/// How many entries are read in one transaction, and after how many bytes of text it stops.
const PAGE_ENTRIES: usize = 256;
const PAGE_LEN: usize = 4 * 1024 * 1024;

/// A pass over a channel's log in the order of Lamport times, which is the same on every device.
pub struct Cursor {
    log: LogId,
    reader: Reader,
    /// The last entry that was read.
    last: Option<EntryKey>,
    /// The posts that have been read, for the caller to take.
    pub ready: VecDeque<Post>,
}

impl AscpChannels<'_, '_> {
    /// Signs a sequence, encrypts it under the current keyframe if the channel is encrypted, and adds it to the log.
    pub fn post(&mut self, log: LogId, sequence: &str) -> Result<()> {
        parse(sequence.as_bytes())
            .map_err(|why| ErrorKind::InvalidInput.because(why.to_string()))?;
        self.maintain_channels()?;
        let ((channel, members), own) =
            (self.known_roster(log)?, self.directory.own_listing()?.certificate);
        let owner = name::sanitised(&channel.owner.identity.name);
        let refuse = |why: &str| {
            ErrorKind::NotYet.because(format!("{why}; ask {owner}, its owner, to sync"))
        };
        if !members.contains(own.identity.id) || !members.ever_had(&own) {
            return Err(ErrorKind::NotPermitted
                .because(format!("you are not a member of that channel; ask {owner}")));
        }
        let signer = (own.id, self.directory.cx.key);
        let mut entry = Envelope::sign_at(
            sequence.as_bytes(),
            log,
            signer,
            self.directory.cx.tables.now.into(),
            self.directory.cx.tables.rng,
        );
        if channel.encrypted {
            if self.directory.view().0.is_exposed(&channel, &members)? {
                return Err(refuse("somebody who was removed has the channel's current key"));
            }
            let keys = self.current_keys(&channel)?;
            let key = channel.keyframe.zip(keys.as_ref().and_then(|keys| keys.cipher()));
            let (keyframe, key) =
                key.ok_or_else(|| refuse("this device does not have the channel's current key"))?;
            entry = Sealed::seal(&entry, keyframe.id, key, self.directory.cx.tables.rng)
                .map_err(|why| ErrorKind::InvalidInput.because(why.to_string()))?;
        }
        self.directory.cx.tables.logs.write(
            log,
            &self.directory.cx.profile.node_id,
            entry.as_bytes(),
        )?;
        self.directory.cx.changes.logs.insert(log);
        Ok(())
    }

    /// Starts a pass over an ASCP channel's log.
    pub fn open_cursor(&mut self, log: LogId) -> Result<Cursor> {
        let (channel, members) = self.known_roster(log)?;
        Ok(Cursor {
            log,
            reader: Reader::new(channel, members, self.keyholder()?),
            last: None,
            ready: VecDeque::new(),
        })
    }

    /// Reads a page. Returns whether there was one.
    pub fn read_on(&mut self, cursor: &mut Cursor) -> Result<bool> {
        let (mut keys, mut len) = (Vec::new(), 0);
        let from = cursor.last.unwrap_or(EntryKey { lamport: 0, hash: [0; 32] });
        self.directory.cx.tables.logs.keys(cursor.log, from, &mut |key, place| {
            keys.extend((Some(key) != cursor.last).then_some((key, place)));
            keys.len() < PAGE_ENTRIES
        })?;
        for &(key, place) in &keys {
            let entry = self.directory.cx.tables.logs.payload(cursor.log, place)?;
            let post = cursor.reader.read(&self.directory.view().0, &entry)?.map(Post::new);
            len +=
                entry.len() + post.as_ref().and_then(|it| it.text.as_ref()).map_or(0, String::len);
            cursor.ready.extend(post);
            cursor.last = Some(key);
            if len >= PAGE_LEN {
                break;
            }
        }
        Ok(!keys.is_empty())
    }
}

impl Post {
    fn new(post: ampoule_ascp::Post) -> Self {
        let reused = post
            .reused_iv
            .then(|| "another envelope has its key and IV; rotate the channel".to_owned());
        Self {
            author: post.author.as_deref().map(name::sanitised),
            problem: post.sequence.as_ref().err().map(ToString::to_string).or(reused),
            waiting: post.sequence.as_ref().is_err_and(|why| why.is_waiting()),
            text: post.sequence.ok(),
        }
    }
}
