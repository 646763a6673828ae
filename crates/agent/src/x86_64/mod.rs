//! Everything in the agent that is specific to the processor.

#[macro_use]
mod entries;
mod features;
#[cfg(preload)]
mod memory;
#[macro_use]
mod plain;
#[macro_use]
mod signal_frame;

use std::arch::{asm, global_asm, naked_asm};
use std::ffi::{c_long, c_void};

pub use entries::call_then_jump;
pub use features::*;
pub use framehop::x86_64::{
    CacheX86_64 as UnwindCache, UnwindRegsX86_64 as Registers, UnwinderX86_64 as Unwinder,
};
pub use signal_frame::SignalFrame;

use crate::local::Local;

pub const ELF_MACHINE: u16 = libc::EM_X86_64;
pub const PAGE_BYTES: usize = 4096;
/// The relocations that store a symbol's address: `R_X86_64_64`, `GLOB_DAT` and `JUMP_SLOT`.
pub const ADDRESS_RELOCATIONS: [u32; 3] = [1, 6, 7];
pub const VDSO_CLOCK: &std::ffi::CStr = c"__vdso_clock_gettime";

/// The program's registers as it entered a hook. Unwinding from here skips the agent's frames.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Caller {
    return_slot: *const u64,
    frame_pointer: u64,
}

impl Caller {
    #[inline(always)]
    pub fn return_address(self) -> u64 {
        // SAFETY: only `hook!` makes a `Caller`, and the slot lasts until that hook returns.
        unsafe { *self.return_slot }
    }

    pub fn registers(self) -> Registers {
        Registers::new(self.return_address(), self.return_slot as u64 + 8, self.frame_pointer)
    }

    /// Its stack pointer and return address, which between them nearly fix its context.
    pub fn call(self) -> (u64, u64) {
        (self.registers().sp(), self.return_address())
    }
}

/// Where a call that was made with this stack pointer keeps its return address.
pub fn return_slot(pointer: u64) -> u64 {
    pointer - 8
}

/// Whether a step of a walk has gone by the frame pointer.
pub fn follows_frame_pointer(before: Registers, after: Registers) -> bool {
    before.bp().wrapping_add(16) == after.sp()
}

/// Corrects the stack pointer in `after`, if the step from `before` left a frame that gcc realigned.
///
/// Such a frame starts with a copy of its return address, and saves the true stack pointer among
/// its first registers. framehop cannot follow the rule for that, and takes the copy for the real one.
pub fn undo_realignment(
    before: Registers,
    after: &mut Registers,
    mut read: impl FnMut(u64) -> Option<u64>,
) {
    const SAVED_REGISTERS: u64 = 7;
    let (frame, assumed) = (before.bp(), after.sp());
    if !follows_frame_pointer(before, *after) || !assumed.is_multiple_of(16) {
        return;
    }
    let alignment = 1 << assumed.trailing_zeros().min(12);
    let saved = (1..=SAVED_REGISTERS).find_map(|index| {
        let pointer = read(frame.checked_sub(8 * index)?)?;
        let is_near = (8..=alignment + 16).contains(&pointer.wrapping_sub(assumed));
        (is_near && read(return_slot(pointer))? == after.ip()).then_some(pointer)
    });
    after.set_sp(saved.unwrap_or(assumed));
}

/// The address of a symbol if the linker has found one for it, or else zero.
macro_rules! weak_address {
    ($name:expr) => {
        weak_import!($name, concat!(".hidden ", $name))
    };
}

/// The address of a symbol if the loader has found one for it, or else zero.
macro_rules! weak_import {
    ($name:expr $(, $directive:expr)?) => {{
        let address: usize;
        // SAFETY: reads an entry of the global offset table.
        unsafe {
            std::arch::asm!(
                concat!(".weak ", $name),
                $($directive,)?
                concat!("mov {}, qword ptr [rip + ", $name, "@GOTPCREL]"),
                out(reg) address,
                options(pure, nomem, nostack, preserves_flags),
            );
        }
        address
    }};
}

