//! `audit`: whether a relay shows everyone the same keys, asked as a member or from outside.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;

use ampoule::{DiscrepancyKind, Listing, NoticeKind, printable};
use ampoule_atsync::net::{
    Event, FollowOptions, Follower, Origin, Outcome as Verdict, Rate, Resolver, Start, Store,
};
use ampoule_atsync::{Body, Commit, Did, Diff, PublicKey};
use clap::Args;
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::time::{Instant, timeout_at};

use crate::at::{NetworkArgs, state_file};
use crate::output::{Failure, Outcome, Output, warn};
use crate::session::{Context, stop_signal};
use crate::values::count;

const VERSION: u32 = 1;

/// How long the stream may pause before it has reached the commit that the host calls its latest.
const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Args)]
pub struct AuditArgs {
    /// Where a relay serves `--publish` [default: audit this device's relay, as a member]
    url: Option<Origin>,
    /// As a member, also check this identity's record; it may be given again
    #[arg(long, value_name = "IDENTITY", conflicts_with = "url")]
    identity: Vec<String>,
    /// The directory's DID, as a member's `audit` shows it [default: trust on first use]
    #[arg(long, value_name = "DID_KEY", requires = "url")]
    did: Option<PublicKey>,
    /// Keep running, and report each change as it comes
    #[arg(long, requires = "url")]
    follow: bool,
    /// Also report the changes that earlier audits have
    #[arg(long, requires = "url")]
    all: bool,
    /// Start afresh, once what was found has been explained. The DID stays, unless `--did` is given
    #[arg(long)]
    forget: bool,
    #[command(flatten)]
    network: NetworkArgs,
}

/// The file in which an auditor keeps the last commit that it saw.
#[derive(Serialize, Deserialize)]
struct Memory {
    version: u32,
    commit: String,
}

/// A replay of the whole history, which must pass through the commit of the last audit.
struct Auditor<'a> {
    out: &'a mut Output,
    did: Did,
    file: PathBuf,
    all: bool,
    /// The commit of the last audit, until the replay has reached it.
    awaited: Option<Commit>,
    last: Option<Commit>,
    listings: BTreeMap<String, Listing>,
}

pub async fn run(cx: &mut Context, args: AuditArgs) -> Outcome {
    match args.url.clone() {
        Some(url) => from_outside(cx, url, args).await,
        None => as_member(cx, args).await,
    }
}

async fn as_member(cx: &mut Context, args: AuditArgs) -> Outcome {
    let online = !cx.options.offline;
    cx.local(async |session, out| {
        if args.forget {
            session.node.dismiss_discrepancies().await?;
        }
        match if online { session.node.audit(args.identity).await.err() } else { None } {
            Some(why) if why.kind() == ampoule::ErrorKind::Unreachable => warn(format!("working offline: {why}")),
            Some(why) => return Err(why.into()),
            None => {}
        }
        session.show_notices_but(Some(NoticeKind::Transparency)).await?;
        let found = session.node.transparency().await?;
        let (rev, cid) = (&found.revision, &found.commit);
        let described = found.discrepancies.iter().map(|it| describe(it.kind, &it.to_string(), &it.evidence));
        let (lines, texts): (Vec<_>, Vec<_>) = described.unzip();
        let ok = lines.is_empty() && rev.is_some();
        let summary = format!("The directory {} is at revision {}.", found.did, rev.as_deref().unwrap_or("none"));
        out.result(json!({"ok": ok, "did": found.did, "rev": rev, "commit": cid, "discrepancies": lines}), [vec![summary], texts].concat().join("\n"))?;
        match found.discrepancies.len() as u64 {
            _ if ok => Ok(()),
            0 => Err(Failure::new("the relay has shown no commit; sync, or ask its operator for a build with the feature `at`")),
            number => Err(Failure::new(format!("{} found; compare fingerprints with `verify`, and give `--forget` once that is explained", count(number, "discrepancy")))),
        }
    })
    .await
}

