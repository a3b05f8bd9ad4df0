//! Turns settings, and the files that they name, into what connections are made from.

use super::Session;
use super::resumption::SessionCache;
use super::suites::{chosen_suites, chosen_versions};
use super::trust::Trust;
use crate::runtime::files::path_of;
use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::{NoClientAuth, NoServerSessionStorage};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, ClientConnection, ServerConfig, ServerConnection};
use std::fmt::Display;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum ClientAuth {
    #[default]
    Required,
    Optional,
    Off,
}

/// Paths of PEM files.
#[derive(Clone, Default)]
pub struct Identity {
    pub cert_file: Vec<u8>,
    pub key_file: Vec<u8>,
}

#[derive(Clone, Default)]
pub struct TlsSettings {
    pub server: Identity,
    /// If it is empty, outgoing connections use the server's.
    pub client: Identity,
    pub ca_cert_file: Vec<u8>,
    pub ca_cert_dir: Vec<u8>,
    pub auth_clients: ClientAuth,
    pub protocols: Vec<u8>,
    pub ciphers: Vec<u8>,
    pub ciphersuites: Vec<u8>,
    pub prefer_server_ciphers: bool,
    pub session_caching: bool,
    pub session_cache_size: usize,
    pub session_cache_timeout: Duration,
}

#[derive(Clone)]
pub struct TlsContexts {
    server: Arc<ServerConfig>,
    client: Option<Arc<ClientConfig>>,
}

impl TlsContexts {
    /// It blocks. An error names the setting at fault.
    pub fn load(settings: &TlsSettings, connects: bool) -> Result<Self, String> {
        #[allow(deprecated, reason = "the provider with post-quantum key exchange takes minutes to build")]
        let provider = Arc::new(CryptoProvider { cipher_suites: chosen_suites(settings)?, ..ring::default_provider() });
        let versions = chosen_versions(&settings.protocols)?;
        let own = read_identity(&settings.server, "tls", &provider)?;
        let asks_clients = settings.auth_clients != ClientAuth::Off;
        let trust = || {
            Trust::new(
                read_authorities(settings)?,
                Arc::clone(&provider),
                settings.auth_clients == ClientAuth::Required,
            )
        };
        let trust = (asks_clients || connects).then(trust).transpose()?.map(Arc::new);

        let server = ServerConfig::builder_with_provider(Arc::clone(&provider)).with_protocol_versions(&versions);
        let mut server = (server.map_err(|error| format!("tls-protocols: {error}"))?)
            .with_client_cert_verifier(
                trust.clone().filter(|_| asks_clients).map_or(Arc::new(NoClientAuth), |trust| trust),
            )
            .with_cert_resolver(Arc::clone(&own) as _);
        server.ignore_client_order = settings.prefer_server_ciphers;
        server.session_storage = match settings.session_cache_size {
            _ if !settings.session_caching => Arc::new(NoServerSessionStorage {}),
            size => Arc::new(SessionCache::new(size, settings.session_cache_timeout)),
        };

        let own = if settings.client.cert_file.is_empty() {
            own
        } else {
            read_identity(&settings.client, "tls-client", &provider)?
        };
        let client = trust.filter(|_| connects).map(|trust| {
            let client = ClientConfig::builder_with_provider(provider).with_protocol_versions(&versions);
            let client = client.expect("the server took them").dangerous().with_custom_certificate_verifier(trust);
            Arc::new(client.with_client_cert_resolver(own))
        });
        Ok(Self { server: Arc::new(server), client })
    }

    pub fn accept(&self) -> Session {
        Session::new(ServerConnection::new(Arc::clone(&self.server)).expect("its settings are valid"))
    }

    /// `None` unless outgoing connections are to use TLS. A `host` that is a name goes to the peer, for routing.
    pub fn connect(&self, host: &str) -> Option<Session> {
        let name = ServerName::try_from(host.to_owned()).unwrap_or(Ipv4Addr::UNSPECIFIED.into());
        Some(Session::new(ClientConnection::new(self.client.clone()?, name).expect("its settings are valid")))
    }
}

fn read_identity(
    identity: &Identity,
    prefix: &str,
    provider: &CryptoProvider,
) -> Result<Arc<SingleCertAndKey>, String> {
    let (cert_setting, key_setting) = (format!("{prefix}-cert-file"), format!("{prefix}-key-file"));
    let chain = read_certificates(&cert_setting, &identity.cert_file)?;
    let pem = read(&key_setting, &identity.key_file)?;
    let is_encrypted = memchr::memmem::find(&pem, b"ENCRYPTED").is_some();
    let problem = if is_encrypted {
        "the key is encrypted; decrypt it with 'openssl pkey'"
    } else {
        "it has no private key in PEM form"
    };
    let key = PrivateKeyDer::from_pem_slice(&pem).ok().filter(|_| !is_encrypted);
    let key = key.ok_or_else(|| blame(&key_setting, &identity.key_file, problem))?;
    let certified = CertifiedKey::from_der(chain, key, provider).map_err(|error| match error {
        rustls::Error::InconsistentKeys(_) => {
            blame(&key_setting, &identity.key_file, "it is not the certificate's key")
        }
        rustls::Error::InvalidCertificate(error) => {
            blame(&cert_setting, &identity.cert_file, format!("it is no valid X.509 v3 certificate: {error}"))
        }
        error => blame(&key_setting, &identity.key_file, error),
    })?;
    Ok(Arc::new(certified.into()))
}

fn read_authorities(
    TlsSettings { ca_cert_file: file, ca_cert_dir: folder, .. }: &TlsSettings,
) -> Result<Vec<CertificateDer<'static>>, String> {
    let mut found = if file.is_empty() { Vec::new() } else { read_certificates("tls-ca-cert-file", file)? };
    if !folder.is_empty() {
        let entries = std::fs::read_dir(path_of(folder)).map_err(|error| blame("tls-ca-cert-dir", folder, error))?;
        found.extend(
            (entries.flatten().filter(|entry| is_hashed_name(entry.file_name().as_encoded_bytes())))
                .flat_map(|entry| CertificateDer::pem_file_iter(entry.path()))
                .flat_map(|file| file.map_while(Result::ok)),
        );
    }
    Ok(found)
}

/// OpenSSL looks only at the names that `openssl rehash` makes, so other files may well hold retired authorities.
fn is_hashed_name(name: &[u8]) -> bool {
    matches!(name.split_at_checked(8), Some((hash, [b'.', number @ ..]))
        if hash.iter().all(u8::is_ascii_hexdigit) && !number.is_empty() && number.iter().all(u8::is_ascii_digit))
}

fn read_certificates(setting: &str, path: &[u8]) -> Result<Vec<CertificateDer<'static>>, String> {
    let all = CertificateDer::pem_slice_iter(&read(setting, path)?).collect::<Result<Vec<_>, _>>();
    all.ok().filter(|all| !all.is_empty()).ok_or_else(|| blame(setting, path, "it has no certificate in PEM form"))
}

/// Editors put a byte order mark in front.
fn read(setting: &str, path: &[u8]) -> Result<Vec<u8>, String> {
    if path.is_empty() {
        return Err(format!("{setting} is not set"));
    }
    let bytes = std::fs::read(path_of(path)).map_err(|error| blame(setting, path, error))?;
    Ok(bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes).into())
}

fn blame(setting: &str, path: &[u8], problem: impl Display) -> String {
    format!("{setting} {:?}: {problem}", path_of(path))
}
