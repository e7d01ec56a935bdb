//! `send`.

use std::collections::HashSet;
use std::path::Path;

use ampoule::{Batching, Content, MAX_FILE_LEN, MAX_TEXT_LEN};
use serde_json::json;

use crate::args::SendArgs;
use crate::output::{Failure, Outcome, warn};
use crate::session::Context;
use crate::{input, values};

pub async fn send(cx: &mut Context, args: SendArgs) -> Outcome {
    let contents = contents(&args)?;
    let batching = if args.one_by_one { Batching::OneByOne } else { Batching::Together };
    cx.writing(async |session, out| {
        let (group, channel) = session.target(&args.target).await?;
        let ids = channel.send_all(contents, batching).await?;
        session.publish().await;
        // Other commands on this home may have messages in the outbox too.
        let outbox = group.outbox().await.map(HashSet::<_>::from_iter).ok();
        let is_queued = |id: &&_| outbox.as_ref().is_none_or(|outbox| outbox.contains(*id));
        let (count, queued) = (ids.len() as u64, ids.iter().filter(is_queued).count() as u64);
        if queued > 0
            && session.is_online()
            && group.change_policy(|_| ()).await.is_ok_and(|policy| policy.flow_budget.is_some())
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
        out.result(json!({"sent": count - queued, "queued": queued}), text)
    })
    .await
}

fn contents(args: &SendArgs) -> Outcome<Vec<Content>> {
    if let Some(path) = &args.lines {
        return Ok(input::lines(&input::text_of_lines(path)?).map(Content::from).collect());
    }
    if let Some(path) = &args.file {
        let name = path.file_name().filter(|name| *name != "-");
        let name = name.map_or("stdin".to_owned(), |name| name.to_string_lossy().into_owned());
        return Ok(vec![Content::File { name, data: input::bytes(path, MAX_FILE_LEN)? }]);
    }
    let text = match args.text.as_deref().unwrap_or_default() {
        // UTF-16 and a final line break may each make the input longer than the message.
        "-" => {
            let text = input::text(Path::new("-"), 3 * MAX_TEXT_LEN)?;
            let line = text.strip_suffix('\n').map(|line| line.strip_suffix('\r').unwrap_or(line));
            line.unwrap_or(&text).to_owned()
        }
        text => text.to_owned(),
    };
    if text.is_empty() {
        return Err(Failure::new("the message is empty; give some text"));
    }
    Ok(vec![text.into()])
}
