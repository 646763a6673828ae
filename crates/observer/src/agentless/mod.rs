//! What the observer does in the agent's place, for a program that has none: it finds the processes and
//! threads, and samples their work.

mod counts;
mod family;
mod work;

pub use counts::Counts;
pub use family::{Family, Found, start_of};
pub use work::{Clocks, WorkSampler};
