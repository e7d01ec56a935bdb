//! ASCP channels.

use std::path::{Path, PathBuf};

use ampoule::{AscpInfo, Post, printable};
use ampoule_ascp::{Body, MAX_SEQUENCE_LEN, Statement};
use clap::Subcommand;
use serde_json::json;

use crate::input;
use crate::output::{Failure, Outcome, Output, warn};
use crate::session::{Context, Session};
use crate::trust::{self, TrustCommand};
use crate::values::count;

#[derive(Subcommand)]
pub enum AscpCommand {
    #[command(flatten)]
    Change(Change),
    /// Post an articulation sequence
    Post {
        /// The channel's name or id
        name: String,
        /// Up to 512 KiB of statements; `-` is standard input
        file: PathBuf,
    },
    /// Show a channel's sequences in order
    Read {
        /// The channel's name or id
        name: String,
        /// Also list the entries that cannot be shown, with the reason
        #[arg(long)]
        all: bool,
    },
    /// List the channels that you are or were in
    List,
    /// Check a sequence, and print each statement; it needs no home
    Parse {
        /// `-` is standard input
        file: PathBuf,
    },
    #[command(flatten)]
    Trust(TrustCommand),
}

#[derive(Subcommand)]
pub enum Change {
    /// Declare a channel, which you then own
    Create {
        /// Its name, which everyone in the organisation can see
        name: String,
        /// Sign its sequences without encrypting them, so that the relay can read them
        #[arg(long)]
        cleartext: bool,
    },
    /// Add identities; they read all that was posted since the last rotation
    Add {
        /// The channel's name or id
        name: String,
        /// Whom to add
        #[arg(required = true, value_name = "IDENTITY")]
        identities: Vec<String>,
        /// Also give them the keys from before that
        #[arg(long)]
        history: bool,
    },
    /// Remove members, and replace the channel's keys
    Remove {
        /// The channel's name or id
        name: String,
        /// Whom to remove
        #[arg(required = true, value_name = "IDENTITY")]
        identities: Vec<String>,
    },
    /// Replace the channel's keys
    Rotate {
        /// The channel's name or id
        name: String,
    },
}

pub async fn run(cx: &mut Context, command: AscpCommand) -> Outcome {
    match command {
        AscpCommand::Change(change) => {
            cx.writing(async |session, out| apply(session, out, change).await).await
        }
        AscpCommand::Post { name, file } => post(cx, &name, &file).await,
        AscpCommand::Read { name, all } => {
            cx.synced(async |session, out| read(session, out, &name, all).await).await
        }
        AscpCommand::List => {
            cx.synced(async |session, out| {
                session.node.ascp_channels().await?.iter().try_for_each(|it| describe(out, it))
            })
            .await
        }
        AscpCommand::Parse { file } => {
            sequence(&file)?.1.iter().try_for_each(|it| show_statement(&mut cx.out, it))
        }
        AscpCommand::Trust(command) => trust::run(cx, command).await,
    }
}

async fn apply(session: &mut Session, out: &mut Output, change: Change) -> Outcome {
    let channel = match &change {
        Change::Create { name, cleartext } => {
            session.node.create_ascp_channel(name, !cleartext).await?
        }
        Change::Add { name, .. } | Change::Remove { name, .. } | Change::Rotate { name } => {
            session.node.ascp_channel(name).await?
        }
    };
    match change {
        Change::Create { .. } => {}
        Change::Add { identities, history, .. } => channel.add(identities, history).await?,
        Change::Remove { identities, .. } => channel.remove(identities).await?,
        Change::Rotate { .. } => channel.rotate().await?,
    }
    session.publish().await;
    describe(out, &channel.info().await?)
}

async fn post(cx: &mut Context, name: &str, file: &Path) -> Outcome {
    let (text, statements) = sequence(file)?;
    cx.writing(async |session, out| {
        let channel = session.node.ascp_channel(name).await?;
        channel.post(text).await?;
        session.publish().await;
        out.result(
            json!({"channel": channel.name(), "statements": statements.len()}),
            format_args!("Posted {} to {}.", count(statements.len(), "statement"), channel.name()),
        )
    })
    .await
}

async fn read(session: &mut Session, out: &mut Output, name: &str, all: bool) -> Outcome {
    let (mut posts, mut hidden) = (session.node.ascp_channel(name).await?.posts().await?, 0);
    while let Some(post) = posts.next().await? {
        if post.text.is_some() || all { show_post(out, &post)? } else { hidden += 1 }
    }
    if hidden > 0 {
        warn(format!("{} cannot be shown; `--all` says why", count(hidden, "envelope")));
    }
    Ok(())
}

/// A file's text, in UTF-8 without a byte-order mark, and its statements.
fn sequence(file: &Path) -> Outcome<(String, Vec<Statement>)> {
    // The limit is doubled, since a file in UTF-16 may have twice the bytes.
    let text = input::text(file, 2 * MAX_SEQUENCE_LEN + 2)?;
    let statements = ampoule_ascp::parse(text.as_bytes());
    let statements = statements.map_err(|why| Failure::file("parse", input::shown(file), why))?;
    Ok((text, statements))
}

fn describe(out: &mut Output, info: &AscpInfo) -> Outcome {
    let AscpInfo { id, name, owner, encrypted, members, keyframes, .. } = info;
    let kind = if *encrypted { "encrypted" } else { "cleartext" };
    out.result(
        json!({"channel": name, "id": id, "owner": owner, "encrypted": encrypted, "members": members, "keyframes": keyframes}),
        format_args!("{name}  {id}  {kind}, keyframe {keyframes}, owned by {owner}; members: {}", members.join(", ")),
    )
}

fn show_post(out: &mut Output, post: &Post) -> Outcome {
    let Post { author, text, problem, waiting, .. } = post;
    let status = match (text, waiting) {
        (Some(_), _) => "read",
        (None, true) => "waiting",
        (None, false) => "rejected",
    };
    let remark = problem.as_ref().map(|why| format!(" [{status}: {why}]")).unwrap_or_default();
    // The sequence's lines are indented, so that none can pass for another author's.
    let body: String = text
        .iter()
        .flat_map(|text| text.lines())
        .map(|line| format!("\n    {}", printable(line)))
        .collect();
    out.result(
        json!({"author": author, "text": text, "status": status, "reason": problem}),
        format_args!("{}:{remark}{body}", author.as_deref().unwrap_or("?")),
    )
}

fn show_statement(out: &mut Output, statement: &Statement) -> Outcome {
    let pattern = match &statement.body {
        Body::Declare { link: None, .. } => "instantiation",
        Body::Declare { .. } => "construction",
        Body::Annotate(..) => "annotation",
        Body::Connect(..) => "connection",
    };
    let (Statement { uuid, author, time, .. }, text) = (statement, statement.to_string());
    let (author, time, text) = (author.to_string(), time.to_string(), text.trim_end());
    out.result(
        json!({"uuid": uuid, "author": author, "timestamp": time, "pattern": pattern, "text": text}),
        printable(&text.lines().map(str::trim).collect::<Vec<_>>().join(" ")),
    )
}
