//! `read`.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use ampoule::{Channel, Content, Event, Message, MessageId, Page, Status, printable};
use serde::Serialize;

use crate::args::ReadArgs;
use crate::output::{Failure, Outcome, Output, warn};
use crate::session::{Context, stop_signal};

const PAGE: usize = 4096;

/// The longest name that a saved file gets before any suffix, in bytes.
const MAX_FILE_NAME_LEN: usize = 200;

struct Printer<'a> {
    out: &'a mut Output,
    args: &'a ReadArgs,
    /// When following: from when on a message in history may also come as an event, and those that
    /// were shown there and may.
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
}

#[derive(Serialize)]
struct SavedFile<'a> {
    name: &'a str,
    size: usize,
    path: Option<String>,
}

pub async fn read(cx: &mut Context, args: ReadArgs) -> Outcome {
    let online = !cx.options.offline;
    cx.synced(async |session, out| {
        let (group, channel) = session.target(&args.target).await?;
        let mut printer = Printer { out, args: &args, overlap: None };
        if !args.follow {
            return printer.history(&channel).await;
        }
        session.show_notices().await?;
        printer.overlap = Some((SystemTime::now() - Duration::from_secs(2), HashSet::new()));
        let mut events = session.node.events().await?;
        printer.history(&channel).await?;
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
                    printer.follow(&message)?;
                }
                Event::Notice(_) => session.show_notices().await?,
                Event::Missed => {
                    warn("some messages came too fast to be shown; `read` has them all")
                }
                _ => {}
            }
        }
    })
    .await
}

impl Printer<'_> {
    async fn history(&mut self, channel: &Channel) -> Outcome {
        let all = self.args.all;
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
                self.show(message)?;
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

    fn follow(&mut self, message: &Message) -> Outcome {
        let shown =
            |(_, shown): &mut (_, HashSet<_>)| shown.remove(&(message.sender.clone(), message.id));
        match message.status {
            Status::Read if self.overlap.as_mut().is_some_and(shown) => Ok(()),
            Status::Read => self.show(message),
            _ if self.args.all => self.show(message),
            _ => Ok(()),
        }
    }

    fn show(&mut self, message: &Message) -> Outcome {
        let file = match &message.content {
            Some(Content::File { name, data }) => {
                let path = self.args.save_files.as_deref().map(|folder| save(folder, name, data));
                let path = path.transpose()?.map(|path| path.display().to_string());
                Some(SavedFile { name, size: data.len(), path })
            }
            _ => None,
        };
        let (sender, reason) = (message.sender.as_str(), message.reason.as_deref());
        if self.out.is_json() {
            let (id, status) = (message.id.to_string(), message.status.to_string());
            return self.out.json(Line { id, sender, status, text: message.text(), reason, file });
        }
        let body = match (&message.content, file) {
            (_, Some(SavedFile { name, size, path })) => {
                let saved = path.map(|path| format!(", saved as {path}")).unwrap_or_default();
                printable(&format!("[file {name}, {size} bytes{saved}]"))
            }
            // Further lines are indented, so that none can pass for another sender's message.
            (Some(Content::Text(text)), _) => {
                text.lines().map(printable).collect::<Vec<_>>().join("\n    ")
            }
            (Some(Content::Bytes(data)), _) => format!("[{} bytes for an app]", data.len()),
            _ => format!("[{}]", reason.unwrap_or("content that this release cannot show")),
        };
        match message.status {
            Status::Read => self.out.line(format_args!("{sender}: {body}")),
            status => self.out.line(format_args!("{sender} ({status}): {body}")),
        }
    }
}

/// Saves a file under its sender's name for it, made harmless. Nothing is overwritten, and a file that
/// is there already is not saved twice.
fn save(folder: &Path, name: &str, data: &[u8]) -> Outcome<PathBuf> {
    let last = name.rsplit(['/', '\\']).next().unwrap_or_default();
    let tame = |c: char| if c.is_alphanumeric() || " .,_-+=@()".contains(c) { c } else { '_' };
    let name: String = last.chars().map(tame).collect();
    let name = name.trim_start_matches(['.', '-', ' ']).trim_end_matches(['.', ' ']);
    let name = &name[..name.floor_char_boundary(MAX_FILE_NAME_LEN)];
    let name = if name.is_empty() { "file" } else { name };
    let (stem, extension) = name.split_at(name.find('.').unwrap_or(name.len()));

    fs::create_dir_all(folder).map_err(|why| Failure::file("make the folder", folder, why))?;
    let hash = blake3::hash(data).to_hex();
    let mut path = folder.join(name);
    for suffix in [&hash[..8], &hash[..32], ""] {
        match File::create_new(&path) {
            Ok(mut file) => {
                let written = file.write_all(data).inspect_err(|_| drop(fs::remove_file(&path)));
                return written
                    .map(|()| path.clone())
                    .map_err(|why| Failure::file("write", &path, why));
            }
            Err(why) if why.kind() != io::ErrorKind::AlreadyExists => {
                return Err(Failure::file("write", &path, why));
            }
            Err(_) if holds(&path, data) => return Ok(path),
            Err(_) => path = folder.join(format!("{stem}-{suffix}{extension}")),
        }
    }
    Err(Failure::file("save a file in", folder, "its names are taken; give another folder"))
}

fn holds(path: &Path, data: &[u8]) -> bool {
    path.symlink_metadata().is_ok_and(|it| it.is_file() && it.len() == data.len() as u64)
        && fs::read(path).is_ok_and(|held| held == data)
}
