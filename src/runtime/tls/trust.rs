//! Which peers to believe. As in Redis, a certificate must lead to an authority, and its names are not checked.

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{CertificateError, DigitallySignedStruct, DistinguishedName, Error, RootCertStore, SignatureScheme};
use std::sync::Arc;

type Verdict = Result<(), Error>;
type Signed = Result<HandshakeSignatureValid, Error>;

#[derive(Debug)]
pub struct Trust {
    authorities: Vec<CertificateDer<'static>>,
    provider: Arc<CryptoProvider>,
    signatures: Arc<dyn ClientCertVerifier>,
    demands_certificate: bool,
}

impl Trust {
    pub fn new(
        authorities: Vec<CertificateDer<'static>>,
        provider: Arc<CryptoProvider>,
        demands_certificate: bool,
    ) -> Result<Self, String> {
        let signatures = client_verifier(roots_of(&authorities), &provider)
            .map_err(|_| "tls-ca-cert-file or tls-ca-cert-dir must hold a valid certificate")?;
        Ok(Self { authorities, provider, signatures, demands_certificate })
    }

    /// `verify` checks that `own` leads to one of the roots that it is given.
    fn check(&self, own: &CertificateDer, now: UnixTime, verify: impl Fn(RootCertStore) -> Verdict) -> Verdict {
        // One self-signed certificate often serves as both the authority and the peer's own.
        let is_own = |authority: &CertificateDer| authority[..] == own[..];
        let issuers = self.authorities.iter().filter(|authority| is_own(authority) || self.may_issue(authority, now));
        match verify(roots_of(issuers)) {
            Err(error) if is_current_authority(&error) && self.authorities.iter().any(is_own) => Ok(()),
            Err(_) if verify(roots_of(&self.authorities)).is_ok() => {
                Err(Error::General("its authority's certificate is out of date, or is not a CA's".into()))
            }
            verdict => verdict,
        }
    }

    /// rustls believes any root, whatever it says of itself. Checked as a peer's, a certificate shows both
    /// its dates and its kind. One of version 1 cannot be checked, and is believed.
    fn may_issue(&self, authority: &CertificateDer, now: UnixTime) -> bool {
        ParsedCertificate::try_from(authority).is_err()
            || self
                .verify_server(authority, &[], &RootCertStore::empty(), now)
                .is_err_and(|error| is_current_authority(&error))
    }

    fn verify_server(
        &self,
        own: &CertificateDer,
        chain: &[CertificateDer],
        roots: &RootCertStore,
        now: UnixTime,
    ) -> Verdict {
        let algorithms = self.provider.signature_verification_algorithms.all;
        verify_server_cert_signed_by_trust_anchor(&ParsedCertificate::try_from(own)?, roots, chain, now, algorithms)
    }
}

/// This fault is found only after the dates have passed their check.
fn is_current_authority(error: &Error) -> bool {
    format!("{error:?}").contains("CaUsedAsEndEntity")
}

fn roots_of<'a>(authorities: impl IntoIterator<Item = &'a CertificateDer<'a>>) -> RootCertStore {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(authorities.into_iter().map(|authority| authority[..].into()));
    roots
}

fn client_verifier(roots: RootCertStore, provider: &Arc<CryptoProvider>) -> Result<Arc<dyn ClientCertVerifier>, Error> {
    let built = WebPkiClientVerifier::builder_with_provider(roots.into(), Arc::clone(provider)).build();
    built.map_err(|_| CertificateError::UnknownIssuer.into())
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
            self.signatures.verify_tls12_signature(message, signer, signature)
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            signer: &CertificateDer,
            signature: &DigitallySignedStruct,
        ) -> Signed {
            self.signatures.verify_tls13_signature(message, signer, signature)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.signatures.supported_verify_schemes()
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
        self.check(own, now, |roots| self.verify_server(own, chain, &roots, now))
            .map(|()| ServerCertVerified::assertion())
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
        let verify = |roots| client_verifier(roots, &self.provider)?.verify_client_cert(own, chain, now).map(drop);
        self.check(own, now, verify).map(|()| ClientCertVerified::assertion())
    }

    check_signatures!();
}
