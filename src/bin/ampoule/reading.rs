//! `read`.

use std::collections::HashSet;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use ampoule::{Channel, Content, Event, Message, MessageId, Page, Status, printable};
use base64::prelude::{BASE64_STANDARD, Engine};
use clap::Args;
use serde::Serialize;

use crate::output::{Outcome, Output};
use crate::saving::save;
use crate::session::{Context, stop_signal};
use crate::values;

const PAGE: usize = 4096;

#[derive(Args)]
pub struct ReadArgs {
    /// GROUP or GROUP/CHANNEL
    pub target: String,
    /// Only the last N messages
    #[arg(long, value_name = "N")]
    pub last: Option<usize>,
    /// Keep running, and show each new message as it comes
    #[arg(long)]
    pub follow: bool,
    /// Save files in this folder
    #[arg(long, value_name = "DIR")]
    pub save_files: Option<PathBuf>,
    /// Also list the messages that cannot be shown, with the reason
    #[arg(long)]
    pub all: bool,
    /// Start each message with its id and its time
    #[arg(long)]
    pub ids: bool,
}

struct Printer<'a> {
    out: &'a mut Output,
    args: &'a ReadArgs,
    channel: &'a Channel,
    /// With `--follow`, a recent message may be both in history and in the events, and must be shown only once. This
    /// holds the time from which that can happen, and the messages received since then that history has shown.
    overlap: Option<(SystemTime, HashSet<(String, MessageId)>)>,
}

#[derive(Serialize)]
struct Line<'a> {
    id: String,
    sender: &'a str,
    status: String,
    text: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    file: Option<SavedFile<'a>>,
    sender_id: String,
    sent_at: String,
    reply_to: Option<String>,
    edited: bool,
    reactions: Vec<ReactionLine<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    bytes: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    media_type: Option<&'a str>,
}

#[derive(Serialize)]
struct ReactionLine<'a> {
    emoji: &'a str,
    by: &'a [String],
}

#[derive(Serialize)]
struct SavedFile<'a> {
    name: &'a str,
    size: u64,
    path: Option<String>,
}

pub async fn read(cx: &mut Context, args: ReadArgs) -> Outcome {
    let online = !cx.options.offline;
    cx.synced(async |session, out| {
        let (group, channel) = session.target(&args.target).await?;
        let mut printer = Printer { out, args: &args, channel: &channel, overlap: None };
        if !args.follow {
            return printer.history().await;
        }
        session.show_notices().await?;
        printer.overlap = Some((SystemTime::now() - Duration::from_secs(2), HashSet::new()));
        let mut events = session.node.events().await?;
        printer.history().await?;
        session.stay_connected(online);
        let mut stop = std::pin::pin!(stop_signal()?);
        loop {
            printer.out.flush()?;
            let event = tokio::select! {
                () = &mut stop => return Ok(()),
                event = events.next() => event?,
            };
            match event {
                Event::Message { group: of, channel: to, message, .. }
                    if (of, to) == (group.id(), channel.id()) =>
                {
                    printer.follow(&message).await?;
                }
                Event::Notice(_) => session.show_notices().await?,
                _ => {}
            }
        }
    })
    .await
}

