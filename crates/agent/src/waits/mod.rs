//! What happens when a thread takes a lock, releases it, or waits for a signal. The hooks call
//! these.

pub mod acquire;
pub mod conditions;
pub mod delays;
pub mod files;
pub mod futex;
mod lock;
pub mod openmp;
pub mod order;
pub mod polling;
mod release;
pub mod risks;
mod short_hold;
mod short_wait;
mod turns;

pub use lock::Lock;
pub use release::unlock;
