//! Running a relay, and the commands in its home.

use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;

use ampoule::{Database, Dialect, Provider, Relay, RelayConfig, RelayHome, Tls};
use clap::{ArgGroup, Args, Subcommand, ValueEnum, value_parser};
use serde_json::json;

use crate::output::Outcome;
use crate::session::{Context, stop_signal};
use crate::setup::read_link;
use crate::values::{self, Limit, count};

/// What the store in a home's own file is called.
const EMBEDDED: &str = "redb";

#[derive(Args)]
#[command(group(ArgGroup::new("tls").args(["tls_key", "behind_proxy"])))]
pub struct RelayArgs {
    /// The address to listen on, such as 0.0.0.0:7400
    #[arg(long, value_name = "ADDR")]
    listen: String,
    /// A wss:// address that invites name; give several for devices to fail over [default: the one listened on]
    #[arg(long, value_name = "URL", value_delimiter = ',')]
    public_url: Vec<String>,
    /// Keep the logs in this PostgreSQL database, which other relays may share; the home remembers it
    #[arg(long, value_name = "URL", env = "AMPOULE_STORE", hide_env_values = true)]
    store: Option<String>,
    /// Keep attachments in this folder or at s3://BUCKET/PREFIX; the store remembers it [at first: `blobs` in the home]
    #[arg(long, value_name = "DIR|URL")]
    blobs: Option<String>,
    /// A certificate chain in PEM, whose key invites pin [default: the relay's own]
    #[arg(long, value_name = "FILE", requires = "tls")]
    tls_cert: Option<PathBuf>,
    /// Its private key in PEM
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// Speak no TLS, since a proxy at the public URL ends it
    #[arg(long, requires = "public_url")]
    behind_proxy: bool,
    /// Let only pages of this origin connect, such as https://chat.example.org; it may be given again [default: any]
    #[arg(long, value_name = "URL", value_delimiter = ',')]
    allow_origin: Vec<String>,
    /// Also take connections without TLS from loopback, to try a page out
    #[arg(long)]
    plain_loopback: bool,
    /// Serve /metrics and /health over plain HTTP here, such as 127.0.0.1:9400
    #[arg(long, value_name = "ADDR")]
    metrics: Option<String>,
    /// Serve the directory here as an AT repository, for auditors; it shows anyone every identity's name
    #[arg(long, value_name = "ADDR", conflicts_with = "mirror")]
    publish: Option<String>,
    /// Make this home a mirror, with a link from `mirror invite`; `-` is standard input
    #[arg(long, value_name = "LINK")]
    mirror: Option<String>,
    /// A mailto: or https: URL at which push services can reach you [default: the relay's address]
    #[arg(long, value_name = "URL")]
    push_contact: Option<String>,
    /// Also send pushes to private addresses; every member can then have the relay post to your network
    #[arg(long)]
    push_allow_private: bool,
    /// Let people join by logging in at this OpenID provider
    #[arg(long, value_name = "URL", requires_all = ["oidc_audience", "oidc_domain"])]
    oidc_issuer: Option<String>,
    /// The id of Ampoule's public client there
    #[arg(long, value_name = "ID", requires = "oidc_issuer")]
    oidc_audience: Option<String>,
    /// A domain whose verified e-mail addresses may join; it may be given again
    #[arg(long, value_name = "DOMAIN", requires = "oidc_issuer", value_delimiter = ',')]
    oidc_domain: Vec<String>,
    /// Whose rules its tokens follow [default: by the issuer's host, else standard]
    #[arg(long, value_name = "NAME", requires = "oidc_issuer")]
    oidc_dialect: Option<DialectName>,
    /// The client's secret, if the provider demands one of a native app; the link for logging in shows it
    #[arg(long, value_name = "TEXT", requires = "oidc_issuer")]
    oidc_client_secret: Option<String>,
    /// The port of http://127.0.0.1:PORT/callback, if the provider allows only one [default: any]
    #[arg(long, value_name = "PORT", requires = "oidc_issuer")]
    oidc_port: Option<u16>,
    /// Connections at a time [default: 16384]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=1 << 24))]
    max_connections: Option<u32>,
    /// Connections from one address [default: 4096]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    max_per_address: Option<u32>,
    /// Sessions of one identity [default: 128]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    max_sessions: Option<u32>,
    /// The size of one group's log with its attachments, or `unlimited` [default: 64GiB]
    #[arg(long, value_name = "BYTES", value_parser = values::bytes_or_unlimited)]
    max_log_size: Option<Limit>,
    /// What one identity may add to groups in a day, or `unlimited` [default: 16GiB]
    #[arg(long, value_name = "BYTES", value_parser = values::bytes_or_unlimited)]
    max_daily_upload: Option<Limit>,
}

#[derive(Clone, Copy, ValueEnum)]
enum DialectName {
    Standard,
    Google,
    Entra,
    Okta,
}

#[derive(Subcommand)]
pub enum MirrorCommand {
    /// Print a one-time link for `relay --mirror`
    Invite {
        /// What to call the mirror
        name: String,
        /// How long the link lasts
        #[arg(long, value_name = "D", default_value = "7d", value_parser = values::seconds)]
        expires: u64,
    },
    /// List the organisation's mirrors
    List,
    /// End a mirror's access
    Remove {
        /// Its name
        name: String,
    },
}

#[derive(Subcommand)]
pub enum StoreCommand {
    /// Show where the relay keeps its logs
    Show,
    /// Move them, verify the copy, and use it from the next start on
    Move {
        /// The URL of an empty PostgreSQL database, or `redb` for the home's own file
        #[arg(env = "AMPOULE_STORE", hide_env_values = true)]
        to: String,
    },
}

