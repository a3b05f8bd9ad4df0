//! TLS for clients, replicas and sentinels, against Redis 7.0 and its `redis-cli`.

use crate::support::*;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, ClientConnection, HandshakeKind, RootCertStore, StreamOwned};
use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;
use std::sync::Arc;
use tempfile::TempDir;

/// An authority, and one certificate from it.
struct Keys(TempDir);

impl Keys {
    fn new() -> Self {
        Self::from_authority(|_| {})
    }

    fn from_authority(change: fn(&mut CertificateParams)) -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        change(&mut params);
        params.distinguished_name.push(rcgen::DnType::CommonName, "authority");
        let authority = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        let (key, folder) = (KeyPair::generate().unwrap(), TempDir::new().unwrap());
        let own = CertificateParams::new(["elsewhere.invalid".into()]).unwrap().signed_by(&key, &authority).unwrap();
        for (name, pem) in [
            ("ca", authority.pem()),
            ("ca-key", authority.key().serialize_pem()),
            ("cert", own.pem()),
            ("key", key.serialize_pem()),
        ] {
            fs::write(folder.path().join(name), pem).unwrap();
        }
        Self(folder)
    }

    fn path(&self, name: &str) -> String {
        self.0.path().join(name).display().to_string()
    }

    fn flags(&self, port: u16) -> String {
        let [ca, cert, key] = ["ca", "cert", "key"].map(|name| self.path(name));
        format!(
            "--tls-port {port} --tls-replication yes --tls-ca-cert-file {ca} --tls-cert-file {cert} --tls-key-file {key}"
        )
    }

    /// Whether a client that trusts this authority, and shows the certificate of `own`, is served.
    fn can_ping(&self, port: u16, own: Option<&Self>) -> bool {
        let mut client = Command::new(Peer::Redis70.client());
        client.args(["-h", "127.0.0.1", "-p", &port.to_string(), "--tls", "--cacert", &self.path("ca")]);
        own.inspect(|own| _ = client.args(["--cert", &own.path("cert"), "--key", &own.path("key")]));
        client.arg("PING").output().unwrap().stdout == b"PONG\n"
    }

    fn client_config(&self) -> Arc<ClientConfig> {
        let certificate = |name| CertificateDer::from_pem_file(self.path(name)).unwrap();
        let mut roots = RootCertStore::empty();
        roots.add(certificate("ca")).unwrap();
        let key = PrivateKeyDer::from_pem_file(self.path("key")).unwrap();
        #[allow(deprecated, reason = "the only provider that is built is the one wanted")]
        let builder = ClientConfig::builder();
        builder.with_root_certificates(roots).with_client_auth_cert(vec![certificate("cert")], key).unwrap().into()
    }
}

/// A connection that has had its first reply.
fn connect(port: u16, config: &Arc<ClientConfig>) -> StreamOwned<ClientConnection, TcpStream> {
    let session = ClientConnection::new(Arc::clone(config), "elsewhere.invalid".try_into().unwrap()).unwrap();
    let (mut stream, mut reply) = (StreamOwned::new(session, Client::connect(port).stream.into_inner()), [0; 7]);
    stream.write_all(b"PING\r\n").and_then(|()| stream.read_exact(&mut reply)).unwrap();
    assert_eq!(&reply, b"+PONG\r\n");
    stream
}

