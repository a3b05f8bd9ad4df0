//! TLS between a ring's callers and its sockets. Callers send and receive plain text either way.

mod contexts;
mod session;
mod trust;

pub use contexts::{ClientAuth, TlsContexts, TlsSettings};
pub use session::{Session, Step};
