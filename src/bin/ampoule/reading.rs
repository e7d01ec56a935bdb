//! `read`: printing a channel's history.

use std::collections::HashSet;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use ampoule::{Channel, Download, Event, Message, MessageId, Page, Status};
use clap::Args;

use crate::message_lines::{self, Line};
use crate::output::{Failure, Outcome, Output, warn};
use crate::saving::{name_of, save};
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
    /// Save files and attachments in this folder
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
    is_offline: bool,
    /// How many attachments could not be saved.
    unsaved: u64,
    /// With `--follow`, a recent message may be both in history and in the events, and must be shown only once. This
    /// holds the time from which that can happen, and the messages received since then that history has shown.
    overlap: Option<(SystemTime, HashSet<(String, MessageId)>)>,
}

pub async fn read(cx: &mut Context, args: ReadArgs) -> Outcome {
    let online = !cx.options.offline;
    cx.synced(async |session, out| {
        let (group, channel) = session.target(&args.target).await?;
        let mut printer = Printer {
            out,
            args: &args,
            channel: &channel,
            is_offline: !online,
            unsaved: 0,
            overlap: None,
        };
        if !args.follow {
            printer.history().await?;
            return match printer.unsaved {
                0 => Ok(()),
                count => Err(Failure::new(format!(
                    "{} could not be saved",
                    values::count(count, "attachment")
                ))),
            };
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
                    if (of, to) == (group.id(), channel.id())
                        || channel.merged().await?.contains(&(of, to)) =>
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
        let path = match self.args.save_files.as_ref().filter(|_| name_of(message).is_some()) {
            Some(folder) => {
                let download = Download::new(message.reference()).offline(self.is_offline);
                match save(folder, self.channel, message, download).await {
                    // One attachment that cannot be had is no reason to hide the messages after it.
                    Err(Failure::Said(why)) if message.attachment().is_some() => {
                        warn(why);
                        self.unsaved += 1;
                        None
                    }
                    saved => Some(saved?.display().to_string()),
                }
            }
            None => None,
        };
        if self.out.is_json() {
            return self.out.json(Line::new(message, path));
        }
        let text = message_lines::text(message, path.as_deref());
        if self.args.ids {
            let (id, time) = (message.id, values::time(message.sent_at));
            return self.out.line(format_args!("{id} {time} {text}"));
        }
        self.out.line(text)
    }
}
