//! The calls that wait, or that work on more than one transaction.

use ampoule_engine::kit::{Kit, strength};
use ampoule_engine::{Device, ErrorKind, Link, Logout, Recovered, Remedy, Result, SyncRequest};
use ampoule_journal::SigningKey;
use js_sys::Uint8Array;
use tokio::sync::Mutex;
use wasm_bindgen::JsValue;

use super::{Arguments, reply, unknown};
use crate::arrival::{self, Choices, Source};
use crate::host;
use crate::json::{object, to_js};
use crate::session::Session;
use crate::transfers::read_blob;
use crate::values::Numbered;

/// The largest attachment that `syncMessages` transfers.
const SMALL_ATTACHMENT_LEN: u64 = 4 * 1024 * 1024;

/// The most of an attachment that one call reads.
const MAX_READ_LEN: u64 = 16 * 1024 * 1024;

/// The largest bundle, which is held in memory.
const MAX_BUNDLE_LEN: usize = 512 * 1024 * 1024;

/// Held while the home is opened, made or wiped, which two tabs may ask for at once.
static HOME: Mutex<()> = Mutex::const_new(());

/// Held during a drill, since there is one file for those.
static SCRATCH: Mutex<()> = Mutex::const_new(());

pub(super) async fn run(operation: &str, given: &Arguments) -> Result<JsValue> {
    match operation {
        "generateKit" => {
            let (link, rng) = (given.text("link")?.parse::<Link>()?, &mut *host::rng());
            let member = (link.identity(), &link.route);
            let kit = Kit::seal(
                member,
                &SigningKey::generate(rng),
                given.text("passphrase")?,
                host::now(),
                rng,
            )?;
            reply(Ok(kit.to_string()))
        }
        "inspectLink" => {
            let link: Link = given.text("link")?.parse()?;
            let (identity, relays) = (link.identity(), &link.route.urls);
            Ok(to_js(
                &object!(identity, relays, is_invite: link.is_invite(), is_login: link.is_login()),
            ))
        }
        "isWeak" => reply(Ok(strength::is_weak(given.text("passphrase")?))),
        "open" | "join" | "recover" | "close" | "wipe" | "logOut" => {
            let _alone = HOME.lock().await;
            of_home(operation, given).await
        }
        _ => of_session(operation, given, &*Session::current()?).await,
    }
}

async fn of_home(operation: &str, given: &Arguments) -> Result<JsValue> {
    let choices = Choices {
        is_on_demand: given.flag("directoryOnDemand")?,
        asks_before_joining: given.flag("askBeforeJoining")?,
    };
    match operation {
        "open" => describe(&*arrival::open().await?, None),
        "join" => {
            let link = given.text("link")?.parse()?;
            describe(&*arrival::join(&link, given.kit()?, choices).await?, None)
        }
        "recover" => {
            let keeps_devices = given.flag("keepDevices")?;
            let (session, recovered) =
                arrival::recover(source(given).await?, keeps_devices, choices).await?;
            describe(&session, Some(recovered))
        }
        "close" => reply(Session::close()),
        "wipe" => reply(arrival::wipe().await),
        _ => {
            let logout = log_out(&*Session::current()?).await?;
            reply(arrival::wipe().await.map(|()| logout))
        }
    }
}

