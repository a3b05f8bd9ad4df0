//! Lua scripts and functions: atomic over shards, replicated, sandboxed, and able to be killed.

use crate::support::*;

fn eval(client: &mut Client, script: &str, keys: &[&str]) -> Value {
    client.call_args(&[&["EVAL", script, &keys.len().to_string()], keys].concat())
}

fn start_eval(server: &Server, script: &str, keys: &[&str]) -> Client {
    let mut client = server.connect();
    client.send(&encode(&[&["EVAL", script, &keys.len().to_string()], keys].concat()));
    client
}

/// A request that took its ticket before the script was noticed waits for it, so each try is a new connection.
fn wait_until_busy(server: &Server, times: usize) {
    wait_for("a busy script", || server.log().matches("Slow script detected").count() == times);
}

#[test]
fn the_libraries_give_what_redis_s_do() {
    let (mut ours, mut redis) = (Server::tributary(4, ""), Server::stock(Peer::Redis86, ""));
    let differences = include_str!("lua_libraries.txt").lines().filter_map(|script| {
        let [mine, theirs] = [&mut ours, &mut redis].map(|server| eval(&mut server.client, script, &[]));
        (mine != theirs).then(|| format!("{script}\n  here: {mine}\n  Redis: {theirs}\n"))
    });
    assert_eq!(differences.collect::<String>(), "");
}

#[test]
fn a_script_is_atomic_over_keys_that_it_did_not_declare() {
    let (mut primary, mut replica) = (Server::tributary(4, ""), Server::stock(Peer::Redis70, ""));
    replica.follow(primary.port);
    let shuffle = "redis.call('decr', 'a' .. math.random(16)) redis.call('incr', 'a' .. math.random(16))";
    let accounts: String = (1..=16).map(|number| format!(" a{number}")).collect();
    std::thread::scope(|scope| {
        let mut clients = [(); 3].map(|()| primary.connect()).into_iter();
        let writers = [(); 3].map(|()| {
            let mut client = clients.next().unwrap();
            scope.spawn(move || (0..1000).for_each(|_| assert_eq!(eval(&mut client, shuffle, &[]), "nil")))
        });
        while !writers.iter().all(|writer| writer.is_finished()) {
            for server in [&mut primary, &mut replica] {
                assert_eq!(server.call(&format!("MGET{accounts}")).items().iter().map(Value::number).sum::<i64>(), 0);
            }
        }
    });
    replica.assert_equal_to(&mut primary);
}

#[test]
fn a_script_that_keeps_to_its_key_leaves_the_other_shards_free() {
    let mut server = Server::tributary(2, "--busy-reply-threshold 0");
    let key_on = |server: &mut Server, shard: &str| {
        let mut keys = (0..).map(|number| format!("k{number}"));
        keys.find(|key| {
            server.call(&format!("FLUSHALL; SET {key} 1; INFO shards")).text().contains(&format!("{shard}:keys=1"))
        })
        .unwrap()
    };
    let [held, free] = ["shard1", "shard0"].map(|shard| key_on(&mut server, shard));
    let script = "redis.log(redis.LOG_WARNING, 'spinning') while true do redis.call('get', KEYS[1]) end";
    assert!(!server.client.call_args(&["SCRIPT", "LOAD", script]).is_error());
    let _spinner = start_eval(&server, script, &[&held]);
    server.wait_for_log("spinning");
    assert_eq!(server.call(&format!("INCR {free}")), "2");
}

#[test]
fn a_runaway_script_gives_busy_and_can_be_killed() {
    let mut server = Server::tributary(4, "--busy-reply-threshold 20");
    let runaways = [
        "while true do end",
        "while true do pcall(function() while true do end end) end",
        "local function f(n) for i = 1, n > 0 and 100 or 0 do coroutine.wrap(f)(n - 1) end end f(10)",
        "local function f() while true do coroutine.resume(coroutine.create(f)) end end f()",
        "while true do redis.pcall('keys', '*') end",
    ];
    for (times, script) in (1..).zip(runaways) {
        server.ok("WATCH a b c d e f");
        let mut runner = start_eval(&server, script, &[]);
        wait_until_busy(&server, times);
        assert!(server.call("GET a").to_string().starts_with("-BUSY"));
        server.ok("UNWATCH");
        server.ok("SCRIPT KILL");
        assert!(runner.read().to_string().contains("Script killed"), "{script}");
    }
    let _writer = start_eval(&server, "redis.call('set', 'a', 1) while true do end", &[]);
    wait_until_busy(&server, runaways.len() + 1);
    assert!(server.call("SCRIPT KILL").to_string().starts_with("-UNKILLABLE"));
    server.shut_down("NOSAVE");
}

