//! All that depends on the processor: registers, machine code and the numbers of system calls.

mod change;
mod x86_64;

pub use change::Change;
pub use lockprof_code::{Access, Atomic, Flow, Instruction, Operand, RegisterSet};
pub use x86_64::*;

/// Where a call instruction goes.
#[derive(Clone, Copy, PartialEq)]
pub enum Callee {
    At(u64),
    /// Through a register, a pointer or the linker's stub.
    Unknown,
}