#[test]
fn replication_with_a_user_works_in_both_roles() {
    let (keys, ports) = (Keys::new(), [(); 3].map(|()| free_port()));
    let flags = |port| format!("{} --masteruser copier --masterauth pw --repl-backlog-size 20mb", keys.flags(port));
    let [mut top, mut leaf] = [ports[0], ports[2]].map(|port| Server::stock(Peer::Redis70, &flags(port)));
    let mut middle = Server::tributary(4, &flags(ports[1]));
    for primary in [&mut top, &mut middle] {
        primary.ok("ACL SETUSER copier on >pw +psync +replconf +ping; CONFIG SET requirepass other");
    }
    top.ok("DEBUG POPULATE 50000 key 300");
    middle.follow(ports[0]);
    leaf.follow(ports[1]);
    top.client.call_args(&[&b"SET"[..], b"large", &random_bytes(5 << 20)]);
    top.client.pipeline(&["INCR n"; 20_000]);
    top.call("CLIENT KILL TYPE replica; INCR n");
    middle.assert_equal_to(&mut top);
    leaf.assert_equal_to(&mut top);
    assert_eq!(top.sync_counts()[..2], [1, 1]);
    assert!(top.info("slave0").contains(&format!("port={},", ports[1])));
    assert!(middle.call("CLIENT LIST TYPE replica").text().contains("user=copier"));
}

#[test]
fn a_failed_handshake_closes_only_its_connection() {
    let (keys, strangers, port) = (Keys::new(), Keys::new(), free_port());
    let mut server = Server::tributary(2, &keys.flags(port));
    let (_silent, mut plain) = (Client::connect(port), Client::connect(port));
    plain.send(&words("PING"));
    std::io::copy(&mut plain.stream, &mut std::io::sink()).unwrap_or_default();
    assert!(!keys.can_ping(port, None) && !keys.can_ping(port, Some(&strangers)));
    server.wait_for_log("Error accepting a client connection: TLS: peer sent no certificates");
    assert!(keys.can_ping(port, Some(&keys)));
    server.ok("CONFIG SET tls-auth-clients optional tls-protocols TLSv1.2");
    assert!(keys.can_ping(port, None) && !keys.can_ping(port, Some(&strangers)));
}

#[test]
fn a_primary_from_another_authority_is_refused() {
    let (keys, strangers, port) = (Keys::new(), Keys::new(), free_port());
    let primary = Server::tributary(1, &format!("{} --tls-auth-clients no", strangers.flags(port)));
    let mut replica = Server::tributary(1, &keys.flags(0));
    replica.start_following(port);
    replica.wait_for_log("TLS: invalid peer certificate");
    primary.wait_for_log("TLS: received fatal alert");
    assert_eq!(replica.info("master_link_status"), "down");
}

#[test]
fn an_authority_must_be_a_current_ca_as_for_redis() {
    let expired = Keys::from_authority(|params| params.not_after = rcgen::date_time_ymd(2001, 1, 1));
    let (keys, no_ca) = (Keys::new(), Keys::from_authority(|params| params.is_ca = IsCa::ExplicitNoCa));
    for strangers in [expired, no_ca] {
        let ports = [(); 2].map(|()| free_port());
        let flags = |port| format!("{} --tls-ca-cert-file {}", keys.flags(port), strangers.path("ca"));
        let (ours, _stock) = (Server::tributary(1, &flags(ports[0])), Server::stock(Peer::Redis70, &flags(ports[1])));
        assert_eq!(ports.map(|port| keys.can_ping(port, Some(&strangers))), [false; 2]);
        ours.wait_for_log("its authority's certificate is out of date, or is not a CA's");
    }
}

#[test]
fn a_folder_of_authorities_counts_only_hashed_names() {
    let (keys, next, port) = (Keys::new(), Keys::new(), free_port());
    let mut server = Server::tributary(1, &keys.flags(port));
    let reload = format!("CONFIG SET tls-ca-cert-dir {}", next.path(""));
    server.ok(&reload);
    assert!(!keys.can_ping(port, Some(&next)));
    fs::copy(next.path("ca"), next.path("0123abcd.0")).unwrap();
    server.ok(&reload);
    assert!(keys.can_ping(port, Some(&next)));
}

