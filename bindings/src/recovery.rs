//! Getting groups and history back with the kit, rehearsing that, and bundles.

use std::time::SystemTime;

use ampoule::{GroupId, LossReason, MessageId};
use tokio::sync::broadcast;

use crate::convert::{FilePath, Mirror, TimeSpan, mirrored, plain_enum, record};
use crate::error::Result;
use crate::home::Home;
use crate::kit::Kit;
use crate::node::Node;
use crate::progress::{ProgressReport, ProgressReports, reporter};
use crate::stream::{Feed, REPORT_BACKLOG};

/// Where a recovery or a drill gets the journal, and how it goes about it.
#[derive(uniffi::Object)]
pub struct Recovery {
    inner: ampoule::Recovery,
    progress: broadcast::Sender<ProgressReport>,
}

record! {
    /// What a recovery has brought back.
    Recovered {
        /// In how many groups the new device has a seat.
        groups: i64,
        /// How many messages it can read.
        messages: i64,
        /// The names of the groups whose policy keeps history from kits.
        without_history: Vec<String>,
        /// Whether the old devices are still to be cut off, which the first sync does.
        cut_pending: bool,
        /// Whether the relay was reached. If not, groups that are newer than the bundle are missing.
        synced: bool,
        /// What was wrong with the bundle, if anything. All that was intact has been recovered.
        damage: Option<String>,
    }
}

/// What a rehearsed recovery gave back, compared with a home.
#[derive(uniffi::Object)]
pub struct Drill(ampoule::Drill);

record! {
    /// One group in a drill.
    GroupDrill {
        /// Its id.
        id: GroupId,
        /// Its name in the home.
        name: String,
        /// How many facts the rehearsal got.
        facts: i64,
        /// How many of the home's messages came back the same.
        messages: i64,
        /// What did not come back.
        losses: Vec<Loss>,
    }
}

/// Things that a recovery would lose for one reason.
#[derive(Clone, uniffi::Record)]
pub struct Loss {
    /// Why.
    pub reason: LossReason,
    /// How many.
    pub count: i64,
    /// Both, for people.
    pub text: String,
    /// The first five, if they are messages.
    pub examples: Vec<LostMessage>,
}

record! {
    /// A message that a recovery would lose.
    LostMessage {
        /// The name of its channel.
        channel: String,
        /// Its sender's identity.
        sender: String,
        /// Its id.
        id: MessageId,
    }
}

plain_enum! {
    /// Why a recovery would lose something.
    LossReason {
        /// The source lacks facts about members, devices or policy.
        FactsAbsent,
        /// The source lacks channels.
        ChannelsAbsent,
        /// The source gives the kit no seat in the group.
        NoSeat,
        /// The source lacks messages.
        MessagesAbsent,
        /// Messages are still in this home's outbox.
        Unsent,
        /// The member is no longer in the group, so the relay does not serve its messages.
        Departed,
        /// Messages were sealed while the group kept its history from kits.
        NotRecoverable,
        /// Messages come back withdrawn, rejected, or with other content.
        Different,
        /// Messages come back, but the source lacks their attachments.
        AttachmentAbsent,
    }
}

/// What an export has written of attachments.
#[derive(uniffi::Record)]
pub struct Exported {
    /// How many it has.
    pub attachments: i64,
    /// Why it lacks each of the others, for people.
    pub missing: Vec<String>,
}

record! {
    /// What an import has done.
    Imported {
        /// How many entries were new here.
        entries_received: i64,
        /// How many attachments it has taken whole.
        attachments: i64,
        /// What was wrong with the bundle, if anything. All that was intact has been merged.
        damage: Option<String>,
    }
}

#[uniffi::export]
impl Recovery {
    /// A recovery from the relay that the kit names, or from the one given. It removes the member's other devices, unless
    /// they are to be kept.
    ///
    /// With a bundle it needs no relay, but still fetches newer entries unless it is offline. A drill uses the bundle alone.
    /// Cutting now cuts the old devices off without a sync, which voids all that they wrote after the bundle was made. With
    /// current groups, a drill leaves out those that this member is no longer in.
    #[uniffi::constructor(default(
        bundle = None,
        relay = None,
        offline = false,
        keep_devices = false,
        cut_now = false,
        current_groups = false
    ))]
    pub fn new(
        kit: &Kit,
        bundle: Option<FilePath>,
        relay: Option<String>,
        offline: bool,
        keep_devices: bool,
        cut_now: bool,
        current_groups: bool,
    ) -> Self {
        let progress = broadcast::Sender::new(REPORT_BACKLOG);
        let mut inner = ampoule::Recovery::new(kit.0.clone())
            .offline(offline)
            .keep_devices(keep_devices)
            .cut_now(cut_now)
            .current_groups(current_groups)
            .on_progress(reporter(&progress));
        if let Some(bundle) = bundle {
            inner = inner.from_bundle(bundle.0);
        }
        if let Some(url) = relay {
            inner = inner.relay(url);
        }
        Self { inner, progress }
    }

    /// The progress of the recoveries and drills that use this from now on. Cancel its reader when those are over.
    pub fn progress(&self) -> ProgressReports {
        ProgressReports(Feed::reports(self.progress.subscribe(), None))
    }
}

