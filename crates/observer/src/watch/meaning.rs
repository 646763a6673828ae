//! What an access to a lock's word means.

use crate::arch::Change;

/// A ticket lock that has both its counts in one word draws tickets from the upper half.
const LARGEST_TURN: i64 = 0xff;

#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Meaning {
    /// A waiter has found the lock taken.
    Poll,
    /// A thread has tried for the lock, and may have got it.
    Attempt,
    /// A thread has taken a lock that was free.
    Acquire,
    Release,
    Nothing,
    Unknown,
}

/// `is_in_loop` says that the instruction is one with which a polling loop tries its word. `is_free_at_zero`
/// says that the lock has been seen to be released by swapping in zero.
pub fn of(change: Change, is_in_loop: bool, is_queue: bool, is_free_at_zero: bool) -> Meaning {
    match change {
        Change::Swapped { old: 0, .. } if is_queue => Meaning::Release,
        Change::Swapped { old: 0, .. } | Change::Replaced { old: 0, .. } => Meaning::Acquire,
        Change::Read | Change::Failed | Change::Swapped { .. } | Change::SetBits if is_in_loop => {
            Meaning::Poll
        }
        _ if is_in_loop => Meaning::Attempt,
        Change::Read => Meaning::Nothing,
        // A writer takes glibc's rwlock in another word, and then marks the one that other writers sleep on.
        Change::StoredNonZero if is_free_at_zero && !is_queue => Meaning::Acquire,
        Change::Stored
        | Change::StoredNonZero
        | Change::ClearedBits
        | Change::Swapped { new: Some(0), .. } => Meaning::Release,
        Change::Swapped { .. } if is_queue => Meaning::Release,
        Change::Replaced { old, new } if new < old => Meaning::Release,
        Change::Added(Some(..0)) => Meaning::Release,
        Change::Added(Some(..=LARGEST_TURN)) if is_queue => Meaning::Release,
        Change::Swapped { new: None, .. } | Change::Added(None) | Change::Unknown => {
            Meaning::Unknown
        }
        _ => Meaning::Attempt,
    }
}

#[test]
fn a_store_of_another_value_takes_a_lock_that_is_free_at_zero() {
    assert_eq!(of(Change::StoredNonZero, false, false, true), Meaning::Acquire);
    // glibc's spin lock is free at one, and a ticket lock is released by storing the next turn.
    assert_eq!(of(Change::StoredNonZero, false, false, false), Meaning::Release);
    assert_eq!(of(Change::StoredNonZero, false, true, true), Meaning::Release);
    assert_eq!(of(Change::Stored, false, false, true), Meaning::Release);
}
