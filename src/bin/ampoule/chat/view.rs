//! Drawing the messenger. It uses no colour, and all that others wrote goes through `printable`.

use ampoule::{Content, Message, Status, printable};
use ratatui::Frame;
use ratatui::layout::Constraint::{Fill, Length};
use ratatui::layout::{Layout, Rect};
use ratatui::style::{Style, Stylize};
use ratatui::text::{Line, Span};
use ratatui::widgets::{Block, List, ListState, Paragraph};
use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

use super::model::{Chat, key};

const HELP: &str = "Tab channel · PgUp history · Esc quit";

/// Only a message's first line starts at the margin, so that none can pass for another sender's.
const INDENT: &str = "    ";

/// The most characters of one message that are shown. `read` shows all.
const MAX_SHOWN: usize = 4000;

pub fn draw(frame: &mut Frame<'_>, chat: &Chat) {
    let [body, draft, status] =
        Layout::vertical([Fill(1), Length(3), Length(1)]).areas(frame.area());
    let side = Length(if body.width < 60 { 0 } else { (body.width / 5).min(28) });
    let [channels, messages, members] = Layout::horizontal([side, Fill(1), side]).areas(body);

    let names = chat.channels.iter().map(|channel| {
        let mark = if chat.unread.contains(&key(channel)) { "*" } else { "" };
        format!("{mark}{}", title(channel))
    });
    let list = List::new(names)
        .block(Block::bordered().title("Groups"))
        .highlight_style(Style::new().reversed());
    frame.render_stateful_widget(
        list,
        channels,
        &mut ListState::default().with_selected(Some(chat.current)),
    );
    let people = chat
        .members
        .iter()
        .take(body.height.into())
        .map(|it| printable(&format!("{} ({})", it.identity, it.role)));
    frame.render_widget(
        List::new(people)
            .block(Block::bordered().title(format!("Members: {}", chat.members.len()))),
        members,
    );
    draw_messages(frame, messages, chat);

    let room = usize::from(draft.width.saturating_sub(3));
    let tail =
        &chat.draft[chat.draft.floor_char_boundary(chat.draft.len().saturating_sub(4 * room))..];
    let mut typed = shown(tail);
    while typed.width() > room {
        typed.remove(0);
    }
    frame.set_cursor_position((draft.x + 1 + typed.width() as u16, draft.y + 1));
    frame.render_widget(Paragraph::new(typed).block(Block::bordered()), draft);
    let state = if chat.is_online { "online" } else { "offline" };
    let line =
        format!(" {} · {state} · {}", chat.identity(), chat.notice.as_deref().unwrap_or(HELP));
    frame.render_widget(Paragraph::new(printable(&line)).reversed(), status);
}

fn draw_messages(frame: &mut Frame<'_>, area: Rect, chat: &Chat) {
    let more = if chat.below.is_some() { "End: newest" } else { "" };
    let block =
        Block::bordered().title(chat.channel().map(title).unwrap_or_default()).title_bottom(more);
    let (inner, mut lines) = (block.inner(area), Vec::new());
    for message in chat.messages.iter().rev() {
        if lines.len() < inner.height.into() {
            lines.extend(wrapped(message, chat, inner.width.into()).into_iter().rev());
        }
    }
    lines.truncate(inner.height.into());
    lines.reverse();
    if chat.channels.is_empty() {
        lines.extend(
            ["No group yet. Ask to be added, or run", "`ampoule group create NAME`."]
                .map(Line::from),
        );
    }
    frame.render_widget(Paragraph::new(lines).block(block), area);
}

fn wrapped(message: &Message, chat: &Chat, width: usize) -> Vec<Line<'static>> {
    let status = match message.status {
        Status::Read if message.sender != chat.identity() => String::new(),
        Status::Read if chat.unconfirmed.contains(&message.id) => " (sending)".to_owned(),
        Status::Read => " (sent)".to_owned(),
        status => format!(" ({status})"),
    };
    let body = match &message.content {
        Some(Content::Text(text) | Content::Custom { fallback: text, .. }) => {
            match text.char_indices().nth(MAX_SHOWN) {
                Some((end, _)) => format!("{}…", &text[..end]),
                None => text.clone(),
            }
        }
        Some(Content::File { name, size, .. }) => {
            format!("[file {}, {size} bytes; `read --save-files` saves it]", printable(name))
        }
        _ => format!("[{}]", message.reason.as_deref().unwrap_or("content for another app")),
    };
    let remarks: String = crate::values::remarks(message).map(|it| format!(" ({it})")).collect();
    let head = format!("{}{status}{remarks}: ", printable(&message.sender));
    let (mut used, mut lines) = (head.width(), vec![Line::from(Span::from(head).bold())]);
    for (number, text) in body.lines().map(shown).enumerate() {
        let mut is_new = number > 0;
        for word in
            text.split_inclusive(' ').flat_map(|word| cut(word, width.saturating_sub(INDENT.len())))
        {
            if std::mem::take(&mut is_new) || used + word.trim_end().width() > width {
                lines.push(Line::from(INDENT));
                used = INDENT.len();
            }
            used += word.width();
            lines.last_mut().into_iter().for_each(|line| line.push_span(word.to_owned()));
        }
    }
    lines
}

/// A word, in parts of at most `width` columns.
fn cut(mut word: &str, width: usize) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        let mut used = 0;
        let over = word.char_indices().find(|(at, c)| {
            used += c.width().unwrap_or(0);
            *at > 0 && used > width
        });
        let part;
        (part, word) = word.split_at(over.map_or(word.len(), |(at, _)| at));
        Some(part).filter(|part| !part.is_empty())
    })
}

fn shown(text: &str) -> String {
    printable(text).replace('\t', " ")
}

fn title(channel: &ampoule::Channel) -> String {
    match channel.name() {
        "general" => printable(channel.group().name()),
        name => printable(&format!("{}/{name}", channel.group().name())),
    }
}
