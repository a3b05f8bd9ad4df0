//! COMMAND and its subcommands: the command table, in the shapes that Redis gives it.

use super::{Command, Description, Error, Finder, Flag, KeySpec, Outcome, commands, find_command, matches_glob};
use super::{find_by_full_name, with_subcommands};
use crate::resp::{Args, Reply};

pub fn answer(which: Description, command: &Command, args: Args, reply: &mut Reply) -> Outcome {
    match which {
        Description::All => describe_all(reply),
        Description::Count => reply.integer(commands().count()),
        Description::Docs => docs(args, reply),
        Description::Help => help(command, reply),
        Description::Info => info(args, reply),
        Description::Keys | Description::KeysAndFlags => get_keys(args, which == Description::KeysAndFlags, reply)?,
        Description::List => list(args, reply)?,
    }
    Ok(())
}

fn describe_all(reply: &mut Reply) {
    reply.array(commands().count());
    commands().for_each(|command| describe(command, reply));
}

fn info(args: Args, reply: &mut Reply) {
    if args.len() == 2 {
        return describe_all(reply);
    }
    reply.array(args.len() - 2);
    for name in args.rest(2) {
        match find_by_full_name(name) {
            Some(command) => describe(command, reply),
            None => reply.null(),
        }
    }
}

fn docs(args: Args, reply: &mut Reply) {
    match args.len() {
        2 => document(commands().collect(), reply),
        _ => document(args.rest(2).filter_map(find_by_full_name).collect(), reply),
    }
}

fn list(args: Args, reply: &mut Reply) -> Outcome {
    let is_filtered_by = |kind| args.len() == 5 && args.is(2, "FILTERBY") && args.is(3, kind);
    let mut listed: Vec<_> = with_subcommands().collect();
    if is_filtered_by("PATTERN") {
        listed.retain(|command| matches_glob(&args[4].to_ascii_lowercase(), command.name.as_bytes()));
    } else if is_filtered_by("ACLCAT") {
        listed.retain(|command| command.acl_categories().any(|category| args.is(4, category)));
    } else if is_filtered_by("MODULE") {
        listed.clear();
    } else if args.len() > 2 {
        return Err(Error::SYNTAX);
    }
    reply.array(listed.len());
    listed.iter().for_each(|command| reply.bulk(command.name));
    Ok(())
}

fn get_keys(args: Args, with_flags: bool, reply: &mut Reply) -> Outcome {
    let request = Args { spans: &args.spans[2..], ..args };
    let command = find_command(&request[0]).ok_or(Error::fixed("ERR Invalid command specified"))?;
    let command = request.get(1).and_then(|name| command.find_subcommand(name)).unwrap_or(command);
    if command.keys.iter().all(|keys| keys.usage == "not_key") {
        return Err(Error::fixed("ERR The command has no key arguments"));
    }
    if !command.accepts(request.len()) {
        return Err(Error::fixed("ERR Invalid number of arguments specified for command"));
    }
    let keys: Vec<_> = command.key_uses(request).collect();
    if keys.is_empty() && !command.flags.contains(Flag::NO_MANDATORY_KEYS) {
        return Err(Error::fixed("ERR Invalid arguments specified for command"));
    }
    reply.array(keys.len());
    for (key, usage) in keys {
        if with_flags {
            reply.array(2);
            reply.bulk(key);
            status_set(usage.split(' ').map(String::from), reply);
        } else {
            reply.bulk(key);
        }
    }
    Ok(())
}

fn help(command: &Command, reply: &mut Reply) {
    let parent =
        command.name.split('|').next().and_then(|name| find_by_full_name(name.as_bytes())).expect("it has one");
    reply.array(1 + 2 * parent.subcommands.len());
    reply.status(format!("{} <subcommand> [<arg> ...]. Subcommands are:", parent.name.to_uppercase()));
    for command in parent.subcommands {
        reply.status(command.own_name().to_uppercase());
        reply.status(format!("    {}", command.summary));
    }
}

fn describe(command: &Command, reply: &mut Reply) {
    reply.array(10);
    reply.bulk(command.name);
    reply.integer(command.arity);
    status_set((command.flags - Flag::INTERNAL).iter_names().map(|(name, _)| name.to_lowercase()), reply);
    let (first, last, step) = command.fixed_keys();
    [first as isize, last, step as isize].into_iter().for_each(|number| reply.integer(number));
    status_set(command.acl_categories().map(|category| format!("@{category}")), reply);
    // Tips, which only steer cluster clients.
    reply.set(0);
    reply.set(command.keys.len());
    command.keys.iter().for_each(|keys| describe_keys(keys, reply));
    if command.subcommands.is_empty() {
        reply.set(0)
    } else {
        reply.array(command.subcommands.len())
    }
    command.subcommands.iter().for_each(|subcommand| describe(subcommand, reply));
}

fn describe_keys(keys: &KeySpec, reply: &mut Reply) {
    reply.map(3);
    status_set(keys.usage.split(' ').map(String::from), reply.named("flags"));
    let (keyword, start) = match keys.finder {
        Finder::Range { first: at, .. } | Finder::Counted { at, .. } => (None, at),
        Finder::After { keyword, from } => (Some(keyword), from),
        Finder::Streams { from } => (Some("STREAMS"), from),
    };
    open_search("begin_search", keyword.map_or(("index", 1), |_| ("keyword", 2)), reply);
    keyword.inspect(|keyword| reply.named("keyword").bulk(keyword));
    reply.named(keyword.map_or("index", |_| "startfrom")).integer(start);
    let range = |last, step, limit| ("range", [("lastkey", last), ("keystep", step), ("limit", limit)]);
    let (kind, fields) = match keys.finder {
        Finder::Range { first, last, step } => {
            range(if last < 0 { last } else { last - first as isize }, step as isize, 0)
        }
        Finder::Counted { step, .. } => ("keynum", [("keynumidx", 0), ("firstkey", 1), ("keystep", step as isize)]),
        Finder::After { .. } => range(0, 1, 0),
        Finder::Streams { .. } => range(-1, 1, 2),
    };
    open_search("find_keys", (kind, fields.len()), reply);
    fields.into_iter().for_each(|(name, value)| reply.named(name).integer(value));
}

fn open_search(phase: &str, (kind, field_count): (&str, usize), reply: &mut Reply) {
    reply.named(phase).map(2);
    reply.named("type").bulk(kind);
    reply.named("spec").map(field_count);
}

fn document(commands: Vec<&Command>, reply: &mut Reply) {
    reply.map(commands.len());
    for command in commands {
        reply.bulk(command.name);
        reply.map(2 + usize::from(!command.subcommands.is_empty()));
        ["summary", command.summary, "group", command.group()].iter().for_each(|word| reply.bulk(word));
        if !command.subcommands.is_empty() {
            reply.bulk("subcommands");
            document(command.subcommands.iter().collect(), reply);
        }
    }
}

fn status_set(members: impl Iterator<Item = String>, reply: &mut Reply) {
    let members: Vec<_> = members.collect();
    reply.set(members.len());
    members.iter().for_each(|member| reply.status(member));
}
