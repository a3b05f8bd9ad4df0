//! A connection whose script is being debugged. Its requests are the debugger's, and it closes afterwards.

use super::connection::{Connection, State};
use crate::commands::Spread;
use crate::commands::scripts::Console;
use crate::engine::{Batch, Request};
use crate::resp::{Args, Limits, Parsed, Span};
use crate::server::context::Context;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

const COMMAND_BYTES_MAX: usize = 1 << 20;

/// Once it is gone, the script runs on by itself.
pub struct Debugging(pub Arc<Console>);

impl Drop for Debugging {
    fn drop(&mut self) {
        self.0.is_deserted.store(true, Relaxed);
    }
}

impl Connection {
    pub(super) fn begin_debugging(&mut self, request: &Request, batch: &mut Batch, context: &Context) {
        let (id, shared) = (self.id, Arc::clone(&context.shared));
        let send = move |out: crate::resp::Rope| {
            shared.tell_clients(id.core, move |clients, _| clients.forward(id, vec![out.into_vec().into()]))
        };
        (self.state, self.sender) = (State::Debugging(Debugging(Arc::new(Console::new(send)))), None);
        batch.set_sender(self.sender());
        batch.add(&context.shared.engine.router, request, Spread::Script);
    }

    #[cold]
    pub(super) fn feed_debugger(&mut self, spans: &mut Vec<Span>, context: &mut Context) {
        while let State::Debugging(Debugging(console)) = &self.state {
            let (end, command) = match self.parser.parse(
                &self.input,
                0,
                Limits { bulk_bytes_max: COMMAND_BYTES_MAX, is_anonymous: false },
                spans,
            ) {
                Ok(Parsed::Incomplete) if self.input.len() <= COMMAND_BYTES_MAX => return self.receive(context),
                Ok(Parsed::Nothing { end }) => (end, None),
                Ok(Parsed::Request { end }) => (end, Some(Args { input: &self.input, spans }.to_owned())),
                Ok(Parsed::Rewritten { end, canonical }) => (end, Some(Args { input: &canonical, spans }.to_owned())),
                Ok(Parsed::Incomplete) | Err(_) => return self.state = State::Closing,
            };
            self.input.consume(end);
            if command.is_some_and(|command| console.commands.push(command).is_err()) {
                self.state = State::Closing;
            }
        }
    }
}
