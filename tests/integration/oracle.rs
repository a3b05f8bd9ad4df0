//! The same requests go to Tributary and to a real Redis, and the replies must be the same.

use crate::support::*;

/// For the commands here, Redis 7.0 replies as 7.2 does.
const ORACLE: Peer = Peer::Redis70;

struct Pair {
    ours: Server,
    theirs: Server,
}

impl Pair {
    fn new(shards: usize, flags: &str) -> Self {
        Self { ours: Server::tributary(shards, flags), theirs: Server::stock(ORACLE, flags) }
    }

    #[track_caller]
    fn compare(&mut self, commands: &[impl AsRef<str>]) {
        let (ours, theirs) = (self.ours.client.pipeline(commands), self.theirs.client.pipeline(commands));
        for ((command, mut ours), mut theirs) in commands.iter().map(AsRef::as_ref).zip(ours).zip(theirs) {
            if let (true, Value::Aggregate(_, ours), Value::Aggregate(_, theirs)) =
                (command.starts_with("KEYS"), &mut ours, &mut theirs)
            {
                ours.sort();
                theirs.sort();
            }
            assert_eq!(ours, theirs, "for {command:?}");
        }
    }

    fn compare_script(&mut self, script: &str) {
        script.lines().flat_map(|line| line.trim_start().split("; ")).for_each(|command| self.compare(&[command]));
    }
}

/// A lower-case word stands for a random argument of that kind, and `?` makes one optional.
const TEMPLATES: &str = "
    SET key value; SET key value; SET key value option? option? option?; SET key value option? unit time option?
    SETNX key value; SETEX key seconds value; PSETEX key millis value; GETSET key value; GETDEL key
    GETEX key option? option?; GETEX key unit time; GET key; MGET key key? key? key?; STRLEN key
    MSET key value key? value?; MSET key value key value key value; MSETNX key value key? value?
    APPEND key value; SETRANGE key index value; GETRANGE key index index; SUBSTR key index index
    INCR key; DECR key; INCRBY key value; DECRBY key value; INCRBYFLOAT key float; INCRBYFLOAT key float
    LCS key key comparison? comparison?; LCS key key IDX MINMATCHLEN index comparison?
    DEL key key? key?; UNLINK key key?; EXISTS key key? key?; TOUCH key key; TYPE key; KEYS pattern; DBSIZE
    RENAME key key; RENAMENX key key; PERSIST key; EXPIRETIME key; PEXPIRETIME key; SELECT db
    EXPIREAT key time condition? condition?; PEXPIREAT key time condition?; DEBUG DIGEST";

fn random_command(random: &mut fastrand::Rng) -> String {
    let templates: Vec<_> = TEMPLATES.lines().skip(1).flat_map(|line| line.trim().split("; ")).collect();
    let template = random.choice(templates).unwrap();
    let fill_in = |word: &str| {
        let choices = match word.strip_suffix('?') {
            Some(_) if random.bool() => return None,
            kind => match kind.unwrap_or(word) {
                "key" => "a|b|c|d|e|{t}1|{t}2|",
                "value" => "0|1|-7|12|007|+1|1.5|9223372036854775807|-9223372036854775808|banana|ananas||\r\n",
                "float" => "0.1|-0.3|1e3|5.0E-5|.5|7.|1e-18|1e30|-0|0x1.8p1|0xA|inf|nan|1e5000|1e-5000|1e|x|",
                "index" => "0|1|2|5|-1|-2|-5|-100|100|3000|x",
                "option" => "NX|xx|GET|KEEPTTL|persist|EX|bogus",
                "unit" => "EXAT|pxat",
                // Far ahead in either unit, or invalid: the two servers' clocks must not matter.
                "time" => "9000000000000|9000000001000|9000000002000|0|-1|9223372036854775000|x",
                "seconds" | "millis" => "0|-1|9223372036854775807|x",
                "condition" => "NX|XX|gt|LT|bogus",
                "comparison" => "LEN|IDX|withmatchlen|MINMATCHLEN",
                "pattern" => "*|?|[a-c]|[^a]|[c-a|{t}*|*}?|\\a|[]|[\\]a]|*1*|a**|[a-]",
                "db" => "0|0|1|15|16|-1|x",
                literal => literal,
            },
        };
        random.choice(choices.split('|').collect::<Vec<_>>()).map(String::from)
    };
    template.split(' ').filter_map(fill_in).collect::<Vec<_>>().join(" ")
}

#[test]
fn random_commands_get_the_same_replies_and_leave_the_same_data() {
    for (seed, shards, protocol) in [(1, 1, 2), (2, 5, 2), (3, 5, 3)] {
        let (mut pair, mut random) = (Pair::new(shards, ""), fastrand::Rng::with_seed(seed));
        for server in [&mut pair.ours, &mut pair.theirs] {
            server.call(&format!("HELLO {protocol}"));
        }
        for _ in 0..300 {
            let count = random.usize(1..200);
            pair.compare(&(0..count).map(|_| random_command(&mut random)).collect::<Vec<_>>());
            pair.compare(&["DEBUG DIGEST", ["PING", "FLUSHDB", "FLUSHALL"][random.usize(..3)]]);
        }
    }
}

