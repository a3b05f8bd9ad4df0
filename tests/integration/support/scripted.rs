//! The two ends of a link, played by the test byte for byte.

use super::client::read_some;
use super::{Client, Peer, Server, Value, encode, wait_for, words};
use std::net::TcpListener;

/// The RDB that a real server makes after these commands.
pub fn rdb(peer: Peer, commands: &str) -> Vec<u8> {
    let mut server = Server::stock(peer, "");
    assert!(!server.call(commands).is_error());
    ScriptedReplica::attach(&server).rdb
}

pub struct ScriptedReplica {
    pub link: Client,
    pub id: String,
    /// After what has been read.
    pub offset: usize,
    pub rdb: Vec<u8>,
}

impl ScriptedReplica {
    /// Returns the link and the answer to PSYNC.
    pub fn ask(primary: &Server, id: &str, next_byte: i64) -> (Client, String) {
        let mut link = primary.connect();
        assert_eq!(link.call("REPLCONF capa eof capa psync2"), "OK");
        let answer = link.call(&format!("PSYNC {id} {next_byte}")).to_string();
        (link, answer)
    }

    /// Makes a full sync and acknowledges it.
    pub fn attach(primary: &Server) -> Self {
        let (link, answer) = Self::ask(primary, "?", -1);
        Self::finish_sync(link, &answer)
    }

    pub fn finish_sync(mut link: Client, answer: &str) -> Self {
        let ["FULLRESYNC", id, offset] = answer.split(' ').collect::<Vec<_>>()[..] else { panic!("{answer}") };
        let rdb = Self::read_rdb(&mut link);
        link.send(&words(&format!("REPLCONF ACK {offset}")));
        Self { link, id: id.into(), offset: offset.parse().unwrap(), rdb }
    }

    pub fn read_rdb(link: &mut Client) -> Vec<u8> {
        let header = link.read_line().unwrap();
        let Some(mark) = header.strip_prefix("$EOF:") else { return link.read_bytes(header[1..].parse().unwrap()) };
        let (mut rdb, mut buffer) = (Vec::new(), [0; 8 * 1024]);
        while !rdb.ends_with(mark.as_bytes()) {
            let bytes = read_some(&mut link.stream, &mut buffer).unwrap();
            assert!(!bytes.is_empty(), "the primary hung up in mid-snapshot");
            rdb.extend_from_slice(bytes);
        }
        rdb.truncate(rdb.len() - mark.len());
        rdb
    }

    pub fn next_args(&mut self) -> Vec<Vec<u8>> {
        let args: Vec<_> = self.link.read().items().iter().map(|arg| arg.bytes().to_vec()).collect();
        self.offset += encode(&args).len();
        args
    }

    /// The next command, as words.
    pub fn next(&mut self) -> String {
        String::from_utf8_lossy(&self.next_args().join(&b' ')).into()
    }

    /// The commands up to the primary's present offset.
    pub fn read_all(&mut self, primary: &mut Server) -> Vec<String> {
        let end = primary.number("master_repl_offset") as usize;
        std::iter::from_fn(|| (self.offset < end).then(|| self.next())).collect()
    }
}

pub struct ScriptedPrimary {
    listener: TcpListener,
}

impl ScriptedPrimary {
    pub const ID: &str = "aaaaaaaaaabbbbbbbbbbccccccccccdddddddddd";

    pub fn followed_by(replica: &mut Server) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        replica.start_following(listener.local_addr().unwrap().port());
        Self { listener }
    }

    /// Answers a handshake. Returns the link and the requests, of which PSYNC is still to be answered.
    pub fn accept(&self) -> (Client, Vec<Value>) {
        let mut accepted = None;
        wait_for("the replica to connect", || {
            self.listener.accept().map(|(stream, _)| accepted = Some(stream)).is_ok()
        });
        let (mut link, mut requests) = (Client::over(accepted.unwrap()), Vec::new());
        loop {
            requests.push(link.read());
            match requests.last().unwrap().items()[0].bytes() {
                b"PSYNC" => return (link, requests),
                b"PING" => link.send(b"+PONG\r\n"),
                _ => link.send(b"+OK\r\n"),
            }
        }
    }

    /// Answers with a full sync at offset 0, framed by length.
    pub fn full_sync(&self, rdb: &[u8]) -> Client {
        let (mut link, _) = self.accept();
        link.send(&[format!("+FULLRESYNC {} 0\r\n${}\r\n", Self::ID, rdb.len()).as_bytes(), rdb].concat());
        link
    }
}
