//! Reading a program's machine code, to find the loops in which it waits for a word of memory to change.

mod loops;
mod shape;
mod slice;

pub use lockprof_code::Code;
pub use loops::{Loop, Search, find};

#[cfg(test)]
mod tests;
