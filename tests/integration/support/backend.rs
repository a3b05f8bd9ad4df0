//! Runs the tests as under Docker's default seccomp profile, if `TEST_WITHOUT_IO_URING` is set.

use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};
use std::cell::Cell;

pub fn is_io_uring_refused() -> bool {
    std::env::var_os("TEST_WITHOUT_IO_URING").is_some()
}

/// Call before starting a process.
pub fn choose_backend() {
    if is_io_uring_refused() {
        refuse_io_uring();
    }
}

/// For the processes that this thread starts from now on.
pub fn refuse_io_uring() {
    thread_local!(static IS_REFUSED: Cell<bool> = const { Cell::new(false) });
    if !IS_REFUSED.replace(true) {
        let (calls, refusal) =
            ([(libc::SYS_io_uring_setup, Vec::new())].into(), SeccompAction::Errno(libc::EPERM as u32));
        let filter =
            SeccompFilter::new(calls, SeccompAction::Allow, refusal, std::env::consts::ARCH.try_into().unwrap());
        seccompiler::apply_filter(&BpfProgram::try_from(filter.unwrap()).unwrap()).unwrap();
    }
}
