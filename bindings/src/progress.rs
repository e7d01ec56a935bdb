//! How long operations and transfers are getting on.

use ampoule::{ChannelId, GroupId, MessageRef, Phase, TransferKind};
use tokio::sync::broadcast;

use crate::convert::{Mirror, plain_enum, record};
use crate::error::Result;
use crate::node::Node;
use crate::stream::{Feed, stream};

record! {
    /// How far a long operation has come.
    ProgressReport from Progress {
        /// What it is doing.
        phase: Phase,
        /// How much of that is done.
        done: i64,
        /// How much there is, as far as is known yet.
        total: i64,
    }
}

plain_enum! {
    /// A part of a long operation.
    Phase {
        /// Exchanging with a peer, counted in entries.
        Syncing,
        /// Reading a bundle, counted in bytes.
        Importing,
        /// Comparing a drill's outcome with the home, counted in messages.
        Comparing,
        /// Uploading or downloading an attachment, counted in bytes.
        Transferring,
    }
}

record! {
    /// How far the transfer of one attachment has come.
    Transfer {
        /// Which way it goes.
        kind: TransferKind,
        /// Its message's group.
        group: GroupId,
        /// Its message's channel.
        channel: ChannelId,
        /// Its message.
        message: MessageRef,
        /// How many bytes are done. After a broken connection that may fall a little.
        done: i64,
        /// How many there are.
        total: i64,
    }
}

plain_enum! {
    /// Which way a transfer goes.
    TransferKind {
        /// To the relay.
        Upload,
        /// From the relay or the cache.
        Download,
    }
}

stream! {
    /// Reports on long operations. A reader that falls behind misses the oldest.
    ProgressReports of ProgressReport
}

stream! {
    /// Reports on uploads and downloads. A reader that falls behind misses the oldest.
    Transfers of Transfer
}

#[uniffi::export]
impl Node {
    /// The progress of syncs, transfers, imports and drills from now on.
    pub fn progress(&self) -> ProgressReports {
        ProgressReports(Feed::reports(self.progress.subscribe(), Some(self.inner.clone())))
    }

    /// The progress of each upload and download from now on.
    pub fn transfers(&self) -> Transfers {
        Transfers(Feed::reports(self.transfers.subscribe(), Some(self.inner.clone())))
    }
}

/// An observer for the library, which passes each report on to whoever reads.
pub(crate) fn reporter<T, M: Mirror<T>>(to: &broadcast::Sender<M>) -> impl Fn(T) + use<T, M> {
    let to = to.clone();
    move |report| drop(to.send(M::mirror(report)))
}
