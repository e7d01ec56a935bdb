//! What Enter does with the draft: it sends a message, or runs a command.

use std::path::PathBuf;

use ampoule::{
    Channel, Download, Draft, Error, ErrorKind, Message, Policy, Result, Role, printable,
};

use super::lines;
use super::model::{Chat, Panel};
use crate::{attachments, saving};

/// The most hits of a search that are shown.
const MAX_HITS: usize = 50;

const HELP: &str = "\
Tab, Shift-Tab   the next or the last conversation
Up, Down, PgUp   select a message; Esc goes back to the end
/reply TEXT      answer the selected message, or the last
/react EMOJI     react to it, or take that back
/edit [TEXT]     change your selected message, or your last
/delete          delete the selected message
/attach FILE     send a file as an attachment
/save [FOLDER]   save the selected attachment, or the last
/search TEXT     search all conversations
/dm IDENTITY     start a direct conversation
/new NAME        create a group
/add IDENTITY…   add people to this group
/title TEXT      give it a title
/leave [TO]      leave it; its last admin names the next, or -
/accept /decline answer its invitation
/block IDENTITY  ignore someone's invitations and direct messages
/quit            leave, as Ctrl-C does
//TEXT           send a message that starts with a slash";

pub fn help() -> Panel {
    Panel {
        title: "help · Esc closes".to_owned(),
        lines: HELP.lines().map(str::to_owned).collect(),
    }
}

pub fn is_command(draft: &str) -> bool {
    let draft = draft.trim_start();
    draft.starts_with('/') && !draft.starts_with("//")
}

/// The draft stays if anything goes wrong.
pub async fn submit(chat: &mut Chat) -> Result<()> {
    let (draft, place) = (chat.draft().to_owned(), chat.place());
    chat.panel = None;
    let next = if is_command(&draft) {
        let (name, rest) =
            draft.trim().split_once(char::is_whitespace).unwrap_or((draft.trim(), ""));
        run(chat, name, rest.trim()).await?
    } else if draft.trim().is_empty() {
        return Ok(());
    } else {
        let text = draft.strip_prefix('/').unwrap_or(&draft);
        channel(chat)?.send(text).await?;
        String::new()
    };
    let is_finished = next.is_empty();
    chat.drafts.insert(place, next.into());
    if is_finished { chat.move_selection(isize::MAX).await } else { Ok(()) }
}

