//! The drill: a real recovery into a scratch home, compared with this one message by message.

use std::time::SystemTime;

use super::bundles::is_lasting;
use super::{Node, Place, Recovery};
use crate::engine::{Device, MessagePath, Survey};
use crate::shell::{Scratch, blocking};
use crate::{
    ChannelId, ChannelStatus, Content, Drill, ErrorKind, GroupDrill, GroupId, GroupInfo,
    LossReason, Message, Page, Phase, Result, Status,
};

const PAGE: usize = 4096;

/// The home and its rehearsal.
struct Comparison<'a> {
    home: &'a Node,
    scratch: &'a Node,
    from_relay: bool,
    done: u64,
    total: u64,
}

impl Node {
    /// Rehearses a recovery, and reports which of this home's contents it would lose.
    ///
    /// It writes to no group and does not sync this home, so entries that the relay lacks are reported as
    /// losses. The scratch home takes about as much room as this one, in the system's temporary folder,
    /// and its keys are never on a disk.
    pub async fn drill(&self, recovery: &Recovery) -> Result<Drill> {
        let started = SystemTime::now();
        let (kit, authority) = recovery.kit.unlock().await?;
        let (route, lent) = (recovery.route(kit.route), authority.clone());
        self.command(move |tx| tx.recovery().check_authority(&lent)).await?;
        let platform = Scratch::platform(
            &std::env::temp_dir(),
            self.0.folder.as_ref().is_some_and(|it| it.is_locked()),
        )?;
        let scratch =
            blocking(move || Device::rehearse(platform, &kit.identity, &route, authority));
        let scratch = Self::start(scratch.await?, Place::Scratch).await?;
        scratch.0.observer.set(recovery.observer.clone().or_else(|| self.0.observer.get()));

        let (source, damage) = match &recovery.bundle {
            Some(bundle) => {
                (bundle.display().to_string(), scratch.merge_bundle(bundle, false).await?.damage)
            }
            None => {
                let mut route = scratch.route().await?;
                route.announced = self.route().await?.announced;
                scratch.fetch(recovery.dial(&route).await?).await?;
                (route.urls.join(", "), None)
            }
        };
        let mut surveys = Vec::new();
        let known = self.command(|tx| Ok(tx.groups().journals())).await?.into_iter();
        for group in known.filter(|group| group.seated || !recovery.current_groups) {
            surveys.push((scratch.command(move |tx| tx.recovery().survey(group.id)).await?, group));
        }
        // This fails if a damaged bundle lacks the directory. Every group is then reported as having no seat.
        match scratch.command(|tx| tx.recovery().finish_recovery(false)).await {
            Err(error) if damage.is_none() => return Err(error),
            _ => {}
        }
        let from_relay = recovery.bundle.is_none();
        let mut comparison =
            Comparison { home: self, scratch: &scratch, from_relay, done: 0, total: 0 };
        let mut groups = Vec::new();
        for (survey, group) in surveys {
            groups.push(comparison.group(group, survey).await?);
        }
        scratch.close().await?;
        let (identity, duration) =
            (self.identity().name.clone(), started.elapsed().unwrap_or_default());
        Ok(Drill { identity, source, groups, damage, started, duration })
    }
}

impl Comparison<'_> {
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
            let read = move |tx: &mut crate::engine::DeviceTransaction<'_, '_>| {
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
            self.scratch.0.observer.report(Phase::Comparing, self.done, self.total);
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
            Some((blob, _)) if self.from_relay => {
                match self
                    .scratch
                    .0
                    .transfers
                    .run(None, async move |client, _| client.check(blob).await)
                    .await
                {
                    Err(error) if !is_lasting(&error) => Err(error),
                    checked => Ok(checked.is_ok()),
                }
            }
            found => Ok(found.is_none_or(|(_, is_kept)| is_kept)),
        }
    }
}

async fn digest(
    node: &Node,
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
