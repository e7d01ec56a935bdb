//! Making a home a device.

use std::convert::Infallible;
use std::future::pending;

use std::sync::OnceLock;
use std::time::SystemTime;

use ampoule_alsp::Closed;

use super::{KitFile, Node, Place};
use crate::engine::{Collector, Device, Platform, private_key};
use crate::link::Sort;
use crate::shell::{
    Connection, Driver, DriverOptions, Ending, Folder, Scratch, blocking, dial_relay,
    in_relays_time, system_rng,
};
use crate::{Error, ErrorKind, Home, Link, Login, Remedy, Result, name};

/// How a new identity starts in its home.
struct Enrolment {
    /// Whether the home is empty, so that no earlier join is being resumed.
    vacant: bool,
    /// Whether to turn on asking before joining a group.
    asks: bool,
}

impl Node {
    /// Makes `home` a device, and syncs. It needs the relay.
    ///
    /// An invite makes a new identity, whose recovery kit is written to `kit`; no file is ever
    /// overwritten. A kit in memory must have been [generated](KitFile::generate) for the link. If the join is
    /// interrupted, the same call goes on with it. A device link needs no kit.
    ///
    /// A link that [replaces an identity's keys](crate::RelayHome::invite_again) works like an invite. It also works in
    /// a closed home of that identity, which then keeps its history.
    pub async fn join(home: impl Into<Home>, link: &Link, kit: Option<&KitFile>) -> Result<Self> {
        Self::join_unsynced(home, link, kit).await?.first_sync().await
    }

    /// The same, but it leaves the first sync to the caller. An app that [connects](Self::connect) instead can show each
    /// conversation and its latest messages while older ones are still on their way.
    pub async fn join_unsynced(
        home: impl Into<Home>,
        link: &Link,
        kit: Option<&KitFile>,
    ) -> Result<Self> {
        Self::arrive(home.into(), link, kit, None).await
    }

    /// The same with a link that [is for logging in](Link::is_login). The new identity is `address`, for
    /// which the organisation's provider must vouch.
    pub async fn join_by_login(
        home: impl Into<Home>,
        link: &Link,
        address: &str,
        kit: &KitFile,
        login: &Login,
    ) -> Result<Self> {
        if !link.is_login() {
            return Err(ErrorKind::BadLink
                .because("that link names its identity, and takes no login; give it alone"));
        }
        let address = address.trim();
        let identity =
            name::checked("an identity's", address.strip_prefix("mailto:").unwrap_or(address))?;
        let mut link = link.clone();
        link.identity = identity;
        Self::arrive(home.into(), &link, Some(kit), Some(login)).await?.first_sync().await
    }

    async fn arrive(
        home: Home,
        link: &Link,
        kit: Option<&KitFile>,
        login: Option<&Login>,
    ) -> Result<Self> {
        let folder = home.folder().await?;
        if let (Sort::Replace, Some(kit)) = (link.sort, kit) {
            replace_keys(&folder, link, kit).await?;
        }
        let vacant = is_vacant(&folder).await?;
        Ok(match (link.sort, kit) {
            (Sort::Login, _) if login.is_none() => {
                let error = ErrorKind::InvalidInput.because("that link is for logging in");
                return Err(error.with_remedy(Remedy::GiveIdentity));
            }
            (Sort::Invite | Sort::Login | Sort::Replace, Some(kit)) => {
                // A home that takes new keys has its member's choices already.
                let asks = home.asks_before_joining && (vacant || link.sort != Sort::Replace);
                enrol(&folder, Enrolment { vacant, asks }, link, kit, login).await?;
                Self::open_folder(folder).await?
            }
            (Sort::Invite | Sort::Login | Sort::Replace, None) => {
                let error = ErrorKind::InvalidInput.because("an invite makes a new identity");
                return Err(error.with_remedy(Remedy::GiveNewKit));
            }
            (Sort::Mirror, _) => {
                let message = "that link is for a mirror";
                return Err(ErrorKind::BadLink.because(message).with_remedy(Remedy::StartMirror));
            }
            (Sort::Device, _) => {
                Self::start(collect(folder.clone(), link).await?, Place::Shared(&folder)).await?
            }
        })
    }

    /// The device exists now, even if this sync fails.
    async fn first_sync(self) -> Result<Self> {
        if let Err(error) = self.sync().await {
            tracing::warn!("joined, but the first sync failed: {error}");
        }
        self.disconnect().await;
        Ok(self)
    }
}

/// Makes a home, and has `make` put a device in it.
pub(super) fn new_device(
    folder: &Folder,
    make: impl FnOnce(Platform) -> Result<Device>,
) -> Result<Device> {
    let mut device = make(folder.created()?)?;
    if folder.is_on_demand {
        device.command(|tx| tx.directory().set_on_demand(true))?;
    }
    Ok(device)
}

pub(super) async fn is_vacant(folder: &Folder) -> Result<bool> {
    match folder.existing() {
        Ok(platform) => blocking(|| Device::is_vacant(platform)).await,
        Err(_) => Ok(true),
    }
}

