//! What the worker lends this module: files, sockets, the home's key, and a way to tell the pages things.

use std::cell::OnceCell;
use std::io;
use std::time::{Duration, SystemTime};

use ampoule_engine::{Disk, Platform};
use js_sys::{Date, Reflect, Uint8Array};
use rand_core::{CryptoRng, UnwrapErr};
use wasm_bindgen::prelude::*;

use crate::json::{ToJson, to_js};

#[wasm_bindgen]
extern "C" {
    /// The object that `worker.ts` makes. Files go by their number.
    #[derive(Clone)]
    pub type Host;

    #[wasm_bindgen(method, catch, js_name = openFiles)]
    pub(crate) async fn open_files(this: &Host) -> Result<(), JsValue>;

    #[wasm_bindgen(method, catch)]
    pub(crate) fn size(this: &Host, file: u32) -> Result<f64, JsValue>;

    #[wasm_bindgen(method, catch)]
    pub(crate) fn read(this: &Host, file: u32, at: f64, into: &mut [u8]) -> Result<usize, JsValue>;

    #[wasm_bindgen(method, catch)]
    pub(crate) fn write(this: &Host, file: u32, at: f64, bytes: &[u8]) -> Result<usize, JsValue>;

    #[wasm_bindgen(method, catch)]
    pub(crate) fn truncate(this: &Host, file: u32, len: f64) -> Result<(), JsValue>;

    #[wasm_bindgen(method, catch)]
    pub(crate) fn flush(this: &Host, file: u32) -> Result<(), JsValue>;

    /// The 32 bytes that the home is locked with, unless there are none and none are to be made.
    #[wasm_bindgen(method, catch, js_name = homeKey)]
    pub(crate) async fn home_key(this: &Host, create: bool) -> Result<JsValue, JsValue>;

    /// Deletes the key, and then the files.
    #[wasm_bindgen(method, catch)]
    pub(crate) async fn wipe(this: &Host) -> Result<(), JsValue>;

    #[wasm_bindgen(method, catch, js_name = readBlob)]
    pub(crate) async fn read_blob(
        this: &Host,
        blob: &JsValue,
        at: f64,
        len: f64,
    ) -> Result<Uint8Array, JsValue>;

    #[wasm_bindgen(method)]
    pub(crate) fn dial(this: &Host, url: &str, protocol: Option<&str>) -> HostSocket;

    #[wasm_bindgen(method)]
    fn announce(this: &Host, topic: &str, news: JsValue);

    #[wasm_bindgen(method)]
    pub(crate) fn panicked(this: &Host, place: &str);

    /// A WebSocket, which is opening or open.
    pub(crate) type HostSocket;

    /// Whether it has opened.
    #[wasm_bindgen(method)]
    pub(crate) async fn opened(this: &HostSocket) -> JsValue;

    /// The next message, or nothing once it has closed.
    #[wasm_bindgen(method)]
    pub(crate) async fn receive(this: &HostSocket) -> JsValue;

    #[wasm_bindgen(method)]
    pub(crate) fn send(this: &HostSocket, message: &[u8]);

    /// Waits until little is left to send, and says whether it is still open.
    #[wasm_bindgen(method)]
    pub(crate) async fn drained(this: &HostSocket) -> JsValue;

    #[wasm_bindgen(method)]
    pub(crate) fn close(this: &HostSocket);
}

thread_local! {
    static HOST: OnceCell<Host> = const { OnceCell::new() };
}

pub(crate) fn install(host: Host) {
    HOST.with(|cell| drop(cell.set(host)));
}

pub(crate) fn get() -> Host {
    HOST.with(|cell| cell.get().cloned()).unwrap_throw()
}

/// Tells every page that uses the home.
pub(crate) fn announce(topic: &str, news: &impl ToJson) {
    get().announce(topic, to_js(news));
}

pub(crate) fn now() -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_millis(Date::now() as u64)
}

/// A browser's timer holds 24 days, and nothing here waits nearly as long.
pub(crate) async fn sleep(time: Duration) {
    let millis = time.as_micros().div_ceil(1000).min(i32::MAX as u128);
    gloo_timers::future::TimeoutFuture::new(millis as u32).await;
}

/// The result of `work`, unless that takes longer than `time`.
pub(crate) async fn within<T>(time: Duration, work: impl Future<Output = T>) -> Option<T> {
    tokio::select! {
        biased;
        value = work => Some(value),
        () = sleep(time) => None,
    }
}

pub(crate) fn rng() -> Box<dyn CryptoRng + Send> {
    Box::new(UnwrapErr(getrandom::SysRng))
}

pub(crate) fn platform(disk: impl Disk + 'static) -> Platform {
    Platform { clock: Box::new(now), rng: rng(), disk: Box::new(disk) }
}

/// A `DOMException` as an I/O error.
pub(crate) fn io_error(thrown: JsValue) -> io::Error {
    let field = |name: &str| Reflect::get(&thrown, &name.into()).ok()?.as_string();
    match field("name").as_deref() {
        Some("QuotaExceededError") => {
            io::Error::new(io::ErrorKind::QuotaExceeded, "this site has used up its quota")
        }
        _ => io::Error::other(field("message").unwrap_or_default()),
    }
}
