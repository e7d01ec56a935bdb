//! The lines that stand for a timeline's items.
//!
//! Only the first line of an item starts at the left edge, so nothing that a member writes can pass for another item.

use std::time::SystemTime;

use ampoule::{ChangeKind, Content, GroupChange, Message, Status, TimelineItem, printable};
use jiff::tz::TimeZone;
use jiff::{Timestamp, ZonedDateTime};
use ratatui::style::Stylize;
use ratatui::text::Line;
use unicode_width::UnicodeWidthChar;

use super::model::Chat;

/// The most characters of one message that are shown.
const MAX_SHOWN: usize = 4000;
const GIST_LEN: usize = 60;
/// As wide as a time and the space after it, and a little more.
const INDENT: &str = "        ";

pub fn of_item(item: &TimelineItem, chat: &Chat, width: usize) -> Vec<Line<'static>> {
    let time = local(time_of(item)).strftime("%H:%M").to_string();
    match item {
        TimelineItem::Message(message) => of_message(message, &time, chat, width),
        TimelineItem::Change(change) => wrap(&format!("{time} · {}", describe(change)), width)
            .into_iter()
            .map(Stylize::dim)
            .collect(),
        _ => Vec::new(),
    }
}

/// The day of a message. A change has none, since its time is only that of its arrival.
pub fn day_of(item: &TimelineItem) -> Option<String> {
    item.message().map(|message| local(message.sent_at).strftime("%A, %-d %B %Y").to_string())
}

pub fn local(time: SystemTime) -> ZonedDateTime {
    Timestamp::try_from(time).unwrap_or_default().to_zoned_datetime(TimeZone::system())
}

/// The start of a message's first line.
pub fn gist(message: &Message) -> String {
    let body = body(message);
    let start: String = body.chars().take_while(|c| *c != '\n').take(GIST_LEN).collect();
    if start.len() < body.len() { format!("{start}…") } else { start }
}

/// Text as it may be drawn on one line.
pub fn shown(text: &str) -> String {
    printable(&text.replace('\n', "↵").replace('\t', " "))
}

fn of_message(message: &Message, time: &str, chat: &Chat, width: usize) -> Vec<Line<'static>> {
    let status = match (message.delivery, message.status) {
        (Some(delivery), Status::Read | Status::Queued | Status::Failed) => {
            format!(" ({delivery})")
        }
        (_, Status::Read) => String::new(),
        (_, status) => format!(" ({status})"),
    };
    let edited = if message.edited { " (edited)" } else { "" };
    let classical = if message.lacks_required_protection { " (not post-quantum)" } else { "" };
    let mut lines = wrap(
        &format!("{time} {}{status}{classical}{edited}: {}", message.sender, body(message)),
        width,
    );
    let mut notes = Vec::new();
    if let Some(answered) = message.reply_to {
        let mut messages = chat.items().iter().filter_map(TimelineItem::message);
        notes.push(match messages.rfind(|it| it.reference() == answered) {
            Some(answered) => format!("↳ in reply to {}: {}", answered.sender, gist(answered)),
            None => "↳ in reply to an earlier message".to_owned(),
        });
    }
    notes.extend(message.reactions.iter().map(|it| format!("{} {}", it.emoji, it.by.join(", "))));
    let receipts = chat.open.iter().flat_map(|open| &open.receipts);
    let readers: Vec<_> = receipts
        .filter(|it| it.message == message.reference())
        .map(|it| &it.identity[..])
        .collect();
    notes.extend((!readers.is_empty()).then(|| format!("read by {}", readers.join(", "))));
    lines.extend(notes.iter().map(|note| Line::from(format!("{INDENT}{}", shown(note))).dim()));
    lines
}

fn time_of(item: &TimelineItem) -> SystemTime {
    match item {
        TimelineItem::Change(change) => change.received,
        _ => item.message().map_or(SystemTime::UNIX_EPOCH, |message| message.sent_at),
    }
}

fn body(message: &Message) -> String {
    match &message.content {
        Some(Content::Text(text) | Content::Custom { fallback: text, .. }) => clipped(text),
        Some(Content::File { name, size, .. }) => {
            format!("[file {}, {size} bytes; /save saves it]", printable(name))
        }
        Some(Content::Attachment(it)) => {
            format!(
                "[attachment {}, {} bytes; /save saves it] {}",
                printable(&it.name),
                it.size,
                clipped(&it.caption)
            )
        }
        _ => format!("[{}]", message.reason.as_deref().unwrap_or("content for another app")),
    }
}

fn clipped(text: &str) -> String {
    match text.char_indices().nth(MAX_SHOWN) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.to_owned(),
    }
}

fn describe(change: &GroupChange) -> String {
    let role = |role| format!("{role:?}").to_lowercase();
    let what = match &change.kind {
        ChangeKind::Founded => "founded the group".to_owned(),
        ChangeKind::Added(member, to) => format!("added {member} as {}", role(to)),
        ChangeKind::RoleChanged(member, to) => format!("gave {member} the role {}", role(to)),
        ChangeKind::Removed(member) => format!("removed {member}"),
        ChangeKind::Left => "left".to_owned(),
        ChangeKind::Title(Some(title)) => format!("set the title “{title}”"),
        ChangeKind::Title(None) => "cleared the title".to_owned(),
        ChangeKind::Description(text) => {
            format!("set the description “{}”", text.as_deref().unwrap_or_default())
        }
        ChangeKind::Picture(_) => "changed the picture".to_owned(),
        _ => "changed the group".to_owned(),
    };
    format!("{} {what}", change.by)
}

/// Breaks text at its own line ends, and at a space or wherever else it reaches `width`.
fn wrap(text: &str, width: usize) -> Vec<Line<'static>> {
    let columns = |text: &str| text.chars().map(|c| c.width().unwrap_or(0)).sum::<usize>();
    let mut lines = Vec::new();
    for paragraph in text.split('\n') {
        let mut line = if lines.is_empty() { String::new() } else { INDENT.to_owned() };
        let mut used = line.len();
        for c in shown(paragraph).chars() {
            if used + c.width().unwrap_or(0) > width && used > INDENT.len() {
                let space = line.rfind(' ').filter(|at| *at > INDENT.len().max(line.len() / 2));
                let rest = space.map(|at| line.split_off(at + 1)).unwrap_or_default();
                lines.push(Line::from(std::mem::replace(&mut line, format!("{INDENT}{rest}"))));
                used = columns(&line);
            }
            used += c.width().unwrap_or(0);
            line.push(c);
        }
        lines.push(Line::from(line));
    }
    lines
}
