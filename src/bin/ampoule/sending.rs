//! `send`: queueing texts and files from arguments or standard input.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use ampoule::{AttachmentDraft, Batching, Content, Draft, MAX_TEXT_LEN};
use clap::{ArgGroup, Args};
use encoding_rs::Encoding;
use serde_json::json;

use crate::attachments::AttachArgs;
use crate::editing::warn_of_outdated;
use crate::output::{Failure, Outcome, warn};
use crate::session::Context;
use crate::{input, values};

#[derive(Args)]
#[command(group(ArgGroup::new("what").required(true).multiple(true).args(["text", "lines", "file", "attach"])))]
#[command(group(ArgGroup::new("one").args(["text", "lines", "file"])))]
#[command(
    override_usage = "ampoule send [OPTIONS] <TARGET> <TEXT|--lines <FILE>|--file <FILE>|--attach <FILE>>"
)]
pub struct SendArgs {
    /// GROUP or GROUP/CHANNEL
    pub target: String,
    /// One message; `-` is standard input
    pub text: Option<String>,
    /// One message for each line that is not blank; `-` is standard input
    #[arg(long, value_name = "FILE")]
    pub lines: Option<PathBuf>,
    /// One file of up to 100 MiB, which every device stores in its log; `-` is standard input
    #[arg(long, value_name = "FILE")]
    pub file: Option<PathBuf>,
    #[command(flatten)]
    pub attachment: AttachArgs,
    /// The code page of the lines or of standard input, such as windows-1252 [default: UTF-8 or UTF-16]
    #[arg(long, value_name = "NAME", conflicts_with = "file", value_parser = values::encoding)]
    pub encoding: Option<&'static Encoding>,
    /// With --lines: give each message a fact and a signature of its own
    #[arg(long, conflicts_with_all = ["text", "file", "attach"])]
    pub one_by_one: bool,
    /// Answer the message with this id, or start of an id
    #[arg(long, value_name = "ID", conflicts_with_all = ["lines", "file"])]
    pub reply_to: Option<String>,
}

pub async fn send(cx: &mut Context, args: SendArgs) -> Outcome {
    let file = args
        .file
        .as_deref()
        .map(|path| input::stream(path).map(|data| (name_of(path), data)))
        .transpose()?;
    let attachment = args.attachment.open(args.text.as_deref())?;
    let contents =
        if file.is_some() || attachment.is_some() { Vec::new() } else { contents(&args)? };
    let batching = if args.one_by_one { Batching::OneByOne } else { Batching::Together };
    cx.writing(async |session, out| {
        let (group, channel) = session.target(&args.target).await?;
        let answered = match &args.reply_to {
            Some(id) => Some(channel.find_message(id).await?.reference()),
            None => None,
        };
        let has_attachment = attachment.is_some();
        let ids = match (file, attachment, answered.zip(contents.first())) {
            (Some((name, (size, data))), ..) => vec![channel.send_file(&name, size, data).await?],
            (_, Some((draft, data)), _) => {
                let sent = channel
                    .attach(answered.into_iter().fold(draft, AttachmentDraft::reply_to), data)
                    .await?;
                warn_of_outdated(&group, "it may not show this").await;
                vec![sent.id]
            }
            (.., Some((answered, content))) => {
                let sent = channel.post(Draft::new(content.clone()).reply_to(answered)).await?;
                warn_of_outdated(&group, "it goes out as a plain message").await;
                vec![sent.id]
            }
            _ => channel.send_all(contents, batching).await?,
        };
        session.sends_all_attachments = has_attachment;
        session.publish().await;
        // Other commands on this home may have messages in the outbox too.
        let outbox = group.outbox().await.map(HashSet::<_>::from_iter).ok();
        let is_queued = |id: &&_| outbox.as_ref().is_none_or(|outbox| outbox.contains(*id));
        let (count, queued) = (ids.len() as u64, ids.iter().filter(is_queued).count() as u64);
        if queued > 0
            && session.is_online()
            && group.policy().await.is_ok_and(|policy| policy.flow_budget.is_some())
        {
            warn("the group's flow budget is used up for this hour");
        }
        let text = match queued {
            0 => format!("Sent {}.", values::count(count, "message")),
            _ => format!(
                "Sent {}; {queued} queued for a later sync.",
                values::count(count - queued, "message")
            ),
        };
        let mut json = json!({"sent": count - queued, "queued": queued});
        if let Some(id) = ids.first().filter(|_| args.lines.is_none()) {
            json["id"] = id.to_string().into();
        }
        out.result(json, text)
    })
    .await
}

fn contents(args: &SendArgs) -> Outcome<Vec<Content>> {
    if let Some(path) = &args.lines {
        return Ok(input::lines(&input::text_of_lines(path, args.encoding)?)
            .map(Content::from)
            .collect());
    }
    Ok(vec![text(args.text.as_deref().unwrap_or_default(), args.encoding)?.into()])
}

/// The text of one message, from an argument.
pub fn text(argument: &str, encoding: Option<&'static Encoding>) -> Outcome<String> {
    let text = match argument {
        // UTF-16 and a final line break may each make the input longer than the message.
        "-" => {
            let text = input::messages(Path::new("-"), 3 * MAX_TEXT_LEN, encoding)?;
            let line = text.strip_suffix('\n').map(|line| line.strip_suffix('\r').unwrap_or(line));
            line.unwrap_or(&text).to_owned()
        }
        text => text.to_owned(),
    };
    if text.is_empty() {
        return Err(Failure::new("the message is empty; give some text"));
    }
    Ok(text)
}

pub fn name_of(path: &Path) -> String {
    let name = path.file_name().filter(|name| *name != "-");
    name.map_or("stdin".to_owned(), |name| name.to_string_lossy().into_owned())
}
