//! Random commands of every family go to Tributary and to a real Redis. Each reply, each keyspace
//! notification and the digest must be the same.

use crate::support::templates::*;
use crate::support::*;

/// It has all the families, and prints scores as Redis 7.2 does, which 7.0 does not.
const ORACLE: Peer = Peer::Redis86;

/// Leaves out what two right answers may differ in.
fn comparable(command: &str, reply: &Value) -> String {
    let (name, Value::Aggregate(..)) = (command.split(' ').next().unwrap(), reply) else { return format!("{reply:?}") };
    match name {
        "KEYS" | "SMEMBERS" | "SUNION" | "SINTER" | "SDIFF" | "SPOP" | "SRANDMEMBER" | "HKEYS" | "HVALS"
        | "HRANDFIELD" | "ZRANDMEMBER" => format!("{:?}", reply.sorted()),
        "HGETALL" => format!("{:?}", reply.pairs()),
        "SCAN" | "SSCAN" | "HSCAN" | "ZSCAN" => format!("{} {:?}", reply.items()[0], reply.items()[1].sorted()),
        "XPENDING" if command.split(' ').count() > 3 => {
            reply.items().iter().map(|row| format!("{:?}", [0, 1, 3].map(|index| &row.items()[index]))).collect()
        }
        "XINFO" => format!("{:?}", without_times(reply)),
        // Redis 8 prints fewer digits of the same coordinates.
        "GEOPOS" | "GEORADIUS_RO" => {
            let number =
                |word: &str| word.trim_start_matches(',').parse::<f64>().map_or(word.into(), |it| format!("{it:.12}"));
            reply.to_string().split([' ', '[', ']']).map(number).collect::<Vec<_>>().join(" ")
        }
        _ => format!("{reply:?}"),
    }
}

/// Also drops the fields that Redis 7.2 lacks, and those about its radix tree.
fn without_times(reply: &Value) -> Value {
    let is_dropped = |name: &Value| {
        ["idle", "inactive", "seen-", "active-", "radix-", "idmp-", "pids-", "iids-"]
            .iter()
            .any(|start| name.to_string().starts_with(start))
    };
    match reply {
        Value::Aggregate(kind, items) => {
            let kept = (0..items.len()).filter(|index| !items[index.saturating_sub(1)..=*index].iter().any(is_dropped));
            Value::Aggregate(*kind, kept.map(|index| without_times(&items[index])).collect())
        }
        Value::Line(line) if line.starts_with(':') && reply.number() > 1 << 40 => Value::Line("a time".into()),
        other => other.clone(),
    }
}

#[track_caller]
fn compare(servers: &mut [Server; 2], commands: &[String]) {
    let [ours, theirs] = servers.each_mut().map(|server| server.client.pipeline(commands));
    let mut first_queued = 0;
    for (index, command) in commands.iter().enumerate() {
        let [ours, theirs] = [&ours[index], &theirs[index]].map(|reply| match reply {
            Value::Aggregate(_, replies) if command == "EXEC" => commands[first_queued..]
                .iter()
                .zip(replies)
                .map(|(command, reply)| comparable(command, reply) + "\n")
                .collect(),
            reply => comparable(command, reply),
        });
        assert_eq!(ours, theirs, "for the last of {:#?}", &commands[..=index]);
        first_queued = if command == "MULTI" { index + 1 } else { first_queued };
    }
}

fn compare_random_commands(seed: u64, shards: usize, protocol: u8, flags: &str) {
    let mut servers = [Server::tributary(shards, flags), Server::stock(ORACLE, flags)];
    servers.iter_mut().for_each(|server| _ = server.call(&format!("HELLO {protocol}")));
    let mut generator = Generator::new(seed, &[COMMON, FIELD_DEADLINES, REDIS_8]);
    for round in 0..400 {
        let mut commands = generator.commands(150);
        commands.extend(["DEBUG DIGEST", if round % 8 == 7 { "FLUSHALL" } else { "PING" }].map(String::from));
        compare(&mut servers, &commands);
    }
}

#[test]
fn one_shard_answers_as_redis_does() {
    compare_random_commands(1, 1, 2, "");
}

