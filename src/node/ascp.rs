//! Handles on ASCP channels.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use ampoule_alsp::LogId;

use super::Node;
use crate::engine::{Cursor, Turn};
use crate::{Error, Result, name};

/// An ASCP channel on a [`Node`]: a log of signed articulation sequences, under keys that its owner hands out.
#[derive(Clone)]
pub struct AscpChannel {
    node: Node,
    log: LogId,
    name: String,
}

/// An ASCP channel as the directory has it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct AscpInfo {
    /// Its UUID.
    pub id: String,
    /// Its name on this device.
    pub name: String,
    /// Who changes its members and its keys.
    pub owner: String,
    /// Whether its envelopes are encrypted.
    pub encrypted: bool,
    /// Its present members, with the owner.
    pub members: Vec<String>,
    /// How many keyframes it has had.
    pub keyframes: usize,
}

/// One entry of an ASCP channel.
#[derive(Clone)]
#[non_exhaustive]
pub struct Post {
    /// The identity whose certificate signed it, if that is verified. The sequence may name another.
    pub author: Option<String>,
    /// The sequence as it was signed, if it can be delivered.
    pub text: Option<String>,
    /// Why it cannot be. Beside a text, what is wrong with it all the same.
    pub problem: Option<String>,
    /// Whether it lacks only a key or a certificate, and is delivered once that arrives.
    pub waiting: bool,
}

/// It gives only the length of the text.
impl std::fmt::Debug for Post {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        (f.debug_struct("Post").field("author", &self.author))
            .field("len", &self.text.as_ref().map(String::len))
            .field("problem", &self.problem)
            .finish_non_exhaustive()
    }
}

/// A pass over the entries of an ASCP channel, in an order that all devices share.
pub struct Posts {
    node: Node,
    cursor: Arc<Mutex<Cursor>>,
}

impl Node {
    /// Declares an ASCP channel, of which this member is the owner. One that is not `encrypted` is only
    /// signed, so the relay can read it.
    pub async fn create_ascp_channel(&self, name: &str, encrypted: bool) -> Result<AscpChannel> {
        let name = name.to_owned();
        AscpChannel::new(self, self.command(move |turn| turn.create_ascp(&name, encrypted)).await?)
    }

    /// The ASCP channels that this member is or was in.
    pub async fn ascp_channels(&self) -> Result<Vec<AscpInfo>> {
        self.command(|turn| turn.ascp_channels()).await
    }

    /// The ASCP channel with this name or id.
    pub async fn ascp_channel(&self, name: &str) -> Result<AscpChannel> {
        let name = name.to_owned();
        AscpChannel::new(self, self.command(move |turn| turn.find_ascp(&name)).await?)
    }
}

impl AscpChannel {
    /// Its name on this device.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its owner, members and keyframes.
    pub async fn info(&self) -> Result<AscpInfo> {
        self.command(|turn, log| turn.find_ascp(&log.to_string())).await
    }

    /// Adds identities. They read all that is under the current keyframe, and with `history` all that
    /// this device reads. Only the owner may.
    pub async fn add(
        &self,
        identities: impl IntoIterator<Item = impl Into<String>>,
        history: bool,
    ) -> Result<()> {
        let names: Vec<_> = identities.into_iter().map(Into::into).collect();
        self.command(move |turn, log| turn.add_to_ascp(log, &names, history)).await
    }

    /// Removes members, and replaces both keys. Only the owner may.
    pub async fn remove(
        &self,
        identities: impl IntoIterator<Item = impl Into<String>>,
    ) -> Result<()> {
        let names: Vec<_> = identities.into_iter().map(Into::into).collect();
        self.command(move |turn, log| turn.remove_from_ascp(log, &names)).await
    }

    /// Replaces both keys. Only the owner may.
    pub async fn rotate(&self) -> Result<()> {
        self.command(|turn, log| turn.rotate_ascp(log)).await
    }

    /// Posts an articulation sequence of up to 512 KiB. It is encrypted now, under the keyframe that this
    /// device knows as current, so sync first.
    pub async fn post(&self, sequence: impl Into<String>) -> Result<()> {
        let sequence = sequence.into();
        self.command(move |turn, log| turn.post(log, &sequence)).await
    }

    /// Starts reading, with the keys and the members of now.
    pub async fn posts(&self) -> Result<Posts> {
        let cursor = self.command(|turn, log| turn.open_cursor(log)).await?;
        Ok(Posts { node: self.node.clone(), cursor: Arc::new(Mutex::new(cursor)) })
    }

    fn new(node: &Node, info: AscpInfo) -> Result<Self> {
        Ok(Self {
            node: node.clone(),
            log: info.id.parse().map_err(Error::storage)?,
            name: info.name,
        })
    }

    async fn command<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Turn<'_, '_>, LogId) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let log = self.log;
        self.node.command(move |turn| work(turn, log)).await
    }
}

impl Posts {
    /// The next one. If this future is dropped, none is lost.
    pub async fn next(&mut self) -> Result<Option<Post>> {
        loop {
            let ready = lock(&self.cursor).ready.pop_front();
            let cursor = self.cursor.clone();
            if ready.is_some() {
                return Ok(ready);
            } else if !self.node.command(move |turn| turn.read_on(&mut lock(&cursor))).await? {
                return Ok(lock(&self.cursor).ready.pop_front());
            }
        }
    }
}

impl Post {
    pub(crate) fn new(post: ampoule_ascp::Post) -> Self {
        let reused = post
            .reused_iv
            .then(|| "another envelope has its key and IV; rotate the channel".to_owned());
        Self {
            author: post.author.as_deref().map(name::tamed),
            problem: post.sequence.as_ref().err().map(ToString::to_string).or(reused),
            waiting: post.sequence.as_ref().is_err_and(|why| why.is_waiting()),
            text: post.sequence.ok(),
        }
    }
}

fn lock(cursor: &Mutex<Cursor>) -> MutexGuard<'_, Cursor> {
    cursor.lock().unwrap_or_else(PoisonError::into_inner)
}
