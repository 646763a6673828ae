//! The two stacks of a thread slot.

use std::ffi::c_void;
use std::ptr::NonNull;

use crate::arch;
use crate::os::{self, syscall};

/// Unwinding needs under a quarter of this. Untouched pages cost nothing.
const SIDE_STACK_BYTES: usize = 64 << 10;

/// A stack for the agent's own deep calls, since the program's may be nearly full.
#[derive(Clone, Copy)]
pub struct SideStack(NonNull<u8>);

impl SideStack {
    pub(super) fn new() -> Option<Self> {
        os::map_private(SIDE_STACK_BYTES).map(Self)
    }

    /// Runs `work` on this stack, with signals blocked: a handler of the program's, such as a
    /// garbage collector's, must not find itself on a stack that it does not know.
    ///
    /// # Safety
    /// The caller owns this stack's slot, and is not on the stack already.
    pub unsafe fn run<T>(self, work: impl FnOnce() -> T) -> Option<T> {
        let mask = os::mask_signals(libc::SIG_SETMASK, u64::MAX);
        // SAFETY: the caller's promise, and signals are blocked.
        let result = unsafe { self.run_masked(work) };
        os::mask_signals(libc::SIG_SETMASK, mask);
        result
    }

    /// # Safety
    /// As for [`Self::run`], and signals are blocked.
    pub unsafe fn run_masked<T>(self, work: impl FnOnce() -> T) -> Option<T> {
        extern "C" fn call(argument: *mut c_void) {
            // SAFETY: the argument is `erased` below, which outlives this call.
            unsafe { (*argument.cast::<&mut dyn FnMut()>())() }
        }
        let (mut work, mut result) = (Some(work), None);
        let mut erased: &mut dyn FnMut() = &mut || result = work.take().map(|work| work());
        // SAFETY: the stack is free (the caller's promise), and its end is page-aligned.
        unsafe {
            arch::call_on_stack(
                (&raw mut erased).cast(),
                call,
                self.0.as_ptr().add(SIDE_STACK_BYTES),
            );
        }
        result
    }
}

/// An alternate stack for the kernel to deliver samples on.
#[derive(Clone, Copy)]
pub struct SignalStack(NonNull<u8>);

impl SignalStack {
    /// The program's `SA_ONSTACK` handlers may run here too. Untouched pages cost nothing.
    const BYTES: usize = 256 << 10;

    pub(super) fn new() -> Option<Self> {
        let guard = os::map_private(os::page_bytes() + Self::BYTES)?;
        // SAFETY: both addresses are in the fresh mapping.
        unsafe {
            let _ = syscall!(SYS_mprotect, guard.as_ptr(), os::page_bytes(), libc::PROT_NONE);
            Some(Self(guard.add(os::page_bytes())))
        }
    }

    pub fn description(self) -> libc::stack_t {
        libc::stack_t { ss_sp: self.0.as_ptr().cast(), ss_flags: 0, ss_size: Self::BYTES }
    }
}