/// Replaces the keys of a home that has the identity's earlier ones. It gives them up only once the relay has
/// accepted the new ones.
async fn replace_keys(folder: &Folder, link: &Link, kit: &KitFile) -> Result<()> {
    let (Ok(platform), given) = (folder.existing(), link.clone()) else { return Ok(()) };
    let Some((earlier, is_ready)) = blocking(move || Device::earlier_key(platform, &given)).await?
    else {
        return Ok(());
    };
    let (socket, writes_kit) = (dial_relay(&link.route).await?, !kit.exists());
    let authority = if writes_kit { kit.create(link).await? } else { kit.unlock_for(link).await? };
    if authority.public() == earlier {
        let error = ErrorKind::AlreadyExists
            .because("that kit has this home's present keys; name a new file for the new ones");
        return if is_ready { Err(error) } else { Ok(()) };
    }
    let (platform, given, key) = (
        Scratch::platform(&std::env::temp_dir(), folder.is_locked())?,
        link.clone(),
        authority.clone(),
    );
    let scratch =
        Node::start(blocking(move || Device::redeem(platform, &given, key)).await?, Place::Scratch)
            .await?;
    match scratch.fetch(socket).await.and(scratch.close().await) {
        Err(error) if error.kind() == ErrorKind::BadLink => {
            if writes_kit {
                kit.discard();
            }
            Err(error)
        }
        Err(error) => Err(error.with_remedy(Remedy::ResumeJoin)),
        Ok(()) => {
            let (platform, link) = (folder.existing()?, link.clone());
            blocking(move || Device::take_new_key(platform, &link, &authority)).await
        }
    }
}

async fn enrol(
    folder: &Folder,
    Enrolment { vacant, asks }: Enrolment,
    link: &Link,
    kit: &KitFile,
    login: Option<&Login>,
) -> Result<()> {
    let writes_kit = vacant && !kit.is_in_memory();
    if writes_kit {
        kit.check_absent()?;
    }
    let socket = dial_relay(&link.route).await?;
    // The kit is durable before the relay hears of the key, so no identity is ever without one.
    let authority = if writes_kit { kit.create(link).await? } else { kit.unlock_for(link).await? };
    let (had_folder, made, given) = (folder.exists(), folder.clone(), link.clone());
    let key = private_key(&authority);
    let undo = || {
        // A home that takes new keys may have history.
        if vacant || link.sort != Sort::Replace {
            folder.discard(!had_folder);
        }
        if writes_kit {
            kit.discard();
        }
    };
    let device = blocking(move || {
        let mut device = new_device(&made, |platform| Device::join(platform, &given, authority))?;
        if asks {
            device.command(|tx| tx.settings().set_asks_before_joining(true))?;
        }
        Ok(device)
    });
    let device = device.await.inspect_err(|error| {
        if vacant && (error.is_of_home() || error.kind() == ErrorKind::File) {
            undo();
        }
    })?;
    let node = Node::start(device, Place::Unfinished(folder)).await?;
    let login_failure = OnceLock::new();
    let outcome = in_relays_time(socket, &link.route, |socket| async {
        let connection = Connection::start(node.0.driver.handle(), socket, false);
        let log_in = async {
            let Some((login, issuer)) = login.zip(link.provider.as_ref()) else {
                return pending().await;
            };
            let bundle =
                login.claim(issuer, &link.identity, &key, &connection.challenge().await).await?;
            let id = connection.id;
            let _ = node.0.driver.call(move |device| device.claim(id, &bundle)).await;
            pending::<Result<Infallible>>().await
        };
        tokio::select! {
            outcome = node.exchange(&connection) => outcome,
            Err(error) = log_in => Err(Ending::Failed(login_failure.get_or_init(|| error).clone())),
        }
    });
    let outcome = outcome.await;
    node.close().await?;
    // If the login has failed, the join can be undone: the relay asks for a login only from a key that it
    // does not know, and no claim has reached it.
    if let Some(error) = login_failure.into_inner() {
        undo();
        return Err(error);
    }
    outcome.map_err(|ending| match (&ending, Error::from(ending.clone())) {
        // The relay has enrolled nobody, so there is no join to resume.
        (Ending::Closed(Closed::RefusedUnverified(_)), error) if vacant => {
            undo();
            error
        }
        (_, error) if error.kind() == ErrorKind::BadLink => {
            undo();
            error
        }
        (_, error) => error.with_remedy(Remedy::ResumeJoin),
    })
}

async fn collect(folder: Folder, link: &Link) -> Result<Device> {
    let socket = dial_relay(&link.route).await?;
    let collector = Collector::new(link.clone(), Box::new(SystemTime::now), system_rng())?;
    let driver = Driver::start(collector, DriverOptions::default())?;
    let collecting = in_relays_time(socket, &link.route, |socket| async {
        match Connection::start(driver.handle(), socket, false).ended().await {
            Ending::Closed(Closed::Locally | Closed::Unknown) => Ok(()),
            ending => Err(ending),
        }
    });
    collecting.await?;
    let (handover, link) = (driver.call(Collector::take).await?, link.clone());
    blocking(move || new_device(&folder, |platform| Device::linked(platform, &link, handover)))
        .await
}