#[test]
fn five_shards_answer_as_redis_does() {
    compare_random_commands(2, 5, 2, "--hll-sparse-max-bytes 300");
}

#[test]
fn five_shards_answer_as_redis_does_in_resp3_and_with_large_forms() {
    compare_random_commands(3, 5, 3, SMALL_LIMITS);
}

#[test]
fn keyspace_notifications_are_redis_s() {
    let flags = "--notify-keyspace-events KEA";
    let (mut servers, mut generator) =
        ([Server::tributary(5, flags), Server::stock(ORACLE, flags)], Generator::new(4, &[COMMON]));
    let mut listeners = servers.each_ref().map(Server::connect);
    listeners.iter_mut().for_each(|listener| _ = listener.call("PSUBSCRIBE *"));
    for _ in 0..600 {
        let commands = [generator.commands(30), vec!["PUBLISH end .".into()]].concat();
        compare(&mut servers, &commands);
        let [ours, theirs] = listeners.each_mut().map(|listener| {
            std::iter::repeat_with(|| listener.read().to_string())
                .take_while(|it| it != "[pmessage * end .]")
                .collect::<Vec<_>>()
        });
        assert_eq!(ours, theirs, "for {commands:#?}");
    }
}

#[test]
fn blocked_clients_are_served_as_in_redis() {
    let waits = [
        "BLPOP q#4 q#4 0",
        "BRPOP q#4 0",
        "BLMOVE q#4 out LEFT RIGHT 0",
        "BLMPOP 0 2 q#4 q#4 RIGHT COUNT 2",
        "BZPOPMIN z#3 z#3 0",
        "BZMPOP 0 1 z#3 MAX COUNT 2",
    ];
    let writes = [
        "RPUSH q#4 #99",
        "LPUSH q#4 #99 #99 #99",
        "LPOP q#4",
        "LLEN q#4",
        "DEL q#4",
        "ZADD z#3 #9 #99",
        "RENAME out q#4",
    ];
    let (mut servers, mut generator) = ([Server::tributary(5, ""), Server::stock(ORACLE, "")], Generator::new(5, &[]));
    let pick = |generator: &mut Generator, templates: &[&str]| {
        let template = templates[generator.random.usize(..templates.len())];
        generator.fill_in(template)
    };
    for _ in 0..60 {
        compare(&mut servers, &["FLUSHALL".into()]);
        let requests: Vec<_> = (0..6).map(|_| pick(&mut generator, &waits)).collect();
        let mut blocked =
            servers.each_mut().map(|server| requests.iter().map(|request| server.block(request)).collect::<Vec<_>>());
        let mut commands: Vec<_> = (0..8).map(|_| pick(&mut generator, &writes)).collect();
        commands.splice(2..2, ["MULTI", "RPUSH q0 a", "RPUSH q1 b", "LLEN q0", "EXEC"].map(String::from));
        // Enough to serve them all.
        commands.extend((0..4).flat_map(|n| {
            [
                format!("RPUSH q{n}{}", " x".repeat(12)),
                format!("ZADD z{n} 1 a 2 b 3 c 4 d 5 e 6 f 7 g 8 h 9 i 10 j 11 k"),
            ]
        }));
        compare(&mut servers, &[commands.clone(), vec!["DEBUG DIGEST".into()]].concat());
        let [ours, theirs] = blocked.each_mut().map(|clients| clients.iter_mut().map(Client::read).collect::<Vec<_>>());
        assert_eq!(ours, theirs, "for {requests:#?} and {commands:#?}");
    }
}

#[test]
fn scores_print_as_redis_prints_them() {
    let (mut servers, mut random) =
        ([Server::tributary(2, ""), Server::stock(ORACLE, "")], fastrand::Rng::with_seed(6));
    let score = |index| {
        if index % 2 == 0 { f64::from_bits(random.u64(..)) } else { random.f64() * 10f64.powi(random.i32(-9..22)) }
    };
    let scores = (0..20_000).map(score).filter(|score| score.is_normal());
    let commands: Vec<_> = scores.enumerate().map(|(index, score)| format!("ZINCRBY z{index} {score:e} m")).collect();
    commands.chunks(1000).for_each(|commands| compare(&mut servers, commands));
    compare(&mut servers, &["DEBUG DIGEST".into()]);
}
