//! A connected socket with its buffers, in either direction.

use super::daemon::Token;
use crate::resp::InputBuffer;
use crate::runtime::{Completion, Ring, Socket, drop_sent};
use bytes::Bytes;
use std::collections::VecDeque;

/// Far more than any request to a sentinel, or any INFO.
const INPUT_BYTES_MAX: usize = 4 << 20;

pub struct Wire {
    pub socket: Socket,
    /// Empty while the ring reads into it.
    pub input: InputBuffer,
    token: Token,
    is_receiving: bool,
    output: VecDeque<Bytes>,
    pub unsent_bytes: usize,
}

pub enum News {
    Input,
    Sent,
    /// The peer sends no more, and may still read.
    End,
    Lost,
}

impl Wire {
    pub fn new(socket: Socket, token: Token) -> Self {
        let input = InputBuffer::default();
        Self { socket, input, token, is_receiving: false, output: VecDeque::new(), unsent_bytes: 0 }
    }

    pub fn receive(&mut self, ring: &mut Ring<Token>) {
        if !std::mem::replace(&mut self.is_receiving, true) {
            ring.receive(self.token, &self.socket, self.input.lend(0), true);
        }
    }

    pub fn send(&mut self, bytes: Vec<u8>, ring: &mut Ring<Token>) {
        if bytes.is_empty() {
            return;
        }
        self.unsent_bytes += bytes.len();
        self.output.push_back(bytes.into());
        // Otherwise a send is in flight.
        if self.output.len() == 1 {
            ring.send(self.token, &self.socket, &self.output, false);
        }
    }

    pub fn handle(&mut self, completion: Completion, ring: &mut Ring<Token>) -> News {
        match completion {
            Completion::Received(_, Ok(0)) => News::End,
            Completion::Received(buffer, Ok(count)) if buffer.len() <= INPUT_BYTES_MAX => {
                self.input.restore(buffer, count);
                self.is_receiving = false;
                News::Input
            }
            Completion::Sent(Ok(count)) => {
                self.unsent_bytes -= count;
                drop_sent(&mut self.output, count);
                if !self.output.is_empty() {
                    ring.send(self.token, &self.socket, &self.output, false);
                }
                News::Sent
            }
            _ => News::Lost,
        }
    }
}

impl Drop for Wire {
    fn drop(&mut self) {
        if self.unsent_bytes > 0 {
            self.socket.discard_on_close();
        }
        self.socket.close();
    }
}
