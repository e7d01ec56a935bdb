//! The calls that a page can make, of three sorts. A query reads, a command is one transaction, and a task may wait.

mod arguments;
mod commands;
mod queries;
mod tasks;

use ampoule_engine::{Error, ErrorKind, Result};
use arguments::Arguments;
use wasm_bindgen::JsValue;

use crate::json::{ToJson, to_js};
use crate::session::Session;

pub(crate) async fn carry_out(
    sort: &str,
    operation: &str,
    arguments: String,
    payload: JsValue,
) -> Result<JsValue> {
    let given = &Arguments::parse(&arguments, payload)?;
    if sort == "task" {
        return tasks::run(operation, given).await;
    }
    let session = Session::current()?;
    if sort == "query" {
        return session.device.query(|tx| queries::run(operation, given, tx, &session));
    }
    session.device.meet(&commands::people_named(operation, given)?).await?;
    let kit = given.kit()?.map(|(_, authority)| authority);
    session.device.command(|tx| commands::run(operation, given, tx, kit.as_ref(), &session.cache))
}

/// A call's outcome, for the page.
fn reply(outcome: Result<impl ToJson>) -> Result<JsValue> {
    outcome.map(|value| to_js(&value))
}

fn unknown(operation: &str) -> Error {
    let why = format!("the engine has no `{operation}`; reload the other tabs of this site");
    ErrorKind::InvalidInput.because(why)
}
