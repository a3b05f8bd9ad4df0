//! TLS settings.

use super::directives::{Access, Directive, Trait};
use super::values;

#[derive(Clone, Default)]
pub struct Tls {}

impl Tls {
    /// Reads the files that the settings name.
    pub fn load(&mut self) -> Result<(), String> {
        Ok(())
    }
}

pub(super) static DIRECTIVES: &[Directive] = &[
    only!("tls-port" => "0", "this server has no TLS"),
    only!("tls-replication" => "no", "this server has no TLS"),
];
