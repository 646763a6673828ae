//! The stored profile. `docs/file-format.md` describes it for readers in other languages.

mod causes;
mod check;
mod container;
mod loops;
mod schema;
mod timeline;

pub use causes::*;
pub use check::MAX_DEPTH;
pub use container::{MAGIC, MAX_PAYLOAD_BYTES, ReadError, VERSION, read, write};
pub use loops::*;
pub use schema::*;
pub use timeline::*;
