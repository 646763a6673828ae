//! Reading machine code: its instructions, the flow of control between them, and its loops.
//!
//! The observer reads the code of a running process, to find where it spins. The analysis reads the
//! code in a module's file, to show loops as frames. This crate knows addresses, never names.

#![forbid(unsafe_code)]

pub mod graph;
mod instruction;
pub mod nesting;
mod whole_function;
pub mod x86_64;

pub use graph::Code;
pub use instruction::*;
pub use whole_function::{Image, Part};
