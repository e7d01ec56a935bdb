//! `chat`: a messenger in the terminal, on nothing but the library's public API.

mod model;
mod view;

use std::io::{self, IsTerminal};
use std::time::Duration;

use ampoule::Node;
use crossterm::event::{
    DisableBracketedPaste, EnableBracketedPaste, Event, EventStream, KeyCode, KeyEvent,
    KeyEventKind, KeyModifiers,
};
use futures_util::StreamExt;
use model::Chat;
use ratatui::DefaultTerminal;

use crate::output::{Failure, Outcome};
use crate::session::{Context, stop_signal};

/// How often the outbox is polled while it is not empty. No event tells that a message has been confirmed.
const OUTBOX_INTERVAL: Duration = Duration::from_millis(200);

/// Gives the terminal back as it was, however the messenger ends.
struct Screen(DefaultTerminal);

pub async fn run(cx: &mut Context, target: Option<String>) -> Outcome {
    if !io::stdin().is_terminal() || !io::stdout().is_terminal() {
        return Err(Failure::new(
            "`chat` needs a terminal; scripts use `send` and `read --follow`",
        ));
    }
    let node = Node::open(cx.home()?).await?;
    let outcome = converse(&node, target, !cx.options.offline).await;
    outcome.and(node.close().await.map_err(Into::into))
}

async fn converse(node: &Node, target: Option<String>, online: bool) -> Outcome {
    let (mut events, mut connectivity) = (node.events().await?, node.connectivity());
    let mut chat = Chat::load(node).await?;
    if let Some(target) = target {
        // The group may be one that this device has not heard of yet.
        if chat.open(&target).await.is_err() && online {
            let _ = node.sync().await;
        }
        chat.open(&target).await?;
    }
    if online {
        node.connect();
    }
    let (mut stop, mut screen, mut keys) =
        (std::pin::pin!(stop_signal()?), Screen::take().map_err(broken)?, EventStream::new());
    loop {
        chat.is_online = connectivity.is_online();
        screen.0.draw(|frame| view::draw(frame, &chat)).map_err(broken)?;
        tokio::select! {
            () = &mut stop => break,
            _ = connectivity.changed() => {}
            () = tokio::time::sleep(OUTBOX_INTERVAL), if !chat.unconfirmed.is_empty() => chat.refresh().await?,
            event = events.next() => chat.absorb(event?, &mut events).await?,
            input = keys.next() => match input.transpose().map_err(broken)? {
                Some(Event::Key(key)) if key.kind != KeyEventKind::Release && !press(&mut chat, key).await? => break,
                Some(Event::Paste(text)) => chat.draft.push_str(&text.replace("\r\n", "\n").replace('\r', "\n")),
                Some(_) => {}
                None => break,
            },
        }
    }
    // Before exiting, try briefly to send the messages that are still unconfirmed.
    if chat.is_online && !chat.unconfirmed.is_empty() {
        let _ = tokio::time::timeout(Duration::from_secs(3), node.sync()).await;
    }
    Ok(())
}

/// Handles a key press. Returns whether the messenger keeps running.
async fn press(chat: &mut Chat, key: KeyEvent) -> Outcome<bool> {
    match (key.code, key.modifiers.contains(KeyModifiers::CONTROL)) {
        (KeyCode::Esc, _) | (KeyCode::Char('c' | 'd'), true) => return Ok(false),
        (KeyCode::Char('u'), true) => chat.draft.clear(),
        (KeyCode::Enter, _) | (KeyCode::Char('j'), true) => chat.send().await?,
        (KeyCode::Char(c), false) => chat.draft.push(c),
        (KeyCode::Backspace, _) | (KeyCode::Char('h'), true) => drop(chat.draft.pop()),
        (KeyCode::Tab, _) => chat.step(1).await?,
        (KeyCode::BackTab, _) => chat.step(-1).await?,
        (KeyCode::Up, _) => chat.scroll(-1).await?,
        (KeyCode::Down, _) => chat.scroll(1).await?,
        (KeyCode::PageUp, _) => chat.scroll(-10).await?,
        (KeyCode::PageDown, _) => chat.scroll(10).await?,
        (KeyCode::End, _) => chat.step(0).await?,
        _ => {}
    }
    Ok(true)
}

impl Screen {
    fn take() -> io::Result<Self> {
        let screen = Self(ratatui::try_init()?);
        crossterm::execute!(io::stdout(), EnableBracketedPaste).map(|()| screen)
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        let _ = crossterm::execute!(io::stdout(), DisableBracketedPaste);
        let _ = ratatui::try_restore();
    }
}

fn broken(why: io::Error) -> Failure {
    Failure::new(format!("cannot use the terminal: {why}"))
}
