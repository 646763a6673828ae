//! What a program links to work with lockprof. It needs none of lockprof to build or to run.
//!
//! [`mark`] shows the profiler a lock of the program's own making. `approx`, which is behind the
//! feature of that name, has locks whose sections can be skipped.

#![cfg_attr(not(feature = "approx"), no_std)]

#[cfg(feature = "approx")]
pub mod approx;
pub mod mark;
