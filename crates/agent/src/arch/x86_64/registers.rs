//! The registers that unwinding needs, and where to find them.

use std::arch::asm;

pub use framehop::x86_64::{
    CacheX86_64 as UnwindCache, UnwindRegsX86_64 as Registers, UnwinderX86_64 as Unwinder,
};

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

    /// The call's stack pointer and return address, which together almost identify its context.
    pub fn call(self) -> (u64, u64) {
        (self.registers().sp(), self.return_address())
    }
}

/// Where a call that was made with this stack pointer keeps its return address.
pub fn return_slot(pointer: u64) -> u64 {
    pointer - 8
}

/// Whether an unwinding step has followed the frame pointer.
pub fn follows_frame_pointer(before: Registers, after: Registers) -> bool {
    before.bp().wrapping_add(16) == after.sp()
}

/// Corrects the stack pointer in `after`, if the step from `before` left a frame that gcc
/// realigned.
///
/// Such a frame starts with a copy of its return address, and saves the true stack pointer among
/// its first registers. framehop cannot follow the rule for that, and takes the copy for the real
/// one.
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

#[inline(always)]
pub fn stack_pointer() -> u64 {
    let pointer;
    // SAFETY: only reads a register.
    unsafe { asm!("mov {}, rsp", out(reg) pointer, options(nomem, nostack, preserves_flags)) };
    pointer
}

/// The same registers with an invalid frame pointer, which an unwinding step cannot follow.
pub fn without_frame_pointer(registers: Registers) -> Registers {
    Registers::new(registers.ip(), registers.sp(), 1)
}

pub fn frame_pointer(registers: Registers) -> u64 {
    registers.bp()
}
