//! Comparing a rehearsed recovery with the home, message by message.

use std::time::SystemTime;

use ampoule_journal::{ChannelId, GroupId};

use super::{Drill, GroupDrill, LossReason};
use crate::blob::{self, Blob};
use crate::{
    ChannelStatus, Content, DeviceTransaction, ErrorKind, GroupInfo, Message, MessagePath, Page,
    Result, Status, Survey,
};

/// How many messages are read and compared at a time.
const PAGE: usize = 4096;

/// A shell's handle on one of a drill's two devices.
pub trait DrillDevice {
    /// Runs `work` in one transaction.
    fn command<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut DeviceTransaction<'_, '_>) -> Result<T> + Send + 'static,
    ) -> impl Future<Output = Result<T>>;

    /// Fails unless the relay has every piece of a blob, and would serve it to this device.
    fn check_blob(&self, blob: Blob) -> impl Future<Output = Result<()>>;

    /// Tells the app how many messages have been compared.
    fn report_progress(&self, done: u64, total: u64);
}

/// A [rehearsed](crate::Device::rehearse) recovery that has fetched or imported its journals.
pub struct Rehearsal {
    /// Where they came from, for people.
    pub source: String,
    /// Whether that is the relay, and no bundle.
    pub from_relay: bool,
    /// What was wrong with the bundle, if anything.
    pub damage: Option<String>,
    /// Whether to leave out the groups that the member is no longer in.
    pub current_groups: bool,
    /// When it began.
    pub started: SystemTime,
}

/// The home and its rehearsal.
struct Comparison<'a, D> {
    home: &'a D,
    scratch: &'a D,
    from_relay: bool,
    done: u64,
    total: u64,
}

impl Rehearsal {
    /// Finishes the recovery on `scratch`, and reports what that lacks of `home`.
    pub async fn compare<D: DrillDevice>(
        self,
        home: &D,
        scratch: &D,
        clock: fn() -> SystemTime,
    ) -> Result<Drill> {
        let mut surveys = Vec::new();
        let known = home.command(|tx| Ok(tx.groups().journals())).await?.into_iter();
        for group in known.filter(|group| group.seated || !self.current_groups) {
            surveys.push((scratch.command(move |tx| tx.recovery().survey(group.id)).await?, group));
        }
        // This fails if a damaged bundle lacks the directory. Every group is then reported as having no seat.
        match scratch.command(|tx| tx.recovery().finish_recovery(false)).await {
            Err(error) if self.damage.is_none() => return Err(error),
            _ => {}
        }
        let mut comparison =
            Comparison { home, scratch, from_relay: self.from_relay, done: 0, total: 0 };
        let mut groups = Vec::new();
        for (survey, group) in surveys {
            groups.push(comparison.group(group, survey).await?);
        }
        let identity = home.command(|tx| Ok(tx.directory().whoami().name)).await?;
        let Self { source, damage, started, .. } = self;
        let duration = clock().duration_since(started).unwrap_or_default();
        Ok(Drill { identity, source, groups, damage, started, duration })
    }
}

