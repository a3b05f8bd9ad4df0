//! Work on a stack of its own, which can pause in mid-call and go on in a later turn of the same thread.

use corosensei::stack::DefaultStack;
use corosensei::{Coroutine, CoroutineResult, Yielder};

/// Reserved, and resident only as far as it has been used.
pub struct FiberStack(DefaultStack);

impl FiberStack {
    pub fn new(bytes: usize) -> std::io::Result<Self> {
        DefaultStack::new(bytes).map(Self)
    }
}

#[derive(Clone, Copy)]
pub struct Pauser<'a>(&'a Yielder<(), ()>);

impl Pauser<'_> {
    pub fn pause(self) {
        self.0.suspend(());
    }
}

pub struct Fiber<T>(Coroutine<(), (), T, DefaultStack>);

impl<T: 'static> Fiber<T> {
    pub fn new(stack: FiberStack, work: impl FnOnce(Pauser) -> T + 'static) -> Self {
        Self(Coroutine::with_stack(stack.0, |yielder, ()| work(Pauser(yielder))))
    }

    /// Runs it to its end, or gives it back at its next pause.
    pub fn resume(mut self) -> Result<(T, FiberStack), Self> {
        match self.0.resume(()) {
            CoroutineResult::Return(result) => Ok((result, FiberStack(self.0.into_stack()))),
            CoroutineResult::Yield(()) => Err(self),
        }
    }
}
