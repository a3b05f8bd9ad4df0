//! The log, in the line format that tools for Redis read: `pid:role date level message`.

use crate::config::LogLevel;
use crate::runtime::clock;
use crate::runtime::files::{self, Journal};
use std::path::Path;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::{fmt, io};
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::writer::{BoxMakeWriter, EitherWriter};
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::registry::LookupSpan;

static LEAST_LEVEL: AtomicU8 = AtomicU8::new(0);
static ROLE: AtomicU8 = AtomicU8::new(b'M');

/// An empty path means standard output.
pub fn start(path: &Path, level: LogLevel) -> io::Result<()> {
    let writer = match path.as_os_str().is_empty() {
        true => BoxMakeWriter::new(io::stdout),
        false => {
            let path = files::absolute(path)?;
            Journal::open(&path)?;
            // Opened for each line, so that the file can be rotated.
            let open = move || Journal::open(&path).map_or(EitherWriter::B(io::sink()), EitherWriter::A);
            BoxMakeWriter::new(open)
        }
    };
    set_level(level);
    // Reporting a closed log on a closed standard error would panic.
    let builder = tracing_subscriber::fmt().log_internal_errors(false).with_max_level(Level::DEBUG);
    builder.event_format(RedisFormat).with_writer(writer).init();
    Ok(())
}

pub fn set_level(level: LogLevel) {
    LEAST_LEVEL.store(level as u8, Relaxed);
}

pub fn set_role(is_replica: bool) {
    ROLE.store(if is_replica { b'S' } else { b'M' }, Relaxed);
}

pub fn mark_as_sentinel() {
    ROLE.store(b'X', Relaxed);
}

struct RedisFormat;

impl<S: Subscriber + for<'a> LookupSpan<'a>, N: for<'a> FormatFields<'a> + 'static> FormatEvent<S, N> for RedisFormat {
    fn format_event(&self, context: &FmtContext<S, N>, mut line: Writer, event: &Event) -> fmt::Result {
        let (level, mark) = match *event.metadata().level() {
            Level::ERROR | Level::WARN => (LogLevel::Warning, '#'),
            Level::INFO => (LogLevel::Notice, '*'),
            _ => (LogLevel::Verbose, '-'),
        };
        if (level as u8) < LEAST_LEVEL.load(Relaxed) || !event.metadata().target().starts_with("tributary") {
            return Ok(());
        }
        let role = char::from(ROLE.load(Relaxed));
        let time = jiff::Timestamp::from_millisecond(clock::unix_millis()).unwrap_or_default();
        write!(line, "{}:{role} {} {mark} ", std::process::id(), time.strftime("%d %b %Y %H:%M:%S%.3f"))?;
        context.format_fields(line.by_ref(), event)?;
        writeln!(line)
    }
}
