//! What a program links to work with lockprof. It needs none of lockprof to build or to run.
//!
//! [`mark`] shows the profiler a lock of the program's own making. The other modules are remedies for
//! what it finds, each behind the feature of its name:
//!
//! | module | is for |
//! |---|---|
//! | `adaptive` | Sections that seldom touch the same data, and so could run at once |
//! | `approx` | Sections that can be skipped some of the time |
//! | `fair` | Threads that must not be overtaken |
//! | `structures` | Lists and trees that are built in parallel, and can lose an element now and then |

#![cfg_attr(not(feature = "std"), no_std)]

#[cfg(feature = "adaptive")]
pub mod adaptive;
#[cfg(feature = "approx")]
pub mod approx;
#[cfg(feature = "fair")]
pub mod fair;
pub mod mark;
#[cfg(feature = "structures")]
pub mod structures;
