//! The shell that runs Ampoule's engine in a browser's worker: on redb over the origin's private files, and on its WebSockets.
//!
//! The package's `worker.ts` lends it a [`Host`], and passes it the pages' calls as JSON. Invariants:
//!
//! - One worker has a home at a time, which the pages see to with a Web Lock.
//! - The engine is borrowed only between two waits, so calls never meet inside it.
//! - A panic aborts. It is reported to the host, and the page then starts a new worker.
//!
//! `example/first-chat.ts` is an example that the tests run.

mod arrival;
mod cache;
mod calls;
mod disk;
mod driver;
mod host;
mod json;
mod lists;
mod session;
mod socket;
mod transfers;
mod values;

use std::cell::RefCell;
use std::collections::BTreeMap;

use ampoule_engine::ErrorKind;
use futures_util::future::{AbortHandle, abortable};
pub use host::Host;
use wasm_bindgen::prelude::*;

thread_local! {
    static RUNNING: RefCell<BTreeMap<String, AbortHandle>> = RefCell::default();
}

/// Takes the host. Call it once, before all else.
#[wasm_bindgen]
pub fn start(host: Host) {
    host::install(host);
    // The panic's text may hold what it was working on, so only its place is passed on.
    std::panic::set_hook(Box::new(|panic| {
        host::get().panicked(&panic.location().map(ToString::to_string).unwrap_or_default());
    }));
}

/// Carries out one call. `arguments` is JSON, and `payload` a `Blob` or nothing. The result is JSON or bytes, and an error
/// is JSON.
#[wasm_bindgen]
pub async fn call(
    id: String,
    sort: String,
    operation: String,
    arguments: String,
    payload: JsValue,
) -> Result<JsValue, JsValue> {
    let (work, handle) = abortable(calls::carry_out(&sort, &operation, arguments, payload));
    RUNNING.with_borrow_mut(|running| running.insert(id.clone(), handle));
    let outcome = work.await.unwrap_or_else(|_| Err(ErrorKind::Closed.because("it was cancelled")));
    RUNNING.with_borrow_mut(|running| running.remove(&id));
    outcome.map_err(|error| json::to_js(&error))
}

/// Stops the call with this id where it next waits.
#[wasm_bindgen]
pub fn cancel(id: &str) {
    RUNNING.with_borrow(|running| running.get(id).map(AbortHandle::abort));
}
