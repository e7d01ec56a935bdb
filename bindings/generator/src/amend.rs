//! Changes to UniFFI's Kotlin and Swift that it has no option for. Each fails if UniFFI no longer writes what it expects.

use std::collections::BTreeSet;

use anyhow::{Context, Result, ensure};
use camino::Utf8Path;
use heck::ToLowerCamelCase;
use uniffi_bindgen::ComponentInterface;
use uniffi_bindgen::interface::{Method, Object};

const NODE_CLASS: &str = "open class Node: Disposable, AutoCloseable, NodeInterface\n{\n";

/// As an extension it would lose to Kotlin's own `use`, which only releases the handle.
const NODE_USE: &str = "
    /** Runs [block], and then shuts the node down and releases its handle, also if the coroutine has been cancelled. */
    suspend fun <R> use(block: suspend (Node) -> R): R = shutDownAfter(block)
";

/// The first words of the names of commands.
const COMMAND_VERBS: [&str; 14] = [
    "accept", "add", "attach", "backfill", "block", "collect", "decline", "export", "forget",
    "send", "set", "sync", "unblock", "verify",
];

/// How UniFFI's Swift waits for a Rust future, which ignores the task's cancellation.
const POLLING: &str = "    var pollResult: Int8;
    repeat {";
const POLLED: &str = "    } while pollResult != UNIFFI_RUST_FUTURE_POLL_READY
";

/// Cancelling a Rust future wakes whoever polls it, and the `defer` above this code then drops it.
const CANCELLABLE_POLLING: &str = "    try Task.checkCancellation()
    await withTaskCancellationHandler {
    var pollResult: Int8;
    repeat {";
const CANCELLABLE_POLLED: &str = "    } while pollResult != UNIFFI_RUST_FUTURE_POLL_READY
    } onCancel: {
        cancelFunc(rustFuture)
    }
    try Task.checkCancellation()
";

/// Makes an exception's message its text, where UniFFI would print its fields; keeps the app off Rust's threads; and gives a
/// node a `use` that shuts it down.
pub fn kotlin(folder: &Utf8Path) -> Result<()> {
    edit(&folder.join("ampoule/ampoule.kt"), |source| {
        replace(source, r#"get() = "details=${ `details` }""#, "get() = details.text")?;
        replace(
            source,
            "remove(data).resume(pollResult)",
            "remove(data).resumeElsewhere(pollResult)",
        )?;
        replace(source, NODE_CLASS, &format!("{NODE_CLASS}{NODE_USE}"))
    })
}

/// Passes a task's cancellation on to Rust, lets callers ignore what a command returns, and names the cases of errors in
/// lower camel case.
pub fn swift(folder: &Utf8Path, interface: &ComponentInterface) -> Result<()> {
    let errors = interface.get_enum_definition("AmpouleError").context("there are no errors")?;
    edit(&folder.join("Ampoule.swift"), |source| {
        *source = source.lines().flat_map(with_cancel_argument).collect();
        replace(source, POLLING, CANCELLABLE_POLLING)?;
        replace(source, POLLED, CANCELLABLE_POLLED)?;
        let methods = interface.object_definitions().iter().flat_map(Object::methods);
        let commands: BTreeSet<_> = methods.filter(|it| is_command(it)).map(Method::name).collect();
        for name in commands {
            let head = format!("open func {}(", name.to_lower_camel_case());
            replace(source, &head, &format!("@discardableResult {head}"))?;
        }
        for name in errors.variants().iter().map(|variant| variant.name()) {
            let case = name.to_lower_camel_case();
            replace(source, &format!("case {name}("), &format!("case {case}("))?;
            replace(source, &format!(" .{name}("), &format!(" .{case}("))?;
        }
        Ok(())
    })
}

/// Whether a method returns something, but is called for what it does.
fn is_command(method: &Method) -> bool {
    let verb = method.name().split('_').next().unwrap_or_default();
    COMMAND_VERBS.contains(&verb) && method.return_type().is_some()
}

/// A line, and after one that declares or passes the function that frees a future, the same for the one that cancels it.
fn with_cancel_argument(line: &str) -> impl Iterator<Item = String> {
    let twin = line.trim_start().starts_with("freeFunc: ").then(|| {
        let line =
            line.replace("freeFunc", "cancelFunc").replace("_future_free_", "_future_cancel_");
        line.replace("(UInt64)", "@Sendable (UInt64)")
    });
    [line.to_owned()].into_iter().chain(twin).map(|line| line + "\n")
}

fn edit(path: &Utf8Path, change: impl FnOnce(&mut String) -> Result<()>) -> Result<()> {
    let mut source = std::fs::read_to_string(path).with_context(|| format!("reading {path}"))?;
    change(&mut source)?;
    Ok(std::fs::write(path, source)?)
}

fn replace(source: &mut String, old: &str, new: &str) -> Result<()> {
    ensure!(source.contains(old), "UniFFI no longer writes `{old}`");
    *source = source.replace(old, new);
    Ok(())
}
