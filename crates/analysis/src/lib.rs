//! From addresses to answers. Nothing here prints.
//!
//! [`collect`] turns the live tables into a profile while the program's files are at hand.
//! A [`Sum`] adds profiles up. A [`Selection`] picks out a metric, and gives the [`tree`]s and the
//! [`locks`] and [`threads`] tables.

#![deny(unsafe_code)]

pub mod advice;
mod builder;
pub mod candidates;
pub mod collect;
pub mod diff;
pub mod fairness;
mod filters;
pub mod lines;
pub mod locks;
mod merge;
pub mod names;
mod pairing;
mod roles;
mod selection;
pub mod sources;
mod symbols;
pub mod threads;
pub mod tree;
pub mod waits;
mod wrappers;

pub use filters::{Filters, NoMatch};
pub use merge::{Merged, Sum, merge};
pub use roles::Roles;
pub use selection::{Effort, Location, Measure, Selection};