#[test]
fn the_sandbox_reaches_nothing_and_excess_is_an_error() {
    let mut server = Server::tributary(2, "");
    for (script, error) in [
        ("return io.open('/etc/passwd')", "nonexistent global variable 'io'"),
        ("return os.execute('true')", "nonexistent global variable 'os'"),
        ("return dofile('x')", "nonexistent global variable 'dofile'"),
        ("return require('x')", "nonexistent global variable 'require'"),
        ("return assert(loadstring(string.dump(function() end)))", "binary chunk"),
        ("redis.call = nil", "readonly table"),
        ("rawset(string, 'len', 1)", "readonly table"),
        ("local function f() return 1 + f() end f()", "stack overflow"),
        ("return assert(loadstring('return ' .. ('('):rep(1e5)))", "too many syntax levels"),
        ("return cjson.decode(('['):rep(1e6))", "too many nested"),
        ("local t = {} t[1] = t return t", "reached lua stack limit"),
    ] {
        let reply = std::thread::scope(|scope| {
            let reader = std::thread::Builder::new().stack_size(256 << 20);
            reader.spawn_scoped(scope, || eval(&mut server.client, script, &[]).to_string()).unwrap().join().unwrap()
        });
        assert!(reply.contains(error), "{script}: {reply:.200}");
    }
}

#[test]
fn libraries_travel_in_the_snapshot_and_the_stream() {
    let library = |name: &str| {
        format!(
            "#!lua name={name}\nredis.register_function{{function_name='{name}', callback=function(k) return redis.call('get', k[1]) end, flags={{'no-writes'}}}}"
        )
    };
    let (mut top, mut middle, mut leaf) =
        (Server::stock(Peer::Redis70, ""), Server::tributary(4, ""), Server::stock(Peer::Redis70, ""));
    assert_eq!(top.client.call_args(&["FUNCTION", "LOAD", &library("early")]), "early");
    middle.follow(top.port);
    leaf.follow(middle.port);
    assert_eq!(top.client.call_args(&["FUNCTION", "LOAD", &library("late")]), "late");
    top.ok("SET k v");
    for replica in [&mut middle, &mut leaf] {
        replica.catch_up(&mut top);
        assert_eq!(replica.client.pipeline(&["FCALL_RO early 1 k", "FCALL_RO late 1 k"]), ["v", "v"]);
    }
}

#[test]
fn a_redis_6_primary_that_sends_its_scripts_is_followed() {
    let (mut primary, mut replica) =
        (Server::stock(Peer::Redis62, "--lua-replicate-commands no"), Server::tributary(4, ""));
    let script =
        "for _, m in ipairs(redis.call('smembers', 's')) do redis.call('rpush', 'l' .. math.random(9), m, 1 / 3) end";
    primary.call("SADD s q w e r t y");
    let name = primary.client.call_args(&["SCRIPT", "LOAD", script]).text();
    replica.follow(primary.port);
    for _ in 0..3 {
        assert_eq!(primary.call(&format!("EVALSHA {name} 0")), "nil");
    }
    assert!(eval(&mut primary.client, "redis.call('incr', 'n') error('half way')", &[]).is_error());
    replica.assert_equal_to(&mut primary);
    assert!(replica.call("INFO commandstats").text().contains("cmdstat_eval"));
    assert_eq!(primary.sync_counts()[0], 1);
}

#[test]
fn the_debugger_steps_and_shows_variables() {
    let mut server = Server::tributary(4, "");
    let mut user = server.connect();
    assert_eq!(user.call("SCRIPT DEBUG SYNC"), "OK");
    let stop =
        eval(&mut user, "local n = redis.call('incr', KEYS[1])\nlocal t = {n}\nredis.debug(t)\nreturn n", &["k"]);
    assert_eq!(stop.items()[0], "* Stopped at 1, stop reason = step over");
    assert_eq!(user.call("step").items()[1], "-> 2   local t = {n}");
    assert_eq!(user.call("print"), "[<value> n = 1]");
    assert_eq!(user.call("redis incr k"), "[<reply> 2]");
    user.call("break 4");
    assert_eq!(user.call("continue").items()[0], "<debug> line 3: {[1]=1}");
    user.send(&words("continue"));
    assert_eq!(user.read_to_end(), ["[<endsession>]", "1"]);

    let mut deserter = server.connect();
    deserter.call("SCRIPT DEBUG SYNC");
    eval(&mut deserter, "redis.call('incr', 'k')", &[]);
    drop(deserter);
    assert_eq!(server.call("GET k"), "3");
}

#[test]
fn a_deadline_in_the_past_deletes_the_key_on_both_sides() {
    let (mut primary, mut replica) = (Server::tributary(4, ""), Server::stock(Peer::Redis70, ""));
    replica.follow(primary.port);
    let script = "redis.call('mset', 'a', 5, 'b', 5) redis.call('pexpireat', 'a', 1) redis.call('expire', 'b', -1) return redis.call('incr', 'a')";
    assert_eq!(eval(&mut primary.client, script, &[]), "1");
    replica.assert_equal_to(&mut primary);
    assert_eq!(replica.call("KEYS *"), "[a]");
}
