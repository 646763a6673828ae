//! The memory that the agents of all processes have in common. It has the parts of the ledger and of
//! the other tables that are for shared locks.

use lockprof_profile::live::COMMON_BYTES;

use crate::os::session;

/// Where each table starts, and where the last ends.
const BOUNDS: [usize; 4] = [0, 92 << 10, 124 << 10, COMMON_BYTES];

pub const LEDGER: usize = 0;
pub const LOCK_INDEX: usize = 1;
pub const TURNS: usize = 2;

/// `None` outside a recording, or if the recorder had no room.
///
/// # Safety
/// `T` is made of atomics, and every use of `PART` has the same `T`.
#[inline]
pub unsafe fn table<T, const PART: usize>() -> Option<&'static T> {
    let words = session::inherited()?.arena.common().get(BOUNDS[PART] / 8..BOUNDS[PART + 1] / 8)?;
    assert!(size_of::<T>() <= size_of_val(words) && align_of::<T>() <= 4096);
    // SAFETY: each part starts a page and has room, any bits are valid atomics, and the mapping stays.
    Some(unsafe { &*words.as_ptr().cast() })
}
