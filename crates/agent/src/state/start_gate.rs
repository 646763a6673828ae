//! What a creating thread hands to a new one.
//!
//! Opening a perf event takes a descriptor for a moment. If the new thread did that, it would race
//! with a `dup2` or an `open` that its creator makes next. So the creator opens the event before
//! `pthread_create` returns, and the new thread waits for it.

use std::cell::Cell;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU32, Ordering};

use super::Local;
use crate::arch::Routine;
use crate::os::syscall;

const CLOSED: u32 = 0;
const AWAITED: u32 = 1;
const OPEN: u32 = 2;

#[derive(Clone, Copy)]
pub struct Start {
    pub routine: Routine,
    pub stack_bytes: usize,
    /// The mapped page of the new thread's perf event, if it has one.
    pub event: Option<NonNull<u8>>,
    pub may_be_sampled: bool,
    pub creator: *const Local,
}

#[derive(Default)]
pub struct StartGate {
    state: AtomicU32,
    start: Cell<Option<Start>>,
}

impl StartGate {
    /// Lets the new thread through.
    pub fn open(&'static self, start: Start) {
        self.start.set(Some(start));
        // Release pairs with the Acquire in `pass`, and hands over `start`.
        if self.state.swap(OPEN, Ordering::Release) == AWAITED {
            let wake = libc::FUTEX_WAKE | libc::FUTEX_PRIVATE_FLAG;
            // SAFETY: the word is never freed.
            let _ = unsafe { syscall!(SYS_futex, self.state.as_ptr(), wake, 1) };
        }
    }

    /// Waits for `open`, and closes the gate for the next thread.
    pub fn pass(&'static self) -> Start {
        while self.state.swap(AWAITED, Ordering::Acquire) != OPEN {
            let wait = libc::FUTEX_WAIT | libc::FUTEX_PRIVATE_FLAG;
            // SAFETY: the word is never freed, and the time-out is null.
            let _ = unsafe { syscall!(SYS_futex, self.state.as_ptr(), wait, AWAITED) };
        }
        // Relaxed: the gate's next use comes after its slot has been vacated.
        self.state.store(CLOSED, Ordering::Relaxed);
        self.start.take().expect("the creating thread left this")
    }
}