async fn of_session(operation: &str, given: &Arguments, session: &Session) -> Result<JsValue> {
    let (device, driver) = (&session.device, &session.device.0);
    let tell = |work: fn(&mut Device)| {
        reply(driver.call(|device| {
            work(device);
            Ok(())
        }))
    };
    match operation {
        "attach" => {
            let channel = (given.get("group")?, given.get("channel")?);
            reply(session.attach(channel, &given.attachment()?, &given.payload).await)
        }
        "collect" => reply(free_room(session, Device::collect)),
        "connect" => tell(Device::stay_connected),
        "disconnect" => reply(driver.request(Device::disconnect).await.map(drop)),
        "drill" => {
            let (_alone, source) = (SCRATCH.lock().await, source(given).await?);
            reply(arrival::drill(device, source, given.flag("currentGroups")?).await)
        }
        "events" => {
            let mut cursor = given.get("after")?;
            let events = driver.call(|device| device.events(&mut cursor, true))?;
            let events = Vec::from_iter(events.into_iter().map(|(at, event)| Numbered(at, event)));
            Ok(to_js(&object!(events, cursor)))
        }
        "exportBundle" => {
            let mut bundle = Vec::new();
            driver.call(|device| device.export(&mut bundle))?;
            Ok(Uint8Array::from(&bundle[..]).into())
        }
        "fetchAttachment" => {
            reply(session.fetch(device.query(|tx| tx.attachments().locate(given.path()?))?).await)
        }
        "forget" => {
            let group = given.get("group")?;
            reply(free_room(session, |device| device.forget(group)))
        }
        "importBundle" => {
            let bundle = bundle(given).await?.unwrap_or_default();
            reply(driver.call(|device| device.import(&mut &bundle[..])))
        }
        "networkChanged" => tell(Device::network_changed),
        "notifications" => {
            let synced = device.sync(SyncRequest::default()).await;
            let shown = device.command(|tx| tx.push().take_notifications())?;
            reply(if shown.is_empty() { synced.map(|_| shown) } else { Ok(shown) })
        }
        "pushKey" => {
            if device.command(|tx| tx.push().key())?.is_none() {
                device.sync(SyncRequest::default()).await?;
            }
            let none = || ErrorKind::Refused.because("the relay sends no pushes");
            reply(device.command(|tx| tx.push().key())?.ok_or_else(none))
        }
        "readAttachment" => {
            let (start, len): (u64, u64) = (given.get("offset")?, given.get("length")?);
            let located = device.query(|tx| tx.attachments().locate(given.path()?))?;
            let range = start..start.saturating_add(len.min(MAX_READ_LEN));
            let bytes = session.read(located, range, given.flag("offline")?).await?;
            Ok(Uint8Array::from(&bytes[..]).into())
        }
        "relays" => reply(driver.call(|device| Ok(device.route().urls.clone()))),
        "sendTyping" => reply(
            driver.call(|device| device.send_typing(given.get("group")?, given.get("channel")?)),
        ),
        "setRelays" => {
            reply(driver.call(|device| device.set_relays(&given.get::<Vec<_>>("urls")?)))
        }
        "sync" => {
            let (thorough, group) = (given.flag("inFull")?, given.get("group")?);
            let limit = if given.flag("messagesOnly")? { SMALL_ATTACHMENT_LEN } else { u64::MAX };
            reply(session.sync(SyncRequest { peer: None, thorough, group }, limit).await)
        }
        _ => Err(unknown(operation)),
    }
}

/// What a page learns when the home opens.
fn describe(session: &Session, recovered: Option<Recovered>) -> Result<JsValue> {
    session.device.query(|tx| {
        let (identity, device_id) = (tx.directory().whoami(), tx.devices().device_id());
        Ok(to_js(&object!(identity, device_id, recovered)))
    })
}

async fn source(given: &Arguments) -> Result<Source> {
    let no_kit = || ErrorKind::KitNeeded.because("that takes the recovery kit");
    let (mut kit, authority) = given.kit()?.ok_or_else(no_kit)?;
    if let Some(url) = given.get("relay")? {
        kit.route.urls = vec![url];
    }
    Ok(Source { kit, authority, bundle: bundle(given).await?, is_offline: given.flag("offline")? })
}

async fn bundle(given: &Arguments) -> Result<Option<Vec<u8>>> {
    if given.payload.is_undefined() {
        return Ok(None);
    } else if !read_blob(&given.payload, MAX_BUNDLE_LEN as f64, 1.0).await?.is_empty() {
        return Err(ErrorKind::LimitReached.because("a browser takes a bundle of up to 512 MiB"));
    }
    read_blob(&given.payload, 0.0, MAX_BUNDLE_LEN as f64).await.map(Some)
}

/// Runs `work`, and gives the room that is free then back to the browser.
fn free_room<T>(session: &Session, work: impl FnOnce(&mut Device) -> Result<T>) -> Result<T> {
    // With the quota used up, deleting cached files first may free the room that `work` needs.
    let _ = session.trim(true).and_then(|()| session.cache.compact());
    let value = session.device.0.call(|device| {
        let value = work(device)?;
        device.compact().map(|()| value)
    })?;
    session.trim(true).and_then(|()| session.cache.compact()).map(|()| value)
}

async fn log_out(session: &Session) -> Result<Logout> {
    let device = &session.device;
    let sync_unless_removed = async || match session.sync(SyncRequest::default(), u64::MAX).await {
        Err(error)
            if error.kind() == ErrorKind::UnknownDevice
                && device.query(|tx| Ok(tx.devices().is_removed()))? =>
        {
            Ok(())
        }
        synced => synced.map(drop).map_err(|error| error.with_remedy(Remedy::WipeHome)),
    };
    sync_unless_removed().await?;
    let logout = device.command(|tx| tx.devices().log_out())?;
    sync_unless_removed().await?;
    device.command(|tx| tx.devices().check_logout_taken()).map(|()| logout)
}
