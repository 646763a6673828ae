//! Reading a program's machine code, to find the loops in which it waits for a word of memory to change.

mod graph;
mod loops;
mod shape;
mod slice;

pub use loops::{Loop, Search, find};

use crate::arch::Instruction;

/// The code of one process.
pub trait Code {
    fn instruction(&mut self, address: u64) -> Option<Instruction>;
    fn pointer(&mut self, address: u64) -> Option<u64>;
    fn function_start(&mut self, address: u64) -> Option<u64>;
    /// Whether the function at `address` is known to do nothing but let time pass.
    fn is_delay(&self, address: u64) -> bool;
}

#[cfg(test)]
mod tests;
