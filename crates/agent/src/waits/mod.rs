//! What happens when a thread takes a lock, releases it, or waits for a signal. The hooks call
//! these.

pub mod acquire;
pub mod conditions;
pub mod delays;
pub mod futex;
mod lock;
pub mod order;
mod release;
pub mod risks;
mod short_hold;
mod short_wait;

pub use lock::Lock;
pub use release::unlock;
