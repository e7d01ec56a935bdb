//! `at`: AT repositories and their streams.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use ampoule::printable;
use ampoule_atsync::net::{
    Client, Event, FollowOptions, Follower, HostOptions, Origin, Outcome as Verdict, Relay,
    Resolver, Start, Store,
};
use ampoule_atsync::{Did, Error, Export, PublicKey};
use clap::{Args, Subcommand};
use serde_json::json;

use crate::input;
use crate::output::{Failure, Outcome, Output, warn};
use crate::session::{Context, stop_signal};
use crate::values::{self, Limit, count};

const MAX_PEM_LEN: usize = 1024 * 1024;

#[derive(Subcommand)]
pub enum AtCommand {
    /// Check a repository export; it needs no home and no network
    Verify {
        /// A CAR file; `-` is standard input
        file: PathBuf,
        /// The did:key that must have signed it [default: the account's DID, if that is a key]
        #[arg(long, value_name = "DID_KEY")]
        key: Option<PublicKey>,
    },
    /// Verify a host's stream, and print what comes of each message
    Follow {
        /// The host, such as https://pds.example.org
        url: Origin,
        /// Start at this sequence number; 0 is the oldest [default: where this home stopped, else now]
        #[arg(long, value_name = "N")]
        cursor: Option<u64>,
        /// Stop after N lines
        #[arg(long, value_name = "N")]
        count: Option<u64>,
        #[command(flatten)]
        consumer: ConsumerArgs,
    },
    /// Verify several hosts' streams, and serve them as one
    Relay(RelayArgs),
}

#[derive(Args)]
pub struct RelayArgs {
    /// The hosts to follow
    #[arg(required = true, value_name = "URL")]
    upstreams: Vec<Origin>,
    /// The address to listen on; beyond loopback it takes TLS or a proxy
    #[arg(long, value_name = "ADDR")]
    listen: String,
    /// Ask a host that is new here for all that it has, and not only for what comes from now on
    #[arg(long)]
    from_start: bool,
    /// How much of the stream to keep for consumers that come back
    #[arg(long, value_name = "BYTES", default_value = "1GiB", value_parser = values::bytes_or_unlimited)]
    window: Limit,
    /// A certificate chain in PEM
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// Its private key in PEM
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// Speak no TLS, since a proxy ends it
    #[arg(long, conflicts_with = "tls_cert")]
    behind_proxy: bool,
    #[command(flatten)]
    consumer: ConsumerArgs,
}

#[derive(Args)]
pub struct ConsumerArgs {
    /// An account's key, which is then not looked up; it may be given again
    #[arg(long, value_name = "DID=DID_KEY", value_parser = given_key)]
    key: Vec<(Did, PublicKey)>,
    /// The directory that resolves did:plc
    #[arg(long, value_name = "URL", env = "AMPOULE_PLC", default_value = "https://plc.directory")]
    plc: Origin,
    /// Reject accounts whose DID documents name another host
    #[arg(long)]
    hosted_only: bool,
    #[command(flatten)]
    network: NetworkArgs,
}

#[derive(Args)]
pub struct NetworkArgs {
    /// Allow http://, and private addresses that a DID or a redirect names
    #[arg(long)]
    allow_private: bool,
    /// Also trust the certificate authorities in this PEM file
    #[arg(long, value_name = "FILE")]
    roots: Option<PathBuf>,
}

pub async fn run(cx: &mut Context, command: AtCommand) -> Outcome {
    match command {
        AtCommand::Verify { file, key } => verify(&mut cx.out, &file, key),
        AtCommand::Follow { url, cursor, count, consumer } => {
            let mut options = consumer.options(std::slice::from_ref(&url))?;
            options.start = cursor.map_or(Start::Resume, Start::At);
            let store = store(&state_file(cx, "follow", &url.to_string(), "redb")?)?;
            let (stop, mut follower) =
                (stop_signal()?, Follower::start(url, store, options).await?);
            let (mut stop, mut left) = (std::pin::pin!(stop), count.unwrap_or(u64::MAX));
            while left > 0 {
                tokio::select! {
                    () = &mut stop => break,
                    event = follower.next() => show(&mut cx.out, &event?)?,
                }
                left -= 1;
            }
            Ok(follower.close().await?)
        }
        AtCommand::Relay(args) => relay(cx, args).await,
    }
}

/// A file in the home's folder `at`, named for what it is about.
pub fn state_file(cx: &Context, sort: &str, about: &str, extension: &str) -> Outcome<PathBuf> {
    let folder = cx.home()?.join("at");
    ampoule::make_subfolder(&folder)
        .map_err(|why| Failure::file("make the folder", &folder, why))?;
    Ok(folder.join(format!(
        "{sort}-{:.16}.{extension}",
        blake3::hash(about.as_bytes()).to_hex().as_str()
    )))
}

