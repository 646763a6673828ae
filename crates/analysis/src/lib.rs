//! From addresses to answers. Nothing here prints.
//!
//! [`collect`] turns the live tables into a profile while the program's files are at hand.
//! A [`Sum`] adds profiles up, and a [`Selection`] applies the user's filters to the result. Every
//! query that a view needs is a function of a selection:
//!
//! | module | answers |
//! |---|---|
//! | [`summary`] | The share of contention, the top sites and the hot path |
//! | [`causes`], [`speedup`] | The lines that cause waiting, chains and pairs; what a fix would be worth |
//! | [`tree`], [`stacks`] | Values by calling context, as trees and as lists for export |
//! | [`locks`], [`advice`], [`fairness`] | Each lock's figures, its symptom, and the order in which it served threads |
//! | [`threads`], [`runs`] | Values by thread and process; what was recorded, and what is missing |
//! | [`time`], [`other_waits`] | The threads' lifetimes by class; the waiting that is not counted as contention |
//! | [`timeline`] | Waiting over time, stalls, and narrowing to a part of the run |
//! | [`lines`] | Values by source line |
//! | [`waits`] | The waits that never ended, and deadlocks |
//! | [`candidates`] | What skipping each section would gain |
//! | [`diff`] | What changed between two profiles |

#![deny(unsafe_code)]

pub mod advice;
mod builder;
pub mod candidates;
pub mod causes;
pub mod collect;
pub mod diff;
pub mod fairness;
mod filters;
mod libraries;
pub mod lines;
pub mod locks;
pub mod loops;
mod merge;
pub mod names;
pub mod other_waits;
pub mod pairing;
pub mod reclassify;
mod roles;
pub mod runs;
mod selection;
pub mod sources;
pub mod speedup;
pub mod stacks;
pub mod summary;
mod symbols;
pub mod threads;
pub mod time;
pub mod timeline;
pub mod tree;
mod untimed;
pub mod waits;
mod wrappers;

pub use filters::{Filters, NoMatch};
pub use merge::{Merged, Sum, merge};
pub use roles::Roles;
pub use selection::{Effort, Location, Measure, Selection};
