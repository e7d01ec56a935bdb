//! The way to the database, and its TLS.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use rustls::{ClientConfig, RootCertStore};
use rustls_pki_types::CertificateDer;
use rustls_pki_types::pem::PemObject;
use tokio_postgres::Config;
use tokio_postgres::config::{Host, SslMode};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::shell::files;
use crate::{Database, Error, ErrorKind, Result};

/// After how much silence TCP asks whether the server is still there.
const KEEP_ALIVE: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub(super) struct Address {
    pub(super) config: Config,
    pub(super) tls: MakeRustlsConnect,
}

impl Address {
    /// Parses the URL. Unlike with libpq, a connection never encrypts without verifying the server, and
    /// never falls back to no encryption.
    pub(super) fn parse(database: &Database) -> Result<Self> {
        let (base, query) = database.expose().split_once('?').unwrap_or((database.expose(), ""));
        let (mut mode, mut roots_file, mut rest) = (None, None, Vec::new());
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            match url::form_urlencoded::parse(pair.as_bytes()).next() {
                Some((name, value)) if name == "sslmode" => mode = Some(value),
                Some((name, value)) if name == "sslrootcert" => roots_file = Some(value),
                _ => rest.push(pair),
            }
        }
        let url = zeroize::Zeroizing::new(format!("{base}?{}", rest.join("&")));
        let mut config: Config =
            url.parse().map_err(|why| unusable(super::session::cause(&why)))?;
        let is_local = config.get_hosts().iter().all(is_local)
            && config.get_hostaddrs().iter().all(IpAddr::is_loopback);
        let encrypts = match mode.as_deref() {
            Some("disable") => false,
            Some("require" | "verify-ca" | "verify-full") => true,
            None | Some("allow" | "prefer") => !is_local || roots_file.is_some(),
            Some(_) => return Err(unusable("`sslmode` is `verify-full` or `disable`")),
        };
        config.ssl_mode(if encrypts { SslMode::Require } else { SslMode::Disable });
        config.keepalives_idle(KEEP_ALIVE);
        if config.get_application_name().is_none() {
            config.application_name("ampoule");
        }

        let mut roots = RootCertStore::empty();
        match roots_file.filter(|file| file != "system") {
            _ if !encrypts => {}
            Some(file) => {
                let pem = files::read_text(file.as_ref().as_ref())?;
                let given = CertificateDer::pem_slice_iter(pem.as_bytes()).flatten();
                if roots.add_parsable_certificates(given).0 == 0 {
                    return Err(unusable("`sslrootcert` names no certificate in PEM"));
                }
            }
            None => {
                _ = roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs)
            }
        }
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let tls =
            ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
        let tls = tls.map_err(unusable)?.with_root_certificates(roots).with_no_client_auth();
        Ok(Self { config, tls: MakeRustlsConnect::new(tls) })
    }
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

fn unusable(why: impl std::fmt::Display) -> Error {
    ErrorKind::InvalidInput.because(format!(
        "the database's URL cannot be used: {why}; write it as postgres://USER:PASSWORD@HOST/NAME"
    ))
}
