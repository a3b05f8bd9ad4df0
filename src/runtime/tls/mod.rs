//! TLS between a ring's callers and its sockets. Callers send and receive plain text either way.

mod contexts;
mod resumption;
mod session;
mod suites;
mod trust;

pub use contexts::{ClientAuth, TlsContexts, TlsSettings};
pub use session::{Session, Step};
