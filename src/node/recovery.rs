//! Getting groups and history back with the kit.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use ampoule_alsp::Closed;
use ampoule_alsp::ws::Socket;

use super::join::{is_vacant, new_device};
use super::observer::Callback;
use super::{KitFile, Node, Place};
use crate::engine::{Device, Route};
use crate::shell::{Connection, Ending, blocking, dial_relay, in_relays_time};
use crate::{Error, ErrorKind, Home, Progress, Recovered, Remedy, Result};

/// Where a [recovery](Node::recover) or a [drill](Node::drill) gets the journal, and how it goes about it.
///
/// ```no_run
/// use ampoule::{KitFile, Node, Recovery};
///
/// # async fn example(node: Node) -> ampoule::Result<()> {
/// let recovery = Recovery::new(KitFile::new("ana.kit", "six geese cross a pond"));
/// // While the device is there: would anything be lost?
/// assert!(node.drill(&recovery).await?.is_ok());
/// // Once it is gone, and the relay too:
/// let (node, recovered) = Node::recover("new", &recovery.from_bundle("journal.bundle")).await?;
/// println!("{} messages are back", recovered.messages);
/// # node.close().await
/// # }
/// ```
#[derive(Clone)]
pub struct Recovery {
    pub(super) kit: KitFile,
    pub(super) bundle: Option<PathBuf>,
    relay: Option<String>,
    offline: bool,
    keep_devices: bool,
    cut_now: bool,
    pub(super) current_groups: bool,
    pub(super) observer: Option<Callback>,
}

impl Recovery {
    /// A recovery from the relay that the kit names, which removes the member's other devices.
    pub fn new(kit: KitFile) -> Self {
        let (bundle, relay, offline, keep_devices, cut_now, current_groups, observer) =
            Default::default();
        Self { kit, bundle, relay, offline, keep_devices, cut_now, current_groups, observer }
    }

    /// Takes the journal from a bundle that any member's device has exported. A recovery then needs no relay, but still
    /// fetches newer entries from the relay if it answers. A drill uses the bundle alone.
    #[must_use]
    pub fn from_bundle(self, path: impl AsRef<Path>) -> Self {
        Self { bundle: Some(path.as_ref().to_owned()), ..self }
    }

    /// The relay's address, if it has moved since the kit was written.
    #[must_use]
    pub fn relay(self, url: impl Into<String>) -> Self {
        Self { relay: Some(url.into()), ..self }
    }

    /// With a bundle: whether to leave the network alone.
    #[must_use]
    pub fn offline(self, offline: bool) -> Self {
        Self { offline, ..self }
    }

    /// Whether the member's other devices stay.
    #[must_use]
    pub fn keep_devices(self, keep_devices: bool) -> Self {
        Self { keep_devices, ..self }
    }

    /// Whether to cut the old devices off without a sync. All that they wrote after the bundle was made
    /// then becomes void, their removals of others included.
    #[must_use]
    pub fn cut_now(self, cut_now: bool) -> Self {
        Self { cut_now, ..self }
    }

    /// Whether a drill leaves out the groups that this member has left or was removed from.
    #[must_use]
    pub fn current_groups(self, current_groups: bool) -> Self {
        Self { current_groups, ..self }
    }

    /// Calls `observer` with the progress of the recovery or drill. `observer` must not block.
    #[must_use]
    pub fn on_progress(self, observer: impl Fn(Progress) + Send + Sync + 'static) -> Self {
        Self { observer: Some(Arc::new(observer)), ..self }
    }

    /// The kit's route, with its addresses replaced if another address was given.
    pub(super) fn route(&self, mut route: Route) -> Route {
        if let Some(url) = &self.relay {
            route.urls = vec![url.clone()];
        }
        route
    }

    pub(super) async fn dial(&self, route: &Route) -> Result<Socket> {
        if self.offline {
            let message = "without the relay there is no journal";
            return Err(ErrorKind::InvalidInput.because(message).with_remedy(Remedy::GiveBundle));
        }
        dial_relay(route).await
    }
}

