//! Which peers to believe. As in Redis, a certificate must lead to an authority, and its names are not checked.

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{DigitallySignedStruct, DistinguishedName, Error, RootCertStore, SignatureScheme};
use std::sync::Arc;

type Signed = Result<HandshakeSignatureValid, Error>;

#[derive(Debug)]
pub struct Trust {
    authorities: Vec<CertificateDer<'static>>,
    roots: Arc<RootCertStore>,
    provider: Arc<CryptoProvider>,
    clients: Arc<dyn ClientCertVerifier>,
    demands_certificate: bool,
}

impl Trust {
    pub fn new(
        authorities: Vec<CertificateDer<'static>>,
        provider: Arc<CryptoProvider>,
        demands_certificate: bool,
    ) -> Result<Self, String> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(authorities.iter().cloned());
        let roots = Arc::new(roots);
        let clients = WebPkiClientVerifier::builder_with_provider(Arc::clone(&roots), Arc::clone(&provider)).build();
        let clients = clients.map_err(|_| "tls-ca-cert-file or tls-ca-cert-dir must hold a valid certificate")?;
        Ok(Self { authorities, roots, provider, clients, demands_certificate })
    }

    /// One self-signed certificate often serves as both the authority and the peer's own. Its dates are
    /// checked before that fault is found.
    fn allow_own_authority(&self, certificate: &CertificateDer, outcome: Result<(), Error>) -> Result<(), Error> {
        let is_listed = || self.authorities.iter().any(|authority| authority[..] == certificate[..]);
        outcome.or_else(|error| {
            if format!("{error:?}").contains("CaUsedAsEndEntity") && is_listed() { Ok(()) } else { Err(error) }
        })
    }
}

/// Both roles check a handshake's signature alike.
macro_rules! check_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            message: &[u8],
            signer: &CertificateDer,
            signature: &DigitallySignedStruct,
        ) -> Signed {
            self.clients.verify_tls12_signature(message, signer, signature)
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            signer: &CertificateDer,
            signature: &DigitallySignedStruct,
        ) -> Signed {
            self.clients.verify_tls13_signature(message, signer, signature)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.clients.supported_verify_schemes()
        }
    };
}

impl ServerCertVerifier for Trust {
    fn verify_server_cert(
        &self,
        own: &CertificateDer,
        chain: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let algorithms = self.provider.signature_verification_algorithms.all;
        let outcome = verify_server_cert_signed_by_trust_anchor(
            &ParsedCertificate::try_from(own)?,
            &self.roots,
            chain,
            now,
            algorithms,
        );
        self.allow_own_authority(own, outcome).map(|()| ServerCertVerified::assertion())
    }

    check_signatures!();
}

impl ClientCertVerifier for Trust {
    fn client_auth_mandatory(&self) -> bool {
        self.demands_certificate
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        own: &CertificateDer,
        chain: &[CertificateDer],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        let outcome = self.clients.verify_client_cert(own, chain, now).map(drop);
        self.allow_own_authority(own, outcome).map(|()| ClientCertVerified::assertion())
    }

    check_signatures!();
}
