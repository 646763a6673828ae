//! The live tables: one shared file, mapped by every process of a recording.
//!
//! The file is an array of 64-bit words in 4 KiB pages. Page 0 is the [`Header`]. A thread claims
//! a page for itself and appends records to it, so threads share no cache line while they count.
//! A record is a head word (tag and length), its fields, then optional bytes. Records name each
//! other by [`Id`]. Nothing is buffered, so the tables are complete however a process ends.
//!
//! The program can overwrite this memory. Readers therefore check every id and length, and
//! writers never take a pointer or an index from it unchecked.

mod arena;
mod codes;
mod events;
mod records;
mod spans;

pub use arena::{Arena, COMMON_BYTES, Entry, Id, Log, MAX_BYTES, PAGE_BYTES, Record, Word};
pub use codes::*;
pub use records::*;
pub use spans::Stream;

/// The environment variable that gives the agent the path of the live tables.
pub const PATH_VARIABLE: &std::ffi::CStr = c"LOCKPROF_LIVE";
