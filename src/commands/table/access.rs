//! Users and their permissions.

use super::*;
use crate::commands::AclCommand::{self, *};

const fn acl(which: AclCommand) -> Action {
    Action::Admin(Admin::Acl(which))
}

pub const COMMANDS: &[Command] = commands! {
    "acl" -2 [] [] "" Container,
        "Manages users." {
        "acl|cat" -2 [NOSCRIPT LOADING STALE] [] "" acl(Cat),
            "Lists the categories, or the commands in one.";
        "acl|deluser" -3 [ADMIN NOSCRIPT LOADING STALE] [] "" acl(DelUser),
            "Removes users, and closes their connections.";
        "acl|dryrun" -4 [ADMIN NOSCRIPT LOADING STALE] [] "" acl(DryRun),
            "Tells whether a user could run a request.";
        "acl|genpass" -2 [NOSCRIPT LOADING STALE] [] "" acl(GenPass),
            "Returns a random password.";
        "acl|getuser" 3 [ADMIN NOSCRIPT LOADING STALE] [] "" acl(GetUser),
            "Describes a user.";
        "acl|help" 2 [LOADING STALE] [] "" HELP,
            "Lists the subcommands.";
        "acl|list" 2 [ADMIN NOSCRIPT LOADING STALE] [] "" acl(List),
            "Returns each user's rules.";
        "acl|load" 2 [ADMIN NOSCRIPT LOADING STALE] [] "" acl(Load),
            "Replaces the users with those in the ACL file.";
        "acl|log" -2 [ADMIN NOSCRIPT LOADING STALE] [] "" acl(Log),
            "Lists or forgets what was denied.";
        "acl|save" 2 [ADMIN NOSCRIPT LOADING STALE] [] "" acl(Save),
            "Writes the users to the ACL file.";
        "acl|setuser" -3 [ADMIN NOSCRIPT LOADING STALE] [] "" acl(SetUser),
            "Creates or changes a user.";
        "acl|users" 2 [ADMIN NOSCRIPT LOADING STALE] [] "" acl(Users),
            "Lists the users' names.";
        "acl|whoami" 2 [NOSCRIPT LOADING STALE] [] "" Action::Session(Session::AclWhoAmI),
            "Returns this connection's user.";
    };
};
