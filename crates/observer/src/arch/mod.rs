//! All that depends on the processor: registers, machine code and the numbers of system calls.

mod instruction;
mod x86_64;

pub use instruction::*;
pub use x86_64::*;

/// Where a call instruction goes.
#[derive(Clone, Copy, PartialEq)]
pub enum Callee {
    At(u64),
    /// Through a register, a pointer or the linker's stub.
    Unknown,
}
