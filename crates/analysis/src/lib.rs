//! From addresses to answers. Nothing here prints.
//!
//! [`collect`] turns the live tables into a profile while the program's files are at hand.
//! [`merge`] adds profiles up. A [`Selection`] picks out a metric, and gives the [`tree`]s and the
//! [`locks`] and [`threads`] tables.

#![deny(unsafe_code)]

mod builder;
pub mod candidates;
pub mod collect;
pub mod locks;
mod merge;
pub mod names;
mod roles;
mod selection;
mod symbols;
pub mod threads;
pub mod tree;
pub mod waits;
mod wrappers;

pub use merge::merge;
pub use roles::Roles;
pub use selection::{Effort, Filters, Location, Measure, NoMatch, Selection};
