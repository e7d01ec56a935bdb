//! `conversations`, `mark-read`, `dm` and `search`.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use ampoule::{Conversation, printable};
use serde::Serialize;
use serde_json::json;

use crate::message_lines::{self, Line};
use crate::output::Outcome;
use crate::session::Context;
use crate::values;

/// The most characters of the last message that a list of conversations shows.
const PREVIEW_LEN: usize = 60;

#[derive(Serialize)]
struct HitLine<'a> {
    group: &'a str,
    channel: &'a str,
    #[serde(flatten)]
    message: Line<'a>,
}

pub async fn list(cx: &mut Context) -> Outcome {
    cx.synced(async |session, out| {
        for conversation in session.node.conversations(usize::MAX).await? {
            let Conversation {
                id,
                name,
                title,
                direct,
                invited_by,
                seated,
                unread,
                last_at,
                muted,
                ..
            } = &conversation;
            let (id, last_at) = (id.to_string(), values::time(*last_at));
            let count = if *unread > 0 { format!(" ({unread} unread)") } else { String::new() };
            let state = match invited_by {
                Some(by) => format!(" (invited by {by})"),
                None if *seated && *muted => " (muted)".to_owned(),
                None if *seated => String::new(),
                None => " (no longer a member)".to_owned(),
            };
            let heading = if title == name { name.clone() } else { format!("{title} [{name}]") };
            out.result(
                json!({
                    "group": name, "id": id, "title": title, "direct": direct.is_some(),
                    "invited": invited_by.is_some(), "invited_by": invited_by, "seated": seated,
                    "unread": unread, "last_at": last_at, "muted": muted,
                }),
                format!(
                    "{last_at} {}{state}{count}{}",
                    printable(&heading),
                    preview(&conversation)
                ),
            )?;
        }
        Ok(())
    })
    .await
}

/// It marks what this device has, and syncs only afterwards. Otherwise it would mark messages that nobody has seen.
pub async fn mark_read(cx: &mut Context, target: &str) -> Outcome {
    cx.local(async |session, out| {
        if session.target(target).await.is_err() {
            session.sync().await?;
        }
        let (group, channel) = session.target(target).await?;
        if target.contains('/') {
            channel.mark_read().await?
        } else {
            group.mark_read().await?
        }
        session.publish().await;
        out.result(json!({"group": group.name()}), "Marked as read.")
    })
    .await
}

pub async fn direct(cx: &mut Context, identity: &str) -> Outcome {
    cx.writing(async |session, out| {
        let invitations = session.node.invitations().await?;
        let from = |by: &str| by.eq_ignore_ascii_case(identity.trim());
        if let Some(invitation) = invitations.iter().find(|it| it.direct && from(&it.by)) {
            session.node.accept(&invitation.group.to_string()).await?;
            session.sync().await?;
        }
        let group = session.node.direct(identity).await?;
        session.publish().await;
        let text = format!("Your conversation with {} is {}.", printable(identity), group.name());
        out.result(json!({"id": group.id().to_string(), "group": group.name()}), text)
    })
    .await
}

pub async fn search(cx: &mut Context, text: &str, within: Option<&str>) -> Outcome {
    cx.synced(async |session, out| {
        let mut search = match within {
            Some(target) if target.contains('/') => {
                session.target(target).await?.1.search(text).await?
            }
            Some(group) => session.node.group(group).await?.search(text).await?,
            None => session.node.search(text).await?,
        };
        let mut channels = HashMap::new();
        while let Some(hit) = search.next().await? {
            let channel = match channels.entry((hit.group, hit.channel)) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(new) => {
                    new.insert(session.node.channel(hit.group, hit.channel).await?)
                }
            };
            let (group, channel) = (channel.group().name(), channel.name());
            if out.is_json() {
                out.json(HitLine { group, channel, message: Line::new(&hit.message, None) })?;
            } else {
                let place = printable(&format!("{group}/{channel}"));
                let (time, line) =
                    (values::time(hit.message.sent_at), message_lines::text(&hit.message, None));
                out.line(format_args!("{time} {place} {line}"))?;
            }
        }
        Ok(())
    })
    .await
}

/// The start of a conversation's last message, to follow its name.
fn preview(conversation: &Conversation) -> String {
    let Some(message) = &conversation.last_message else { return String::new() };
    let body = message_lines::body(message, None);
    let start: String = body.chars().take_while(|it| *it != '\n').take(PREVIEW_LEN).collect();
    let more = if start.len() < body.len() { "…" } else { "" };
    format!(" · {}: {start}{more}", message.sender)
}
