//! Running as a service: in the background, or under a supervisor.
#![allow(unsafe_code)]

use nix::unistd::{self, ForkResult};
use std::fs::OpenOptions;
use std::io::{self, PipeWriter, Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

/// The background process's hold on the terminal, and on the process that waits there.
pub struct Daemon(PipeWriter);

impl Daemon {
    /// Returns in a new process. The old one exits when that has detached, or has failed and said why.
    /// Call before any thread is started.
    pub fn fork() -> io::Result<Self> {
        let (mut reader, writer) = io::pipe()?;
        // SAFETY: there is one thread, so the child has no lock that another holds.
        if let ForkResult::Parent { .. } = unsafe { unistd::fork() }? {
            drop(writer);
            std::process::exit(i32::from(reader.read_exact(&mut [0]).is_err()));
        }
        unistd::setsid()?;
        Ok(Self(writer))
    }

    pub fn detach(mut self) -> io::Result<()> {
        let nowhere = OpenOptions::new().read(true).write(true).open("/dev/null")?;
        unistd::dup2_stdin(&nowhere)?;
        unistd::dup2_stdout(&nowhere)?;
        unistd::dup2_stderr(&nowhere)?;
        self.0.write_all(&[0])
    }
}

/// Sends a line of systemd's notification protocol, if it has asked for them.
pub fn tell_systemd(state: &str) -> io::Result<()> {
    let Some(name) = std::env::var_os("NOTIFY_SOCKET") else { return Ok(()) };
    let address = match name.as_bytes() {
        [b'@', name @ ..] => SocketAddr::from_abstract_name(name),
        _ => SocketAddr::from_pathname(name),
    };
    UnixDatagram::unbound()?.send_to_addr(state.as_bytes(), &address?).map(drop)
}
