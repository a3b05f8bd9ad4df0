//! What a script needs of the server besides its keys. The engine provides it.

use super::scripts::Console;
use super::{Call, Census, Command, Effects, Flag, Outcome, Scripts};
use crate::keyspace::DbIndex;
use crate::resp::Args;

pub trait Surroundings {
    fn scripts(&self) -> &Scripts;

    fn census(&self) -> &Census;

    fn is_replica(&self) -> bool;

    /// Whether the server's state lets a command with these flags run.
    fn admit(&self, flags: Flag) -> Outcome;

    fn is_out_of_memory(&self, call: &Call) -> bool;

    /// Whether the user of the script in `call` may run the command. An attempt that is denied is logged.
    fn authorize(&self, call: &Call, command: &'static Command, args: Args, is_attempt: bool) -> Outcome;

    /// Shows monitors a script's command.
    fn announce(&self, command: &Command, args: Args, db: DbIndex, effects: &mut Effects);

    /// Set if the script in `call` is to be debugged.
    fn console(&self, call: &Call) -> Option<&Console>;

    /// Runs one call of a script's data command.
    fn invoke(&self, call: &mut Call) -> Outcome;

    /// Lets the core serve its connections for a turn.
    fn pause(&self);

    /// Makes every core look at the scripts that are running.
    fn wake_cores(&self);
}
