//! What one thread owns: its thread-local variables, its slot, and the locks that it holds.

pub mod file_locks;
pub mod holds;
mod local;
pub mod open_turns;
pub mod short_sections;
mod slot;
mod stacks;
mod start_gate;
mod status;

pub use local::{Activity, Local, Phase};
pub use slot::{SentSignals, ThreadSlot};
pub use stacks::SignalStack;
pub use start_gate::Start;
pub use status::Status;
