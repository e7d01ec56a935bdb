//! `edit`, `delete`, `react` and `cancel`.

use std::collections::HashSet;

use ampoule::{Channel, Group, Message};
use clap::Args;
use serde_json::json;

use crate::output::{Outcome, warn};
use crate::sending;
use crate::session::Context;

/// The most members that a warning names.
const MAX_NAMED: usize = 5;

#[derive(Args)]
pub struct MessageArgs {
    /// GROUP or GROUP/CHANNEL
    pub target: String,
    /// The message's id, or the start of it, as `read --ids` shows
    pub id: String,
}

pub async fn edit(cx: &mut Context, args: MessageArgs, text: &str) -> Outcome {
    let text = sending::text(text, None)?;
    change(cx, args, "Edited", async |channel, message| {
        channel.edit(message.reference(), text).await
    })
    .await
}

pub async fn delete(cx: &mut Context, args: MessageArgs) -> Outcome {
    change(cx, args, "Deleted", async |channel, message| channel.delete(message.reference()).await)
        .await
}

pub async fn react(cx: &mut Context, args: MessageArgs, emoji: &str, remove: bool) -> Outcome {
    let done = if remove { "Took the reaction back" } else { "Reacted" };
    change(cx, args, done, async |channel, message| match remove {
        true => channel.remove_reaction(message.reference(), emoji).await,
        false => channel.react(message.reference(), emoji).await,
    })
    .await
}

/// It does not sync, since that would send the message.
pub async fn cancel(cx: &mut Context, args: MessageArgs) -> Outcome {
    cx.options.offline = true;
    cx.synced(async |session, out| {
        let (_, channel) = session.target(&args.target).await?;
        let id = channel.find_message(&args.id).await?.id;
        channel.cancel(id).await?;
        out.result(json!({"id": id.to_string()}), "Cancelled.")
    })
    .await
}

/// Says what follows from it if members have devices of the first release.
pub async fn warn_of_outdated(group: &Group, consequence: &str) {
    let members = group.outdated_members().await.unwrap_or_default();
    let mut names = members[..members.len().min(MAX_NAMED)].join(", ");
    if members.len() > MAX_NAMED {
        names += &format!(" and {} more", members.len() - MAX_NAMED);
    }
    if !members.is_empty() {
        warn(format_args!(
            "a device of {names} is not known to run a newer release, so {consequence}"
        ));
    }
}

async fn change(
    cx: &mut Context,
    args: MessageArgs,
    done: &str,
    work: impl AsyncFnOnce(&Channel, &Message) -> ampoule::Result<()>,
) -> Outcome {
    cx.writing(async |session, out| {
        let (group, channel) = session.target(&args.target).await?;
        let message = channel.find_message(&args.id).await?;
        let earlier: HashSet<_> = group.outbox().await?.into_iter().collect();
        work(&channel, &message).await?;
        warn_of_outdated(&group, "it may not show this").await;
        session.publish().await;
        let is_queued =
            group.outbox().await.map_or(true, |ids| ids.iter().any(|id| !earlier.contains(id)));
        let text = if is_queued {
            format!("{done}; queued for a later sync.")
        } else {
            format!("{done}.")
        };
        out.result(json!({"id": message.id.to_string(), "queued": is_queued}), text)
    })
    .await
}