impl Printer<'_> {
    async fn history(&mut self) -> Outcome {
        let (channel, all) = (self.channel, self.args.all);
        let (mut page, mut left) = (Page::first(PAGE), self.args.last.unwrap_or(usize::MAX));
        if let Some(last) = self.args.last {
            // Finds the message just before the first to show, so that only a page is ever in memory.
            let (mut back, mut wanted) =
                (Page::last(PAGE.min(last.saturating_add(1))), last.saturating_add(1));
            loop {
                let messages = channel.history(back.with_unreadable(all)).await?;
                let Some(first) = messages.first().map(|first| first.position.clone()) else {
                    break;
                };
                wanted -= messages.len();
                if wanted == 0 {
                    page = Page::after(first, PAGE);
                    break;
                }
                back = Page::before(first, PAGE.min(wanted));
            }
            left = if self.args.follow { usize::MAX } else { last };
        }
        loop {
            let messages = channel.history(page.with_unreadable(all)).await?;
            for message in messages.iter().take(left) {
                self.show(message).await?;
                if let Some((since, shown)) = &mut self.overlap
                    && message.content.is_some()
                    && message.received >= *since
                {
                    shown.insert((message.sender.clone(), message.id));
                }
            }
            left = left.saturating_sub(messages.len());
            match messages.last() {
                Some(last) if left > 0 => page = Page::after(last.position.clone(), PAGE),
                _ => return Ok(()),
            }
        }
    }

    async fn follow(&mut self, message: &Message) -> Outcome {
        let shown =
            |(_, shown): &mut (_, HashSet<_>)| shown.remove(&(message.sender.clone(), message.id));
        match message.status {
            Status::Read if self.overlap.as_mut().is_some_and(shown) => Ok(()),
            Status::Read => self.show(message).await,
            _ if self.args.all => self.show(message).await,
            _ => Ok(()),
        }
    }

    async fn show(&mut self, message: &Message) -> Outcome {
        let file = match &message.content {
            Some(Content::File { name, size, .. }) => {
                let path = match &self.args.save_files {
                    Some(folder) => {
                        Some(save(folder, name, self.channel, message).await?.display().to_string())
                    }
                    None => None,
                };
                Some(SavedFile { name, size: *size, path })
            }
            _ => None,
        };
        let (sender, reason) = (message.sender.as_str(), message.reason.as_deref());
        if self.out.is_json() {
            return self.out.json(Line::new(message, file));
        }
        let body = match (&message.content, file) {
            (_, Some(SavedFile { name, size, path })) => {
                let saved = path.map(|path| format!(", saved as {path}")).unwrap_or_default();
                printable(&format!("[file {name}, {size} bytes{saved}]"))
            }
            // Further lines are indented, so that none can pass for another sender's message.
            (Some(Content::Text(text) | Content::Custom { fallback: text, .. }), _) => {
                text.lines().map(printable).collect::<Vec<_>>().join("\n    ")
            }
            (Some(Content::Bytes(data)), _) => format!("[{} bytes for an app]", data.len()),
            _ => format!("[{}]", reason.unwrap_or("content that this release cannot show")),
        };
        // What the sender has not written stands before the colon, where no text can imitate it.
        let status = (message.status != Status::Read).then(|| message.status.to_string());
        let notes: Vec<_> = status.into_iter().chain(values::remarks(message)).collect();
        let notes =
            if notes.is_empty() { String::new() } else { format!(" ({})", notes.join("; ")) };
        if self.args.ids {
            let (id, time) = (message.id, values::time(message.sent_at));
            return self.out.line(format_args!("{id} {time} {sender}{notes}: {body}"));
        }
        self.out.line(format_args!("{sender}{notes}: {body}"))
    }
}

impl<'a> Line<'a> {
    fn new(message: &'a Message, file: Option<SavedFile<'a>>) -> Self {
        let (text, bytes, media_type) = match &message.content {
            Some(Content::Bytes(data)) => (None, Some(data), None),
            Some(Content::Custom { media_type, data, fallback, .. }) => {
                (Some(&fallback[..]), Some(data), Some(&media_type[..]))
            }
            _ => (message.text(), None, None),
        };
        Self {
            id: message.id.to_string(),
            sender: &message.sender,
            status: message.status.to_string(),
            text,
            reason: message.reason.as_deref(),
            file,
            sender_id: message.sender_id.to_string(),
            sent_at: values::time(message.sent_at),
            reply_to: message.reply_to.map(|answered| answered.id.to_string()),
            edited: message.edited,
            reactions: message
                .reactions
                .iter()
                .map(|it| ReactionLine { emoji: &it.emoji, by: &it.by })
                .collect(),
            bytes: bytes.map(|data| BASE64_STANDARD.encode(data)),
            media_type,
        }
    }
}