pub async fn run(cx: &mut Context, args: RelayArgs) -> Outcome {
    let scheme = if args.behind_proxy { "ws" } else { "wss" };
    let web = if args.tls_key.is_some() { "https" } else { "http" };
    let (stop, home) = (stop_signal()?, cx.home()?);
    let founds = args.mirror.is_none() && !home.read_dir().is_ok_and(|mut it| it.next().is_some());
    let relay = Relay::start(&home, args.config()?).await?;
    // Say so when an organisation is created, so that a mistyped `--home` is not mistaken for a restart.
    if founds {
        let advice =
            "It has the only copy of the root key. Back it up with `ampoule backup FOLDER`.";
        let _ =
            writeln!(io::stderr(), "Created a new organisation in {}. {advice}", home.display());
    }
    cx.out.line(format_args!("listening on {scheme}://{}", relay.address()))?;
    if let Some(address) = relay.metrics_address() {
        cx.out.line(format_args!("metrics on http://{address}/metrics"))?;
    }
    if let Some((did, address)) = relay.publication() {
        cx.out.line(format_args!("publishing {did} on {web}://{address}"))?;
    }
    cx.out.flush()?;
    stop.await;
    tracing::info!("stopping");
    Ok(relay.close().await?)
}

pub async fn mirror(cx: &mut Context, command: MirrorCommand) -> Outcome {
    let home = RelayHome::at(cx.home()?)?;
    match command {
        MirrorCommand::Invite { name, expires } => {
            let link = home.invite_mirror(&name, Duration::from_secs(expires)).await?;
            cx.out.result(json!({"link": link.to_string()}), link)
        }
        MirrorCommand::List => home
            .mirrors()
            .await?
            .iter()
            .try_for_each(|name| cx.out.result(json!({"mirror": name}), name)),
        MirrorCommand::Remove { name } => {
            home.remove_mirror(&name).await?;
            cx.out.result(json!({"removed": name}), format_args!("Removed mirror {}.", name.trim()))
        }
    }
}

pub async fn store(cx: &mut Context, command: StoreCommand) -> Outcome {
    let home = RelayHome::at(cx.home()?)?;
    let name = |it: Option<&Database>| it.map_or(EMBEDDED.to_owned(), Database::to_string);
    match command {
        StoreCommand::Show => {
            let store = name(home.database().await?.as_ref());
            cx.out.result(json!({"store": store}), &store)
        }
        StoreCommand::Move { to } => {
            let to = database(&to)?;
            let (store, moved) = (name(to.as_ref()), home.move_to(to).await?);
            cx.out.result(
                json!({"store": store, "logs": moved.logs, "entries": moved.entries}),
                format_args!(
                    "Moved {} in {} to {store}, and verified the copy. Start the relay again.",
                    count(moved.entries, "entry"),
                    count(moved.logs, "log")
                ),
            )
        }
    }
}

/// Parses the name of a store. Clap does not do this, since its error would quote a URL with its password.
fn database(store: &str) -> Outcome<Option<Database>> {
    Ok(if store.trim().eq_ignore_ascii_case(EMBEDDED) { None } else { Some(store.parse()?) })
}

impl RelayArgs {
    fn config(self) -> Outcome<RelayConfig> {
        let mut config = RelayConfig::new(self.listen);
        (config.public_urls, config.metrics, config.publish) =
            (self.public_url, self.metrics, self.publish);
        (config.allowed_origins, config.plain_loopback) = (self.allow_origin, self.plain_loopback);
        (config.push.contact, config.push.allow_private) =
            (self.push_contact, self.push_allow_private);
        config.store =
            self.store.filter(|it| !it.is_empty()).as_deref().map_or(Ok(None), database)?;
        config.blobs = self.blobs.as_deref().map(str::parse).transpose()?;
        config.mirror = self.mirror.as_deref().map(read_link).transpose()?;
        if let Some((issuer, audience)) = self.oidc_issuer.zip(self.oidc_audience) {
            let mut provider = Provider::new(&issuer, &audience, self.oidc_domain)?;
            provider =
                self.oidc_dialect.map(Dialect::from).into_iter().fold(provider, Provider::dialect);
            provider = self
                .oidc_client_secret
                .as_deref()
                .into_iter()
                .try_fold(provider, Provider::client_secret)?;
            config.provider = Some(provider.callback_port(self.oidc_port.unwrap_or(0)));
        }
        config.tls = match (self.tls_cert, self.tls_key) {
            (chain, _) if self.behind_proxy => Tls::proxy(chain),
            (Some(chain), Some(key)) => Tls::files(chain, key),
            _ => Tls::SelfSigned,
        };
        let (limits, bytes) = (&mut config.limits, |limit: Limit| limit.0.unwrap_or(u64::MAX));
        limits.connections = self.max_connections.unwrap_or(limits.connections);
        limits.connections_per_address =
            self.max_per_address.unwrap_or(limits.connections_per_address);
        limits.sessions = self.max_sessions.map_or(limits.sessions, |most| most as usize);
        limits.log_size = self.max_log_size.map_or(limits.log_size, bytes);
        limits.daily_upload = self.max_daily_upload.map_or(limits.daily_upload, bytes);
        Ok(config)
    }
}

impl From<DialectName> for Dialect {
    fn from(name: DialectName) -> Self {
        match name {
            DialectName::Standard => Self::Standard,
            DialectName::Google => Self::Google,
            DialectName::Entra => Self::Entra,
            DialectName::Okta => Self::Okta,
        }
    }
}
