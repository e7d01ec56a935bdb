//! A message as a line of output: in JSON, and for people.

use ampoule::{Content, Delivery, Message, Status, printable};
use base64::prelude::{BASE64_STANDARD, Engine};
use serde::Serialize;

use crate::values;

#[derive(Serialize)]
pub struct Line<'a> {
    id: String,
    sender: &'a str,
    status: String,
    text: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    file: Option<SavedFile<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    attachment: Option<AttachmentLine<'a>>,
    sender_id: String,
    sent_at: String,
    reply_to: Option<String>,
    edited: bool,
    post_quantum: bool,
    reactions: Vec<ReactionLine<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    bytes: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    media_type: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    delivery: Option<Delivery>,
}

#[derive(Serialize)]
struct ReactionLine<'a> {
    emoji: &'a str,
    by: &'a [String],
}

#[derive(Serialize)]
struct SavedFile<'a> {
    name: &'a str,
    size: u64,
    path: Option<String>,
}

#[derive(Serialize)]
struct AttachmentLine<'a> {
    name: &'a str,
    size: u64,
    media_type: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    thumbnail: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    path: Option<String>,
}

impl<'a> Line<'a> {
    /// `path` is where its file has been saved.
    pub fn new(message: &'a Message, path: Option<String>) -> Self {
        let attachment = message.attachment().map(|it| AttachmentLine {
            name: &it.name,
            size: it.size,
            media_type: &it.media_type,
            thumbnail: it.thumbnail.as_ref().map(|bytes| BASE64_STANDARD.encode(bytes)),
            path: path.clone(),
        });
        let file = match &message.content {
            Some(Content::File { name, size, .. }) => Some(SavedFile { name, size: *size, path }),
            _ => None,
        };
        let (text, bytes, media_type) = match &message.content {
            Some(Content::Bytes(data)) => (None, Some(data), None),
            Some(Content::Custom { media_type, data, fallback, .. }) => {
                (Some(&fallback[..]), Some(data), Some(&media_type[..]))
            }
            Some(Content::Attachment(it)) => {
                (Some(&it.caption[..]).filter(|it| !it.is_empty()), None, None)
            }
            _ => (message.text(), None, None),
        };
        Self {
            id: message.id.to_string(),
            sender: &message.sender,
            status: message.status.to_string(),
            text,
            reason: message.reason.as_deref(),
            file,
            attachment,
            sender_id: message.sender_id.to_string(),
            sent_at: values::time(message.sent_at),
            reply_to: message.reply_to.map(|answered| answered.id.to_string()),
            edited: message.edited,
            post_quantum: message.post_quantum,
            reactions: message
                .reactions
                .iter()
                .map(|it| ReactionLine { emoji: &it.emoji, by: &it.by })
                .collect(),
            bytes: bytes.map(|data| BASE64_STANDARD.encode(data)),
            media_type,
            delivery: message.delivery,
        }
    }
}

/// Its sender, remarks and body. `path` is where its file has been saved.
pub fn text(message: &Message, path: Option<&str>) -> String {
    // What the sender has not written stands before the colon, where no text can imitate it.
    let status = (message.status != Status::Read).then(|| message.status.to_string());
    let notes: Vec<_> = status.into_iter().chain(values::remarks(message)).collect();
    let notes = if notes.is_empty() { String::new() } else { format!(" ({})", notes.join("; ")) };
    format!("{}{notes}: {}", message.sender, body(message, path))
}

/// What it says, or why it cannot be shown, in a form that is safe for a terminal.
pub fn body(message: &Message, path: Option<&str>) -> String {
    let saved = path.map(|path| format!(", saved as {path}")).unwrap_or_default();
    // Further lines are indented, so that none can pass for another sender's message.
    let indented = |text: &str| text.lines().map(printable).collect::<Vec<_>>().join("\n    ");
    match &message.content {
        Some(Content::File { name, size, .. }) => {
            printable(&format!("[file {name}, {size} bytes{saved}]"))
        }
        Some(Content::Attachment(it)) => {
            let label = printable(&format!("[attachment {}, {} bytes{saved}]", it.name, it.size));
            format!("{label} {}", indented(&it.caption)).trim_end().to_owned()
        }
        Some(Content::Text(text) | Content::Custom { fallback: text, .. }) => indented(text),
        Some(Content::Bytes(data)) => format!("[{} bytes for an app]", data.len()),
        _ => {
            let reason = message.reason.as_deref();
            format!("[{}]", reason.unwrap_or("content that this release cannot show"))
        }
    }
}
