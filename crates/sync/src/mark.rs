//! Marks that show lockprof a lock of the program's own making.
//!
//! Outside a recording, a mark is one load and a branch that is never taken.
//!
//! ```
//! use std::sync::atomic::{AtomicBool, Ordering::*};
//!
//! use lockprof_sync::mark::Mark;
//!
//! static LOCK: AtomicBool = AtomicBool::new(false);
//!
//! let mark = Mark::new(&LOCK).named("job queue");
//! while LOCK.swap(true, Acquire) {
//!     mark.waiting();
//! }
//! mark.acquired();
//! // The section.
//! mark.releasing();
//! LOCK.store(false, Release);
//! ```

use core::ffi::c_int;

/// The function that lockprof's agent exports. It takes an event, the lock's address, and a name
/// with its length.
type Agent = unsafe extern "C" fn(c_int, usize, *const u8, usize);

/// Stable Rust has no weak symbols, so the reference is made in assembly.
#[inline(always)]
#[cfg(all(target_arch = "x86_64", target_os = "linux", not(miri)))]
fn agent() -> Option<Agent> {
    let address: usize;
    // SAFETY: reads a word that the loader has set to null or to a function of this type.
    unsafe {
        core::arch::asm!(
            ".weak lockprof_mark",
            "mov {}, qword ptr [rip + lockprof_mark@GOTPCREL]",
            out(reg) address,
            options(pure, nomem, nostack, preserves_flags),
        );
        core::mem::transmute::<usize, Option<Agent>>(address)
    }
}

#[inline(always)]
#[cfg(not(all(target_arch = "x86_64", target_os = "linux", not(miri))))]
fn agent() -> Option<Agent> {
    None
}

/// What the agent is told. Programs carry these numbers in their code, so none may change.
#[derive(Clone, Copy)]
#[allow(dead_code, reason = "the later ones are for optional features")]
pub(crate) enum Event {
    Waiting = 1,
    Acquired = 2,
    Releasing = 3,
    GaveUp = 4,
    /// The same as `Waiting` and `GaveUp`, for a pthread mutex that is tried again and again.
    PollingMutex = 5,
    GaveUpMutex = 6,
    /// The thread is about to wait on a condition, or to signal one.
    AwaitingCondition = 7,
    Signalling = 8,
    Arriving = 9,
    Queued = 10,
    /// Shows where the approximate section of this name is.
    NamingSection = 11,
}

/// Stands for one lock, by its address. The lock must have only one holder at a time.
#[derive(Clone, Copy, Debug)]
pub struct Mark<'a> {
    lock: usize,
    name: &'a str,
}

impl<'a> Mark<'a> {
    /// `lock` is never read, so it can be any address that no other lock uses.
    #[inline(always)]
    pub fn new<T: ?Sized>(lock: *const T) -> Self {
        Self { lock: lock.addr(), name: "" }
    }

    /// Reports show this in place of a symbol or a line. Locks of one name share a row.
    #[inline(always)]
    #[must_use]
    pub fn named(self, name: &'a str) -> Self {
        Self { name, ..self }
    }

    /// Optional, for `record --order`: the thread is about to make its first access to the lock.
    #[inline(always)]
    pub fn arriving(self) {
        self.send(Event::Arriving);
    }

    /// Optional, for `record --order`: the thread has its ticket, or whatever fixes its place.
    #[inline(always)]
    pub fn queued(self) {
        self.send(Event::Queued);
    }

    /// An attempt has failed, and the thread will wait. Repeating it during the wait is harmless.
    #[inline(always)]
    pub fn waiting(self) {
        self.send(Event::Waiting);
    }

    /// The thread has just taken the lock, whether or not it waited.
    #[inline(always)]
    pub fn acquired(self) {
        self.send(Event::Acquired);
    }

    /// The thread is about to release the lock. Its stack here is the one that is blamed.
    #[inline(always)]
    pub fn releasing(self) {
        self.send(Event::Releasing);
    }

    /// The thread has stopped waiting without the lock.
    #[inline(always)]
    pub fn gave_up(self) {
        self.send(Event::GaveUp);
    }

    #[inline(always)]
    pub(crate) fn send(self, event: Event) {
        if let Some(agent) = agent() {
            // SAFETY: the agent reads only the name, and only during the call.
            unsafe { agent(event as c_int, self.lock, self.name.as_ptr(), self.name.len()) };
            // A tail call would take the caller off the stack.
            core::hint::black_box(());
        }
    }
}
