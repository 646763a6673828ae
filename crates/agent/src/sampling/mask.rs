//! Whether the program believes that a thread has the sampling signal blocked.

use std::ffi::c_int;

use libc::sigset_t;

use super::source::Source;
use super::{BIT, ThreadState, action, bits};
use crate::os;

fn current_mask() -> u64 {
    os::mask_signals(libc::SIG_BLOCK, 0)
}

/// Whether the program has the signal blocked, given the kernel's `mask`.
///
/// The mask can change without passing through a hook, by `siglongjmp` or by a raw system call such
/// as Go's. If most of the signals that were blocked along with ours are unblocked now, then ours
/// is taken to be unblocked too.
pub(super) fn is_blocked(mask: impl FnOnce() -> u64) -> bool {
    let believed = &ThreadState::get().believed_mask;
    let others = believed.get() & !BIT;
    // If the kernel has ours blocked, this is a handler, whose mask lasts only until it returns.
    let has_changed =
        |mask: u64| mask & BIT == 0 && 2 * (others & mask).count_ones() < others.count_ones();
    if others != 0 && has_changed(mask()) {
        believed.set(0);
    }
    believed.get() != 0
}

/// If the calling thread inherited the signal blocked, unblocks it in the kernel and remembers that
/// the program has it blocked.
pub fn unblock_for_sampling() {
    let (thread, mask) = (ThreadState::get(), current_mask());
    if thread.source.get() != Source::None && mask & BIT != 0 {
        thread.believed_mask.set(mask);
        os::mask_signals(libc::SIG_UNBLOCK, BIT);
    }
}

/// Runs `create` under the mask that the program believes in, for a new thread or program to
/// inherit.
pub fn with_program_mask<T>(create: impl FnOnce() -> T) -> T {
    let old = is_blocked(current_mask).then(|| os::mask_signals(libc::SIG_BLOCK, BIT));
    let result = create();
    old.map(|old| os::mask_signals(libc::SIG_SETMASK, old));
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
    let thread = ThreadState::get();
    // Inside a handler the kernel has the signal blocked, and will unblock it without our knowing.
    // A belief that was formed there would outlast the block.
    let is_in_handler = || action::has_handler() && current_mask() & BIT != 0;
    let sampled = thread.source.get() != Source::None && !is_in_handler();
    // SAFETY: the caller's promise. It is a copy, since `new` and `old` may be the same.
    let mut request = unsafe { new.as_ref().copied() };
    let was_blocked = is_blocked(current_mask);
    if let Some(set) = request.as_mut().map(bits) {
        let before = thread.believed_mask.get();
        let after = match how {
            libc::SIG_BLOCK if sampled => before | *set,
            libc::SIG_UNBLOCK => before & !*set,
            libc::SIG_SETMASK if sampled => *set,
            libc::SIG_SETMASK if *set & BIT == 0 => 0,
            _ => before,
        };
        thread.believed_mask.set(if after & BIT != 0 { after } else { 0 });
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
