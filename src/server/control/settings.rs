//! CONFIG GET, SET and REWRITE.

use super::admin::Caller;
use super::startup::Stage;
use super::{Control, ask_cores};
use crate::acl::Users;
use crate::commands::{Error, Outcome, matches_glob};
use crate::config::{self, Config, Directive, Trait, directives, find_directive};
use crate::resp::Args;
use crate::runtime::files;
use crate::server::clients::AdminRequest;
use crate::server::context::Context;
use crate::server::log;
use std::os::unix::ffi::OsStringExt;
use std::sync::Arc;
use tracing::{info, warn};

impl Control {
    /// Gives every core the new configuration, and then runs `then`.
    pub(super) fn reconfigure(
        config: Config,
        context: &mut Context,
        then: impl FnOnce(&mut Self, &mut Context) + Send + 'static,
    ) {
        log::set_level(config.loglevel);
        context.config = Arc::new(config);
        let config = Arc::clone(&context.config);
        let adopt = move |_: &mut _, context: &mut Context| {
            // The control core may have a newer one already.
            if context.shard.id != crate::engine::CONTROL {
                context.config = Arc::clone(&config);
            }
        };
        ask_cores(context, adopt, |control, context, _| then(control, context));
    }

    pub(super) fn config_set(&mut self, request: &AdminRequest, caller: Caller, context: &mut Context) -> Outcome {
        let args = request.args.args();
        if args.len() % 2 == 1 {
            return Err(Error::SYNTAX);
        }
        let failed = |name: &[u8], why: &str| {
            Error::quoting("ERR CONFIG SET failed (possibly related to argument '", name, &format!("') - {why}"))
        };
        let mut directives: Vec<&Directive> = Vec::new();
        for name in args.rest(2).step_by(2) {
            let unknown = || Error::quoting("ERR Unknown option or number of arguments for CONFIG SET - '", name, "'");
            let directive = find_directive(name).ok_or_else(unknown)?;
            if directive.traits.contains(Trait::FIXED) {
                return Err(failed(name, "can't set immutable config"));
            }
            if directive.traits.contains(Trait::PROTECTED)
                && !context.config.enable_protected_configs.covers(request.peer.is_local())
            {
                return Err(failed(name, "can't set protected config"));
            }
            if directives.iter().any(|earlier| earlier.names == directive.names) {
                return Err(failed(name, "duplicate parameter"));
            }
            directives.push(directive);
        }
        let mut config = Config::clone(&context.config);
        for (directive, value) in directives.iter().zip(args.rest(3).step_by(2)) {
            directive.apply(&mut config, &[value.into()]).map_err(|why| failed(directive.names[0].as_bytes(), &why))?;
        }
        if let Some(directive) = directives.iter().find(|directive| directive.names[0].starts_with("tls-")) {
            config.tls.load().map_err(|why| failed(directive.names[0].as_bytes(), &why))?;
        }
        let turns_aof = config.persistence.appendonly != context.config.persistence.appendonly;
        if turns_aof && (self.startup.stage != Stage::Done || self.pauses.for_reload) {
            return Err(Error::LOADING);
        }
        if turns_aof && self.is_closing() {
            return Err(super::shutdown::CLOSING);
        }
        if config.dir != context.config.dir {
            if context.config.persistence.appendonly {
                return Err(failed(b"dir", "the AOF is in it, so turn appendonly off first"));
            }
            let entered =
                files::enter_folder(files::path_of(&config.dir)).map_err(|error| failed(b"dir", &error.to_string()))?;
            config.dir = entered.into_os_string().into_vec();
        }
        self.aof.set_policy(config.persistence.appendfsync);
        context.shared.engine.telemetry.slow_log.truncate(config.tuning.timing.slow_log_len);
        Self::reconfigure(config, context, |_, _| {});
        let trims = directives.iter().any(|directive| directive.names[0] == "tracking-table-max-keys");
        let finish = move |control: &mut Self, context: &mut Context| {
            if trims {
                control.trim_tracked(context);
            }
            control.fence(context, move |_, context| caller.ok(context));
        };
        if directives.iter().any(|directive| directive.names[0] == "requirepass") {
            let mut users = Users::clone(&context.users);
            users.insert(users.default_user().with_only_password(&context.config.requirepass));
            Self::hand_out_users(users, caller, context, finish);
        } else {
            ask_cores(context, |_, _| (), move |control, context, _| finish(control, context));
        }
        if turns_aof {
            self.restart_aof(context);
            self.start_due_save(context);
        }
        Ok(())
    }

    pub(super) fn config_rewrite(&mut self, caller: Caller, context: &mut Context) -> Outcome {
        let (config, users) = (Arc::clone(&context.config), context.users.config_lines(&context.config));
        let path = config.file.clone().ok_or(Error::fixed("ERR The server is running without a config file"))?;
        self.on_disk(
            context,
            move || config::rewrite(&config, &users, &path),
            move |_, context, outcome| match outcome {
                Ok(()) => {
                    info!("CONFIG REWRITE executed with success.");
                    caller.ok(context);
                }
                Err(error) => {
                    warn!("CONFIG REWRITE failed: {error}");
                    caller.fail(context, &Error::new(format!("ERR Rewriting config file: {error}")));
                }
            },
        );
        Ok(())
    }
}

pub(super) fn config_get(args: Args, caller: Caller, context: &Context) -> Outcome {
    let patterns: Vec<_> = args.rest(2).map(<[u8]>::to_ascii_lowercase).collect();
    let named = directives().flat_map(|directive| directive.names.iter().map(move |name| (name, directive)));
    let found: Vec<_> =
        named.filter(|(name, _)| patterns.iter().any(|pattern| matches_glob(pattern, name.as_bytes()))).collect();
    caller.reply(context, |reply| {
        reply.map(found.len());
        for (name, directive) in found {
            reply.bulk(name);
            reply.bulk(directive.get(&context.config));
        }
    });
    Ok(())
}
