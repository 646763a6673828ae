//! One queue's entry in the ledger, which fits a 128-bit atomic.

/// The bits of a lock's address that its bucket does not imply, and which of its two queues it is.
const KEY_BITS: u32 = 64 - super::BUCKET_BITS + 1;
const WAITER_BITS: u32 = 15;
/// This leaves room for nine years of waiting between two changes of hands.
const OFFSET_BITS: u32 = 128 - KEY_BITS - 1 - WAITER_BITS;
pub const MAX_WAITERS: u64 = (1 << WAITER_BITS) - 1;

/// The waiting that nobody has been charged for yet is *owed*. At the time `now` it is
/// `waiters * now + offset`, in arithmetic that wraps at the size of the offset.
#[derive(Clone, Copy, Default)]
pub struct Entry {
    /// Zero in a free slot.
    pub key: u64,
    /// Whether the last change of hands was a release.
    pub(super) released: bool,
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
    /// Combines two settlements.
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
        let counts = (bits >> OFFSET_BITS) as u64;
        Self {
            key: (bits >> (128 - KEY_BITS)) as u64,
            released: counts >> WAITER_BITS & 1 != 0,
            waiters: counts & MAX_WAITERS,
            offset: bits as u64 % (1 << OFFSET_BITS),
        }
    }

    /// An entry with nobody waiting and nothing owed frees its slot.
    pub fn pack(self) -> u128 {
        let offset = self.offset % (1 << OFFSET_BITS);
        if self.waiters == 0 && offset == 0 {
            return 0;
        }
        let counts = u64::from(self.released) << WAITER_BITS | self.waiters;
        u128::from(self.key) << (128 - KEY_BITS)
            | u128::from(counts) << OFFSET_BITS
            | u128::from(offset)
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
        let unused = 64 - OFFSET_BITS;
        (self.waiters.wrapping_mul(now).wrapping_add(self.offset) << unused) as i64 >> unused
    }

    pub fn owe(&mut self, ns: u64) {
        self.offset = self.offset.wrapping_add(ns);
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
    pub fn keep_slot(&mut self) {
        self.offset = self.offset.wrapping_add((self.waiters == 0).into());
    }
}
