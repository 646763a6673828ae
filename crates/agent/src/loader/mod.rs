//! The dynamic loader's tables, read and adjusted without calling the loader.
//!
//! Everything here takes no lock and uses no thread-local storage, so it works in a signal handler,
//! in a thread that glibc does not know, and before the program has been relocated.

mod dynamic;
mod exports;
mod image;
mod link_map;
mod lookup;
mod relocate;

pub use dynamic::Dynamic;
pub use exports::{bind, is_supported, replaced_lock_function};
pub use image::Image;
pub use link_map::{LinkMap, program_needs_libraries};
pub use lookup::{next_function, real_function};
pub use relocate::ensure_relocated;
