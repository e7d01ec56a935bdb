//! What each key does. Keys that are not named here edit the draft.

use ampoule::Result;
use crossterm::event::{Event, KeyCode, KeyEventKind, KeyModifiers};
use tui_input::InputRequest;
use tui_input::backend::crossterm::EventHandler;

use super::commands;
use super::model::Chat;

pub async fn handle(chat: &mut Chat, input: &Event) -> Result<()> {
    let key = match input {
        Event::Key(key) if key.kind != KeyEventKind::Release => key,
        Event::Paste(text) => {
            for c in text.replace("\r\n", "\n").replace('\r', "\n").chars() {
                chat.draft_mut().handle(InputRequest::InsertChar(c));
            }
            return Ok(());
        }
        _ => return Ok(()),
    };
    chat.remark = None;
    match (key.code, key.modifiers.contains(KeyModifiers::CONTROL)) {
        (KeyCode::Char('c' | 'd'), true) => chat.is_done = true,
        (KeyCode::Esc, _) if chat.panel.is_some() => chat.panel = None,
        (KeyCode::Esc, _) if chat.selected().is_some() => chat.move_selection(isize::MAX).await?,
        (KeyCode::Esc, _) => chat.is_done = true,
        (KeyCode::F(1), _) => chat.panel = Some(commands::help()),
        (KeyCode::Enter, _) | (KeyCode::Char('j'), true) => commands::submit(chat).await?,
        (KeyCode::Tab, _) => chat.step(1).await?,
        (KeyCode::BackTab, _) => chat.step(-1).await?,
        (KeyCode::Up, _) => chat.move_selection(-1).await?,
        (KeyCode::Down, _) => chat.move_selection(1).await?,
        (KeyCode::PageUp, _) => chat.move_selection(-10).await?,
        (KeyCode::PageDown, _) => chat.move_selection(10).await?,
        _ => {
            let is_edited =
                chat.draft_mut().handle_event(input).is_some_and(|changed| changed.value);
            let is_message = !chat.draft().is_empty() && !commands::is_command(chat.draft());
            if let Some(channel) = chat.channel().filter(|_| is_edited && is_message) {
                channel.send_typing().await?;
            }
        }
    }
    Ok(())
}