/// The address of the ELF header of the module that holds the agent. It needs no relocation.
#[inline(always)]
pub fn own_header() -> u64 {
    let address;
    // SAFETY: only computes an address.
    unsafe {
        asm!(
            ".hidden __ehdr_start",
            "lea {}, [rip + __ehdr_start]",
            out(reg) address,
            options(pure, nomem, nostack, preserves_flags),
        );
    }
    address
}

#[inline(always)]
pub fn stack_pointer() -> u64 {
    let pointer;
    // SAFETY: only reads a register.
    unsafe { asm!("mov {}, rsp", out(reg) pointer, options(nomem, nostack, preserves_flags)) };
    pointer
}

/// Calls the resolver of an indirect function as the loader does, and returns its choice.
///
/// # Safety
/// `address` is that of a resolver.
pub unsafe fn call_resolver(address: u64) -> u64 {
    // SAFETY: the caller's promise. On this processor it takes no argument.
    unsafe { std::mem::transmute::<u64, extern "C" fn() -> u64>(address)() }
}

/// A counter that runs at a steady rate, and costs less to read than the clock.
#[inline(always)]
pub fn cycles() -> u64 {
    // SAFETY: every x86-64 processor has the instruction.
    unsafe { std::arch::x86_64::_rdtsc() }
}

/// glibc's spin lock is 1 when free on this processor, and 0 on others.
pub const SPIN_FREE: i32 = 1;

/// A thread's start routine and its argument.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Routine {
    pub function: usize,
    pub argument: *mut c_void,
}

/// Runs [`crate::thread::begin`], then jumps to the routine that it returns, leaving no frame.
#[unsafe(naked)]
pub unsafe extern "C" fn thread_entry(seat: *mut c_void) -> *mut c_void {
    naked_asm!(
        ".cfi_startproc",
        "mov rsi, rsp",
        "push rax", ".cfi_adjust_cfa_offset 8",
        "call {}",
        "pop rcx", ".cfi_adjust_cfa_offset -8",
        "mov rdi, rdx",
        "jmp rax",
        ".cfi_endproc",
        sym crate::thread::begin,
    )
}

// `thread_local!` in a shared library calls `__tls_get_addr`, which may allocate. This block sits
// at a fixed offset from the thread pointer instead.
global_asm!(
    ".pushsection .tbss.lockprof_local,\"awT\",@nobits",
    ".globl lockprof_local",
    ".hidden lockprof_local",
    ".type lockprof_local, @object",
    ".balign 16",
    "lockprof_local: .zero {size}",
    ".size lockprof_local, {size}",
    ".popsection",
    size = const size_of::<Local>(),
);

#[inline(always)]
pub fn local() -> *const Local {
    let address;
    // SAFETY: reads the thread pointer and a relocated constant, neither of which ever changes.
    unsafe {
        asm!(
            "mov {0}, qword ptr fs:[0]",
            "add {0}, qword ptr [rip + lockprof_local@GOTTPOFF]",
            out(reg) address,
            options(pure, nomem, nostack),
        );
    }
    address
}

/// Where [`local`] would be in a thread with this thread pointer.
pub fn local_at(thread_pointer: u64) -> u64 {
    let offset: u64;
    // SAFETY: reads a relocated constant.
    unsafe {
        asm!(
            "mov {}, qword ptr [rip + lockprof_local@GOTTPOFF]",
            out(reg) offset,
            options(pure, nomem, nostack),
        );
    }
    thread_pointer.wrapping_add(offset)
}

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

/// The registers saved in the `ucontext_t` at `context`.
///
/// At the return address of a signal handler, the stack pointer points to one.
pub fn interrupted(context: u64, mut read: impl FnMut(u64) -> Option<u64>) -> Option<Registers> {
    let saved = context + std::mem::offset_of!(libc::ucontext_t, uc_mcontext.gregs) as u64;
    let mut register = |index: i32| read(saved + 8 * index as u64);
    Some(Registers::new(
        register(libc::REG_RIP)?,
        register(libc::REG_RSP)?,
        register(libc::REG_RBP)?,
    ))
}
