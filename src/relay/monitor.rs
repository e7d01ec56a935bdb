//! A relay's health and metrics, as HTTP pages. They name no identity, group or address.

use std::time::Duration;

use ampoule_alsp::ws::Page;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::time::timeout;

use crate::engine::{RelayEngine, RelayStats};
use crate::shell::EngineHandle;

/// An engine that takes longer than this to answer is stuck.
const PATIENCE: Duration = Duration::from_secs(5);

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

pub(super) fn pages(
    handle: EngineHandle<RelayEngine>,
    with_metrics: bool,
) -> impl Fn(String) -> BoxFuture<'static, Option<Page>> + Clone + Send + 'static {
    move |path| {
        let handle = handle.clone();
        let page: fn(&mut RelayEngine) -> Page = match path.split('?').next().unwrap_or_default() {
            "/health" => health,
            "/metrics" if with_metrics => |engine| metrics(&engine.stats(), engine.is_healthy()),
            _ => return std::future::ready(None).boxed(),
        };
        let answer =
            async move { timeout(PATIENCE, handle.call(move |engine| Ok(page(engine)))).await };
        let stuck = || Page::text(503, "the relay does not answer\n");
        answer.map(move |page| Some(page.ok().and_then(Result::ok).unwrap_or_else(stuck))).boxed()
    }
}

fn health(engine: &mut RelayEngine) -> Page {
    if engine.is_healthy() {
        Page::text(200, "ok\n")
    } else {
        Page::text(503, "its storage is failing\n")
    }
}

/// Writes the OpenMetrics text by hand. Every name and label is a constant and every value an integer, so a metrics
/// library would save few lines, and each app that is only a client would have to build it.
fn metrics(stats: &RelayStats, healthy: bool) -> Page {
    let (totals, traffic, mut body) = (&stats.totals, stats.totals.traffic, String::new());
    let header = |name: &str, kind: &str, help: &str| {
        format!("# HELP ampoule_{name} {help}.\n# TYPE ampoule_{name} {kind}\n")
    };
    for (name, help, value) in [
        ("healthy", "Whether storage has worked for the last 30 seconds", healthy.into()),
        ("connections", "WebSockets that are open", totals.open),
        ("sessions", "Those that are past the handshake", totals.established),
        ("relay_sessions", "Those with another relay", stats.relays),
        ("groups", "Groups whose logs are here", stats.groups),
    ] {
        body += &format!("{}ampoule_{name} {value}\n", header(name, "gauge", help));
    }
    for (name, help, value) in [
        ("connections_opened", "WebSockets that have been opened", totals.connections),
        ("entries_stored", "Entries that were new here", traffic.entries_received),
        ("entries_sent", "Entries sent", traffic.entries_sent),
        ("received_bytes", "Bytes of frames received", traffic.bytes_received),
        ("sent_bytes", "Bytes of frames sent", traffic.bytes_sent),
        ("storage_failures", "Transactions that have failed", stats.failures),
    ] {
        body += &format!("{}ampoule_{name}_total {value}\n", header(name, "counter", help));
    }
    body += &header("refusals", "counter", "Errors that peers were answered with");
    for (code, count) in &totals.refusals {
        body += &format!("ampoule_refusals_total{{code=\"{}\"}} {count}\n", code.name());
    }
    Page { status: 200, content_type: OPEN_METRICS, body: body + "# EOF\n" }
}
