//! The C functions that the agent puts in front of glibc's. Each has the contract of the function
//! that it is named after, and passes the same result and `errno` back.
//!
//! Each must also be listed, with its versions, in the command's `agent.exports`.

#![allow(clippy::missing_safety_doc, reason = "the contracts are POSIX's")]

pub mod allocator;
pub mod barrier;
pub mod c11;
pub mod condition;
pub(crate) mod entry;
mod environment;
pub mod exec;
pub mod file_locks;
pub mod llvm_openmp;
pub mod mappings;
pub mod marks;
pub mod masked_waits;
pub mod modules;
pub mod mutex;
pub mod openmp;
pub mod rwlock;
pub mod sanitizer;
pub mod semaphore;
pub mod signal;
pub mod sleep;
pub mod spin;
pub mod syscall;
pub mod system_v;
pub mod thread;
pub mod transfers;

unsafe extern "C" {
    fn pthread_testcancel();
}

/// Whether glibc would go on to wait until `deadline`, and not fail at once.
///
/// # Safety
/// `deadline` is null or points to a time.
unsafe fn is_valid(clock: libc::clockid_t, deadline: *const libc::timespec) -> bool {
    // SAFETY: the caller's promise.
    let nanoseconds = unsafe { deadline.as_ref() }.map_or(0, |time| time.tv_nsec);
    matches!(clock, libc::CLOCK_REALTIME | libc::CLOCK_MONOTONIC)
        && (0..1_000_000_000).contains(&nanoseconds)
}
