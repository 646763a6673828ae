//! Aravind's least-recently-used lock.
//!
//! A seat draws its ticket as it leaves, and the contender with the oldest may go on stage. Being alone
//! on stage is what excludes the others, so the tickets decide only the order.

use super::protocol::Register::{Flag, Stage, Ticket};
use super::protocol::{Blocker, Memory};

pub fn doorway(memory: &impl Memory) -> u64 {
    memory.store(Flag(memory.seat()), 1);
    memory.load(Ticket(memory.seat()))
}

/// With `rechecks`, a thread on stage starts again if a contender has come that is ahead of it. To do so
/// for any change of contenders would choose the same thread, later.
pub fn attempt(memory: &impl Memory, ticket: u64, rechecks: bool) -> bool {
    let seat = memory.seat();
    let is_ahead = |&other: &usize| {
        memory.load(Flag(other)) != 0 && (memory.load(Ticket(other)), other) < (ticket, seat)
    };
    let is_on_stage = |&other: &usize| memory.load(Stage(other)) != 0;
    // To wait for the stage to clear changes no outcome, and lets the thread sleep.
    if let Some(other) = memory.others().find(|other| is_ahead(other) || is_on_stage(other)) {
        memory.wait(Blocker::Seat(other), || !is_ahead(&other) && !is_on_stage(&other));
        return false;
    }
    memory.store(Stage(seat), 1);
    let has_rival = memory.others().any(|other| is_on_stage(&other))
        || rechecks && memory.others().any(|other| is_ahead(&other));
    if has_rival {
        memory.store(Stage(seat), 0);
    }
    !has_rival
}

pub fn exit(memory: &impl Memory) {
    let seat = memory.seat();
    let newest = (0..memory.seats()).map(|seat| memory.load(Ticket(seat))).fold(0, u64::max);
    memory.store(Ticket(seat), newest + 1);
    memory.store(Stage(seat), 0);
    memory.store(Flag(seat), 0);
}
