//! The drill: a real recovery into a scratch home, compared with this one message by message.

use std::time::SystemTime;

use super::{Node, Place, Recovery};
use crate::engine::blob::Blob;
use crate::engine::drill::{DrillDevice, Rehearsal};
use crate::engine::{Device, DeviceTransaction};
use crate::shell::{Scratch, blocking};
use crate::{Drill, Phase, Result};

/// A node as one side of a drill.
struct Side<'a>(&'a Node);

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
        let (from_relay, current_groups) = (recovery.bundle.is_none(), recovery.current_groups);
        let rehearsal = Rehearsal { source, from_relay, damage, current_groups, started };
        let drill = rehearsal.compare(&Side(self), &Side(&scratch), SystemTime::now).await?;
        scratch.close().await.map(|()| drill)
    }
}

impl DrillDevice for Side<'_> {
    async fn command<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut DeviceTransaction<'_, '_>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.0.command(work).await
    }

    async fn check_blob(&self, blob: Blob) -> Result<()> {
        self.0.0.transfers.run(None, async move |client, _| client.check(blob).await).await
    }

    fn report_progress(&self, done: u64, total: u64) {
        self.0.0.observer.report(Phase::Comparing, done, total);
    }
}
