//! A link between a replica and its primary that has a speed, and can be cut.

use crate::bench::client::PATIENCE;
use crate::runtime::blocking::{Gate, Stream, connect_to_loopback, hang_up, read_some};
use crate::runtime::clock;
use std::io::{self, Write};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

const POLL_PERIOD: Duration = Duration::from_millis(2);
/// An idle link saves up this much of its time, so that late wake-ups do not slow it.
const CREDIT_TIME: Duration = Duration::from_millis(20);

#[derive(Default)]
struct State {
    /// In bytes a second. Zero while it is cut.
    speed: f64,
    sockets: Vec<Stream>,
}

pub struct Link {
    pub port: u16,
    state: Arc<Mutex<State>>,
}

impl Link {
    /// It has no limit at first.
    pub fn to(primary_port: u16) -> io::Result<Self> {
        let (gate, state) = (Gate::open()?, Arc::new(Mutex::new(State { speed: f64::INFINITY, sockets: Vec::new() })));
        let (port, wanted) = (gate.port()?, Arc::downgrade(&state));
        thread::spawn(move || {
            while let Some(state) = wanted.upgrade() {
                // A replica whose connection fails makes another.
                let _ = gate.accept().map(|replica| join(replica, primary_port, &state));
                clock::sleep(POLL_PERIOD);
            }
        });
        Ok(Self { port, state })
    }

    pub fn set_speed(&self, speed: f64) {
        let mut state = self.state.lock().expect("no panic");
        state.speed = speed;
        if speed == 0.0 {
            state.sockets.drain(..).for_each(|socket| hang_up(&socket));
        }
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.set_speed(0.0);
    }
}

fn join(mut replica: Stream, primary_port: u16, shared: &Arc<Mutex<State>>) -> io::Result<()> {
    let mut state = shared.lock().expect("no panic");
    if state.speed > 0.0 {
        let mut primary = connect_to_loopback(primary_port, PATIENCE)?;
        state.sockets.extend([primary.try_clone()?, replica.try_clone()?]);
        let (from, to, shared) = (primary.try_clone()?, replica.try_clone()?, Arc::clone(shared));
        thread::spawn(move || io::copy(&mut replica, &mut primary));
        thread::spawn(move || (carry(&from, &to, &shared), hang_up(&to)));
    }
    Ok(())
}

fn carry(from: &Stream, mut to: &Stream, state: &Mutex<State>) -> io::Result<()> {
    let (mut buffer, mut free_at) = (vec![0; 16 * 1024], clock::now());
    loop {
        let (count, speed) = (read_some(from, &mut buffer)?, state.lock().expect("no panic").speed);
        if count == 0 || speed == 0.0 {
            return Ok(());
        }
        free_at = free_at.max(clock::now() - CREDIT_TIME) + Duration::from_secs_f64(count as f64 / speed);
        clock::sleep(free_at - clock::now());
        to.write_all(&buffer[..count])?;
    }
}
