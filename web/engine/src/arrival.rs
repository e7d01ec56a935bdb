//! Making this browser a device, by a link or from the kit, and rehearsing the latter.

use std::rc::Rc;

use ampoule_alsp::{Closed, ConnectionId};
use ampoule_engine::drill::{Drill, Rehearsal};
use ampoule_engine::kit::Kit;
use ampoule_engine::link::Sort;
use ampoule_engine::{
    Collector, Device, Error, ErrorKind, Handover, Link, Recovered, Remedy, Report, Result,
    SyncRequest,
};
use ampoule_journal::SigningKey;

use crate::disk::{File, Home, Scratch};
use crate::driver::Driver;
use crate::host::{self, platform};
use crate::session::{Running, Session};
use crate::socket::Socket;

/// The choices that apply when a home is made.
pub(crate) struct Choices {
    pub(crate) is_on_demand: bool,
    pub(crate) asks_before_joining: bool,
}

/// Where a recovery or a drill gets the journal.
pub(crate) struct Source {
    pub(crate) kit: Kit,
    pub(crate) authority: SigningKey,
    pub(crate) bundle: Option<Vec<u8>>,
    pub(crate) is_offline: bool,
}

/// Opens the home, unless this worker has it open.
pub(crate) async fn open() -> Result<Rc<Session>> {
    if let Ok(session) = Session::current() {
        return Ok(session);
    }
    let home = Home::existing().await?;
    Ok(Session::start(Device::open(platform(home))?))
}

/// Closes the home, and deletes it.
pub(crate) async fn wipe() -> Result<()> {
    // Erasing is of no use now, and so neither is its failure.
    let _ = Session::close();
    host::get().wipe().await.map_err(|why| Error::storage(host::io_error(why)))
}

pub(crate) async fn join(
    link: &Link,
    kit: Option<(Kit, SigningKey)>,
    choices: Choices,
) -> Result<Rc<Session>> {
    let (home, is_vacant) = vacant_or_unfinished().await?;
    let joined = match (link.sort, kit) {
        (Sort::Device, _) => collect(link).await.and_then(|handover| {
            choose(Device::linked(platform(home), link, handover)?, &choices).map(drop)
        }),
        (Sort::Invite | Sort::Replace, Some((kit, authority))) => {
            async {
                kit.check_is_for(link)?;
                let device = Device::join(platform(home), link, authority)?;
                let device = Running::unfinished(choose(device, &choices)?);
                if choices.asks_before_joining {
                    device.command(|tx| tx.settings().set_asks_before_joining(true))?;
                }
                let synced = device.sync(SyncRequest::default()).await;
                synced.map(drop).map_err(|error| match error.kind() {
                    ErrorKind::BadLink => error,
                    _ => error.with_remedy(Remedy::ResumeJoin),
                })
            }
            .await
        }
        (Sort::Invite | Sort::Replace, None) => {
            Err(ErrorKind::InvalidInput.because("an invite needs a kit that was generated for it"))
        }
        (Sort::Login | Sort::Mirror, _) => {
            Err(ErrorKind::BadLink.because("a browser joins by an invite or a device link"))
        }
    };
    match joined {
        Err(error) if is_vacant && !error.remedies().contains(&Remedy::ResumeJoin) => {
            wipe().await.and(Err(error))
        }
        Err(error) => Err(error),
        Ok(()) => open().await,
    }
}

