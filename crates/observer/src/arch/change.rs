//! What a watchpoint saw.

/// What an instruction that has just run did to a word. Values are cut to the size of the word.
#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Change {
    Read,
    /// A compare-and-swap that failed.
    Failed,
    /// The old value was not looked at.
    Stored,
    /// The same, with a new value that is known not to be zero.
    StoredNonZero,
    Swapped {
        old: u64,
        new: Option<u64>,
    },
    Replaced {
        old: u64,
        new: u64,
    },
    Added(Option<i64>),
    SetBits,
    ClearedBits,
    Unknown,
}
