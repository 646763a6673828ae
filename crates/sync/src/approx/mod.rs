//! Approximate locks: sections that a thread may skip, trading accuracy for speed.
//!
//! ```
//! use lockprof_sync::approx::{Mutex, Policy, Section};
//!
//! static TOTALS: Mutex<[u64; 2]> = Mutex::new([0; 2]);
//! static ADD: Section = Section::new("add");
//!
//! fn add(value: u64) {
//!     if let Some(mut totals) = ADD.lock(&TOTALS) {
//!         totals[0] += value;
//!         totals[1] += 1;
//!     } else {
//!         // Skipped. Whatever must happen anyway goes here, and touches nothing shared.
//!     }
//! }
//!
//! add(5);
//! ADD.set_policy(Policy::Rate(1.0))?;
//! add(7);
//! assert_eq!(*TOTALS.lock(), [5, 1]);
//! assert_eq!(ADD.counts().skipped, 1);
//! # Ok::<(), lockprof_sync::approx::Error>(())
//! ```
//!
//! A section is exact until it has a [`Policy`]. The variable [`SETTING_VARIABLE`] overrides the
//! code, as in `LOCKPROF_SKIP='add=rate:30%,merge=timed:0.5'`. If it is malformed, the program says
//! why and exits with status 2 before `main`.

#[cfg(feature = "c")]
mod c;
mod decide;
mod lock;
mod mutex;
mod policy;
mod registry;
mod section;
mod state;
mod thread_state;

pub use lock::Lock;
pub use mutex::{Condvar, Mutex, MutexGuard};
pub use policy::{Error, Policy, Setting};
pub use section::Section;
pub use state::Counts;

/// Holds a [`Setting`].
pub const SETTING_VARIABLE: &str = "LOCKPROF_SKIP";
/// Holds a number, which seeds the choices of [`Policy::Rate`].
pub const SEED_VARIABLE: &str = "LOCKPROF_SEED";
/// Names a file. Each section appends a line to it when first used, and another at exit. A line is
/// the name, the process id, how often it was entered and skipped, and hashes of some of its locks'
/// addresses, with tabs between.
pub const LOG_VARIABLE: &str = "LOCKPROF_SKIP_LOG";
/// In a recording of a program that has [`LOG_VARIABLE`] set, each section appears at its first use
/// as a lock of its own. That lock's name is this prefix and the section's name.
pub const MARK_PREFIX: &str = "section ";