impl<D: DrillDevice> Comparison<'_, D> {
    async fn group(&mut self, info: GroupInfo, there: Survey) -> Result<GroupDrill> {
        let GroupInfo { id, name, seated, .. } = info;
        let (here, status) = self
            .home
            .command(move |tx| Ok((tx.recovery().survey(id)?, tx.inspector().status(id)?)))
            .await?;
        let rehearsed = self.scratch.command(move |tx| {
            let seated = tx.groups().journals().iter().any(|group| group.id == id && group.seated);
            Ok((
                seated,
                tx.inspector().status(id).map(|status| status.channels).unwrap_or_default(),
            ))
        });
        let (seated_there, channels_there) = rehearsed.await?;

        let Survey { facts, landmarks, histogram } = there;
        let mut drill = GroupDrill { id, name, facts, messages: 0, losses: Vec::new(), histogram };
        if seated {
            let absent = |channel: &&ChannelStatus| {
                channels_there.iter().all(|there| there.id != channel.id)
            };
            drill.lose(LossReason::NoSeat, u64::from(!seated_there), None);
            drill.lose(
                LossReason::FactsAbsent,
                here.landmarks.difference(&landmarks).count() as u64,
                None,
            );
            drill.lose(
                LossReason::ChannelsAbsent,
                status.channels.iter().filter(absent).count() as u64,
                None,
            );
        }
        self.total += status.channels.iter().map(|channel| channel.current_gen).sum::<u64>();
        for channel in &status.channels {
            self.channel(&mut drill, channel, !seated && self.from_relay).await?;
        }
        Ok(drill)
    }

    async fn channel(
        &mut self,
        drill: &mut GroupDrill,
        of: &ChannelStatus,
        departed: bool,
    ) -> Result<()> {
        let (group, channel, mut page) = (drill.id, of.id, Page::first(PAGE));
        loop {
            let read = move |tx: &mut DeviceTransaction<'_, '_>| {
                tx.messages().page_of(group, channel, &page.with_unreadable(true))
            };
            let here = self.home.command(read).await?;
            let Some(last) = here.last() else { return Ok(()) };
            page = Page::after(last.position.clone(), PAGE);
            let found = self
                .scratch
                .command(move |tx| Ok((tx.recovery().counterparts(group, channel, &here)?, here)));
            let (there, here) = found.await?;
            for (here, there) in here.iter().zip(there) {
                let mut lost = loss(here, there.as_ref(), departed);
                if let (None, Some(Content::File { .. }), Some(there)) =
                    (lost, &here.content, there)
                {
                    let own = digest(self.home, (group, channel), here.clone()).await?;
                    lost = (own != digest(self.scratch, (group, channel), there).await?)
                        .then_some(LossReason::Different);
                }
                if lost.is_none() && here.status == Status::Read && here.attachment().is_some() {
                    let path = MessagePath { group, channel, message: here.reference() };
                    lost =
                        (!self.has_attachment(path).await?).then_some(LossReason::AttachmentAbsent);
                }
                match lost {
                    Some(reason) => drill.lose(reason, 1, Some((&of.name, &here.sender, here.id))),
                    None => drill.messages += u64::from(here.status == Status::Read),
                }
            }
            self.done += here.len() as u64;
            self.scratch.report_progress(self.done, self.total);
        }
    }

    /// Whether the source has a message's attachment. The relay is asked for its pieces' presence, not for their data.
    async fn has_attachment(&self, path: MessagePath) -> Result<bool> {
        let found = self.scratch.command(move |tx| match tx.attachments().locate(path) {
            // It has expired there, which is no loss.
            Err(error) if error.kind() == ErrorKind::UnknownMessage => Ok(None),
            located => {
                located.and_then(|it| Ok(Some((it.blob, tx.attachments().is_kept(&it.blob)?))))
            }
        });
        match found.await? {
            Some((blob, _)) if self.from_relay => match self.scratch.check_blob(blob).await {
                Err(error) if !blob::is_lasting(&error) => Err(error),
                checked => Ok(checked.is_ok()),
            },
            found => Ok(found.is_none_or(|(_, is_kept)| is_kept)),
        }
    }
}

async fn digest(
    node: &impl DrillDevice,
    (group, channel): (GroupId, ChannelId),
    file: Message,
) -> Result<blake3::Hash> {
    let mut hasher = blake3::Hasher::new();
    node.command(move |tx| {
        tx.messages().read_file(group, channel, &file, &mut hasher).map(|()| hasher.finalize())
    })
    .await
}

fn loss(here: &Message, there: Option<&Message>, departed: bool) -> Option<LossReason> {
    match (here.status, there) {
        (Status::Queued, _) => Some(LossReason::Unsent),
        (Status::Read, None) if departed => Some(LossReason::Departed),
        // The kit may open messages that this device cannot, so the source must have those too.
        (Status::Read | Status::BeforeJoin, None) if !departed => Some(LossReason::MessagesAbsent),
        (Status::Read, Some(there)) => match there.status {
            Status::Read if there.content == here.content => None,
            Status::Waiting => Some(LossReason::MessagesAbsent),
            Status::BeforeJoin | Status::Expired => Some(LossReason::NotRecoverable),
            _ => Some(LossReason::Different),
        },
        _ => None,
    }
}