async fn from_outside(cx: &mut Context, url: Origin, args: AuditArgs) -> Outcome {
    let (client, file) =
        (args.network.client([&url])?, state_file(cx, "audit", &url.to_string(), "json")?);
    let known = recall(&file).or_else(|why| if args.forget { Ok(None) } else { Err(why) })?;
    let did = match args.did.map(|key| key.did()).or(known.as_ref().map(|it| it.did().clone())) {
        Some(did) => did,
        None => {
            let listed = client.query(&url, "listRepos", &[("limit", "1")]).await?;
            let key =
                listed["repos"][0]["did"].as_str().and_then(|did| did.parse::<PublicKey>().ok());
            let key = key.ok_or_else(|| {
                Failure::new(format!("{url} publishes no Ampoule directory; check the URL"))
            })?;
            warn(format!(
                "taking {key} as the directory's on first use; `--did` names the one to expect"
            ));
            key.did()
        }
    };
    let latest = client.query(&url, "getLatestCommit", &[("did", did.as_str())]).await?;
    let mut options = FollowOptions::default();
    (options.start, options.resolver) = (Start::At(0), Resolver::new(client));
    (options.limits.commits, options.limits.bytes) = (Rate::UNLIMITED, Rate::UNLIMITED);
    // In an audit, a gap in the stream is a finding. So the follower must never repair one from an export.
    options.backfill = true;
    options.limits.resyncs = Rate::new(0, Duration::ZERO);
    let mut follower = Follower::start(url, Store::in_memory()?, options).await?;
    let awaited = known.filter(|commit| *commit.did() == did && !args.forget);
    let mut auditor = Auditor {
        out: &mut cx.out,
        did,
        file,
        all: args.all,
        awaited,
        last: None,
        listings: BTreeMap::new(),
    };

    let mut deadline = Instant::now() + PATIENCE;
    while auditor.last.as_ref().is_none_or(|last| latest["cid"] != last.cid().to_string()) {
        let silent = |_| {
            Failure::new(
                "the stream does not reach the commit that the host calls its latest; try again",
            )
        };
        if auditor.take(timeout_at(deadline, follower.next()).await.map_err(silent)??)? {
            deadline = Instant::now() + PATIENCE;
        } else if Instant::now() > deadline {
            return Err(Failure::new(
                "the stream has no more commits, and never reaches the latest",
            ));
        }
    }
    if let Some(awaited) = auditor.awaited.take() {
        return auditor.convict(
            DiscrepancyKind::Rollback,
            "has rolled its directory back since the last audit",
            &awaited,
            None,
        );
    }
    if let Some(last) = auditor.last.as_ref().filter(|_| !auditor.out.is_json()) {
        auditor
            .out
            .line(format_args!("The history holds together up to revision {}.", last.rev()))?;
    }
    let mut stop = std::pin::pin!(stop_signal()?);
    loop {
        auditor.remember()?;
        tokio::select! {
            biased;
            () = &mut stop, if args.follow => return Ok(()),
            event = follower.next(), if args.follow => drop(auditor.take(event?)?),
            else => return Ok(()),
        }
    }
}

