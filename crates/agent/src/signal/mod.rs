//! Sharing the sampling signal with the program.
//!
//! The kernel always has our handler, and a sampled thread never has the signal blocked. What the
//! program asks for instead is remembered here, shown back to it, and applied to every `SIGURG`
//! that is not a sample.

mod action;
mod handler;
mod mask;
pub mod masked_wait;

use std::ffi::c_int;

pub use action::{action, program_action, restorer};
pub use handler::{install, is_ours, set_program_action};
pub use mask::{change_mask, unblock_for_sampling, with_program_mask};

/// Ignored by default, so one that is pending across `exec` kills nothing; and not queued, so
/// blocked ones do not pile up.
pub const SIGNAL: c_int = libc::SIGURG;
/// The signal's bit in a mask.
const BIT: u64 = 1 << (SIGNAL - 1);

/// The 64 signals that the kernel has, out of glibc's larger set.
fn bits(set: &mut libc::sigset_t) -> &mut u64 {
    // SAFETY: a `sigset_t` is an array of `u64`.
    unsafe { &mut *std::ptr::from_mut(set).cast() }
}
