//! The kernel and glibc, in forms that are safe in a hook or a signal handler, and the file that
//! this process records into.

mod calls;
pub mod clock;
mod file;
pub mod gaps;
pub mod glibc_locks;
mod heap;
pub mod linked;
pub mod loader;
mod memory;
mod random;
pub mod real;
pub mod recorder_socket;
pub mod session;
pub mod shared_mappings;
pub mod target;

pub use calls::*;
pub use clock::{Usage, cpu_time, now, usage, user_time};
pub use file::*;
pub use memory::*;
pub use random::Random;

#[cfg_attr(preload, global_allocator)]
pub static HEAP: heap::Heap = heap::Heap::new();
