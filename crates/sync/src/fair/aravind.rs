//! Aravind's least-recently-used lock.
//!
//! A thread takes a new ticket as it releases the lock. The contender with the oldest ticket sets
//! its `Stage` register ("goes on stage"), and enters if no other thread's is set. That check alone
//! gives mutual exclusion, so the tickets decide only the order.

use super::protocol::Register::{Flag, Stage, Ticket};
use super::protocol::{Blocker, Memory};

pub fn doorway(memory: &impl Memory) -> u64 {
    memory.store(Flag(memory.slot()), 1);
    memory.load(Ticket(memory.slot()))
}

/// With `rechecks`, a thread on stage starts again if a contender has come that is ahead of it.
/// Starting again after every change of contenders would choose the same thread, only later.
pub fn attempt(memory: &impl Memory, ticket: u64, rechecks: bool) -> bool {
    let slot = memory.slot();
    let is_ahead = |&other: &usize| {
        memory.load(Flag(other)) != 0 && (memory.load(Ticket(other)), other) < (ticket, slot)
    };
    let is_on_stage = |&other: &usize| memory.load(Stage(other)) != 0;
    // Waiting for the other `Stage` registers to clear changes no outcome, and lets the thread
    // sleep.
    if let Some(other) = memory.others().find(|other| is_ahead(other) || is_on_stage(other)) {
        memory.wait(Blocker::Slot(other), || !is_ahead(&other) && !is_on_stage(&other));
        return false;
    }
    memory.store(Stage(slot), 1);
    let has_rival = memory.others().any(|other| is_on_stage(&other))
        || rechecks && memory.others().any(|other| is_ahead(&other));
    if has_rival {
        memory.store(Stage(slot), 0);
    }
    !has_rival
}

pub fn exit(memory: &impl Memory) {
    let slot = memory.slot();
    let newest = (0..memory.slots()).map(|slot| memory.load(Ticket(slot))).fold(0, u64::max);
    memory.store(Ticket(slot), newest + 1);
    memory.store(Stage(slot), 0);
    memory.store(Flag(slot), 0);
}
