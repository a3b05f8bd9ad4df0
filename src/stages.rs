//! The engine's stages, each on its own and on one thread, for the microbenchmarks.

use crate::commands::{Action, Channels, News, resolve};
use crate::config::RdbVersion;
use crate::engine::tickets::{Reader, Retirer, TicketRing};
use crate::engine::{Audience, Batch, Engine, Merger, Request, Shard, Source, Work};
use crate::keyspace::{Entry, Recorder, Router};
use crate::rdb::{ChunkWriter, Contents, Envelope, Framer, Style};
use crate::replication::Coordinator;
use crate::replication::replica::StreamReader;
use crate::resp::{Args, InputBuffer, Limits, Parsed, Protocol, RequestParser, Span, encode_command};
use bytes::Bytes;
use std::sync::Arc;

const KEYS: usize = 100_000;
const VALUE: [u8; 100] = [b'v'; 100];

fn key(number: usize) -> Vec<u8> {
    format!("key:{number:012}").into()
}

fn sets(count: usize) -> Vec<u8> {
    (0..count).flat_map(|_| encode_command(&[&b"SET"[..], &key(fastrand::usize(..KEYS)), &VALUE])).collect()
}

pub(crate) struct Nobody;

impl Audience for Nobody {
    fn publish(&mut self, _: Channels, _: &[u8], _: &[u8]) -> usize {
        0
    }

    fn notify(&mut self, _: &News, _: Option<u64>) {}
}

/// A batch of SETs on its way through an engine whose shards all run here.
pub struct Storm {
    router: Router,
    shards: Vec<Shard>,
    merger: Merger,
    requests: Bytes,
}

impl Storm {
    pub fn new(shard_count: u16, writes: usize) -> Self {
        let router = Router::new([1; 16], shard_count);
        let (_, parts, merger) = Engine::start(router.clone(), 1).expect("descriptors for doorbells");
        let mut shards: Vec<_> = parts.into_iter().map(Shard::new).collect();
        shards.iter_mut().for_each(|shard| shard.mode.has_backlog = true);
        Self { router, shards, merger, requests: sets(writes).into() }
    }

    /// Parses and routes the batch, and takes its ticket.
    pub fn submit(&mut self) {
        let mut batch = Batch::new(Source::Clients, &self.router, usize::MAX, self.requests.len() / VALUE.len());
        let input = batch.add_input(self.requests.clone());
        let (mut parser, mut spans, mut at) = (RequestParser::default(), Vec::new(), 0);
        while let Ok(Parsed::Request { end }) = parser.parse(&self.requests, at, Limits::NONE, &mut spans) {
            let (args, wire) = (Args { input: &self.requests, spans: &spans }, Span::new(at, end));
            let command = resolve(args).expect("SET exists");
            let Action::Data(_, spread) = command.action else { unreachable!("SET is a data command") };
            batch.add(&self.router, &Request { command, args, input, wire, db: 0, protocol: Protocol::Resp2 }, spread);
            at = end;
        }
        self.shards[0].submit(Work::Commands(batch), 0);
    }

    pub fn execute(&mut self) {
        self.shards.iter_mut().for_each(|shard| shard.run(0));
    }

    /// Merges into a new backlog, and returns its offset.
    pub fn merge(&mut self) -> u64 {
        let mut coordinator = Coordinator::default();
        self.merger
            .merge_next(Some(&mut coordinator), None::<&mut Coordinator>, &mut Nobody)
            .expect("a finished ticket");
        coordinator.position().offset
    }
}

/// A replica's one core, turning its primary's stream into batches.
pub struct Follower {
    reader: StreamReader,
    engine: Arc<Engine>,
    input: InputBuffer,
    stream: Vec<u8>,
}

impl Follower {
    pub fn new(shard_count: u16, writes: usize) -> Self {
        let (engine, ..) = Engine::start(Router::new([1; 16], shard_count), 1).expect("descriptors for doorbells");
        Self { reader: StreamReader::new(0, 1), engine, input: InputBuffer::default(), stream: sets(writes) }
    }

    /// What the kernel would do.
    pub fn receive(&mut self) {
        let mut buffer = self.input.lend(0);
        buffer.extend_from_slice(&self.stream);
        self.input.restore(buffer, self.stream.len());
    }

    /// Returns the batch's length.
    pub fn parse(&mut self) -> usize {
        let polled = self.reader.poll(&mut self.input, &self.engine.router, &self.engine.entanglements);
        polled.expect("a valid stream").expect("whole commands").batch.len()
    }
}

/// A ticket ring with nobody else on it.
pub struct Tickets {
    ring: Arc<TicketRing<()>>,
    readers: Vec<Reader<()>>,
    retirer: Retirer<()>,
    shards: Vec<usize>,
}

impl Tickets {
    pub fn new(shard_count: u16, capacity: usize) -> Self {
        let (ring, readers, retirer) = TicketRing::new(capacity, shard_count.into());
        Self { ring, readers, retirer, shards: (0..shard_count.into()).collect() }
    }

    /// Fills the ring with tickets for every shard.
    pub fn take_all(&mut self) {
        let work = Arc::new(());
        while self.ring.publish(&work, &self.shards, 0).is_some() {}
    }

    pub fn retire_all(&mut self) {
        for reader in &mut self.readers {
            std::iter::from_fn(|| reader.claim()).for_each(|claim| _ = self.ring.finish(claim));
        }
        while self.retirer.retire().is_some() {}
    }
}

/// An RDB of that many keys.
pub fn encode_rdb(keys: usize) -> Vec<u8> {
    let (mut envelope, opening) = Envelope::open(RdbVersion::V9, &[], &Contents::default());
    let mut writer = ChunkWriter::new(Style::plain(RdbVersion::V9, 0));
    (0..keys).for_each(|number| writer.record(0, &Entry::new(&key(number), VALUE[..].into(), None)));
    let chunk = writer.take_chunk();
    envelope.include(&chunk);
    [opening, chunk.pieces.concat().into(), envelope.close()].concat()
}

/// Finds and checksums the records, and returns how many there are.
pub fn frame_rdb(rdb: &[u8]) -> usize {
    let mut count = 0;
    let count_one = |item| {
        std::hint::black_box(item);
        count += 1;
        Ok(())
    };
    Framer::new(1).frame(rdb, count_one).expect("a valid RDB");
    count
}
