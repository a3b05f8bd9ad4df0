//! TLS settings.

use super::directives::{Access, Directive, Trait};
use super::{Config, values};
use crate::runtime::tls::{ClientAuth, Session, TlsContexts, TlsSettings};
use std::time::Duration;

#[derive(Clone)]
pub struct Tls {
    pub port: u16,
    pub replication: bool,
    settings: TlsSettings,
    /// Set by `load`, if anything uses TLS.
    contexts: Option<TlsContexts>,
}

impl Default for Tls {
    fn default() -> Self {
        let settings = TlsSettings {
            session_caching: true,
            session_cache_size: 20 * 1024,
            session_cache_timeout: Duration::from_secs(300),
            ..TlsSettings::default()
        };
        Self { port: 0, replication: false, settings, contexts: None }
    }
}

impl Tls {
    /// Reads the files that the settings name.
    pub fn load(&mut self) -> Result<(), String> {
        let is_used = self.port != 0 || self.replication;
        self.contexts = is_used.then(|| TlsContexts::load(&self.settings, self.replication)).transpose()?;
        Ok(())
    }

    /// For a connection to `tls-port`.
    pub fn accept(&self) -> Session {
        self.contexts.as_ref().expect("loaded before the port is bound").accept()
    }

    /// For a connection to another server or sentinel, with `tls-replication`.
    pub fn connect(&self, host: &str) -> Option<Session> {
        self.contexts.as_ref()?.connect(host)
    }
}

impl Config {
    /// Where other servers and sentinels reach this one.
    pub fn peer_port(&self) -> u16 {
        if self.tls.replication && self.tls.port != 0 { self.tls.port } else { self.port }
    }

    /// What INFO gives.
    pub fn main_port(&self) -> u16 {
        if self.port == 0 { self.tls.port } else { self.port }
    }
}

const CLIENT_AUTH: &[(&str, ClientAuth)] =
    &[("no", ClientAuth::Off), ("yes", ClientAuth::Required), ("optional", ClientAuth::Optional)];

pub(super) static DIRECTIVES: &[Directive] = &[
    directive!("tls-port" => tls.port, integer 0..=65535).with(Trait::FIXED),
    directive!("tls-replication" => tls.replication, yes_or_no),
    directive!("tls-cert-file" => tls.settings.server.cert_file, text),
    directive!("tls-key-file" => tls.settings.server.key_file, text),
    directive!("tls-client-cert-file" => tls.settings.client.cert_file, text),
    directive!("tls-client-key-file" => tls.settings.client.key_file, text),
    directive!("tls-ca-cert-file" => tls.settings.ca_cert_file, text),
    directive!("tls-ca-cert-dir" => tls.settings.ca_cert_dir, text),
    directive!("tls-auth-clients" => tls.settings.auth_clients, choice CLIENT_AUTH),
    directive!("tls-protocols" => tls.settings.protocols, |words, _| words.join(&b' '), |text| text.clone()),
    directive!("tls-ciphers" => tls.settings.ciphers, text),
    directive!("tls-ciphersuites" => tls.settings.ciphersuites, text),
    directive!("tls-prefer-server-ciphers" => tls.settings.prefer_server_ciphers, yes_or_no),
    directive!("tls-session-caching" => tls.settings.session_caching, yes_or_no),
    directive!("tls-session-cache-size" => tls.settings.session_cache_size, integer 0..=i32::MAX.into()),
    directive!("tls-session-cache-timeout" => tls.settings.session_cache_timeout, seconds 0..=i32::MAX.into()),
];