#[test]
fn relative_deadlines_and_limits() {
    Pair::new(3, "--proto-max-bulk-len 1mb").compare_script(
        "SETEX a 99999 v; PERSIST a; PERSIST a; TTL a; PTTL a; TTL b; PTTL b; EXPIRE a 9999 XX; EXPIRE a 9999 NX
        PEXPIRE a 5000000 GT; PEXPIRE a 5000000 LT; SET a w KEEPTTL; APPEND a x; RENAME a b; PERSIST b
        EXPIRE b 9223372036854775; PEXPIRE b 9223372036854775807; EXPIRE b -9223372036854776; EXPIRE b 0; EXISTS b
        SET a v EX 1 PX 1; SET a v EX 9999 EX 99999; SET a v PX 9223372036854775807; GETEX a EX 0; GETEX b EX 0
        SETRANGE c 1048575 x; APPEND c y; SETRANGE c 1048576 x; GETRANGE c -3 -1; LCS c c; SETRANGE d 9223372036854775807 x
        FLUSHALL now; FLUSHDB sync async; FLUSHDB SYNC; SELECT 4294967296",
    );
}

#[test]
fn errors_for_unknown_and_misshapen_commands() {
    let mut pair = Pair::new(3, "");
    pair.compare_script(
        "nosuch; nosuch a b; CLIENT nosuch; CONFIG; CLIENT; COMMAND nosuch; PING a b; PING a; ECHO a; DEBUG nosuch
        SCAN x; SCAN 0 COUNT 0; SCAN 0 COUNT x; SCAN 0 MATCH; SCAN 0 nosuch 1; SCAN 0
        HELLO 4; HELLO x; HELLO 2 AUTH default; HELLO 2 AUTH nobody x; AUTH x; AUTH default x; AUTH a b c
        CLIENT GETNAME; CLIENT SETNAME é; CLIENT SETNAME fine; CLIENT GETNAME; RESET; CLIENT GETNAME
        CLIENT KILL 127.0.0.1:1; CLIENT KILL ID 0; CLIENT KILL ID 999; CLIENT KILL TYPE x; CLIENT KILL USER x
        CLIENT KILL TYPE master SKIPME; CLIENT KILL SKIPME x; CLIENT LIST TYPE x; CLIENT LIST ID x; CLIENT LIST x
        REPLICAOF 127.0.0.1 x; REPLICAOF 127.0.0.1 65536; REPLICAOF NO ONE; ROLE; REPLCONF a; REPLCONF a b; REPLCONF
        SHUTDOWN x; SHUTDOWN SAVE NOSAVE; SHUTDOWN ABORT; INFO nosuch
        COMMAND GETKEYS mset a 1 b 2; COMMAND GETKEYS ping x; COMMAND GETKEYS nosuch x; COMMAND GETKEYS get a b
        COMMAND GETKEYS zunionstore d 2 a b; COMMAND GETKEYS xread count 1 streams a b 0 0; COMMAND GETKEYS object freq a
        COMMAND INFO nosuch; COMMAND LIST FILTERBY PATTERN getra*; COMMAND LIST x",
    );
    pair.compare(&[format!("{0} {0} {0}", "long".repeat(50)), "bad\r\nname with\0nul".into()]);
    for command in pair.ours.call("COMMAND").items().iter().map(Value::items) {
        if command[1].number().abs() > 1 && pair.theirs.call(&format!("COMMAND INFO {}", command[0])) != "[nil]" {
            pair.compare(&[command[0].text()]);
        }
    }
}

#[test]
fn settings_read_and_fail_alike() {
    Pair::new(2, "").compare_script(
        "CONFIG SET repl-backlog-size 2mb; CONFIG GET repl-backlog-size; CONFIG SET repl-backlog-size 3K repl-timeout 7
        CONFIG GET repl-backlog-s?ze; CONFIG GET repl-timeout; CONFIG SET repl-timeout 9 repl-backlog-size x
        CONFIG GET repl-timeout; CONFIG SET repl-timeout 0; CONFIG SET repl-timeout x; CONFIG SET rdbcompression maybe
        CONFIG SET nosuch 1; CONFIG SET timeout 1 timeout 2; CONFIG SET databases 3; CONFIG SET timeout 0 x
        CONFIG SET repl-ping-slave-period 5; CONFIG GET repl-ping-replica-period; CONFIG GET repl-ping-slave-period
        CONFIG GET client-output-buffer-limit; CONFIG SET client-output-buffer-limit replica; CONFIG GET nosuch
        CONFIG GET replicaof; CONFIG GET save; CONFIG GET appendonly; CONFIG GET repl-diskless-load; CONFIG GET maxmemory
        CONFIG SET notify-keyspace-events KA; CONFIG GET notify-keyspace-events; CONFIG SET notify-keyspace-events Exlm$
        CONFIG GET notify-keyspace-events; CONFIG SET notify-keyspace-events ?; CONFIG SET maxmemory-policy volatile-ttl
        CONFIG GET maxmemory-policy; CONFIG SET maxmemory 2gb; CONFIG GET maxmemory; CONFIG GET list-max-ziplist-size",
    );
}

