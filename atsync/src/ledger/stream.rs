//! The sequenced stream, and its backfill window (§4.3).

use std::ops::{Deref, DerefMut};
use std::time::SystemTime;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::{Ledger, Shelf, ShelfMut, stored};
use crate::syntax::micros;
use crate::wire::MAX_SEQ;
use crate::{Body, Did, Error, Frame, Message, Result};

const FRAME: &[u8] = b"S";
const WINDOW: &[u8] = b"W";

/// The part of a stream that is still kept.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Window {
    /// The number of the last message that has been dropped, or 0.
    pub dropped: u64,
    /// The number of the latest message, or 0.
    pub latest: u64,
    len: u64,
}

/// A frame, and the account whose data it carries, if any.
type Row = (Option<Did>, ByteBuf);

impl<S: Deref<Target: Shelf>> Ledger<S> {
    /// The part of the stream that is still kept.
    pub fn window(&self) -> Result<Window> {
        Ok(self.load(WINDOW)?.unwrap_or_default())
    }

    /// Reads about `len` bytes of the frames past `cursor`, and advances `cursor`. Frames with the data
    /// of an account that is not active are left out (§2.1). So an empty result is not the end: the end
    /// is when `cursor` is the window's `latest`.
    pub fn frames(&self, cursor: &mut u64, mut len: usize) -> Result<Vec<Vec<u8>>> {
        let mut frames = Vec::new();
        while len > 0
            && let Some((seq, row)) = self.frame_after(*cursor)?
        {
            let (owner, frame): Row = stored(&row)?;
            (*cursor, len) = (seq, len.saturating_sub(frame.len()));
            let owner = owner.map(|did| self.account(&did)).transpose()?.flatten();
            frames.extend(owner.is_none_or(|it| it.hosting().active).then(|| frame.into_vec()));
        }
        Ok(frames)
    }

    fn frame_after(&self, seq: u64) -> Result<Option<(u64, Vec<u8>)>> {
        let Some((key, row)) = self.shelf.next(FRAME, &seq.to_be_bytes())? else { return Ok(None) };
        let seq = key.try_into().map_err(|_| Error::storage("a frame's key is damaged"))?;
        Ok(Some((u64::from_be_bytes(seq), row)))
    }
}

impl<S: DerefMut<Target: ShelfMut>> Ledger<S> {
    /// Appends a message to the stream. Its sequence number is never below the time in microseconds. So
    /// no number is repeated, even by a host that has lost its store or gone back to a backup.
    pub(super) fn emit(&mut self, did: &Did, body: Body, now: SystemTime) -> Result<()> {
        let mut window = self.window()?;
        let seq = micros(now).max(window.latest + 1);
        if seq > MAX_SEQ {
            return Err(Error::TooLarge("the sequence number"));
        }
        let owner = matches!(body, Body::Commit(_) | Body::Sync(..)).then(|| did.clone());
        let time = jiff::Timestamp::try_from(now).unwrap_or_default();
        let message = Message { seq, did: did.clone(), time: format!("{time:.3}"), body };
        let frame = ByteBuf::from(Frame::Message(Box::new(message)).encode()?);
        (window.latest, window.len) = (seq, window.len + frame.len() as u64);
        while window.len > self.window_len
            && let Some((oldest, row)) = self.frame_after(window.dropped)?
        {
            self.shelf.put(&[FRAME, &oldest.to_be_bytes()].concat(), None)?;
            window.len = window.len.saturating_sub(stored::<Row>(&row)?.1.len() as u64);
            window.dropped = oldest;
        }
        self.save(&[FRAME, &seq.to_be_bytes()].concat(), &(owner, frame))?;
        self.save(WINDOW, &window)
    }
}
