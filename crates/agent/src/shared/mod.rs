//! What the threads of a process share.

pub mod address;
pub mod ledger;
pub mod lock_index;
pub mod openmp;
pub mod sleepers;
pub mod stamps;
pub mod wake_chain;
