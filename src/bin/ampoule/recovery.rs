//! Recovering, drilling and checking.

use std::path::{Path, PathBuf};

use ampoule::{Drill, ErrorKind, Node, Recovery};
use clap::Args;
use serde_json::json;

use crate::output::{Failure, Outcome, check_report, warn};
use crate::session::{Context, show_arrival};
use crate::values::count;
use crate::{bar, input};

#[derive(Args)]
pub struct SourceArgs {
    /// The recovery kit
    #[arg(long, value_name = "FILE")]
    pub kit: PathBuf,
    /// Take the journal from a bundle that `export` wrote
    #[arg(long, value_name = "BUNDLE")]
    pub from: Option<PathBuf>,
    /// The relay's address, if it has moved since the kit was written
    #[arg(long, value_name = "URL")]
    pub relay: Option<String>,
}

const UNFINISHED: &str = "<!doctype html>\n<html lang=en><meta charset=utf-8>\n<title>Recovery drill: no verdict</title>\n\
    <h1>The last drill has not finished</h1>\n<p>It is still running, or it has failed, and its output says why.</p>\n";

pub async fn recover(
    cx: &mut Context,
    source: SourceArgs,
    keep_devices: bool,
    cut_now: bool,
    new_home: crate::home::NewHomeArgs,
) -> Outcome {
    let has_bundle = source.from.is_some();
    let recovery = recovery(cx, source)?.keep_devices(keep_devices).cut_now(cut_now);
    let (node, recovered) =
        Node::recover(new_home.apply(cx)?, &recovery).await.map_err(|why| match why.kind() {
            ErrorKind::Unreachable if !has_bundle => Failure::new(format!(
                "{}; `--from BUNDLE` needs no relay",
                crate::advice::explain(&why)
            )),
            _ => why.into(),
        })?;
    let mut text = format!(
        "Recovered {} and {} of {}, on device {}.",
        count(recovered.groups, "group"),
        count(recovered.messages, "message"),
        node.identity().name,
        node.device_id()
    );
    show_arrival(&node).await?;
    node.close().await?;
    for group in &recovered.without_history {
        warn(format!("{group} is back without history: its policy is `--recoverable false`"));
        text += &format!("\n{group} is back without history.");
    }
    if recovered.cut_pending {
        text += "\nThe old devices get no new keys. The first sync cuts off what they write.";
    }
    if !recovered.synced {
        text += "\nGroups that are newer than the bundle need a `recover` from the relay.";
    }
    let json = json!({"groups": recovered.groups, "messages": recovered.messages, "without_history": recovered.without_history});
    cx.out.result(json, text)?;
    recovered.damage.map_or(Ok(()), |damage| {
        Err(Failure::new(format!(
            "{damage}; what was intact is recovered, so `sync` and `backfill` for the rest"
        )))
    })
}

pub async fn drill(
    cx: &mut Context,
    source: SourceArgs,
    report: Option<PathBuf>,
    current_groups: bool,
) -> Outcome {
    // Overwrite the old report first, so that its verdict is not taken for this drill's if this drill is cut short.
    if let Some(path) = &report {
        check_report(path)?;
        std::fs::write(path, UNFINISHED).map_err(|why| Failure::file("write", path, why))?;
    }
    let recovery = recovery(cx, source)?.current_groups(current_groups);
    cx.local(async |session, out| {
        let drill = session.node.drill(&recovery).await?;
        let (facts, messages, seconds) = (drill.facts(), drill.messages(), drill.duration.as_secs_f64());
        let whole = drill.groups.iter().filter(|group| group.losses.is_empty()).count();
        out.result(
            json!({"ok": drill.is_ok(), "facts": facts, "messages": messages, "missing": drill.missing(), "seconds": seconds}),
            format_args!("{} came back in {seconds:.1} s, with {whole} of {} complete.", count(messages, "message"), count(drill.groups.len(), "group")),
        )?;
        if drill.groups.is_empty() {
            warn("this home has no group to compare, so the drill shows only that the kit opens; `sync` first");
        }
        if let Some(path) = report {
            std::fs::write(&path, drill.to_html()).map_err(|why| Failure::file("write", &path, why))?;
        }
        verdict(&drill)
    })
    .await
}