impl Node {
    /// Makes an empty home a new device of the kit's member, with its groups and their history. If it
    /// is interrupted, the same call goes on with it.
    pub async fn recover(home: impl Into<Home>, recovery: &Recovery) -> Result<(Self, Recovered)> {
        let folder = home.into().folder().await?;
        let (vacant, had_folder) = (is_vacant(&folder).await?, folder.exists());
        let (kit, authority) = recovery.kit.unlock().await?;
        let (route, retire, made) =
            (recovery.route(kit.route), !recovery.keep_devices, folder.clone());
        let socket = match &recovery.bundle {
            Some(_) => None,
            None => match recovery.dial(&route).await {
                Err(error)
                    if recovery.relay.is_some()
                        && error.remedies().contains(&Remedy::LearnAnnouncement) =>
                {
                    None
                }
                socket => Some(socket?),
            },
        };
        let device = blocking(move || {
            new_device(&made, |platform| {
                Device::recover(platform, &kit.identity, &route, authority, retire)
            })
        });
        let node = Self::start(device.await?, Place::Unfinished(&folder)).await?;
        node.0.observer.set(recovery.observer.clone());

        let outcome = node.fetch_and_finish(recovery, socket).await;
        let untouched =
            node.command(|tx| Ok(tx.groups().journals().is_empty())).await.unwrap_or(false);
        node.close().await?;
        let recovered = outcome.map_err(|error| {
            if vacant
                && untouched
                && matches!(
                    error.kind(),
                    ErrorKind::BadBundle | ErrorKind::BadKit | ErrorKind::NewerFormat
                )
            {
                folder.discard(!had_folder);
                return error;
            }
            error.with_remedy(Remedy::ResumeRecovery)
        })?;
        Ok((Self::open_folder(folder).await?, recovered))
    }

    /// Uses the kit to open the messages that this device holds and could not read: those from before it
    /// was linked, or whose keys it had erased. Returns how many were opened. No key is kept.
    pub async fn backfill(&self, kit: &KitFile) -> Result<u64> {
        let (_, authority) = kit.unlock().await?;
        self.command(move |tx| tx.recovery().backfill(&authority)).await
    }

    /// One sync as the authority key.
    pub(super) async fn fetch(&self, socket: Socket) -> Result<()> {
        let route = self.route().await?;
        let outcome = in_relays_time(socket, &route, |socket| async {
            let connection = Connection::start(self.0.driver.handle(), socket, false);
            let outcome = self.exchange(&connection).await;
            connection.close().await;
            outcome
        });
        outcome.await.map_err(|ending| match ending {
            Ending::Closed(Closed::Unknown) => crate::kit::Kit::unknown_to_relay(),
            ending => Error::from(ending),
        })
    }

    async fn fetch_and_finish(
        &self,
        recovery: &Recovery,
        socket: Option<Socket>,
    ) -> Result<Recovered> {
        let mut damage = None;
        if let Some(bundle) = &recovery.bundle {
            damage = self.import(bundle).await?.damage;
        }
        match socket {
            Some(socket) => self.fetch(socket).await?,
            None if recovery.offline => {}
            // The relay's TLS key is newer than the kit. The directory says whether the root has announced it.
            None if recovery.bundle.is_none() => {
                self.sync_with(recovery.relay.as_deref().unwrap_or_default()).await?;
                self.fetch(recovery.dial(&self.route().await?).await?).await?;
            }
            None => {
                match async { self.fetch(recovery.dial(&self.route().await?).await?).await }.await {
                    Err(error) if error.is_of_home() => return Err(error),
                    Err(error) => tracing::warn!("recovering from the bundle alone: {error}"),
                    Ok(()) => {}
                }
            }
        }
        let cut_now = recovery.cut_now;
        let mut recovered = self
            .command(move |tx| {
                tx.recovery().finish_recovery(cut_now).and_then(|()| tx.recovery().recovered())
            })
            .await?;
        recovered.damage = damage;
        Ok(recovered)
    }
}
