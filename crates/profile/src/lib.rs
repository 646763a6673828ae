//! What lockprof records.
//!
//! [`live`] is the memory that the agent fills while the program runs. It holds addresses, and
//! only the release that wrote it can read it. [`file`] is the stored profile. It holds names,
//! and every later release can read it.

#[cfg(feature = "file")]
pub mod file;
pub mod live;

/// Classes in a histogram of wait lengths: under 1 µs, under 10 µs, ... under 1 s, and longer.
pub const WAIT_CLASSES: usize = 8;

/// The histogram class of a wait of `ns` nanoseconds.
pub fn wait_class(ns: u64) -> usize {
    (ns.max(100).ilog10() as usize - 2).min(WAIT_CLASSES - 1)
}

#[test]
fn wait_classes_change_at_powers_of_ten() {
    let waits = [0, 999, 1_000, 9_999, 10_000, 999_999_999, 1_000_000_000, u64::MAX];
    assert_eq!(waits.map(wait_class), [0, 0, 1, 1, 2, 6, 7, 7]);
}