fn verify(out: &mut Output, path: &Path, key: Option<PublicKey>) -> Outcome {
    let refused = |why| Failure::file("verify", input::shown(path), why);
    let Export { commit, records, .. } = match path == Path::new("-") {
        true => Export::read(io::stdin(), |_| ()),
        false => File::open(path).map_err(Error::from).and_then(|file| Export::read(file, |_| ())),
    }
    .map_err(refused)?;
    let (did, rev, data) = (commit.did(), commit.rev(), commit.data().to_string());
    let key = key.or_else(|| did.as_str().parse().ok());
    key.map_or(Ok(()), |key| commit.verify(&key))
        .and(commit.check_time(SystemTime::now()))
        .map_err(refused)?;
    if key.is_none() {
        warn("the signature is not checked; give the account's key with `--key`");
    }
    out.result(
        json!({"did": did, "rev": rev, "data": data, "records": records, "signed": key.is_some()}),
        format_args!(
            "{did} at revision {rev} has {}, under the root {data}.",
            count(records, "record")
        ),
    )
}

fn show(out: &mut Output, Event { label, outcome, .. }: &Event) -> Outcome {
    let reason = match outcome {
        Verdict::Rejected(why) => Some(why.to_string()),
        Verdict::Ignored(why) => Some(why.to_string()),
        _ => None,
    };
    let mut line =
        json!({"seq": label.seq, "type": label.kind, "did": label.did, "outcome": outcome.name()});
    let words = ["seq", "type", "did", "outcome"].map(|field| match &line[field] {
        serde_json::Value::String(text) => text.clone(),
        other => other.as_u64().map_or("-".to_owned(), |seq| seq.to_string()),
    });
    let mut text = words.join(" ");
    if let Some(reason) = reason {
        text = format!("{text}: {reason}");
        line["reason"] = reason.into();
    }
    out.result(line, printable(&text)).and_then(|()| out.flush())
}

async fn relay(cx: &mut Context, mut args: RelayArgs) -> Outcome {
    args.upstreams.sort();
    args.upstreams.dedup();
    let (mut following, mut serving) =
        (args.consumer.options(&args.upstreams)?, HostOptions::default());
    following.start = if args.from_start { Start::ResumeOrOldest } else { Start::Resume };
    serving.behind_proxy = args.behind_proxy;
    if let Some((chain, key)) = args.tls_cert.zip(args.tls_key) {
        let (chain, key) = (
            input::text(&chain, MAX_PEM_LEN)?,
            zeroize::Zeroizing::new(input::text(&key, MAX_PEM_LEN)?),
        );
        serving = serving.with_tls(chain.as_bytes(), key.as_bytes())?;
    }
    let (scheme, stop) = (if serving.has_tls() { "https" } else { "http" }, stop_signal()?);
    let (store, window) =
        (store(&state_file(cx, "relay", "", "redb")?)?, args.window.0.unwrap_or(u64::MAX));
    let started =
        Relay::start((&args.listen, serving), (&args.upstreams, following), store, window).await;
    let mut relay =
        started.map_err(|why| Failure::new(format!("cannot serve on {}: {why}", args.listen)))?;
    cx.out.line(format_args!("listening on {scheme}://{}", relay.address()))?;
    cx.out.flush()?;
    tokio::select! {
        () = stop => Ok(()),
        failure = relay.failure() => Err(failure.into()),
    }
}

fn store(path: &Path) -> Outcome<Store> {
    ampoule::open_or_create(path).map_err(|why| Failure::file("open", path, why))?;
    Store::open(path).map_err(|why| {
        Failure::file(
            "open",
            path,
            format!("{why}; if another command uses it, give another `--home`"),
        )
    })
}

fn given_key(text: &str) -> Result<(Did, PublicKey), Error> {
    let (did, key) = text.trim().split_once('=').ok_or(Error::Malformed("DID=DID_KEY"))?;
    Ok((did.parse()?, key.parse()?))
}

impl ConsumerArgs {
    fn options(self, hosts: &[Origin]) -> Outcome<FollowOptions> {
        let client = self.network.client(hosts.iter().chain([&self.plc]))?;
        let (resolver, mut options) =
            (Resolver::new(client).with_plc(self.plc), FollowOptions::default());
        options.resolver =
            self.key.into_iter().fold(resolver, |it, (did, key)| it.with_key(did, key));
        options.hosted_only = self.hosted_only;
        Ok(options)
    }
}

impl NetworkArgs {
    pub fn client<'a>(&self, named: impl IntoIterator<Item = &'a Origin>) -> Outcome<Client> {
        let mut client = Client::default();
        if self.allow_private {
            client = client.allowing_private();
        } else if let Some(plain) = named.into_iter().find(|origin| !origin.is_secure()) {
            return Err(Failure::new(format!(
                "{plain} has no TLS; use https://, or give `--allow-private`"
            )));
        }
        match &self.roots {
            Some(path) => Ok(client.with_roots(input::text(path, MAX_PEM_LEN)?.as_bytes())?),
            None => Ok(client),
        }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let advice = match &error {
            Error::Refused { name, .. } if name == "FutureCursor" => {
                "; its stream is not that far, so give a lower `--cursor`"
            }
            Error::PrivateAddress(_) => "; `--allow-private` permits it",
            _ => "",
        };
        Self::new(format!("{error}{advice}"))
    }
}
