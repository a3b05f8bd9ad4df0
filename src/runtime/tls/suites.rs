//! Reads lists of protocols and ciphers in OpenSSL's form.

use super::TlsSettings;
use rustls::crypto::ring;
use rustls::version::{TLS12, TLS13};
use rustls::{SupportedCipherSuite, SupportedProtocolVersion};

pub fn chosen_versions(setting: &[u8]) -> Result<Vec<&'static SupportedProtocolVersion>, String> {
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

pub fn chosen_suites(settings: &TlsSettings) -> Result<Vec<SupportedCipherSuite>, String> {
    Ok([choose("tls-ciphersuites", &settings.ciphersuites, &TLS13)?, choose("tls-ciphers", &settings.ciphers, &TLS12)?]
        .concat())
}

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
        "ARSA" | "AECDSA" => openssl_name(suite).contains(&format!("-{}-", &class[1..])),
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
        assert_eq!(names("CHACHA20:!SHA256:!aRSA", &TLS12).unwrap(), "ECDHE-ECDSA-CHACHA20-POLY1305");
        assert!(names("DES-CBC3-SHA", &TLS12).unwrap_err().contains("allows none of"));
    }
}
