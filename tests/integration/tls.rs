//! TLS for clients, replicas and sentinels, against Redis 7.0 and its `redis-cli`.

use crate::support::*;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use std::fs;
use std::process::Command;
use tempfile::TempDir;

/// An authority, and one certificate from it.
struct Keys(TempDir);

impl Keys {
    fn new() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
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
        let launcher = Peer::Redis70.client_launcher();
        let mut client = Command::new(&launcher[0]);
        client.args(&launcher[1..]).args([
            "-h",
            "127.0.0.1",
            "-p",
            &port.to_string(),
            "--tls",
            "--cacert",
            &self.path("ca"),
        ]);
        own.inspect(|own| _ = client.args(["--cert", &own.path("cert"), "--key", &own.path("key")]));
        client.arg("PING").output().unwrap().stdout == b"PONG\n"
    }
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
    let _primary = Server::tributary(1, &format!("{} --tls-auth-clients no", strangers.flags(port)));
    let mut replica = Server::tributary(1, &keys.flags(0));
    replica.start_following(port);
    replica.wait_for_log("TLS: invalid peer certificate");
    assert_eq!(replica.info("master_link_status"), "down");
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
