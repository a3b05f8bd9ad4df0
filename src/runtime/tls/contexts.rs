//! Turns settings, and the files that they name, into what connections are made from.

use super::Session;
use super::trust::Trust;
use crate::runtime::files::path_of;
use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::{NoClientAuth, NoServerSessionStorage, ServerSessionMemoryCache};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::version::{TLS12, TLS13};
use rustls::{
    ClientConfig, ClientConnection, ServerConfig, ServerConnection, SupportedCipherSuite, SupportedProtocolVersion,
};
use std::fmt::Display;
use std::net::Ipv4Addr;
use std::sync::Arc;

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
            size => ServerSessionMemoryCache::new(if size == 0 { SESSIONS_MAX } else { size.min(SESSIONS_MAX) }),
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

/// The cache is allocated whole.
const SESSIONS_MAX: usize = 1 << 20;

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
        // Such folders hold other things too.
        found.extend(
            entries
                .flatten()
                .flat_map(|entry| CertificateDer::pem_file_iter(entry.path()))
                .flat_map(|file| file.map_while(Result::ok)),
        );
    }
    Ok(found)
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

fn chosen_versions(setting: &[u8]) -> Result<Vec<&'static SupportedProtocolVersion>, String> {
    let mut versions = Vec::new();
    for name in String::from_utf8_lossy(setting).to_lowercase().split_whitespace() {
        match name {
            "tlsv1.2" => versions.push(&TLS12),
            "tlsv1.3" => versions.push(&TLS13),
            "tlsv1" | "tlsv1.1" => {}
            _ => return Err(format!("tls-protocols: unknown protocol {name:?}")),
        }
    }
    match versions.is_empty() {
        true if setting.trim_ascii().is_empty() => Ok(vec![&TLS13, &TLS12]),
        true => Err("tls-protocols: only TLSv1.2 and TLSv1.3 are supported".into()),
        false => Ok(versions),
    }
}

fn chosen_suites(settings: &TlsSettings) -> Result<Vec<SupportedCipherSuite>, String> {
    Ok([choose("tls-ciphersuites", &settings.ciphersuites, &TLS13)?, choose("tls-ciphers", &settings.ciphers, &TLS12)?]
        .concat())
}

/// Reads a list in OpenSSL's form.
fn choose(setting: &str, list: &[u8], version: &SupportedProtocolVersion) -> Result<Vec<SupportedCipherSuite>, String> {
    let list = String::from_utf8_lossy(if list.is_empty() { b"DEFAULT" } else { list }).to_uppercase();
    let terms = || list.split([':', ',', ' ']).filter(|term| !term.is_empty());
    let covers = |term: &str, suite: &SupportedCipherSuite| {
        term == openssl_name(suite) || term.split('+').all(|class| is_in_class(suite, class))
    };
    let offered = ring::ALL_CIPHER_SUITES.iter().filter(|suite| suite.version() == version);
    let mut chosen = Vec::new();
    for term in terms() {
        chosen.extend(
            offered.clone().filter(|suite| covers(term, suite) && !chosen.contains(*suite)).collect::<Vec<_>>(),
        );
    }
    chosen.retain(|suite| !terms().filter_map(|term| term.strip_prefix(['!', '-'])).any(|term| covers(term, suite)));
    if chosen.is_empty() {
        return Err(format!("{setting} allows none of {}", offered.map(openssl_name).collect::<Vec<_>>().join(":")));
    }
    Ok(chosen)
}

fn is_in_class(suite: &SupportedCipherSuite, class: &str) -> bool {
    match class {
        "DEFAULT" | "ALL" | "HIGH" | "TLSV1.2" | "ECDHE" | "EECDH" | "ECDH" | "KEECDH" => true,
        "AESGCM" => is_in_class(suite, "GCM"),
        "AES" | "AES128" | "AES256" | "GCM" | "CHACHA20" | "ECDSA" => openssl_name(suite).contains(class),
        _ => false,
    }
}

fn openssl_name(suite: &SupportedCipherSuite) -> String {
    let name = format!("{:?}", suite.suite());
    match name.strip_prefix("TLS_") {
        Some(name) => {
            name.replace("WITH_", "").replace("AES_", "AES").replace("POLY1305_SHA256", "POLY1305").replace('_', "-")
        }
        None => name.replace("TLS13_", "TLS_"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cipher_lists_are_read_as_openssl_writes_them() {
        let names = |list: &str, version| {
            choose("x", list.as_bytes(), version).map(|all| all.iter().map(openssl_name).collect::<Vec<_>>().join(" "))
        };
        assert_eq!(names("TLS_CHACHA20_POLY1305_SHA256", &TLS13).unwrap(), "TLS_CHACHA20_POLY1305_SHA256");
        assert_eq!(names("RC4:ECDHE-RSA-AES128-GCM-SHA256", &TLS12).unwrap(), "ECDHE-RSA-AES128-GCM-SHA256");
        assert_eq!(names("HIGH:!MEDIUM:!AESGCM:!ECDSA", &TLS12).unwrap(), "ECDHE-RSA-CHACHA20-POLY1305");
        assert!(names("DES-CBC3-SHA", &TLS12).unwrap_err().contains("allows none of"));
    }
}
