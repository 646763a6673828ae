//! The bakery of Jayanti, Tan, Friedland and Katz.
//!
//! The common register has the token of the last thread to enter, and a new token is above that as well
//! as above those in use. With `n` slots, every token that a thread reads is then within `n - 1` of the
//! common one that it reads after them, and of its own. So there are `2n - 1` possible differences, and
//! a token need only be kept modulo that: the difference of `a` from `b` is the one number from `1 - n`
//! to `n - 1` that is congruent to `a - b`. The highest token is the one that differs most from the common
//! register, and a token is before another if the other's difference from it is positive.

use super::protocol::Register::{Common, Flag, Ticket};
use super::protocol::{Blocker, Memory};

#[derive(Clone, Copy)]
pub enum Tokens {
    Clustered,
    Modulo(u64),
}

impl Tokens {
    pub fn bounded(slots: usize) -> Self {
        Self::Modulo(2 * slots as u64 - 1)
    }

    fn difference(self, token: u64, from: u64) -> i64 {
        let plain = token.wrapping_sub(from) as i64;
        match self {
            Self::Clustered => plain,
            Self::Modulo(modulus) => {
                let half = modulus as i64 / 2;
                (plain + half).rem_euclid(modulus as i64) - half
            }
        }
    }

    fn after(self, token: u64) -> u64 {
        match self {
            Self::Clustered => token + 1,
            Self::Modulo(modulus) => (token + 1) % modulus,
        }
    }
}

/// A slot's register holds its token plus one, or zero if it has none.
fn token_of(memory: &impl Memory, slot: usize) -> Option<u64> {
    memory.load(Ticket(slot)).checked_sub(1)
}

pub fn doorway(memory: &impl Memory, tokens: Tokens) -> u64 {
    /// Up to this many tokens are kept on the stack, which is enough for most locks.
    const INLINE_TOKENS: usize = 16;
    let (mut few, mut many) = ([None; INLINE_TOKENS], Vec::new());
    if memory.slots() > INLINE_TOKENS {
        many.resize(memory.slots(), None);
    }
    let seen = if many.is_empty() { &mut few[..] } else { &mut many };

    let slot = memory.slot();
    memory.store(Flag(slot), 1);
    memory.others().for_each(|other| seen[other] = token_of(memory, other));
    let common = memory.load(Common);
    let all = seen.iter().flatten().copied().chain([common]);
    let token =
        tokens.after(all.max_by_key(|&token| tokens.difference(token, common)).unwrap_or(common));
    memory.store(Ticket(slot), token + 1);
    memory.store(Flag(slot), 0);
    token
}

pub fn wait(memory: &impl Memory, tokens: Tokens, token: u64) {
    for other in memory.others() {
        memory.wait(Blocker::Slot(other), || memory.load(Flag(other)) == 0);
        let is_later = |theirs| (tokens.difference(theirs, token), other) > (0, memory.slot());
        memory.wait(Blocker::Slot(other), || token_of(memory, other).is_none_or(is_later));
    }
    memory.store(Common, token);
}

pub fn exit(memory: &impl Memory) {
    memory.store(Ticket(memory.slot()), 0);
}
