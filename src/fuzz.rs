//! What the fuzzers in `fuzz/` run. Each takes any bytes, and panics only on a fault of ours.

use crate::acl::Users;
use crate::commands::Digest;
use crate::config::{self, Config, Document, Loaded, Packing, RdbVersion};
use crate::engine::{Engine, Merger, Shard, Work};
use crate::keyspace::Router;
use crate::persistence::{Manifest, parse_bookmark};
use crate::replication::replica::{Event, Link, StreamReader};
use crate::replication::{Coordinator, Position, RecordReader, ReplicationId};
use crate::resp::{Args, InputBuffer, Limits, Parsed, RequestParser, Value};
use crate::sentinel::machine::{Action, Sentinel};
use crate::sentinel::settings::Settings;
use crate::stages::Nobody;
use crate::{rdb, sentinel};
use std::cell::RefCell;
use std::sync::Arc;

const DATABASES: u16 = 16;

type Target = (&'static str, fn(&[u8]));

pub const TARGETS: [Target; 7] = [
    ("resp", resp),
    ("rdb", snapshot),
    ("restore", restore),
    ("aof", aof),
    ("config", config),
    ("handshake", handshake),
    ("sentinel", sentinel),
];

fn with_engine(work: impl FnOnce(&Engine, &mut Shard, &mut Merger)) {
    fn start() -> (Arc<Engine>, Shard, Merger) {
        let (engine, mut parts, merger) = Engine::start(Router::new([1; 16], 1), DATABASES.into()).expect("a doorbell");
        (engine, Shard::new(parts.remove(0)), merger)
    }
    thread_local!(static ENGINE: RefCell<(Arc<Engine>, Shard, Merger)> = start().into());
    ENGINE.with_borrow_mut(|(engine, shard, merger)| work(engine, shard, merger));
}

/// Feeds `take` the bytes in pieces, whose size follows from their length, until it returns false.
fn in_pieces(bytes: &[u8], mut take: impl FnMut(&mut InputBuffer) -> bool) {
    let mut input = InputBuffer::default();
    let _ = bytes.chunks(1 + bytes.len() % 97).all(|piece| {
        let mut buffer = input.lend(0);
        buffer.extend_from_slice(piece);
        input.restore(buffer, piece.len());
        take(&mut input)
    });
}

/// Requests mean the same however they are split.
fn resp(bytes: &[u8]) {
    let read = |step: usize| {
        let (mut parser, mut spans, mut at, mut requests) = (RequestParser::default(), Vec::new(), 0, Vec::new());
        let words = |args: Args| args.rest(0).map(Vec::from).collect::<Vec<_>>();
        for input in (1..=bytes.len().div_ceil(step)).map(|count| &bytes[..bytes.len().min(count * step)]) {
            loop {
                let (end, request) = match parser.parse(input, at, Limits::NONE, &mut spans) {
                    Ok(Parsed::Incomplete) => break,
                    Ok(Parsed::Nothing { end }) => (end, Vec::new()),
                    Ok(Parsed::Request { end }) => (end, words(Args { input, spans: &spans })),
                    Ok(Parsed::Rewritten { end, canonical }) => (end, words(Args { input: &canonical, spans: &spans })),
                    Err(error) => return (requests, Some(error)),
                };
                at = end;
                requests.push(request);
            }
        }
        (requests, None)
    };
    assert_eq!(read(1 + bytes.len() % 7), read(bytes.len() + 1));
    let _ = Value::parse(&mut &bytes[..]);
}

fn snapshot(bytes: &[u8]) {
    with_engine(|engine, shard, merger| {
        let (mut reader, mut is_sound) = (RecordReader::new(DATABASES), true);
        shard.begin_load();
        in_pieces(bytes, |input| {
            let Ok((mut batch, len)) = reader.read(input, &engine.router) else { return false };
            batch.set_input(input.consume(len));
            let job = shard.submit(Work::Load(batch), 0);
            shard.run(0);
            while merger.merge_next(None::<&mut Coordinator>, None::<&mut Coordinator>, &mut Nobody).is_some() {}
            is_sound = job.failure().is_none();
            is_sound && !reader.framer.is_finished()
        });
        if is_sound && std::iter::repeat_with(|| shard.build_load()).find(|built| *built != Ok(false)) == Some(Ok(true))
        {
            shard.commit_load();
            Digest::shares(shard.store());
            shard.store().keyspace.flush_all();
        }
    });
}

/// What is accepted can be written again, and reads back the same.
fn restore(bytes: &[u8]) {
    let mut payload = [bytes, &13u16.to_le_bytes()].concat();
    payload.extend(crc_fast::checksum(crc_fast::CrcAlgorithm::Crc64Redis, &payload).to_le_bytes());
    let _ = rdb::restore_libraries(&payload);
    let packing: Packing = config::Tuning::default().packing;
    let Ok(entry) = rdb::restore(b"k", &payload, &packing) else { return };
    let Ok(copy) = rdb::restore(b"k", &rdb::dump(&entry, RdbVersion::V13), &packing) else {
        panic!("its own dump is refused")
    };
    assert_eq!(Digest::default().with_value(&entry).to_string(), Digest::default().with_value(&copy).to_string());
}

fn aof(bytes: &[u8]) {
    let _ = (Manifest::parse(bytes), parse_bookmark(bytes));
    with_engine(|engine, _, _| {
        let mut reader = StreamReader::for_aof(DATABASES);
        in_pieces(bytes, |input| reader.poll(input, &engine.router, &engine.entanglements).is_ok());
    });
}

/// A setting that is accepted can be printed and read back.
fn config(bytes: &[u8]) {
    let (mut document, effective) =
        (Document::decode(bytes), Vec::from_iter(config::directives().filter(|it| it.has_effect())));
    for line in &mut document.lines {
        let Some(name) = crate::resp::split_words(line).and_then(|words| words.into_iter().next()) else { continue };
        // Looking for the nearest name is slow, so an unknown one picks a directive. So does `include`.
        let picked = usize::from(name.iter().fold(0, |all, byte| all ^ byte)) % effective.len();
        let directive = config::find_directive(&name).unwrap_or(effective[picked]);
        let is_whole =
            ["user", "sentinel", "rename-command"].iter().any(|own| name.eq_ignore_ascii_case(own.as_bytes()));
        if directive.names[0] == "aclfile" && !is_whole {
            // It would read a file.
            line.clear();
        } else if !is_whole {
            let rest = line.trim_ascii_start().iter().skip_while(|byte| !byte.is_ascii_whitespace());
            *line = directive.names[0].bytes().chain(rest.copied()).collect();
        }
    }
    let Ok(Loaded::Sentinel(mut config, lines)) = config::load_sentinel_text(&document) else { return };
    let _ = (Users::load(&config), sentinel::restore(&config, &lines), document.encode());
    for directive in effective {
        let value = directive.get(&config);
        if !value.is_empty()
            && directive.apply(&mut config, std::slice::from_ref(&value)).is_ok()
            && directive.names[0] != "bind"
        {
            assert_eq!(directive.get(&config), value, "{}", directive.names[0]);
        }
    }
}

/// All that a primary sends: its replies, its snapshot and its stream.
fn handshake(bytes: &[u8]) {
    thread_local!(static CONFIG: Config = Config::default());
    with_engine(|engine, _, _| {
        let resume = Some(Position { id: ReplicationId::random(), offset: 1 });
        let (mut link, _) = CONFIG.with(|config| Link::open(config, engine.router.clone(), resume, 0, false));
        let mut is_storing = bytes.len() % 2 == 1;
        in_pieces(bytes, |input| {
            loop {
                match link.poll(input, &engine.entanglements) {
                    Ok(Some(Event::LoadBegan(_))) if std::mem::take(&mut is_storing) => link.store_snapshot(),
                    Ok(Some(Event::Store { ends_at: Some(_), .. })) => link.begin_stream(0),
                    Ok(Some(_)) => {}
                    ended => return ended.is_ok(),
                }
            }
        });
    });
}

/// Events between 0xFF bytes. The first byte of each chooses what it is, and which link it is for.
fn sentinel(bytes: &[u8]) {
    let (mut machine, mut links, mut now) = (Sentinel::new(Settings::new(26379, Vec::new()), 1, 0, 0), Vec::new(), 0);
    let document = Document::decode(b"sentinel monitor set 10.0.0.1 6379 1\nsentinel down-after-milliseconds set 1000");
    let Ok(Loaded::Sentinel(_, lines)) = config::load_sentinel_text(&document) else { unreachable!("it is valid") };
    machine.restore(&lines).expect("it is valid");
    for (kind, body) in bytes.split(|byte| *byte == 0xff).filter_map(<[u8]>::split_first) {
        machine.handle_saved();
        for action in machine.take_actions() {
            if let Action::Connect(link, _) = action {
                links.push(link);
                machine.handle_connected(link, "10.0.0.9".into());
            }
        }
        let link = links.iter().rev().nth(usize::from(kind / 8) % links.len().max(1)).copied();
        match (kind % 8, link) {
            (0, _) => machine.handle_hello(body),
            (1 | 2, Some(link)) => machine.handle_reply(link, Value::Text(body.into())),
            (3, Some(link)) => {
                Value::parse(&mut &body[..]).into_iter().for_each(|reply| machine.handle_reply(link, reply))
            }
            (4, Some(link)) => machine.handle_lost(link),
            _ => {
                now += 8 * i64::from(*kind);
                machine.handle_time(now, now);
            }
        }
    }
    machine.stored_lines();
}

#[test]
fn every_kept_input_passes() {
    for (name, run) in TARGETS {
        let inputs = std::fs::read_dir(format!("{}/fuzz/inputs/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap();
        assert!(inputs.map(|input| run(&std::fs::read(input.unwrap().path()).unwrap())).count() > 0);
    }
}