#[uniffi::export(async_runtime = "tokio")]
impl Node {
    /// Makes an empty home a new device of the kit's member, with its groups and their history. If it is interrupted, the
    /// same call goes on with it.
    #[uniffi::constructor]
    pub async fn recover(home: &Home, recovery: &Recovery) -> Result<Self> {
        let (node, recovered) = ampoule::Node::recover(&home.0, &recovery.inner).await?;
        Ok(Self { recovered: Some(Mirror::mirror(recovered)), ..Self::new(node) })
    }

    /// What the recovery that made this node has brought back, if one did.
    pub fn recovered(&self) -> Option<Recovered> {
        self.recovered.clone()
    }

    /// Rehearses a recovery, and reports what of this home it would lose. It writes to no group and does not sync, so what
    /// the relay lacks counts as lost.
    pub async fn drill(&self, recovery: &Recovery) -> Result<Drill> {
        Ok(Drill(self.inner.drill(&recovery.inner).await?))
    }

    /// Uses the kit to open the messages that this device holds and could not read. Returns how many it has opened.
    pub async fn backfill(&self, kit: &Kit) -> Result<i64> {
        mirrored(self.inner.backfill(&kit.0).await)
    }

    /// Publishes the post-quantum key of a kit that the first release has made. Returns false if there is one already.
    pub async fn upgrade_kit(&self, kit: &Kit) -> Result<bool> {
        mirrored(self.inner.upgrade_kit(&kit.0).await)
    }

    /// Writes this home's logs to a bundle, which has no secret and no plaintext. It replaces an earlier bundle, and no other
    /// file. Attachments that are to go in and are not in the cache are fetched.
    #[uniffi::method(default(with_attachments = false))]
    pub async fn export_bundle(&self, path: FilePath, with_attachments: bool) -> Result<Exported> {
        if !with_attachments {
            self.inner.export(path.0).await?;
            return Ok(Exported { attachments: 0, missing: Vec::new() });
        }
        let exported = self.inner.export_with_attachments(path.0).await?;
        let missing = exported.missing.iter().map(ToString::to_string).collect();
        Ok(Exported { attachments: Mirror::mirror(exported.attachments), missing })
    }

    /// Merges a bundle. Of a damaged one it takes what is intact, and says so.
    pub async fn import_bundle(&self, path: FilePath) -> Result<Imported> {
        mirrored(self.inner.import(path.0).await)
    }
}

#[uniffi::export]
impl Drill {
    /// Whether a recovery from this source would lose nothing that the home has.
    pub fn is_ok(&self) -> bool {
        self.0.is_ok()
    }

    /// How many messages came back the same.
    pub fn messages(&self) -> i64 {
        Mirror::mirror(self.0.messages())
    }

    /// How many messages, facts, channels and seats would be lost.
    pub fn missing(&self) -> i64 {
        Mirror::mirror(self.0.missing())
    }

    /// The home's groups, each with its losses.
    pub fn groups(&self) -> Vec<GroupDrill> {
        Mirror::mirror(self.0.groups.clone())
    }

    /// The relay's address or the bundle's path.
    pub fn source(&self) -> String {
        self.0.source.clone()
    }

    /// What was wrong with the bundle, if anything.
    pub fn damage(&self) -> Option<String> {
        self.0.damage.clone()
    }

    /// When it began.
    pub fn started(&self) -> SystemTime {
        self.0.started
    }

    /// How long it took.
    pub fn duration(&self) -> TimeSpan {
        TimeSpan(self.0.duration)
    }

    /// The verdict, what is missing, and each group's timeline, as a self-contained page.
    pub fn to_html(&self) -> Result<String> {
        Ok(self.0.to_html())
    }
}

impl Mirror<ampoule::Loss> for Loss {
    fn mirror(loss: ampoule::Loss) -> Self {
        Self {
            text: loss.to_string(),
            reason: loss.reason,
            count: Mirror::mirror(loss.count),
            examples: Mirror::mirror(loss.examples),
        }
    }
}
