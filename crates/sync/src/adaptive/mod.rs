//! Locks whose sections run either under a mutex or at once, as transactions, whichever is faster.
//!
//! ```
//! use lockprof_sync::adaptive::Lock;
//!
//! let bank = Lock::new("bank");
//! let accounts = Vec::from_iter((0..100).map(|_| bank.cell(50i64)));
//! let transfer = |from: usize, to: usize| {
//!     bank.run(|section| {
//!         let balance = section.get(&accounts[from])?;
//!         section.set(&accounts[from], balance - 10)?;
//!         section.update(&accounts[to], |balance| balance + 10)
//!     })
//! };
//! std::thread::scope(|scope| {
//!     scope.spawn(|| transfer(0, 1));
//!     scope.spawn(|| transfer(2, 1));
//! });
//! // A section that does I/O demands the mutex, and so runs only once.
//! bank.run_exclusively(|section| Ok(println!("{}", section.get(&accounts[1])?)));
//! assert_eq!(bank.run(|section| section.get(&accounts[1])), 70);
//! ```
//!
//! The data is in [`Cell`]s, each of one word, which belong to the lock. A section may be run several
//! times, so it must do nothing but use cells and compute, unless it has
//! [demanded the mutex](Section::demand_mutex). Even a run that is thrown away sees only states that the
//! cells have been in together.
//!
//! The lock chooses its mode from three figures that it samples. Nominal contention *c* is how many threads
//! want it at once, up to the number of cores. Actual contention *a* is how many tries a transaction
//! takes. Overhead *o* is how much longer a try is than the same section under the mutex. Transactions
//! get *c* sections done in the time of *a* × *o*, so the lock is a mutex when *a* × *o* ≥ *c*.

#![forbid(unsafe_code)]

mod cell;
mod chooser;
mod gate;
mod lock;
#[cfg(test)]
mod model;
mod section;
mod transaction;

pub use cell::{Cell, Word};
pub use gate::Mode;
pub use lock::{Lock, Statistics};
pub use section::{Retry, Section};

/// The unit tests are a model, in which loom has the atomics.
mod primitives {
    #[cfg(not(test))]
    pub use std::{sync, thread, thread_local};

    #[cfg(test)]
    pub use loom::{sync, thread, thread_local};
}
