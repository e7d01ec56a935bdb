//! Drawing the messenger.

use ampoule::Conversation;
use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Style, Stylize};
use ratatui::text::Line;
use ratatui::widgets::{Block, List, ListState, Paragraph};
use unicode_width::UnicodeWidthStr;

use super::lines::{self, shown};
use super::model::Chat;

const HINT: &str = "Tab conversations · ↑↓ select · /reply /react /edit /delete · F1 help";

pub fn draw(frame: &mut Frame<'_>, chat: &Chat) {
    let rows = [Constraint::Fill(1), Constraint::Length(3), Constraint::Length(1)];
    let [top, draft, status] = Layout::vertical(rows).areas(frame.area());
    let [side, main] = Layout::horizontal([Constraint::Max(26), Constraint::Fill(1)]).areas(top);
    let [list, members] = Layout::vertical([Constraint::Fill(3), Constraint::Fill(2)]).areas(side);
    draw_list(frame, list, chat);
    draw_members(frame, members, chat);
    draw_main(frame, main, chat);
    draw_draft(frame, draft, chat);
    let connection = if chat.is_online { "online" } else { "offline" };
    let line = match &chat.remark {
        Some(remark) => Line::from(shown(remark)).bold(),
        None => Line::from(format!("{} · {connection} · {HINT}", shown(&chat.identity))).dim(),
    };
    frame.render_widget(line, status);
}

fn draw_list(frame: &mut Frame<'_>, area: Rect, chat: &Chat) {
    // The count comes first, so that a long title cannot push it out of view.
    let entry = |indent: &str, title: &str, unread: u64| match unread {
        0 => Line::from(format!("{indent}{}", shown(title))),
        _ => Line::from(format!("{indent}({unread}) {}", shown(title))).bold(),
    };
    let (open, mut entries, mut state) =
        (chat.conversation().map(|it| it.id), Vec::new(), ListState::default());
    for conversation in chat.list.items() {
        if open == Some(conversation.id) {
            state.select(Some(entries.len()));
        }
        let mark = if conversation.invited_by.is_some() { "? " } else { "" };
        entries.push(entry(mark, &title(conversation), conversation.unread));
        let channels =
            chat.open.iter().flat_map(|it| &it.channels).filter(|_| open == Some(conversation.id));
        for (channel, unread) in channels {
            if chat.place().is_some_and(|(_, open)| open == channel.id()) {
                state.select(Some(entries.len()));
            }
            entries.push(entry("  ", &format!("/{}", channel.name()), *unread));
        }
    }
    let list = List::new(entries).block(Block::bordered().title("conversations"));
    frame.render_stateful_widget(list.highlight_style(Style::new().reversed()), area, &mut state);
}

fn draw_members(frame: &mut Frame<'_>, area: Rect, chat: &Chat) {
    let members =
        chat.open.iter().flat_map(|open| &open.members).map(|(member, name)| match name {
            Some(name) => shown(&format!("{member} “{name}”")),
            None => shown(member),
        });
    frame.render_widget(
        List::new(members.take(area.height.into())).block(Block::bordered().title("members")),
        area,
    );
}

fn draw_main(frame: &mut Frame<'_>, area: Rect, chat: &Chat) {
    let text = |lines: &[String]| lines.iter().map(|line| Line::from(shown(line))).collect();
    let (heading, lines) = match (&chat.panel, chat.conversation()) {
        (Some(panel), _) => (panel.title.clone(), text(&panel.lines)),
        (None, Some(conversation @ Conversation { invited_by: Some(by), .. })) => (
            title(conversation),
            text(&[format!("{by} has invited you. Type /accept or /decline.")]),
        ),
        (None, Some(conversation)) => {
            let channel = chat.channel().map(|it| it.name()).filter(|name| *name != "general");
            let heading =
                title(conversation) + &channel.map(|name| format!("/{name}")).unwrap_or_default();
            (heading, timeline(chat, Block::bordered().inner(area)))
        }
        (None, None) if chat.is_joining() => (String::new(), text(&["Joining…".to_owned()])),
        (None, None) => {
            (String::new(), text(&["Start with /dm IDENTITY or /new NAME.".to_owned()]))
        }
    };
    let mut block = Block::bordered().title(shown(&heading));
    if !chat.typists.is_empty() {
        let typists: Vec<_> = chat.typists.keys().map(String::as_str).collect();
        block = block.title_bottom(shown(&format!("typing: {}", typists.join(", "))));
    }
    frame.render_widget(Paragraph::new(lines).block(block), area);
}

/// The lines that fit in `area`, with the selected item in the middle, or else the last item at the bottom.
fn timeline(chat: &Chat, area: Rect) -> Vec<Line<'static>> {
    let (items, selected, height) = (chat.items(), chat.selected(), usize::from(area.height));
    let lines_of = |at: usize| {
        let mut lines = lines::of_item(&items[at], chat, area.width.into());
        if selected == Some(at) {
            lines = lines.into_iter().map(Stylize::reversed).collect();
        }
        let earlier = items[..at].iter().rev().find_map(lines::day_of);
        if let Some(day) = lines::day_of(&items[at]).filter(|day| Some(day) != earlier.as_ref()) {
            lines.insert(0, Line::from(format!("── {day} ──")).dim());
        }
        lines
    };
    let start = selected.unwrap_or(items.len());
    let after: Vec<_> = (start..items.len()).flat_map(lines_of).take(height).collect();
    let room = height - after.len().min(height.div_ceil(2));
    let mut lines: Vec<_> =
        (0..start).rev().flat_map(|at| lines_of(at).into_iter().rev()).take(room).collect();
    lines.reverse();
    lines.extend(after);
    lines
}

fn draw_draft(frame: &mut Frame<'_>, area: Rect, chat: &Chat) {
    let (draft, inner) = (chat.draft(), Block::bordered().inner(area));
    let cursor = chat.drafts.get(&chat.place()).map_or(0, |input| input.cursor());
    let (before, after) =
        draft.split_at(draft.char_indices().nth(cursor).map_or(draft.len(), |(at, _)| at));
    let width = usize::from(inner.width);
    let mut before: String =
        shown(before).chars().rev().take(width).collect::<Vec<_>>().into_iter().rev().collect();
    while before.width() >= width && !before.is_empty() {
        before.remove(0);
    }
    let column = inner.x.saturating_add(u16::try_from(before.width()).unwrap_or(0));
    frame.render_widget(Paragraph::new(before + &shown(after)).block(Block::bordered()), area);
    frame.set_cursor_position((column, inner.y));
}

/// A group starts with `#`, which no identity does, so that its title cannot pass for a direct conversation.
fn title(conversation: &Conversation) -> String {
    let mark = if conversation.direct.is_some() { "" } else { "#" };
    format!("{mark}{}", conversation.title)
}
