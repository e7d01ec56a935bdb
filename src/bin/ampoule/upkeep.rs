//! Syncing, bundles and collection.

use std::path::Path;

use ampoule::{Imported, RelayHome};
use serde_json::json;

use crate::advice::explain;
use crate::output::{Failure, Outcome, Output, warn};
use crate::session::Context;
use crate::values::count;

pub async fn sync(
    cx: &mut Context,
    peer: Option<&str>,
    full: bool,
    whole_directory: bool,
) -> Outcome {
    if cx.options.offline && peer.is_none() {
        return Err(Failure::new("`sync` needs the network; leave out `--offline`"));
    }
    cx.local(async |session, out| {
        if whole_directory {
            session.node.fetch_whole_directory().await?;
        }
        let traffic = match peer {
            _ if full => session.node.sync_in_full(peer).await?,
            Some(url) => session.node.sync_with(url).await?,
            None => session.node.sync().await?,
        };
        out.result(
            json!({
                "entries_received": traffic.entries_received,
                "entries_sent": traffic.entries_sent,
                "bytes_received": traffic.bytes_received,
                "bytes_sent": traffic.bytes_sent,
            }),
            format_args!(
                "Received {} and sent {}.",
                count(traffic.entries_received, "entry"),
                traffic.entries_sent
            ),
        )
    })
    .await
}

pub async fn export(cx: &mut Context, file: &Path, with_attachments: bool) -> Outcome {
    if file == Path::new("-") {
        return Err(Failure::new("a bundle goes to a file, not to standard output; give a name"));
    }
    cx.local(async |session, out| {
        if with_attachments {
            let exported = session.node.export_with_attachments(file).await?;
            exported.missing.iter().map(explain).for_each(warn);
            let (included, missing) = (exported.attachments, exported.missing.len());
            let (file, all) =
                (file.display().to_string(), count(included + missing as u64, "attachment"));
            let json = json!({"file": file, "attachments": included, "missing": missing});
            return out.result(json, format_args!("Wrote {file}, with {included} of {all}."));
        }
        session.node.export(file).await?;
        out.result(
            json!({"file": file.display().to_string()}),
            format_args!("Wrote {}.", file.display()),
        )
    })
    .await
}

pub async fn import(cx: &mut Context, file: &Path) -> Outcome {
    let relay = RelayHome::at(cx.home()?)?;
    if relay.exists().await? {
        return report_import(&mut cx.out, relay.import(file).await?);
    }
    cx.local(async |session, out| report_import(out, session.node.import(file).await?)).await
}

fn report_import(out: &mut Output, imported: Imported) -> Outcome {
    let Imported { entries_received, attachments, .. } = imported;
    let (mut json, mut text) =
        (json!({"entries_received": entries_received}), count(entries_received, "entry"));
    if attachments > 0 {
        json["attachments"] = attachments.into();
        text += &format!(" and {}", count(attachments, "attachment"));
    }
    out.result(json, format_args!("Received {text}."))?;
    imported.damage.map_or(Ok(()), |damage| {
        Err(Failure::new(format!(
            "{damage}; what was intact is merged, so import a whole copy for the rest"
        )))
    })
}

pub async fn gc(cx: &mut Context) -> Outcome {
    cx.synced(async |session, out| {
        let first = session.node.collect().await?;
        session.publish().await;
        // Publishing a new root may have made the old root due for erasure.
        let second = if first.roots_retired > 0 {
            session.node.collect().await?
        } else {
            Default::default()
        };
        let erased = first.secrets_erased + second.secrets_erased;
        let expired = first.messages_expired + second.messages_expired;
        let retired = first.roots_retired + second.roots_retired;
        let freed = first.bytes_freed + second.bytes_freed;
        out.result(
            json!({
                "secrets_erased": erased,
                "messages_expired": expired,
                "roots_retired": retired,
                "bytes_freed": freed,
            }),
            format_args!(
                "Erased {}, deleted {}, replaced {} and freed {freed} bytes.",
                count(erased, "secret"),
                count(expired, "expired message"),
                count(retired, "root")
            ),
        )
    })
    .await
}
