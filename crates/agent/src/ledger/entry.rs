//! One queue's entry in the ledger, which fits a 128-bit atomic.

use crate::address::ADDRESS_BITS;

/// An address, and which of its two queues.
pub const KEY_BITS: u32 = ADDRESS_BITS + 1;
const WAITER_BITS: u32 = 63 - KEY_BITS;
pub const MAX_WAITERS: u64 = (1 << WAITER_BITS) - 1;

/// What is owed at the time `now` is `waiters * now + offset`.
#[derive(Clone, Copy, Default)]
pub struct Entry {
    /// Zero in a free slot.
    pub key: u64,
    /// Whether the last change of hands was a release.
    released: bool,
    pub waiters: u64,
    offset: u64,
}

/// Waiting that was taken out of the ledger.
#[derive(Clone, Copy, Default, Debug)]
pub struct Settled {
    pub ns: u64,
    /// The clock's reading, if the ledger had cause to take one.
    pub at: u64,
    /// Whether the ledger saw the release before it.
    pub after_release: bool,
    /// The threads that go on waiting.
    pub waiters: u64,
}

impl Settled {
    /// The two together.
    pub fn and(self, other: Self) -> Self {
        Self {
            ns: self.ns + other.ns,
            at: self.at.max(other.at),
            after_release: self.after_release || other.after_release,
            waiters: self.waiters + other.waiters,
        }
    }

    /// How long each waiter had waited since the last settlement, on average.
    pub fn each(self) -> u64 {
        self.ns / self.waiters.max(1)
    }
}

impl Entry {
    pub fn unpack(bits: u128) -> Self {
        let high = (bits >> 64) as u64;
        Self {
            key: high >> (WAITER_BITS + 1),
            released: high >> WAITER_BITS & 1 != 0,
            waiters: high & MAX_WAITERS,
            offset: bits as u64,
        }
    }

    /// An entry with nobody waiting and nothing owed frees its slot.
    pub fn pack(self) -> u128 {
        if self.waiters == 0 && self.offset == 0 {
            return 0;
        }
        let high = (self.key << 1 | u64::from(self.released)) << WAITER_BITS | self.waiters;
        u128::from(high) << 64 | u128::from(self.offset)
    }

    pub fn join(&mut self, now: u64) {
        self.waiters += 1;
        self.offset = self.offset.wrapping_sub(now);
    }

    pub fn leave(&mut self, now: u64) {
        if self.waiters > 0 {
            self.waiters -= 1;
            self.offset = self.offset.wrapping_add(now);
        }
    }

    /// Negative only if two processors' clocks disagree.
    pub fn owed(self, now: u64) -> i64 {
        self.waiters.wrapping_mul(now).wrapping_add(self.offset) as i64
    }

    /// Takes out up to `limit` of what is owed.
    pub fn take(&mut self, now: u64, limit: u64) -> Settled {
        let taken = self.owed(now).min(limit.try_into().unwrap_or(i64::MAX));
        self.offset = self.offset.wrapping_sub(taken as u64);
        let (after_release, waiters) = (self.released, self.waiters);
        Settled { ns: taken.max(0) as u64, at: now, after_release, waiters }
    }

    /// Takes out all that is owed, as the lock changes hands.
    pub fn settle(&mut self, now: u64, released: bool) -> Settled {
        let settled = self.take(now, u64::MAX);
        self.released = released;
        settled
    }

    /// Keeps a settled entry in its slot, though nobody waits, until it is next settled.
    pub fn linger(&mut self) {
        self.offset = self.offset.wrapping_add((self.waiters == 0).into());
    }
}