#[test]
fn a_blocked_client_that_says_farewell_takes_no_element() {
    let (keys, port) = (Keys::new(), free_port());
    let mut server = Server::tributary(2, &keys.flags(port));
    let mut client = connect(port, &keys.client_config());
    for reply in ["*2\r\n$1\r\nq\r\n$1\r\na\r\n+PONG\r\n", ""] {
        client.write_all(b"BLPOP q 0\r\n").and_then(|()| client.flush()).unwrap();
        server.wait_for_info("blocked_clients", "1");
        client.write_all(b"PING\r\n").and_then(|()| client.flush()).unwrap();
        if reply.is_empty() {
            // Its socket stays open.
            client.conn.send_close_notify();
            client.flush().unwrap();
            client.read_to_end(&mut Vec::new()).unwrap();
        }
        server.call("LPUSH q a");
        let mut read = vec![0; reply.len()];
        client.read_exact(&mut read).unwrap();
        assert_eq!(read, reply.as_bytes());
    }
    assert_eq!(server.call("LLEN q"), "1");
}

#[test]
fn a_session_is_resumed_until_its_timeout() {
    let (keys, port) = (Keys::new(), free_port());
    let (mut server, config) = (Server::tributary(1, &keys.flags(port)), keys.client_config());
    let is_resumed = || connect(port, &config).conn.handshake_kind() == Some(HandshakeKind::Resumed);
    assert_eq!([is_resumed(), is_resumed()], [false, true]);
    server.ok("CONFIG SET tls-session-cache-timeout 1");
    assert!(!is_resumed());
    let made_by = unix_millis();
    wait_for("the session to grow old", || unix_millis() > made_by + 1000);
    assert!(!is_resumed());
}

#[test]
fn one_self_signed_certificate_can_be_everything() {
    let (keys, port) = (Keys::new(), free_port());
    for (from, to) in [("ca", "cert"), ("ca-key", "key")] {
        fs::copy(keys.path(from), keys.path(to)).unwrap();
    }
    let (mut primary, mut replica) = (Server::tributary(1, &keys.flags(port)), Server::tributary(1, &keys.flags(0)));
    primary.ok("SET a 1");
    replica.follow(port);
    replica.assert_equal_to(&mut primary);
}

#[test]
fn a_bad_certificate_is_named_and_changes_nothing() {
    let (keys, next, port) = (Keys::new(), Keys::new(), free_port());
    let mut server = Server::tributary(2, &keys.flags(port));
    let faults = [
        (format!("tls-key-file {}", next.path("key")), "it is not the certificate's key"),
        (format!("tls-cert-file {}", keys.path("key")), "it has no certificate"),
        (format!("tls-ca-cert-file {}", keys.path("missing")), "No such file"),
        ("tls-protocols TLSv1.1".into(), "only TLSv1.2 and TLSv1.3"),
    ];
    for (setting, cause) in &faults {
        assert!(server.call(&format!("CONFIG SET {setting}")).to_string().contains(cause), "{setting}");
    }
    assert!(keys.can_ping(port, Some(&keys)));
    server.ok(&format!("CONFIG SET tls-cert-file {} tls-key-file {}", next.path("cert"), next.path("key")));
    assert!(next.can_ping(port, Some(&keys)));
    for (setting, cause) in faults {
        assert!(server.failed_restart(&format!("--{setting}")).contains(cause), "{setting}");
    }
}

#[test]
fn sentinels_fail_over_through_tls() {
    let (keys, ports) = (Keys::new(), [(); 2].map(|()| free_port()));
    let [mut primary, mut replica] = ports.map(|port| Server::tributary(2, &keys.flags(port)));
    replica.follow(ports[0]);
    let mut sentinels = [None, Some(Peer::Redis70)].map(|kind| {
        let settings = keys.flags(free_port()).replace("--tls", "\ntls");
        let watch = format!("sentinel monitor set 127.0.0.1 {} 2\nsentinel down-after-milliseconds set 2000\nsentinel failover-timeout set 5000", ports[0]);
        Server::sentinel(kind, &format!("{settings}\n{watch}\n"))
    });
    sentinels.iter_mut().for_each(|sentinel| sentinel.wait_for_info("master0", "slaves=1,sentinels=2"));
    primary.kill();
    wait_for("the switch", || sentinels.iter_mut().all(|sentinel| sentinel.primary_port() == ports[1]));
}
