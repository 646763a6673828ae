//! What the algorithms have in common: three phases over shared registers.

use super::jayanti::Tokens;
use super::{aravind, bakery, black_white, jayanti};

/// Who goes next.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Algorithm {
    /// Whoever gets there first. It is not fair, and is here for comparison.
    TestAndSet,
    /// Lamport's bakery: first come, first served. Its tickets grow, but 64 bits last for centuries.
    Bakery,
    /// Taubenfeld's black-white bakery: the same order, with tickets no greater than the number of
    /// slots.
    BlackWhite,
    /// Jayanti's bakery: the same order, and the tokens in use differ by less than the number of
    /// slots.
    Clustered,
    /// Jayanti's bakery with its tokens taken modulo `2n - 1`, for `n` slots.
    Bounded,
    /// Aravind's lock: the contender that has had the lock least recently goes next. The exception
    /// is a contender that is just arriving, which may be missed.
    Aravind,
    /// Aravind's lock with a final check for such a newcomer, which makes the exception rarer.
    AravindRechecked,
}

/// The shared variables of the algorithms. Each starts at zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Register {
    Flag(usize),
    Ticket(usize),
    Stage(usize),
    Common,
}

/// The thread that a waiter is waiting for. The wait may end when that thread finishes its next
/// phase.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Blocker {
    Slot(usize),
    Anyone,
}

/// One slot's view of the registers, which are sequentially consistent. The model checker has its own.
pub trait Memory {
    fn slot(&self) -> usize;
    fn slots(&self) -> usize;
    fn load(&self, register: Register) -> u64;
    fn store(&self, register: Register, value: u64);
    fn swap(&self, register: Register, value: u64) -> u64;
    /// Returns once `is_over`, which only loads, has been true.
    fn wait(&self, blocker: Blocker, is_over: impl Fn() -> bool);

    fn others(&self) -> impl Iterator<Item = usize> {
        let own = self.slot();
        (0..self.slots()).filter(move |&slot| slot != own)
    }
}

impl Algorithm {
    pub const ALL: [Self; 7] = [
        Self::TestAndSet,
        Self::Bakery,
        Self::BlackWhite,
        Self::Clustered,
        Self::Bounded,
        Self::Aravind,
        Self::AravindRechecked,
    ];

    /// Whether a thread that is through its doorway always enters before one that arrives later.
    pub fn is_first_come_first_served(self) -> bool {
        matches!(self, Self::Bakery | Self::BlackWhite | Self::Clustered | Self::Bounded)
    }
}

/// The three phases of an algorithm. After each one, the caller wakes the threads that wait for it.
pub trait Protocol: Copy {
    /// The first phase, which fixes the thread's place in the order and never waits. Returns the
    /// ticket that the other phases are given.
    fn doorway(self, memory: &impl Memory) -> u64;
    /// Returns whether the thread has the lock. If not, it is called again.
    fn attempt(self, memory: &impl Memory, ticket: u64) -> bool;
    fn exit(self, memory: &impl Memory, ticket: u64);
}

impl Protocol for Algorithm {
    fn doorway(self, memory: &impl Memory) -> u64 {
        match self {
            Self::TestAndSet => 0,
            Self::Bakery => bakery::doorway(memory),
            Self::BlackWhite => black_white::doorway(memory),
            Self::Clustered => jayanti::doorway(memory, Tokens::Clustered),
            Self::Bounded => jayanti::doorway(memory, Tokens::bounded(memory.slots())),
            Self::Aravind | Self::AravindRechecked => aravind::doorway(memory),
        }
    }

    fn attempt(self, memory: &impl Memory, ticket: u64) -> bool {
        match self {
            Self::TestAndSet if memory.swap(Register::Common, 1) == 0 => {}
            Self::TestAndSet => {
                memory.wait(Blocker::Anyone, || memory.load(Register::Common) == 0);
                return false;
            }
            Self::Bakery => bakery::wait(memory, ticket),
            Self::BlackWhite => black_white::wait(memory, ticket),
            Self::Clustered => jayanti::wait(memory, Tokens::Clustered, ticket),
            Self::Bounded => jayanti::wait(memory, Tokens::bounded(memory.slots()), ticket),
            Self::Aravind => return aravind::attempt(memory, ticket, false),
            Self::AravindRechecked => return aravind::attempt(memory, ticket, true),
        }
        true
    }

    fn exit(self, memory: &impl Memory, ticket: u64) {
        match self {
            Self::TestAndSet => memory.store(Register::Common, 0),
            Self::Bakery => bakery::exit(memory),
            Self::BlackWhite => black_white::exit(memory, ticket),
            Self::Clustered | Self::Bounded => jayanti::exit(memory),
            Self::Aravind | Self::AravindRechecked => aravind::exit(memory),
        }
    }
}
