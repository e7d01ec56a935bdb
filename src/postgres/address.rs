//! The way to the database: its URL, and finding the primary among its hosts.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use futures_util::future::{BoxFuture, select_ok};
use tokio::task::JoinHandle;
use tokio_postgres::config::{Host, SslMode, TargetSessionAttrs};
use tokio_postgres::tls::MakeTlsConnect;
use tokio_postgres::{Client, Config, Socket};
use tokio_postgres_rustls::MakeRustlsConnect;
use zeroize::Zeroizing;

use super::tls::{self, TlsFiles};
use crate::{Database, Error, ErrorKind, Result};

/// After how much silence TCP asks whether the server is still there.
const KEEP_ALIVE: Duration = Duration::from_secs(10);

/// How long one host is tried before the next is dialled too.
const HEAD_START: Duration = Duration::from_millis(250);
const MAX_HOSTS: usize = 8;

/// The parameters of libpq that `tokio_postgres` lacks, or knows fewer values of.
const OWN_PARAMETERS: [&str; 5] =
    ["sslmode", "sslrootcert", "sslcert", "sslkey", "target_session_attrs"];

pub(super) type Connection =
    tokio_postgres::Connection<Socket, <MakeRustlsConnect as MakeTlsConnect<Socket>>::Stream>;

#[derive(Clone)]
pub(super) struct Address {
    /// One for each host.
    configs: Vec<Config>,
    pub(super) tls: MakeRustlsConnect,
}

impl Address {
    /// Parses the URL. Unlike with libpq, a connection never encrypts without verifying the server, and
    /// never falls back to no encryption.
    pub(super) fn parse(database: &Database) -> Result<Self> {
        let (base, query) = database.expose().split_once('?').unwrap_or((database.expose(), ""));
        let (mut own, mut rest) = (BTreeMap::new(), Vec::new());
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            match url::form_urlencoded::parse(pair.as_bytes()).next() {
                Some((name, value)) if OWN_PARAMETERS.contains(&&*name) => {
                    drop(own.insert(name, value))
                }
                _ => rest.push(pair),
            }
        }
        let [mode, roots, certificate, key, target] =
            OWN_PARAMETERS.map(|name| own.get(name).map(|it| &**it));
        if !matches!(target, None | Some("any" | "primary" | "read-write")) {
            return Err(unusable(
                "a relay writes, so `target_session_attrs` can only be `primary`",
            ));
        }
        let url = Zeroizing::new(format!("{base}?{}", rest.join("&")));
        let config: Config = url.parse().map_err(|why| unusable(super::session::cause(&why)))?;
        let is_local = config.get_hosts().iter().all(is_local)
            && config.get_hostaddrs().iter().all(IpAddr::is_loopback);
        let encrypts = match mode {
            Some("disable") => false,
            Some("require" | "verify-ca" | "verify-full") => true,
            None | Some("allow" | "prefer") => !is_local || roots.or(certificate).is_some(),
            Some(_) => {
                return Err(unusable("`sslmode` is `verify-full`, `verify-ca` or `disable`"));
            }
        };
        let files = encrypts.then_some(TlsFiles { roots, certificate, key });
        let tls = MakeRustlsConnect::new(tls::config(files, mode != Some("verify-ca"))?);
        let hosts = config.get_hosts().len().max(config.get_hostaddrs().len());
        let ports = config.get_ports().len();
        if !(1..=MAX_HOSTS).contains(&hosts) || (ports > 1 && ports != hosts) {
            return Err(unusable("it needs 1 to 8 hosts, and one port for all or for each"));
        }
        Ok(Self { configs: (0..hosts).map(|at| for_host(&config, at, encrypts)).collect(), tls })
    }

    /// Connects to the first host that answers and is no standby.
    pub(super) async fn connect(&self) -> Result<(Client, Connection), tokio_postgres::Error> {
        let dials = (0..).zip(&self.configs).map(|(turn, config)| {
            Box::pin(async move {
                tokio::time::sleep(HEAD_START * turn).await;
                config.connect(self.tls.clone()).await
            })
        });
        select_ok(dials).await.map(|(connected, _)| connected)
    }
}

impl deadpool_postgres::Connect for Address {
    fn connect(
        &self,
        _: &Config,
    ) -> BoxFuture<'_, Result<(Client, JoinHandle<()>), tokio_postgres::Error>> {
        Box::pin(async {
            let (client, connection) = Self::connect(self).await?;
            // The client's next call fails if the connection has.
            Ok((client, tokio::spawn(async { connection.await.unwrap_or_default() })))
        })
    }
}

/// `all` with only one of its hosts. A `Config` cannot drop hosts, so the settings are copied.
fn for_host(all: &Config, at: usize, encrypts: bool) -> Config {
    let mut one = Config::new();
    match all.get_hosts().get(at) {
        Some(Host::Tcp(name)) => _ = one.host(name),
        #[cfg(unix)]
        Some(Host::Unix(path)) => _ = one.host_path(path),
        None => {}
    }
    all.get_hostaddrs().get(at).map(|address| one.hostaddr(*address));
    all.get_ports().get(at).or(all.get_ports().first()).map(|port| one.port(*port));
    all.get_user().map(|user| one.user(user));
    all.get_password().map(|password| one.password(password));
    all.get_dbname().map(|name| one.dbname(name));
    all.get_options().map(|options| one.options(options));
    all.get_connect_timeout().map(|time| one.connect_timeout(*time));
    all.get_tcp_user_timeout().map(|time| one.tcp_user_timeout(*time));
    all.get_keepalives_interval().map(|time| one.keepalives_interval(time));
    all.get_keepalives_retries().map(|count| one.keepalives_retries(count));
    one.application_name(all.get_application_name().unwrap_or("ampoule"))
        .channel_binding(all.get_channel_binding())
        .load_balance_hosts(all.get_load_balance_hosts())
        .ssl_negotiation(all.get_ssl_negotiation())
        .ssl_mode(if encrypts { SslMode::Require } else { SslMode::Disable })
        .keepalives(all.get_keepalives())
        .keepalives_idle(KEEP_ALIVE)
        .target_session_attrs(TargetSessionAttrs::ReadWrite);
    one
}

fn is_local(host: &Host) -> bool {
    match host {
        Host::Tcp(name) => {
            name == "localhost" || name.parse().is_ok_and(|it: IpAddr| it.is_loopback())
        }
        #[cfg(unix)]
        Host::Unix(_) => true,
    }
}

pub(super) fn unusable(why: impl std::fmt::Display) -> Error {
    ErrorKind::InvalidInput.because(format!(
        "the database's URL cannot be used: {why}; write it as postgres://USER:PASSWORD@HOST/NAME"
    ))
}
