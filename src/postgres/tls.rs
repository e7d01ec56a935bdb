//! TLS to the database.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::server::ParsedCertificate;
use rustls::{ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme};
use rustls_pki_types::pem::PemObject;
use rustls_pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};

use super::address::unusable;
use crate::Result;
use crate::shell::files;

/// The paths that `sslrootcert`, `sslcert` and `sslkey` give.
pub(super) struct TlsFiles<'a> {
    pub(super) roots: Option<&'a str>,
    pub(super) certificate: Option<&'a str>,
    pub(super) key: Option<&'a str>,
}

/// Takes any certificate that the roots vouch for, whatever its name, as `sslmode=verify-ca` does.
#[derive(Debug)]
struct AnyName {
    roots: RootCertStore,
    algorithms: WebPkiSupportedAlgorithms,
}

/// Without `given` it trusts nothing, for a connection that does not encrypt.
pub(super) fn config(given: Option<TlsFiles<'_>>, checks_name: bool) -> Result<ClientConfig> {
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let (mut roots, algorithms) =
        (RootCertStore::empty(), provider.signature_verification_algorithms);
    let builder = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .map_err(unusable)?;
    let Some(given) = given else {
        return Ok(builder.with_root_certificates(roots).with_no_client_auth());
    };
    match given.roots.filter(|file| *file != "system") {
        Some(file) => _ = roots.add_parsable_certificates(certificates("sslrootcert", file)?),
        // Anyone can get some certificate from a public authority.
        None if !checks_name => {
            return Err(unusable("`verify-ca` needs a private authority in `sslrootcert`"));
        }
        None => _ = roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs),
    }
    let builder = match checks_name {
        true => builder.with_root_certificates(roots),
        false => builder
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(AnyName { roots, algorithms })),
    };
    match (given.certificate, given.key) {
        (None, None) => Ok(builder.with_no_client_auth()),
        (Some(chain), Some(key)) => {
            let key = PrivateKeyDer::from_pem_slice(files::read_text(key.as_ref())?.as_bytes());
            let key =
                key.map_err(|_| unusable("`sslkey` names no unencrypted private key in PEM"))?;
            builder.with_client_auth_cert(certificates("sslcert", chain)?, key).map_err(unusable)
        }
        _ => Err(unusable("`sslcert` and `sslkey` go together")),
    }
}

fn certificates(parameter: &str, file: &str) -> Result<Vec<CertificateDer<'static>>> {
    let pem = files::read_text(file.as_ref())?;
    let found: Vec<_> = CertificateDer::pem_slice_iter(pem.as_bytes()).flatten().collect();
    if found.is_empty() {
        return Err(unusable(format_args!("`{parameter}` names no certificate in PEM")));
    }
    Ok(found)
}

impl ServerCertVerifier for AnyName {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let own = ParsedCertificate::try_from(own)?;
        verify_server_cert_signed_by_trust_anchor(
            &own,
            &self.roots,
            intermediates,
            now,
            self.algorithms.all,
        )?;
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
