//! `events`: printing what happens in a home.

use ampoule::{ChannelId, Event, GroupId, Message, printable};
use clap::Args;
use serde_json::{Value, json};

use crate::message_lines::{self, Line};
use crate::output::{Outcome, Output};
use crate::session::{Context, stop_signal};

#[derive(Args)]
pub struct EventsArgs {
    /// Only the events past this one, by the cursor that an earlier run has shown
    #[arg(long, value_name = "CURSOR", default_value_t = 0)]
    pub after: u64,
    /// Keep running, and show each new event as it comes
    #[arg(long)]
    pub follow: bool,
}

pub async fn run(cx: &mut Context, args: EventsArgs) -> Outcome {
    let online = !cx.options.offline;
    cx.synced(async |session, out| {
        let mut events = session.node.events_after(args.after);
        while let Some(event) = events.try_next().await? {
            show(out, events.cursor(), &event)?;
        }
        if !args.follow {
            return Ok(());
        }
        session.stay_connected(online);
        let mut stop = std::pin::pin!(stop_signal()?);
        loop {
            out.flush()?;
            let event = tokio::select! {
                () = &mut stop => return Ok(()),
                event = events.next() => event?,
            };
            show(out, events.cursor(), &event)?;
        }
    })
    .await
}

fn show(out: &mut Output, cursor: u64, event: &Event) -> Outcome {
    let (kind, mut fields, text) = match event {
        Event::Message { group, channel, message, recovered, .. } => {
            let (mut fields, text) = about(*group, *channel, message);
            fields["recovered"] = json!(recovered);
            ("message", fields, text)
        }
        Event::MessageChanged { group, channel, message, .. } => {
            let (fields, text) = about(*group, *channel, message);
            ("message-changed", fields, text)
        }
        Event::Outbox { group, channel, id, delivery, .. } => (
            "outbox",
            json!({
                "group": group.to_string(),
                "channel": channel.to_string(),
                "id": id.to_string(),
                "delivery": delivery,
            }),
            format!("{group:.12} {id} {delivery}"),
        ),
        Event::GroupChanged { group, .. } => {
            ("group-changed", json!({"group": group.to_string()}), format!("{group:.12}"))
        }
        Event::GroupForgotten { group, .. } => {
            ("group-forgotten", json!({"group": group.to_string()}), format!("{group:.12}"))
        }
        Event::GroupRenewed { group, successor, .. } => (
            "group-renewed",
            json!({"group": group.to_string(), "successor": successor.to_string()}),
            format!("{group:.12} to {successor:.12}"),
        ),
        Event::Receipt { group, channel, .. } => (
            "receipt",
            json!({"group": group.to_string(), "channel": channel.to_string()}),
            format!("{group:.12}"),
        ),
        Event::Expired { group, before, .. } => {
            let before = crate::values::time(*before);
            (
                "expired",
                json!({"group": group.to_string(), "before": before}),
                format!("{group:.12} before {before}"),
            )
        }
        Event::Invited { group, by, .. } => (
            "invited",
            json!({"group": group.to_string(), "by": by}),
            format!("{group:.12} by {by}"),
        ),
        Event::DeviceLinked { device, .. } => {
            ("device-linked", json!({"device": device}), device.clone())
        }
        Event::DeviceRemoved => ("device-removed", json!({}), String::new()),
        Event::SettingsChanged => ("settings-changed", json!({}), String::new()),
        Event::Notice(notice) => (
            if notice.kind == ampoule::NoticeKind::Removed { "removed" } else { "notice" },
            json!({
                "kind": notice.kind,
                "group": notice.group.map(|group| group.to_string()),
                "subject": notice.subject,
                "text": notice.to_string(),
            }),
            printable(&notice.to_string()),
        ),
        _ => return Ok(()),
    };
    (fields["cursor"], fields["type"]) = (json!(cursor), json!(kind));
    out.result(fields, format!("{cursor} {kind} {text}"))
}

/// The fields and the text of an event about a message.
fn about(group: GroupId, channel: ChannelId, message: &Message) -> (Value, String) {
    let line = Line::new(message, None);
    (
        json!({"group": group.to_string(), "channel": channel.to_string(), "message": line}),
        format!("{group:.12} {}", message_lines::text(message, None)),
    )
}
