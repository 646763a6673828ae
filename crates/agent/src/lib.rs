//! The part of lockprof that runs inside the profiled program. It knows addresses, never names.
//!
//! Built with `--cfg preload`, this crate exports the [`hooks`], starts itself from a constructor
//! and brings its own allocator. Built without, it is inert, and the recorder process
//! (`lockprof record`) uses it for [`perf_refusal`] and [`target`].
//!
//! Everything here may run in a signal handler or inside the program's `malloc`. So nothing takes
//! a lock, calls `malloc`, reaches a cancellation point or leaves `errno` changed.

// Each layer uses only those before it, which `tests/layers.rs` checks.
#[macro_use]
mod arch;

mod os;

mod unwind;

mod shared;

mod state;

mod record;

mod sampling;

mod thread;

mod waits;

mod init;

pub mod hooks;

pub use os::target;
pub use sampling::source::perf_refusal;
pub use waits::delays::VARIABLE as DELAYS_VARIABLE;
