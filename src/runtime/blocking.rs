//! Plain blocking sockets and child processes, for start-up and for the benchmark's own threads.
#![allow(unsafe_code)]

use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use std::ffi::OsStr;
use std::io::{self, Read, Seek};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, ToSocketAddrs};
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

pub use std::net::TcpStream as Stream;
pub use std::thread::sleep;

pub fn resolve(host: &str, port: u16) -> io::Result<SocketAddr> {
    (host, port).to_socket_addrs()?.next().ok_or(io::ErrorKind::AddrNotAvailable.into())
}

/// A loopback port that nobody listens on just now.
pub fn free_port() -> io::Result<u16> {
    Gate::open()?.port()
}

/// Takes connections on a loopback port, without waiting for any.
pub struct Gate(TcpListener);

impl Gate {
    pub fn open() -> io::Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        listener.set_nonblocking(true).map(|()| Self(listener))
    }

    pub fn port(&self) -> io::Result<u16> {
        Ok(self.0.local_addr()?.port())
    }

    pub fn accept(&self) -> Option<Stream> {
        self.0.accept().ok().map(|(stream, _)| stream)
    }
}

/// Also wakes the threads that use its clones.
pub fn hang_up(stream: &Stream) {
    // It fails only if the connection is over already.
    let _ = stream.shutdown(std::net::Shutdown::Both);
}

pub fn connect_to_loopback(port: u16, patience: Duration) -> io::Result<Stream> {
    connect("127.0.0.1", port, patience)
}

/// Reads and writes on it fail after `patience`.
pub fn connect(host: &str, port: u16, patience: Duration) -> io::Result<Stream> {
    const CONNECT_PATIENCE: Duration = Duration::from_secs(10);
    let mut outcome = Err(io::ErrorKind::AddrNotAvailable.into());
    for address in (host, port).to_socket_addrs()? {
        outcome = outcome.or_else(|_| Stream::connect_timeout(&address, CONNECT_PATIENCE));
    }
    let stream = outcome?;
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(patience))?;
    stream.set_write_timeout(Some(patience))?;
    Ok(stream)
}

/// One `read`, begun again if a signal cuts it short. The kernel never does that for a socket with a timeout,
/// where even Ctrl-Z and `fg` interrupt it.
#[expect(clippy::disallowed_methods)]
pub fn read_some(mut source: impl Read, buffer: &mut [u8]) -> io::Result<usize> {
    loop {
        match source.read(buffer) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            outcome => return outcome,
        }
    }
}

/// Waits for any of some streams, which it makes non-blocking.
pub struct Waiter {
    epoll: Epoll,
    events: Vec<EpollEvent>,
}

impl Waiter {
    pub fn new<'a>(streams: impl Iterator<Item = &'a Stream>) -> io::Result<Self> {
        let (epoll, mut events) = (Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?, Vec::new());
        for (index, stream) in (0..).zip(streams) {
            stream.set_nonblocking(true)?;
            events.push(EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLOUT | EpollFlags::EPOLLET, index));
            epoll.add(stream, events[index as usize])?;
        }
        Ok(Self { epoll, events })
    }

    /// The places of those that have newly become readable or writable.
    pub fn wait(&mut self, patience: Duration) -> io::Result<Vec<usize>> {
        let mut count = self.epoll.wait(&mut self.events, 0u8)?;
        if count == 0 && !patience.is_zero() {
            // `epoll_wait` counts in milliseconds.
            let _ = ppoll(&mut [PollFd::new(self.epoll.0.as_fd(), PollFlags::POLLIN)], Some(patience.into()), None);
            count = self.epoll.wait(&mut self.events, 0u8)?;
        }
        Ok(self.events[..count].iter().map(|event| event.data() as usize).collect())
    }
}

pub fn thread_cpu_time() -> Duration {
    nix::time::ClockId::CLOCK_THREAD_CPUTIME_ID.now().map_or(Duration::ZERO, Duration::from)
}

/// A process that runs in a scratch folder. It is killed on drop, and also if the thread that started it dies.
pub struct Child {
    process: std::process::Child,
    output: std::fs::File,
    _folder: tempfile::TempDir,
}

impl Child {
    /// With no `program`, it is another run of this one.
    pub fn spawn(program: Option<&Path>, arguments: impl IntoIterator<Item = impl AsRef<OsStr>>) -> io::Result<Self> {
        let (output, folder) = (tempfile::tempfile()?, tempfile::tempdir()?);
        let mut command = Command::new(match program {
            None => super::process::executable()?,
            Some(name) if name.components().count() == 1 => name.into(),
            Some(path) => std::path::absolute(path)?,
        });
        command.args(arguments).current_dir(&folder);
        command.stdin(Stdio::null()).stdout(output.try_clone()?).stderr(output.try_clone()?);
        // SAFETY: the closure makes one system call and does not allocate, which is safe after a fork.
        unsafe { command.pre_exec(|| Ok(nix::sys::prctl::set_pdeathsig(nix::sys::signal::SIGKILL)?)) };
        Ok(Self { process: command.spawn()?, output, _folder: folder })
    }

    /// Of all its threads so far.
    pub fn cpu_time(&self) -> io::Result<Duration> {
        let clock = nix::time::clock_getcpuclockid(nix::unistd::Pid::from_raw(self.process.id() as i32))?;
        Ok(clock.now()?.into())
    }

    pub fn resident_bytes(&self) -> io::Result<u64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.process.id()))?;
        let kilobytes = status.split_once("VmRSS:").and_then(|(_, rest)| rest.split_whitespace().next()?.parse().ok());
        kilobytes.map(|count: u64| count << 10).ok_or(io::ErrorKind::InvalidData.into())
    }

    /// Its last line of output, if it has ended.
    pub fn last_words(&mut self) -> io::Result<Option<String>> {
        let Some(status) = self.process.try_wait()? else { return Ok(None) };
        let mut text = String::new();
        self.output.rewind()?;
        self.output.read_to_string(&mut text)?;
        Ok(Some(text.lines().last().map_or_else(|| status.to_string(), String::from)))
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        // Both fail only if it has ended already.
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
