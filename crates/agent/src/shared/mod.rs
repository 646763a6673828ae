//! What the threads of a process share.

pub mod address;
mod common;
pub mod ledger;
pub mod lock_index;
pub mod openmp;
pub mod sleepers;
pub mod stamps;
pub mod turns;
pub mod wake_chain;