pub(crate) async fn recover(
    source: Source,
    keeps_devices: bool,
    choices: Choices,
) -> Result<(Rc<Session>, Recovered)> {
    let Source { kit, authority, bundle, is_offline } = source;
    let (home, is_vacant) = vacant_or_unfinished().await?;
    let device =
        Device::recover(platform(home), &kit.identity, &kit.route, authority, !keeps_devices)?;
    let device = Running::unfinished(choose(device, &choices)?);
    let recovered = async {
        let damage = import(&device, bundle.as_deref())?;
        if !is_offline || bundle.is_none() {
            match fetch(&device).await {
                Err(error) if bundle.is_none() || error.is_of_home() => return Err(error),
                _ => {}
            }
        }
        device.command(|tx| {
            tx.recovery().finish_recovery(false)?;
            let mut recovered = tx.recovery().recovered()?;
            recovered.damage = damage;
            Ok(recovered)
        })
    };
    let recovered = recovered.await;
    let is_untouched = device.query(|tx| Ok(tx.groups().journals().is_empty())).unwrap_or(false);
    drop(device);
    match recovered {
        Ok(recovered) => Ok((open().await?, recovered)),
        Err(error) if is_vacant && is_untouched => wipe().await.and(Err(error)),
        Err(error) => Err(error.with_remedy(Remedy::ResumeRecovery)),
    }
}

pub(crate) async fn drill(home: &Running, source: Source, current_groups: bool) -> Result<Drill> {
    let (started, Source { kit, authority, bundle, .. }) = (host::now(), source);
    home.command(|tx| tx.recovery().check_authority(&authority))?;
    let scratch =
        Device::rehearse(platform(Scratch::new()?), &kit.identity, &kit.route, authority)?;
    let scratch = Running::unfinished(scratch);
    let damage = import(&scratch, bundle.as_deref())?;
    let from_relay = bundle.is_none();
    if from_relay {
        fetch(&scratch).await?;
    }
    let source = if from_relay { kit.route.urls.join(", ") } else { "a bundle".to_owned() };
    let rehearsal = Rehearsal { source, from_relay, damage, current_groups, started };
    let drill = rehearsal.compare(home, &scratch, host::now).await;
    drop(scratch);
    File::Scratch.clear().map_err(Error::storage).and(drill)
}

/// The home to join or recover in, and whether it is empty.
async fn vacant_or_unfinished() -> Result<(Home, bool)> {
    if Session::current().is_ok() {
        return Err(
            ErrorKind::AlreadyExists.because("this browser is a device already; log out first")
        );
    }
    let home = Home::created().await?;
    Ok((home.clone(), Device::is_vacant(platform(home))?))
}

fn choose(mut device: Device, choices: &Choices) -> Result<Device> {
    if choices.is_on_demand {
        device.command(|tx| tx.directory().set_on_demand(true))?;
    }
    Ok(device)
}

/// Merges a bundle if there is one, and returns what is wrong with it.
fn import(device: &Running, bundle: Option<&[u8]>) -> Result<Option<String>> {
    let imported = bundle.map(|mut bundle| device.0.call(|device| device.import(&mut bundle)));
    Ok(imported.transpose()?.and_then(|imported| imported.damage))
}

/// One sync as the kit's key, after which the device is offline.
async fn fetch(device: &Running) -> Result<()> {
    let synced = device.sync(SyncRequest::default()).await;
    device.0.request(Device::disconnect).await?;
    synced.map(drop).map_err(|error| match error.kind() {
        ErrorKind::UnknownDevice => Kit::unknown_to_relay(),
        _ => error,
    })
}

/// Fetches the keys that a device link stands for.
async fn collect(link: &Link) -> Result<Handover> {
    let (ended, mut endings) = tokio::sync::mpsc::unbounded_channel();
    let collector = Collector::new(link.clone(), Box::new(host::now), host::rng())?;
    let driver = Driver::start(collector, move |report| {
        if let Report::Closed(_, why, _) = report {
            let _ = ended.send(why);
        }
    });
    let collected = async {
        // If this device's clock is wrong, the first session only learns the relay's time.
        for id in [ConnectionId(0), ConnectionId(1)] {
            driver.attach(id, Socket::dial_relay(&link.route, None).await?).await;
            match endings.recv().await {
                Some(Closed::ClockDiffers(_)) if id.0 == 0 => {}
                Some(Closed::Locally | Closed::Unknown) | None => break,
                Some(why) => return Err(why.into()),
            }
        }
        driver.call(Collector::take)
    };
    let handover = collected.await;
    driver.stop().and(handover)
}
