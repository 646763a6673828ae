//! Locks that serve their threads in a fair order.
//!
//! ```
//! use lockprof_sync::fair::{Algorithm, Mutex};
//!
//! let jobs = Mutex::new("jobs", Algorithm::Bakery, 4, Vec::new());
//! std::thread::scope(|scope| {
//!     for worker in 0..4 {
//!         let mut slot = jobs.join().expect("there is a slot for each worker");
//!         scope.spawn(move || slot.lock().push(worker));
//!     }
//! });
//! assert_eq!(jobs.into_inner().len(), 4);
//! ```
//!
//! These algorithms give each thread registers of its own, so a lock has a fixed number of slots, and
//! an acquisition reads them all. A waiter spins for a few microseconds and then sleeps until the
//! thread in its way moves on. Fairness costs throughput, above all with more threads than cores:
//! the lock stays free while the thread whose turn it is wakes up.

mod aravind;
mod bakery;
mod black_white;
mod jayanti;
mod memory;
#[cfg(test)]
mod model;
mod mutex;
mod protocol;

pub use mutex::{Guard, Mutex, Slot};
pub use protocol::Algorithm;

/// The earlier name of [`Slot`].
pub type Seat<'a, T> = Slot<'a, T>;
