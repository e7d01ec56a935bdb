//! The directory as an AT repository, which changes in the same transaction as the directory does.
//!
//! The root signs it, and each commit names the one before. So two commits are enough to convict it.

use ampoule_alsp::{Peer, Standing};
use ampoule_atsync::{self as at, Curve, Ledger, Shelf, SigningKey};
use serde_bytes::ByteBuf;
use uuid::Uuid;

use super::RelayEngine;
use super::context::{Context, UNPUBLISHED};
use crate::home::{Home, HomeKind};
use crate::inquiry::{Answer, MAX_COMMITS, MAX_NAMES, Question};
use crate::store::Reach;
use crate::table::{encode, take};
use crate::{Backing, Listing, Platform, Result};

/// The most listings in one commit. This many of the largest size still fit in a `#commit`.
const LISTINGS_PER_COMMIT: usize = 20;

/// An answer gets no further proof once it has this many bytes of them.
const PROOFS_LEN: usize = 64 * 1024;

/// A second handle on a relay's store, through which the public reads the repository.
pub struct PublishedDirectory(Home);

impl RelayEngine {
    /// The DID under which it publishes. A mirror has none.
    pub fn did(&self) -> Result<String> {
        Ok(self.state.secrets.publishing_key()?.public().to_string())
    }
}

impl super::context::Secrets {
    fn publishing_key(&self) -> Result<SigningKey> {
        Ok(SigningKey::from_bytes(Curve::P256, &self.root_key()?.expose())?)
    }
}

/// Keeps the published repository, and proves its records to devices.
pub(super) struct Publisher<'a, 't> {
    pub(super) cx: Context<'a, 't>,
}

impl Publisher<'_, '_> {
    /// Brings the repository up to the directory.
    pub(super) fn publish(&mut self) -> Result<()> {
        if !std::mem::take(&mut self.cx.changes.unpublished) || self.cx.secrets.root_key().is_err()
        {
            return Ok(());
        }
        let (key, mut writes) = (self.cx.secrets.publishing_key()?, Vec::new());
        let did = key.public().did();
        for (id, ()) in self.cx.tables.meta.list(UNPUBLISHED)? {
            self.cx.tables.meta.remove(&[UNPUBLISHED, &id].concat())?;
            let directory = self.cx.view();
            let Some(identity) = directory.0.identity(Uuid::from_bytes(take(&mut &id[..])?))?
            else {
                continue;
            };
            // Of two identities with one name, only the first can be looked up.
            let Some(identity) = directory.0.find(&identity.name)? else { continue };
            let (path, record) = (
                Listing::parsed_path(&identity.name)?,
                Some(directory.listing(&identity)?.record()?),
            );
            if Ledger::new(&self.cx.tables.meta).record(&did, &path)? != record {
                writes.push((path, record));
            }
        }
        let mut ledger = Ledger::new(&mut self.cx.tables.meta).chained().with_window(u64::MAX);
        if ledger.account(&did)?.is_none() {
            ledger.write((&did, &key), [], self.cx.tables.now)?;
        }
        for writes in writes.chunks(LISTINGS_PER_COMMIT) {
            ledger.write((&did, &key), writes.to_vec(), self.cx.tables.now)?;
        }
        Ok(())
    }

    pub(super) fn prove(&mut self, peer: &Peer, body: &[u8]) -> Result<Option<Vec<u8>>> {
        self.publish()?;
        // A damaged repository is for members to report. It is no reason to end their sessions.
        Ok(self
            .answer_question(peer, body)
            .inspect_err(|why| tracing::warn!("cannot prove the directory: {why}"))
            .ok()
            .flatten())
    }

    fn answer_question(&self, peer: &Peer, body: &[u8]) -> Result<Option<Vec<u8>>> {
        let (ledger, question) =
            (Ledger::new(&self.cx.tables.meta), rmp_serde::from_slice::<Question>(body).ok());
        let question =
            question.filter(|it| peer.standing == Standing::Member && it.names.len() <= MAX_NAMES);
        let Some((Question { mut since, names }, (did, _))) =
            question.zip(ledger.next_account("")?)
        else {
            return Ok(None);
        };
        let (head, mut commits, mut proofs) =
            (ledger.head(&did)?, Vec::new(), Vec::<ByteBuf>::new());
        while commits.len() < MAX_COMMITS
            && since < Some(head.rev())
            && let Some(commit) = ledger.next_commit(&did, since)?
        {
            since = Some(commit.rev());
            commits.push(ByteBuf::from(commit.as_bytes()));
        }
        for name in names {
            if since >= Some(head.rev())
                && proofs.iter().map(|it| it.len()).sum::<usize>() < PROOFS_LEN
            {
                proofs.push(ledger.prove(&did, &Listing::parsed_path(&name)?)?.into());
            }
        }
        encode(&Answer { head: ByteBuf::from(head.as_bytes()), commits, proofs }).map(Some)
    }
}

impl PublishedDirectory {
    /// Opens a relay's store, beside the relay's own engine.
    pub fn open(platform: Platform<Backing>) -> Result<Self> {
        Home::new(platform, HomeKind::Relay).map(Self)
    }

    /// Runs `work` on one consistent state of the published repository.
    pub fn view(&mut self, work: &mut dyn FnMut(&dyn Shelf) -> at::Result<()>) -> at::Result<()> {
        self.0
            .transact_in(&Reach::Snapshot.into(), |tables| Ok(work(&tables.meta)))
            .map_err(at::Error::storage)?
    }
}
