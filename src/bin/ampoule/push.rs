//! Web Push, and muting.

use ampoule::{Node, PushSubscription, printable};
use clap::Subcommand;
use serde_json::json;

use crate::message_lines::{self, Line};
use crate::output::{Failure, Outcome};
use crate::session::Context;

#[derive(Subcommand)]
pub enum PushCommand {
    /// Print the relay's public VAPID key, which a push service asks for
    Key,
    /// Have the relay wake this device at a Web Push endpoint
    Register {
        /// The subscription's URL
        endpoint: String,
        /// Its public key, in base64url
        #[arg(long, value_name = "KEY", allow_hyphen_values = true)]
        p256dh: String,
        /// Its authentication secret, in base64url
        #[arg(long, value_name = "SECRET", allow_hyphen_values = true)]
        auth: String,
    },
    /// Have the relay forget the endpoint
    Unregister,
    /// After a push: sync, and print the unread messages that no earlier `push receive` has printed
    Receive,
}

pub async fn run(cx: &mut Context, command: PushCommand) -> Outcome {
    let subscription = match command {
        _ if cx.options.offline => {
            return Err(Failure::new("`push` needs the relay; leave out `--offline`"));
        }
        PushCommand::Receive => return receive(cx).await,
        PushCommand::Key => {
            return cx
                .local(async |session, out| {
                    let key = session.node.push_key().await?;
                    out.result(json!({"key": key}), printable(&key))
                })
                .await;
        }
        PushCommand::Register { endpoint, p256dh, auth } => {
            Some(PushSubscription::new(&endpoint, &p256dh, &auth)?)
        }
        PushCommand::Unregister => None,
    };
    cx.local(async |session, out| {
        let is_registered = subscription.is_some();
        if is_registered {
            // It fails if the relay sends no pushes.
            session.node.push_key().await?;
        }
        session.node.set_push_subscription(subscription).await?;
        session.publish().await;
        let text = if is_registered {
            "The relay wakes this device there."
        } else {
            "The relay no longer wakes this device."
        };
        out.result(json!({"registered": is_registered}), text)
    })
    .await
}

pub async fn mute(cx: &mut Context, group: &str, is_muted: bool) -> Outcome {
    cx.synced(async |session, out| {
        let group = session.node.group(group).await?;
        group.set_muted(is_muted).await?;
        session.publish().await;
        let verb = if is_muted { "Muted" } else { "Unmuted" };
        out.result(
            json!({"group": group.name(), "muted": is_muted}),
            format_args!("{verb} {}.", group.name()),
        )
    })
    .await
}

async fn receive(cx: &mut Context) -> Outcome {
    for it in Node::receive_push(cx.device_home()?).await? {
        let text = match &it.message {
            Some(message) => message_lines::text(message, None),
            None => {
                format!("invited by {}", printable(it.invited_by.as_deref().unwrap_or_default()))
            }
        };
        let json = json!({
            "group": it.group.to_string(),
            "channel": it.channel.to_string(),
            "title": it.title,
            "direct": it.is_direct,
            "invited_by": it.invited_by,
            "message": it.message.as_ref().map(|message| Line::new(message, None)),
        });
        cx.out.result(json, format_args!("{}  {text}", printable(&it.title)))?;
    }
    Ok(())
}
