//! x86-64.

#[macro_use]
mod entries;
mod features;
#[cfg(preload)]
mod memory;
#[macro_use]
mod inline_locks;
#[macro_use]
mod signal_frame;
#[macro_use]
mod symbols;
#[macro_use]
mod threads;
mod registers;

use std::arch::{asm, naked_asm};
use std::ffi::{c_long, c_void};

pub use entries::call_then_jump;
pub use features::*;
pub use registers::*;
pub use signal_frame::SignalFrame;
pub use symbols::*;
pub use threads::*;

pub const ELF_MACHINE: u16 = libc::EM_X86_64;
/// User addresses are below 2 to this power, with five levels of page tables.
pub const ADDRESS_BITS: u32 = 56;
/// Memory is readable, or not, in aligned blocks of at least this size.
pub const SMALLEST_PAGE_BYTES: usize = 4096;
/// The relocations that store a symbol's address: `R_X86_64_64`, `GLOB_DAT` and `JUMP_SLOT`.
pub const ADDRESS_RELOCATIONS: [u32; 3] = [1, 6, 7];
pub const VDSO_CLOCK: &std::ffi::CStr = c"__vdso_clock_gettime";

/// The time-stamp counter, which runs at a steady rate and costs less to read than the clock.
#[inline(always)]
pub fn cycles() -> u64 {
    // SAFETY: every x86-64 processor has the instruction.
    unsafe { std::arch::x86_64::_rdtsc() }
}

/// glibc's spin lock is 1 when free on x86-64, and 0 on other architectures.
pub const SPIN_FREE: i32 = 1;

/// A system call that sets no `errno`, is no cancellation point and passes through no hook.
///
/// # Safety
/// The arguments must be valid for the call.
#[inline]
pub unsafe fn syscall(number: c_long, arguments: [usize; 6]) -> isize {
    let result;
    let [a, b, c, d, e, f] = arguments;
    // SAFETY: this is the kernel's calling convention; the caller vouches for the rest.
    unsafe {
        asm!(
            "syscall",
            inlateout("rax") number as isize => result,
            in("rdi") a, in("rsi") b, in("rdx") c, in("r10") d, in("r8") e, in("r9") f,
            lateout("rcx") _, lateout("r11") _,
            options(nostack),
        );
    }
    result
}

/// Calls `function(argument)` on another stack.
///
/// # Safety
/// `top` is the 16-byte-aligned end of a large enough stack that nothing else is using.
#[unsafe(naked)]
pub unsafe extern "C" fn call_on_stack(
    argument: *mut c_void,
    function: extern "C" fn(*mut c_void),
    top: *mut u8,
) {
    naked_asm!(
        ".cfi_startproc",
        "push rbp",
        ".cfi_def_cfa_offset 16",
        ".cfi_offset rbp, -16",
        "mov rbp, rsp",
        ".cfi_def_cfa_register rbp",
        "mov rsp, rdx",
        "call rsi",
        "leave",
        ".cfi_def_cfa rsp, 8",
        "ret",
        ".cfi_endproc",
    )
}