impl Auditor<'_> {
    /// Checks one event of the stream. Returns whether it was the next commit.
    fn take(&mut self, event: Event) -> Outcome<bool> {
        if event.label.did.as_ref() != Some(&self.did) {
            return Ok(false);
        }
        let (commit, diff) = match (event.outcome, event.commit, event.message) {
            (Verdict::Rejected(why), ..) => {
                return Err(Failure::new(format!("the stream has a false message: {why}")));
            }
            (Verdict::Accepted, Some(commit), Some(message)) => match message.body {
                Body::Commit(diff) if commit.prev() == self.last.as_ref().map(Commit::cid) => {
                    (*commit, diff)
                }
                _ => return self.convict_of_break(&commit),
            },
            // The follower has not checked the signature of a message that it did not accept, so that is done here.
            (.., message) => {
                let key = self.did.as_str().parse();
                let commit = message.and_then(|it| it.verify().ok().flatten());
                let signed = commit.filter(|it| key.is_ok_and(|key| it.verify(&key).is_ok()));
                return signed.map_or(Ok(false), |commit| self.convict_of_break(&commit));
            }
        };
        let is_new = self.awaited.is_none();
        if let Some(awaited) =
            self.awaited.take_if(|it| it.rev() <= commit.rev()).filter(|it| *it != commit)
        {
            return self.convict(
                DiscrepancyKind::TwoHistories,
                "shows another history than at the last audit",
                &awaited,
                Some(&commit),
            );
        }
        self.last = Some(commit);
        self.report(&diff, is_new || self.all).map(|()| true)
    }

    fn report(&mut self, diff: &Diff, is_shown: bool) -> Outcome {
        for (op, block) in diff.ops.iter().zip(diff.records()?) {
            let (path, after) = (op.path.to_string(), block.map(Listing::from_record).transpose()?);
            if after.as_ref().is_some_and(|it| Listing::path(&it.name) != path) {
                return Err(Failure::new(format!(
                    "the record at {path} is not where its name puts it"
                )));
            }
            let before = self.listings.remove(&path);
            self.listings.extend(after.clone().map(|it| (path, it)));
            let Some(listing) = after.as_ref().or(before.as_ref()).filter(|_| is_shown) else {
                continue;
            };
            let missing = |from: &Option<Listing>, of: &Option<Listing>| {
                let keys = of.iter().flat_map(|it| it.keys.clone());
                keys.filter(|key| from.as_ref().is_none_or(|it| !it.keys.contains(key)))
                    .collect::<Vec<_>>()
            };
            let (added, removed) = (missing(&before, &after), missing(&after, &before));
            let (change, mut text) = match (&before, &after) {
                _ if after.is_none() || listing.fingerprint.is_empty() => {
                    ("removed", "is removed".to_owned())
                }
                (None, _) => ("joined", format!("joins with the key {}", listing.fingerprint)),
                (Some(old), _) if old.fingerprint.is_empty() => {
                    ("replaced", format!("is back with the NEW key {}", listing.fingerprint))
                }
                (Some(old), _) if old.fingerprint != listing.fingerprint => (
                    "replaced",
                    format!(
                        "has the NEW key {} in place of {}",
                        listing.fingerprint, old.fingerprint
                    ),
                ),
                (Some(old), _) if listing.suspended && !old.suspended => {
                    ("suspended", "is suspended".to_owned())
                }
                (Some(old), _) if old.suspended && !listing.suspended => {
                    ("resumed", "is resumed".to_owned())
                }
                _ => ("keys", "has devices' keys added (+) or withdrawn (-):".to_owned()),
            };
            text.extend(
                added
                    .iter()
                    .map(|key| format!(" +{key:.16}"))
                    .chain(removed.iter().map(|key| format!(" -{key:.16}"))),
            );
            let time = jiff::Timestamp::try_from(diff.rev.time()).unwrap_or_default();
            self.out.result(
                json!({"rev": diff.rev, "identity": listing.name, "change": change, "fingerprint": listing.fingerprint, "added": added, "removed": removed, "suspended": listing.suspended}),
                printable(&format!("{time:.0} {} {text}", listing.name)),
            )?;
        }
        Ok(())
    }

    fn convict_of_break(&mut self, commit: &Commit) -> Outcome<bool> {
        let what = "has a break in the history of its directory";
        self.convict(DiscrepancyKind::Unproved, what, commit, None)
    }

    fn convict<T>(
        &mut self,
        kind: DiscrepancyKind,
        what: &str,
        odd: &Commit,
        after: Option<&Commit>,
    ) -> Outcome<T> {
        let evidence: Vec<_> = [Some(odd), self.last.as_ref(), after]
            .into_iter()
            .flatten()
            .map(|it| it.as_bytes().to_vec())
            .collect();
        let (line, text) = describe(kind, &format!("the relay {what}"), &evidence);
        self.out.result(line, text)?;
        Err(Failure::new(format!("the relay {what}; give `--forget` once that is explained")))
    }

    /// Saves the last commit. The output is flushed first, so that a change counts as reported only once it is printed.
    fn remember(&mut self) -> Outcome {
        self.out.flush()?;
        let memory = Memory {
            version: VERSION,
            commit: hex::encode(self.last.as_ref().map_or(&[][..], Commit::as_bytes)),
        };
        let write = || -> io::Result<()> {
            let mut draft = ampoule::draft_in_home(&self.file)?;
            writeln!(draft, "{}", json!(memory))?;
            draft.as_file().sync_all()?;
            Ok(draft.persist(&self.file).map(drop)?)
        };
        write().map_err(|why| Failure::file("write", &self.file, why))
    }
}

fn recall(file: &std::path::Path) -> Outcome<Option<Commit>> {
    if !file.exists() {
        return Ok(None);
    }
    let memory = serde_json::from_str::<Memory>(&crate::input::text(file, 64 * 1024)?)
        .ok()
        .filter(|it| it.version == VERSION);
    let commit = memory.and_then(|it| Commit::from_bytes(&hex::decode(it.commit).ok()?).ok());
    commit.map(Some).ok_or_else(|| {
        Failure::file(
            "use",
            file,
            "it is damaged, or a later release wrote it; `--forget` starts afresh",
        )
    })
}

fn describe(
    kind: DiscrepancyKind,
    text: &str,
    evidence: &[Vec<u8>],
) -> (serde_json::Value, String) {
    let evidence: Vec<_> = evidence.iter().map(hex::encode).collect();
    let shown = format!(
        "{kind}: {}.{}",
        printable(text),
        evidence.iter().map(|it| format!("\n  signed: {it}")).collect::<String>()
    );
    (json!({"discrepancy": kind.to_string(), "text": text, "evidence": evidence}), shown)
}