pub async fn backfill(cx: &mut Context, kit: &Path) -> Outcome {
    let kit = input::kit(&cx.options, kit, false)?;
    cx.synced(async |session, out| {
        let opened = session.node.backfill(&kit).await?;
        out.result(
            json!({"messages": opened}),
            format_args!("Opened {}.", count(opened, "more message")),
        )
    })
    .await
}

pub async fn check(cx: &mut Context, repair: bool, peer: Option<&str>) -> Outcome {
    let home = cx.device_home()?;
    let mut checked =
        if repair { ampoule::repair(&home).await } else { ampoule::check(&home).await }?;
    let found = std::mem::take(&mut checked.problems);
    found.iter().for_each(warn);
    let mut left = found.len();
    if repair && !found.is_empty() {
        refetch(cx, peer).await?;
        checked = ampoule::check(&home).await?;
        if !checked.problems.is_empty() {
            // Some of what follows from the logs can be rebuilt only now that they are whole again.
            ampoule::repair(&home).await?;
            checked = ampoule::check(&home).await?;
        }
        left = checked.problems.len();
    }
    let text = match (left, found.len()) {
        (0, 0) => format!("The home follows from its {}.", count(checked.entries, "entry")),
        (0, found) => format!("Repaired {}.", count(found, "problem")),
        (left, _) => format!("Found {}.", count(left, "problem")),
    };
    cx.out.result(json!({"ok": left == 0, "problems": found}), text)?;
    match (left, repair) {
        (0, _) => Ok(()),
        (_, false) => Err(Failure::new("the home is damaged; run `check --repair`")),
        (_, true) => Err(Failure::new(
            "the home is still damaged; `recover` a device into a new one, or restore a relay from its backup",
        )),
    }
}

/// Syncs, to fetch the entries that a repair has dropped. In a relay's home it does nothing: a relay has
/// nobody to ask, and its devices notice what it lacks when they next connect.
async fn refetch(cx: &mut Context, peer: Option<&str>) -> Outcome {
    let node = match Node::open(cx.device_home()?).await {
        Err(error) if error.kind() == ErrorKind::WrongHome => return Ok(()),
        node => node?,
    };
    let synced = match peer {
        Some(url) => node.sync_with(url).await.err(),
        None if cx.options.offline => None,
        None => node.sync().await.err(),
    };
    if let Some(error) = synced {
        warn(format!("a later sync fetches what was dropped: {error}"));
    }
    Ok(node.close().await?)
}

fn recovery(cx: &Context, source: SourceArgs) -> Outcome<Recovery> {
    let kit = input::kit(&cx.options, &source.kit, false)?;
    let mut recovery = Recovery::new(kit).offline(cx.options.offline).on_progress(bar::update);
    if let Some(bundle) = source.from {
        // Report a missing bundle now, before the home is made.
        std::fs::metadata(&bundle).map_err(|why| Failure::file("read", &bundle, why))?;
        recovery = recovery.from_bundle(bundle);
    }
    Ok(source.relay.into_iter().fold(recovery, Recovery::relay))
}

fn verdict(drill: &Drill) -> Outcome {
    for group in &drill.groups {
        for loss in &group.losses {
            let first = loss
                .examples
                .first()
                .map(|it| format!(" (first: {} from {} in {})", it.id, it.sender, it.channel));
            warn(format!("{} would lose {loss}{}", group.name, first.unwrap_or_default()));
        }
    }
    match &drill.damage {
        Some(damage) => Err(Failure::new(format!("{damage}; export it again"))),
        None if drill.is_ok() => Ok(()),
        None => Err(Failure::new(format!(
            "a recovery from {} would lose what is named above",
            drill.source
        ))),
    }
}
