//! Taking samples of work, and sharing their signal with the program.
//!
//! The kernel always has the agent's handler for the signal, and a sampled thread never has it
//! blocked. What the program asks for instead is remembered here, shown back to it, and applied to
//! every `SIGURG` that is not a sample.

mod action;
mod handler;
mod kernel_timer;
mod mask;
pub mod masked_wait;
mod sample;
pub mod sent_signals;
pub mod signal_stack;
pub mod source;

use std::cell::Cell;
use std::ffi::c_int;

pub use action::{action, program_action};
pub use handler::{install, is_ours, set_program_action};
pub use mask::{change_mask, unblock_for_sampling, with_program_mask};

/// Ignored by default, so one that is pending across `exec` kills nothing; and not queued, so
/// blocked ones do not pile up.
pub const SIGNAL: c_int = libc::SIGURG;
/// The signal's bit in a mask.
const BIT: u64 = 1 << (SIGNAL - 1);

/// A thread's sampling state. It starts as zero bytes.
struct ThreadState {
    source: Cell<source::Source>,
    /// That of [`kernel_timer`], and the thread's user time at its last signal.
    kernel_timer: Cell<Option<c_int>>,
    user_time: Cell<u64>,
    /// See [`source::forbid`].
    is_forbidden: Cell<bool>,
    /// Samples since the thread's context switches were last counted, and that count.
    sampled_switches: Cell<(u64, u64)>,
    /// If the program believes that it has blocked the signal, the mask that it believes in.
    /// Otherwise zero.
    believed_mask: Cell<u64>,
    masked_wait: Cell<masked_wait::MaskedWait>,
    signal_stack: Cell<signal_stack::State>,
}

thread_variable!(ThreadState, "lockprof_sampling");

/// The 64 signals that the kernel has, out of glibc's larger set.
fn bits(set: &mut libc::sigset_t) -> &mut u64 {
    // SAFETY: a `sigset_t` is an array of `u64`.
    unsafe { &mut *std::ptr::from_mut(set).cast() }
}
