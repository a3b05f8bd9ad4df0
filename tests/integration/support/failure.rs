//! What a failed test prints of its servers.

use std::cell::RefCell;
use std::panic;
use std::sync::Once;

thread_local!(static CAUSE: RefCell<String> = const { RefCell::new(String::new()) });

pub fn remember_causes() {
    static HOOKED: Once = Once::new();
    HOOKED.call_once(|| {
        let print = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            CAUSE.set(info.to_string());
            print(info);
        }));
    });
}

/// The cause follows each log, so that it survives when only the end of the output is kept.
pub fn print_log(port: u16, log: &str) {
    CAUSE.with_borrow(|cause| eprintln!("--- log of the server on port {port}\n{log}--- the test {cause:.500}"));
}
