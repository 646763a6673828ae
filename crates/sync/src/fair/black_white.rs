//! Taubenfeld's black-white bakery.
//!
//! A ticket has the colour that the common register had, and a number that counts only tickets of
//! that colour. Those of the other colour are older and go first. Each exit sets the common colour
//! to the opposite of its own, so no slot draws twice in one run of a colour, and no number is
//! greater than the number of slots.

use super::protocol::Register::{Common, Flag, Ticket};
use super::protocol::{Blocker, Memory};

fn colour(ticket: u64) -> u64 {
    ticket & 1
}

/// Zero if the slot has none.
pub fn number(ticket: u64) -> u64 {
    ticket >> 1
}

pub fn doorway(memory: &impl Memory) -> u64 {
    let slot = memory.slot();
    memory.store(Flag(slot), 1);
    let own = memory.load(Common);
    memory.store(Ticket(slot), own);
    let tickets = memory.others().map(|other| memory.load(Ticket(other)));
    let highest = tickets.filter(|&ticket| colour(ticket) == own).map(number).fold(0, u64::max);
    let ticket = (highest + 1) << 1 | own;
    memory.store(Ticket(slot), ticket);
    memory.store(Flag(slot), 0);
    ticket
}

pub fn wait(memory: &impl Memory, ticket: u64) {
    let own = colour(ticket);
    for other in memory.others() {
        memory.wait(Blocker::Slot(other), || memory.load(Flag(other)) == 0);
        if colour(memory.load(Ticket(other))) == own {
            memory.wait(Blocker::Slot(other), || {
                let theirs = memory.load(Ticket(other));
                number(theirs) == 0
                    || colour(theirs) != own
                    || (theirs, other) > (ticket, memory.slot())
            });
        } else {
            // Any exit may change the common colour.
            memory.wait(Blocker::Anyone, || {
                let theirs = memory.load(Ticket(other));
                number(theirs) == 0 || colour(theirs) == own || memory.load(Common) != own
            });
        }
    }
}

pub fn exit(memory: &impl Memory, ticket: u64) {
    memory.store(Common, 1 - colour(ticket));
    memory.store(Ticket(memory.slot()), colour(ticket));
}
