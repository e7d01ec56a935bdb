//! What an operator does against the loss of a relay: backups, their drill, promoting a mirror, and announcing a move.

use std::path::Path;

use ampoule::RelayHome;
use serde_json::json;

use crate::output::{Failure, Outcome, warn};
use crate::session::Context;
use crate::values::count;

pub async fn back_up(cx: &mut Context, folder: &Path) -> Outcome {
    RelayHome::at(cx.home()?)?.back_up(folder).await?;
    let folder = folder.display().to_string();
    cx.out.result(
        json!({"folder": folder}),
        format_args!("Copied the home, with its private keys, to {folder}."),
    )
}

pub async fn drill(cx: &mut Context, folder: &Path) -> Outcome {
    let home = RelayHome::at(cx.home()?)?;
    if !home.exists().await? {
        return Err(Failure::new(
            "a drill compares the backup with a relay, and this home has none; to check the backup alone, run \
             `check` with it as the home",
        ));
    }
    let drill = home.drill(folder).await?;
    drill.problems.iter().for_each(warn);
    let mut text = format!(
        "Restored, it would lack {} and {}, which devices supply, and {}, which only a bundle does.",
        count(drill.groups, "group"),
        count(drill.entries, "entry"),
        count(drill.attachments, "attachment")
    );
    for (people, what) in [
        (&drill.unknown_people, "It does not know"),
        (&drill.outdated_people, "It has an earlier state or key of"),
    ] {
        if !people.is_empty() {
            text += &format!("\n{what} {}, until a device tells it.", people.join(", "));
        }
    }
    let json = json!({
        "ok": drill.problems.is_empty(),
        "problems": drill.problems,
        "unknown_people": drill.unknown_people,
        "outdated_people": drill.outdated_people,
        "groups": drill.groups,
        "entries": drill.entries,
        "attachments": drill.attachments,
    });
    cx.out.result(json, text)?;
    if drill.problems.is_empty() {
        Ok(())
    } else {
        Err(Failure::new("the backup is damaged; make a new one"))
    }
}

pub async fn promote(cx: &mut Context, backup: &Path) -> Outcome {
    RelayHome::at(cx.home()?)?.promote(backup).await?;
    cx.out.result(
        json!({"promoted": true}),
        "This home is the organisation's relay now. Start it with `relay`.",
    )
}

pub async fn announce(cx: &mut Context, urls: &[String], chain: Option<&Path>) -> Outcome {
    let urls = RelayHome::at(cx.home()?)?.announce(urls, chain).await?;
    let text = format!(
        "Announced {}. A device that has synced follows once its old way fails.",
        urls.join(", ")
    );
    cx.out.result(json!({"urls": urls}), text)
}