#[test]
fn transactions_and_subscriptions_begin_and_end_alike() {
    Pair::new(3, "").compare_script(
        "EXEC; DISCARD; MULTI; MULTI; WATCH a; SET a 1; UNWATCH; PING; SELECT 2; INCR a; LPUSH a x; EXEC; GET a
        MULTI; SET a 5; nosuch; EXEC; GET a; MULTI; GET; EXEC; MULTI; INCR a; DISCARD; MULTI; EXEC; MULTI; EXEC x; EXEC
        MULTI; SHUTDOWN; EXEC; MULTI; INCR a; CONFIG GET timeout; CONFIG SET timeout x; INFO nosuch; INCR a; EXEC
        WATCH a; INCR a; MULTI; SELECT 3; CONFIG SET timeout 9; PUBLISH c m; EXEC; GET a; CONFIG GET timeout
        MULTI; CONFIG SET timeout 77; CONFIG GET timeout; EXEC
        MULTI; INCR a; RESET; EXEC; UNSUBSCRIBE; SUBSCRIBE c; GET a; PING; PING x; MULTI; PSUBSCRIBE c*; SSUBSCRIBE s
        UNSUBSCRIBE other; UNSUBSCRIBE; PUNSUBSCRIBE; GET a; SUNSUBSCRIBE; GET a; SUBSCRIBE c; RESET; PUBSUB CHANNELS
        PUBSUB NUMSUB a b; PUBSUB NUMPAT; PUBSUB CHANNELS a b; CLIENT UNBLOCK x; CLIENT UNBLOCK 99999; CLIENT UNBLOCK 1 x
        BLPOP l 0.001; BLMOVE l m LEFT LEFT 0.001; XREAD BLOCK 1 STREAMS x $; BLPOP l -1; CLIENT REPLY x; CLIENT REPLY ON",
    );
}

#[test]
fn a_password_gates_everything_but_auth_and_hello() {
    Pair::new(2, "--requirepass secret").compare_script(
        "GET a; PING; PSYNC ? -1; SYNC; INFO; CONFIG GET requirepass; nosuch; AUTH wrong; AUTH nobody secret
        AUTH secret; GET a; AUTH wrong; GET a; RESET; GET a; AUTH default secret; CONFIG SET requirepass other; GET a",
    );
}

#[test]
fn command_reports_the_same_arities_flags_keys_and_categories() {
    let (mut ours, mut theirs) = (Server::tributary(1, ""), Server::stock(ORACLE, ""));
    let mut newer = [Peer::Redis86, Peer::Valkey91].map(|peer| Server::stock(peer, ""));
    // In 7.2 these are new, or have other flags than in any of the peers.
    let changed = [
        "client|setinfo",
        "command|getkeys",
        "command|getkeysandflags",
        "echo",
        "client|reply",
        "zrank",
        "zrevrank",
        "wait",
        "waitaof",
    ];
    let mut differences = Vec::new();
    for name in ours.call("COMMAND LIST").items().iter().filter(|name| !changed.contains(&&name.text()[..])) {
        let ask = |server: &mut Server| server.call(&format!("COMMAND INFO {name}"));
        let (ours, theirs) =
            (ask(&mut ours), [&mut theirs].into_iter().chain(&mut newer).map(ask).find(|it| *it != "[nil]").unwrap());
        // Since 7.2, scripts may call the blocking commands.
        let describe =
            |info: Value| format!("{:?}", &info.items()[0].items()[..7]).replace("+noscript, +blocking", "+blocking");
        let (ours, theirs) = (describe(ours), describe(theirs));
        differences.extend((ours != theirs).then_some((ours, theirs)));
    }
    assert_eq!(differences, []);
    assert_eq!(
        ours.call("COMMAND INFO get rename lcs zunionstore georadius"),
        theirs.call("COMMAND INFO get rename lcs zunionstore georadius")
    );
}

#[test]
fn info_replication_has_every_field_that_redis_has() {
    let fields = |server: &mut Server| -> Vec<String> {
        server.call("INFO replication").text().lines().map(|line| line.split(':').next().unwrap().into()).collect()
    };
    let (mut primaries, mut replicas) = (Pair::new(2, ""), Pair::new(2, ""));
    replicas.ours.follow(primaries.ours.port);
    replicas.theirs.follow(primaries.theirs.port);
    for Pair { ours, theirs } in [&mut primaries, &mut replicas] {
        let (ours, theirs) = (fields(ours), fields(theirs));
        assert_eq!(ours[..theirs.len()], theirs);
    }
}