/// Returns the next draft.
async fn run(chat: &mut Chat, name: &str, rest: &str) -> Result<String> {
    let node = chat.node.clone();
    match (name, rest.is_empty()) {
        ("/help", true) => chat.panel = Some(help()),
        ("/quit", true) => chat.is_done = true,
        ("/reply", false) => {
            let draft = Draft::new(rest).reply_to(target(chat, |_| true)?.reference());
            channel(chat)?.post(draft).await?;
        }
        ("/react", false) => {
            let (channel, message) = (channel(chat)?, target(chat, |_| true)?);
            let mut reactions = message.reactions.iter();
            if reactions.any(|it| it.emoji == rest && it.by.contains(&chat.identity)) {
                channel.remove_reaction(message.reference(), rest).await?;
            } else {
                channel.react(message.reference(), rest).await?;
            }
        }
        ("/edit", is_blank) => {
            let message = target(chat, |message| message.sender == chat.identity)?;
            if is_blank {
                return Ok(format!("/edit {}", message.text().unwrap_or_default()));
            }
            channel(chat)?.edit(message.reference(), rest).await?;
        }
        ("/delete", true) => channel(chat)?.delete(target(chat, |_| false)?.reference()).await?,
        ("/attach", false) => {
            let (channel, path) = (channel(chat)?, path(rest));
            // Opening it here keeps the draft if the path is mistyped.
            let (draft, data) =
                attachments::open(&path).map_err(|why| refusal(&why.to_string()))?;
            chat.file_tasks.spawn(async move {
                Ok(channel.attach(draft, data).await.map(|_| "Attached.".to_owned())?)
            });
            chat.remark = Some("Attaching…".to_owned());
        }
        ("/save", is_blank) => {
            let (channel, message) =
                (channel(chat)?, target(chat, |it| saving::name_of(it).is_some())?);
            let folder = if is_blank { PathBuf::from(".") } else { path(rest) };
            let download = Download::new(message.reference()).offline(!chat.is_online);
            chat.file_tasks.spawn(async move {
                let saved = saving::save(&folder, &channel, &message, download).await?;
                Ok(format!("Saved as {}.", saved.display()))
            });
            chat.remark = Some("Saving…".to_owned());
        }
        ("/search", false) => chat.panel = Some(search(chat, rest).await?),
        ("/dm", false) => chat.open_channel(node.direct(rest).await?.general()).await?,
        ("/new", false) => {
            chat.open_channel(node.create_group(rest, Policy::default()).await?.general()).await?
        }
        ("/add", false) => {
            drop(channel(chat)?.group().add(rest.split_whitespace(), Role::Writer).await?)
        }
        ("/title", false) => {
            let title = rest.to_owned();
            channel(chat)?.group().change_details(|details| details.title = Some(title)).await?;
        }
        ("/leave", _) => {
            let group = channel(chat)?.group().clone();
            match rest {
                "" if group.is_last_admin().await? => {
                    return Err(refusal(
                        "you are the last admin: hand over with /leave IDENTITY, or /leave - all the same",
                    ));
                }
                "" | "-" => group.leave().await?,
                heir => group.hand_over(heir).await?,
            }
            chat.remark = Some(format!("Left {}.", group.name()));
        }
        ("/accept" | "/decline", true) => {
            let invitation = chat.conversation().filter(|it| it.invited_by.is_some());
            let id = invitation.ok_or_else(|| refusal("this is no invitation"))?.id.to_string();
            if name == "/accept" {
                node.accept(&id).await?;
                chat.open.iter_mut().for_each(|open| open.is_accepted = true);
            } else {
                node.decline(&id).await?;
            }
        }
        ("/block", false) => chat.remark = Some(format!("Blocked {}.", node.block(rest).await?)),
        _ => {
            let usage = HELP.lines().find(|line| line.split(' ').any(|word| word == name));
            return Err(match usage {
                Some(usage) => refusal(&format!(
                    "nothing was sent; use {}",
                    usage.split_whitespace().collect::<Vec<_>>().join(" ")
                )),
                None => {
                    refusal(&format!("nothing was sent: there is no {name}; F1 lists the commands"))
                }
            });
        }
    }
    Ok(String::new())
}

async fn search(chat: &Chat, text: &str) -> Result<Panel> {
    let (mut search, mut found) = (chat.node.search(text).await?, Vec::new());
    while found.len() < MAX_HITS
        && let Some(hit) = search.next().await?
    {
        let conversation = chat.list.items().iter().find(|it| it.merged.contains(&hit.group));
        let (place, message) = (conversation.map_or("", |it| &it.title), &hit.message);
        let day = lines::local(message.sent_at).strftime("%Y-%m-%d").to_string();
        found.push(format!("{day} {place} · {}: {}", message.sender, lines::gist(message)));
    }
    Ok(Panel { title: format!("{} found for {text} · Esc closes", found.len()), lines: found })
}

fn channel(chat: &Chat) -> Result<Channel> {
    chat.channel()
        .cloned()
        .ok_or_else(|| refusal("nothing was sent; open a conversation, or /accept this one"))
}

/// The selected message, or else the last readable one that `is_default` picks.
fn target(chat: &Chat, is_default: impl Fn(&Message) -> bool) -> Result<Message> {
    let message = match chat.selected() {
        Some(at) => chat.items()[at].message(),
        None => chat
            .items()
            .iter()
            .filter_map(|it| it.message())
            .rfind(|it| it.content.is_some() && is_default(it)),
    };
    message.cloned().ok_or_else(|| refusal("select a message with Up first"))
}

/// A path as it is typed, or as a terminal pastes it in quotes.
fn path(text: &str) -> PathBuf {
    let text = text.trim_matches(['"', '\'']);
    match text.strip_prefix("~/").zip(std::env::home_dir()) {
        Some((rest, home)) => home.join(rest),
        None => text.into(),
    }
}

fn refusal(text: &str) -> Error {
    ErrorKind::InvalidInput.because(printable(text))
}
