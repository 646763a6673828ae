//! Lamport's bakery, in the form that keeps a ticket after use and lowers a flag instead.

use super::protocol::Register::{Flag, Ticket};
use super::protocol::{Blocker, Memory};

pub fn doorway(memory: &impl Memory) -> u64 {
    memory.store(Flag(memory.slot()), 1);
    let ticket = 1 + (0..memory.slots()).map(|slot| memory.load(Ticket(slot))).fold(0, u64::max);
    memory.store(Ticket(memory.slot()), ticket);
    ticket
}

pub fn wait(memory: &impl Memory, ticket: u64) {
    for other in memory.others() {
        memory.wait(Blocker::Slot(other), || {
            memory.load(Flag(other)) == 0
                || (memory.load(Ticket(other)), other) > (ticket, memory.slot())
        });
    }
}

pub fn exit(memory: &impl Memory) {
    memory.store(Flag(memory.slot()), 0);
}
