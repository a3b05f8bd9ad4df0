//! Turns the primary's stream into batches, each ending on a whole command and a whole transaction.
//! A batch runs under one ticket, so no reader sees half a transaction.

use super::LinkError;
use crate::commands::{
    Action, Channels, Command, CommandStats, Flag, Foreign, SessionCommand, Spread, TransactionCommand, resolve,
    resolve_as_declared, strangers_to,
};
use crate::config::BULK_BYTES_MAX;
use crate::engine::{Batch, Entanglements, Request, Source};
use crate::keyspace::{DbIndex, Router};
use crate::resp::{Args, InputBuffer, Limits, Parsed, Protocol, RequestParser, Span, parse_integer, printable};
use bytes::Bytes;
use std::sync::Arc;

/// A batch, and what to do once it has been applied.
pub struct Applicable {
    pub batch: Batch,
    /// The stream's bytes for it, verbatim.
    pub bytes: Bytes,
    /// The database that the stream is in after them.
    pub db: DbIndex,
    pub wants_ack: bool,
    pub foreign: Foreign,
    pub command_stats: CommandStats,
    /// Where the last of an AOF's annotations lies in `bytes`.
    pub annotation: Option<Span>,
}

enum Meaning {
    Write(&'static Command, Spread),
    Publish(&'static Command, Channels),
    Select(DbIndex),
    Multi,
    Exec,
    GetAck,
    Annotation,
    /// It changes no data, and only has to be counted and relayed.
    Nothing,
}

pub struct StreamReader {
    parser: RequestParser,
    spans: Vec<Span>,
    db: DbIndex,
    databases: u16,
    /// While the input begins with a transaction that has no EXEC yet: how far it has been checked.
    checked_bytes: Option<usize>,
    last_batch_len: usize,
    allows_annotations: bool,
}

impl StreamReader {
    pub fn new(db: DbIndex, databases: u16) -> Self {
        Self {
            parser: RequestParser::default(),
            spans: Vec::new(),
            db,
            databases,
            checked_bytes: None,
            last_batch_len: 0,
            allows_annotations: false,
        }
    }

    pub fn for_aof(databases: u16) -> Self {
        Self { allows_annotations: true, ..Self::new(0, databases) }
    }

    pub fn wanted(&self) -> usize {
        self.checked_bytes.unwrap_or(0) + self.parser.wanted()
    }

    pub fn poll(
        &mut self,
        input: &mut InputBuffer,
        router: &Router,
        entanglements: &Arc<Entanglements>,
    ) -> Result<Option<Applicable>, LinkError> {
        if input.is_empty() {
            return Ok(None);
        }
        let mut batch = Batch::new(Source::Replayed, router, BULK_BYTES_MAX, self.last_batch_len);
        entanglements.apply_to(&mut batch);
        let input_index = batch.add_input(Bytes::new());
        let mut applicable = Applicable {
            batch,
            bytes: Bytes::new(),
            db: self.db,
            wants_ack: false,
            foreign: Foreign::default(),
            command_stats: CommandStats::default(),
            annotation: None,
        };
        let mut consumed = 0;
        if let Err(error) = self.route(input, input_index, router, &mut consumed, &mut applicable) {
            if consumed == 0 {
                return Err(error);
            }
            // Apply what came before it. The next poll meets the same error at the start.
            (self.parser, self.checked_bytes) = (RequestParser::default(), None);
        }
        if consumed == 0 {
            return Ok(None);
        }
        applicable.bytes = input.consume(consumed);
        applicable.batch.replace_input(input_index, applicable.bytes.clone());
        (self.db, self.last_batch_len) = (applicable.db, applicable.batch.len());
        Ok(Some(applicable))
    }

    fn route(
        &mut self,
        input: &[u8],
        input_index: u32,
        router: &Router,
        at: &mut usize,
        out: &mut Applicable,
    ) -> Result<(), LinkError> {
        let mut transaction_end = 0;
        loop {
            if self.checked_bytes.is_some() {
                let Some(end) = self.find_exec(input, *at)? else { return Ok(()) };
                transaction_end = end;
            }
            if self.parser.is_between_requests() {
                let note = |command, args: Args| note_write(command, args, &mut out.command_stats, &mut out.foreign);
                *at = out.batch.add_plain_writes(router, (input, input_index), *at, out.db, note);
            }
            let Some((meaning, end)) = self.read(input, *at)? else { return Ok(()) };
            let (args, wire) = (Args { input, spans: &self.spans }, Span::new(*at, end));
            let request =
                |command| Request { command, args, input: input_index, wire, db: out.db, protocol: Protocol::Resp2 };
            match meaning {
                Meaning::Write(command, spread) => {
                    out.batch.add(router, &request(command), spread);
                    note_write(command, args, &mut out.command_stats, &mut out.foreign);
                }
                Meaning::Publish(command, channels) => out.batch.publish(&request(command), channels),
                Meaning::Multi if *at >= transaction_end => {
                    self.checked_bytes = Some(end - *at);
                    continue;
                }
                // Redis 6.2 sends one now and then.
                Meaning::Exec if *at >= transaction_end => {}
                Meaning::Select(db) => out.db = db,
                Meaning::Annotation => out.annotation = Some(wire),
                Meaning::GetAck => out.wants_ack = true,
                // So that a blocked reader is not served half-way through.
                Meaning::Multi => out.batch.begin_transaction(0, Protocol::Resp2, Vec::new()),
                Meaning::Exec => out.batch.end_transaction(),
                Meaning::Nothing => {}
            }
            *at = end;
        }
    }

    /// Checks the transaction that opens at `multi_at`, and returns its end if that has arrived.
    fn find_exec(&mut self, input: &[u8], multi_at: usize) -> Result<Option<usize>, LinkError> {
        while let Some(checked) = self.checked_bytes {
            match self.read(input, multi_at + checked)? {
                None => break,
                Some((Meaning::Multi, _)) => return Err(LinkError::Stream("MULTI inside MULTI".into())),
                Some((Meaning::Exec, end)) => {
                    self.checked_bytes = None;
                    return Ok(Some(end));
                }
                Some((_, end)) => self.checked_bytes = Some(end - multi_at),
            }
        }
        Ok(None)
    }

    #[inline(always)]
    fn read(&mut self, input: &[u8], at: usize) -> Result<Option<(Meaning, usize)>, LinkError> {
        Ok(match self.parser.parse(input, at, Limits::NONE, &mut self.spans)? {
            Parsed::Incomplete => None,
            Parsed::Nothing { end } => Some((Meaning::Nothing, end)),
            Parsed::Request { end } => Some((self.interpret(Args { input, spans: &self.spans })?, end)),
            Parsed::Rewritten { end, .. } if self.allows_annotations && input[at] == b'#' => {
                Some((Meaning::Annotation, end))
            }
            // No primary sends these, so the stream has lost its framing.
            Parsed::Rewritten { end, .. } => {
                return Err(LinkError::Stream(format!("\"{}\" is not a RESP array", printable(&input[at..end]))));
            }
        })
    }

    #[inline(always)]
    fn interpret(&self, args: Args) -> Result<Meaning, LinkError> {
        match resolve(args).or_else(|_| resolve_as_declared(args)) {
            Ok(command @ &Command { action: Action::Data(_, spread), .. })
                if command.flags.intersects(Flag::WRITE | Flag::MAY_REPLICATE) =>
            {
                Ok(Meaning::Write(command, spread))
            }
            Ok(command @ &Command { action: Action::Publish(channels), .. }) => Ok(Meaning::Publish(command, channels)),
            resolved => self.interpret_other(args, resolved.ok().map(|command| command.action)),
        }
    }

    fn interpret_other(&self, args: Args, action: Option<Action>) -> Result<Meaning, LinkError> {
        match action {
            Some(Action::Session(SessionCommand::Select)) => {
                let db =
                    parse_integer(&args[1]).and_then(|db| DbIndex::try_from(db).ok()).filter(|db| *db < self.databases);
                let problem = || {
                    format!("it selects database {}, and 'databases' is {} here", printable(&args[1]), self.databases)
                };
                db.map(Meaning::Select).ok_or_else(|| LinkError::Stream(problem()))
            }
            Some(Action::Session(SessionCommand::Replconf)) if args.is(1, "GETACK") => Ok(Meaning::GetAck),
            Some(Action::Session(SessionCommand::Ping | SessionCommand::Replconf) | Action::Data(..)) => {
                Ok(Meaning::Nothing)
            }
            Some(Action::Transaction(TransactionCommand::Multi)) => Ok(Meaning::Multi),
            Some(Action::Transaction(TransactionCommand::Exec)) => Ok(Meaning::Exec),
            _ => Err(LinkError::Stream(format!(
                "'{}' with {} arguments is not supported",
                printable(&args[0]),
                args.len() - 1
            ))),
        }
    }
}

#[inline(always)]
fn note_write(command: &'static Command, args: Args, stats: &mut CommandStats, foreign: &mut Foreign) {
    stats.of(command).accepted += 1;
    if command.flags.contains(Flag::UNEVEN) {
        foreign.add(strangers_to(command, args), command.name);
    }
}
