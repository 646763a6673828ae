//! The dynamic loader's tables, read and adjusted directly.
//!
//! Everything here takes no lock and uses no thread-local storage, so it works in a signal handler,
//! in a thread that glibc does not know, and before the program has been relocated.

mod dynamic;
mod exports;
mod find;
mod image;
mod link_map;
mod lookup;
mod relocate;

pub use dynamic::Dynamic;
pub use exports::{bind, is_supported, replaced_lock_function};
pub use find::{Found, Identity, agent_path, identity, image};
pub use image::Image;
pub use link_map::{LinkMap, program_needs_libraries};
pub use lookup::{next_function, real_function};
pub use relocate::ensure_relocated;
