//! Handles on ASCP channels.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use ampoule_alsp::LogId;

use super::Node;
use crate::engine::{Cursor, DeviceTransaction};
use crate::{AscpInfo, Error, Post, Result};

/// An ASCP channel on a [`Node`]: a log of signed articulation sequences, under keys that its owner hands out.
#[derive(Clone)]
pub struct AscpChannel {
    node: Node,
    log: LogId,
    name: String,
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
        AscpChannel::new(
            self,
            self.command(move |tx| tx.ascp().create_ascp(&name, encrypted)).await?,
        )
    }

    /// The ASCP channels that this member is or was in.
    pub async fn ascp_channels(&self) -> Result<Vec<AscpInfo>> {
        self.query(|tx| tx.ascp().ascp_channels()).await
    }

    /// The ASCP channel with this name or id.
    pub async fn ascp_channel(&self, name: &str) -> Result<AscpChannel> {
        let name = name.to_owned();
        AscpChannel::new(self, self.query(move |tx| tx.ascp().find_ascp(&name)).await?)
    }
}

impl AscpChannel {
    /// Its name on this device.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its owner, members and keyframes.
    pub async fn info(&self) -> Result<AscpInfo> {
        self.query(|tx, log| tx.ascp().find_ascp(&log.to_string())).await
    }

    /// Adds identities. They can read everything under the current keyframe, and with `history`
    /// everything that this device can read. Only the owner may do this.
    pub async fn add(
        &self,
        identities: impl IntoIterator<Item = impl Into<String>>,
        history: bool,
    ) -> Result<()> {
        let names: Vec<_> = identities.into_iter().map(Into::into).collect();
        self.command(move |tx, log| tx.ascp().add_to_ascp(log, &names, history)).await
    }

    /// Removes members, and replaces both keys. Only the owner may.
    pub async fn remove(
        &self,
        identities: impl IntoIterator<Item = impl Into<String>>,
    ) -> Result<()> {
        let names: Vec<_> = identities.into_iter().map(Into::into).collect();
        self.command(move |tx, log| tx.ascp().remove_from_ascp(log, &names)).await
    }

    /// Replaces both keys. Only the owner may.
    pub async fn rotate(&self) -> Result<()> {
        self.command(|tx, log| tx.ascp().rotate_ascp(log)).await
    }

    /// Posts an articulation sequence of up to 512 KiB. It is encrypted now, under the keyframe that this
    /// device knows as current, so sync first.
    pub async fn post(&self, sequence: impl Into<String>) -> Result<()> {
        let sequence = sequence.into();
        self.command(move |tx, log| tx.ascp().post(log, &sequence)).await
    }

    /// Starts reading the channel, with the keys and the members that it has now.
    pub async fn posts(&self) -> Result<Posts> {
        let cursor = self.query(|tx, log| tx.ascp().open_cursor(log)).await?;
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
        work: impl FnOnce(&mut DeviceTransaction<'_, '_>, LogId) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let log = self.log;
        self.node.command(move |tx| work(tx, log)).await
    }

    async fn query<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut DeviceTransaction<'_, '_>, LogId) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let log = self.log;
        self.node.query(move |tx| work(tx, log)).await
    }
}

impl Posts {
    /// The next post. If this future is dropped, no post is lost.
    pub async fn next(&mut self) -> Result<Option<Post>> {
        loop {
            let ready = lock(&self.cursor).ready.pop_front();
            let cursor = self.cursor.clone();
            if ready.is_some() {
                return Ok(ready);
            } else if !self.node.query(move |tx| tx.ascp().read_on(&mut lock(&cursor))).await? {
                return Ok(lock(&self.cursor).ready.pop_front());
            }
        }
    }
}

fn lock(cursor: &Mutex<Cursor>) -> MutexGuard<'_, Cursor> {
    cursor.lock().unwrap_or_else(PoisonError::into_inner)
}
