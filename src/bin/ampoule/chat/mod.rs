//! `chat`: a messenger in the terminal, on nothing but the library's public API.

mod commands;
mod keys;
mod lines;
mod model;
mod view;

use std::io::{self, IsTerminal};
use std::time::Duration;

use ampoule::Node;
use crossterm::event::{DisableBracketedPaste, EnableBracketedPaste, EventStream};
use futures_util::StreamExt;
use model::Chat;
use ratatui::DefaultTerminal;

use crate::output::{Failure, Outcome, warn};
use crate::session::{Context, stop_signal};

/// How often to look whether someone has stopped typing.
const TYPING_REFRESH: Duration = Duration::from_secs(1);

/// Gives the terminal back as it was, however the messenger ends.
struct Screen(DefaultTerminal);

pub async fn run(cx: &mut Context, target: Option<String>) -> Outcome {
    if !io::stdin().is_terminal() || !io::stdout().is_terminal() {
        return Err(Failure::new(
            "`chat` needs a terminal; scripts use `send` and `read --follow`",
        ));
    }
    let node = Node::open(cx.device_home()?).await?;
    let outcome = converse(&node, target, !cx.options.offline).await;
    outcome.and(node.close().await.map_err(Into::into))
}

async fn converse(node: &Node, target: Option<String>, online: bool) -> Outcome {
    let (mut events, mut connectivity) = (node.events().await?, node.connectivity());
    let (mut typing, mut chat) = (node.typing(), Chat::load(node).await?);
    if let Some(target) = target {
        // The group may be one that this device has not heard of yet.
        if chat.open_target(&target).await.is_err() && online {
            let _ = node.sync().await;
        }
        chat.open_target(&target).await?;
    } else {
        chat.step(0).await?;
    }
    if online {
        node.connect();
    }
    let mut stop = std::pin::pin!(stop_signal()?);
    let (mut screen, mut input) = (Screen::take().map_err(broken)?, EventStream::new());
    while !chat.is_done {
        chat.is_online = connectivity.is_online();
        screen.0.draw(|frame| view::draw(frame, &chat)).map_err(broken)?;
        let (list, timeline) =
            (&mut chat.list, chat.open.as_mut().and_then(|it| it.timeline.as_mut()));
        let outcome = tokio::select! {
            () = &mut stop => break,
            _ = connectivity.changed() => Ok(()),
            () = tokio::time::sleep(TYPING_REFRESH), if !chat.typists.is_empty() => {
                chat.forget_typists();
                Ok(())
            }
            Some(typing) = typing.next() => {
                chat.note_typing(typing);
                Ok(())
            }
            changes = list.changes() => match changes {
                Ok(_) => chat.follow_list().await,
                Err(why) => return Err(why.into()),
            },
            Some(changes) = async { Some(timeline?.changes().await) } => match changes {
                Ok(_) => chat.follow_timeline().await,
                Err(why) => return Err(why.into()),
            },
            Some(Ok(ended)) = chat.file_tasks.join_next() => {
                chat.remark = Some(ended.unwrap_or_else(|why| why.to_string()));
                Ok(())
            }
            event = events.next() => chat.absorb(event?, &mut events).await,
            input = input.next() => match input.transpose().map_err(broken)? {
                Some(input) => keys::handle(&mut chat, &input).await,
                None => break,
            },
        };
        if let Err(why) = outcome {
            chat.remark = Some(crate::advice::explain(&why));
        }
    }
    drop((screen, input));
    if !chat.file_tasks.is_empty() {
        warn("finishing the files that are being attached or saved; Ctrl-C gives them up");
        let stop = stop_signal()?;
        tokio::select! {
        () = stop => {}
        ended = chat.file_tasks.join_all() => ended.into_iter().filter_map(Result::err).for_each(warn),
        }
    }
    // Before exiting, try briefly to send what is still queued, and the read marks.
    if chat.is_online {
        let _ = tokio::time::timeout(Duration::from_secs(3), node.sync()).await;
    }
    Ok(())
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
