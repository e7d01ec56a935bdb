//! A consumer's accounts and its cursor, which are stored in one transaction.

use std::collections::HashMap;
use std::sync::Arc;

use tokio::task::JoinHandle;

use super::account::Known;
use super::{Origin, Store, blocking};
use crate::ledger::stored;
use crate::{Did, Error, Result, cbor};

type Accounts = HashMap<Did, Known>;

pub(super) struct Progress {
    store: Store,
    /// The host's name, which prefixes each row, since a cursor and a status mean nothing at another host (§4.3).
    prefix: Vec<u8>,
    pub(super) cursor: Option<u64>,
    changed: Accounts,
    /// The write that is under way. It is kept here so that it goes on if the future of `save` is dropped.
    saving: Option<(Arc<Accounts>, JoinHandle<Result<()>>)>,
}

impl Progress {
    pub(super) async fn load(store: Store, host: &Origin) -> Result<Self> {
        let prefix = format!("F{host}\0").into_bytes();
        let (reader, row) = (store.clone(), prefix.clone());
        let cursor = blocking(move || {
            reader.read(|shelf| shelf.get(&row)?.map(|it| stored(&it)).transpose())
        });
        Ok(Self {
            cursor: cursor.await?.flatten(),
            store,
            prefix,
            changed: HashMap::new(),
            saving: None,
        })
    }

    pub(super) fn get(&self, did: &Did) -> Result<Known> {
        let saving = || self.saving.as_ref()?.0.get(did);
        if let Some(known) = self.changed.get(did).or_else(saving) {
            return Ok(*known);
        }
        let row = self
            .store
            .read(|shelf| shelf.get(&[&self.prefix, did.as_str().as_bytes()].concat()))?;
        row.map_or(Ok(Known::default()), |row| stored(&row))
    }

    pub(super) fn set(&mut self, did: Did, known: Known) {
        self.changed.insert(did, known);
    }

    /// Makes all changed accounts durable, together with `cursor`.
    pub(super) async fn save(&mut self, cursor: Option<u64>) -> Result<()> {
        self.settle().await?;
        if self.changed.is_empty() && self.cursor == cursor {
            return Ok(());
        }
        let (accounts, store, prefix) =
            (Arc::new(std::mem::take(&mut self.changed)), self.store.clone(), self.prefix.clone());
        let rows = accounts.clone();
        let write = tokio::task::spawn_blocking(move || {
            store.write(|shelf| {
                for (did, known) in &*rows {
                    shelf.put(
                        &[&prefix, did.as_str().as_bytes()].concat(),
                        Some(&cbor::encode(known)?),
                    )?;
                }
                shelf.put(&prefix, Some(&cbor::encode(&cursor)?))
            })
        });
        (self.cursor, self.saving) = (cursor, Some((accounts, write)));
        self.settle().await
    }

    async fn settle(&mut self) -> Result<()> {
        let Some((_, write)) = &mut self.saving else { return Ok(()) };
        let written = write.await.map_err(Error::storage);
        self.saving = None;
        written?
    }
}
