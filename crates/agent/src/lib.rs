//! The part of lockprof that runs inside the profiled program. It knows addresses, never names.
//!
//! Built with `--cfg preload`, this crate exports the [`hooks`], starts itself from a constructor
//! and brings its own allocator. Built without, it is inert, and the recorder uses it for
//! [`perf_refusal`] and [`target`].
//!
//! Everything here may run in a signal handler or inside the program's `malloc`. So nothing takes
//! a lock, calls `malloc`, reaches a cancellation point or leaves `errno` changed.

#[cfg(not(all(target_arch = "x86_64", target_os = "linux", target_env = "gnu")))]
compile_error!("lockprof needs x86-64 Linux with glibc");

#[macro_use]
#[path = "x86_64/mod.rs"]
mod arch;

mod address;
mod brief;
mod clock;
mod delays;
mod directory;
mod door;
mod entry;
mod gaps;
mod glance;
mod heap;
mod holds;
pub mod hooks;
mod inbox;
mod ledger;
mod linked;
mod loader;
mod local;
mod lock;
mod locking;
mod openmp;
mod order;
mod pacer;
mod plain;
mod process;
mod real;
mod relay;
mod releasing;
mod risks;
mod sampler;
mod seat;
mod signal;
mod signal_stack;
mod signalling;
mod sleepers;
mod start;
mod suspects;
mod sys;
mod table;
pub mod target;
mod thread;
mod unwind;

pub use delays::VARIABLE as DELAYS_VARIABLE;
pub use sampler::perf_refusal;

#[cfg_attr(preload, global_allocator)]
static HEAP: heap::Heap = heap::Heap::new();

// The constructor is an indirect function, so the loader calls `choose_constructor` as the last step
// of relocating the agent. That is before any library's constructor runs.
#[cfg(preload)]
std::arch::global_asm!(
    ".type lockprof_constructor, %gnu_indirect_function",
    ".set lockprof_constructor, {}",
    ".pushsection .init_array, \"aw\"",
    ".balign 8",
    ".quad lockprof_constructor",
    ".popsection",
    sym choose_constructor,
);

#[cfg_attr(not(preload), expect(dead_code, reason = "only the preloaded agent starts itself"))]
extern "C" fn choose_constructor() -> extern "C" fn() {
    // A static program has no thread pointer yet.
    if !linked::is_linked() {
        loader::bind();
        entry::open();
    }
    process::start
}

/// In a static program, this comes before the program's own constructors.
#[cfg(preload)]
#[used]
#[unsafe(link_section = ".init_array.00001")]
static FIRST_CONSTRUCTOR: extern "C" fn() = entry::open;

#[used]
#[cfg_attr(preload, unsafe(link_section = ".fini_array"))]
static DESTRUCTOR: extern "C" fn() = process::finish;
