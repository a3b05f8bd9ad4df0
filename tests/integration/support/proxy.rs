//! Stands between a replica and its primary, to slow the link down or cut it.

use super::client::read_some;
use super::{fix_receive_buffer, wait_for};
use std::io::Write;
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Condvar, Mutex};
use std::thread;

#[derive(Default)]
struct State {
    /// How much more the primary may send.
    allowance: usize,
    is_cut: bool,
    is_dropped: bool,
    sockets: Vec<TcpStream>,
}

pub struct Proxy {
    pub port: u16,
    shared: Arc<(Mutex<State>, Condvar)>,
}

impl Proxy {
    pub fn to(primary_port: u16) -> Self {
        Self::holding_after(usize::MAX, primary_port)
    }

    pub fn holding_after(allowance: usize, primary_port: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let shared = Arc::new((Mutex::new(State { allowance, ..State::default() }), Condvar::new()));
        let proxy = Self { port: listener.local_addr().unwrap().port(), shared: Arc::clone(&shared) };
        thread::spawn(move || {
            for mut replica in listener.incoming().flatten() {
                let mut state = shared.0.lock().unwrap();
                if state.is_dropped {
                    return;
                }
                let Some(Ok(mut primary)) = (!state.is_cut).then(|| TcpStream::connect(("127.0.0.1", primary_port)))
                else {
                    continue;
                };
                fix_receive_buffer(&primary);
                let twins = || (primary.try_clone().unwrap(), replica.try_clone().unwrap());
                let ((from, to), shared) = (twins(), Arc::clone(&shared));
                state.sockets.extend(<[_; 2]>::from(twins()));
                thread::spawn(move || pass_within_allowance(from, to, &shared));
                thread::spawn(move || std::io::copy(&mut replica, &mut primary).and(primary.shutdown(Shutdown::Both)));
            }
        });
        proxy
    }

    /// Lets that many more bytes through, and returns when they have passed.
    pub fn pass(&self, bytes: usize) {
        self.change(|state| state.allowance += bytes);
        wait_for("the allowed bytes to pass", || self.shared.0.lock().unwrap().allowance == 0);
    }

    pub fn hold(&self) {
        self.change(|state| state.allowance = 0);
    }

    /// Ends a `hold` or a `cut`.
    pub fn release(&self) {
        self.change(|state| (state.allowance, state.is_cut) = (usize::MAX, false));
    }

    pub fn cut(&self) {
        self.change(|state| {
            state.is_cut = true;
            state.sockets.drain(..).for_each(|socket| _ = socket.shutdown(Shutdown::Both));
        });
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.shared.0.lock().unwrap());
        self.shared.1.notify_all();
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.cut();
        self.change(|state| state.is_dropped = true);
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}

fn pass_within_allowance(from: TcpStream, mut to: TcpStream, (state, changed): &(Mutex<State>, Condvar)) {
    let mut buffer = vec![0; 64 * 1024];
    while let Ok(mut rest @ [_, ..]) = read_some(&from, &mut buffer) {
        while !rest.is_empty() {
            let mut state =
                changed.wait_while(state.lock().unwrap(), |state| state.allowance == 0 && !state.is_cut).unwrap();
            let passing = rest.split_off(..rest.len().min(state.allowance)).unwrap();
            state.allowance -= passing.len();
            drop(state);
            if passing.is_empty() || to.write_all(passing).is_err() {
                return;
            }
        }
    }
    let _ = to.shutdown(Shutdown::Both);
}
