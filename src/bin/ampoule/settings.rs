//! `profile`, `invitations`, `receipts`, `block` and `unblock`.

use std::path::PathBuf;

use ampoule::printable;
use clap::{Args, ValueEnum};
use serde_json::json;

use crate::details::read_picture;
use crate::output::Outcome;
use crate::session::Context;

#[derive(Args)]
pub struct ProfileArgs {
    /// The name that others see beside your identity. An empty one clears it
    #[arg(long)]
    name: Option<String>,
    /// A PNG, JPEG, GIF or WebP image of at most 20 KiB
    #[arg(long, value_name = "FILE")]
    picture: Option<PathBuf>,
    /// Clear the picture
    #[arg(long, conflicts_with = "picture")]
    no_picture: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Joining {
    /// A group waits until you accept it
    Ask,
    /// You join any group that you are added to
    Accept,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Switch {
    On,
    Off,
}

pub async fn profile(cx: &mut Context, args: ProfileArgs) -> Outcome {
    let picture = args.picture.as_deref().map(read_picture).transpose()?;
    let writes = args.name.is_some() || picture.is_some() || args.no_picture;
    cx.synced_or_writing(writes, async |session, out| {
        let change = session.node.change_profile(move |profile| {
            profile.display_name = args.name.or(profile.display_name.take());
            profile.picture = picture.or(profile.picture.take()).filter(|_| !args.no_picture);
        });
        let (profile, identity) = (change.await?, session.node.identity().name.clone());
        session.publish().await;
        let text = match &profile.display_name {
            Some(name) => format!("Others see you as {identity} “{name}”."),
            None => format!("Others see you as {identity}."),
        };
        let picture = profile.picture.as_ref().map(|it| it.media_type());
        out.result(
            json!({"identity": identity, "name": profile.display_name, "picture": picture}),
            printable(&text),
        )
    })
    .await
}

/// Asking is turned on before the sync, so that the sync joins nothing unasked.
pub async fn invitations(cx: &mut Context, choice: Option<Joining>) -> Outcome {
    cx.local(async |session, out| {
        if choice == Some(Joining::Ask) {
            session.node.set_asks_before_joining(true).await?;
        }
        session.publish().await;
        if let Some(choice) = choice {
            session.node.set_asks_before_joining(choice == Joining::Ask).await?;
            session.publish().await;
        }
        let (mode, mut text) = match session.node.asks_before_joining().await? {
            true => ("ask", "A group that you are added to waits for `group accept`.".to_owned()),
            false => ("accept", "You join any group that you are added to.".to_owned()),
        };
        let mut waiting = Vec::new();
        for it in session.node.invitations().await? {
            text.push_str(&format!("\n  {}, from {}", it.name, it.by));
            waiting.push(json!({"group": it.name, "id": it.group.to_string(), "by": it.by}));
        }
        out.result(json!({"invitations": mode, "waiting": waiting}), text)
    })
    .await
}

pub async fn receipts(cx: &mut Context, choice: Option<Switch>) -> Outcome {
    cx.synced(async |session, out| {
        if let Some(choice) = choice {
            session.node.set_sends_receipts(choice == Switch::On).await?;
            session.publish().await;
        }
        let sends = session.node.sends_receipts().await?;
        let text = if sends {
            "Others see how far you have read."
        } else {
            "Nobody sees how far you have read."
        };
        out.result(json!({"receipts": sends}), text)
    })
    .await
}

/// A block comes before the sync if the directory has the name, so that the sync joins none of its groups.
pub async fn block(cx: &mut Context, identity: Option<&str>) -> Outcome {
    cx.local(async |session, out| {
        let Some(identity) = identity else {
            session.publish().await;
            let mut blocked = session.node.blocked().await?.into_iter();
            return blocked.try_for_each(|name| {
                out.result(json!({"identity": name, "blocked": true}), &name)
            });
        };
        if session.node.block(identity).await.is_err() {
            session.sync().await?;
        }
        let name = session.node.block(identity).await?;
        session.publish().await;
        out.result(json!({"identity": name, "blocked": true}), format!("Blocked {name}."))
    })
    .await
}

pub async fn unblock(cx: &mut Context, identity: &str) -> Outcome {
    cx.synced(async |session, out| {
        let (was_blocked, name) = (session.node.unblock(identity).await?, printable(identity));
        session.publish().await;
        let text = if was_blocked {
            format!("Unblocked {name}.")
        } else {
            format!("{name} was not blocked.")
        };
        out.result(json!({"identity": identity, "blocked": false}), text)
    })
    .await
}
