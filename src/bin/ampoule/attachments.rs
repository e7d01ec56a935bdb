//! `send --attach`, `download` and `cache`.

use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;
use std::path::{Path, PathBuf};

use ampoule::{AttachmentDraft, Download, MAX_ATTACHMENT_LEN, MAX_THUMBNAIL_LEN, printable};
use clap::Args;
use serde_json::json;

use crate::editing::MessageArgs;
use crate::output::{Failure, Outcome};
use crate::session::{Context, stop_signal};
use crate::values::{self, Limit};
use crate::{input, saving, sending};

#[derive(Args)]
pub struct AttachArgs {
    /// A file of up to 4 GiB, which others fetch when they want it; TEXT is its caption, and `-` is standard input
    #[arg(long, value_name = "FILE", conflicts_with_all = ["lines", "file"])]
    pub attach: Option<PathBuf>,
    /// Its media type [default: by its extension]
    #[arg(long, value_name = "TYPE", requires = "attach")]
    media_type: Option<String>,
    /// A picture of up to 32 KiB to show in its place
    #[arg(long, value_name = "FILE", requires = "attach")]
    thumbnail: Option<PathBuf>,
}

#[derive(Args)]
pub struct DownloadArgs {
    #[command(flatten)]
    message: MessageArgs,
    /// A new file, or a folder in which it gets its own name; `-` is standard output
    #[arg(long, value_name = "FILE")]
    to: PathBuf,
    /// Only the bytes from FIRST to LAST, counted from 0; either may be left out
    #[arg(long, value_name = "FIRST..LAST", value_parser = range)]
    range: Option<Range<u64>>,
    /// Fetch it from the mirror at this address
    #[arg(long, value_name = "URL")]
    peer: Option<String>,
}

#[derive(Args)]
pub struct CacheArgs {
    /// The most that this device keeps of attachments, or `unlimited` [at first: 2GiB]
    #[arg(long, value_name = "BYTES", value_parser = values::bytes_or_unlimited)]
    capacity: Option<Limit>,
    /// Fetch attachments below this size as their messages arrive [at first: 0]
    #[arg(long, value_name = "BYTES", value_parser = values::bytes_or_unlimited)]
    fetch_below: Option<Limit>,
}

impl AttachArgs {
    /// Opens the file, if there is one.
    pub fn open(
        &self,
        caption: Option<&str>,
    ) -> Outcome<Option<(AttachmentDraft, Box<dyn Read + Send>)>> {
        let Some(path) = &self.attach else { return Ok(None) };
        if path == Path::new("-") && caption == Some("-") {
            return Err(Failure::new(
                "standard input cannot be both the attachment and its caption",
            ));
        }
        let (mut draft, data) = open(path)?;
        draft = self.media_type.iter().fold(draft, AttachmentDraft::media_type);
        if let Some(thumbnail) = &self.thumbnail {
            draft = draft.thumbnail(input::bytes(thumbnail, MAX_THUMBNAIL_LEN)?);
        }
        if let Some(caption) = caption.filter(|caption| !caption.is_empty()) {
            draft = draft.caption(sending::text(caption, None)?);
        }
        Ok(Some((draft, data)))
    }
}

/// A file to attach, with its name and the media type of its extension.
pub fn open(path: &Path) -> Outcome<(AttachmentDraft, Box<dyn Read + Send>)> {
    let draft = AttachmentDraft::new(sending::name_of(path));
    let draft = mime_guess::from_path(path)
        .first_raw()
        .into_iter()
        .fold(draft, AttachmentDraft::media_type);
    if path == Path::new("-") {
        return Ok((draft, Box::new(io::stdin())));
    }
    let opened = File::open(path).and_then(|file| Ok((file.metadata()?, file)));
    match opened.map_err(|why| Failure::file("read", path, why))? {
        (it, _) if it.is_dir() => {
            Err(Failure::file("attach", path, "it is a folder; pack it into one file"))
        }
        (it, _) if it.len() > MAX_ATTACHMENT_LEN => {
            Err(Failure::file("attach", path, "it has more than 4 GiB; split it"))
        }
        (_, file) => Ok((draft, Box::new(file))),
    }
}

pub async fn download(cx: &mut Context, args: DownloadArgs) -> Outcome {
    let (stop, is_offline) = (stop_signal()?, cx.options.offline);
    cx.local(async |session, out| {
        match &args.peer {
            Some(url) => drop(session.node.sync_with(url).await?),
            None => session.sync_if_room().await?,
        }
        let (_, channel) = session.target(&args.message.target).await?;
        let message = channel.find_message(&args.message.id).await?;
        let mut download =
            Download::new(message.reference()).offline(is_offline && args.peer.is_none());
        download = args.range.iter().cloned().fold(download, Download::range);
        download = args.peer.iter().fold(download, Download::from_mirror);
        let saved = async {
            if args.to == Path::new("-") {
                return Ok(saving::write(&channel, &message, download, io::stdout())
                    .await
                    .map(|_| None)?);
            } else if args.to.is_dir() {
                return saving::save(&args.to, &channel, &message, download).await.map(Some);
            }
            saving::save_as(&args.to, &channel, &message, download)
                .await
                .map(|()| Some(args.to.clone()))
        };
        // Stopping in this way deletes the file that is half written.
        let path = tokio::select! {
            () = stop => return Err(Failure::Interrupted),
            saved = saved => saved?,
        };
        let Some(path) = path else { return Ok(()) };
        let size = path.metadata().map_err(|why| Failure::file("read", &path, why))?.len();
        let path = path.display().to_string();
        out.result(
            json!({"path": path, "size": size}),
            printable(&format!("Saved {size} bytes as {path}.")),
        )
    })
    .await
}

pub async fn cache(cx: &mut Context, args: CacheArgs) -> Outcome {
    cx.local(async |session, out| {
        let bytes = |limit: Limit| limit.0.unwrap_or(u64::MAX);
        let changed = session.node.change_cache_settings(move |settings| {
            settings.capacity = args.capacity.map_or(settings.capacity, bytes);
            settings.fetch_below = args.fetch_below.map_or(settings.fetch_below, bytes);
        });
        let settings = changed.await?;
        let [capacity, fetch_below] = [settings.capacity, settings.fetch_below]
            .map(|it| Some(it).filter(|it| *it < u64::MAX));
        let shown = |limit: Option<u64>| {
            limit.map_or("unlimited".to_owned(), |bytes| format!("{bytes} bytes"))
        };
        out.result(
            json!({"capacity": capacity, "fetch_below": fetch_below}),
            format_args!("capacity     {}\nfetch-below  {}", shown(capacity), shown(fetch_below)),
        )
    })
    .await
}

fn range(text: &str) -> Result<Range<u64>, &'static str> {
    let bound = |text: &str, default| {
        if text.trim().is_empty() { Some(default) } else { text.trim().parse().ok() }
    };
    let bounds =
        text.split_once("..").and_then(|(first, last)| bound(first, 0).zip(bound(last, u64::MAX)));
    let (first, last) = bounds
        .filter(|(first, last)| first <= last)
        .ok_or("expected bytes such as 0..1023, or 1024..")?;
    Ok(first..last.saturating_add(1))
}
