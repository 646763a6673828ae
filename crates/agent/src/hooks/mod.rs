//! The C functions that the agent puts in front of glibc's. Each has the contract of the function
//! that it is named after, and passes the same result and `errno` back.
//!
//! A hook that is to be bound by version must also be listed in the command's `agent.map`.

#![allow(clippy::missing_safety_doc, reason = "the contracts are POSIX's")]

pub mod condition;
mod environment;
pub mod exec;
pub mod mutex;
pub mod signal;
pub mod spin;
pub mod thread;
