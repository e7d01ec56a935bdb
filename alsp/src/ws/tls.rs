//! TLS 1.3, with a certificate that is pinned or that the system trusts.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};

use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, aws_lc_rs, verify_tls13_signature};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::version::TLS13;
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, RootCertStore, ServerConfig,
    SignatureScheme,
};
use sha2::{Digest, Sha256};

use super::{Credentials, Error, Pin};

static PROVIDER: LazyLock<Arc<CryptoProvider>> =
    LazyLock::new(|| Arc::new(aws_lc_rs::default_provider()));

/// The verifier for the system's root certificates. They are loaded only when no pin matches, since
/// loading them takes longer than a whole sync.
static SYSTEM: LazyLock<Option<Arc<WebPkiServerVerifier>>> = LazyLock::new(|| {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    WebPkiServerVerifier::builder_with_provider(Arc::new(roots), PROVIDER.clone()).build().ok()
});

/// Which certificates a dialler accepts.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Trust {
    /// The pinned one, or one for the host that the system's roots vouch for.
    Verified(Option<Pin>),
    /// Any. The session then ties the connection to the peer's key; see
    /// [`Input::Dialled`](crate::Input::Dialled).
    Bound,
}

#[derive(Debug)]
pub(super) struct Verifier {
    trust: Trust,
    pub(super) refused: AtomicBool,
}

impl Pin {
    /// The pin of the first certificate in a PEM file.
    pub fn from_pem(chain: &[u8]) -> Result<Self, Error> {
        let first = CertificateDer::from_pem_slice(chain);
        pin(&first.map_err(|_| unusable("the certificate file has no certificate in PEM"))?)
            .map_err(unusable)
    }
}

impl Credentials {
    /// Makes a certificate that only a pin can vouch for.
    pub fn self_signed() -> Result<Self, Error> {
        let names = ["localhost", "127.0.0.1", "::1"].map(str::to_owned);
        let made = rcgen::generate_simple_self_signed(names).map_err(unusable)?;
        Ok(Self {
            chain: vec![made.cert.der().to_vec().into()],
            key: made.signing_key.serialize_der().into(),
        })
    }

    /// Reads a chain, the server's own certificate first, and its key.
    pub fn from_pem(chain: &[u8], key: &[u8]) -> Result<Self, Error> {
        let chain =
            CertificateDer::pem_slice_iter(chain).map(|der| der.map(|der| der.to_vec().into()));
        let chain =
            chain.collect::<Result<_, _>>().map_err(|_| unusable("the certificate is not PEM"))?;
        let key = PrivateKeyDer::from_pem_slice(key)
            .map_err(|_| unusable("the key file has no private key in PEM"))?;
        let credentials = Self { chain, key: key.secret_der().to_vec().into() };
        credentials.pin().and_then(|_| credentials.config()).map(|_| credentials)
    }

    /// Its pin.
    pub fn pin(&self) -> Result<Pin, Error> {
        let first = self
            .chain
            .first()
            .ok_or_else(|| unusable("the certificate file has no certificate in PEM"))?;
        pin(&first.as_slice().into()).map_err(unusable)
    }

    pub(super) fn config(&self) -> Result<ServerConfig, Error> {
        let chain = self.chain.iter().map(|der| der.to_vec().into()).collect();
        let key = PrivateKeyDer::try_from(self.key.to_vec()).map_err(unusable)?;
        let builder =
            ServerConfig::builder_with_provider(PROVIDER.clone()).with_protocol_versions(&[&TLS13]);
        let mut config = builder
            .and_then(|it| it.with_no_client_auth().with_single_cert(chain, key))
            .map_err(unusable)?;
        config.send_tls13_tickets = 0;
        Ok(config)
    }
}

impl Verifier {
    pub(super) fn config(trust: Trust) -> Result<(Arc<Self>, ClientConfig), Error> {
        let verifier = Arc::new(Self { trust, refused: AtomicBool::new(false) });
        let builder =
            ClientConfig::builder_with_provider(PROVIDER.clone()).with_protocol_versions(&[&TLS13]);
        let builder = builder
            .map_err(unusable)?
            .dangerous()
            .with_custom_certificate_verifier(verifier.clone());
        Ok((verifier, builder.with_no_client_auth()))
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if matches!(self.trust, Trust::Verified(Some(pinned)) if pinned == pin(own)?) {
            return Ok(ServerCertVerified::assertion());
        }
        let system = SYSTEM.as_ref().ok_or(CertificateError::UnknownIssuer.into());
        let verdict =
            system.and_then(|it| it.verify_server_cert(own, intermediates, name, ocsp, now));
        self.refused.store(verdict.is_err(), Ordering::Relaxed);
        match self.trust {
            Trust::Verified(_) => verdict,
            Trust::Bound => Ok(ServerCertVerified::assertion()),
        }
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        Err(rustls::PeerIncompatible::Tls12NotOffered.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(
            message,
            certificate,
            signature,
            &PROVIDER.signature_verification_algorithms,
        )
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        PROVIDER.signature_verification_algorithms.supported_schemes()
    }
}

/// RFC 9266's `tls-exporter` channel binding.
pub(super) fn binding<Data>(connection: &rustls::ConnectionCommon<Data>) -> Option<[u8; 32]> {
    connection.export_keying_material([0; 32], b"EXPORTER-Channel-Binding", Some(&[])).ok()
}

fn pin(certificate: &CertificateDer<'_>) -> Result<Pin, rustls::Error> {
    Ok(Pin(
        Sha256::digest(ParsedCertificate::try_from(certificate)?.subject_public_key_info()).into()
    ))
}

fn unusable(why: impl ToString) -> Error {
    Error::Credentials(why.to_string())
}

#[cfg(test)]
mod tests {
    use rustls::NamedGroup;
    use tokio_rustls::{TlsAcceptor, TlsConnector};

    use super::*;

    #[tokio::test]
    async fn our_dialler_and_our_listener_agree_on_a_post_quantum_key_exchange() {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let server =
            TlsAcceptor::from(Arc::new(Credentials::self_signed().unwrap().config().unwrap()));
        let client = TlsConnector::from(Arc::new(Verifier::config(Trust::Bound).unwrap().1));
        let tcp = tokio::net::TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        let accept = server.accept(listener.accept().await.unwrap().0);
        let (dialled, accepted) =
            tokio::join!(client.connect("localhost".try_into().unwrap(), tcp), accept);
        let (dialled, accepted) = (dialled.unwrap(), accepted.unwrap());
        let groups = [
            dialled.get_ref().1.negotiated_key_exchange_group(),
            accepted.get_ref().1.negotiated_key_exchange_group(),
        ];
        assert_eq!(groups.map(|group| group.unwrap().name()), [NamedGroup::X25519MLKEM768; 2]);
    }
}
