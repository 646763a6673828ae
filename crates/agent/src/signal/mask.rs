//! Whether the program believes that a thread has the sampling signal blocked.

use std::ffi::c_int;

use libc::sigset_t;

use super::{BIT, action, bits};
use crate::local::Local;
use crate::sampler::Source;
use crate::sys;

fn current_mask() -> u64 {
    sys::mask_signals(libc::SIG_BLOCK, 0)
}

/// Whether the program has the signal blocked, given the kernel's `mask`.
///
/// The mask can change out of sight, by `siglongjmp` or by a raw system call such as Go's. If most
/// of the signals that were blocked along with ours no longer are, then nor is ours.
pub(super) fn is_blocked(mask: impl FnOnce() -> u64) -> bool {
    let believed = &Local::get().believed_mask;
    let others = believed.get() & !BIT;
    if others != 0 && 2 * (others & mask()).count_ones() < others.count_ones() {
        believed.set(0);
    }
    believed.get() != 0
}

/// Takes over a block on the signal that the calling thread inherited.
pub fn unblock_for_sampling() {
    let (local, mask) = (Local::get(), current_mask());
    if local.source.get() != Source::None && mask & BIT != 0 {
        local.believed_mask.set(mask);
        sys::mask_signals(libc::SIG_UNBLOCK, BIT);
    }
}

/// Runs `create` under the mask that the program believes in, for a new thread or program to inherit.
pub fn with_program_mask<T>(create: impl FnOnce() -> T) -> T {
    let old = is_blocked(current_mask).then(|| sys::mask_signals(libc::SIG_BLOCK, BIT));
    let result = create();
    old.map(|old| sys::mask_signals(libc::SIG_SETMASK, old));
    result
}

/// Carries out `sigprocmask` or `pthread_sigmask` through `change`, which returns zero on success.
///
/// # Safety
/// `new` and `old` are null or point to sets.
pub unsafe fn change_mask(
    how: c_int,
    new: *const sigset_t,
    old: *mut sigset_t,
    change: impl FnOnce(*const sigset_t) -> c_int,
) -> c_int {
    let local = Local::get();
    // Inside a handler the kernel has the signal blocked, and will unblock it without our knowing.
    // A belief that was formed there would outlast the block.
    let is_in_handler = || action::has_handler() && current_mask() & BIT != 0;
    let sampled = local.source.get() != Source::None && !is_in_handler();
    // SAFETY: the caller's promise. It is a copy, since `new` and `old` may be the same.
    let mut request = unsafe { new.as_ref().copied() };
    let was_blocked = is_blocked(current_mask);
    if let Some(set) = request.as_mut().map(bits) {
        let before = local.believed_mask.get();
        let after = match how {
            libc::SIG_BLOCK if sampled => before | *set,
            libc::SIG_UNBLOCK => before & !*set,
            libc::SIG_SETMASK if sampled => *set,
            libc::SIG_SETMASK if *set & BIT == 0 => 0,
            _ => before,
        };
        local.believed_mask.set(if after & BIT != 0 { after } else { 0 });
        if sampled && how != libc::SIG_UNBLOCK {
            *set &= !BIT;
        }
    }
    let status = change(request.as_ref().map_or(std::ptr::null(), std::ptr::from_ref));
    // SAFETY: the caller's promise.
    if let Some(old) = unsafe { old.as_mut() }.filter(|_| status == 0 && was_blocked) {
        *bits(old) |= BIT;
    }
    status
}
